"""The grid's response around one state: its sensitivities, and the exact outcome of any change."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Complexes, Floats
from gridsleuth.model.change import Change
from gridsleuth.model.errors import PowerFlowError
from gridsleuth.model.moves import MoveTable
from gridsleuth.physics.circuit import Circuit
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.probes import Probes, readings_of
from gridsleuth.physics.responses import response_circuit
from gridsleuth.physics.sensitivity import Sensitivity
from gridsleuth.settings import Settings

KEPT_BYTES = 64e6  # of outcomes


class Outcome(NamedTuple):
    readings: Floats
    state: Floats  # this and `drawn` are empty for a textbook response
    drawn: Complexes
    relaxed: bool = False  # the model had no solution until its loads and limits gave way


class Response:
    def __init__(
        self, point: OperatingPoint, name: str, probes: Probes, settings: Settings, tuning: Tuning
    ) -> None:
        self.point, self.name, self.exact = point, name, name == "textbook"
        self.solver = EventSolver(point, name, tuning.limit_leeway * (len(point.vm) >= tuning.large))
        self.sensitivity = Sensitivity(self.solver.circuit, self.solver.flow, probes, self.solver.factored)
        self.tolerance = min(1e-5, 0.02 * min(settings.angle_sd, settings.magnitude_sd))
        self.unchanged = Outcome(self.sensitivity.base, self.solver.flow.x, point.drawn)
        self.settings, self.tuning, self._at_bus = settings, tuning, dict[int, Floats]()
        self._solved: dict[Change, Outcome | None] = {}

    def solve(self, changes: Sequence[Change]) -> list[Outcome | None]:
        """None where there is no solution. What has been solved is kept for the next reading."""
        new = [one for one in dict.fromkeys(changes) if not one.is_empty and one not in self._solved]
        if switchings := [one for one in new if not one.edits]:
            self._keep(switchings, MoveTable.of(one.moves for one in switchings))
        for change in (one for one in new if one.edits):
            circuit, moves = self.solver.switching(change)
            self._keep([change], MoveTable.of([moves]), circuit)
        if self.name in ("field", "level") and (failed := [one for one in new if self._solved[one] is None]):
            for change, outcome in zip(failed, self._relaxed.solve(failed), strict=True):
                self._solved[change] = outcome._replace(relaxed=True) if outcome else self._afresh(change)
        found = [self.unchanged if one.is_empty else self._solved[one] for one in changes]
        each = 500 + self.unchanged.readings.nbytes
        each += 0 if self.exact else self.unchanged.state.nbytes + self.unchanged.drawn.nbytes
        while len(self._solved) * each > KEPT_BYTES:
            del self._solved[next(iter(self._solved))]
        return found

    @cached_property
    def _relaxed(self) -> "Response":
        """An event that a wrong model cannot solve may have happened all the same."""
        return Response(self.point, "relaxed", self.sensitivity.probes, self.settings, self.tuning)

    def _afresh(self, change: Change) -> Outcome | None:
        if self.solver.closes(change) and len(change.moves) == 2:
            with suppress(PowerFlowError):
                point = self.solver.afresh(change)
                circuit, flow = response_circuit(point, self.name)
                if len(flow.x) == len(self.unchanged.state):
                    return Outcome(readings_of(circuit, flow, self.sensitivity.probes), flow.x, point.drawn)
        return None

    def at_bus(self, bus: int) -> Floats:
        """The channels' response to P and to Q injected there."""
        if (found := self._at_bus.get(bus)) is None:
            if len(self._at_bus) * 2 * self.unchanged.readings.nbytes > KEPT_BYTES:
                self._at_bus.clear()
            units = np.zeros((2, 2 * self.sensitivity.buses))
            units[0, 2 * bus] = units[1, 2 * bus + 1] = 1.0
            self._at_bus[bus] = found = self.sensitivity.response(units)
        return found

    def _keep(self, changes: Sequence[Change], table: MoveTable, circuit: Circuit | None = None) -> None:
        rows, probes = np.arange(table.size), self.sensitivity.probes
        out = self.solver.solve(table, rows, probes, self.tolerance, not self.exact, circuit)
        for change, solved, readings, state, drawn in zip(changes, *out, strict=True):
            self._solved[change] = Outcome(readings.copy(), state.copy(), drawn.copy()) if solved else None
