"""`gridsleuth demo`."""

import sys

from gridsleuth.cli.options import AsJson, ShowEvidence
from gridsleuth.cli.scan import print_findings


def demo(as_json: AsJson = False, evidence: ShowEvidence = False) -> None:
    """Scan a packaged recording of a cascade on the 39-bus system."""
    import gridsleuth

    network, recording = gridsleuth.demo_data()
    print(
        "Three lines trip in turn on the 39-bus system; 7 PMUs watch. Simulated with ANDES.\n",
        file=sys.stderr,
    )
    print_findings(gridsleuth.scan(network, recording), as_json, evidence)
