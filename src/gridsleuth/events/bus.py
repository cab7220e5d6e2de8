"""Everything at a bus opens, as after a bus fault or a breaker failure."""

import re
from collections.abc import Callable

import numpy as np

from gridsleuth.events.family import NUMBER, Family, Hypotheses, Scope
from gridsleuth.model.arrays import Bools, Complexes, group_rows
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, station
from gridsleuth.model.moves import OFF, Moves, MoveTable
from gridsleuth.model.network import Network


class BusOutage(Family):
    kind, syntax, example, weight = "bus", NUMBER, "bus:7", 2
    field_only, fault_odds, slow_fault_odds = True, 4.0, 8.0

    def table(self, network: Network, energised: Bools) -> MoveTable:
        """The bus's own terminals, then the far ends of its branches. A bus with one branch is lost with that line."""
        ends, buses = 2 * len(network.branches), len(network.buses)
        own = np.where(network.terminal_connected, network.terminal_bus, -1)
        far = np.roll(own[:ends], ends // 2)
        far[far == own[:ends]] = -1
        chosen = np.append(
            energised & ~network.buses.is_star & (np.bincount(far + 1, minlength=buses + 1)[1:] > 1), False
        )
        home = np.concatenate([own, far])
        start, rows = group_rows(np.where(chosen[home], home, -1), buses)
        return MoveTable(np.unique(start), rows % len(own), np.full(len(rows), OFF))

    def hypotheses(self, scope: Scope) -> Hypotheses:
        table = self.table(scope.network, scope.energised)
        return Hypotheses.even(table, scope.network.terminal_bus[table.terminal[table.start[:-1]]])

    def of(self, network: Network, moves: Moves) -> Event:
        bus = int(network.terminal_bus[moves[0][0]])
        number = int(network.buses.number[bus])
        return Event(f"bus:{number}", f"bus {station(network, bus)}, cleared of everything", moves, (number,))

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        table = self.table(network, np.arange(len(network.buses)) == network.bus_index(int(match[1])))
        if not table.size:
            raise InputError(
                f"bus {match[1]} has fewer than two branches in service", "Name its line instead."
            )
        return self.of(network, table.moves(0))

    def power(self, event: Event, before: Complexes, after: Callable[[], Complexes | None]) -> float:
        """All that arrives there. Each branch's far end, listed last, takes in about what its near end gives out."""
        terminals = [terminal for terminal, _ in event.moves]
        own = next((k for k in range(1, len(terminals)) if terminals[k] < terminals[k - 1]), len(terminals))
        return float(np.maximum(before[terminals[:own]].real, 0.0).sum())


BUS = BusOutage()
