"""Writing files so that a failure leaves nothing half-written."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridsleuth.model.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic_path(path: str | PathLike[str]) -> Iterator[Path]:
    """Yields a path to write to, which replaces `path` only if the block succeeds."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".gridsleuth-{secrets.token_hex(6)}{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise InputError("this is a folder or a device", "Give the name of a file.", path)
        draft.touch(exist_ok=False)
        yield draft
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"cannot write the file ({error.strerror or error})",
            "Check that its folder exists and has room, and that no other program has it open.",
            path,
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


class _DryRun(Exception):
    pass


def check_writable(path: str | PathLike[str]) -> None:
    """Fail now, rather than after long work, if `path` cannot be written."""
    with suppress(_DryRun), atomic_path(path):
        raise _DryRun


def write_text(text: str, path: str | PathLike[str]) -> None:
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def from_text(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell[1:] if cell.startswith("'") and cell.startswith(FORMULA_STARTS, 1) else cell


def write_table(frame: "pd.DataFrame", path: str | PathLike[str]) -> None:
    """Write a table without its index, as CSV or Parquet according to the file's extension."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet", ".pq"):
        raise InputError("cannot tell which format to write", "End the name with .csv or .parquet.", path)
    with atomic_path(path) as draft:
        if suffix != ".csv":
            frame.to_parquet(draft, index=False)
            return
        safe = frame.rename(columns=as_text)
        for position, kind in enumerate(frame.dtypes):
            if kind.kind in "OSU":
                safe.isetitem(position, frame.iloc[:, position].astype(object).map(as_text).to_numpy())
        safe.to_csv(draft, index=False, encoding="utf-8", lineterminator="\r\n")
        if not _is_ascii(draft):  # Excel takes a file without a byte-order mark for the local code page
            safe.to_csv(draft, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _is_ascii(path: Path) -> bool:
    with path.open("rb") as file:
        return all(piece.isascii() for piece in iter(lambda: file.read(1 << 20), b""))
