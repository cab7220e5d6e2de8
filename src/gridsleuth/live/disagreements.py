"""Lasting disagreements between the tracked topology and the PMUs."""

import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.tuning import TUNING
from gridsleuth.live import logs
from gridsleuth.model.arrays import Floats
from gridsleuth.model.events import Event
from gridsleuth.tracking.check import statuses_of
from gridsleuth.tracking.scanner import Scanner

AUDIT_EVERY_S = 300.0  # unmetered branches take as long to check as a step takes to name
_SOONEST_AUDIT_S = 30.0
_TOPOLOGY = ("line", "close", "split", "merge")
_REPORTED, _STANDING, _NAMED_BESIDE = 0.95, 0.5, 0.02  # probabilities


@dataclass
class _Suspicion:
    sentence: str
    since_s: float
    is_reported: bool = False


class Disagreements:
    def __init__(self, persistent_s: float) -> None:
        self.persistent_s = persistent_s
        self.lasting: dict[str, int] = {}  # each with the time since which it has lasted
        self._metered: dict[Event, _Suspicion] = {}
        self._unmetered: _Suspicion | None = None
        self._corrections: set[Event] = set()
        self._audited: object = None  # the model and its events
        self.audited_s = -math.inf

    def check(
        self, scanner: Scanner, events: Sequence[str], span: tuple[float, float], time: Callable[[float], int]
    ) -> None:
        """`span` holds steady readings, and `events` are all that happened to the model before it."""
        named = {one.correction: str(one) for one in scanner.contradictions(*span)}
        self._metered = {key: self._metered.get(key) or _Suspicion(named[key], span[0]) for key in named}
        judged = list(self._metered.values())
        if span[1] >= self._audit_due_s((scanner.filed, list(events))):
            self._audit(scanner, events, span)
            judged += filter(None, [self._unmetered])
        for one in judged:
            if not one.is_reported and span[1] - one.since_s >= self.persistent_s:
                one.is_reported, text = True, f"for {span[1] - one.since_s:.0f} s, {one.sentence}"
                logs.warning("topology_disagreement", text, disagreement=one.sentence)
        suspicions = filter(None, [*self._metered.values(), self._unmetered])
        lasting = {one.sentence: time(one.since_s) for one in suspicions if one.is_reported}
        for sentence in self.lasting.keys() - lasting.keys():
            logs.info("topology_agrees", f"no longer so: {sentence}", disagreement=sentence)
        self.lasting = lasting

    def _audit_due_s(self, topology: object) -> float:
        wait_s = AUDIT_EVERY_S if topology == self._audited else min(self.persistent_s, _SOONEST_AUDIT_S)
        if self._unmetered and not self._unmetered.is_reported:
            return min(self.audited_s + wait_s, self._unmetered.since_s + self.persistent_s)
        return self.audited_s + wait_s

    def _audit(self, scanner: Scanner, events: Sequence[str], span: tuple[float, float]) -> None:
        self._audited, self.audited_s = (scanner.filed, list(events)), span[1]
        # From the file's state: one that was fitted to earlier readings has taken up part of the error.
        model = scanner.filed.replayed(events)
        standing = self._corrections if self._unmetered and self._unmetered.is_reported else set()
        corrections = topology_corrections(model, scanner.level(*span), standing)
        if not self._corrections.intersection(corrections):
            self._corrections = set(corrections)
            self._unmetered = _Suspicion(_sentence(corrections), span[0]) if corrections else None


def topology_corrections(model: Belief, levels: Floats, standing: Container[Event] = ()) -> list[Event]:
    """The likely switchings of unmetered branches and buses, the best first. Units come and go with the dispatch.

    One that is `standing` needs less, so that a report near the limit does not come and go.
    """
    if not (np.isfinite(levels) & model.probes.informative).any():
        return []
    statuses = statuses_of(
        replace(model.unburdened(), settings=replace(model.settings, response="field", reference="free")),
        levels,
    )
    metered = [one.correction for one in model.contradicted_by(levels, TUNING)]
    likely = [
        one
        for one in statuses.candidates
        if one.event.kind in _TOPOLOGY and one.event not in metered and one.probability > _NAMED_BESIDE
    ]
    least = _STANDING if likely and likely[0].event in standing else _REPORTED
    return [one.event for one in likely] if sum(one.probability for one in likely) > least else []


def _sentence(corrections: Sequence[Event]) -> str:
    best, *others = corrections
    also = f", or {' or '.join(map(str, others))}" * bool(others)
    return f"the readings fit the model far better after {best} ({best.description}){also}"
