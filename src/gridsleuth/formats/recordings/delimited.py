"""Text tables: fields separated by commas, semicolons, tabs, bars or white space."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TextIO

import pyarrow as pa
from pyarrow import csv as arrow_csv

from gridsleuth.formats.recordings.layout import (
    HEAD_ROWS,
    filled_width,
    find_layout,
    has_values,
    heads_events,
    time_in_name,
)
from gridsleuth.formats.recordings.options import (
    BLOCK_ROWS,
    MAX_COLUMNS,
    MAX_LINE_CHARACTERS,
    check_count,
)
from gridsleuth.formats.recordings.table import Batch, Table, counted_from, numbered
from gridsleuth.formats.text import open_text
from gridsleuth.model.errors import InputError, warn

SPACE = " "
_NAMES = {"\t": "tab-separated text", ";": "CSV", ",": "CSV", "|": "CSV", SPACE: "whitespace-separated text"}
_HEAD_CHARACTERS = 1 << 20
_BLOCK_CHARACTERS = 1 << 22
_IGNORED_LINE = re.compile(r"""[\s\x1a\x00]*$|```|"?sep=."?[\s,;]*$""")
_WORD = re.compile(
    r"""'([^']*)'(?!\S)|"([^"]*)"(?!\S)"""
    r"|([0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{2,4} +[0-9]{1,2}:\S+(?: [AP]M)?|\S+)"
)


def _line(stream: TextIO, source: str) -> str:
    line = stream.readline(MAX_LINE_CHARACTERS + 1)
    check_count(len(line), MAX_LINE_CHARACTERS, "characters in a line", source)
    return line


def _split(line: str, separator: str) -> list[str]:
    line = line.rstrip("\n\x1a\x00")
    if separator == SPACE:
        if not any(mark in line for mark in "'\":"):
            return line.split()
        return ["".join(parts) for parts in _WORD.findall(line)]
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return line.split(separator)


def _records(lines: list[str], first: int) -> Iterator[tuple[int, str]]:
    """Numbered lines that are not blank. A quoted cell may run over a few lines."""
    position = 0
    while position < len(lines):
        end = position + 1
        if lines[position].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', lines[position]):
            odd = (k + 1 for k in range(end, min(end + 8, len(lines))) if lines[k].count('"') % 2)
            end = next(odd, end)
        record = " ".join(line.rstrip("\n") for line in lines[position:end])
        if not _IGNORED_LINE.match(record):
            yield first + position, record
        position = end


def _separator(lines: list[str]) -> str:
    """The first separator that cuts a header and the rows below it into the same number of fields."""
    best, best_score = ",", 0.0
    for separator in _NAMES:
        if separator != SPACE and any(heads_events(_split(line, separator)) for line in lines[:10]):
            return separator
        widths = [len(_split(line, separator)) for line in lines]
        usual = Counter(widths[len(widths) // 2 :]).most_common(1)[0][0]
        if max(widths) < 2:
            continue
        alike = [
            line for line, width in zip(lines, widths, strict=True) if width > 1 and abs(width - usual) < 2
        ]
        if usual < 2 or not alike:
            score = 0.1
        else:
            rows = [_split(line, separator) for line in alike[:10] + alike[-3:]]
            score = 1 + any(map(has_values, rows)) + (not all(map(has_values, rows)))
        if score > best_score:
            best, best_score = separator, score
    return best


@dataclass(eq=False)
class TextRows:
    """The data rows of a text file, as columns of strings."""

    source: str
    separator: str
    width: int  # fields in a row, without empty ones at the end
    skipped_lines: int = 0
    line_length: int = 100
    headers: frozenset[str] = frozenset()  # come again where files were pasted together
    notes: list[str] = field(default_factory=list)

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        size = min(_BLOCK_CHARACTERS, BLOCK_ROWS * self.line_length)
        with open_text(self.source) as stream:
            for _ in range(self.skipped_lines):
                _line(stream, self.source)
            first = self.skipped_lines + 1
            following = self._block(stream, size)
            while text := following:
                following = self._block(stream, size)
                batch = self._quickly(text, first, columns) or self._carefully(
                    text, first, columns, not following
                )
                first += text.count("\n")
                if len(batch):
                    yield batch

    def _block(self, stream: TextIO, size: int) -> str:
        text = stream.read(size) + _line(stream, self.source)
        return text + _line(stream, self.source) if text.count('"') % 2 else text

    def _quickly(self, text: str, first: int, columns: Sequence[int]) -> Batch | None:
        """Arrow's parser, for a block in which every line is a regular row."""
        if f'{self.separator} "' in text or "\x00" in text or text.endswith("\x1a"):
            return None
        if any(header in text for header in self.headers):
            return None
        if self.separator == SPACE:
            if any(mark in text for mark in "'\":"):
                return None
            text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
        spare = text[: text.find("\n")].endswith(self.separator) and text.count(
            self.separator + "\n"
        ) >= text.count("\n")
        spare = spare and len(_split(text.partition("\n")[0], self.separator)) == self.width + 1
        names = [str(k) for k in range(self.width + spare)]
        wanted = list(dict.fromkeys(names[k] for k in columns))
        data = text.encode(errors="replace")
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                arrow_csv.ParseOptions(delimiter=self.separator),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != text.count("\n") + (not text.endswith("\n")):
            return None
        return Batch([table[names[k]].combine_chunks() for k in columns], counted_from(first, "line"))

    def _carefully(self, text: str, first: int, columns: Sequence[int], is_last: bool) -> Batch:
        records = list(_records(text.split("\n"), first))
        numbers, rows = [], []
        for number, record in records:
            row = _split(record, self.separator)
            filled = filled_width(row)
            if not filled or record.strip("\ufeff ") in self.headers:
                continue
            if filled <= self.width <= len(row):
                numbers.append(number)
                rows.append(row)
            elif record.startswith("#"):
                continue
            elif (
                is_last
                and number == records[-1][0]
                and len(row) < self.width
                and first + len(rows) > self.skipped_lines + 1
            ):
                note = f"left out line {number}, the last, which is cut short"
                if note not in self.notes:
                    self.notes.append(note)
                    warn(f"{self.source}: {note}")
            else:
                raise InputError(
                    f"the row has {len(row)} fields where the header has {self.width}",
                    "Correct the row. A cell that holds the separator needs quotes around it.",
                    self.source,
                    f"line {number}",
                )
        arrays = [pa.array([row[k] or None for row in rows], pa.string()) for k in columns]
        return Batch(arrays, numbered(numbers, "line"))


def open_delimited(source: str, annotated: bool = True) -> Table:
    lines: list[str] = []
    size = 0
    with open_text(source) as stream:
        while len(lines) < HEAD_ROWS and (size < _HEAD_CHARACTERS or len(lines) < 12):
            if not (line := _line(stream, source)):
                break
            lines.append(line)
            size += len(line)
    start = "".join(lines[:5])[:2000].rstrip("\x00\x1a")
    if sum(letter < " " and letter not in "\t\n\x0c" for letter in start) > 0.02 * len(start):
        raise InputError(
            "this is not a table in a known format",
            "Give CSV or other delimited text, Parquet, an Excel workbook or COMTRADE.",
            source,
        )
    records = list(_records(lines, 1))
    if not records:
        raise InputError("the file starts with no table", "Check that this is the right file.", source)
    check_count(max(map(records[0][1].count, ",;\t")), MAX_COLUMNS, "columns", source)
    separator = _separator([record for _, record in records])
    split = [(number, record, _split(record, separator)) for number, record in records]
    split = [entry for entry in split if filled_width(entry[2])]
    rows = [row for _, _, row in split]
    layout = find_layout(rows, source, annotated)
    fields = layout.fields
    if separator == SPACE and not fields[0].name and rows[layout.header][0] in "#%":
        fields = fields[1:]
    # A last column that has neither a name nor cells is only a separator at the end of the line.
    named = filled_width([column.name for column in fields])
    fields = fields[: max(named, *map(filled_width, rows[layout.first_data :]), 1)]
    skipped = split[layout.first_data][0] - 1 if layout.first_data < len(split) else len(lines)
    headers = frozenset(record.strip() for _, record, _ in split[layout.header : layout.first_data])
    text = TextRows(source, separator, len(fields), skipped, max(map(len, lines[-3:])), headers)
    if layout.header:
        text.notes.append(f"skipped what stands above the header in line {split[layout.header][0]}")
    table = Table(source, layout.dialect or _NAMES[separator], fields, text.batches, text.notes)
    if layout.dialect:
        table.origin, table.date_order = time_in_name(source), "mdy"
    return table
