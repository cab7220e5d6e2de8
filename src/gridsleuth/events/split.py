"""A bus splits: the terminals of the section without its first branch move to a new bus."""

import re

import numpy as np

from gridsleuth.events.family import NUMBER, Family, Hypotheses, Scope
from gridsleuth.events.gen import GEN
from gridsleuth.events.line import LINE
from gridsleuth.events.load import LOAD
from gridsleuth.events.shunt import SHUNT
from gridsleuth.model.arrays import Bools, Floats, Ints, expand_ranges
from gridsleuth.model.bays import Bays, bay_labels, named_bays
from gridsleuth.model.breakers import breaker_cuts, switch_names
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, station
from gridsleuth.model.moves import NEW_SECTION, OFF, Moves, MoveTable
from gridsleuth.model.network import Network, Port
from gridsleuth.model.substations import Splits, partition_count, split_table

DEAD_SECTION = 0.02  # the odds of such a split, against another
WITH_PMU = ",pmu"  # after a name: the bus's PMU reads the listed section


class BusSplit(Family):
    kind, example, weight = "split", "split:61/62#1,64#1,gen#1,load", 5
    syntax = rf"{NUMBER}/(.+?)({WITH_PMU})?"

    def table(self, network: Network, energised: Bools) -> MoveTable:
        return split_table(network, energised).moves

    def hypotheses(self, scope: Scope) -> Hypotheses:
        """The mass is spread over the buses, and then over each one's partitions."""
        splits = split_table(scope.network, scope.energised, scope.layouts)
        moves, bus = _with_meter_variants(scope, *_around_slacks(scope, splits))
        each_bus = -np.log(max(len(np.union1d(bus, splits.unlisted)), 1))
        weights = _weights(scope, moves, bus)
        return Hypotheses(
            moves, each_bus + np.log(weights / np.bincount(bus)[bus]), bus, splits.unlisted, each_bus
        )

    def partitions(self, scope: Scope, bus: int, sections: Bools) -> Hypotheses:
        bays = Bays.at(scope.network, bus)
        event, column = np.nonzero(np.repeat(sections, [len(bay) for bay in bays.terminals], axis=1))
        start = event.searchsorted(np.arange(len(sections) + 1))
        table = MoveTable(start, np.array(bays.flat)[column], np.full(len(event), NEW_SECTION))
        moves, buses = _with_meter_variants(scope, table, np.full(len(sections), bus))
        count = partition_count(len(bays.terminals)) * (1 + scope.metered[bus])
        return Hypotheses(moves, np.log(_weights(scope, moves, buses) / count), buses)

    def at(self, network: Network, bus: int, section: set[int], with_pmu: bool = False) -> Event:
        """The event that parts these terminals, on either side, from the rest of a bus.

        Where one section holds a single bay, this is that bay's trip.
        """
        bays = Bays.at(network, bus)
        moved = bays.second_section(section)
        if not moved:
            raise InputError("a split needs something on each section", "Leave a branch out of the list.")
        if bays.is_true_split(moved):
            meter = [network.terminal(Port.METER, bus)] * (with_pmu and moved[0] in section)
            return self.of(network, tuple((terminal, NEW_SECTION) for terminal in moved + meter))
        alone = moved if moved in bays.terminals else bays.terminals[0]
        port, row = network.element_of(alone[0])
        if port <= Port.TO:
            return LINE.at(network, row)
        trips: dict[Port, Family] = {Port.GENERATOR: GEN, Port.LOAD: LOAD}
        return trips.get(port, SHUNT).of(network, tuple((terminal, OFF) for terminal in alone))

    def of(self, network: Network, moves: Moves) -> Event:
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
        name, detail = f"split:{number}/{','.join(listed)}", WITH_PMU * (len(moves) > len(moved))
        return Event(name, description, moves, (number,), breakers, detail=detail)

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        bus = network.bus_index(int(match[1]))
        return self.at(
            network, bus, set().union(*named_bays(network, bus, match[2].split(","))), bool(match[3])
        )


def _weights(scope: Scope, splits: MoveTable, bus: Ints) -> Floats:
    """A section with no branch is a unit and a load that trip together, which is rare."""
    network, ends = scope.network, 2 * len(scope.network.branches)
    moved = np.diff(np.concatenate([[0], np.cumsum(splits.terminal < ends)])[splits.start])
    there = np.bincount(network.terminal_bus[:ends], network.terminal_connected[:ends], len(network.buses))[
        bus
    ]
    return np.where(scope.practical & ((moved == 0) | (moved == there)), DEAD_SECTION, 1.0)


def _spelled_out(labels: list[str]) -> str:
    words = []
    for label in labels:
        what, _, which = label.partition("#")
        if what.isdigit():
            words.append(f"the branch to {what}" + (f" (circuit {which})" if which != "1" else ""))
        else:
            words.append(f"{'generator' if what == 'gen' else what} {which}" if which else f"the {what}")
    return ", ".join(words)


def _around_slacks(scope: Scope, splits: Splits) -> tuple[MoveTable, Ints]:
    """Where a slack generator would move, the other section does, so that the reference stays in the site."""
    network, moves = scope.network, splits.moves
    slacks = np.flatnonzero(np.isin(moves.terminal, network.port_start[Port.GENERATOR] + scope.slacks))
    rows = moves.start.searchsorted(slacks, "right") - 1
    if not len(rows):
        return moves, splits.bus
    bays = {bus: Bays.at(network, bus).flat for bus in set(splits.bus[rows].tolist())}
    moved = ({terminal for terminal, _ in moves.moves(row)} for row in rows)
    others = (
        tuple((t, NEW_SECTION) for t in bays[bus] if t not in section)
        for bus, section in zip(splits.bus[rows].tolist(), moved, strict=True)
    )
    kept = np.delete(np.arange(len(splits.bus)), rows)
    return MoveTable.joined([moves.take(kept), MoveTable.of(others)]), splits.bus[
        np.concatenate([kept, rows])
    ]


def _with_meter_variants(scope: Scope, splits: MoveTable, bus: Ints) -> tuple[MoveTable, Ints]:
    """The splits in order of their bus. At a metered bus each comes twice, the second time taking the PMU."""
    source = np.argsort(bus, kind="stable")
    source = np.repeat(source, 1 + scope.metered[bus[source]])
    takes_meter = np.diff(source, prepend=-1) == 0
    event, row = expand_ranges(splits.start[source], splits.start[source + 1] + takes_meter)
    is_meter = row == splits.start[source + 1][event]
    meters = scope.network.port_start[Port.METER] + bus[source][event]
    terminal = np.where(is_meter, meters, splits.terminal.take(row, mode="clip"))
    start = np.concatenate([[0], np.cumsum(np.diff(splits.start)[source] + takes_meter)])
    return MoveTable(start, terminal, np.full(len(terminal), NEW_SECTION)), bus[source]


SPLIT = BusSplit()
