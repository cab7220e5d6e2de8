"""The one description of a change to the network: terminals that move.

Physics, screening and simulation all work from it. Opening a line moves both its ends `OFF`, closing one
moves them back to their buses, and a split moves some terminals to a `NEW_SECTION`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Ints, expand_ranges
from gridsleuth.model.network import Network, Port

OFF = -1
NEW_SECTION = -2  # a second new section in the same event is -3, and so on

Move = tuple[int, int]  # terminal, destination
Moves = tuple[Move, ...]


class MoveTable(NamedTuple):
    """Many events without an object for each: event k owns the rows start[k]:start[k + 1]."""

    start: Ints
    terminal: Ints
    destination: Ints

    @staticmethod
    def of(events: Iterable[Moves]) -> "MoveTable":
        listed = list(events)
        flat = np.array([move for moves in listed for move in moves], dtype=np.int64).reshape(-1, 2)
        return MoveTable(np.cumsum([0, *map(len, listed)]), flat[:, 0].copy(), flat[:, 1].copy())

    @staticmethod
    def regular(terminals: Ints, destinations: Ints | int) -> "MoveTable":
        """One event per row of `terminals`."""
        events, width = terminals.shape
        targets = np.broadcast_to(destinations, terminals.shape).flatten()
        return MoveTable(np.arange(events + 1) * width, terminals.flatten(), targets)

    @staticmethod
    def joined(tables: Sequence["MoveTable"]) -> "MoveTable":
        none = np.empty(0, np.int64)
        return MoveTable(
            np.cumsum(np.concatenate([[0], *(np.diff(table.start) for table in tables)])),
            np.concatenate([none, *(table.terminal for table in tables)]),
            np.concatenate([none, *(table.destination for table in tables)]),
        )

    @property
    def size(self) -> int:
        return len(self.start) - 1

    def take(self, events: Ints) -> "MoveTable":
        rows = expand_ranges(self.start[events], self.start[events + 1])[1]
        return MoveTable(
            np.concatenate([[0], np.cumsum(np.diff(self.start)[events])]),
            self.terminal[rows],
            self.destination[rows],
        )

    def moves(self, event: int) -> Moves:
        rows = slice(self.start[event], self.start[event + 1])
        return tuple(zip(self.terminal[rows].tolist(), self.destination[rows].tolist(), strict=True))


def combine(parts: Iterable[Moves]) -> Moves:
    """Simultaneous events as one. Each keeps its own new sections."""
    combined: list[Move] = []
    for moves in parts:
        taken = len({to for _, to in combined if to <= NEW_SECTION})
        combined += [(terminal, to - taken if to <= NEW_SECTION else to) for terminal, to in moves]
    return tuple(combined)


def destination_bus(network: Network, destination: int) -> int:
    """The index that a destination has once the event is applied; new sections follow the old buses."""
    return len(network.buses) + NEW_SECTION - destination if destination <= NEW_SECTION else destination


def apply_moves(network: Network, moves: Moves) -> Network:
    """The network after an event. Every element keeps its row, and new buses take the next free numbers."""
    bus = network.terminal_bus.copy()
    tables = (network.branches, network.branches, network.generators, network.loads, network.shunts)
    in_service = np.concatenate([table.in_service for table in tables])
    buses = replace(network.buses, substation=network.buses.substation.copy())
    for terminal, destination in sorted(moves, key=lambda move: -move[1]):
        if terminal >= len(bus):
            continue
        in_service[terminal] = destination != OFF
        target = destination_bus(network, destination)
        if target == len(buses):
            parent = bus[terminal : terminal + 1]
            if buses.substation[parent] < 0:
                buses.substation[parent] = buses.substation.max() + 1
            buses = buses.extended(replace(buses.take(parent), number=buses.number.max(keepdims=True) + 1))
        if destination != OFF:
            bus[terminal] = target

    # A bus whose meter went to another old bus has been merged into it.
    merged = {t - len(bus): to for t, to in moves if t >= len(bus) and to >= 0}
    renamed = np.arange(len(buses))
    renamed[list(merged)] = list(merged.values())
    bus = renamed[bus]
    at, on = (np.split(column, network.port_start[1 : Port.METER]) for column in (bus, in_service))
    slack = np.zeros(len(buses), bool)
    slack[at[Port.GENERATOR][network.buses.is_slack[network.generators.bus]]] = True
    regulated = np.append(renamed, -1)[network.generators.regulated_bus]
    return replace(
        network,
        buses=replace(
            buses, in_service=buses.in_service & (renamed == np.arange(len(buses))), is_slack=slack
        ),
        branches=replace(
            network.branches,
            from_bus=at[Port.FROM],
            to_bus=at[Port.TO],
            in_service=on[Port.FROM] & on[Port.TO],
            circuit=np.array(network.circuit_ids, dtype=object),
        ),
        generators=replace(
            network.generators,
            bus=at[Port.GENERATOR],
            in_service=on[Port.GENERATOR],
            regulated_bus=regulated,
            unit=np.array(network.unit_ids, dtype=object),
        ),
        loads=replace(network.loads, bus=at[Port.LOAD], in_service=on[Port.LOAD]),
        shunts=replace(network.shunts, bus=at[Port.SHUNT], in_service=on[Port.SHUNT]),
    )
