"""Which ways each bus can split: by its real breakers, by a named arrangement, or into every partition."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Bools, Ints, expand_ranges
from gridsleuth.model.bays import Bays, named_bays
from gridsleuth.model.breakers import MOST_CUTS, breaker_cuts
from gridsleuth.model.errors import InputError
from gridsleuth.model.moves import NEW_SECTION, MoveTable
from gridsleuth.model.network import Network, Port

STYLES = ("any", "ring", "breaker-and-a-half", "double-bus", "single-bus")
MOST_LISTED_BAYS = 11  # a bus with more has over 1,000 partitions, which are searched by bound instead


@dataclass(frozen=True)
class Arrangement:
    """A bus's layout. `bays` are named as in a split event; if left out, they are taken in that order.

    A ring lists them as they go round. A breaker-and-a-half lists each diameter's two, the one next to the
    first bar before the other, with `-` for a spare. A double bus lists those on one of its bars.
    """

    style: str = "any"
    bays: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.style not in STYLES:
            raise InputError(f"{self.style!r} is not an arrangement", f"Use one of: {', '.join(STYLES)}.")

    def sections(self, network: Network, bus: int) -> Iterator[set[int]] | None:
        """One side of each split that this layout permits; None if it permits all."""
        if self.style == "any" or (self.style == "double-bus" and not self.bays):
            return None
        bays = self.resolve(network, bus)
        if self.style == "ring":
            return (set().union(*bays[first:end]) for first, end in combinations(range(len(bays)), 2))
        if self.style == "breaker-and-a-half":
            return _breaker_and_a_half(bays)
        return iter([set().union(*bays)] if self.style == "double-bus" else [])

    def resolve(self, network: Network, bus: int) -> list[set[int]]:
        if not self.bays:
            return [set(bay) for bay in Bays.at(network, bus).terminals]
        named = iter(named_bays(network, bus, [name for name in self.bays if name != "-"]))
        bays = [set() if name == "-" else next(named) for name in self.bays]
        listed = sorted(terminal for bay in bays for terminal in bay)
        if self.style in ("ring", "breaker-and-a-half") and listed != sorted(Bays.at(network, bus).flat):
            raise InputError(
                f"the {self.style} of bus {network.buses.number[bus]} does not list each of its bays once",
                "List every branch and generator in service there, and `load` and `shunt` if it has them.",
            )
        return bays


def _breaker_and_a_half(bays: list[set[int]]) -> Iterator[set[int]]:
    """A diameter leaves both bars, or one breaker opens in every diameter and the bars part."""
    diameters = list(zip(bays[::2], [*bays[1::2], set()], strict=False))
    yield from (first | second for first, second in diameters)
    for choice in product(*((set(), second, first | second) for first, second in diameters)):
        yield set().union(*choice)


@dataclass(frozen=True)
class Layouts:
    """Arrangements by bus number. Other buses go by their breakers if the model has them, else by `default`."""

    default: Arrangement = field(default_factory=Arrangement)
    by_bus: Mapping[int, Arrangement] = field(default_factory=dict)


class Splits(NamedTuple):
    moves: MoveTable
    bus: Ints  # of each listed split
    unlisted: Ints  # buses with too many partitions to list


def split_table(network: Network, energised: Bools, layouts: Layouts | None = None) -> Splits:
    layouts = layouts or Layouts()
    census = _AllBays.of(network)
    unknown = energised & ~network.buses.is_star & (census.branches > 0) & (census.bays > 3)
    special = {network.bus_index(number) for number in layouts.by_bus}
    if network.switchgear:
        special |= set(network.switchgear.nodes.bus.tolist())
    if layouts.default.style != "any":
        special = set(range(len(unknown)))
    sections: list[tuple[int, tuple[int, ...]]] = []
    for bus in sorted(special & set(np.flatnonzero(energised & (census.branches > 0)).tolist())):
        permitted = _permitted(network, bus, layouts)
        if permitted is not None:
            unknown[bus] = False
            sections += [(bus, section) for section in permitted]
    known = MoveTable.of(tuple((terminal, NEW_SECTION) for terminal in section) for _, section in sections)
    listed = census.bays <= MOST_LISTED_BAYS
    every, their_bus = census.partitions(np.flatnonzero(unknown & listed))
    buses = np.concatenate([np.array([bus for bus, _ in sections], np.int64), their_bus])
    return Splits(MoveTable.joined([known, every]), buses, np.flatnonzero(unknown & ~listed))


def _permitted(network: Network, bus: int, layouts: Layouts) -> list[tuple[int, ...]] | None:
    stated = layouts.by_bus.get(int(network.buses.number[bus]))
    cuts = None if stated else breaker_cuts(network, bus)
    sides = map(set, cuts) if cuts is not None else (stated or layouts.default).sections(network, bus)
    some = None if sides is None else list(islice(sides, MOST_CUTS + 1))
    if some is None or len(some) > MOST_CUTS or network.buses.is_star[bus]:
        return None
    bays = Bays.at(network, bus)
    sections = dict.fromkeys(tuple(bays.second_section(side)) for side in some)
    return [section for section in sections if bays.is_true_split(list(section))]


def partition_count(bays: int) -> float:
    return 2.0 ** (bays - 1) - 1 - bays


@cache
def _masks(bays: int) -> Ints:
    """Bit k says that bay k moves. The first bay stays, and each section has at least two."""
    masks = np.arange(0, 2**bays, 2)
    moved = np.bitwise_count(masks)
    return masks[(moved >= 2) & (moved <= bays - 2)]


class _AllBays(NamedTuple):
    """`Bays` for every bus at once."""

    start: Ints
    terminal: Ints
    bay: Ints
    bays: Ints
    branches: Ints

    @staticmethod
    def of(network: Network) -> "_AllBays":
        buses, first = len(network.buses), network.port_start
        terminal = np.flatnonzero(network.terminal_connected)
        rank = np.where(terminal < first[Port.GENERATOR], terminal % max(len(network.branches), 1), terminal)
        rank = np.where(terminal < first[Port.LOAD], rank, first[first.searchsorted(terminal, "right") - 1])
        order = np.lexsort((rank, network.terminal_bus[terminal]))
        terminal, rank = terminal[order], rank[order]
        bus = network.terminal_bus[terminal]
        opens_bay = (np.diff(rank, prepend=-1) != 0) | (np.diff(bus, prepend=-1) != 0)
        count = np.bincount(bus[opens_bay], minlength=buses)
        bay = np.cumsum(opens_bay) - 1 - (np.cumsum(count) - count)[bus]
        branches = np.bincount(bus[terminal < first[Port.GENERATOR]], minlength=buses)
        return _AllBays(bus.searchsorted(np.arange(buses + 1)), terminal, bay, count, branches)

    def partitions(self, buses: Ints) -> tuple[MoveTable, Ints]:
        masks = [_masks(count) for count in self.bays[buses].tolist()]
        bus = np.repeat(buses, [len(some) for some in masks])
        mask = np.concatenate([np.empty(0, np.int64), *masks])
        event, row = expand_ranges(self.start[bus], self.start[bus + 1])
        moved = (mask[event] >> self.bay[row]) & 1 == 1
        start = event[moved].searchsorted(np.arange(len(bus) + 1))
        return MoveTable(start, self.terminal[row[moved]], np.full(start[-1], NEW_SECTION)), bus
