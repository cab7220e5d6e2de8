"""Printing that all commands share. Results go to standard output, everything else to standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(_finite(record)), flush=True)


def plain(text: str) -> str:
    """A name from a user's file must not be able to steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


def print_text(text: str = "") -> None:
    print(plain(text), flush=True)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], right: Sequence[int] = ()) -> None:
    """A table whose cells are never read as markup; `right` lists the columns that hold numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for position, header in enumerate(headers):
        table.add_column(Text(header), justify="right" if position in right else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


@contextmanager
def progress(task: str) -> Iterator[Callable[[int, int | None], None]]:
    """Yields `report(done, total)`. A terminal gets a bar, and a log a line every few seconds."""
    if not sys.stderr.isatty():
        yield _logged(task)
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        row = bar.add_task(task, total=None)
        yield lambda done, total: bar.update(row, completed=done, total=total)


def _logged(task: str, every_s: float = 10.0) -> Callable[[int, int | None], None]:
    from time import monotonic

    last = monotonic()

    def report(done: int, total: int | None) -> None:
        nonlocal last
        if monotonic() - last >= every_s:
            last = monotonic()
            print(f"{task}: {done}" + (f" of {total}" if total else ""), file=sys.stderr)

    return report
