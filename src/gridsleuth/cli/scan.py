"""`gridsleuth scan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridsleuth.cli.archive import refuse_flags, scan_each
from gridsleuth.cli.diagnosis import print_diagnosis
from gridsleuth.cli.options import (
    AsJson,
    NetworkArgument,
    ShowEvidence,
    pop_settings,
    takes_contingencies,
    takes_settings,
)
from gridsleuth.cli.output import print_table, print_text, progress
from gridsleuth.cli.parallel_options import pop_parallel_flags, takes_parallel
from gridsleuth.cli.reading import reads_recordings
from gridsleuth.cli.reporting import ReportFile, write_report
from gridsleuth.model.errors import InputError

if TYPE_CHECKING:
    from gridsleuth.model.results import Diagnoses, Finding
    from gridsleuth.model.state import GridState


@takes_parallel
@reads_recordings
@takes_contingencies
@takes_settings
def scan(
    network: NetworkArgument,
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="Files that are joined by time.")
    ],
    beam: Annotated[int, typer.Option(metavar="K", help="Histories of the topology that are kept open.")] = 4,
    update: Annotated[
        list[str] | None,
        typer.Option(metavar="SECONDS=NETWORK", help="A newer state estimate, from this offset on."),
    ] = None,
    report_file: ReportFile = None,
    each: Annotated[
        bool, typer.Option("--each", help="An archive: scan each file, or each in a folder, on its own.")
    ] = False,
    as_json: AsJson = False,
    evidence: ShowEvidence = False,
    state: Annotated[
        bool, typer.Option("--state", help="Also print the voltages and flows after each event.")
    ] = False,
    **flags: Any,
) -> None:
    """Find and name every change in a recording."""
    import gridsleuth

    model = gridsleuth.read_network(network)
    settings = pop_settings(flags, model)
    if each:
        refuse_flags(
            "--each does not take this", update=update, evidence=evidence, state=state, report=report_file
        )
        scan_each(model, recordings, settings, beam, as_json, flags)
        return
    refuse_flags("this needs --each", **pop_parallel_flags(flags))
    updates = {offset: gridsleuth.read_network(path) for offset, path in map(_update, update or [])}
    with progress("Reading") as report:
        recording = gridsleuth.read_recording(*recordings, progress=report, **flags)
    with progress("Scanning frames") as report:
        findings = gridsleuth.scan(model, recording, settings, beam=beam, updates=updates, progress=report)
    print_findings(findings, as_json, evidence, state)
    channels = [column.name for column in recording.columns]
    write_report(report_file, findings, model, channels=channels, sources=recordings)


def print_findings(
    findings: "Diagnoses[Finding]", as_json: bool, evidence: bool = False, state: bool = False
) -> None:
    for finding in findings:
        print_diagnosis(finding, as_json, evidence)
        if state and finding.state and not as_json:
            _print_state(finding.state)
    if as_json:
        return
    if not findings:
        print_text("No disturbance was found.")
    elif len(findings) > 1:
        revised = any(finding.revised_from for finding in findings)
        steps = [f"{_in_short(finding)} at {finding.offset_s:.2f} s" for finding in findings]
        print_text(f"{'Revised sequence' if revised else 'Sequence'} of events: {', then '.join(steps)}.")


def _in_short(finding: "Finding") -> str:
    best = finding.candidates[0]
    if finding.other_probability > 0.5:
        return "something else" + (f" near bus {finding.region.buses[0]}" if finding.region else "")
    name = f"{best.label} ({best.event})" if best.label else str(best.event)
    return name if finding.explained else f"{name} (unexplained)"


def _print_state(state: "GridState") -> None:
    for headers, columns in (
        (["bus", "pu", "degrees"], state.voltages()),
        (["branch", "MW", "Mvar", "loading"], state.flows()),
    ):
        rows = [
            [str(cell) if cell == cell else "" for cell in row] for row in zip(*columns.values(), strict=True)
        ]
        print_table(headers, rows, right=range(1, len(headers)))
        print_text()


def _update(text: str) -> tuple[float, str]:
    offset, _, path = text.partition("=")
    try:
        if path and float(offset) >= 0:
            return float(offset), path
    except ValueError:
        pass
    raise InputError(
        f"{text!r} is not an offset and a network", "Write it like 600=estimate.raw.", place="--update"
    )
