"""The `gridsleuth` command: arguments and printing only. Heavy imports wait inside each command."""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from gridsleuth.cli import (
    certify,
    check,
    demo,
    events,
    identify,
    inspect,
    monitor,
    place,
    replay,
    scan,
    simulate,
    study,
    track,
    train,
)
from gridsleuth.model.errors import GridsleuthWarning, InputError

YOUNG_OBJECTS = 100_000  # between collections, which at Python's 700 slow the imports
BAD_INPUT = 2

app = typer.Typer(
    help="Say what just changed in the grid, from a network model and a few PMUs.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        from gridsleuth.parallel.tasks import version

        print(f"gridsleuth {version()}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Say what just changed in the grid, from a network model and a few PMUs."""


for _command in (
    inspect.inspect,
    demo.demo,
    check.check,
    scan.scan,
    simulate.simulate,
    identify.identify,
    track.track,
    train.train,
    certify.certify,
    study.study,
    place.place,
    monitor.monitor,
    replay.replay,
    events.events,
):
    app.command()(_command)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # a last collection would only delay the exit
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a Windows code page may lack a letter of a bus name
    with warnings.catch_warnings():
        warnings.simplefilter("default", GridsleuthWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="gridsleuth")
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(BAD_INPUT)
        except BrokenPipeError:
            # The reader has gone, as `head` does; without this the flush at exit fails too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
