"""Every single event under consideration, as arrays. No event object exists until one is shown."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsleuth.events import FAMILIES
from gridsleuth.events.family import Family, Hypotheses, Scope, Sizes
from gridsleuth.events.none import NONE
from gridsleuth.model.arrays import Bools, Floats, Ints, expand_ranges
from gridsleuth.model.change import Change
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.events import Event
from gridsleuth.model.moves import NEW_SECTION, MoveTable
from gridsleuth.model.network import Network
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.probes import VA, Probes
from gridsleuth.settings import Settings

Prior = dict[Family, float]  # each family's mass, not yet normalised


class Sites(NamedTuple):
    """Switchings in groups, each with one subspace that holds the fingerprints of all its members.

    The first `singles` are a site each. Each later site is a bus with whatever can happen to it.
    """

    switchings: MoveTable
    start: Ints
    extents: MoveTable  # every terminal that any switching of the site moves
    singles: int


@dataclass(frozen=True, eq=False)
class Catalog:
    """Hypotheses in the order of their switchings, which several may share. In a whole one, the first is `none`."""

    scope: Scope
    families: tuple[Family, ...]
    sites: Sites
    switching: Ints
    family: Ints
    place: Ints  # among its family's hypotheses
    sizes: tuple[Sizes | None, ...]  # by family
    log_share: Floats  # of its family's mass
    bus: Ints  # of each later site
    bus_share: Floats  # a row per family: how much of its mass each of those holds
    unlisted: Ints  # for each of those, the family whose events there are too many to list, or -1

    @cached_property
    def first(self) -> Ints:
        """Site k has the hypotheses first[k]:first[k + 1]."""
        return self.switching.searchsorted(self.sites.start)

    def at(self, sites: Ints) -> tuple[Ints, Ints, Ints]:
        """The hypotheses of these sites that have no size; the site of each; and its switching's place among theirs."""
        which, rows = expand_ranges(self.first[sites], self.first[sites + 1])
        plain = np.array([sizes is None for sizes in self.sizes])[self.family[rows]]
        which, rows = which[plain], rows[plain]
        counts = self.sites.start[sites + 1] - self.sites.start[sites]
        shift = np.cumsum(counts) - counts - self.sites.start[sites]
        return rows, sites[which], self.switching[rows] + shift[which]

    @cached_property
    def singles(self) -> tuple[Ints, Ints, Ints]:
        return self.at(np.arange(self.sites.singles))

    @cached_property
    def lasts(self) -> Bools:
        return np.array([family.lasts for family in self.families])[self.family]

    def change(self, row: int) -> Change:
        return Change(self.sites.switchings.moves(self.switching[row]), lasts=bool(self.lasts[row]))

    def event(self, row: int) -> Event:
        return self.families[int(self.family[row])].of(self.scope.network, self.change(row).moves)

    @cached_property
    def _is_possible(self) -> Bools:
        return np.asarray(
            (np.bincount(self.family, minlength=len(self.families)) + self.bus_share.sum(axis=1)) > 0
        )

    def log_masses(self, prior: Prior) -> Floats:
        """Of each family, among those that have any event here."""
        masses = np.array([prior.get(family, 0.0) for family in self.families]) * self._is_possible
        if not masses.any():
            cause = f"the network has no possible event of the kind {' or '.join(one.kind for one in prior)}"
            raise InputError(cause, "Add other kinds to --kinds.", self.scope.network.source)
        return np.asarray(np.log(masses / masses.sum(), out=np.full(len(masses), -np.inf), where=masses > 0))


def switchings(settings: Settings, user: str) -> Prior:
    return {FAMILIES[kind]: mass for kind, mass in settings.switching_weights(user).items()}


def scope_of(point: OperatingPoint, probes: Probes | None, settings: Settings) -> Scope:
    metered = np.zeros(len(point.vm), bool)
    if probes:
        metered[point.wiring.home[probes.terminal[probes.quantity <= VA]]] = True
    return Scope(
        point.network,
        point.vm > 0,
        point.drawn,
        metered,
        settings.layouts,
        point.slack,
        settings.response == "field",
    )


def build_catalog(
    scope: Scope, families: Sequence[Family], known: dict[Family, Hypotheses] | None = None
) -> Catalog:
    """`known` keeps each family's hypotheses for other catalogs of this scope."""
    families, known = tuple(dict.fromkeys([NONE, *families])), {} if known is None else known
    known |= {family: family.hypotheses(scope) for family in families if family not in known}
    return catalog_of(scope, families, [known[family] for family in families])


def listed_events(
    point: OperatingPoint, probes: Probes | None, settings: Settings
) -> tuple[Catalog, Ints, Floats]:
    """For a study or a bank, which take events one by one: a catalog, its rows that count, and their priors."""
    prior = switchings(settings, "this command")
    catalog = build_catalog(
        scope_of(point, probes, settings)._replace(slacks=np.empty(0, np.int64), practical=False),
        tuple(prior),
    )
    if unlisted := (catalog.unlisted >= 0).sum():
        warn(
            f"left out the splits of {unlisted} buses, which have too many to list; give their --arrangement"
        )
    log_prior = catalog.log_share + catalog.log_masses(prior)[catalog.family]
    rows = np.flatnonzero(np.isfinite(log_prior))
    return catalog, rows, np.exp(log_prior[rows])


def catalog_of(scope: Scope, families: tuple[Family, ...], listed: Sequence[Hypotheses]) -> Catalog:
    counts = [one.moves.size for one in listed]
    moves = MoveTable.joined([one.moves for one in listed])
    log_share = np.concatenate([one.log_share for one in listed])
    family = np.repeat(np.arange(len(listed)), counts)
    bus = np.concatenate([np.full(one.moves.size, -1) if one.bus is None else one.bus for one in listed])
    alone, together = np.flatnonzero(bus < 0), np.flatnonzero(bus >= 0)
    together = together[np.argsort(bus[together], kind="stable")]
    originals, original = _distinct(moves.take(alone))
    order, singles = np.argsort(original, kind="stable"), len(originals)
    buses = np.unique(np.concatenate([bus[together], *(one.unlisted for one in listed)]))
    bus_share, unlisted = np.zeros((len(listed), len(buses))), np.full(len(buses), -1)
    np.add.at(bus_share, (family[together], buses.searchsorted(bus[together])), np.exp(log_share[together]))
    for position, one in enumerate(listed):
        at = buses.searchsorted(one.unlisted)
        bus_share[position, at], unlisted[at] = np.exp(one.log_unlisted_share), position
    sites = Sites(
        moves.take(np.concatenate([alone[originals], together])),
        np.concatenate([np.arange(singles + 1), singles + bus[together].searchsorted(buses, "right")]),
        MoveTable.joined([moves.take(alone[originals]), whole_buses(scope.network, buses)]),
        singles,
    )
    rows = np.concatenate([alone[order], together])
    switching = np.concatenate([original[order], singles + np.arange(len(together))])
    place, sizes = rows - (np.cumsum(counts) - counts)[family[rows]], tuple(one.sizes for one in listed)
    return Catalog(
        scope,
        families,
        sites,
        switching,
        family[rows],
        place,
        sizes,
        log_share[rows],
        buses,
        bus_share,
        unlisted,
    )


def _distinct(table: MoveTable) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, in order, and each row's place among those. Rows are compared by a hash."""
    mixed = (table.terminal * 0x9E3779B1 + table.destination).astype(np.uint64)
    for _ in range(2):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9) + np.uint64(1)
    hashes = np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(mixed)])[table.start])
    _, first, which = np.unique(hashes, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[which]


def whole_buses(network: Network, buses: Ints) -> MoveTable:
    """For each bus, the move of all that is on it."""
    home = np.concatenate(
        [np.where(network.terminal_connected, network.terminal_bus, -1), np.arange(len(network.buses))]
    )
    terminal = np.flatnonzero(np.isin(home, buses))
    terminal = terminal[np.argsort(home[terminal], kind="stable")]
    start = np.append(home[terminal].searchsorted(buses), len(terminal))
    return MoveTable(start, terminal, np.full(len(terminal), NEW_SECTION))
