"""The options of every command that reads recordings or tables of readings.

A command takes them all by ending its parameters with `**reading: Any` under `@reads_recordings` or
`@reads_tables`, and hands `**reading` to the reader.
"""

from pathlib import Path
from typing import Annotated

import typer

from gridsleuth.cli.flags import Command, with_flags

Channels = Annotated[
    Path | None, typer.Option(metavar="MAP", help="Channel map: which column measures what, and where.")
]
AngleUnit = Annotated[
    str | None, typer.Option(metavar="deg|rad", help="Unit of angles that state none, or the wrong one.")
]
Decimal = Annotated[
    str | None, typer.Option(metavar="point|comma", help="Decimal mark, where 1,234 could be either.")
]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="Sheet of an Excel workbook.")]
IgnoreStatus = Annotated[
    bool, typer.Option("--ignore-status", help="Keep readings that are flagged bad or come from a dead PMU.")
]
DateOrder = Annotated[
    str | None, typer.Option(metavar="mdy|dmy|ymd", help="Order of a date like 03/04/2024.")
]
TimeUnit = Annotated[str | None, typer.Option(metavar="s|ms|us|ns", help="Unit of times that are numbers.")]
TimeBase = Annotated[int | None, typer.Option(metavar="N", help="Counts of a FRACSEC column in one second.")]
StatusWords = Annotated[
    str | None, typer.Option(metavar="hex|decimal", help="How status words like 8000 are written.")
]
Missing = Annotated[
    list[str] | None, typer.Option(metavar="TEXT", help="Further text that marks a missing reading.")
]

_OF_TABLES = {
    "channels": (Channels, None),
    "angle_unit": (AngleUnit, None),
    "decimal": (Decimal, None),
    "status_words": (StatusWords, None),
    "missing": (Missing, None),
    "sheet": (Sheet, None),
    "ignore_status": (IgnoreStatus, False),
}
_OF_RECORDINGS = _OF_TABLES | {
    "date_order": (DateOrder, None),
    "time_unit": (TimeUnit, None),
    "time_base": (TimeBase, None),
}


def reads_recordings(command: Command) -> Command:
    """Adds the keyword arguments of `read_recording` as options."""
    return with_flags(command, _OF_RECORDINGS)


def reads_tables(command: Command) -> Command:
    """Adds the keyword arguments of `read_snapshots` and `read_sequences` as options."""
    return with_flags(command, _OF_TABLES)
