"""Printing a diagnosis or a finding."""

from typing import TYPE_CHECKING

from gridsleuth.cli.output import print_json, print_table, print_text

if TYPE_CHECKING:
    from gridsleuth.model.results import Diagnosis

NEGLIGIBLE = 0.001
ALWAYS_SHOWN = 2


def print_diagnosis(diagnosis: "Diagnosis", as_json: bool, evidence: bool = False) -> None:
    from gridsleuth.model.results import percent

    if as_json:
        print_json(diagnosis.to_dict())
        return
    print_text(("" if diagnosis.case is None else f"Case {diagnosis.case}: ") + diagnosis.headline())
    rows = [
        (
            str(candidate.event),
            percent(candidate.probability) if diagnosis.calibrated else f"{candidate.score or 0:.4g}",
            "" if candidate.mw is None else f"{candidate.mw:,.1f}",
            (f"{candidate.label}: " if candidate.label else "")
            + candidate.event.description
            + ("" if candidate.group is None else f" [look-alikes {candidate.group}]"),
        )
        for rank, candidate in enumerate(diagnosis.candidates)
        if rank < ALWAYS_SHOWN or candidate.probability >= NEGLIGIBLE or not diagnosis.calibrated
    ]
    print_table(
        ["event", "probability" if diagnosis.calibrated else "score", "MW", "what"], rows, right=(1, 2)
    )
    for remark in diagnosis.remarks():
        print_text(f"  {remark}")
    if evidence and diagnosis.evidence:
        columns = diagnosis.evidence.columns()
        changes = [
            [name, *(f"{v:.5f}" if v == v else "" for v in row)]
            for name, *row in zip(*columns.values(), strict=True)
        ]
        print_table(["channel", "observed", "predicted", "runner-up"], changes, right=(1, 2, 3))
    print_text()
