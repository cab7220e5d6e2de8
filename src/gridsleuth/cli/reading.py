"""The options of every command that reads recordings or tables of readings.

A command takes them all by ending its parameters with `**reading: Any` under `@reads_recordings` or
`@reads_tables`, and hands `**reading` to the reader.
"""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

Command = Callable[..., None]

Channels = Annotated[
    Path | None, typer.Option(metavar="MAP", help="Channel map: which column measures what, and where.")
]
AngleUnit = Annotated[str | None, typer.Option(metavar="deg|rad", help="Unit of angles that state none.")]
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

_OF_TABLES = {
    "channels": (Channels, None),
    "angle_unit": (AngleUnit, None),
    "decimal": (Decimal, None),
    "sheet": (Sheet, None),
    "ignore_status": (IgnoreStatus, False),
}
_OF_RECORDINGS = _OF_TABLES | {"date_order": (DateOrder, None), "time_unit": (TimeUnit, None)}


def _with_options(command: Command, options: dict[str, Any]) -> Command:
    signature = inspect.signature(command)
    own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
        for name, (kind, default) in options.items()
    ]
    command.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
    command.__annotations__ |= {parameter.name: parameter.annotation for parameter in added}
    return command


def reads_recordings(command: Command) -> Command:
    """Adds the keyword arguments of `read_recording` as options."""
    return _with_options(command, _OF_RECORDINGS)


def reads_tables(command: Command) -> Command:
    """Adds the keyword arguments of `read_snapshots` and `read_sequences` as options."""
    return _with_options(command, _OF_TABLES)
