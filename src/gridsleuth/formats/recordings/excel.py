"""Excel workbooks. A sheet is held in memory, as Excel itself allows only a million rows."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from gridsleuth.formats.recordings.layout import HEAD_ROWS, filled_width, find_layout, is_anchor, time_in_name
from gridsleuth.formats.recordings.options import MAX_CELLS_IN_MEMORY, block_rows, check_count
from gridsleuth.formats.recordings.table import Batch, Table, numbered
from gridsleuth.formats.text import MAX_WHOLE_BYTES, check_size, read_bytes
from gridsleuth.model.errors import InputError, missing_extra

_MAX_SHEET_ROWS = 1 << 20


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        # The exponent keeps 1.234 from ever being taken for a number with a mark between thousands.
        return str(int(cell)) if cell.is_integer() else f"{cell:.17e}"
    return str(cell.total_seconds()) if hasattr(cell, "total_seconds") else str(cell)


def _rows(sheet: Any, source: str) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some programs write wrong ones
    cells = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(row)
        check_count(number, _MAX_SHEET_ROWS, "rows", source)
        check_count(cells, MAX_CELLS_IN_MEMORY, "cells", source)
        if filled_width(texts := list(map(_text, row))):
            yield number, texts


def _choose(workbook: Any, wanted: str | None, source: str) -> Any:
    sheets = workbook.worksheets
    if wanted is not None:
        chosen = [sheet for sheet in sheets if sheet.title.lower() == wanted.lower()]
        cause = f"there is no sheet named {wanted!r}"
    else:
        heads = [(sheet, [row for _, row in islice(_rows(sheet, source), 30)]) for sheet in sheets]
        filled = [sheet for sheet, rows in heads if rows]
        chosen = [sheet for sheet, rows in heads if any(is_anchor(cell) for row in rows for cell in row)]
        chosen = chosen or filled
        cause = "several sheets hold a table" if chosen else "the workbook is empty"
    if len(chosen) != 1:
        names = ", ".join(sheet.title for sheet in sheets)
        raise InputError(cause, f"Choose one with --sheet: {names}.", source)
    return chosen[0]


def _read(sheet: Any, source: str, annotated: bool) -> Table:
    rows = _rows(sheet, source)
    head = list(islice(rows, HEAD_ROWS))
    width = max((filled_width(row) for _, row in head), default=0)
    layout = find_layout([(row + [""] * width)[:width] for _, row in head], source, annotated)
    data = chain(head[layout.first_data :], rows)
    stored = []
    while block := list(islice(data, block_rows(width))):
        columns = [[(row[k] or None) if k < len(row) else None for _, row in block] for k in range(width)]
        place = numbered([number for number, _ in block], f"sheet {sheet.title}, row")
        stored.append(Batch([pa.array(column, pa.string()) for column in columns], place))

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        return (Batch([batch.arrays[k] for k in columns], batch.place) for batch in stored)

    origin = time_in_name(source) if layout.dialect else None
    return Table(source, "Excel", layout.fields, batches, origin=origin)


def open_workbook(source: str, sheet: str | None, annotated: bool) -> Table:
    data = read_bytes(source)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            check_size(
                sum(entry.file_size for entry in archive.infolist()), 4 * MAX_WHOLE_BYTES, source, len(data)
            )
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    "this is a zip archive, but no .xlsx workbook",
                    "Unpack it, or save it as .xlsx or CSV.",
                    source,
                )
            try:
                import openpyxl
            except ImportError:
                raise missing_extra("excel", "reading an Excel workbook", source) from None
            warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the cells
            workbook = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            chosen = _choose(workbook, sheet, source)
            table = _read(chosen, source, annotated)
            if len(workbook.worksheets) > 1:
                table.notes.append(f"read only the sheet {chosen.title}")
            return table
    except InputError:
        raise
    except Exception as error:  # the library lets those of zipfile, zlib and the XML parser through
        raise InputError(
            f"the workbook is damaged ({str(error)[:120]})", "Open it in Excel and save it again.", source
        ) from None
