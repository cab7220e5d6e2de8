"""What is held to be so about the grid. An event or a reconciliation gives a new belief."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from gridsleuth.events import parse_event
from gridsleuth.identify.catalog import Catalog, Prior, build_catalog, scope_of
from gridsleuth.identify.contradictions import Contradiction, StatusCheck
from gridsleuth.identify.distrust import Suspicion, trusted
from gridsleuth.identify.features import Features
from gridsleuth.identify.noise.term import Conditions, Devices, Doubt
from gridsleuth.identify.reconcile import Reconciled, Reconciler
from gridsleuth.identify.response import Response
from gridsleuth.identify.tuning import TUNING, Tuning
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.errors import InputError, PowerFlowError, warn
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network
from gridsleuth.model.results import Candidate
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.power_flow import OperatingPoint, solve_power_flow
from gridsleuth.physics.probes import Probes
from gridsleuth.settings import Settings

Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class Belief:
    point: OperatingPoint
    probes: Probes
    settings: Settings
    doubt: Doubt
    events: tuple[Event, ...] = ()  # since the file, in turn, without those that were undone
    corrections: tuple[Candidate, ...] = ()  # switchings that the file lacked, and that have been made
    bad: tuple[Suspicion, ...] = ()
    # What the last reconciliation found.
    contradictions: tuple[Contradiction, ...] = ()
    mended: bool = False  # whether the topology was changed to agree with those
    moved: tuple[float, float] | None = None  # the state, at most: in degrees and in pu
    log_evidence: float = 0.0
    taken_up: Floats | None = None  # as in `Reconciled`
    # Set-up that depends on the point, the probes and the settings alone. It changes no answer.
    cache: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @staticmethod
    def filed(network: Network, channels: Iterable[str], settings: Settings) -> "Belief":
        probes, point = Probes.of(network, list(channels)), solve_power_flow(network, settings.response)
        return Belief(
            point,
            probes,
            settings,
            Doubt(1.0, TUNING.roughnesses[TUNING.usual_grade[1]])
            if settings.response == "field"
            else Doubt(),
        )

    @property
    def network(self) -> Network:
        return self.point.network

    @property
    def trusted(self) -> Bools:
        return trusted(self.bad, len(self.probes))

    @property
    def offset(self) -> Bools:
        """The channels whose levels no state fits."""
        return next(
            (one.channels for one in self.bad if one.reason == "offset"), np.zeros(len(self.probes), bool)
        )

    def kept(self, key: Hashable, make: Callable[[], Made]) -> Made:
        if key not in self.cache:
            self.cache[key] = make()
        made: Made = self.cache[key]
        return made

    def unburdened(self) -> "Belief":
        """Without the set-up, which is many times the size of the network."""
        return replace(self, cache={})

    @property
    def devices(self) -> Devices:
        return self.kept("devices", lambda: Devices(self.point))

    def response(self, name: str, tuning: Tuning) -> Response:
        return self.kept(
            (name, tuning), lambda: Response(self.point, name, self.probes, self.settings, tuning)
        )

    def conditions(
        self,
        response: str,
        features: Features,
        tuning: Tuning,
        absolute: bool = False,
        measured: bool = False,
    ) -> Conditions:
        suspected = tuple(one for one in self.bad if one.adds_noise)
        return Conditions(
            response, absolute, measured, features, self.devices, self.doubt, self.settings, tuning, suspected
        )

    def catalog(self, prior: Prior) -> Catalog:
        def build() -> Catalog:
            scope = scope_of(self.point, self.probes, self.settings)
            return build_catalog(scope, tuple(prior), self.kept("hypotheses", dict))

        return self.kept(tuple(prior), build)

    def after(self, event: Event) -> "Belief":
        """The one way in which a topology is carried forward. Raises `PowerFlowError` if there is no solution."""
        if event.change.lasting.is_empty:
            return replace(self, bad=(), contradictions=(), mended=False, moved=None)
        point, probes = self._taken_through(event, self.settings.response)
        doubt = replace(self.doubt, flows=None)
        corrections = tuple(one for one in self.corrections if not event.undoes(one.event))
        events = _followed_by(self.events, event) if corrections == self.corrections else self.events
        return Belief(point, probes, self.settings, doubt, events, corrections)

    def replayed(self, spellings: Iterable[str]) -> "Belief":
        """After the events of an earlier run."""
        belief = self.unburdened()
        for spelling in spellings:
            try:
                belief = belief.after(parse_event(belief.network, spelling))
            except InputError as error:
                warn(f"the earlier event {spelling} was left out: {error.cause}")
        return belief

    def contradicted_by(self, readings: Floats, tuning: Tuning) -> tuple[Contradiction, ...]:
        return self.kept(("status", tuning), lambda: StatusCheck(self.point, self.probes, tuning))(readings)

    def fit(self, readings: Floats, tuning: Tuning) -> Reconciled:
        def reconciler() -> Reconciler:
            return Reconciler(self.devices, self.probes, self.settings, tuning)

        return self.kept(("reconciler", tuning), reconciler)(readings, self.doubt)

    def brought_to(self, readings: Floats, tuning: Tuning) -> "Belief":
        """With the state that these readings show, in the same topology. A textbook state is known exactly."""
        if self.settings.response != "field":
            return self
        fit = self.fit(np.where(self.trusted, readings, np.nan), tuning)
        bad = tuple(one for one in self.bad if one.reason != "offset")
        bad += (Suspicion("offset", fit.offset),) * bool(fit.offset.any())
        cache = self.cache if fit.point is self.point else {}
        return replace(
            self,
            point=fit.point,
            doubt=fit.doubt,
            bad=bad,
            moved=fit.moved,
            log_evidence=fit.log_evidence,
            taken_up=fit.taken_up,
            cache=cache,
        )

    def corrected(self, correction: Candidate) -> "Belief":
        """As if the file had had this status right, with the same dispatch and set-points."""
        point, probes = self._taken_through(correction.event, "level")
        corrections, doubt = (*self.corrections, correction), replace(self.doubt, flows=None)
        return Belief(point, probes, self.settings, doubt, self.events, corrections, self.bad)

    def _taken_through(self, event: Event, response: str) -> tuple[OperatingPoint, Probes]:
        try:
            point = EventSolver(self.point, response).point_after(event)
        except PowerFlowError:
            if response == "textbook":
                raise
            solver = EventSolver(self.point, "relaxed")
            point = solver.afresh(event.change) if solver.closes(event.change) else solver.point_after(event)
        return point, self.probes.following(self.network, event.moves)


def _followed_by(events: tuple[Event, ...], event: Event) -> tuple[Event, ...]:
    """An event that undoes an earlier one takes it off the list, unless a bus of theirs was rearranged between."""
    for position in reversed(range(len(events))):
        earlier = events[position]
        if event.undoes(earlier):
            return events[:position] + events[position + 1 :]
        if {part.kind for part in earlier.parts} & {"split", "merge"} and set(earlier.buses) & set(
            event.buses
        ):
            break
    return (*events, event)
