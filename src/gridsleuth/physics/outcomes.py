"""Solve many events exactly, against one set of factors."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints
from gridsleuth.model.change import Change, edited
from gridsleuth.model.errors import GridsleuthWarning, InputError, PowerFlowError
from gridsleuth.model.events import Event
from gridsleuth.model.moves import NEW_SECTION, Moves, MoveTable
from gridsleuth.physics.admittance import branch_admittances, find_islands
from gridsleuth.physics.balance import factor_jacobian, terminal_powers
from gridsleuth.physics.circuit import Circuit, Flow, copy_flow, wire
from gridsleuth.physics.power_flow import TOLERANCE, OperatingPoint, solve_power_flow, stored_in_network
from gridsleuth.physics.probes import Probes, read, readings_of
from gridsleuth.physics.responses import SPARE_SECTIONS, response_circuit
from gridsleuth.physics.solver import converge
from gridsleuth.physics.switching import Switching, move, new_switching, settle_islands
from gridsleuth.sparse.compiler import helper, kernel
from gridsleuth.sparse.threads import in_lanes

WORK_WORTH_A_THREAD = 2000  # events times buses


class Outcomes(NamedTuple):
    """A row per event."""

    solved: Bools
    readings: Floats
    states: Floats  # `Flow.x`, where it was asked for
    drawn: Complexes  # by each terminal, likewise


class EventSolver:
    """The exact state after any event, for one operating point and response."""

    def __init__(self, point: OperatingPoint, response: str, leeway: float = 0.0) -> None:
        self.point, self.response = point, response
        circuit, self.flow = response_circuit(point, response)
        self.circuit = circuit._replace(leeway=leeway)
        self.factored = factor_jacobian(self.circuit, self.flow)

    def readings(self, probes: Probes) -> Floats:
        """What the channels read before any event."""
        return readings_of(self.circuit, self.flow, probes)

    def scratch(self) -> tuple[Flow, Switching]:
        return copy_flow(self.flow), new_switching(len(self.flow.island), len(self.flow.place))

    def _room(self, count: int, channels: int, states: bool) -> Outcomes:
        return Outcomes(
            np.empty(count, bool),
            np.empty((count, channels)),
            np.empty((count, states * len(self.flow.x))),
            np.empty((count, states * len(self.point.drawn)), complex),
        )

    def solve(
        self,
        table: MoveTable,
        rows: Ints,
        probes: Probes,
        tolerance: float = TOLERANCE,
        states: bool = False,
        circuit: Circuit | None = None,
    ) -> Outcomes:
        """`circuit` is one that `switching` made."""
        out, factors = self._room(len(rows), len(probes), states), self.factored.factors
        given, where = (circuit or self.circuit, self.flow), (probes.terminal, probes.quantity)

        def run(chosen: Ints) -> None:
            _solve_events(*given, *self.scratch(), factors, table, rows, chosen, tolerance, *where, out)

        in_lanes(run, len(rows), WORK_WORTH_A_THREAD / len(self.flow.island))
        return out

    def switching(self, change: Change) -> tuple[Circuit, Moves]:
        """The circuit with the change's edits, and its moves. What is edited moves to where it is."""
        circuit, network = self.circuit, self.point.network
        first, moved = len(circuit.wiring.ends), dict(change.moves)
        for parameter, terminal, amount in change.edits:
            moved.setdefault(terminal, int(network.terminal_bus[terminal]))
            if parameter == "power":
                circuit = circuit._replace(devices=circuit.devices.copy())
                circuit.devices["constant"][terminal - first] -= amount
        if any(edit.terminal < first for edit in change.edits):
            ends = branch_admittances(edited(network, change.edits))
            circuit = circuit._replace(wiring=circuit.wiring._replace(ends=ends))
        return circuit, tuple(moved.items())

    def after(self, event: Event) -> tuple[Circuit, Flow]:
        """While the event holds. Raises `PowerFlowError` if that has no solution."""
        if min((to for _, to in event.moves), default=0) <= NEW_SECTION - SPARE_SECTIONS:
            raise InputError(
                f"an event may split at most {SPARE_SECTIONS} buses", "Apply the splits in turn."
            )
        try:
            return self.holding(event.change)
        except PowerFlowError as error:
            raise PowerFlowError(
                f"after {event} {error.cause}", "Choose a milder event.", self.point.network.source
            ) from None

    def holding(self, change: Change) -> tuple[Circuit, Flow]:
        (circuit, moves), (flow, record) = self.switching(change), self.scratch()
        table, one, none = MoveTable.of([moves]), np.zeros(1, np.int64), np.empty(0, np.int64)
        out, factors = self._room(1, 0, False), self.factored.factors
        _solve_events(circuit, self.flow, flow, record, factors, table, one, one, TOLERANCE, none, none, out)
        if not out.solved[0]:
            raise PowerFlowError("the power flow has no solution", "")
        return circuit, flow

    def afresh(self, change: Change) -> OperatingPoint:
        """From fresh starts, which a branch that closes across a wide angle needs. Far dearer than the other ways."""
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", GridsleuthWarning
            )  # the stored voltages are those before the change
            network = change.apply(stored_in_network(self.point))
            return replace(
                solve_power_flow(network, "textbook"), sizes=self.point.sizes, limited=self.point.limited
            )

    def closes(self, change: Change) -> bool:
        return any(to >= 0 and self.flow.place[terminal] < 0 for terminal, to in change.moves)

    def point_after(self, event: Event) -> OperatingPoint:
        """The operating point of the network that the event leaves."""
        if not event.lasts:
            return self.point
        (circuit, flow), network = self.after(event), event.apply(self.point.network)
        buses = len(network.buses)
        va, vm = flow.x[: 2 * buses].reshape(-1, 2).T.copy()
        at_limit = (
            self.point.at_limit if self.response == "level" else flow.held[: len(network.generators)] != 0
        )
        setpoint = np.where(
            at_limit | np.isnan(self.point.setpoint), self.point.setpoint, vm[network.generators.bus]
        )
        drawn = terminal_powers(circuit, flow)
        rough = replace(
            self.point,
            network=network,
            vm=vm,
            va=va,
            drawn=drawn,
            island=flow.island[:buses],
            setpoint=setpoint,
        )
        network = stored_in_network(rough)
        same_places = np.array_equal(network.terminal_bus, self.point.network.terminal_bus)
        wiring = circuit.wiring if same_places and buses == len(self.point.vm) else wire(network)
        if (find_islands(network) < 0).all():
            raise PowerFlowError(f"{event} leaves no generator", "Choose a milder event.", network.source)
        response = "textbook" if self.response == "textbook" else "field"
        point = solve_power_flow(network, response, wiring)
        return replace(point, sizes=self.point.sizes, limited=self.point.limited)


@helper
def _assign(target: Floats | Ints, source: Floats | Ints) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def _solve_events(
    circuit: Circuit,
    base: Flow,
    flow: Flow,
    record: Switching,
    factors: Floats,
    table: MoveTable,
    rows: Ints,
    chosen: Ints,
    tolerance: float,
    terminals: Ints,
    quantities: Ints,
    out: Outcomes,
) -> None:
    for k in chosen:
        _assign(flow.x, base.x)
        _assign(flow.place, base.place)
        _assign(flow.island, base.island)
        _assign(flow.reference, base.reference)
        _assign(flow.share, base.share)
        _assign(flow.held, base.held)
        first, end = table.start[rows[k]], table.start[rows[k] + 1]
        move(circuit, flow, record, table.terminal[first:end], table.destination[first:end])
        settle_islands(circuit, flow, record)
        out.solved[k] = converge(circuit, flow, record, factors, tolerance)
        read(circuit, flow, terminals, quantities, out.readings[k])
        if out.states.shape[1]:
            _assign(out.states[k], flow.x)
            for terminal, power in enumerate(terminal_powers(circuit, flow)):
                out.drawn[k, terminal] = power
