"""From what a user names to tables, telling formats apart by their content."""

import glob
import os
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from gridsleuth.formats.recordings import columnar
from gridsleuth.formats.recordings.cells import emptied
from gridsleuth.formats.recordings.options import MAX_FILES, Options, check_count
from gridsleuth.formats.recordings.table import Table
from gridsleuth.formats.text import read_start
from gridsleuth.model.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | PathLike[str] | pd.DataFrame"

_REFUSED = {
    b"\xd0\xcf\x11\xe0": ("an old or password-protected Excel workbook", "Save it as .xlsx or CSV."),
    b"\x89HDF": ("an HDF5 file", "Export it as CSV or Parquet."),
    b"MATLAB": ("a MATLAB file", "Export it as CSV or Parquet."),
    b"ARROW1": ("an Arrow file", "Export it as CSV or Parquet."),
    b"%PDF": ("a PDF document", "Give the table itself, as CSV or Parquet."),
}


def expand(sources: Iterable[Any]) -> list[Source]:
    """Each file once. Wildcards are expanded here, as the Windows shell leaves that to the program."""
    found: dict[object, Source] = {}
    for source in sources:
        if isinstance(source, str | PathLike):
            for path in map(_configuration_for, _matches(os.fspath(source))):
                found.setdefault(os.path.realpath(path), path)
        elif hasattr(source, "columns"):
            found[id(source)] = source
        else:
            found |= {item if isinstance(item, str) else id(item): item for item in expand(source)}
    check_count(len(found), MAX_FILES, "files")
    if not found:
        raise InputError("no file was given", "Name at least one.")
    return list(found.values())


def _matches(pattern: str) -> list[str]:
    if "\0" in pattern:
        raise InputError("there is no such file", "Check the path.", repr(pattern))
    if os.path.lexists(pattern) or not any(mark in pattern for mark in "*?["):
        return [pattern]
    # Brackets are more often part of a folder's name than a set of letters.
    for candidate in (pattern.replace("[", "[[]"), pattern):
        if paths := sorted(glob.glob(candidate)):  # noqa: PTH207
            return paths
    raise InputError("no file matches", "Check the path.", pattern)


def _configuration_for(path: str) -> str:
    """A COMTRADE record is one source, whichever of its files are named."""
    if Path(path).suffix.lower() in (".dat", ".hdr", ".inf"):
        from gridsleuth.formats.recordings.comtrade import is_configuration, sibling

        if (configuration := sibling(path, ".cfg")) and is_configuration(read_start(configuration)):
            return configuration
    return path


def open_table(source: Source, options: Options, annotated: bool = True) -> Table:
    table = _open(source, options, annotated)
    if words := [options.missing] if isinstance(options.missing, str) else options.missing:
        batches = table.batches
        table.batches = lambda columns: (emptied(batch, words) for batch in batches(columns))
    return table


def _open(source: Source, options: Options, annotated: bool) -> Table:
    """A further format needs only a test on `start`, and a function that returns a `Table`."""
    if not isinstance(source, str | PathLike):
        return columnar.open_frame(source)
    path = os.fspath(source)
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):  # noqa: PTH110, PTH112, PTH113
        raise InputError("this is a pipe or a device, which cannot be read twice", "Save it to a file.", path)
    start = read_start(path)
    if start.startswith(columnar.PARQUET_MARK):
        return columnar.open_parquet(path)
    from gridsleuth.formats.recordings import comtrade, delimited, excel

    if start.startswith(b"PK\x03\x04"):
        return excel.open_workbook(path, options.sheet, annotated)
    if comtrade.is_configuration(start):
        return comtrade.open_comtrade(path)
    for mark, (what, remedy) in _REFUSED.items():
        if start.startswith(mark):
            raise InputError(f"this is {what}, which is not read as a table", remedy, path)
    from gridsleuth.formats.c37118 import capture

    if capture.is_capture(path, start):
        return capture.open_capture(path, options)
    return delimited.open_delimited(path, annotated)
