"""Findings that later evidence may still revise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from gridsleuth.model.arrays import Floats
from gridsleuth.model.results import Finding
from gridsleuth.model.state import GridState
from gridsleuth.tracking.beam import Beam
from gridsleuth.tracking.excerpts import lightened

REVISABLE = 8  # findings; older ones are settled for good


@dataclass
class _Open:
    finding: Finding
    first_answer: str


class Revisions:
    """A finding for each step of a beam's histories."""

    def __init__(self, beam: Beam) -> None:
        self.beam, self._open = beam, list[_Open]()

    def add(self, finding: Finding, after: Floats) -> Iterator[Finding]:
        """Once the beam has taken the step: any earlier findings whose probabilities have moved, then this one.

        `finding` has the step's own fields and notes, and `after` the readings to which its state is brought.
        """
        *earlier, newest = self.beam.nodes[0].lineage()
        for entry, node in zip(self._open, earlier, strict=True):
            old, diagnosis = entry.finding, node.revised()
            best, was = diagnosis.candidates[0], old.candidates[0]
            if best.event != was.event or abs(best.probability - was.probability) > self.beam.tuning.news:
                kept = (
                    {"notes": old.notes, "details": old.details}
                    if best.event == was.event
                    else {"state": None}
                )
                revised_from = None if best.event.name == entry.first_answer else entry.first_answer
                entry.finding = replace(old, **diagnosis.as_arguments() | kept, revised_from=revised_from)
                yield entry.finding
        diagnosis, point = newest.revised(), newest.belief.brought_to(after, self.beam.tuning).point
        assert newest.before
        finding = replace(
            finding,
            **replace(
                diagnosis,
                notes=finding.notes + diagnosis.notes,
                details={**diagnosis.details, **finding.details},
            ).as_arguments(),
            state=GridState(point.network, point.vm, point.va, point.drawn[: len(point.wiring.ends)]),
            earlier_events=newest.before.events,
        )
        yield finding
        self._open.append(_Open(lightened(finding), finding.candidates[0].event.name))
        if len(self._open) > REVISABLE:
            self._open.pop(0)
            self.beam.commit_oldest()
