"""`gridsleuth train`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gridsleuth.cli.options import AsJson, NetworkArgument, Seed, _flag, bus_numbers
from gridsleuth.cli.output import print_json, print_text, progress
from gridsleuth.cli.reading import Command, _with_options

# Each goes to the method's trainer as the keyword of the same name, if it is given.
_METHOD_FLAGS = {
    "injection_spread": _flag(float, "FRACTION", "Standard deviation of each load. Default: 0.2."),
    "machines": _flag(Path, "FILE", "separation, svc: each machine's rating and reactance."),
}


def _takes_method_flags(command: Command) -> Command:
    return _with_options(command, _METHOD_FLAGS)


@_takes_method_flags
def train(
    network: NetworkArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to save the model.")],
    pmus: Annotated[str | None, typer.Option(metavar="4,13", help="The buses with a PMU.")] = None,
    measure: Annotated[
        str, typer.Option(metavar="all|voltages|generator-currents", help="What each PMU measures.")
    ] = "all",
    method: Annotated[str, typer.Option(metavar="bank|separation|svc", help="What to build.")] = "bank",
    seed: Seed = 0,
    as_json: AsJson = False,
    **flags: Any,
) -> None:
    """Build a detector that needs no `before` reading."""
    import gridsleuth
    from gridsleuth.formats.writing import check_writable

    check_writable(out)
    model, buses = gridsleuth.read_network(network), None if pmus is None else bus_numbers(pmus)
    with progress("Training") as report:
        detector = gridsleuth.train(
            model, buses, method, measure=measure, seed=seed, progress=report, **flags
        )
    detector.save(out)
    if as_json:
        print_json({"method": method, "model": str(out)} | detector.to_dict())
    else:
        print_text(f"{detector!r}\nSaved as {out}.")
