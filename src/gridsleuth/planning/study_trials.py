"""A study's tasks: simulate readings of some events, and see what a method makes of them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gridsleuth.identify.identifier import Identifier
from gridsleuth.identify.observation import Observation
from gridsleuth.methods.registry import Method, build_method
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError, PowerFlowError
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network
from gridsleuth.model.results import Candidate, Diagnosis
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.physics.probes import Probes
from gridsleuth.planning.study_events import Fingerprints
from gridsleuth.settings import Settings
from gridsleuth.simulation.snapshots import Simulator

Pair = tuple[Floats | None, Floats]


@dataclass(frozen=True, eq=False)
class Trials:
    """The job. An item lists events, each with its row in the study and its number of trials."""

    network: Network
    channels: tuple[str, ...]
    settings: Settings
    method: str
    options: Mapping[str, Any]
    threshold: float | None  # in σ, for detection by a matched filter; None: the method can answer `none`
    lose: bool  # whether to repeat each trial with one PMU missing
    reconcile_once: bool  # in each task: all its `before` readings are of one state

    @cached_property
    def built(self) -> Method:
        settings = self.settings
        if self.method in ("default", "exhaustive"):  # among the events that are studied, and no others
            settings = replace(settings, kinds=settings.kind_weights())
        return build_method(self.method, self.network, self.channels, settings, **self.options)

    @cached_property
    def simulator(self) -> Simulator:
        point = solve_power_flow(self.network, self.settings.response)
        return Simulator(point, Probes.of(self.network, self.channels), self.settings)

    @cached_property
    def fingerprints(self) -> Fingerprints:
        return Fingerprints(self.simulator.point, self.simulator.probes, self.settings)

    def __call__(self, item: Sequence[tuple[int, Event, int]], rng: np.random.Generator) -> list[Any]:
        pmus, trials = np.unique(self.simulator.probes.pmu), []
        belief = None
        for row, event, count in item:
            pairs, turn = self._pairs(event, count, rng), int(rng.integers(len(pmus)))
            for k, (pair, stands_out) in enumerate(zip(pairs, self._stand_out(event, pairs), strict=True)):
                if self.reconcile_once and isinstance(self.built, Identifier) and pair[0] is not None:
                    belief = belief or self.built.belief.brought_to(pair[0], self.built.tuning)
                    diagnosis = self.built.judge(belief, Observation(*pair))
                else:
                    diagnosis = self._identify(pair)
                best, tied = diagnosis.candidates[0], _tied(diagnosis, diagnosis.candidates[0])
                record: dict[str, Any] = {
                    "row": row,
                    "ranks": _ranks(diagnosis, event),
                    "answers": [diagnosis.candidates[place].event.name for place in tied],
                    "stated": best.probability if diagnosis.calibrated else None,
                    "explained": diagnosis.explained,
                    "detected": stands_out if self.threshold else best.event.name != "none",
                    "lost": int(pmus[(turn + k) % len(pmus)]),
                }
                trials.append((record, event, pair))
        # In order of the PMU, because a method keeps its set-up for the latest set of channels.
        for record, event, pair in sorted(trials, key=lambda trial: trial[0]["lost"]) if self.lose else ():
            record["ranks_without"] = []
            with suppress(InputError):  # too few channels are left to name anything
                record["ranks_without"] = _ranks(self._identify(pair, record["lost"]), event)
        return [record for record, _, _ in trials]

    def _pairs(self, event: Event, count: int, rng: np.random.Generator) -> list[Pair]:
        """Those that have a power flow. A bank has no `before`, and meets the spread of loads it was built for."""
        if self.method == "bank":
            sampler = self.options["model"].sampler
            return [(None, after) for after in sampler.draw(event.moves, count, rng, held_out=True)]
        pairs: list[Pair] = []
        for _ in range(count):
            with suppress(PowerFlowError):
                before, after = self.simulator.pair(event, rng)
                pairs.append((before, after))
        return pairs

    def _stand_out(self, event: Event, pairs: Sequence[Pair]) -> list[bool | None]:
        """Whether each change, projected on the event's fingerprint, is beyond what a quiet grid gives."""
        if self.threshold is None or self.method == "bank":
            return [None] * len(pairs)
        model = self.fingerprints
        fingerprint = model.of([event])[0].sum(axis=1, dtype=float)
        whitened = model.covariance.whiten(fingerprint[None])[0]
        limit = self.threshold * np.sqrt(max(whitened @ fingerprint, 1e-12))
        return [bool(a is not None and whitened @ model.observed(a, b) > limit) for a, b in pairs]

    def _identify(self, pair: Pair, lost: int | None = None) -> Diagnosis:
        probes = self.simulator.probes
        gone = np.where(probes.pmu == lost, np.nan, 0.0)
        before = None if pair[0] is None else probes.mapping(pair[0] + gone)
        return self.built.identify(before, probes.mapping(pair[1] + gone))


def _tied(diagnosis: Diagnosis, one: Candidate) -> list[int]:
    """The places of the candidates that are exactly as likely as this one."""
    return [
        place
        for place, other in enumerate(diagnosis.candidates)
        if other is one or abs(other.probability - one.probability) < 1e-9 * one.probability
    ]


def _ranks(diagnosis: Diagnosis, event: Event) -> list[int]:
    """The places, from 0, that the true event shares; none if it is not listed."""
    listed = [candidate for candidate in diagnosis.candidates if candidate.event.name == event.name]
    return _tied(diagnosis, listed[0]) if listed else []
