"""Log-spline densities, and the normal scores z = Φ⁻¹(F(y)) that the copula works on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri_exp

from gridsleuth.methods.bank.spline_fit import (
    MOST_KNOTS,
    cardinal_basis,
    coordinate,
    cubic,
    fit_spline,
    gauss_rule,
    polynomials,
    rank,
    width,
)
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError
from gridsleuth.sparse.compiler import kernel

LEAST_SAMPLES = 30
NODES, TAIL_NODES = 256, 36
HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)

_CELL_RULE = gauss_rule([0, 1], 4)
_TAIL_DROPS = np.geomspace(0.2, 1e4, TAIL_NODES)  # of log f, at the nodes beyond an outer knot


@dataclass(frozen=True, eq=False)
class LogSpline:
    """A density whose logarithm is the natural cubic spline through `values` at `knots`."""

    knots: Floats
    values: Floats

    @staticmethod
    def fit(samples: ArrayLike) -> "LogSpline":
        """By maximum likelihood, with the knots chosen by BIC."""
        data = np.sort(np.asarray(samples, dtype=float), axis=None)
        if len(data) < LEAST_SAMPLES or not np.isfinite(data).all():
            raise InputError("a density needs more samples", f"Give {LEAST_SAMPLES} or more, all finite.")
        if not data[1] < data[len(data) >> 1] < data[-2]:
            raise InputError("half of the samples are equal, so they have no density", "Add some noise.")
        knots, values = np.empty((2, MOST_KNOTS))
        count = fit_spline(data, knots, values)
        return LogSpline(knots[:count], values[:count])

    def _logs(self, y: ArrayLike) -> Floats:
        y, nodes = np.asarray(y, dtype=float), np.empty(NODES)
        _place_nodes(self.knots, self.values, nodes)
        points, position = np.unique(np.concatenate([y.ravel(), nodes]), return_inverse=True)
        logs = np.empty((3, len(points)))
        _integrate(self.knots, self.values, points, logs)
        return logs[:, position[: y.size]].reshape(3, *y.shape)

    def logpdf(self, y: ArrayLike) -> Floats:
        return np.asarray(self._logs(y)[0])

    def logcdf(self, y: ArrayLike) -> Floats:
        return np.asarray(self._logs(y)[1])

    def logsf(self, y: ArrayLike) -> Floats:
        return np.asarray(self._logs(y)[2])

    def normal_scores(self, y: ArrayLike) -> Floats:
        return _scores(*self._logs(y)[1:])


def _scores(lower: Floats, upper: Floats) -> Floats:
    """From the logarithm of the smaller tail, which never rounds to 0 or 1."""
    return np.asarray(ndtri_exp(np.minimum(lower, upper)) * np.where(lower < upper, 1.0, -1.0))


class ScoreTables(NamedTuple):
    """z and log dz/dy of many marginals, [topology, feature, node], for linear interpolation."""

    y: Floats
    z: Floats
    log_slope: Floats

    @staticmethod
    def of(knots: Floats, values: Floats, counts: Ints) -> "ScoreTables":
        y, logs = np.empty((*counts.shape, NODES)), np.empty((*counts.shape, 3, NODES))
        for at in np.ndindex(counts.shape):
            spline = knots[at][: counts[at]], values[at][: counts[at]]
            _place_nodes(*spline, y[at])
            _integrate(*spline, y[at], logs[at])
        z = _scores(logs[..., 1, :], logs[..., 2, :])
        return ScoreTables(y, z, logs[..., 0, :] + z * z / 2 + HALF_LOG_2PI)  # dz/dy = f(y) / φ(z)

    def scores(self, y: Floats) -> tuple[Floats, Floats]:
        """z[topology, feature, sample] and Σ log dz/dy, for y[topology or 1, feature, sample]."""
        z, log_slope = np.empty((len(self.y), *y.shape[1:])), np.zeros((len(self.y), y.shape[2]))
        _look_up(self.y, self.z, self.log_slope, np.ascontiguousarray(y), z, log_slope)
        return z, log_slope


@kernel
def _place_nodes(knots: Floats, values: Floats, nodes: Floats) -> None:
    """Rising nodes that include the knots, lie closer near them, and reach far into the tails."""
    c, last = polynomials(cardinal_basis(knots), values), len(knots) - 1
    for k in range(TAIL_NODES):
        nodes[TAIL_NODES - 1 - k] = knots[0] + _TAIL_DROPS[k] * width(knots, 0) / c[0, 1]
        nodes[NODES - TAIL_NODES + k] = knots[last] - _TAIL_DROPS[k] * width(knots, last) / c[last + 1, 1]
    cells = NODES - 2 * TAIL_NODES - 1
    for k in range(last):
        first, end = k * cells // last, (k + 1) * cells // last
        for cell in range(first, end):
            t = (1 - np.cos(np.pi * (cell - first) / (end - first))) / 2
            nodes[TAIL_NODES + cell] = knots[k] + t * width(knots, k + 1)
    nodes[TAIL_NODES + cells] = knots[last]


@kernel
def _integrate(knots: Floats, values: Floats, points: Floats, logs: Floats) -> None:
    """Fill log f, log F and log(1 − F) at rising points that include the nodes."""
    c, size = polynomials(cardinal_basis(knots), values), len(knots)
    first, last, mass = rank(points, knots[0]), rank(points, knots[size - 1]), np.zeros(len(points))
    for i in range(len(points)):
        piece = rank(knots, points[i])
        t = coordinate(knots, piece, points[i])
        logs[0, i] = cubic(c, piece, t) if first < i <= last else c[piece, 0] + t * c[piece, 1]
        for k in range(_CELL_RULE.shape[1] if first < i <= last else 0):
            length = points[i] - points[i - 1]
            inside = t - _CELL_RULE[0, k] * length / width(knots, piece)
            mass[i] += length * _CELL_RULE[1, k] * np.exp(cubic(c, piece, inside))
    left, right = -width(knots, 0) / c[0, 1], -width(knots, size) / c[size, 1]  # a tail's mass over its f
    below, above = left * np.exp(values[0]), right * np.exp(values[size - 1])
    for k in range(last - first + 1):
        below += mass[first + k]
        logs[1, first + k], logs[2, last - k] = np.log(below), np.log(above)
        above += mass[last - k]
    log_total = np.log(below + right * np.exp(values[size - 1]))
    for i in range(len(points)):
        logs[0, i] -= log_total
        if first <= i <= last:
            logs[1, i], logs[2, i] = logs[1, i] - log_total, logs[2, i] - log_total
        else:
            small = logs[0, i] + np.log(left if i < first else right)
            logs[1 + (i > last), i], logs[2 - (i > last), i] = small, np.log1p(-np.exp(small))


@kernel
def _look_up(nodes: Floats, node_z: Floats, node_slope: Floats, y: Floats, z: Floats, total: Floats) -> None:
    u = np.uint64
    for topology in range(z.shape[0]):
        for feature in range(z.shape[1]):
            at, scores, slopes = (
                nodes[topology, feature],
                node_z[topology, feature],
                node_slope[topology, feature],
            )
            wanted = y[topology % len(y), feature]
            for i in range(len(wanted)):
                x, cell = min(max(wanted[i], at[0]), at[NODES - 1]), 0
                for half in (128, 64, 32, 16, 8, 4, 2, 1):
                    cell += half * (at[u(cell + half)] < x)
                low, high = u(cell), u(cell + 1)
                t = (x - at[low]) / (at[high] - at[low])
                z[topology, feature, i] = scores[low] + t * (scores[high] - scores[low])
                total[topology, i] += slopes[low] + t * (slopes[high] - slopes[low])
