"""The probability of every event, with no more exact work than can change it.

Every event starts with the screen's estimate of its fit and a bound on it. Those whose probability could differ
materially between the two are solved exactly and scored, as far as the budget goes.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Protocol

import numpy as np

from gridsleuth.identify.catalog import Catalog, Prior
from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.search.budget import Budget
from gridsleuth.identify.search.partitions import PartitionSearch
from gridsleuth.identify.search.pool import SCORED, Block, Pool, log_sum, total_fit
from gridsleuth.identify.search.screen import Screen
from gridsleuth.identify.search.sized import sized_block
from gridsleuth.model.arrays import Bools, Floats, Ints, largest_first
from gridsleuth.model.moves import NEW_SECTION, MoveTable

ONLY_SITE = np.zeros(1, np.int64)


class Places(Protocol):
    """Log odds that evidence about the place alone adds."""

    def of_switchings(self, table: MoveTable) -> Floats: ...

    def of_buses(self, buses: Ints) -> Floats: ...


class Search(Pool):
    def __init__(
        self,
        catalog: Catalog,
        prior: Prior,
        likelihoods: Sequence[Likelihood],
        budget: Budget,
        exhaustive: bool,
        places: Places | None = None,
    ) -> None:
        super().__init__(likelihoods, budget)
        self.catalog, self.exhaustive = catalog, exhaustive
        self.places, self.log_masses = places, catalog.log_masses(prior)
        self.partly_searched: dict[int, PartitionSearch] = {}  # by bus
        self.unsearched = list[int]()  # such buses that might have mattered, past the most that are searched
        self.joint = np.empty(0)  # `log_joint` when the search last came to rest
        self.log_unexplored = -np.inf  # and the joint that the budget left to estimates, which that lacks
        self._log_bus_prior = np.log(np.exp(self.log_masses) @ catalog.bus_share + 1e-300)
        self._log_bus_prior += places.of_buses(catalog.bus) if places else 0.0
        self._closed, self._room = np.ones(len(catalog.bus), bool), budget.listed
        self._last_opened: tuple[Ints, Ints] | None = None  # buses, and their entries

    def run(self, pilot: int = 0) -> "Search":
        """Entry 0, no change, is always scored, so that there is a leader. The best guesses set a bar to clear."""
        self._add_singles()
        self.evaluate(
            [*dict.fromkeys([0, pilot, *largest_first(self.estimate + self.log_prior, 2).tolist()])]
        )
        self.refine()
        return self

    def pilot(self) -> int:
        """A first guess: the entry of a single event, which is the same in any search of this catalog."""
        self._add_singles()
        entries = largest_first(self.estimate + self.log_prior, self.tuning.pilots).tolist()
        self.solve(entries)

        def fit(entry: int) -> float:
            results = self.results[entry].items()
            misfits = (one.screened_misfits(own.fingerprint[None], 1.0).estimate for one, own in results)
            return float(total_fit(self.likelihoods, misfits)[0] + self.log_prior[entry])

        return max(self.results, key=fit, default=0)

    def _add_singles(self) -> None:
        screens = [one.screen for one in self.likelihoods]
        self._add_sites(self.catalog, screens, np.arange(self.catalog.sites.singles), self.log_masses)
        for position, sizes in enumerate(self.catalog.sizes):
            if sizes and len(sizes.terminal) and self.log_masses[position] > -np.inf:
                block, rows = sized_block(self.catalog, position, self.likelihoods, self.lead)
                self.add(block, self.log_priors(self.catalog, rows, self.log_masses))

    def place_odds(self, table: MoveTable) -> Floats:
        return self.places.of_switchings(table) if self.places else np.zeros(table.size)

    def log_priors(self, catalog: Catalog, rows: Ints, log_masses: Floats) -> Floats:
        log_prior = catalog.log_share[rows] + log_masses[catalog.family[rows]]
        if self.places:
            site = catalog.first.searchsorted(rows, "right") - 1 - catalog.sites.singles
            at_bus = np.append(self.places.of_buses(catalog.bus), 0.0)[np.maximum(site, -1)]
            log_prior += np.where(
                site >= 0, at_bus, self.place_odds(catalog.sites.switchings.take(catalog.switching[rows]))
            )
        return np.asarray(log_prior)

    def _add_sites(
        self, catalog: Catalog, screens: Sequence[Screen], sites: Ints, log_masses: Floats
    ) -> Ints:
        singles, likelihoods = catalog.sites.singles, self.likelihoods
        rows, site, place = catalog.singles if sites[0] < singles else catalog.at(sites)

        def fits(widening: float) -> tuple[Floats, Floats]:
            misfits = []
            for screen, one in zip(screens, likelihoods, strict=True):
                both = np.array(screen.bounds(one.projection, sites, one.allowance(widening))).take(
                    place, axis=1
                )
                shown = np.array([one.view.shows(family.lasts) for family in catalog.families])
                misfits.append(
                    both if shown.all() else np.where(shown[catalog.family[rows]], both, one.null_misfit)
                )
            estimate, bound = total_fit(likelihoods, misfits)
            return estimate, bound

        bus, switchings = np.full(len(rows), -1), catalog.sites.switchings
        if sites[0] >= singles:
            parts = switchings.destination[switchings.start[catalog.switching[rows]]] <= NEW_SECTION
            bus[parts] = catalog.bus[site[parts] - singles]
        block = Block(lambda k, _: catalog.change(rows[k]), lambda k, _: catalog.event(rows[k]), fits, bus)
        return self.add(block, self.log_priors(catalog, rows, log_masses))

    @property
    def surprise(self) -> float:
        """By how much the leader fits better than its own bound allowed. So may others."""
        return max(self.scored[self.leader] - self.foreseen[self.leader][1] - self.shift(lenient=True), 0.0)

    def _far_fetched(self, linear: Floats) -> Floats:
        """The log odds against an exact fit matching the leader's, given a `linear` one that is far worse.

        A look-alike's linear fingerprint is off by about as much as the leader's was.
        """
        tuning, level = self.tuning, self.scored[self.leader] - self.shift(lenient=True)
        times, least, power, most = (
            tuning.exact_misses if self.lead.response.exact else tuning.uncertain_misses
        )
        usual = times * (abs(self.foreseen[self.leader][0] - level) + least)
        misses = np.where(linear > -np.inf, level - linear, 0.0)
        return np.minimum(power * np.log(np.maximum(misses / usual, 1.0)), most)

    def refine(self) -> None:
        batch, opening, buses = 2, 1, self.lead.sensitivity.buses
        share, left = self.budget.next_share, self.budget.left
        site_misfits = (
            one.screen.site_bounds(one.projection, one.allowance(self.widening)) for one in self.likelihoods
        )
        site_bound = total_fit(self.likelihoods, site_misfits) + self._log_bus_prior
        while True:
            joint = self.log_joint()
            shift = self.shift(lenient=True) + self.surprise
            entries, bound, floor = self._in_doubt(joint, shift)
            is_spent = left < np.inf and left - self.budget.left >= share
            if not is_spent and self._open_sites(site_bound, bound.max(initial=floor) - shift, opening):
                opening *= 2
            elif len(entries) and not is_spent:
                # A linear fingerprint can be far off, so the best bounds take turns with the best estimates.
                rank = np.where(joint[entries] > -np.inf, 0.5 * (joint[entries] + bound), bound - 10)
                turns = zip(
                    *(entries[largest_first(key, batch)].tolist() for key in (rank, bound)), strict=True
                )
                self.evaluate([*dict.fromkeys(chain.from_iterable(turns))][:batch])
                batch = min(4 * batch, 1024 if self.exhaustive else min(max(30_000 // buses, 2), 32))
            elif is_spent or not (self.partly_searched and self._climb(joint)):
                break
        # An estimate alone names no event.
        unexplored = np.minimum(joint[entries], self.known(self.leader))
        self.joint, joint[entries] = joint, -np.inf
        closed = self._closed & (site_bound > floor - shift) & (is_spent or self._room <= 0)
        self.log_unexplored = log_sum(np.append(unexplored, self._log_joint_of(closed, site_bound)))

    def _log_joint_of(self, closed: Bools, site_bound: Floats) -> float:
        """Of buses that were never opened. It is to their bounds as that of the last opened ones is to theirs."""
        if not (self._last_opened and closed.any()):
            return -np.inf
        buses, entries = self._last_opened
        return log_sum(site_bound[closed]) + log_sum(self.log_joint()[entries]) - log_sum(site_bound[buses])

    def _in_doubt(self, joint: Floats, shift: float) -> tuple[Ints, Floats, float]:
        """The entries that are worth exact work, the bounds on their log joints, and the least that could be."""
        tuning, best = self.tuning, self.known(self.leader)
        material = self.lead.view.material(tuning, self.lead.response.exact) * max(
            self.lead.sensitivity.buses / tuning.material_buses, 1.0
        )
        total = log_sum(joint) if best > -np.inf and not self.exhaustive else -np.inf
        bound, floor = self.bound + self.log_prior + shift, total + np.log(material)
        entries = np.flatnonzero(bound > floor)
        bound = bound[entries]
        if total == -np.inf:
            return entries, bound, floor
        bound -= self._far_fetched(self.estimate[entries])
        chance = np.exp(joint[entries] - total)
        doubt = np.exp(np.minimum(bound - total, 50)) - chance
        worth = (doubt > material) | (chance > tuning.shown) | (joint[entries] > best)
        return entries[worth], bound[worth], floor

    def _open_sites(self, site_bound: Floats, bar: float, opening: int) -> bool:
        """Bring in the events of the buses with the best bounds, among those that could matter."""
        catalog, screens = self.catalog, [one.screen for one in self.likelihoods]
        wanted = np.flatnonzero(self._closed & (site_bound > bar))
        if not len(wanted) or self._room <= 0:
            return False
        bound, sites, deep = site_bound[wanted], catalog.sites.singles + wanted, catalog.unlisted[wanted] >= 0
        listed = catalog.first[sites + 1] - catalog.first[sites]
        if bar > -np.inf:
            at_best = (one.projection.square - one.projection.gains[sites] for one in self.likelihoods)
            bound -= self._far_fetched(total_fit(self.likelihoods, at_best))
            # The bound lets a site take 2σ more of the noise than usual, which few of its events can do at once.
            most = np.sqrt(2 * self.lead.screen.spaces.ranks[sites]) if self.lead.response.exact else np.inf
            bound -= np.minimum(np.log(np.maximum(listed, 1)), most)
        if deep.any():
            bound[deep] = self._unlisted_bound(sites[deep], bound[deep])
        best = largest_first(bound, min(32 * opening, int((bound > bar).sum())))
        best = best[np.cumsum(listed[best]) - listed[best] < self._room]
        wanted, deep, self._room = wanted[best], deep[best], self._room - listed[best].sum()
        room = int(len(self.partly_searched) < self.tuning.most_searched_buses or self.exhaustive)
        if not room:
            self._closed[wanted[deep]] = False
            self.unsearched += catalog.bus[wanted[deep]].tolist()
        self._closed[wanted[~deep]] = self._closed[wanted[deep][:room]] = False
        if (~deep).any():
            opened = np.sort(wanted[~deep])
            self._last_opened = (
                opened,
                self._add_sites(catalog, screens, catalog.sites.singles + opened, self.log_masses),
            )
        for position in wanted[deep][:room].tolist():
            partitions = PartitionSearch(
                catalog, self.likelihoods, self.lead, catalog.sites.singles + position
            )
            self.partly_searched[partitions.bus] = partitions
            if batch := partitions.by_bound():
                self._add_partitions(partitions.bus, *batch)
        return len(wanted) > 0

    def _add_partitions(self, bus: int, catalog: Catalog, screens: Sequence[Screen]) -> None:
        position = self.catalog.bus.searchsorted(bus)
        family = self.catalog.unlisted[position : position + 1]
        self._add_sites(
            catalog,
            screens,
            ONLY_SITE,
            self.log_masses[family] + np.log(self.catalog.bus_share[family, position]),
        )

    def _climb(self, joint: Floats) -> bool:
        """At a bus that is searched by bound, bring in the neighbours of the likeliest partitions."""
        entries, grew = np.flatnonzero((joint > joint.max() - 3) & (self.stage == SCORED)), False
        for entry in entries[largest_first(joint[entries], 4)].tolist():
            block, position = self.locate(entry)
            partitions = self.partly_searched.get(int(block.bus[position]))
            if partitions and (neighbours := partitions.around(self.change(entry).moves)):
                self._add_partitions(partitions.bus, *neighbours)
                grew = True
        return grew

    def _unlisted_bound(self, sites: Ints, bound: Floats) -> Floats:
        """A wide subspace takes up noise that none of its partitions can, and only a beam of them is tried.

        So such a bus is searched only if it holds clearly more of the change than the leader accounts for.
        """
        extents, lead = self.catalog.sites.extents, self.lead
        bays = extents.start[sites + 1] - extents.start[sites] - 1
        width, better = lead.screen.widths[sites], np.zeros(len(sites), bool)
        for one, screened in self.screened.items():
            gain = screened - one.projection.square + one.projection.gains[sites]
            better |= gain > width + 2 * np.sqrt(2 * width)
        tried = np.minimum(np.log(self.tuning.partition_beam) - (bays - 1) * np.log(2), 0.0)
        bound = bound - 0.5 * (width - lead.projection.noise_gains[sites]) + tried
        return np.where(better | (self.log_prior[self.leader] == -np.inf), bound, -np.inf)

    def withdraw(self, entries: list[int]) -> None:
        super().withdraw(entries)
        self.refine()

    def widen(self) -> None:
        """Search again with larger allowances: the truth may be further from linear than is usual."""
        self.widen_bounds()
        self.refine()
