"""The DC model with some branches open, as a low-rank correction to the intact one.

With X = B⁻¹, U = X·Aᵀ for the open branches and M = (1/b − A·U)⁻¹, Woodbury's identity gives X + U·M·Uᵀ.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.dc import LEAST_DETOUR, DcModel
from gridsleuth.physics.probes import VA, P, Probes
from gridsleuth.sparse.blocks import PAIRS, factorise
from gridsleuth.sparse.inverse import selected_inverse
from gridsleuth.sparse.pattern import analyse, slot_count, slots_of

KEPT_BYTES = 2e8  # of topologies


def dc_channels(probes: Probes, branches: int) -> Bools:
    """Those that the DC model predicts: voltage angles, and real power in branches."""
    return np.asarray((probes.quantity == VA) | ((probes.quantity == P) & (probes.terminal < 2 * branches)))


class DcGrid:
    """What all topologies of one network and one set of channels share."""

    def __init__(self, model: DcModel, probes: Probes) -> None:
        network, branches = model.network, model.network.branches
        self.model, self.near, self.far = model, branches.from_bus, branches.to_bus
        self.buses = buses = len(network.buses)
        self.is_angle = probes.quantity == VA
        # Each channel is ± one entry of the angles followed by the flows.
        bus = np.append(network.terminal_bus, np.arange(buses))[probes.terminal]
        self.branch = np.where(self.is_angle, -1, probes.terminal % max(len(branches), 1))
        self.entry = np.where(self.is_angle, bus, buses + self.branch)
        self.sign = np.where(self.is_angle | (probes.terminal < len(branches)), 1.0, -1.0)
        is_open = probes.in_bay & ~network.terminal_connected.take(probes.terminal, mode="clip")
        self.island = np.where(self.is_angle & ~is_open, model.island[bus], DEAD)
        outputs = csr_array(vstack([eye_array(buses), model.flow_matrix]))
        self.channel_rows = csr_array(diags_array(self.sign) @ outputs[self.entry])
        self.sensitivity = model.solve(self.channel_rows.T.toarray())  # Hᵀ: a column per channel
        self.stored = np.append(network.buses.va[model.reference], 0.0)[model.island]
        self._pattern = analyse(buses, self.near[self.near != self.far], self.far[self.near != self.far])
        self._slots = slots_of(self._pattern, self.near, self.far)
        self.reactance = self._across_both(self._inverse_blocks(np.zeros(buses))[:, 0, 1])
        self._topologies: dict[tuple[int, ...], DcTopology] = {}

    def across(self, angles: Floats) -> Floats:
        """A·angles, for a vector or for each column."""
        return np.asarray(angles[self.near] - angles[self.far])

    def _across_both(self, entries: Floats) -> Floats:
        """The diagonal of A·S·Aᵀ, from a symmetric S's entries by slot."""
        return np.asarray(entries[self.near] + entries[self.far] - 2 * entries[self._slots])

    def _inverse_blocks(self, variances: Floats) -> Floats:
        """[[0, B], [B, −D]]⁻¹ = [[X·D·X, X], [X, 0]], at each bus and between adjacent ones."""
        model, matrix = self.model, self.model.matrix.tocoo()
        held = model.island == DEAD
        held[model.reference] = True
        kept = ~held[matrix.row] & ~held[matrix.col]
        slots = slots_of(self._pattern, matrix.row[kept].astype(np.int64), matrix.col[kept].astype(np.int64))
        blocks = np.zeros((slot_count(self._pattern), 2, 2))
        blocks[slots, 0, 1] = blocks[slots, 1, 0] = matrix.data[kept]
        blocks[: self.buses, 1, 1] = -variances
        blocks[np.flatnonzero(held)] = np.eye(2)
        factors = blocks.ravel()
        factorise(PAIRS, self._pattern, factors)
        inverse = selected_inverse(PAIRS, self._pattern, factors).reshape(-1, 2, 2)
        inverse[np.flatnonzero(held)] = 0.0
        return inverse

    def variances(self, covariance: Floats) -> tuple[Floats, Floats]:
        """Of each angle and of the angle across each branch, given the injections' (a vector if diagonal)."""
        if covariance.ndim == 1:
            entries = self._inverse_blocks(covariance)[:, 0, 0]
            return entries[: self.buses], self._across_both(entries)
        full = self.model.solve(self.model.solve(covariance).T)
        own = full.diagonal()
        return own, own[self.near] + own[self.far] - 2 * full[self.near, self.far]

    def without(self, opened: tuple[int, ...]) -> "DcTopology":
        """Histories that reach the same branches, given in rising order, share one topology."""
        topology = self._topologies.pop(opened, None) or DcTopology(self, np.array(opened, np.int64))
        self._topologies[opened] = topology
        each = 8 * (self.buses + len(self.near)) * (len(self.entry) + 2 * len(opened) + 4) + 4000
        while len(self._topologies) * each > KEPT_BYTES and self._topologies:
            del self._topologies[next(iter(self._topologies))]
        return topology


class DcTopology:
    def __init__(self, grid: DcGrid, opened: Ints) -> None:
        model = grid.model
        self.grid, self.opened = grid, opened
        transfers = np.zeros((grid.buses, len(opened)))
        transfers[grid.near[opened], np.arange(len(opened))] = 1.0
        transfers[grid.far[opened], np.arange(len(opened))] -= 1.0
        self.u = model.solve(transfers)
        self.um = self.u @ np.linalg.inv(np.diag(1 / model.susceptance[opened]) - transfers.T @ self.u)
        self.susceptance = model.susceptance * model.closed
        self.susceptance[opened] = 0.0
        self._shifted = self.susceptance * model.network.branches.shift
        self._pushed = np.bincount(grid.near, self._shifted, grid.buses) - np.bincount(
            grid.far, self._shifted, grid.buses
        )
        # The share of a transfer between a branch's ends that takes another path.
        reactance = grid.reactance + (grid.across(self.um) * grid.across(self.u)).sum(axis=1)
        self.detour = 1 - self.susceptance * reactance
        self.can_open = (
            (self.susceptance != 0) & (np.abs(self.detour) > LEAST_DETOUR) & (grid.near != grid.far)
        )

    def solve(self, injections: Floats) -> Floats:
        return np.asarray(self.grid.model.solve(injections) + self.um @ (self.u.T @ injections))

    def outputs(self, injections: Floats) -> Floats:
        """The angles, followed by the flows."""
        angles = self.solve(injections + self._pushed) + self.grid.stored
        return np.concatenate([angles, self.susceptance * self.grid.across(angles) - self._shifted])

    def readings(self, outputs: Floats) -> Floats:
        return np.asarray(self.grid.sign * outputs[self.grid.entry])

    @cached_property
    def sensitivity(self) -> Floats:
        """Hᵀ: each channel's response to the injections, in a column."""
        grid = self.grid
        columns = grid.sensitivity + self.u @ (grid.channel_rows @ self.um).T
        columns[:, (grid.branch[:, None] == self.opened).any(axis=1)] = 0.0
        return np.asarray(columns)

    @cached_property
    def signatures(self) -> Floats:
        """A row per branch: each channel's change when it opens, per unit that it carried."""
        grid = self.grid
        rows = grid.across(self.sensitivity) / np.where(self.can_open, self.detour, np.inf)[:, None]
        metered = np.flatnonzero(~grid.is_angle)
        rows[grid.branch[metered], metered] = -grid.sign[metered]
        return np.asarray(rows)
