"""Simultaneous events, grown from the residual of the best smaller sets and solved exactly."""

from itertools import chain, combinations
from math import lgamma, log

import numpy as np

from gridsleuth.identify.search.pool import Block, total_fit
from gridsleuth.identify.search.refine import Search
from gridsleuth.model.arrays import Bools, Floats, Ints, largest_first
from gridsleuth.model.change import Change
from gridsleuth.model.events import Event, simultaneous
from gridsleuth.model.moves import combine

Rows = tuple[int, ...]  # of the catalog
MOST_MOVED = 3  # terminals: two bays and a PMU


class Combinations:
    """`odds` is the prior odds of one more event."""

    def __init__(self, search: Search, odds: float) -> None:
        self.search, self.catalog, self.tuning, self.odds = search, search.catalog, search.tuning, odds
        self.entries: dict[Rows, int] = {}
        self.grown: set[Rows] = set()

    def grow(self, most: int) -> None:
        best: list[Rows] = [(row,) for row in self._partners(())]
        for size in range(2, most + 1):
            seeds = best
            for _ in range(self.tuning.rounds):
                if not self._extend([seed for seed in dict.fromkeys(seeds) if seed not in self.grown]):
                    break
                joint = self.search.joint
                sized = [rows for rows in self.entries if len(rows) == size]
                best = sorted(sized, key=lambda rows: -joint[self.entries[rows]])[: self.tuning.seeds]
                # Events change each other's size, so each member is looked for again, given the others.
                seeds = [rows[:k] + rows[k + 1 :] for rows in best for k in range(size)]
                if self.search.budget.is_spent:
                    break
            best = [rows for rows in best if len(rows) == size]

    def add_neighbours(self) -> None:
        """Pair the best few events with those that share a bus with them, as protection does."""
        catalog, search = self.catalog, self.search
        rows, home = catalog.singles[0], search.lead.sensitivity.circuit.wiring.home
        moves = catalog.sites.switchings.take(catalog.switching[rows])

        def owners(touched: Bools) -> Ints:
            return np.unique(moves.start.searchsorted(np.flatnonzero(touched), "right") - 1)

        sets = []
        for entry in largest_first(search.joint[: len(rows)], self.tuning.neighbour_seeds).tolist():
            partners = rows[owners(np.isin(home[moves.terminal], home[[*dict(moves.moves(entry))]]))]
            alike = partners[catalog.family[partners] == catalog.family[rows[entry]]]
            sets += [tuple(sorted((int(rows[entry]), partner))) for partner in alike.tolist()]
        # A leader that moves two bays may stand in for an event at each, though neither fits alone.
        moved = np.array([*dict(search.change(search.leader).moves)], np.int64)
        if len(moved) > MOST_MOVED:  # then those that it leaves behind may be two
            moved = np.setdiff1d(catalog.scope.network.terminals_at(home[moved[0]]), moved)
        if len(moved) <= MOST_MOVED:
            each = owners(np.isin(moves.terminal, moved))
            sets[:0] = combinations(rows[each[np.diff(moves.start)[each] <= 2]].tolist(), 2)
        self._add(sets)

    def _change(self, rows: Rows) -> Change:
        return Change(combine(self.catalog.change(row).moves for row in rows))

    def _log_prior(self, rows: Rows) -> float:
        """Events are independent, but that protection often takes a neighbour too. A fault was on one of them."""
        search, catalog, listed = self.search, self.catalog, np.array(rows)
        alone = catalog.log_share[listed] + search.log_masses[catalog.family[listed]]
        placed = search.log_priors(catalog, listed, search.log_masses) - alone
        log_prior = alone.sum() + (len(rows) - 1) * log(self.odds) + lgamma(len(rows) + 1)
        home = search.lead.sensitivity.circuit.wiring.home
        buses = [set(home[[*dict(catalog.change(row).moves)]].tolist()) for row in rows]
        if catalog.scope.practical and self.tuning.neighbour_odds and len(rows) == 2 and buses[0] & buses[1]:
            second = search.log_masses[catalog.family[listed]][::-1] + log(self.tuning.neighbour_odds)
            log_prior = np.logaddexp.reduce([log_prior, *(alone + second)])
        return float(log_prior + np.logaddexp.reduce(placed) - log(len(rows)))

    def _partners(self, seed: Rows) -> list[int]:
        """The single events that best fit what the seed leaves, at their own size and at any."""
        catalog, singles, count, ranked = self.catalog, self.catalog.sites.singles, self.tuning.partners, []
        for one in (one for one in self.search.likelihoods if one.view.shows(True)):
            (outcome,) = one.response.solve([one.shown(self._change(seed))])
            if outcome is None:
                return []
            left = one.screen.project(one.change - one.fingerprints([outcome])[0])
            sites = np.concatenate(
                [np.arange(1, singles), singles + largest_first(left.gains[singles:], count)]
            )
            rows, site, place = catalog.at(sites)
            log_prior = (
                np.where(catalog.lasts[rows], catalog.log_share[rows], -np.inf)
                + self.search.log_masses[catalog.family[rows]]
            )
            estimate = one.screen.bounds(left, sites, one.allowance()).estimate[place]
            for misfit in (estimate, np.where(site < singles, left.square - left.gains[site], np.inf)):
                ranked.append(rows[largest_first(log_prior - one.cost(misfit), count)].tolist())
        return list(dict.fromkeys(chain.from_iterable(zip(*ranked, strict=False))))

    def _extend(self, seeds: list[Rows]) -> bool:
        """The best seeds and their best partners come first, since the budget may not reach to all."""
        seeds = seeds[: int(min(self.search.budget.next_share / self.tuning.partners, len(seeds)))]
        self.grown.update(seeds)
        ranked = [
            ((1 + first) * (1 + second), tuple(sorted((*seed, partner))))
            for first, seed in enumerate(seeds)
            for second, partner in enumerate(self._partners(seed))
        ]
        return self._add([rows for _, rows in sorted(ranked)])

    def _add(self, sets: list[Rows]) -> bool:
        catalog, search = self.catalog, self.search
        sets = [rows for rows in dict.fromkeys(sets) if rows not in self.entries and self._compatible(rows)]
        sets = sets[: int(min(search.budget.next_share, len(sets)))]
        changes = [self._change(rows) for rows in sets]
        solved = {k: results for k, results in enumerate(search.outcomes(changes)) if results} if sets else {}
        if not solved:
            return False
        sets = [sets[k] for k in solved]
        changes = [changes[k] for k in solved]
        likelihoods = search.likelihoods

        def event(position: int, _: object) -> Event:
            return simultaneous(map(catalog.event, sets[position]))

        def fits(widening: float) -> tuple[Floats, Floats]:
            prints = ([results[one].fingerprint for results in solved.values()] for one in likelihoods)
            misfits = (
                one.screened_misfits(np.array(own), widening)
                for one, own in zip(likelihoods, prints, strict=True)
            )
            estimate, bound = total_fit(likelihoods, map(np.array, misfits))
            return estimate, bound

        block = Block(lambda k, _: changes[k], event, fits, np.full(len(sets), -1))
        entries = search.add(block, np.array([*map(self._log_prior, sets)])).tolist()
        self.entries |= dict(zip(sets, entries, strict=True))
        search.results |= dict(zip(entries, solved.values(), strict=True))
        search.refine()
        return True

    def _compatible(self, rows: Rows) -> bool:
        """No element is switched twice, and no site has two events."""
        terminals = [terminal for terminal, _ in self._change(rows).moves]
        sites = self.catalog.first.searchsorted(rows, "right")
        return (
            bool(self.catalog.lasts[list(rows)].all())
            and len(set(terminals)) == len(terminals)
            and len(set(sites.tolist())) == len(rows)
        )
