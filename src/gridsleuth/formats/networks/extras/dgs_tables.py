"""The tables of a PowerFactory DGS text file: read however it was saved, and written plainly for pypowsybl."""

import csv
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from gridsleuth.model.errors import InputError

MAX_LINE_LENGTH = 100_000
MAX_OBJECTS = 5_000_000
REMEDY = "Export it again from PowerFactory as ASCII DGS 5, or as a PSS/E RAW file."
_FIRST_KEY = 10_000_000  # keys of one width keep the file's order when sorted as text
_COLUMN = re.compile(r"([\w:.]+)\((\w+)[\w:]*\)")


@dataclass
class Item:
    """One object. `types` holds the letter of each of its table's columns: a(text), i, r, d or p(ointer)."""

    kind: str
    types: dict[str, str]
    fields: dict[str, str]  # without the blank ones
    place: str

    @property
    def name(self) -> str:
        return self.fields.get("loc_name", "")

    def number(self, column: str, default: float) -> float:
        text = self.fields.get(column)
        try:
            value = default if text is None else float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"`{column}` is `{str(text)[:40]}`, not a number", REMEDY, place=self.place)
        return value


def read_items(text: str) -> dict[str, Item]:
    """Every object, by its id."""
    items: dict[str, Item] = {}
    kind, types = "", dict[str, str]()
    for count, line in enumerate(text.split("\n"), 1):
        place, line = f"line {count}", line.strip()
        if len(line) > MAX_LINE_LENGTH or len(items) > MAX_OBJECTS:
            cause = f"the file is past the limit of {MAX_LINE_LENGTH:,} characters a line or {MAX_OBJECTS:,} objects"
            raise InputError(cause, "Export a smaller part.", place=place)
        if not line.strip(";") or line.startswith("*"):
            continue
        values = [value.strip() for value in next(csv.reader([line.replace("\0", "")], delimiter=";"))]
        if line.startswith("$$"):
            kind, types = values[0][2:], _column_types(values[1:], place)
        elif kind and kind != "General":
            if any(values[len(types) :]) or not values[0] or values[0] in items:
                cause = "the row has more values than its table has columns, or no id of its own"
                raise InputError(cause, REMEDY, place=place)
            fields = {column: value for column, value in zip(types, values, strict=False) if value}
            items[values[0]] = Item(kind, types, fields, place)
    return items


def _column_types(headings: list[str], place: str) -> dict[str, str]:
    found = [_COLUMN.fullmatch(heading) for heading in headings if heading]
    types = {column[1]: column[2] for column in found if column}
    if len(types) != len(found) or not types:
        raise InputError(
            "this is not a table's heading, such as `$$ElmNet;ID(a:40);...`", REMEDY, place=place
        )
    return types


def number_keys(ids: Iterable[str]) -> dict[str, str]:
    return {old: str(key) for key, old in enumerate(ids, _FIRST_KEY)}


def written(items: dict[str, Item], keys: dict[str, str]) -> str:
    """DGS 5 with `keys` as ids and as names, since names are free text and need not differ."""
    tables: defaultdict[str, list[tuple[str, Item]]] = defaultdict(list)
    for old, item in items.items():
        tables[item.kind].append((keys[old], item))
    lines = ["$$General;ID(a:40);Descr(a:40);Val(a:40)", "1;Version;5.0"]
    for kind, rows in tables.items():
        types = {column: letter for _, item in rows for column, letter in list(item.types.items())[1:]}
        types = {column: letter for column, letter in types.items() if column not in ("loc_name", "OP")}
        headings = (f"{column}({'a:40' if letter == 'a' else letter})" for column, letter in types.items())
        lines.append(";".join([f"$${kind}", "ID(a:40)", "loc_name(a:40)", *headings]))
        for key, item in rows:
            lines.append(
                ";".join([key, f"e{key}", *(_plain(item, *column, keys) for column in types.items())])
            )
    return "\n".join(lines) + "\n"


def _plain(item: Item, column: str, letter: str, keys: dict[str, str]) -> str:
    text = item.fields.get(column, "")
    if letter == "p":
        return keys.get(text, "")
    if text and letter in ("i", "r", "d"):
        value = item.number(column, 0)
        return str(int(value)) if letter == "i" else repr(value)
    return re.sub(r'[;"]', " ", text)
