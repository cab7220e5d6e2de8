"""`gridsleuth identify`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gridsleuth.cli.diagnosis import print_diagnosis
from gridsleuth.cli.method_options import pop_method_options, takes_method_options
from gridsleuth.cli.options import (
    AsJson,
    Method,
    ModelFile,
    NetworkArgument,
    ShowEvidence,
    pop_settings,
    takes_contingencies,
    takes_settings,
)
from gridsleuth.cli.output import progress
from gridsleuth.cli.reading import reads_tables
from gridsleuth.cli.reporting import ReportFile, write_report
from gridsleuth.model.errors import InputError


@reads_tables
@takes_method_options
@takes_contingencies
@takes_settings
def identify(
    network: NetworkArgument,
    snapshots: Annotated[Path, typer.Argument(metavar="SNAPSHOTS", help="A table of before and after rows.")],
    method: Method = "default",
    model_file: ModelFile = None,
    report_file: ReportFile = None,
    as_json: AsJson = False,
    evidence: ShowEvidence = False,
    **flags: Any,
) -> None:
    """Name the change in each before/after pair."""
    import gridsleuth

    model = gridsleuth.read_network(network)
    settings = pop_settings(flags, model)
    options = pop_method_options(flags)
    if model_file is not None:
        from gridsleuth.formats.detectors import read_detector

        options["model"] = model_file
        trained = read_detector(model_file, model).method
        method = trained if method == "default" else method
    pairs = gridsleuth.read_snapshots(snapshots, model, **flags)
    try:
        with progress("Identifying") as report:
            diagnoses = gridsleuth.identify_snapshots(model, pairs, settings, method, report, **options)
    except InputError as error:
        raise error if error.place.startswith("--") else error.within(snapshots) from None
    for diagnosis in diagnoses:
        print_diagnosis(diagnosis, as_json, evidence)
    channels = (name for pair in pairs[:1] for name in pair.after)
    write_report(report_file, diagnoses, model, channels=channels, sources=[snapshots])
