"""The linear circuit: machines are fixed EMFs behind their reactances, and loads are fixed admittances.

With Y holding branches, shunts, loads and the machines' admittances y, equation (1) of the paper is

    Y V = y E + u,    I_g = y (E − V_t),

where u is the load error, a current injected at each load bus. The Norton current y E enters with a plus.
"""

from collections.abc import Iterator, Sequence
from os import PathLike

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, vstack
from scipy.sparse.linalg import SuperLU, splu

from gridsleuth.formats.machines import read_machines
from gridsleuth.methods.separation.phasors import Phasors
from gridsleuth.methods.separation.topologies import branch_of
from gridsleuth.model.arrays import Complexes, Floats, sum_by
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network, Port
from gridsleuth.physics.admittance import DEAD, branch_admittances
from gridsleuth.physics.machines import source_reactances
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.settings import Settings

MAX_MAP_ENTRIES = 40_000_000

Machines = str | PathLike[str] | Floats  # a machines file, or each generator's reactance on the system base


class CircuitModel:
    def __init__(
        self, network: Network, machines: Machines | None = None, response: str = "textbook"
    ) -> None:
        self.network, count = network, len(network.buses)
        if isinstance(machines, str | PathLike):
            machines = read_machines(machines, network)
        point = solve_power_flow(network, Settings(response=response).response)
        reactance = source_reactances(network, point.sizes) if machines is None else np.asarray(machines)
        if reactance.shape != (len(network.generators),) or not (reactance > 0).all():
            raise InputError(
                "each generator needs a positive reactance", "Give one each.", place="--machines"
            )
        self.point, live = point, point.island != DEAD
        self.voltage = np.where(live, point.vm * np.exp(1j * point.va), 1.0)

        # A row per terminal, then per meter: what is read there is readout @ V + source.
        bus, on = network.terminal_bus, network.terminal_connected & live[network.terminal_bus]
        ends, units = branch_admittances(network), slice(*network.port_start[Port.GENERATOR : Port.LOAD + 1])
        own = point.drawn.conj() / np.abs(self.voltage[bus]) ** 2
        own[: len(ends)], own[units] = ends[:, 0], 1 / (1j * reactance)
        at_unit = self.voltage[bus[units]]
        emf = at_unit + 1j * reactance * (point.power(Port.GENERATOR) / at_unit).conj()
        rows = np.concatenate([np.arange(len(bus)), np.arange(len(ends))])
        columns = np.concatenate([bus, np.roll(bus[: len(ends)], len(network.branches))])
        drawn = coo_array((np.concatenate([own, ends[:, 1]]) * on[rows], (rows, columns)), (len(bus), count))
        self._drawn, self._live = csr_array(drawn), live
        self._gather = csr_array((np.ones(len(bus)), (bus, np.arange(len(bus)))), (count, len(bus)))
        self._source = np.zeros(len(bus) + count, complex)
        self._source[units] = own[units] * emf * on[units]
        self._norton = sum_by(bus, self._source[: len(bus)], count)

        loads = network.loads
        demand = point.power(Port.LOAD) * (loads.is_demand & network.connected(Port.LOAD) & live[loads.bus])
        self.load_bus = np.unique(loads.bus[demand != 0])
        self.load_power = sum_by(loads.bus, demand, count)[self.load_bus]

    def injection(self, extra_load: Complexes) -> Complexes:
        """The current that stands for more load at each load bus, at the intact network's voltages."""
        return np.asarray(-(extra_load / self.voltage[self.load_bus]).conj())

    def nominal(self, phasors: Phasors, topologies: Sequence[Event]) -> Complexes:
        """The reading without load error: a row per topology."""
        return np.array([reading for reading, _, _ in self._solved(phasors, topologies)])

    def maps(self, phasors: Phasors, topologies: Sequence[Event]) -> tuple[Complexes, Complexes]:
        """d and F of each topology, whose reading is d + F u."""
        if not len(self.load_bus):
            cause = "the network has no load, and so no load error"
            raise InputError(cause, "Check that this is the right network.", self.network.source)
        if 4 * len(topologies) * len(phasors) * (len(self.load_bus) + len(phasors)) > MAX_MAP_ENTRIES:
            cause = f"the maps from loads to readings would pass the limit of {MAX_MAP_ENTRIES:,} numbers"
            raise InputError(cause, "Use fewer PMUs, or fewer --events.", self.network.source)
        nominal, gain = [], []
        for reading, readout, factors in self._solved(phasors, topologies):
            nominal.append(reading)
            gain.append(factors.solve(readout.T.toarray(), "T")[self.load_bus].T)  # type: ignore[call-overload]
        return np.array(nominal), np.array(gain)

    def _solved(
        self, phasors: Phasors, topologies: Sequence[Event]
    ) -> Iterator[tuple[Complexes, csr_array, SuperLU]]:
        network, terminal = self.network, phasors.terminal
        sign = np.where(
            (terminal >= network.port_start[Port.GENERATOR]) & (terminal < network.port_start[Port.LOAD]),
            -1,
            1,
        )
        dead, count = diags_array(1.0 - self._live), len(network.terminal_bus)
        home = self.point.wiring.home[terminal]
        # Every voltage is its bus's, but one in a bay is zero while that branch is open.
        rows = np.where(phasors.is_voltage, count + home, terminal)
        meters = diags_array(self._live * 1.0)
        for event in topologies:
            closed = network.terminal_connected * 1.0
            if event.moves:
                closed[[branch_of(event), branch_of(event) + len(network.branches)]] = 0.0
            drawn = diags_array(closed) @ self._drawn
            try:
                factors = splu((self._gather @ drawn + dead).tocsc())
            except RuntimeError:
                cause = f"the circuit of topology {event} resonates, and has no solution"
                raise InputError(cause, "Check the reactances of the machines.", network.source) from None
            scale = sign * np.where(terminal < count, closed.take(terminal, mode="clip"), 1.0)
            readout = csr_array(diags_array(scale) @ vstack([drawn, meters], format="csr")[rows])
            yield readout @ factors.solve(self._norton) + self._source[terminal], readout, factors
