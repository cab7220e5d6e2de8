"""Events inside a substation: a bus splits, or two sections merge."""

import re
from itertools import combinations

import numpy as np

from gridsleuth.model.arrays import Bools, group_rows
from gridsleuth.model.bays import Bays, bay_labels, named_bays
from gridsleuth.model.breakers import breaker_cuts, open_couplers, switch_names
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import (
    NUMBER,
    Event,
    GeneratorTrip,
    LineTrip,
    LoadTrip,
    ShuntSwitch,
    SingleEvent,
    station,
)
from gridsleuth.model.moves import NEW_SECTION, OFF, Moves, MoveTable
from gridsleuth.model.network import Network, Port
from gridsleuth.model.substations import split_table


class BusSplit(SingleEvent):
    """The terminals of the section without the bus's first branch move to a new bus."""

    kind, syntax, example = "split", rf"{NUMBER}/(.+)", "split:61/62#1,64#1,gen#1,load"

    @classmethod
    def table(cls, network: Network, energised: Bools) -> MoveTable:
        return split_table(network, energised).moves

    @classmethod
    def at(cls, network: Network, bus: int, section: set[int]) -> Event:
        """The event that parts these terminals, on either side, from the rest of a bus.

        Where one section holds a single bay, this is that bay's trip.
        """
        bays = Bays.at(network, bus)
        moved = bays.second_section(section)
        if not moved:
            raise InputError("a split needs something on each section", "Leave a branch out of the list.")
        if bays.is_true_split(moved):
            return cls.of(network, tuple((terminal, NEW_SECTION) for terminal in moved))
        alone = moved if moved in bays.terminals else bays.terminals[0]
        port, row = network.element_of(alone[0])
        if port <= Port.TO:
            return LineTrip.at(network, row)
        trips: dict[Port, type[SingleEvent]] = {Port.GENERATOR: GeneratorTrip, Port.LOAD: LoadTrip}
        return trips.get(port, ShuntSwitch).of(network, tuple((terminal, OFF) for terminal in alone))

    @classmethod
    def of(cls, network: Network, moves: Moves) -> Event:
        moved = tuple(terminal for terminal, _ in moves if terminal < len(network.terminal_bus))
        bus = int(network.terminal_bus[moved[0]])
        section = tuple(Bays.at(network, bus).second_section(set(moved)))
        if section[0] not in moved:  # the other section was given
            meter = (network.terminal(Port.METER, bus),) * (len(moved) == len(moves))
            moved, moves = section, tuple((terminal, NEW_SECTION) for terminal in section + meter)
        number = int(network.buses.number[bus])
        listed = [label for label, terminals in bay_labels(network, bus).items() if terminals.issubset(moved)]
        listed = [label for label in listed if label.rpartition("#")[0] not in listed]
        description = f"bus {station(network, bus)}, split; one section holds {_spelled_out(listed)}"
        cut = (breaker_cuts(network, bus) or {}).get(moved) if network.switchgear else None
        breakers = switch_names(network, cut.switches if cut else [])
        if breakers:
            description += f"; opened: {', '.join(breakers)}"
        return cls(f"split:{number}/{','.join(listed)}", description, moves, (number,), breakers)

    @classmethod
    def parse(cls, network: Network, match: re.Match[str]) -> Event:
        bus = network.bus_index(int(match[1]))
        return cls.at(network, bus, set().union(*named_bays(network, bus, match[2].split(","))))


def _spelled_out(labels: list[str]) -> str:
    words = []
    for label in labels:
        what, _, which = label.partition("#")
        if what.isdigit():
            words.append(f"the branch to {what}" + (f" (circuit {which})" if which != "1" else ""))
        else:
            words.append(f"{'generator' if what == 'gen' else what} {which}" if which else f"the {what}")
    return ", ".join(words)


class BusMerge(SingleEvent):
    """Everything at the later bus moves to the earlier one."""

    kind, syntax, example = "merge", rf"{NUMBER}&{NUMBER}", "merge:13&15"

    @classmethod
    def table(cls, network: Network, energised: Bools) -> MoveTable:
        buses, pairs = network.buses, set(open_couplers(network))
        labels = np.where(buses.in_service & ~buses.is_star, buses.substation, -1)
        start, members = group_rows(labels, max(labels.max() + 1, 1))
        detailed = set(network.switchgear.nodes.bus.tolist()) if network.switchgear else set()
        for label in np.flatnonzero(np.diff(start) > 1):
            sections = members[start[label] : start[label + 1]].tolist()
            pairs |= {pair for pair in combinations(sections, 2) if not detailed.issuperset(pair)}
        live = [pair for pair in sorted(pairs) if energised[list(pair)].any()]
        return MoveTable.of(cls._moves(network, *pair) for pair in live)

    @staticmethod
    def _moves(network: Network, kept: int, emptied: int) -> Moves:
        terminals = network.terminals_at(emptied)
        moving = [
            *terminals[network.terminal_connected[terminals]].tolist(),
            network.terminal(Port.METER, emptied),
        ]
        return tuple((terminal, kept) for terminal in moving)

    @classmethod
    def at(cls, network: Network, one: int, other: int) -> Event:
        return cls.of(network, cls._moves(network, *sorted((one, other))))

    @classmethod
    def of(cls, network: Network, moves: Moves) -> Event:
        meter, kept = moves[-1]
        emptied = network.element_of(meter)[1]
        low, high = sorted(network.buses.number[[kept, emptied]].tolist())
        description = f"sections {network.bus_label(kept)} and {station(network, emptied)}, joined"
        couplers = switch_names(network, open_couplers(network).get((kept, emptied), []))
        if couplers:
            description += f"; closed: {' or '.join(couplers)}"
        return cls(f"merge:{low}&{high}", description, moves, (low, high), couplers)

    @classmethod
    def parse(cls, network: Network, match: re.Match[str]) -> Event:
        kept, emptied = sorted(network.bus_index(int(match[k])) for k in (1, 2))
        if kept == emptied or not network.buses.in_service[[kept, emptied]].all():
            raise InputError("a merge needs two different buses in service", "Name both sections.")
        return cls.at(network, kept, emptied)
