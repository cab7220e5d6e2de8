"""The density of the readings under each topology: log-spline marginals in a Gaussian copula.

g(y) = φ(z; mean, covariance) · ∏ dz/dy. Leaving a feature out only leaves out its row and column.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from gridsleuth.methods.bank.features import Features
from gridsleuth.methods.bank.logspline import HALF_LOG_2PI, LogSpline, ScoreTables
from gridsleuth.methods.bank.spline_fit import MOST_KNOTS
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.physics.rotation import common_rotation

RIDGE = 1e-9
ALIKE = 1e-3  # standard deviations
BATCH_CELLS = 1 << 21
GRID_POINTS, GRID_ROUNDS, NEGLIGIBLE_LOG = 25, 9, 15.0


@dataclass(frozen=True, eq=False)
class Copulas:
    """Arrays by [topology, feature, ...]."""

    knots: Floats
    values: Floats
    knot_counts: Ints
    mean: Floats  # of the normal scores
    covariance: Floats
    moments: Floats  # the mean and standard deviation of the features themselves

    @staticmethod
    def fit(samples: Floats) -> "Copulas":
        """Of one topology, from samples[feature, sample]."""
        knots, values = np.zeros((2, 1, len(samples), MOST_KNOTS))
        counts = np.zeros((1, len(samples)), np.int64)
        for k, spline in enumerate(map(LogSpline.fit, samples)):
            counts[0, k] = size = len(spline.knots)
            knots[0, k, :size], values[0, k, :size] = spline.knots, spline.values
        z = ScoreTables.of(knots, values, counts).scores(samples[None])[0][0]
        covariance = np.atleast_2d(np.cov(z)) + RIDGE * np.eye(len(z))
        moments = np.column_stack([samples.mean(axis=1), samples.std(axis=1)])
        return Copulas(knots, values, counts, z.mean(axis=1)[None], covariance[None], moments[None])

    @staticmethod
    def joined(parts: list[dict[str, Any]]) -> "Copulas":
        """From the `arrays` of several."""
        return Copulas(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def arrays(self) -> dict[str, Any]:
        return {column.name: getattr(self, column.name) for column in fields(self)}

    @cached_property
    def _tables(self) -> ScoreTables:
        return ScoreTables.of(self.knots, self.values, self.knot_counts)

    def is_sound(self) -> bool:
        """Whether arrays from a file are densities at all."""
        counts = self.knot_counts
        if not ((counts >= 3) & (counts <= MOST_KNOTS)).all() or self.knots.dtype != float:
            return False
        try:
            np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            return False
        with np.errstate(all="ignore"):
            finite = all(np.isfinite(array).all() for array in (*self._tables, *self.arrays().values()))
        return finite and bool((np.diff(self._tables.y) > 0).all())

    def tables(self, columns: Ints) -> ScoreTables:
        return ScoreTables._make(table.take(columns, axis=1) for table in self._tables)


class Subset:
    """Every topology's density for the channels that are `present`."""

    def __init__(self, copulas: Copulas, features: Features, present: Bools) -> None:
        self.copulas, self.features, self.present = copulas, features, present
        self.columns = columns = features.chosen(present)
        self.floats = features.lacks_reference(present)
        self.freedom = len(columns) - self.floats
        self.tables, self.mean = copulas.tables(columns), copulas.mean[:, columns, None]
        root = np.linalg.cholesky(copulas.covariance[:, columns[:, None], columns])
        self.whitener = np.linalg.inv(root)
        self.log_scale = np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1) + len(columns) * HALF_LOG_2PI

    def score(self, readings: Floats) -> tuple[Floats, Floats]:
        """[topology, sample]: the log density, and the squared Mahalanobis distance of the normal scores."""
        batch = max(1, BATCH_CELLS // (self.mean.size * (GRID_POINTS if self.floats else 1) + 1))
        parts = [
            self._any_reference(rows)
            if self.floats
            else self._at(self.features.values(rows, self.columns)[None])
            for rows in np.split(readings, range(batch, len(readings), batch))
        ]
        log_density, distance = np.concatenate(parts, axis=2)
        return log_density, distance

    def _at(self, values: Floats) -> Floats:
        z, log_slope = self.tables.scores(values)
        z -= self.mean
        white = self.whitener @ z
        distance = np.einsum("tfs,tfs->ts", white, white)
        return np.array([log_slope - distance / 2 - self.log_scale[:, None], distance])

    def _any_reference(self, readings: Floats) -> Floats:
        """Integrate over the lost reference angle, on a grid that closes in on each topology's peak."""
        angles = self.present & self.features.is_angle
        guess = np.array([common_rotation(turns) for turns in (readings - self.features.centre)[:, angles]])
        low = np.tile(guess - np.pi, (len(self.mean), 1))
        step = np.full(low.shape, 2 * np.pi / (GRID_POINTS - 1))
        repeated = np.repeat(readings, GRID_POINTS, axis=0)
        for _ in range(GRID_ROUNDS):
            grid = low[..., None] + step[..., None] * np.arange(GRID_POINTS)
            values = self.features.values(repeated, self.columns, grid.reshape(len(grid), 1, -1))
            log_density, distance = self._at(values).reshape(2, *grid.shape)
            peak = log_density.max(axis=2, keepdims=True)
            total = peak[..., 0] + np.log(np.exp(log_density - peak).sum(axis=2) * step / (2 * np.pi))
            matters = log_density > peak - NEGLIGIBLE_LOG
            first = np.maximum(matters.argmax(axis=2) - 1, 0)
            cells = np.minimum(GRID_POINTS - matters[..., ::-1].argmax(axis=2), GRID_POINTS - 1) - first
            if cells.min() > GRID_POINTS // 2:
                break
            low, step = low + first * step, step * cells / (GRID_POINTS - 1)
        return np.array([total, distance.min(axis=2)])

    @cached_property
    def leader(self) -> Ints:
        """For each topology, the first that gave the same readings under the same loads."""
        moments = self.copulas.moments[:, self.columns]
        leader = np.arange(len(moments))
        for own in range(len(moments) if self.freedom else 0):
            if leader[own] == own:
                alike = (np.abs(moments[own:] - moments[own]) <= ALIKE * moments[own, :, 1:]).all(axis=(1, 2))
                leader[own:][alike & (leader[own:] >= own)] = own
        return leader if self.freedom else leader * 0
