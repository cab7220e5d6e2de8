"""The network model, and the names of its elements."""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gridsleuth.model.arrays import Bools, Ints, group_rows
from gridsleuth.model.elements import Branches, Buses, Generators, Loads, Shunts
from gridsleuth.model.errors import InputError
from gridsleuth.model.switchgear import Switchgear

if TYPE_CHECKING:
    import pandas as pd


class Port(IntEnum):
    """The kinds of terminal, in the order in which terminals are numbered."""

    FROM = 0
    TO = 1
    GENERATOR = 2
    LOAD = 3
    SHUNT = 4
    METER = 5  # one per bus: where a PMU there takes its voltage


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network:
    """A bus-branch model with one stored operating point, and node-breaker detail where the file has it."""

    buses: Buses
    branches: Branches
    generators: Generators
    loads: Loads
    shunts: Shunts
    base_mva: float = 100.0
    source: str = ""  # the path or case name, for messages
    file_format: str = ""
    switchgear: Switchgear | None = None
    notes: tuple[str, ...] = ()  # what the reader left out or assumed

    def __repr__(self) -> str:
        return (
            f"<Network {self.source or '(unnamed)'}: {len(self.buses)} buses, {len(self.branches)} branches, "
            f"{len(self.generators)} generators, {self.load_mw:,.1f} MW of load>"
        )

    def to_frame(self) -> "pd.DataFrame":
        """One row per bus, with its stored voltage in pu and degrees."""
        import pandas as pd

        return pd.DataFrame(self.buses.columns() | {"va": np.degrees(self.buses.va)})

    @property
    def load_mw(self) -> float:
        """The demand in service, at 1 pu voltage."""
        loads = self.loads
        counted = loads.is_demand & self.connected(Port.LOAD)
        return float((loads.power + loads.current + loads.admittance).real[counted].sum() * self.base_mva)

    @cached_property
    def port_start(self) -> Ints:
        """The number of each kind's first terminal."""
        tables = (self.branches, self.branches, self.generators, self.loads, self.shunts, self.buses)
        return np.cumsum([0, *map(len, tables)])

    @cached_property
    def terminal_bus(self) -> Ints:
        """Each terminal's bus, in service or not: from ends, to ends, generators, loads, then shunts."""
        ends = (self.branches.from_bus, self.branches.to_bus)
        return np.concatenate([*ends, self.generators.bus, self.loads.bus, self.shunts.bus])

    @cached_property
    def terminal_connected(self) -> Bools:
        """Whether each terminal's element is in service, and so is every bus that it touches."""
        bus_on, branches = self.buses.in_service, self.branches
        branch_on = branches.in_service & bus_on[branches.from_bus] & bus_on[branches.to_bus]
        devices = (self.generators, self.loads, self.shunts)
        return np.concatenate([branch_on, branch_on, *(d.in_service & bus_on[d.bus] for d in devices)])

    def connected(self, port: Port) -> Bools:
        return self.terminal_connected[self.port_start[port] : self.port_start[port + 1]]

    def terminal(self, port: Port, row: int) -> int:
        return int(self.port_start[port]) + int(row)

    def element_of(self, terminal: int) -> tuple[Port, int]:
        starts = self.port_start.tolist()
        port = bisect_right(starts, terminal) - 1
        return Port(port), int(terminal - starts[port])

    @cached_property
    def _terminals_by_bus(self) -> tuple[Ints, Ints]:
        return group_rows(self.terminal_bus, len(self.buses))

    def terminals_at(self, bus: int, port: Port | None = None) -> Ints:
        """The terminals at a bus, in service or not."""
        start, terminals = self._terminals_by_bus
        found = terminals[start[bus] : start[bus + 1]]
        if port is None:
            return found
        first, last = found.searchsorted(self.port_start[port : port + 2])
        return found[first:last]

    def branches_at(self, bus: int) -> Ints:
        """The rows of the branches at a bus, in service or not, in file order."""
        count = len(self.branches)
        return np.array(
            sorted({end % count for end in self.terminals_at(bus).tolist() if end < 2 * count}), np.int64
        )

    def far_bus(self, branch: int, bus: int) -> int:
        return int(self.branches.from_bus[branch] + self.branches.to_bus[branch] - bus)

    @cached_property
    def circuit_ids(self) -> list[str]:
        """The `k` of `#k` for each branch."""
        ends = (self.branches.from_bus, self.branches.to_bus)
        pairs = np.minimum(*ends) * len(self.buses) + np.maximum(*ends)
        return _ids_within(pairs, self.branches.circuit.tolist())

    @cached_property
    def unit_ids(self) -> list[str]:
        """The `k` of `#k` for each generator."""
        return _ids_within(self.generators.bus, self.generators.unit.tolist())

    @cached_property
    def _bus_by_number(self) -> dict[int, int]:
        return {number: index for index, number in enumerate(self.buses.number.tolist())}

    def has_bus(self, number: int) -> bool:
        return number in self._bus_by_number

    def bus_index(self, number: int) -> int:
        if not self.has_bus(number):
            raise InputError(
                f"{self.source or 'the network'} has no bus {number}",
                "Check the bus number, and that this is the right network.",
            )
        return self._bus_by_number[number]

    def branch_index(self, one_end: int, other_end: int, circuit: str = "1") -> int:
        """The row of a branch, given its buses' numbers in either order."""
        near, far = self.bus_index(one_end), self.bus_index(other_end)
        count, bus = len(self.branches), self.terminal_bus
        ends = (end for end in self.terminals_at(near).tolist() if end < 2 * count)
        rows = sorted({end % count for end in ends if bus[(end + count) % (2 * count)] == far})
        return _pick(rows, self.circuit_ids, circuit, "circuit", f"between buses {one_end} and {other_end}")

    def generator_index(self, bus_number: int, unit: str = "1") -> int:
        terminals = self.terminals_at(self.bus_index(bus_number), Port.GENERATOR)
        rows = (terminals - self.port_start[Port.GENERATOR]).tolist()
        return _pick(rows, self.unit_ids, unit, "generator", f"at bus {bus_number}")

    def bus_label(self, bus: int) -> str:
        """A bus as people know it: its number, and its name if it has one."""
        number, name = self.buses.number[bus], self.buses.name[bus]
        return f"{number} ({name})" if name and name != str(number) else str(number)


def _ids_within(groups: Ints, given: list[str]) -> list[str]:
    """The file's ids where they tell a group's members apart, and otherwise 1, 2, ... in file order."""
    _, which, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    ids, members = [label if label.isalnum() else "1" for label in given], defaultdict(list)
    shared = np.flatnonzero(sizes[which] > 1)
    for row, group in zip(shared.tolist(), which[shared].tolist(), strict=True):
        members[group].append(row)
    for rows in members.values():
        if len({given[row] for row in rows if given[row].isalnum()}) < len(rows):
            for position, row in enumerate(rows, 1):
                ids[row] = str(position)
    return ids


def _pick(rows: list[int], ids: list[str], wanted: str, what: str, where: str) -> int:
    for row in rows:
        if ids[row].upper() == wanted.upper():
            return row
    known = ", ".join(ids[row] for row in rows)
    remedy = f"Use one of: {known}." if rows else "Check the bus numbers, and that this is the right network."
    raise InputError(f"the network has no {what} {wanted} {where}", remedy)
