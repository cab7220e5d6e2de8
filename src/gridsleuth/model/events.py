"""The kinds of event. Each class lists its events in a network, names one, and parses the name."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from gridsleuth.model.arrays import Bools, Ints, group_rows
from gridsleuth.model.breakers import switched
from gridsleuth.model.errors import InputError
from gridsleuth.model.moves import OFF, Moves, MoveTable, combine
from gridsleuth.model.network import Network, Port

NUMBER = r"([0-9]{1,18})"
ID = r"(?:#([A-Za-z0-9]+))?"


@dataclass(frozen=True, repr=False)
class Event:
    """A change to one network. `str` gives the canonical name, and events are equal when their names are."""

    name: str
    description: str = field(compare=False)  # for people: with station names and voltage levels
    moves: Moves = field(compare=False)
    buses: tuple[int, ...] = field(compare=False)  # the numbers of the buses at which it happens
    breakers: tuple[str, ...] = field(
        default=(), compare=False
    )  # of a split or merge, where the model has them

    kind: ClassVar[str]

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"<Event {self.name}>"

    @property
    def parts(self) -> tuple["Event", ...]:
        return (self,)

    def apply(self, network: Network) -> Network:
        """The network after this event."""
        return switched(network, self.moves)


class SingleEvent(Event, ABC):
    syntax: ClassVar[str]  # what follows the colon
    example: ClassVar[str]

    @classmethod
    @abstractmethod
    def table(cls, network: Network, energised: Bools) -> MoveTable:
        """Every event of this kind, given which buses have a voltage."""

    @classmethod
    @abstractmethod
    def of(cls, network: Network, moves: Moves) -> Event:
        """The named event for one row of `table`."""

    @classmethod
    @abstractmethod
    def parse(cls, network: Network, match: re.Match[str]) -> Event:
        """The event for a name that matched `syntax`."""


def station(network: Network, bus: int) -> str:
    """A bus with its name and voltage level."""
    return network.bus_label(bus) + level(network, bus)


def level(network: Network, *buses: int) -> str:
    levels = dict.fromkeys(f"{kv:g}" for kv in network.buses.base_kv[list(buses)].tolist() if kv > 0)
    return f", {'/'.join(levels)} kV" if levels else ""


class NoChange(SingleEvent):
    kind, syntax, example = "none", "", "none"

    @classmethod
    def table(cls, network: Network, energised: Bools) -> MoveTable:
        return MoveTable.of([()])

    @classmethod
    def of(cls, network: Network, moves: Moves) -> Event:
        return NO_CHANGE

    @classmethod
    def parse(cls, network: Network, match: re.Match[str]) -> Event:
        return NO_CHANGE


NO_CHANGE = NoChange("none", "no lasting change", (), ())


class _BranchEvent(SingleEvent):
    syntax = rf"{NUMBER}-{NUMBER}{ID}"
    closes: ClassVar[bool]

    @classmethod
    def _table(cls, network: Network, rows: Ints) -> MoveTable:
        ends = np.column_stack([rows, rows + len(network.branches)])
        return MoveTable.regular(ends, network.terminal_bus[ends] if cls.closes else OFF)

    @classmethod
    def _possible(cls, network: Network) -> Bools:
        branches, bus_on = network.branches, network.buses.in_service
        usable = bus_on[branches.from_bus] & bus_on[branches.to_bus] & (branches.from_bus != branches.to_bus)
        return np.asarray(usable & (branches.in_service != cls.closes))

    @classmethod
    def table(cls, network: Network, energised: Bools) -> MoveTable:
        live = energised[network.branches.from_bus] | energised[network.branches.to_bus]
        return cls._table(network, np.flatnonzero(cls._possible(network) & live))

    @classmethod
    def at(cls, network: Network, branch: int) -> Event:
        return cls.of(network, cls._table(network, np.array([branch])).moves(0))

    @classmethod
    def of(cls, network: Network, moves: Moves) -> Event:
        row, branches = moves[0][0], network.branches
        near, far = int(branches.from_bus[row]), int(branches.to_bus[row])
        numbers = int(network.buses.number[near]), int(network.buses.number[far])
        circuit = network.circuit_ids[row]
        what = "transformer" if branches.is_transformer[row] else "line"
        description = (
            f"{what} {network.bus_label(near)} to {network.bus_label(far)}, circuit {circuit}"
            f"{level(network, near, far)}, {'closed' if cls.closes else 'opened'}"
        )
        return cls(f"{cls.kind}:{numbers[0]}-{numbers[1]}#{circuit}", description, moves, numbers)

    @classmethod
    def parse(cls, network: Network, match: re.Match[str]) -> Event:
        row = network.branch_index(int(match[1]), int(match[2]), match[3] or "1")
        if not cls._possible(network)[row]:
            state = "in service" if network.connected(Port.FROM)[row] else "out of service"
            raise InputError(
                f"that branch, or a bus of it, is {state} in the network", "Choose another branch."
            )
        return cls.at(network, row)


class LineTrip(_BranchEvent):
    kind, example, closes = "line", "line:4-5#1", False


class LineClosing(_BranchEvent):
    kind, example, closes = "close", "close:4-5#1", True


class GeneratorTrip(SingleEvent):
    kind, syntax, example = "gen", NUMBER + ID, "gen:8#1"

    @classmethod
    def table(cls, network: Network, energised: Bools) -> MoveTable:
        rows = np.flatnonzero(network.connected(Port.GENERATOR) & energised[network.generators.bus])
        return MoveTable.regular(rows[:, None] + network.port_start[Port.GENERATOR], OFF)

    @classmethod
    def of(cls, network: Network, moves: Moves) -> Event:
        row = network.element_of(moves[0][0])[1]
        bus, unit = int(network.generators.bus[row]), network.unit_ids[row]
        number = int(network.buses.number[bus])
        description = f"generator {unit} at bus {station(network, bus)}, tripped"
        return cls(f"gen:{number}#{unit}", description, moves, (number,))

    @classmethod
    def parse(cls, network: Network, match: re.Match[str]) -> Event:
        row = network.generator_index(int(match[1]), match[2] or "1")
        if not network.connected(Port.GENERATOR)[row]:
            raise InputError("that generator is out of service in the network", "Choose another generator.")
        return cls.of(network, ((network.terminal(Port.GENERATOR, row), OFF),))


class _BusEvent(SingleEvent):
    """Switches all the devices of one sort at a bus."""

    syntax = NUMBER

    @classmethod
    def _by_bus(cls, network: Network, port: Port, chosen: Bools) -> MoveTable:
        first = network.port_start[port]
        bus = network.terminal_bus[first : first + len(chosen)]
        start, rows = group_rows(np.where(chosen, bus, -1), len(network.buses))
        return MoveTable(np.unique(start), rows + first, np.full(len(rows), OFF))

    @classmethod
    def of(cls, network: Network, moves: Moves) -> Event:
        bus = int(network.terminal_bus[moves[0][0]])
        number = int(network.buses.number[bus])
        action = "tripped" if cls.kind == "load" else "switched out" if moves[0][1] == OFF else "switched in"
        return cls(
            f"{cls.kind}:{number}", f"{cls.kind} at bus {station(network, bus)}, {action}", moves, (number,)
        )

    @classmethod
    def parse(cls, network: Network, match: re.Match[str]) -> Event:
        table = cls.table(network, np.arange(len(network.buses)) == network.bus_index(int(match[1])))
        if not table.size:
            raise InputError(f"bus {match[1]} has no {cls.kind}", "Choose another bus.")
        return cls.of(network, table.moves(0))


class LoadTrip(_BusEvent):
    kind, example = "load", "load:9"

    @classmethod
    def table(cls, network: Network, energised: Bools) -> MoveTable:
        loads = network.loads
        drawing = (loads.power != 0) | (loads.current != 0) | (loads.admittance != 0)
        chosen = network.connected(Port.LOAD) & loads.is_demand & drawing & energised[loads.bus]
        return cls._by_bus(network, Port.LOAD, chosen)


class ShuntSwitch(_BusEvent):
    """All of a bus's shunts out, or one of them out or in. These share a name, and their probabilities add."""

    kind, example = "shunt", "shunt:9"

    @classmethod
    def table(cls, network: Network, energised: Bools) -> MoveTable:
        shunts = network.shunts
        usable = (energised & network.buses.in_service)[shunts.bus] & (shunts.admittance != 0)
        on = usable & shunts.in_service
        several = np.bincount(shunts.bus[on], minlength=len(energised))[shunts.bus] > 1
        singly = np.flatnonzero((on & several) | (usable & ~on))[:, None]
        destination = np.where(on[singly], OFF, shunts.bus[singly])
        one_of_them = MoveTable.regular(singly + network.port_start[Port.SHUNT], destination)
        return MoveTable.joined([cls._by_bus(network, Port.SHUNT, on), one_of_them])


@dataclass(frozen=True, repr=False, eq=False)
class Simultaneous(Event):
    members: tuple[Event, ...] = ()

    kind: ClassVar[str] = "multiple"

    @property
    def parts(self) -> tuple[Event, ...]:
        return self.members


def simultaneous(events: Iterable[Event]) -> Event:
    """Several events at once, in file order: branches, generators, loads and shunts, then whole buses."""
    parts = [part for event in events for part in event.parts if part.moves]
    parts.sort(key=lambda part: (part.kind in ("split", "merge"), part.moves[0][0], part.name))
    if len(parts) < 2:
        return parts[0] if parts else NO_CHANGE
    return Simultaneous(
        "+".join(part.name for part in parts),
        "; and ".join(part.description for part in parts),
        combine(part.moves for part in parts),
        tuple(dict.fromkeys(bus for part in parts for bus in part.buses)),
        tuple(breaker for part in parts for breaker in part.breakers),
        tuple(parts),
    )
