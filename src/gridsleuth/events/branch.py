"""What the families of events on one branch share."""

import re
from collections.abc import Callable

import numpy as np

from gridsleuth.events.family import ID, NUMBER, Family
from gridsleuth.model.arrays import Bools, Complexes, Ints
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, level
from gridsleuth.model.moves import OFF, Moves, MoveTable
from gridsleuth.model.network import Network, Port


class BranchFamily(Family):
    syntax = rf"{NUMBER}-{NUMBER}{ID}"
    action: str
    closes = False

    def possible(self, network: Network) -> Bools:
        branches, bus_on = network.branches, network.buses.in_service
        usable = bus_on[branches.from_bus] & bus_on[branches.to_bus] & (branches.from_bus != branches.to_bus)
        return np.asarray(usable & (branches.in_service != self.closes))

    def switching(self, network: Network, rows: Ints) -> MoveTable:
        ends = np.column_stack([rows, rows + len(network.branches)])
        return MoveTable.regular(ends, network.terminal_bus[ends] if self.closes else OFF)

    def table(self, network: Network, energised: Bools) -> MoveTable:
        live = energised[network.branches.from_bus] | energised[network.branches.to_bus]
        return self.switching(network, np.flatnonzero(self.possible(network) & live))

    def at(self, network: Network, branch: int) -> Event:
        return self.of(network, self.switching(network, np.array([branch])).moves(0))

    def of(self, network: Network, moves: Moves) -> Event:
        row, branches = moves[0][0], network.branches
        near, far = int(branches.from_bus[row]), int(branches.to_bus[row])
        numbers = int(network.buses.number[near]), int(network.buses.number[far])
        circuit = network.circuit_ids[row]
        what = "transformer" if branches.is_transformer[row] else "line"
        description = (
            f"{what} {network.bus_label(near)} to {network.bus_label(far)}, circuit {circuit}"
            f"{level(network, near, far)}, {self.action}"
        )
        name = f"{self.kind}:{numbers[0]}-{numbers[1]}#{circuit}"
        return Event(name, description, moves, numbers, lasts=self.lasts)

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        row = network.branch_index(int(match[1]), int(match[2]), match[3] or "1")
        if not BranchFamily.possible(self, network)[row]:
            state = "in service" if network.connected(Port.FROM)[row] else "out of service"
            raise InputError(
                f"that branch, or a bus of it, is {state} in the network", "Choose another branch."
            )
        return self.at(network, row)

    def power(self, event: Event, before: Complexes, after: Callable[[], Complexes | None]) -> float | None:
        """At its from end, while it is closed."""
        drawn = after() if self.closes else before
        return None if drawn is None else abs(float(drawn[event.moves[0][0]].real))
