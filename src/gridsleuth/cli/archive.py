"""`gridsleuth scan --each`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from gridsleuth.cli.output import plain, print_json, print_text, progress
from gridsleuth.cli.parallel_options import pop_executor, warnings_once
from gridsleuth.model.errors import InputError

if TYPE_CHECKING:
    from gridsleuth.model.network import Network
    from gridsleuth.planning.archive import ScannedRecording
    from gridsleuth.settings import Settings

SOME_FAILED = 1


def refuse_flags(cause: str, **flags: Any) -> None:
    for name, value in flags.items():
        if value is not None and value is not False and value != []:
            raise InputError(cause, "Leave it out.", place=f"--{name.replace('_', '-')}")


def scan_each(
    network: "Network",
    recordings: list[Path],
    settings: "Settings",
    beam: int,
    as_json: bool,
    flags: dict[str, Any],
) -> None:
    import gridsleuth

    def show(one: "ScannedRecording") -> None:
        if one.error:
            print(plain(f"not scanned: {one.error}"), file=sys.stderr)
        elif not as_json:
            print_text(repr(one))
        for finding in one.findings if as_json else ():
            print_json({"recording": one.recording, **finding})

    with warnings_once(), pop_executor(flags) as executor, progress("Scanning recordings") as report:
        scanned = gridsleuth.scan_archive(
            network,
            recordings,
            settings,
            beam=beam,
            executor=executor,
            progress=report,
            on_recording=show,
            **flags,
        )
    if len(scanned.failed) == len(scanned):
        raise InputError("no recording could be scanned", "See the causes above.")
    if scanned.failed:
        print(f"{len(scanned.failed)} of {len(scanned)} recordings could not be scanned.", file=sys.stderr)
        raise typer.Exit(SOME_FAILED)
