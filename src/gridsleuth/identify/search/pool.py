"""The events in the running, each screened or scored, and the likeliest of the scored ones."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.search.budget import Budget
from gridsleuth.identify.search.scoring import Case, Result, Score, Size, Sizing, ViewScore, score
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.change import Change
from gridsleuth.model.events import Event

SCREENED, SCORED, UNSOLVABLE = range(3)


class Block(NamedTuple):
    """Entries of the pool that came from one source. Its functions must not hold the search, which holds them."""

    change: Callable[[int, Size | None], Change]
    event: Callable[[int, Size | None], Event]
    fits: Callable[[float], tuple[Floats, Floats]]  # `total_fit` as estimated and at best, given the widening
    bus: Ints  # that each parts in two; otherwise -1
    sizing: Callable[[int], Sizing] | None = None


def total_fit(likelihoods: Sequence[Likelihood], misfits: Iterable[Floats]) -> Floats:
    """Minus the cost of misfits in each view, weighted and added: a log-likelihood but for a constant."""
    return np.asarray(
        sum(-one.weight * one.cost(some) for one, some in zip(likelihoods, misfits, strict=True))
    )


class Pool:
    def __init__(self, likelihoods: Sequence[Likelihood], budget: Budget) -> None:
        self.likelihoods, self.budget, self.widening = likelihoods, budget, 1.0
        self.lead = max(likelihoods, key=lambda one: one.view.authority)
        self.tuning = self.lead.tuning
        self.blocks: list[Block] = []
        self.block_start = [0]
        self.log_prior, self.stage = np.empty(0), np.empty(0, np.int8)
        self.estimate, self.bound = np.empty((2, 0))  # of `total_fit`; `shift` makes them likelihoods
        self.foreseen: dict[int, tuple[float, float]] = {}  # those two before each solve
        self.scored: dict[int, float] = {}  # log-likelihoods
        self.results: dict[int, dict[Likelihood, Result]] = {}
        self.stretches: dict[int, float] = {}  # of their fingerprints in the leading view, as fitted
        self.sizes: dict[int, Size] = {}
        self.best: Score  # the leader's
        self._sizings: dict[int, Sizing] = {}
        self._changes: dict[int, Change] = {}
        self.screened: dict[Likelihood, float] = {}  # its misfit under each screen's Σ
        self._shifts = (0.0, 0.0)
        self.solves = self.leader = 0

    def add(self, block: Block, log_prior: Floats) -> Ints:
        first, (estimate, bound) = len(self.log_prior), block.fits(self.widening)
        self.blocks.append(block)
        self.block_start.append(first + len(log_prior))
        self.log_prior = np.concatenate([self.log_prior, log_prior])
        self.stage = np.concatenate([self.stage, np.zeros(len(log_prior), np.int8)])
        self.estimate = np.concatenate([self.estimate, estimate])
        self.bound = np.concatenate([self.bound, bound])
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
        return self.sizes.get(entry, sizing.size) if sizing else None

    def _sizing(self, entry: int) -> Sizing | None:
        """At the screen's size, with which it is solved."""
        block, position = self.locate(entry)
        if block.sizing and entry not in self._sizings:
            self._sizings[entry] = block.sizing(position)
        return self._sizings.get(entry)

    def event(self, entry: int) -> Event:
        block, position = self.locate(entry)
        return block.event(position, self.size(entry))

    def outcomes(self, changes: Sequence[Change]) -> list[dict[Likelihood, Result] | None]:
        """None for those that have no solution."""
        by_view = []
        for one in self.likelihoods:
            outcomes = one.response.solve([*map(one.shown, changes)])
            prints = iter(one.fingerprints([outcome for outcome in outcomes if outcome]))
            by_view.append([outcome and Result(outcome, next(prints)) for outcome in outcomes])
        found = [
            {one: result for one, result in zip(self.likelihoods, results, strict=True) if result}
            for results in zip(*by_view, strict=True)
        ]
        whole = [results if len(results) == len(by_view) else None for results in found]
        self.solves += len(changes)
        self.budget.spend(len(changes) + self.tuning.failure_cost * whole.count(None))
        return whole

    def solve(self, entries: Iterable[int]) -> None:
        new = [entry for entry in entries if entry not in self.results and self.stage[entry] != UNSOLVABLE]
        if new:
            solved = zip(new, self.outcomes([*map(self.change, new)]), strict=True)
            self.results |= {entry: results for entry, results in solved if results}

    def evaluate(self, entries: list[int]) -> None:
        """Solve and score."""
        self.solve(entries)
        self.foreseen |= {entry: (self.estimate[entry], self.bound[entry]) for entry in entries}
        listed, failed = (
            [entry for entry in entries if (entry in self.results) == has] for has in (True, False)
        )
        self.stage[failed], self.bound[failed] = UNSOLVABLE, -np.inf
        if self.lead.response.exact:  # elsewhere an event with no solution at all keeps its linear estimate
            self.estimate[failed] = -np.inf
        if not listed:
            return
        self.stage[listed] = SCORED
        self.estimate[listed] = self.bound[listed] = -np.inf
        scored = dict(zip(listed, score(self.likelihoods, [*map(self.case, listed)]), strict=True))
        self.scored |= {entry: one.log_likelihood for entry, one in scored.items()}
        self.stretches |= {entry: one.views[self.lead].stretch for entry, one in scored.items()}
        self.sizes |= {entry: one.size for entry, one in scored.items() if one.size}
        self.leader = max([self.leader, *listed], key=self.known)
        if self.leader in scored:
            self._lead_with(scored[self.leader])

    def case(self, entry: int) -> Case:
        return Case(self.change(entry), self.results[entry], self._sizing(entry))

    def withdraw(self, entries: list[int]) -> None:
        """Take entries out of the running."""
        self.log_prior[entries] = -np.inf
        if self.leader in entries:
            self.leader = max(self.scored, key=self.known)
            self._lead_with(*score(self.likelihoods, [self.case(self.leader)]))

    def known(self, entry: int) -> float:
        """log prior + log likelihood of a scored entry."""
        return float(self.log_prior[entry]) + self.scored[entry]

    def _lead_with(self, best: Score) -> None:
        for one, own in best.views.items():
            self.screened[one] = own.misfit
            if one.response.exact and (
                one.screen.covariance is not one.covariance or one.conditions.absolute
            ):
                fingerprint = self.results[self.leader][one].fingerprint
                self.screened[one] = float(one.screened_misfits(fingerprint[None], 1.0).estimate[0])
        usual, most = zip(
            *(_shifts(one, own, self.screened[one]) for one, own in best.views.items()), strict=True
        )
        self.best, self._shifts = best, (sum(usual), sum(most))

    def shift(self, lenient: bool) -> float:
        """What turns a screened fit into a log-likelihood: the usual one, or the most that any event may have."""
        return self._shifts[lenient]

    def log_joint(self) -> Floats:
        """log prior + log likelihood of every entry in the pool."""
        joint = self.estimate + self.shift(lenient=False)
        # What has no solution cannot be said to fit better than the best that has.
        if failed := [entry for entry in self.foreseen if entry not in self.scored]:
            most = self.scored[self.leader] + np.log(self.tuning.unsolved_odds)
            joint[failed] = np.minimum(joint[failed], most)
        joint[list(self.scored)] = list(self.scored.values())
        joint += self.log_prior
        return joint

    def widen_bounds(self) -> None:
        self.widening *= self.tuning.widening
        for block, first in zip(self.blocks, self.block_start, strict=False):
            unsolved = np.flatnonzero(self.stage[first : first + len(block.bus)] == SCREENED)
            self.bound[first + unsolved] = block.fits(self.widening)[1][unsolved]


def _shifts(one: Likelihood, own: ViewScore, screened: float) -> tuple[float, float]:
    """In one view, by way of the leader.

    A screen that is kept lacks the noise that came with the readings, and forgives less. Where the leader fits
    better than the noise that the bounds took for granted, so may its look-alikes.
    """
    projection, density = one.projection, own.log_likelihood
    if not one.response.exact:  # then its own doubts have widened Σ, which the screen knows nothing of
        density = float(
            one.log_density(own.misfit, one.covariance.log_determinant) + one.tails(own.residual[None])[0]
        )
    forgiven = max(screened - own.misfit - one.tuning.unnoticed * one.count, 0.0)
    overrated = max(projection.noise - 0.5 * projection.aligned - screened, 0.0)
    usual, most = (density + one.cost(np.array([screened, screened + overrated + forgiven]))).tolist()
    best_side = max(one.best_side_evidence - 1, own.side_evidence)
    return one.weight * (usual + own.side_evidence), one.weight * (most + best_side)


def log_sum(values: Floats) -> float:
    top = float(values.max(initial=-np.inf))
    return top + float(np.log(np.exp(values[values > top - 40] - top).sum())) if top > -np.inf else top
