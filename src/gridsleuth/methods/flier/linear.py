"""The power flow and the readings, linearised about the state before the event."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from gridsleuth.methods.observer import Observer
from gridsleuth.model.arrays import Complexes, Floats, Ints
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.circuit import IDEAL_GAIN
from gridsleuth.physics.probes import VA

# Ideal voltage control as a gain. An update cancels it again, so half of the digits go to each purpose.
FIXED_VOLTAGE_GAIN = 1e8
MOST_KEPT_NUMBERS = 20_000_000


class Terms(NamedTuple):
    """What each terminal draws in the state before the event, or would draw if it were connected."""

    state: Floats  # a row (θ, v) per bus
    power: Complexes
    by_angle: Complexes  # ∂S/∂θ, which is −∂S/∂θ_far
    by_v: Complexes
    by_far_v: Complexes
    whole: Floats  # per branch, the z for which S = ∂S/∂(θ_from − θ_to, v_from, v_to) · z


def ac_terms(observer: Observer) -> Terms:
    point, solver = observer.point, observer.solver
    ends, devices, count = point.wiring.ends, solver.circuit.devices, len(point.network.branches)
    voltage = observer.voltages()[: len(point.drawn)]
    v = np.where(voltage != 0, np.abs(voltage), 1.0)
    own_v, device_v = v[: 2 * count], v[2 * count :]
    alone = ends[:, 0].conj() * own_v**2
    mutual = voltage[: 2 * count] * (ends[:, 1] * np.roll(voltage[: 2 * count], count)).conj()
    gain = devices["gain"] * (solver.flow.held == 0)
    gain = gain * (FIXED_VOLTAGE_GAIN / IDEAL_GAIN if solver.response == "textbook" else 1.0)
    idle = devices["quadratic"] * device_v**2
    drawn = np.where(point.network.terminal_connected[2 * count :], point.drawn[2 * count :], idle)
    none = np.zeros(len(devices))
    return Terms(
        np.column_stack([point.va, point.vm]),
        np.concatenate([alone + mutual, drawn]),
        np.concatenate([1j * mutual, none]),
        np.concatenate(
            [
                (2 * alone + mutual) / own_v,
                devices["linear"] + 2 * device_v * devices["quadratic"] + 1j * gain,
            ]
        ),
        np.concatenate([mutual / np.roll(own_v, count), none]),
        np.column_stack([np.zeros(count), v[:count] / 2, v[count : 2 * count] / 2]),  # S is quadratic in v
    )


def dc_terms(observer: Observer, as_published: bool = False) -> Terms:
    """The DC model in the same form. A unit reactive slope with nothing to drive it keeps each v at 1.

    The paper's baseline starts from the AC power flow's angles, and leaves the taps out of its susceptances.
    """
    dc, branches = observer.dc, observer.dc.network.branches
    angles, drawn, susceptance = dc.angles, dc.drawn, dc.susceptance
    if as_published:
        angles, drawn, susceptance = observer.point.va, observer.point.drawn.real, susceptance * branches.tap
    across = dc.incidence @ angles - branches.shift
    flows, count = susceptance * across, len(across)
    none = np.zeros(len(dc.drawn), complex)
    return Terms(
        np.column_stack([angles, np.ones(len(angles))]),
        np.concatenate([flows, -flows, drawn[2 * count :]]) + none,
        np.concatenate([susceptance, susceptance, none[2 * count :]]),
        none + 1j,
        none,
        np.column_stack([across, np.zeros((count, 2))]),
    )


class LinearModel:
    """The paper's A and E. The state is θ and v of each bus in turn, and then each island's imbalance λ."""

    def __init__(self, observer: Observer, terms: Terms) -> None:
        point, network = observer.point, observer.point.network
        self.observer, self.terms = observer, terms
        buses, count, real = len(point.vm), len(network.branches), len(point.drawn)
        self.size = 2 * buses + len(point.slack)
        own = network.terminal_bus
        far = np.concatenate([np.roll(own[: 2 * count], count), own[2 * count :]])
        self.share = np.concatenate([np.zeros(2 * count), observer.solver.flow.share])
        # Terminal t draws power[t] + slope[t] @ δx[index[t]], as (P, Q).
        self.index: Ints = np.column_stack(
            [2 * own, 2 * own + 1, 2 * far, 2 * far + 1, 2 * buses + point.island[own]]
        )
        slope = np.column_stack([terms.by_angle, terms.by_v, -terms.by_angle, terms.by_far_v, -self.share])
        self.slope: Floats = np.stack([slope.real, slope.imag], axis=1)
        self.power: Floats = np.column_stack([terms.power.real, terms.power.imag])

        live = network.terminal_connected & (point.island[own] != DEAD)
        dead = np.flatnonzero(np.repeat(point.island == DEAD, 2))
        rows, columns = np.broadcast_arrays(self.index[live, :2, None], self.index[live, None, :])
        places = (
            np.concatenate([rows.ravel(), dead, np.arange(2 * buses, self.size)]),
            np.concatenate([columns.ravel(), dead, 2 * network.generators.bus[point.slack]]),
        )
        values = np.concatenate([self.slope[live].ravel(), np.ones(len(dead) + len(point.slack))])
        self._factors = splu(csc_array((values, places), shape=(self.size, self.size)))
        self._column = lru_cache(max(MOST_KEPT_NUMBERS // self.size, 64))(self._solve_unit)

        self.by_terminal = _reading_slopes(observer)
        spread = (2 * observer.home[:, None] + np.arange(2)).ravel()
        shape = (2 * (real + buses), self.size)
        gather = csr_array((np.ones(len(spread)), (np.arange(len(spread)), spread)), shape=shape)
        self.by_state = csr_array(self.by_terminal @ gather)
        self.is_read = np.diff(self.by_terminal.indptr[::2]) > 0

    def _solve_unit(self, equation: int) -> Floats:
        unit = np.zeros(self.size)
        unit[equation] = 1.0
        return self._factors.solve(unit)

    def solve(self, equations: Ints, values: Floats) -> Floats:
        """A⁻¹U, for a U that has these values in these rows. Events at one bus share the solves."""
        distinct, position = np.unique(equations, return_inverse=True)
        summed = np.zeros((len(distinct), values.shape[1]))
        np.add.at(summed, position, values)
        return np.array([self._column(equation) for equation in distinct.tolist()]).T @ summed

    def sensitivities(self, rows: Ints) -> Floats:
        """(E·A⁻¹)ᵀ for these readings, at one solve each."""
        wanted = self.by_state[rows].toarray().T
        return np.asarray(self._factors.solve(wanted, "T"))  # type: ignore[call-overload]  # the stubs lack `trans`

    def direct(self, terminals: list[int]) -> tuple[Ints, Floats]:
        """The rows that change when these terminals' θ and v leave their bus's, and by how much for each."""
        matrix, read = self.by_terminal, [terminal for terminal in terminals if self.is_read[terminal]]
        if not read:
            return np.empty(0, np.int64), np.empty((0, 2))
        slopes = np.zeros((len(self.observer), 2))
        for column in (2 * terminal + part for terminal in read for part in range(2)):
            entries = slice(matrix.indptr[column], matrix.indptr[column + 1])
            slopes[matrix.indices[entries], column % 2] += matrix.data[entries]
        rows = np.flatnonzero(slopes.any(axis=1))
        return rows, slopes[rows]


def _reading_slopes(observer: Observer) -> "csc_array[np.float64]":
    """∂(row)/∂(θ, v of each terminal).

    A far voltage comes out as V_far + k·(V_end − V_meter), with k = y_own/y_mutual. The bracket is zero
    unless a split parts the branch from the PMU's voltage transformer.
    """
    voltage, derived = observer.voltages(), observer.end >= 0
    own, mutual = observer.point.wiring.ends[observer.end[derived]].T
    every, some = np.arange(len(observer)), np.flatnonzero(derived)
    row = np.concatenate([every, some, some])
    terminal = np.concatenate([observer.seen, observer.end[derived], observer.meter[derived]])
    weight = np.concatenate([np.ones(len(every)), own / mutual, -own / mutual])
    seen = voltage[observer.seen][row]
    # δ log(reading) = weight·V/V_seen · (j·δθ + δv/v)
    by_log = (weight * voltage[terminal] / seen)[:, None] * np.column_stack(
        [np.full(len(row), 1j), 1 / np.abs(voltage[terminal])]
    )
    is_angle = (observer.quantity[row] == VA)[:, None]
    values = np.where(is_angle, by_log.imag, by_log.real * np.abs(seen)[:, None])
    places = np.repeat(row, 2), (2 * terminal[:, None] + np.arange(2)).ravel()
    return csc_array((values.ravel(), places), shape=(len(observer), 2 * len(voltage)))
