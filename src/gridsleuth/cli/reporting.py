"""The `--report` flag."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridsleuth.cli.output import plain
from gridsleuth.model.errors import InputError

if TYPE_CHECKING:
    from gridsleuth.model.network import Network


def _check(path: Path | None) -> Path | None:
    """Before the work. The suffix also keeps a forgotten name from overwriting the input that follows."""
    if path is not None:
        from gridsleuth.formats.writing import check_writable

        if path.suffix.lower() not in (".html", ".htm"):
            raise InputError("a report is an HTML file", "End the name with .html.", path, "--report")
        check_writable(path)
    return path


ReportFile = Annotated[
    Path | None,
    typer.Option(
        "--report", metavar="FILE.html", help="Also write a self-contained report.", callback=_check
    ),
]


def write_report(path: Path | None, result: Any, network: "Network", **about: Any) -> None:
    if path is not None:
        import gridsleuth

        gridsleuth.report(result, network, **about).write(path)
        print(plain(f"Wrote the report to {path}"), file=sys.stderr)
