"""A quick stand-in for the default method's sensitivity, as channels are added and removed.

Event i beats a rival j with probability Φ(x), where x = d/2 + ln(πᵢ/πⱼ)/d and d is the distance between their
fingerprints under Σ. Its sensitivity is taken as 1/(1 + Σⱼ Φ(−x)/Φ(x)), which is exact for one rival, and for
any number of identical ones. Only pairs that are, or might become, confusable are followed.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridsleuth.identify.tuning import TUNING
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.planning.study_events import EventSet, Fingerprints, squared_distances

ALL_PAIRS_UP_TO = 250  # events
NEIGHBOURS = 6  # of each event, by distance and again by direction, as every voltage together sees them
RIVALS = 12  # drawn for each event, by their odds under the present channels
FREE_ANGLE = 0.1  # radians: far above any noise, yet Σ stays well conditioned
ROWS_AT_ONCE = 256


class Pairs(NamedTuple):
    event: Ints
    rival: Ints
    log_ratio: NDArray[np.float32]  # of their priors
    stands_for: Floats  # how many pairs; above 1 where they were drawn


class Surrogate:
    """What does not depend on the choice of channels."""

    def __init__(self, model: Fingerprints, events: EventSet, prints: Floats, weights: Floats) -> None:
        self.model, self.events, self.prints, self.weights = model, events, prints, weights
        self.size_doubt: float = TUNING.fingerprint_size**2 * (model.settings.response == "field")
        self.log_prior = np.asarray(np.log(events.prior), np.float32)
        self._spread: Floats = np.sqrt(model.injections)
        self._turns = FREE_ANGLE * model.turns
        self._slots, self._rows = dict[int, int](), np.empty((0, len(prints)))
        self._blocks: dict[bytes, Floats] = {}
        self.neighbours = self._neighbours() if len(weights) > ALL_PAIRS_UP_TO else None

    def _neighbours(self) -> Ints:
        flows = self.model.features.is_flow
        seen = np.flatnonzero(~flows if len(flows) > 2000 and not flows.all() else np.ones(len(flows)))
        white = self.prints[seen] / np.sqrt(self.model.noise[seen, None]).astype(np.float32)
        gram = white.T @ white
        lengths = gram.diagonal()
        return np.hstack(
            [
                np.argpartition(apart, NEIGHBOURS, axis=1)[:, : NEIGHBOURS + 1]
                for apart in (lengths - 2 * gram, -gram / np.sqrt(lengths + 1))
            ]
        )

    def _causes(self, channel: int) -> Floats:
        """A row of G·√D."""
        if not self._spread.any():
            return self._spread
        return self._spread * self.model.sensitivity.correlation(np.eye(1, len(self.prints), channel)[0])

    def own_block(self, channels: Ints) -> Floats:
        if (key := channels.tobytes()) not in self._blocks:
            causes = np.hstack([[self._causes(k) for k in channels.tolist()], self._turns[:, channels].T])
            self._blocks[key] = causes @ causes.T + np.diag(self.model.noise[channels])
        return self._blocks[key]

    def slots(self, channels: Ints) -> Ints:
        """Where these channels' rows of Σ are kept. Two sparse solves give each."""
        for k in channels.tolist():
            if k not in self._slots:
                slot = self._slots[k] = len(self._slots)
                if slot == len(self._rows):
                    self._rows = np.vstack([self._rows, np.empty((16 + slot // 2, len(self.prints)))])
                row = self.model.sensitivity.response(self._spread * self._causes(k))
                self._rows[slot] = row * self.model.features.valid + self._turns[:, k] @ self._turns
                self._rows[slot, k] += self.model.noise[k]
        return np.array([self._slots[k] for k in channels.tolist()], np.int64)

    def block(self, slots: Ints, channels: Ints) -> Floats:
        return self._rows[np.ix_(slots, channels)]

    def odds(self, squares: Floats, log_ratio: NDArray[np.float32], length: Floats) -> Floats:
        """Φ(−x)/Φ(x), by Page's cubic for its logarithm. `length` is the event's own squared distance from 0."""
        d = np.sqrt((np.maximum(squares, 1e-12) / (1 + self.size_doubt * length)).astype(np.float32))
        x = np.clip(d / 2 + log_ratio / d, -6, 8)
        return np.asarray(np.exp(x * (-1.5976 - 0.070566 * x * x)))


class Selection:
    """A set of channels with Σ⁻¹ over them. Adding or removing a few is a low-rank update."""

    def __init__(self, surrogate: Surrogate, channels: Ints) -> None:
        self.surrogate, self.channels, self.slots = surrogate, channels, surrogate.slots(channels)
        prints = surrogate.prints[channels].astype(float)
        self.precision = np.linalg.inv(surrogate.block(self.slots, channels))
        self.precision = (self.precision + self.precision.T) / 2
        self.whitened = self.precision @ prints
        self.lengths = np.maximum(np.einsum("ce,ce->e", prints, self.whitened), 0)
        squares = squared_distances(prints, self.whitened)
        self.pairs, self.full_merit = self._confusable(squares)
        self.squares = squares[self.pairs.event, self.pairs.rival]
        self.merit = self._merit(self.squares, self.lengths)

    def _confusable(self, squares: Floats) -> tuple[Pairs, float]:
        """The pairs to follow, and the merit over every pair."""
        surrogate, rng = self.surrogate, np.random.default_rng(0)
        name_of, log_prior = surrogate.events.name_of, surrogate.log_prior
        parts, merit = [], 0.0
        for first in range(0, len(squares), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            log_ratio, differs = log_prior[rows, None] - log_prior, name_of[rows, None] != name_of
            odds = differs * surrogate.odds(squares[rows], log_ratio, self.lengths[rows, None])
            total = odds.sum(axis=1)
            merit += float(surrogate.weights[rows] @ (1 / (1 + total)))
            chance = np.ones_like(odds)
            if surrogate.neighbours is not None:
                capped = np.minimum(odds, 1)
                chance = np.minimum(RIVALS * capped / np.maximum(capped.sum(axis=1), 0.1)[:, None], 1)
                np.put_along_axis(chance, surrogate.neighbours[rows], 1, axis=1)
            event, rival = np.nonzero(differs & (rng.random(odds.shape, np.float32) < chance))
            parts.append((event + first, rival, log_ratio[event, rival], 1 / chance[event, rival]))
        return Pairs(*map(np.concatenate, zip(*parts, strict=True))), merit

    def _merit(self, squares: Floats, lengths: Floats) -> float:
        surrogate, pairs = self.surrogate, self.pairs
        odds = surrogate.odds(squares, pairs.log_ratio, lengths[pairs.event]) * pairs.stands_for
        return float(surrogate.weights @ (1 / (1 + np.bincount(pairs.event, odds, len(lengths)))))

    def _moved(self, innovations: Floats, sign: int) -> tuple[Floats, Floats]:
        """The squared distances and lengths, with these independent unit-variance rows added or taken away."""
        by_event = np.ascontiguousarray(innovations.T)
        apart = by_event.take(self.pairs.event, axis=0)
        apart -= by_event.take(self.pairs.rival, axis=0)
        return (
            self.squares + sign * np.einsum("pc,pc->p", apart, apart),
            np.maximum(self.lengths + sign * np.einsum("ec,ec->e", by_event, by_event), 0),
        )

    def _news(self, channels: Ints) -> tuple[Floats, Floats, Floats]:
        """Their regression on the present channels, the inverse root of what is left of Σ, and the innovations."""
        cross = self.surrogate.block(self.slots, channels)
        regression = self.precision @ cross
        left, axes = np.linalg.eigh(self.surrogate.own_block(channels) - cross.T @ regression)
        root = (axes / np.sqrt(np.maximum(left, self.surrogate.model.noise[channels].min()))).T
        return regression, root, root @ (self.surrogate.prints[channels] - cross.T @ self.whitened)

    def merit_with(self, channels: Ints) -> float:
        return self._merit(*self._moved(self._news(channels)[2], 1))

    def adding(self, channels: Ints) -> "Selection":
        regression, root, innovations = self._news(channels)
        direction, grown = np.vstack([-regression @ root.T, root.T]), copy(self)
        grown.channels = np.concatenate([self.channels, channels])
        grown.slots = self.surrogate.slots(grown.channels)
        grown.precision, grown.whitened = direction @ direction.T, direction @ innovations
        grown.precision[: len(self.slots), : len(self.slots)] += self.precision
        grown.whitened[: len(self.slots)] += self.whitened
        grown.squares, grown.lengths = self._moved(innovations, 1)
        grown.merit = self._merit(grown.squares, grown.lengths)
        return grown

    def _own_part(self, channels: Ints) -> tuple[Ints, Floats, Floats]:
        """Their rows, the inverse root of their block of Σ⁻¹, and what they alone tell."""
        rows = np.flatnonzero(np.isin(self.channels, channels))
        root = np.linalg.inv(np.linalg.cholesky(self.precision[np.ix_(rows, rows)]))
        return rows, root, root @ self.whitened[rows]

    def merit_without(self, channels: Ints) -> float:
        return self._merit(*self._moved(self._own_part(channels)[2], -1))

    def removing(self, channels: Ints) -> "Selection":
        rows, root, innovations = self._own_part(channels)
        kept, shrunk = np.setdiff1d(np.arange(len(self.slots)), rows), copy(self)
        direction = self.precision[np.ix_(kept, rows)] @ root.T
        shrunk.channels, shrunk.slots = self.channels[kept], self.slots[kept]
        shrunk.precision = self.precision[np.ix_(kept, kept)] - direction @ direction.T
        shrunk.whitened = self.whitened[kept] - direction @ innovations
        shrunk.squares, shrunk.lengths = self._moved(innovations, -1)
        shrunk.merit = self._merit(shrunk.squares, shrunk.lengths)
        return shrunk
