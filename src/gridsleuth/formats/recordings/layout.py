"""Finding the header among the first rows of a text file or a sheet."""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from gridsleuth.formats.recordings.cells import is_number, tidy
from gridsleuth.formats.recordings.clock import is_time_name
from gridsleuth.formats.recordings.headers import ELECTRICAL_UNIT
from gridsleuth.formats.recordings.missing import is_missing
from gridsleuth.formats.recordings.stamps import looks_like_time
from gridsleuth.formats.recordings.table import Field, key_of
from gridsleuth.formats.writing import from_text
from gridsleuth.model.channels import QUANTITIES, Channel
from gridsleuth.model.errors import InputError
from gridsleuth.model.units import parse_unit

HEAD_ROWS = 200
_ANCHORS = ("state", "step", "column", "quantity")
_JSIS_TYPES = {"VPM", "VPA", "IPM", "IPA", "VM", "VA", "IM", "IA", "F", "P", "Q"}
_ANNOTATION_ROWS = 3
_JUDGED_CELLS = 60  # of a wide row


@dataclass(frozen=True)
class Layout:
    fields: list[Field]
    header: int  # positions among the rows
    first_data: int
    dialect: str = ""  # "JSIS-CSV", or ""


def is_value(cell: str) -> bool:
    return is_number(cell) or looks_like_time(cell)


def has_values(row: list[str]) -> bool:
    return any(map(is_value, row[:_JUDGED_CELLS]))


def filled_width(row: list[str]) -> int:
    return next((len(row) - k for k, cell in enumerate(reversed(row)) if cell.strip()), 0)


def is_anchor(name: str) -> bool:
    """Whether this names a column that one of the tables must have."""
    return is_time_name(name) or key_of(name) in _ANCHORS


def heads_events(row: list[str]) -> bool:
    """Whether this is the header of a list of events. Its rows may hold no number to tell them from it."""
    return {"label", "event"} <= set(map(key_of, row[:_JUDGED_CELLS]))


def _header_score(row: list[str]) -> float:
    cells = [cell for cell in row[:_JUDGED_CELLS] if not is_missing(tidy(cell))]
    if any(map(looks_like_time, cells)):
        return 0
    names = [cell for cell in cells if not is_number(cell)]
    known = any(map(is_anchor, row)) + any(Channel.parse(name) for name in names) + 2 * heads_events(row)
    return len(names) + 0.5 * (len(cells) - len(names)) * bool(known) + 3 * known


def _is_type_row(row: list[str]) -> bool:
    codes = [cell.strip().upper() for cell in row[1:] if cell.strip()]
    if {"VB", "IB"} & set(codes):  # so VA and IA are phases
        return False
    return any(code in _JSIS_TYPES for code in codes) and (
        row[0].strip().upper() in ("T", "TYPE") or all(code in _JSIS_TYPES for code in codes)
    )


def _is_annotation(row: list[str]) -> bool:
    cells = [tidy(cell) for cell in row if not is_missing(tidy(cell))]
    return bool(cells) and not has_values(row) and not {"before", "after"} & set(cells)


def _is_unit_row(row: list[str]) -> bool:
    cells = [cell for cell in row[1:_JUDGED_CELLS] if cell.strip()]
    units = sum(any(parse_unit(quantity, cell) is not None for quantity in QUANTITIES) for cell in cells)
    return 3 * units >= len(cells) or any(ELECTRICAL_UNIT.fullmatch(cell.strip()) for cell in cells)


def find_layout(rows: list[list[str]], source: str, annotated: bool = True) -> Layout:
    """`rows` has no empty ones. If `annotated`, rows of types, units and so on may follow the header."""
    scores = [_header_score(row) for row in rows[:HEAD_ROWS]]
    if not scores or max(scores) == 0:
        raise InputError(
            "found no header row", "Put a row of column names above the data, with `time` among them.", source
        )
    header = scores.index(max(scores))
    if annotated and not any(map(is_anchor, rows[header])) and not any(map(has_values, rows[header + 1 :])):
        raise InputError("this is no table of readings", "Check that this is the right file.", source)
    for above in range(max(header - _ANNOTATION_ROWS, 0), header):
        if _is_type_row(rows[above + 1]) and scores[above] and len(rows[above]) == len(rows[header]):
            header = above
            break
    width = len(rows[header])
    extra: dict[str, list[str]] = {}
    first_data = header + 1
    for row in rows[first_data : first_data + _ANNOTATION_ROWS] if annotated else ():
        if not _is_annotation(row):
            break
        role = "kind" if _is_type_row(row) else "unit" if _is_unit_row(row) else "description"
        extra.setdefault(role, [cell.strip() for cell in row] + [""] * width)
        first_data += 1
    names = [from_text(cell.strip()) for cell in rows[header]]
    names[0] = names[0].lstrip("#%\ufeff ")
    names = _told_apart(names, rows[header - 1] if header else [], extra)
    fields = [Field(name, **{role: row[k] for role, row in extra.items()}) for k, name in enumerate(names)]
    return Layout(fields, header, first_data, "JSIS-CSV" if "kind" in extra else "")


def _told_apart(names: list[str], above: list[str], below: dict[str, list[str]]) -> list[str]:
    """Names that repeat take in the row of groups above them, or else the row below."""
    given = [name for name in names if name]
    if len(set(given)) == len(given) or any(map(Channel.parse, given)):
        return names
    if sum(bool(cell.strip()) for cell in above) > 1:
        group, grouped = "", []
        for name, cell in zip(names, above + [""] * len(names), strict=False):
            group = cell.strip() or group
            grouped.append(name if is_anchor(name) or not name else f"{group} {name}".strip())
        return grouped
    second = below.get("kind") or below.get("description") or below.get("unit") or [""] * len(names)
    return [
        name if is_anchor(name) else f"{name} {more}".strip()
        for name, more in zip(names, second, strict=False)
    ]


def time_in_name(source: str) -> datetime | None:
    """A JSIS-CSV file's seconds count from the yyyymmdd_hhmmss in its name."""
    if match := re.search(r"([0-9]{8})_([0-9]{6})", Path(source).name):
        try:
            return datetime.strptime(match[1] + match[2], "%Y%m%d%H%M%S")
        except ValueError:
            return None
    return None
