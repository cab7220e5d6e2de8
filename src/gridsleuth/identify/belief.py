"""What is held to be so about the grid. An event or a reconciliation gives a new belief."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from gridsleuth.events import parse_event
from gridsleuth.identify.catalog import Catalog, Prior, build_catalog, scope_of
from gridsleuth.identify.contradictions import Contradiction, StatusCheck
from gridsleuth.identify.distrust import BadChannels, trusted
from gridsleuth.identify.features import Features
from gridsleuth.identify.noise.term import Conditions, Devices, Doubt
from gridsleuth.identify.reconcile import Reconciled, Reconciler
from gridsleuth.identify.response import Response
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.errors import InputError, PowerFlowError, warn
from gridsleuth.model.events import Event, simultaneous
from gridsleuth.model.network import Network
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
    bad: tuple[BadChannels, ...] = ()
    # What the last reconciliation found.
    contradictions: tuple[Contradiction, ...] = ()
    mended: bool = False  # whether the topology was changed to agree with those
    moved: tuple[float, float] | None = None  # the state, at most: in degrees and in pu
    log_evidence: float = 0.0
    # Set-up that depends on the point, the probes and the settings alone. It changes no answer.
    cache: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @staticmethod
    def filed(network: Network, channels: Iterable[str], settings: Settings) -> "Belief":
        probes, point = Probes.of(network, list(channels)), solve_power_flow(network, settings.response)
        return Belief(point, probes, settings, Doubt(float(settings.response == "field")))

    @property
    def network(self) -> Network:
        return self.point.network

    @property
    def trusted(self) -> Bools:
        return trusted(self.bad, len(self.probes))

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
        return Conditions(
            response, absolute, measured, features, self.devices, self.doubt, self.settings, tuning
        )

    def catalog(self, prior: Prior) -> Catalog:
        families = tuple(prior)
        return self.kept(
            families, lambda: build_catalog(scope_of(self.point, self.probes, self.settings), families)
        )

    def after(self, event: Event) -> "Belief":
        """The one way in which a topology is carried forward. Raises `PowerFlowError` if there is no solution."""
        if event.change.lasting.is_empty:
            return replace(self, bad=())
        point = EventSolver(self.point, self.settings.response).point_after(event)
        probes, doubt = (
            self.probes.following(self.network, event.moves),
            Doubt(float(self.settings.response == "field")),
        )
        return Belief(point, probes, self.settings, doubt, _followed_by(self.events, event))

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

        return self.kept(("reconciler", tuning), reconciler)(readings)

    def brought_to(self, readings: Floats, tuning: Tuning) -> "Belief":
        """With the state that these readings show, in the same topology. A textbook state is known exactly."""
        if self.settings.response != "field":
            return self
        fit = self.fit(np.where(self.trusted, readings, np.nan), tuning)
        bad = tuple(one for one in self.bad if one.reason != "offset")
        bad += (BadChannels("offset", fit.offset),) * bool(fit.offset.any())
        cache = self.cache if fit.point is self.point else {}
        return Belief(
            fit.point,
            self.probes,
            self.settings,
            fit.doubt,
            self.events,
            bad,
            (),
            False,
            fit.moved,
            fit.log_evidence,
            cache,
        )

    def reconciled(self, readings: Floats, tuning: Tuning) -> "Belief":
        """`brought_to` the readings, with the status of any metered branch that they contradict put right.

        Where the other channels speak against that, a meter has failed and the topology stays.
        """
        found = self.contradicted_by(np.where(self.trusted, readings, np.nan), tuning)
        if not found:
            return (
                self.brought_to(readings, tuning)
                if self.settings.response == "field"
                else replace(self, contradictions=())
            )
        correction = simultaneous(one.correction for one in found)
        others = np.where(
            np.isin(self.probes.terminal, [move[0] for move in correction.moves]), np.nan, readings
        )
        belief = self.brought_to(others, tuning)
        if self.settings.response == "field":
            try:
                mended = replace(self.after(correction), events=self.events, bad=self.bad)
                if (
                    mended.brought_to(others, tuning).log_evidence
                    > belief.log_evidence - tuning.meter_failure
                ):
                    belief = replace(mended.brought_to(readings, tuning), mended=True)
            except PowerFlowError:
                pass
        return replace(belief, contradictions=found)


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
