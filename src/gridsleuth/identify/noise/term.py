"""What a source of error may add to Σ = R + G·D·Gᵀ + U·Uᵀ."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridsleuth.identify.distrust import Suspicion
from gridsleuth.identify.features import Features
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints
from gridsleuth.model.change import Change
from gridsleuth.model.network import Port
from gridsleuth.physics.parameters import branch_slopes
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.responses import VOLTAGE_GAIN
from gridsleuth.settings import Settings


class Noise(NamedTuple):
    channels: Floats | float = 0.0  # R: a variance for each
    injections: Floats | float = 0.0  # D: the variances of P and of Q at each bus in turn
    directions: tuple[Floats, ...] = ()  # U: changes of the channels, at one σ each
    size: float = 0.0  # the relative variance of the fingerprint as a whole
    branches: tuple[Complexes, ...] = ()  # each branch's own errors: what its ends draw at one σ

    def plus(self, others: "Iterable[Noise | None]") -> "Noise":
        return Noise._make(reduce(add, parts) for parts in zip(self, *filter(None, others), strict=True))


@dataclass(frozen=True, eq=False)
class Doubt:
    """What remains unknown about the state before an event."""

    staleness: float = 0.0  # as a multiple of `Tuning.stale_injection`
    roughness: float = 0.0  # the relative standard deviation of each reactance
    flows: Floats | None = None  # the standard deviation of each branch's power
    learnt: bool = False  # from readings


@dataclass(frozen=True, eq=False)
class Devices:
    """The equipment of one state. By device means the generators and then the loads."""

    point: OperatingPoint

    @cached_property
    def bus(self) -> Ints:
        return np.concatenate([self.point.network.generators.bus, self.point.network.loads.bus])

    @cached_property
    def sizes(self) -> Floats:
        """Of the machines that run."""
        point, network = self.point, self.point.network
        return np.asarray(
            point.sizes * network.connected(Port.GENERATOR) * (point.vm[network.generators.bus] > 0)
        )

    @cached_property
    def gain(self) -> Floats:
        return np.asarray(VOLTAGE_GAIN * self.sizes * np.isfinite(self.point.setpoint))

    @cached_property
    def demand(self) -> Complexes:
        return np.asarray(self.point.power(Port.LOAD) * self.point.network.loads.is_demand)

    @cached_property
    def slopes(self) -> dict[str, Complexes]:
        return branch_slopes(self.point, self.point.drawn, self.point.vm)

    def variances(self, machines: ArrayLike = 0.0, loads: ArrayLike = 0.0) -> Floats:
        """A row for P and one for Q, from standard deviations given as P + jQ."""
        spread = np.empty(len(self.bus), complex)
        spread[: len(self.sizes)], spread[len(self.sizes) :] = machines, loads
        return np.array([spread.real**2, spread.imag**2])

    def lost(self, outcome: Outcome) -> Bools:
        """Those that an event switches off or leaves without a voltage."""
        first = len(self.point.wiring.ends)
        before, after = (drawn[first : first + len(self.bus)] for drawn in (self.point.drawn, outcome.drawn))
        return np.asarray((after == 0) & (before != 0))

    def by_bus(self, variances: Floats) -> Noise:
        summed = [np.bincount(self.bus, part, len(self.point.vm)) for part in variances]
        return Noise(injections=np.column_stack(summed).ravel().astype(float))

    def demand_after(self, outcome: Outcome) -> Complexes:
        network = self.point.network
        return np.asarray(
            outcome.drawn[network.port_start[Port.LOAD] :][: len(network.loads)] * network.loads.is_demand
        )

    def moved(self, outcome: Outcome) -> tuple[Floats, Floats]:
        """How far each bus's angle and magnitude move, where it has a voltage before and after."""
        va, vm = outcome.state[: 2 * len(self.point.vm)].reshape(-1, 2).T
        alive = (vm > 0) & (self.point.vm > 0)
        return alive * (va - self.point.va), alive * (vm - self.point.vm)


class Conditions(NamedTuple):
    """How the channels are looked at."""

    response: str  # as in `response_circuit`
    absolute: bool  # whether the model's own state stands in for `before`
    measured: bool  # whether the sensors' noise comes with the observation
    features: Features
    devices: Devices
    doubt: Doubt
    settings: Settings
    tuning: Tuning
    bad: tuple[Suspicion, ...] = ()  # those that are still used

    @property
    def free(self) -> bool:
        """Whether the angles have an unknown common part."""
        return self.measured or self.settings.reference == "free"


class Seen(NamedTuple):
    """An observation, as a change."""

    observation: Observation
    change: Floats
    moved: Floats  # the length of the change of each channel's phasor


class NoiseTerm:
    """One source of error. It overrides the stages at which it adds something."""

    responses: tuple[str, ...] = ("textbook", "field", "jump", "level")

    def standing(self, conditions: Conditions) -> Noise | None:
        """What is known before any reading, so that one screen serves many."""
        return None

    def observed(self, conditions: Conditions, seen: Seen) -> Noise | None:
        """What depends on the readings."""
        return None

    def caused(self, conditions: Conditions, change: Change, outcome: Outcome) -> Noise | None:
        """What grows with a disturbance's predicted outcome. Neither this nor `own` is asked of a textbook grid."""
        return None

    def own(self, conditions: Conditions, change: Change, outcome: Outcome) -> Noise | None:
        """The doubt about what this very event switches: its `size`, and `injections` at a few buses."""
        return None
