"""Two sections of one substation are joined: everything at the later bus moves to the earlier one."""

import re
from collections.abc import Callable
from itertools import combinations

import numpy as np

from gridsleuth.events.family import NUMBER, Family
from gridsleuth.model.arrays import Bools, Complexes, group_rows
from gridsleuth.model.breakers import open_couplers, switch_names
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, station
from gridsleuth.model.moves import Moves, MoveTable
from gridsleuth.model.network import Network, Port


def _moves(network: Network, kept: int, emptied: int) -> Moves:
    terminals = network.terminals_at(emptied)
    moving = [
        *terminals[network.terminal_connected[terminals]].tolist(),
        network.terminal(Port.METER, emptied),
    ]
    return tuple((terminal, kept) for terminal in moving)


class BusMerge(Family):
    kind, syntax, example, weight = "merge", rf"{NUMBER}&{NUMBER}", "merge:13&15", 2

    def table(self, network: Network, energised: Bools) -> MoveTable:
        buses, pairs = network.buses, set(open_couplers(network))
        labels = np.where(buses.in_service & ~buses.is_star, buses.substation, -1)
        start, members = group_rows(labels, max(labels.max() + 1, 1))
        detailed = set(network.switchgear.nodes.bus.tolist()) if network.switchgear else set()
        for label in np.flatnonzero(np.diff(start) > 1):
            sections = members[start[label] : start[label + 1]].tolist()
            pairs |= {pair for pair in combinations(sections, 2) if not detailed.issuperset(pair)}
        live = [pair for pair in sorted(pairs) if energised[list(pair)].any()]
        return MoveTable.of(_moves(network, *pair) for pair in live)

    def at(self, network: Network, one: int, other: int) -> Event:
        return self.of(network, _moves(network, *sorted((one, other))))

    def of(self, network: Network, moves: Moves) -> Event:
        meter, kept = moves[-1]
        emptied = network.element_of(meter)[1]
        low, high = sorted(network.buses.number[[kept, emptied]].tolist())
        description = f"sections {network.bus_label(kept)} and {station(network, emptied)}, joined"
        couplers = switch_names(network, open_couplers(network).get((kept, emptied), []))
        if couplers:
            description += f"; closed: {' or '.join(couplers)}"
        return Event(f"merge:{low}&{high}", description, moves, (low, high), couplers)

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        kept, emptied = sorted(network.bus_index(int(match[k])) for k in (1, 2))
        if kept == emptied or not network.buses.in_service[[kept, emptied]].all():
            raise InputError("a merge needs two different buses in service", "Name both sections.")
        return self.at(network, kept, emptied)

    def power(self, event: Event, before: Complexes, after: Callable[[], Complexes | None]) -> None:
        return None


MERGE = BusMerge()
