"""The DC model: real power and angles alone, with every voltage at 1 pu and no losses."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network, Port
from gridsleuth.physics.admittance import DEAD, find_islands
from gridsleuth.physics.machines import machine_sizes

# Rounding leaves about 1e-13 of a transfer to go round a branch that is the only path.
LEAST_DETOUR = 1e-9


class DcModel:
    """p = B·θ for the file's dispatch, in per unit and radians. Each island's slack takes up its imbalance.

    A branch carries b·(θ_from − θ_to − shift), with b = 1/(x·tap).
    """

    def __init__(self, network: Network) -> None:
        branches, buses = network.branches, len(network.buses)
        self.network, self.island = network, find_islands(network)
        self.slack = _slacks(network, self.island)
        self.reference = network.generators.bus[self.slack]
        live = network.terminal_connected & (self.island[network.terminal_bus] != DEAD)
        self.closed = live[: len(branches)]
        reactance = np.where(branches.impedance.imag != 0, branches.impedance.imag, branches.impedance.real)
        self.susceptance: Floats = 1 / (reactance * branches.tap)  # of every branch, open or closed
        rows, ends = np.tile(np.arange(len(branches)), 2), network.terminal_bus[: 2 * len(branches)]
        signs = np.repeat([1.0, -1.0], len(branches))
        self.incidence = csr_array((signs, (rows, ends)), shape=(len(branches), buses))
        self.flow_matrix = csr_array(diags_array(self.susceptance * self.closed) @ self.incidence)
        self.matrix = csc_array(self.incidence.T @ self.flow_matrix)
        self._free = np.setdiff1d(np.flatnonzero(self.island != DEAD), self.reference)
        try:
            self._factors = splu(self.matrix[self._free][:, self._free], "MMD_AT_PLUS_A")
        except RuntimeError:
            cause = "the DC model has no solution, because some reactances cancel"
            raise InputError(cause, "Check the series capacitors.", network.source) from None

        demand = network.loads.consumption(np.ones(buses))
        devices = np.concatenate([-network.generators.power, demand, network.shunts.admittance]).real
        devices, home = devices * live[len(ends) :], network.terminal_bus[len(ends) :]
        devices[self.slack] -= np.bincount(self.island[home] + 1, devices, len(self.slack) + 1)[1:]
        self.injections: Floats = -np.bincount(home, devices, buses).astype(float)
        shifted = self.susceptance * self.closed * branches.shift
        stored = np.append(network.buses.va[self.reference], 0.0)[self.island]
        self.angles: Floats = self.solve(self.injections + self.incidence.T @ shifted) + stored
        self.flows: Floats = self.flow_matrix @ self.angles - shifted
        self.drawn: Floats = np.concatenate([self.flows, -self.flows, devices])  # by each terminal

    def solve(self, injections: Floats) -> Floats:
        """B⁻¹·injections, for a vector or for each column. Reference and dead buses get 0."""
        angles = np.zeros(injections.shape)
        angles[self._free] = self._factors.solve(injections[self._free])
        return angles

    def transfer_angles(self, branches: Sequence[int] | Ints) -> Floats:
        """A column per branch: the angles that 1 pu causes, put in at its from bus and taken out at its to bus."""
        return self.solve(self.incidence[np.asarray(branches, np.int64)].toarray().T)

    def transfer_flows(self, branches: Sequence[int] | Ints) -> Floats:
        """The flows of the same transfers: the power transfer distribution factors."""
        return np.asarray(self.flow_matrix @ self.transfer_angles(branches))

    def outage_angles(self, branches: Sequence[int] | Ints, flows: Floats | None = None) -> Floats | None:
        """The change in the angles when these closed branches open together; None if that makes an island.

        Transfers t stand in for the outages where (I − PTDF)·t = f, the branches' `flows` before. These are
        the model's own by default. Given a column of them per case, the result has a column per case.
        """
        rows = np.asarray(branches, np.int64)
        angles = self.transfer_angles(rows)
        detour = np.eye(len(rows)) - self.flow_matrix[rows] @ angles
        if len(rows) and np.linalg.svd(detour, compute_uv=False)[-1] < LEAST_DETOUR:
            return None
        return np.asarray(angles @ np.linalg.solve(detour, self.flows[rows] if flows is None else flows))

    def outage_factors(self, branches: Sequence[int] | Ints) -> Floats | None:
        """Each flow's change per unit that these branches carried: the line outage distribution factors."""
        angles = self.outage_angles(branches, np.eye(len(branches)))
        if angles is None:
            return None
        factors = np.asarray(self.flow_matrix @ angles)
        factors[np.asarray(branches, np.int64)] = -np.eye(len(branches))
        return factors


def _slacks(network: Network, island: Ints) -> Ints:
    """As in the AC power flow: each island's first unit on a slack bus, or else its largest."""
    units, running = network.generators, np.flatnonzero(network.connected(Port.GENERATOR))
    if not len(running):
        raise InputError("no generator is in service", "Put at least one in service.", network.source)
    named = network.buses.is_slack[units.bus]
    order = np.lexsort((-machine_sizes(network) * ~named, ~(units.regulates | named), ~named))
    order = order[np.isin(order, running)]
    return order[np.unique(island[units.bus[order]], return_index=True)[1]]
