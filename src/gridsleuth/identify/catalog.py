"""Every single event under consideration, with its prior, as arrays. No event object exists until shown."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsleuth.model.arrays import Bools, Floats, Ints, expand_ranges
from gridsleuth.model.bays import Bays
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
from gridsleuth.model.kinds import KINDS
from gridsleuth.model.moves import NEW_SECTION, MoveTable
from gridsleuth.model.network import Network, Port
from gridsleuth.model.settings import Settings
from gridsleuth.model.substations import Splits, split_table

KIND_NAMES = tuple(KINDS)
NONE, SPLIT = KIND_NAMES.index("none"), KIND_NAMES.index("split")


@dataclass(frozen=True, eq=False)
class Catalog:
    """Events are grouped in sites, each with one subspace that holds the fingerprints of all its events.

    The first `singles` events are a site each, and event 0 is always `none`. Each later site is a bus with
    its splits; it has none if they are too many to list.
    """

    network: Network
    moves: MoveTable
    kind: Ints
    log_prior: Floats
    singles: int
    site_start: Ints
    site_moves: MoveTable  # every terminal that any event of the site moves
    split_bus: Ints  # of each later site
    log_bus_prior: float  # of all the splits of one bus together

    def event(self, row: int) -> Event:
        return KINDS[KIND_NAMES[self.kind[row]]].of(self.network, self.moves.moves(row))

    @cached_property
    def unlisted_sites(self) -> Ints:
        return np.flatnonzero(np.diff(self.site_start) == 0)


def build_catalog(
    network: Network, energised: Bools, metered: Bools, settings: Settings, slacks: Ints | None = None
) -> Catalog:
    """`metered` marks the buses whose voltage is read: such a PMU may end up on either section of a split."""
    weights = settings.kind_weights()
    tables = {
        kind: KINDS[kind].table(network, energised)
        for kind in KINDS
        if kind in {*weights, "none"} - {"split"}
    }
    splits = split_table(network, energised & ("split" in weights), settings.layouts)
    split_bus = np.union1d(splits.bus, splits.unlisted)
    sizes = {kind: table.size for kind, table in tables.items()} | {"split": len(split_bus)}
    total = sum(weight for kind, weight in weights.items() if sizes[kind])
    if not total:
        cause = f"the network has no possible event of the kind {' or '.join(weights)}"
        raise InputError(cause, "Add other kinds to --kinds.", network.source)
    each = {
        kind: np.log(weights[kind] / total / size) if kind in weights and size else -np.inf
        for kind, size in sizes.items()
    }

    split_moves, bus = with_meter_variants(network, *_around_slacks(network, splits, slacks), metered)
    counts = np.bincount(bus, minlength=len(energised))
    singles = MoveTable.joined(list(tables.values()))
    repeats = [table.size for table in tables.values()]
    return Catalog(
        network,
        MoveTable.joined([singles, split_moves]),
        np.repeat([*map(KIND_NAMES.index, tables), SPLIT], [*repeats, len(bus)]),
        np.concatenate(
            [np.repeat([each[kind] for kind in tables], repeats), each["split"] - np.log(counts[bus])]
        ),
        singles.size,
        np.concatenate([np.arange(singles.size + 1), singles.size + np.cumsum(counts[split_bus])]),
        MoveTable.joined([singles, whole_buses(network, split_bus)]),
        split_bus,
        float(each["split"]),
    )


def _around_slacks(network: Network, splits: Splits, slacks: Ints | None) -> tuple[MoveTable, Ints]:
    """Where a slack generator would move, the other section does, so that the reference stays in the site."""
    terminals = network.port_start[Port.GENERATOR] + (np.empty(0, np.int64) if slacks is None else slacks)
    rows = (
        splits.moves.start.searchsorted(np.flatnonzero(np.isin(splits.moves.terminal, terminals)), "right")
        - 1
    )
    if not len(rows):
        return splits.moves, splits.bus
    bays = {bus: Bays.at(network, bus).flat for bus in set(splits.bus[rows].tolist())}
    moved = ({terminal for terminal, _ in splits.moves.moves(row)} for row in rows)
    others = (
        tuple((t, NEW_SECTION) for t in bays[bus] if t not in section)
        for bus, section in zip(splits.bus[rows].tolist(), moved, strict=True)
    )
    kept = np.delete(np.arange(len(splits.bus)), rows)
    return MoveTable.joined([splits.moves.take(kept), MoveTable.of(others)]), splits.bus[
        np.concatenate([kept, rows])
    ]


def with_meter_variants(
    network: Network, splits: MoveTable, bus: Ints, metered: Bools
) -> tuple[MoveTable, Ints]:
    """The splits in order of their bus. At a metered bus each comes twice, the second time taking the PMU."""
    source = np.argsort(bus, kind="stable")
    source = np.repeat(source, 1 + metered[bus[source]])
    takes_meter = np.diff(source, prepend=-1) == 0
    event, row = expand_ranges(splits.start[source], splits.start[source + 1] + takes_meter)
    is_meter = row == splits.start[source + 1][event]
    terminal = np.where(
        is_meter, network.port_start[Port.METER] + bus[source][event], splits.terminal.take(row, mode="clip")
    )
    start = np.concatenate([[0], np.cumsum(np.diff(splits.start)[source] + takes_meter)])
    return MoveTable(start, terminal, np.full(len(terminal), NEW_SECTION)), bus[source]


def whole_buses(network: Network, buses: Ints) -> MoveTable:
    """For each bus, the move of all that is on it."""
    home = np.concatenate(
        [np.where(network.terminal_connected, network.terminal_bus, -1), np.arange(len(network.buses))]
    )
    terminal = np.flatnonzero(np.isin(home, buses))
    terminal = terminal[np.argsort(home[terminal], kind="stable")]
    start = np.append(home[terminal].searchsorted(buses), len(terminal))
    return MoveTable(start, terminal, np.full(len(terminal), NEW_SECTION))
