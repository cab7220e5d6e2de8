"""G, the first-order response of the channels to injections, kept as sparse factors and never formed.

G = H·J⁻¹ + g·ωᵀ per island: H is the channels' Jacobian, ωᵀc the imbalance λ that injections c cause, and g
the channels' response to λ. A current's two rows lie along and across its phasor, so both are in pu.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints, sum_by
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.balance import Factored, factor_jacobian
from gridsleuth.physics.circuit import Circuit, Flow, far_place, terminal_terms
from gridsleuth.physics.probes import IA, IM, VA, VM, F, P, Probes, Q, readings_of
from gridsleuth.sparse.blocks import PAIRS, solve, solve_several, transposed
from gridsleuth.sparse.compiler import kernel
from gridsleuth.sparse.inverse import Inverse, selected_inverse
from gridsleuth.sparse.pattern import Pattern, slots_of
from gridsleuth.sparse.reach import Reach, reach_of


class Rows(NamedTuple):
    """H, a row per channel."""

    own: Ints
    far: Ints  # equal to `own` where only one bus counts
    slopes: Floats  # by θ and v of the own bus, then of the far one
    slots: Ints  # of the blocks (own, far) and (far, own)
    quantity: Ints
    projection: Complexes  # the row is Re(projection·S) of its terminal's power, at a fixed voltage
    spin: Floats  # its change when all angles turn by one radian
    size: Floats  # of the phasor or the power that it is a part of


class Sensitivity:
    def __init__(
        self, circuit: Circuit, flow: Flow, probes: Probes, factored: Factored | None = None
    ) -> None:
        """`factored` is the Jacobian at `flow`, where the caller has it already."""
        self.circuit, self.flow, self.probes = circuit, flow, probes
        self.pattern = circuit.wiring.pattern
        self.buses = len(self.pattern.order)
        self.jacobian, self.factors, self.log_determinant = factored or factor_jacobian(circuit, flow)
        self._transposed = transposed(self.pattern, self.factors)
        self.base = readings_of(circuit, flow, probes)
        self.rows = self.rows_at(probes.terminal, probes.quantity)
        self.island = flow.island[self.rows.own]
        self.metered_islands = np.unique(self.island[self.island != DEAD])
        self._share_imbalance()

    def rows_at(self, terminal: Ints, quantity: Ints) -> Rows:
        flow = self.flow
        own = self.circuit.wiring.home[terminal]
        terms, far = np.zeros((len(own), 4), complex), own.copy()
        _terms_at(self.circuit, flow, terminal, terms, far)
        is_voltage = quantity <= VA
        terms[is_voltage], far[is_voltage] = 0.0, own[is_voltage]  # one in a bay has no part in its flow
        power, by_angle, by_v, by_far_v = terms.T
        live = flow.island[own] != DEAD
        v = np.where(live, flow.x[2 * own + 1], 1.0)
        live &= flow.place[terminal] >= 0
        is_current, sign = (
            (quantity == IM) | (quantity == IA),
            np.where(terminal < len(self.circuit.wiring.ends), 1, -1),
        )
        along = np.where(power != 0, np.exp(-1j * np.angle(power)), sign) / v
        projection = np.select(
            [quantity == IM, quantity == IA, quantity == P, quantity == Q],
            [along, 1j * along, sign, -1j * sign],
        )
        size = np.abs(power) / np.where(is_current, v, 1.0)
        spin = np.where(quantity == IA, size, (quantity == VA) & live)
        by_v = by_v - is_current * power / v
        slopes = (
            projection[:, None] * np.column_stack([by_angle, by_v, -by_angle * (far != own), by_far_v])
        ).real.copy()
        slopes[:, 0] += spin
        slopes[:, 1] += (quantity == VM) & live
        return Rows(
            own, far, slopes, _slots_between(self.pattern, own, far), quantity, projection, spin, size
        )

    def _share_imbalance(self) -> None:
        """With a = J⁻¹·shares, keeping the reference angle still gives λ = −(J⁻¹c)_ref / a_ref."""
        flow, first = self.flow, len(self.circuit.wiring.ends)
        bus = flow.place[first : first + len(flow.share)]
        sharing = (bus >= 0) & (flow.share != 0) & (flow.island[bus] != DEAD)
        self.pickup, self.omega = np.zeros(2 * self.buses), np.zeros(2 * self.buses)
        np.add.at(self.pickup, 2 * bus[sharing], flow.share[sharing])
        solve(PAIRS, self.pattern, self.factors, self.pickup)
        references = 2 * flow.reference[flow.reference >= 0]
        self.omega[references] = -1 / self.pickup[references]
        solve(PAIRS, self.pattern, self._transposed, self.omega)
        device = self.probes.terminal - first
        own_share = np.where(
            (device >= 0) & (device < len(bus)), (flow.share * sharing).take(device, mode="clip"), 0.0
        )
        by_bus, rows = self.pickup.reshape(-1, 2), self.rows
        moved = np.hstack([by_bus[rows.own], by_bus[rows.far]])
        by_imbalance = (rows.slopes * moved).sum(axis=1) - rows.projection.real * own_share
        islands = self.metered_islands[flow.reference[self.metered_islands] >= 0, None]
        self.g = by_imbalance * (self.island == islands)  # a row per metered island
        self.omegas = self.omega * (np.repeat(flow.island[: self.buses], 2) == islands)

    @cached_property
    def inverse(self) -> Inverse:
        return Inverse(self.factors, selected_inverse(PAIRS, self.pattern, self.factors))

    @cached_property
    def metered(self) -> tuple[Reach, Rows]:
        """The part of the pattern that the channels reach, and their rows in its numbering."""
        reach = reach_of(self.pattern, np.concatenate([self.rows.own, self.rows.far]))
        own, far = reach.node[self.rows.own], reach.node[self.rows.far]
        return reach, self.rows._replace(own=own, far=far, slots=_slots_between(reach.pattern, own, far))

    @cached_property
    def usable(self) -> Bools:
        """Frequency is no function of the state, and a dark bus or an open bay has no angle."""
        quantity = self.probes.quantity
        return np.asarray((quantity != F) & ((quantity != VA) | np.isfinite(self.base)))

    def grounded_response(self, injections: Floats) -> Floats:
        """H·J⁻¹·c, with the reference springs taking the imbalance. There may be a row for each of several c."""
        several = np.ascontiguousarray(injections).reshape(-1, 2 * self.buses)
        out = np.empty((len(several), len(self.base)))
        _respond(self.pattern, self.factors, self.rows, several, out)
        return out.reshape(*injections.shape[:-1], len(self.base))

    def response(self, injections: Floats) -> Floats:
        """G·c, for P and Q injected at each bus in turn."""
        return np.asarray(self.grounded_response(injections) + injections @ self.omegas.T @ self.g)

    def grounded_correlation(self, weights: Floats) -> Floats:
        out = np.zeros(2 * self.buses)
        _times_transposed(self.rows, weights, out)
        solve(PAIRS, self.pattern, self._transposed, out)
        return out

    def correlation(self, weights: Floats) -> Floats:
        """Gᵀ·u."""
        return np.asarray(self.grounded_correlation(weights) + (self.g @ weights) @ self.omegas)

    def drawn_response(self, drawn: Complexes) -> Floats:
        """To more power drawn at fixed voltages by the first so many terminals, which their own channels read too."""
        terminal = self.probes.terminal
        direct = (self.rows.projection * drawn.take(terminal, mode="clip")).real * (terminal < len(drawn))
        injected = -sum_by(self.circuit.wiring.home[: len(drawn)], drawn, self.buses)
        return np.asarray(self.response(injected.view(float)) + direct)

    def drawn_correlation(self, weights: Floats) -> Complexes:
        """The transpose of that, for the branch ends."""
        wiring, terminal = self.circuit.wiring, self.probes.terminal
        direct = sum_by(terminal, weights * self.rows.projection.conj(), len(wiring.home))
        return np.asarray((direct - self.correlation(weights).view(complex)[wiring.home])[: len(wiring.ends)])

    def state_response(self, injections: Floats, with_imbalance: bool = False) -> Floats:
        """The change of each bus's θ and v in turn; `with_imbalance`, that of the whole of `Flow.x`."""
        change, island = injections.copy(), np.repeat(self.flow.island[: self.buses] + 1, 2)
        solve(PAIRS, self.pattern, self.factors, change)
        imbalance = np.bincount(island, self.omega * injections, len(self.flow.reference) + 1)
        change = (change + imbalance[island] * self.pickup) * (island > 0)
        spare = np.zeros(2 * (len(self.flow.island) - self.buses))
        return np.concatenate([change, spare, imbalance[1:]]) if with_imbalance else np.asarray(change)


def _slots_between(pattern: Pattern, own: Ints, far: Ints) -> Ints:
    return np.column_stack([slots_of(pattern, own, far), slots_of(pattern, far, own)])


@kernel
def _terms_at(circuit: Circuit, flow: Flow, terminals: Ints, terms: Complexes, far: Ints) -> None:
    for k in range(len(terminals)):
        terminal, bus = terminals[k], flow.place[terminals[k]]
        if terminal < len(circuit.wiring.attached) and bus >= 0 and flow.island[bus] != DEAD:
            other = far_place(circuit, flow, terminal)
            terms[k, 0], terms[k, 1], terms[k, 2], terms[k, 3] = terminal_terms(
                circuit, flow, terminal, bus, other
            )
            far[k] = other if other >= 0 else bus


@kernel
def _respond(pattern: Pattern, factors: Floats, rows: Rows, injections: Floats, out: Floats) -> None:
    """Two at a time, which costs little more than one."""
    x = np.empty(2 * injections.shape[1])
    for first in range(0, len(out), 2):
        second = min(first + 1, len(out) - 1)
        one, other = injections[first], injections[second]
        for i in range(len(one)):
            x[2 * i], x[2 * i + 1] = one[i], other[i]
        solve_several(PAIRS, pattern, factors, x)
        for k in range(out.shape[1]):
            out[first, k] = out[second, k] = 0.0
            for i in range(4):
                at = 4 * (rows.far[k] if i >> 1 else rows.own[k]) + 2 * (i & 1)
                out[first, k] += rows.slopes[k, i] * x[at]
                out[second, k] += rows.slopes[k, i] * x[at + 1] * (second > first)


@kernel
def _times_transposed(rows: Rows, weights: Floats, out: Floats) -> None:
    for k in range(len(weights)):
        for i in range(4):
            out[2 * (rows.far[k] if i >> 1 else rows.own[k]) + (i & 1)] += weights[k] * rows.slopes[k, i]
