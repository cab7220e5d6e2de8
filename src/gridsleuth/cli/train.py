"""`gridsleuth train`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gridsleuth.cli.certify import CIRCUIT_FLAGS
from gridsleuth.cli.flags import Command, flag, with_flags
from gridsleuth.cli.options import (
    _EVENT_FLAGS,
    AsJson,
    Measure,
    NetworkArgument,
    Seed,
    bus_numbers,
    pop_settings,
)
from gridsleuth.cli.output import print_json, print_text, progress
from gridsleuth.cli.parallel_options import pop_executor, takes_parallel

# Each goes to the method's trainer as the keyword of the same name, if it is given.
_METHOD_FLAGS = {
    "injection_spread": flag(float, "FRACTION", "Standard deviation of each load. Default: 0.2."),
    "samples": flag(int, "N", "Simulated readings per topology. Default: 4600, and for svc 1000."),
    "test_samples": flag(int, "N", "bank: fresh readings per topology to test on. Default: up to 1000."),
    "load_correlation": flag(float, "FRACTION", "bank: correlation between any two loads. Default: 0."),
    "load_history": flag(Path, "FILE", "Take loads from this table, with columns like p_4 and q_4."),
    "kinds": flag(str, "line=4,none=1", "bank: the kinds of event. Default: none and each line, equally."),
    "events": flag(str, "LIST", "The topologies by name, like none,line:4-5,gen:8."),
    "priors": flag(Path, "FILE", "bank: a table of event and weight, which multiplies its prior."),
    "response": flag(str, "textbook|field", "How the grid answers. Default: textbook."),
    "reference": flag(
        str, "free|slack", "free: readings have an unknown common angle. Default: free for bank, else slack."
    ),
    "reference_pmu": flag(
        int, "BUS", "bank: count angles from this PMU. Default: the slack's, or the first."
    ),
    "noise_angle": flag(float, "DEG", "bank: noise of one voltage angle. Default: 0.01."),
    "noise_magnitude": flag(float, "PU", "bank: noise of one voltage magnitude. Default: 0.001."),
    "noise_current": flag(float, "FRACTION", "bank: noise of one current. Default: 0.001."),
    **CIRCUIT_FLAGS,
    "load_error": flag(
        float, "PU", "separation: the radius to build for. svc: each current's limit or spread."
    ),
    "distribution": flag(str, "gaussian|uniform", "svc: of the load error. Default: gaussian."),
    "vertices": flag(float, "PU", "svc: also fit every corner of the box of this half-width."),
    "gamma": flag(float, "WEIGHT", "svc: higher gives fewer errors, lower wider slabs. Default: 1."),
}
_LAYOUT_FLAGS = {name: _EVENT_FLAGS[name] for name in ("arrangement", "substations")}


def _takes_method_flags(command: Command) -> Command:
    return with_flags(command, _METHOD_FLAGS | _LAYOUT_FLAGS)


@takes_parallel
@_takes_method_flags
def train(
    network: NetworkArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to save the model.")],
    pmus: Annotated[str | None, typer.Option(metavar="4,13", help="The buses with a PMU.")] = None,
    measure: Measure = "all",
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
    if any((layout := {name: flags.pop(name) for name in _LAYOUT_FLAGS}).values()):
        flags["layouts"] = pop_settings(layout, model).layouts
    with pop_executor(flags) as executor, progress("Training") as report:
        detector = gridsleuth.train(
            model, buses, method, measure=measure, seed=seed, executor=executor, progress=report, **flags
        )
        detector.save(out)
    if as_json:
        print_json({"method": method, "model": str(out)} | detector.to_dict())
    else:
        print_text(f"{detector!r}\nSaved as {out}.")
