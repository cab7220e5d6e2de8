"""Monte Carlo readings: AC power flows under random loads, and PMU noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsleuth.methods.bank.loads import LoadModel
from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints
from gridsleuth.model.moves import Moves, MoveTable
from gridsleuth.model.network import Port
from gridsleuth.physics.circuit import Circuit, Flow
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.probes import IA, IM, VA, VM, Probes, read
from gridsleuth.physics.solver import converge
from gridsleuth.physics.switching import LOST, Switching, move, settle_islands
from gridsleuth.settings import LEAST_CURRENT_NOISE, Settings
from gridsleuth.sparse.compiler import kernel

TOLERANCE = 1e-8
BATCH_CELLS = 1 << 20  # samples times devices

# How far a field grid's response is off the model's. A saved bank draws with these, so they stay as they are.
LOAD_P_EXPONENT, LOAD_Q_EXPONENT, PICKUP = 0.5, 1.0, 1.0


class _Draws(NamedTuple):
    terms: Complexes  # [sample, load]: the constant, linear and quadratic coefficient
    pickup: Floats  # [sample, generator]: a factor on its share of the imbalance


@dataclass(frozen=True, eq=False)
class Sampler:
    point: OperatingPoint
    probes: Probes
    settings: Settings  # its response and noise
    loads: LoadModel

    @cached_property
    def solver(self) -> EventSolver:
        return EventSolver(self.point, self.settings.response)

    def keeps_whole(self, moves: Moves) -> bool:
        """Whether no bus is cut off."""
        solver, table = self.solver, MoveTable.of([moves])
        flow, record = solver.scratch()
        _switch(solver.circuit, flow, record, table.terminal, table.destination)
        return not record.counts[LOST]

    def draw(self, moves: Moves, count: int, rng: np.random.Generator, held_out: bool = False) -> Floats:
        """The noisy readings of those of `count` samples that have a power flow.

        The random numbers do not depend on the topology, so the same seed puts the same loads on each.
        """
        solver, table, probes = self.solver, MoveTable.of([moves]), self.probes
        circuit = solver.circuit._replace(devices=solver.circuit.devices.copy())
        # The noise of a current or a power needs the whole phasor at its terminal.
        flows, which = np.unique(probes.terminal[probes.quantity >= IM], return_inverse=True)
        terminals = np.concatenate([probes.terminal, np.repeat(flows, 2)])
        quantities = np.concatenate([probes.quantity, np.tile([IM, IA], len(flows))])
        exact, solved = np.empty((count, len(terminals))), np.empty(count, bool)
        batch = max(1, BATCH_CELLS // len(circuit.devices))
        for first in range(0, count, batch):
            rows, (flow, record) = slice(first, first + batch), solver.scratch()
            _switch(circuit, flow, record, table.terminal, table.destination)
            draws = self._devices(len(solved[rows]), rng, held_out)
            _solve_samples(
                circuit,
                flow,
                record,
                solver.factored.factors,
                draws,
                terminals,
                quantities,
                exact[rows],
                solved[rows],
            )
        exact[~solved] = 0.0
        return self._with_noise(exact, which, rng)[solved]

    def _devices(self, count: int, rng: np.random.Generator, held_out: bool) -> _Draws:
        """Under `field`, how loads follow the voltage and how governors share are random too."""
        network, point = self.point.network, self.point
        units, v = len(network.generators), np.where(point.vm > 0, point.vm, 1.0)[network.loads.bus]
        loads, power = self.solver.circuit.devices[units : units + len(v)], point.power(Port.LOAD)
        drawn = self.loads.draw(point, count, rng, held_out)
        terms = np.tile(
            np.column_stack([loads["constant"], loads["linear"], loads["quadratic"]]), (count, 1, 1)
        )
        if self.settings.response == "textbook":
            terms[..., 0] += drawn - power
            return _Draws(terms, np.ones((count, units)))
        p_slope, q_slope = rng.standard_normal((2, count, len(v))) * network.loads.is_demand
        slope = LOAD_P_EXPONENT * p_slope * drawn.real + 1j * LOAD_Q_EXPONENT * q_slope * drawn.imag
        terms[..., 0] -= slope
        terms[..., 1] += (slope + (drawn - power).real) / v
        terms[..., 2] += 1j * (drawn - power).imag / v**2
        return _Draws(terms, rng.lognormal(0.0, np.sqrt(np.log1p(PICKUP**2)), (count, units)))

    def _with_noise(self, exact: Floats, flow_of: Ints, rng: np.random.Generator) -> Floats:
        quantity, settings = self.probes.quantity, self.settings
        values, size, angle = exact[:, : len(quantity)], *(exact[:, len(quantity) + k :: 2] for k in (0, 1))
        sd = np.empty(values.shape)
        sd[:] = np.where(quantity == VA, settings.angle_sd, settings.magnitude_sd)
        flow_sd = np.maximum(settings.current_sd * size, LEAST_CURRENT_NOISE)
        sd[:, quantity >= IM] = flow_sd[:, flow_of]
        readings = values + sd * rng.standard_normal(values.shape)
        along, across = flow_sd * rng.standard_normal((2, *size.shape))
        current = (size + along + 1j * across) * np.exp(1j * np.nan_to_num(angle))
        for part, measured in ((IM, np.abs(current)), (IA, np.angle(current))):
            readings[:, quantity == part] = measured[:, flow_of[quantity[quantity >= IM] == part]]
        readings[:, quantity == VM] = np.abs(readings[:, quantity == VM])
        return np.where(np.isnan(readings), rng.uniform(-np.pi, np.pi, values.shape), readings)  # a dark bus


@kernel
def _switch(circuit: Circuit, flow: Flow, record: Switching, terminals: Ints, destinations: Ints) -> None:
    move(circuit, flow, record, terminals, destinations)
    settle_islands(circuit, flow, record)


@kernel
def _solve_samples(
    circuit: Circuit,
    flow: Flow,
    record: Switching,
    factors: Floats,
    draws: _Draws,
    terminals: Ints,
    quantities: Ints,
    readings: Floats,
    solved: Bools,
) -> None:
    """Every sample starts from the model's state, against the factors of the intact network."""
    x, held, share, units = flow.x.copy(), flow.held.copy(), flow.share.copy(), draws.pickup.shape[1]
    for sample in range(len(solved)):
        for i in range(len(x)):
            flow.x[i] = x[i]
        for row in range(units):
            flow.held[row], flow.share[row] = held[row], share[row] * draws.pickup[sample, row]
        for row in range(draws.terms.shape[1]):
            load, terms = circuit.devices[units + row], draws.terms[sample, row]
            load.constant, load.linear, load.quadratic = terms[0], terms[1], terms[2]
        solved[sample] = converge(circuit, flow, record, factors, TOLERANCE)
        read(circuit, flow, terminals, quantities, readings[sample])
