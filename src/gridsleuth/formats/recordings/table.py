"""What every file format is first turned into: named columns, read in batches of rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any

from gridsleuth.formats.recordings.options import MAX_COLUMNS, check_count
from gridsleuth.formats.recordings.signals import Signal
from gridsleuth.model.channels import Channel
from gridsleuth.model.errors import InputError

Arrow = Any  # PyArrow has no type annotations


@dataclass(frozen=True)
class Field:
    name: str
    kind: str = ""  # a type code such as VPM, where the format has a place for one
    unit: str = ""
    description: str = ""


@dataclass(frozen=True)
class Batch:
    arrays: list[Arrow]  # one per column that was asked for
    place: Callable[[int], str]  # where a row is in the file, for messages

    def __len__(self) -> int:
        return len(self.arrays[0])


@dataclass(eq=False)
class Table:
    source: str
    file_format: str
    fields: list[Field]
    batches: Callable[[Sequence[int]], Iterator[Batch]]  # of the columns at these positions
    notes: list[str] = field(default_factory=list)
    origin: datetime | None = None  # what relative times count from, where the format says so
    date_order: str | None = None  # where the format fixes it
    signals: dict[int, Signal] | None = None  # by position, where the format says what each column measures
    is_merged: bool = False  # rows of several streams, which share times and complete each other

    def __post_init__(self) -> None:
        check_count(len(self.fields), MAX_COLUMNS, "columns", self.source)
        seen: Counter[str] = Counter()
        for position, column in enumerate(self.fields):
            seen[name := column.name.lower()] += 1
            if name and seen[name] > 1:
                if Channel.parse(name):
                    raise InputError(f"two columns are named {name}", "Remove or rename one.", self.source)
                self.fields[position] = replace(column, name=f"{column.name} #{seen[name]}")

    @cached_property
    def head(self) -> Batch:
        """The first rows of every column."""
        for batch in self.batches(range(len(self.fields))):
            if len(batch):
                return batch
        raise no_rows(self.source)

    @cached_property
    def keys(self) -> list[str]:
        return [key_of(column.name) for column in self.fields]

    def find(self, *keys: str) -> int | None:
        """The column with the first of these names that is there, whatever its case and spacing."""
        return next((self.keys.index(key) for key in keys if key in self.keys), None)

    def name(self, column: int) -> str:
        return self.fields[column].name or f"column {column + 1}"

    def error(self, cause: str, remedy: str, batch: Batch, row: int, column: int) -> InputError:
        name = self.fields[column].name or column + 1
        return InputError(cause, remedy, self.source, f"{batch.place(row)}, column {name}")


def key_of(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def no_rows(source: str) -> InputError:
    return InputError("the table has no data rows", "Export it again with its readings.", source)


def counted_from(first: int, word: str) -> Callable[[int], str]:
    return lambda row: f"{word} {first + row}"


def numbered(numbers: Sequence[int], word: str) -> Callable[[int], str]:
    return lambda row: f"{word} {numbers[row]}"


def quoted(cell: str) -> str:
    """A cell in a message."""
    return repr(cell if len(cell) <= 40 else f"{cell[:37]}...")
