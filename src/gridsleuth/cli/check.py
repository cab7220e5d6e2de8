"""`gridsleuth check`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridsleuth.cli.diagnosis import print_diagnosis
from gridsleuth.cli.options import AsJson, NetworkArgument, pop_settings, takes_check_settings
from gridsleuth.cli.output import progress
from gridsleuth.cli.reading import reads_recordings
from gridsleuth.cli.reporting import ReportFile, write_report

if TYPE_CHECKING:
    from gridsleuth.model.recording import Recording, Snapshot


@reads_recordings
@takes_check_settings
def check(
    network: NetworkArgument,
    readings: Annotated[
        list[Path], typer.Argument(metavar="READINGS...", help="A recording, or a table of snapshots.")
    ],
    report_file: ReportFile = None,
    as_json: AsJson = False,
    **flags: Any,
) -> None:
    """Say whether the model's switching state is right, from steady readings."""
    import gridsleuth
    from gridsleuth.formats.recordings.cases import kind_of_table

    model = gridsleuth.read_network(network)
    settings = pop_settings(flags, model)
    options = {name: value for name, value in flags.items() if name != "channels"}
    if len(readings) == 1 and kind_of_table(readings[0], **options) == "snapshots":
        steady: Sequence[Snapshot | Recording] = gridsleuth.read_snapshots(readings[0], model, **flags)
    else:
        with progress("Reading") as report:
            steady = [gridsleuth.read_recording(*readings, progress=report, **flags)]
    checks = gridsleuth.Diagnoses[gridsleuth.ModelCheck]()
    with progress("Checking") as report:
        for one in steady:
            checks.append(gridsleuth.check_model(model, one, settings))
            print_diagnosis(checks[-1], as_json)
            report(len(checks), len(steady))
    write_report(report_file, checks, model, channels=list(checks[0].residuals.channels), sources=readings)
