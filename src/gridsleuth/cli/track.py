"""`gridsleuth track`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gridsleuth.cli.diagnosis import print_diagnosis
from gridsleuth.cli.options import AsJson, NetworkArgument, pop_settings, takes_settings
from gridsleuth.cli.output import progress
from gridsleuth.cli.reading import reads_tables
from gridsleuth.cli.reporting import ReportFile, write_report
from gridsleuth.model.errors import InputError


@reads_tables
@takes_settings
def track(
    network: NetworkArgument,
    sequences: Annotated[Path, typer.Argument(metavar="SEQUENCES", help="A table with a row for each step.")],
    physics: Annotated[
        str, typer.Option(metavar="ac|dc", help="ac: any event or none. dc: one outage a step, as published.")
    ] = "ac",
    beam: Annotated[int, typer.Option(metavar="K", help="How many histories are kept.")] = 10,
    transitions: Annotated[
        str, typer.Option(metavar="uniform|loading", help="Whether loaded branches are likelier to open.")
    ] = "uniform",
    injection_spread: Annotated[
        float | None, typer.Option(metavar="FRACTION", help="dc: doubt about each injection. Default: 0.1.")
    ] = None,
    process_noise: Annotated[
        float | None, typer.Option(metavar="FRACTION", help="dc: each injection's change a step. Default: 0.")
    ] = None,
    report_file: ReportFile = None,
    as_json: AsJson = False,
    **flags: Any,
) -> None:
    """Follow a cascade: what is out at each step, in which order, and the state."""
    import gridsleuth
    from gridsleuth.tracking.cascades.track import follow

    model = gridsleuth.read_network(network)
    settings = pop_settings(flags, model)
    cascades = gridsleuth.read_sequences(sequences, model, **flags)
    given = {"transitions": transitions, "injection_spread": injection_spread, "process_noise": process_noise}
    options = {name: value for name, value in given.items() if value is not None}
    steps = []
    try:
        with progress("Tracking") as report:
            for step in follow(model, cascades, settings, physics, beam, report, **options):
                print_diagnosis(step, as_json)
                if report_file:
                    steps.append(step)
    except InputError as error:
        raise error if error.place.startswith("--") else error.within(sequences) from None
    channels = (name for cascade in cascades[:1] for readings in cascade.steps for name in readings)
    write_report(report_file, steps, model, channels=channels, sources=[sequences])
