"""`gridsleuth demo`."""

import sys
from pathlib import Path

from gridsleuth.cli.options import AsJson, ShowEvidence
from gridsleuth.cli.reporting import ReportFile, write_report
from gridsleuth.cli.scan import print_findings
from gridsleuth.model.errors import InputError

REPORT = "gridsleuth-demo.html"


def _report_path() -> Path:
    """In the current folder, unless that is read-only."""
    from tempfile import mkdtemp

    from gridsleuth.formats.writing import check_writable

    try:
        check_writable(REPORT)
    except InputError:
        return Path(mkdtemp(prefix="gridsleuth-"), REPORT)
    return Path(REPORT).absolute()


def demo(report_file: ReportFile = None, as_json: AsJson = False, evidence: ShowEvidence = False) -> None:
    """Scan a packaged recording of a cascade on the 39-bus system, and write its report."""
    import gridsleuth

    network, recording = gridsleuth.demo_data()
    print(
        "Three lines trip in turn on the 39-bus system; 7 PMUs watch. Simulated with ANDES.\n",
        file=sys.stderr,
    )
    findings = gridsleuth.scan(network, recording)
    print_findings(findings, as_json, evidence)
    write_report(report_file or _report_path(), findings, network, sources=[recording.source])
