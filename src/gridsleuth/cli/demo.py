"""`gridsleuth demo`."""

import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsleuth.cli.monitor import print_news
from gridsleuth.cli.options import AsJson, ShowEvidence
from gridsleuth.cli.reporting import ReportFile, write_report
from gridsleuth.cli.scan import print_findings
from gridsleuth.cli.stopping import stops_on_signal
from gridsleuth.model.errors import InputError

if TYPE_CHECKING:
    from gridsleuth.model.network import Network
    from gridsleuth.model.recording import Recording

REPORT = "gridsleuth-demo.html"
_TOUR = """Eight PMUs watch the 44-bus Nordic system, simulated with TOPS. What truly happens:
   8 s  line 3115-3245 trips, with no PMU at either end
  20 s  a fault opens line 3100-3359, which recloses 0.8 s later
  34 s  bus 5610 loses 564 MW of its load
The model is a few percent off, and wrongly has line 5101-5501 open. Gridsleuth is told none of this.
"""
_CASCADE = "Three lines trip in turn on the 39-bus system; 7 PMUs watch. Simulated with ANDES.\n"


def _report_path() -> Path:
    """In the current folder, unless that is read-only."""
    from tempfile import mkdtemp

    from gridsleuth.formats.writing import check_writable

    try:
        check_writable(REPORT)
    except InputError:
        return Path(mkdtemp(prefix="gridsleuth-"), REPORT)
    return Path(REPORT).absolute()


def _play(
    network: "Network", recording: "Recording", port: int, speed: float, as_json: bool, evidence: bool
) -> None:
    import gridsleuth

    interrupted = threading.Event()

    def stop() -> None:
        interrupted.set()
        monitor.stop()

    with gridsleuth.Replay(network, recording, 0, speed=speed, now=True) as replay:
        monitor, player = (
            gridsleuth.Monitor(network, replay.url, once=True),
            threading.Thread(target=replay.run),
        )
        monitor.subscribe(lambda news: print_news(news, as_json, evidence))
        with gridsleuth.Dashboard(monitor, port) as dashboard, stops_on_signal(stop):
            print(f"Open {dashboard.url} to watch. Ctrl-C ends the demo.\n", file=sys.stderr, flush=True)
            player.start()
            try:
                monitor.run()
            finally:
                replay.stop()
                player.join()
            if not interrupted.is_set():
                print(
                    "The recording is over. The dashboard stays up until Ctrl-C.", file=sys.stderr, flush=True
                )
            while not interrupted.wait(0.2):  # an endless wait would not hear Ctrl-C on Windows
                pass


def demo(
    cascade: Annotated[
        bool, typer.Option("--cascade", help="Another recording: three trips on the 39-bus system.")
    ] = False,
    live: Annotated[
        bool, typer.Option("--live", help="Replay it as a stream, and watch on the dashboard.")
    ] = False,
    web: Annotated[int, typer.Option(metavar="PORT", help="With --live; 0 picks a free port.")] = 0,
    speed: Annotated[float, typer.Option(metavar="X", help="With --live; times real time.")] = 1.0,
    report_file: ReportFile = None,
    as_json: AsJson = False,
    evidence: ShowEvidence = False,
) -> None:
    """Scan a packaged recording of a trip, a fault and a loss of load, and write its report."""
    import gridsleuth
    from gridsleuth.examples import tour_data

    if live and report_file:
        raise InputError(
            "--live writes no file", "Save a finding's report from the dashboard.", place="--report"
        )
    network, recording = gridsleuth.demo_data() if cascade else tour_data()
    print(_CASCADE if cascade else _TOUR, file=sys.stderr)
    if live:
        _play(network, recording, web, speed, as_json, evidence)
        return
    findings = gridsleuth.scan(network, recording)
    print_findings(findings, as_json, evidence)
    write_report(report_file or _report_path(), findings, network, sources=[recording.source])
