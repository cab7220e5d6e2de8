"""The events in the running, each screened, solved or scored, and the likeliest of the scored ones."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.likelihood import UNNOTICED, Likelihood
from gridsleuth.identify.search.scoring import Case, Result, Score, Size, Sizing, ViewScore, score
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.change import Change
from gridsleuth.model.events import Event

SCREENED, SOLVED, SCORED, UNSOLVABLE = range(4)


class Block(NamedTuple):
    """Entries of the pool that came from one source. Its functions must not hold the search, which holds them."""

    change: Callable[[int, Size | None], Change]
    event: Callable[[int, Size | None], Event]
    fits: Callable[[float], tuple[Floats, Floats]]  # `total_fit` as estimated and at best, given the widening
    bus: Ints  # that each parts in two; otherwise -1
    sizing: Callable[[int, Size | None], Sizing] | None = None


def total_fit(likelihoods: Sequence[Likelihood], misfits: Iterable[Floats]) -> Floats:
    """Minus the cost of misfits in each view, weighted and added: a log-likelihood but for a constant."""
    return np.asarray(
        sum(-one.weight * one.cost(some) for one, some in zip(likelihoods, misfits, strict=True))
    )


class Pool:
    def __init__(self, likelihoods: Sequence[Likelihood]) -> None:
        self.likelihoods, self.widening = likelihoods, 1.0
        self.lead = max(likelihoods, key=lambda one: one.view.authority)
        self.tuning = self.lead.tuning
        self.blocks: list[Block] = []
        self.block_start = [0]
        self.log_prior, self.stage = np.empty(0), np.empty(0, np.int8)
        self.estimate, self.bound = np.empty(
            (2, 0)
        )  # of each entry's `total_fit`; `shift` makes them likelihoods
        self.foreseen: dict[int, tuple[float, float]] = {}  # those two before each solve
        self.scored: dict[int, float] = {}  # log-likelihoods
        self.results: dict[int, dict[Likelihood, Result]] = {}
        self.stretches: dict[int, float] = {}  # of their fingerprints in the leading view, as fitted
        self.sizes: dict[int, Size] = {}
        self.best: Score  # the leader's
        self._sizings: dict[int, Sizing] = {}
        self._unsolvable: list[int] = []
        self._resized: set[int] = set()
        self._changes: dict[int, Change] = {}
        self.solves = self.effort = self.scores = self.leader = 0

    def add(self, block: Block, log_prior: Floats) -> Ints:
        first, (estimate, bound) = len(self.log_prior), block.fits(self.widening)
        self.blocks.append(block)
        self.block_start.append(first + len(log_prior))
        self.log_prior = np.concatenate([self.log_prior, log_prior])
        self.stage = np.concatenate([self.stage, np.zeros(len(log_prior), np.int8)])
        self.estimate, self.bound = (
            np.concatenate([self.estimate, estimate]),
            np.concatenate([self.bound, bound]),
        )
        return np.arange(first, len(self.log_prior))

    def locate(self, entry: int) -> tuple[Block, int]:
        position = bisect_right(self.block_start, entry) - 1
        return self.blocks[position], entry - self.block_start[position]

    def change(self, entry: int) -> Change:
        if entry not in self._changes:
            block, position = self.locate(entry)
            self._changes[entry] = block.change(position, self.size(entry))
        return self._changes[entry]

    def size(self, entry: int) -> Size | None:
        sizing = self._sizing(entry)
        return self.sizes.get(entry) or (sizing and sizing.size)

    def _sizing(self, entry: int) -> Sizing | None:
        """At the size with which it is solved."""
        block, position = self.locate(entry)
        if block.sizing and entry not in self._sizings:
            self._sizings[entry] = block.sizing(position, self.sizes.get(entry))
        return self._sizings.get(entry)

    def event(self, entry: int) -> Event:
        block, position = self.locate(entry)
        return block.event(position, self.size(entry))

    def solve(self, entries: Ints) -> None:
        entries = entries[self.stage[entries] == SCREENED]
        if not len(entries):
            return
        changes = [self.change(entry) for entry in entries.tolist()]
        by_view = [one.response.solve([*map(one.shown, changes)]) for one in self.likelihoods]
        exists = np.array([None not in outcomes for outcomes in zip(*by_view, strict=True)])
        self.solves += len(changes)
        self.effort += len(changes) + self.tuning.failure_cost * int((~exists).sum())
        self.stage[entries] = np.where(exists, SOLVED, UNSOLVABLE)
        self.foreseen |= {entry: (self.estimate[entry], self.bound[entry]) for entry in entries.tolist()}
        # Where the model is not exact, an event with no solution at all keeps its linear estimate.
        unsolvable = self.estimate[entries] - (np.inf if self.lead.response.exact else 0.0)
        self.estimate[entries], self.bound[entries] = (
            np.where(exists, 0.0, unsolvable),
            np.where(exists, 0.0, -np.inf),
        )
        self._unsolvable += entries[~exists].tolist()
        entries = entries[exists]
        self.results |= {entry: {} for entry in entries.tolist()}
        for one, outcomes in zip(self.likelihoods, by_view, strict=True):
            solved = [outcome for outcome, kept in zip(outcomes, exists, strict=True) if kept and outcome]
            fingerprints = one.fingerprints(solved)
            misfits, lower = one.screened_misfits(fingerprints, self.widening)
            self.bound[entries] -= one.weight * one.cost(lower)
            self.estimate[entries] -= one.weight * one.cost(misfits)
            for entry, result in zip(
                entries.tolist(), map(Result, solved, fingerprints, misfits.tolist()), strict=True
            ):
                self.results[entry][one] = result
        for entry in entries.tolist():
            if sizing := self._sizing(entry):  # a size can still be refined, and its freedom has a price
                self.estimate[entry] += sizing.log_occam
                at_best = max(self.bound[entry] + sizing.log_occam, self.foreseen[entry][0])
                self.bound[entry] = at_best + self.tuning.size_slack

    def evaluate(self, entries: Ints) -> None:
        """Solve and score."""
        self.solve(entries)
        listed = entries[self.stage[entries] == SOLVED].tolist()
        if not listed:
            return
        self.stage[listed], self.scores = SCORED, self.scores + len(listed)
        self.estimate[listed] = self.bound[listed] = -np.inf
        scored = dict(zip(listed, score(self.likelihoods, [*map(self.case, listed)]), strict=True))
        self.scored |= {entry: one.log_likelihood for entry, one in scored.items()}
        self.stretches |= {entry: one.views[self.lead].stretch for entry, one in scored.items()}
        self.sizes |= {entry: one.size for entry, one in scored.items() if one.size}
        again = self._resize(listed)
        self.leader = max([self.leader, *(entry for entry in listed if entry not in again)], key=self.known)
        if self.leader in scored:  # only its score is kept, since a covariance is as large as the network
            self.best = scored[self.leader]
        if again:
            self.evaluate(np.array(again))

    def _resize(self, entries: list[int]) -> list[int]:
        """Those that matter and whose size has outrun their slopes are taken back, once, to be solved there."""
        bar, again = max(map(self.known, [self.leader, *entries])) - self.tuning.decisive, []
        for entry in (one for one in entries if one in self.sizes and one not in self._resized):
            old, new = self._sizings[entry].size.amount, self.sizes[entry].amount
            if abs(new - old) > self.tuning.resize * abs(old) and self.known(entry) > bar:
                again.append(entry)
                del self._sizings[entry], self._changes[entry], self.scored[entry], self.results[entry]
                self.stage[entry], self.estimate[entry] = SCREENED, self.foreseen[entry][0]
        self._resized.update(again)
        return again

    def case(self, entry: int) -> Case:
        return Case(self.change(entry), self.results[entry], self._sizing(entry))

    def withdraw(self, entries: list[int]) -> None:
        """Take entries out of the running."""
        self.log_prior[entries] = -np.inf
        if self.leader in entries:
            self.leader = max(self.scored, key=self.known)
            (self.best,) = score(self.likelihoods, [self.case(self.leader)])

    def known(self, entry: int) -> float:
        """log prior + log likelihood of a scored entry."""
        return float(self.log_prior[entry]) + self.scored[entry]

    def shift(self, lenient: bool) -> float:
        """What turns a screened fit into a log-likelihood: the usual one, or the most that any event may have."""
        return sum(
            one.weight * _shifts(one, own, self.results[self.leader][one].screened)[lenient]
            for one, own in self.best.views.items()
        )

    def log_joint(self) -> Floats:
        """log prior + log likelihood of every entry in the pool."""
        joint = self.estimate + self.shift(lenient=False)
        # What has no solution cannot be said to fit better than the best that has.
        joint[self._unsolvable] = np.minimum(
            joint[self._unsolvable], self.scored[self.leader] + np.log(self.tuning.unsolved_odds)
        )
        joint[list(self.scored)] = list(self.scored.values())
        joint += self.log_prior
        return joint

    def widen_bounds(self) -> None:
        self.widening *= self.tuning.widening
        for block, first in zip(self.blocks, self.block_start, strict=False):
            unsolved = np.flatnonzero(self.stage[first : first + len(block.bus)] == SCREENED)
            self.bound[first + unsolved] = block.fits(self.widening)[1][unsolved]


def _shifts(one: Likelihood, own: ViewScore, screened: float) -> tuple[float, float]:
    """In one view, from the leader's score and its screened misfit.

    Where the leader's own covariance forgives what the screen's does not, another's may forgive more. Where it
    fits better than the noise that the bounds took for granted, so may its look-alikes.
    """
    projection, tuning, exact = one.projection, one.tuning, one.response.exact
    like_leader = own.log_likelihood + float(one.cost(screened))
    overrated = max(projection.noise - 0.5 * projection.aligned - screened, 0.0)
    if exact:
        forgiven = max(screened - own.misfit - UNNOTICED * one.count, 0.0)
        return like_leader, own.log_likelihood + float(one.cost(screened + overrated + forgiven))
    as_screened = float(one.log_density(0.0, one.screen.covariance.log_determinant) + one.cost(0.0))
    least = min(screened, own.misfit)
    forgiven = max(min(screened, projection.noise) - own.misfit - UNNOTICED * one.count, 0.0)
    allowed = float(one.cost(least + overrated + tuning.forgiveness * forgiven) - one.cost(least))
    most = max(
        own.log_likelihood - own.side_evidence + float(one.cost(least)),
        as_screened + tuning.narrower * one.price_of_errors,
    )
    side = max(one.best_side_evidence - 1, own.side_evidence)
    return min(like_leader, as_screened + own.side_evidence), most + allowed + side


def log_sum(values: Floats) -> float:
    top = float(values.max(initial=-np.inf))
    return top + float(np.log(np.exp(values[values > top - 40] - top).sum())) if top > -np.inf else top
