"""`gridsleuth events`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridsleuth.cli.diagnosis import print_diagnosis
from gridsleuth.cli.options import AsJson, pop_settings, takes_contingencies, takes_physics
from gridsleuth.cli.output import print_json, print_table, print_text
from gridsleuth.cli.reporting import ReportFile, write_report
from gridsleuth.model.errors import InputError

if TYPE_CHECKING:
    from gridsleuth.live.review import StoredEvents
    from gridsleuth.model.network import Network


@takes_contingencies
@takes_physics
def events(
    store: Annotated[Path, typer.Argument(metavar="STORE", help="The file of `monitor --store`.")],
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Like 2026-03-01T14:30; UTC unless it says.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="The latest time to list.")] = None,
    kinds: Annotated[str | None, typer.Option(metavar="line,gen", help="Only these kinds of event.")] = None,
    bus: Annotated[int | None, typer.Option(metavar="N", help="Only events at this bus.")] = None,
    min_probability: Annotated[
        float, typer.Option(min=0, max=1, metavar="P", help="Of the best candidate.")
    ] = 0.0,
    explained: Annotated[bool | None, typer.Option("--explained/--unexplained", help="Only those.")] = None,
    number: Annotated[int | None, typer.Option("--id", metavar="N", help="Only this finding.")] = None,
    last: Annotated[int | None, typer.Option(min=1, metavar="N", help="Only the latest N.")] = None,
    provisional: Annotated[
        bool, typer.Option("--provisional", help="Also findings that have not settled.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Export as .csv, .parquet or .jsonl.")
    ] = None,
    readings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Export the readings around --id.")
    ] = None,
    network: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Judge --id again, against this model.")
    ] = None,
    report: ReportFile = None,
    diagram: Annotated[
        str | None,
        typer.Option(metavar="MODEL", help="The network for the report of --id. Default: the monitor's."),
    ] = None,
    as_json: AsJson = False,
    **flags: Any,
) -> None:
    """List, export or re-examine what `monitor` stored."""
    import gridsleuth

    for target in (out, readings, report):
        if target and target.exists() and store.exists() and target.samefile(store):
            raise InputError("this is the store itself", "Export to another file.", target)
    if readings or network or report:
        if number is None:
            flag = "--readings" if readings else "--network" if network else "--report"
            raise InputError("no finding was named", "Add --id N.", place=flag)
        if readings:
            gridsleuth.write_table(gridsleuth.stored_recording(store, number).to_frame(), readings)
            print(f"Wrote {readings}.", file=sys.stderr)
        if network:
            model = gridsleuth.read_network(network)
            findings = gridsleuth.reexamine(
                store, number, model, pop_settings(flags | {"kinds": kinds}, model)
            )
            for finding in findings:
                print_diagnosis(finding, as_json)
            if not findings:
                print("No disturbance was found in the stored readings.", file=sys.stderr)
            write_report(report, findings, model, sources=[store])
        elif report:
            finding = gridsleuth.stored_finding(store, number)
            write_report(report, finding, _model_of(store, number, diagram), sources=[store])
        return
    as_lines = out is not None and out.suffix.lower() in (".jsonl", ".json")
    found = gridsleuth.read_events(
        store,
        since=since,
        until=until,
        kinds=kinds,
        bus=bus,
        min_probability=min_probability,
        explained=explained,
        number=number,
        last=last,
        provisional=provisional,
        bulk=as_json or as_lines,
    )
    if out:
        from gridsleuth.formats.writing import write_text

        if as_lines:
            write_text("".join(f"{json.dumps(record)}\n" for record in found), out)
        else:
            gridsleuth.write_table(found.to_frame(), out)
        print(f"Wrote {len(found):,} findings to {out}.", file=sys.stderr)
    if as_json:
        for record in found:
            print_json(record)
    elif not out:
        _print_events(found)


def _model_of(store: Path, number: int, given: str | None) -> "Network":
    import gridsleuth

    if given:
        return gridsleuth.read_network(given)
    (record,) = gridsleuth.read_events(store, number=number, provisional=True, bulk=False)
    try:
        return gridsleuth.read_network(record["network"])
    except InputError as error:
        cause = f"the monitor's network, {record['network'] or 'which had no file'}, cannot be read ({error.cause})"
        raise InputError(cause, "Name a model of the same grid with --diagram.", store) from None


def _print_events(found: "StoredEvents") -> None:
    from gridsleuth.model.results import percent

    rows = []
    for record in found:
        best = record["candidates"][0]
        marks = {
            "provisional": not record["final"],
            "unexplained": not record["explained"],
            "after a fault": record["fault"],
        }
        marks |= {"has look-alikes": "group" in best, f"was {record['revised_from']}": record["revised_from"]}
        marks |= {"probably something else": record.get("other_probability", 0.0) > 0.5}
        label = f"{best['label']}: " if "label" in best else ""
        what = "; ".join([label + best["description"], *(mark for mark, applies in marks.items() if applies)])
        rows.append(
            (
                str(record["id"]),
                record["time"][:23].replace("T", " "),
                best["event"],
                percent(best["probability"]),
                what,
            )
        )
    if rows:
        print_table(["id", "time (UTC)", "event", "probability", "what"], rows, right=(0, 3))
    else:
        print_text("No stored finding matches.")
