"""The events in the running, each screened, solved or scored, and the likeliest of the scored ones."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gridsleuth.events.family import Family
from gridsleuth.identify.likelihood import Likelihood, Score
from gridsleuth.identify.response import Outcome
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.change import Change
from gridsleuth.model.events import Event

SCREENED, SOLVED, SCORED = range(3)


class Block(NamedTuple):
    """Entries of the pool that came from one source. Its functions must not hold the search, which holds them."""

    change: Callable[[int], Change]
    event: Callable[[int], tuple[Event, Family | None]]
    fits: Callable[[float], tuple[Floats, Floats]]  # `total_fit` as estimated and at best, given the widening
    bus: Ints  # the site of each, where that is a whole bus; otherwise -1


class Result(NamedTuple):
    """One entry's exact outcome in one view."""

    outcome: Outcome
    fingerprint: Floats
    screened: float  # its misfit under the screen's covariance
    score: Score | None = None
    size: float = 1.0  # of the fingerprint, as its score fitted it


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
            self._changes[entry] = block.change(position)
        return self._changes[entry]

    def event(self, entry: int) -> tuple[Event, Family | None]:
        block, position = self.locate(entry)
        return block.event(position)

    def solve(self, entries: Ints) -> None:
        entries = entries[self.stage[entries] == SCREENED]
        if not len(entries):
            return
        changes = [self.change(entry) for entry in entries.tolist()]
        by_view = [one.response.solve([*map(one.shown, changes)]) for one in self.likelihoods]
        exists = np.array([None not in outcomes for outcomes in zip(*by_view, strict=True)])
        self.solves += len(changes)
        self.effort += len(changes) + self.tuning.failure_cost * int((~exists).sum())
        self.stage[entries] = np.where(exists, SOLVED, SCORED)
        self.foreseen |= {entry: (self.estimate[entry], self.bound[entry]) for entry in entries.tolist()}
        self.estimate[entries] = self.bound[entries] = np.where(exists, 0.0, -np.inf)
        entries = entries[exists]
        self.results |= {entry: {} for entry in entries.tolist()}
        for one, outcomes in zip(self.likelihoods, by_view, strict=True):
            solved = [outcome for outcome, kept in zip(outcomes, exists, strict=True) if kept and outcome]
            fingerprints = one.fingerprints(solved)
            misfits = one.screened_misfits(fingerprints)
            self.estimate[entries] -= one.weight * one.cost(misfits)
            for entry, result in zip(
                entries.tolist(), map(Result, solved, fingerprints, misfits.tolist()), strict=True
            ):
                self.results[entry][one] = result
        self.bound[entries] = self.estimate[entries]

    def evaluate(self, entries: Ints) -> None:
        """Solve and score."""
        self.solve(entries)
        listed = entries[self.stage[entries] == SOLVED].tolist()
        if not listed:
            return
        changes = [self.change(entry) for entry in listed]
        self.stage[listed], self.scores = SCORED, self.scores + len(listed)
        self.estimate[listed] = self.bound[listed] = -np.inf
        self.scored |= dict.fromkeys(listed, 0.0)
        for one in self.likelihoods:
            results = [self.results[entry][one] for entry in listed]
            scores = one.score(
                changes, [r.outcome for r in results], np.array([r.fingerprint for r in results])
            )
            for entry, result, score in zip(listed, results, scores, strict=True):
                self.results[entry][one] = result._replace(score=score, size=score.size)
                self.scored[entry] += one.weight * score.log_likelihood
        before, self.leader = self.leader, max([self.leader, *listed], key=self.known)
        for entry in {before, *listed} - {self.leader}:  # a covariance is as large as the network
            self.results[entry] = {
                one: result._replace(score=None) for one, result in self.results[entry].items()
            }

    def scores_of(self, entry: int) -> dict[Likelihood, Score]:
        return {
            one: result.score
            or one.score([self.change(entry)], [result.outcome], result.fingerprint[None])[0]
            for one, result in self.results[entry].items()
        }

    def known(self, entry: int) -> float:
        """log prior + log likelihood of a scored entry."""
        return float(self.log_prior[entry]) + self.scored[entry]

    def shift(self, lenient: bool) -> float:
        """What turns a screened fit into a log-likelihood, by way of the leader, whose own is known.

        Where the leader's own covariance forgives much of its misfit, another's may forgive more. Where it
        fits better than the noise that the bounds took for granted, so may its look-alikes.
        """
        shift = self.scored[self.leader]
        for one, score in self.scores_of(self.leader).items():
            screened = self.results[self.leader][one].screened
            forgiven = max(screened - score.misfit - 0.01 * one.count, 0.0)
            overrated = max(one.projection.noise - 0.5 * one.projection.aligned - screened, 0.0)
            allowed = overrated + forgiven * (1 if one.response.exact else self.tuning.forgiveness)
            shift += one.weight * float(one.cost(screened + lenient * allowed))
        return shift

    def log_joint(self) -> Floats:
        """log prior + log likelihood of every entry in the pool."""
        joint = self.estimate + self.shift(lenient=False)
        joint[list(self.scored)] = list(self.scored.values())
        joint += self.log_prior
        return joint

    def widen_bounds(self) -> None:
        self.widening *= self.tuning.widening
        for block, first in zip(self.blocks, self.block_start, strict=False):
            unsolved = np.flatnonzero(self.stage[first : first + len(block.bus)] == SCREENED)
            self.bound[first + unsolved] = block.fits(self.widening)[1][unsolved]


def log_sum(values: Floats) -> float:
    top = float(values.max(initial=-np.inf))
    return top + float(np.log(np.exp(values[values > top - 40] - top).sum())) if top > -np.inf else top
