"""Random loads: independent, correlated, or resampled from a history."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gridsleuth.model.arrays import Bools, Complexes, Ints, sum_by
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Port
from gridsleuth.physics.power_flow import OperatingPoint

if TYPE_CHECKING:
    from gridsleuth.formats.training_tables import LoadHistory

LEAST_HISTORY_ROWS = 50
HISTORY_BLOCKS = 25  # every fifth is held out; neighbouring rows are too alike to part one by one
HISTORY_JITTER = 0.02  # a finite history has no density until it is smoothed


@dataclass(frozen=True, eq=False)
class History:
    """The loads that a history covers, in per unit: [moment, load]."""

    rows: Ints
    power: Complexes
    held_out: Bools

    @staticmethod
    def of(point: OperatingPoint, table: "LoadHistory") -> "History":
        """A bus's loads share its power as in the model, and one with only P or Q keeps its power factor."""
        network, moments = point.network, len(table.values)
        if moments < LEAST_HISTORY_ROWS:
            cause = f"the history has {moments} complete rows"
            raise InputError(cause, f"Give {LEAST_HISTORY_ROWS} or more.", table.source)
        demand = network.connected(Port.LOAD) & network.loads.is_demand
        own = point.power(Port.LOAD) * demand
        for column in np.flatnonzero(
            ~np.isin(table.bus, network.loads.bus[demand]) & table.values.any(axis=0)
        ):
            cause = f"bus {network.bus_label(table.bus[column])} has no load in service in the network"
            raise InputError(cause, "Remove its column, or add the load to the network.", table.source)
        rows = np.flatnonzero(demand & np.isin(network.loads.bus, table.bus))
        bus, size = network.loads.bus[rows], np.abs(own[rows]) + 1e-12
        nominal = sum_by(network.loads.bus, own, len(network.buses))[bus]
        column_of = np.full((2, len(network.buses)), -1)
        column_of[table.part, table.bus] = np.arange(len(table.bus))
        stated, known = np.array([nominal.real, nominal.imag]), column_of[:, bus] >= 0
        given = table.values[:, column_of[:, bus]]
        growth = np.divide(given, stated, out=np.ones_like(given), where=stated != 0)
        both = np.where(known, given, stated * growth[:, ::-1])
        power = (both[:, 0] + 1j * both[:, 1]) * size / np.bincount(bus, size)[bus]
        usual, modelled = np.median(power.real.sum(axis=1)), own[rows].real.sum()
        if not modelled / 3 <= usual <= modelled * 3:
            warn(
                f"{table.source}: these loads usually add up to {usual * network.base_mva:,.1f} MW, against "
                f"{modelled * network.base_mva:,.1f} MW in the network; check that the unit is MW"
            )
        return History(rows, power, np.arange(moments) * HISTORY_BLOCKS // moments % 5 == 2)


@dataclass(frozen=True, eq=False)
class LoadModel:
    """Each P and Q is Gaussian about its own value, with `correlation` between any two, or from a history."""

    spread: float = 0.2
    correlation: float = 0.0
    history: History | None = None

    def __post_init__(self) -> None:
        for flag, value in (("--injection-spread", self.spread), ("--load-correlation", self.correlation)):
            if not (isinstance(value, int | float) and 0 <= value <= 1):
                raise InputError(f"{value!r} is out of range", "Give a fraction from 0 to 1.", place=flag)

    def draw(self, point: OperatingPoint, count: int, rng: np.random.Generator, held_out: bool) -> Complexes:
        """[sample, load]: the power at the model's voltages. Injections that are not demand stay as they are."""
        own = point.power(Port.LOAD)
        apart, common = rng.standard_normal((2, count, len(own))), rng.standard_normal((count, 1))
        mixed = np.sqrt(1 - self.correlation) * apart + np.sqrt(self.correlation) * common
        factor = 1 + self.spread * mixed * point.network.loads.is_demand
        power = np.tile(own, (count, 1))
        if history := self.history:
            moments = rng.choice(np.flatnonzero(history.held_out == held_out), count)
            power[:, history.rows] = history.power[moments]
            factor[:, :, history.rows] = 1 + HISTORY_JITTER * apart[:, :, history.rows]
        return np.asarray(power.real * factor[0] + 1j * power.imag * factor[1])
