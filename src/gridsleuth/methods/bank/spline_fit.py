"""Maximum-likelihood log-spline densities, with knots added by Rao's statistic and deleted by Wald's.

log f is the natural cubic spline through `values` at `knots`. K knots make K + 1 pieces, each a polynomial
in its own coordinate: 0 to 1 between two knots, and 0 to ∞ outwards in the two linear tails.
"""

from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.sparse.compiler import helper, kernel, routine
from gridsleuth.sparse.dense import eliminate

MOST_KNOTS = 16
FIRST_KNOTS = 7
LEAST_BETWEEN_KNOTS = 4  # samples
NEWTON_STEPS, NO_STEPS = np.int64(60), np.int64(0)  # Numba would compile anew for each plain literal
STEEPEST = (
    1500.0  # of a cubic's coefficients together; beyond this, mass could hide between the points of `_RULE`
)


def gauss_rule(edges: list[float], order: int) -> Floats:
    """Points and weights of a composite Gauss-Legendre rule."""
    points, weights = np.polynomial.legendre.leggauss(order)
    first, half = np.array(edges[:-1])[:, None], np.diff(edges)[:, None] / 2
    return np.array([(first + half * (points + 1)).ravel(), (half * weights).ravel()])


# Finer towards the knots: across a gap between two modes, that is where the mass lies.
_RULE = gauss_rule([0, 0.004, 0.025, 0.12, 0.3, 0.5, 0.7, 0.88, 0.975, 0.996, 1], 5)


class _Fit(NamedTuple):
    knots: Floats
    values: Floats
    basis: Floats
    inverse: Floats  # of the information in one sample
    log_likelihood: float  # per sample
    rao: float  # per sample, before the last step


@helper
def width(knots: Floats, piece: int) -> float:
    """A tail borrows the width of its neighbour."""
    inner = min(max(piece, 1), len(knots) - 1)
    return knots[inner] - knots[inner - 1]  # type: ignore[no-any-return]


@helper
def coordinate(knots: Floats, piece: int, x: float) -> float:
    return (x - knots[piece - 1] if piece else knots[0] - x) / width(knots, piece)  # type: ignore[no-any-return]


@helper
def cubic(c: Floats, piece: int, t: float) -> float:
    return c[piece, 0] + t * (c[piece, 1] + t * (c[piece, 2] + t * c[piece, 3]))  # type: ignore[no-any-return]


@routine
def cardinal_basis(knots: Floats) -> Floats:
    """[piece, power, j]: the coefficients of the natural spline that is 1 at knot j and 0 at the others."""
    size = len(knots)
    system, basis = np.zeros((size, 2 * size)), np.zeros((size + 1, 4, size))
    system[0, 0] = system[size - 1, size - 1] = 1.0
    for k in range(1, size - 1):
        left, right = width(knots, k), width(knots, k + 1)
        system[k, k - 1], system[k, k], system[k, k + 1] = left / 6, (left + right) / 3, right / 6
        system[k, size + k - 1], system[k, size + k + 1] = 1 / left, 1 / right
        system[k, size + k] = -1 / left - 1 / right
    eliminate(system, size, 2 * size)  # leaves the second derivatives
    for j in range(size):
        for k in range(1, size):
            scale = width(knots, k) ** 2 / 6
            near, far = scale * system[k - 1, size + j], scale * system[k, size + j]
            basis[k, 0, j], basis[k, 1, j] = j == k - 1, int(j == k) - int(j == k - 1) - 2 * near - far
            basis[k, 2, j], basis[k, 3, j] = 3 * near, far - near
        basis[0, 0, j], basis[0, 1, j], basis[size, 0, j] = j == 0, -basis[1, 1, j], j == size - 1
        for power in range(1, 4):
            basis[size, 1, j] += power * basis[size - 1, power, j]
    return basis


@routine
def polynomials(basis: Floats, values: Floats) -> Floats:
    c = np.zeros((len(basis), 4))
    for piece in range(len(basis)):
        for power in range(4):
            for j in range(len(values)):
                c[piece, power] += basis[piece, power, j] * values[j]
    return c


@helper
def rank(ordered: Floats, x: float) -> int:
    """How many entries are below x."""
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ordered[middle] < x else (low, middle)
    return low


@routine
def _sample_means(data: Floats, knots: Floats, basis: Floats) -> Floats:
    """The sufficient statistic: the mean of each basis function."""
    means, first = np.zeros(len(knots)), 0
    for piece in range(len(basis)):
        end = rank(data, knots[piece]) if piece < len(knots) else len(data)
        origin, scale = knots[max(piece - 1, 0)], (1 if piece else -1) / width(knots, piece)
        one = two = three = 0.0
        part = data[first:end]
        for i in range(len(part)):
            t = (part[i] - origin) * scale
            one, two, three = one + t, two + t * t, three + t * t * t
        for j in range(len(knots)):
            b = basis[piece, :, j]
            means[j] += (b[0] * (end - first) + b[1] * one + b[2] * two + b[3] * three) / len(data)
        first = end
    return means


@routine
def _normalise(knots: Floats, basis: Floats, means: Floats, values: Floats, moments: Floats) -> float:
    """Shift `values` to a total of 1, fill each piece's moments, and return the log-likelihood per sample."""
    c, total = polynomials(basis, values), 0.0
    for piece in range(len(basis)):
        for power in range(7):
            moments[piece, power] = 0.0
        if piece == 0 or piece == len(knots):
            if not c[piece, 1] < 0:
                return -np.inf
            term = width(knots, piece) * np.exp(c[piece, 0])
            for power in range(3):
                term *= -max(power, 1) / c[piece, 1]
                moments[piece, power] = term
        elif abs(c[piece, 1]) + abs(c[piece, 2]) + abs(c[piece, 3]) > STEEPEST:
            return -np.inf
        else:
            for point in range(_RULE.shape[1]):
                term = width(knots, piece) * _RULE[1, point] * np.exp(cubic(c, piece, _RULE[0, point]))
                for power in range(7):
                    moments[piece, power] += term
                    term *= _RULE[0, point]
        total += moments[piece, 0]
    if not 0 < total < np.inf:
        return -np.inf
    for piece in range(len(basis)):
        for power in range(7):
            moments[piece, power] /= total
    log_likelihood = 0.0
    for j in range(len(values)):
        values[j] -= np.log(total)
        log_likelihood += values[j] * means[j]
    return log_likelihood


@routine
def _newton_system(basis: Floats, means: Floats, moments: Floats) -> tuple[Floats, float]:
    """[I | H⁻¹ | H⁻¹g] for H = E[b·bᵀ] and the gradient g = mean(b) − E[b]; and gᵀH⁻¹g."""
    size = len(means)
    system, gradient = np.zeros((size, 2 * size + 1)), means.copy()
    for i in range(size):
        for piece in range(len(basis)):
            for power in range(4):
                gradient[i] -= basis[piece, power, i] * moments[piece, power]
                weight = 0.0
                for other in range(4):
                    weight += basis[piece, other, i] * moments[piece, power + other]
                for j in range(size):
                    system[i, j] += weight * basis[piece, power, j]
        system[i, i] *= 1 + 1e-10
        system[i, size + i], system[i, 2 * size] = 1.0, gradient[i]
    rao = 0.0 if eliminate(system, size, 2 * size + 1) else np.nan
    for i in range(size):
        rao += gradient[i] * system[i, 2 * size]
    return system, rao


@routine
def _maximise(data: Floats, knots: Floats, start: Floats, steps: np.int64) -> _Fit:
    """Newton's method with step halving. The log-likelihood is concave in `values`."""
    size, basis, values = len(knots), cardinal_basis(knots), start.copy()
    means, moments = _sample_means(data, knots, basis), np.zeros((size + 1, 7))
    best = _normalise(knots, basis, means, values, moments)
    system, rao = _newton_system(basis, means, moments)
    for _ in range(steps if best > -np.inf else 0):
        if not rao > 1e-11:
            break
        trial, length, reached = np.empty(size), 1.0, -np.inf
        while not reached > best and length > 1e-9:
            for j in range(size):
                trial[j] = values[j] + length * system[j, 2 * size]
            reached, length = _normalise(knots, basis, means, trial, moments), length / 2
        if not reached > best:
            break
        values, best = trial, reached
        system, rao = _newton_system(basis, means, moments)
    return _Fit(knots, values, basis, system[:, size : 2 * size].copy(), best, rao)


@routine
def _on_knots(data: Floats, fit: _Fit, knots: Floats, steps: np.int64) -> _Fit:
    """A fit on other knots that starts from this one."""
    c, values = polynomials(fit.basis, fit.values), np.empty(len(knots))
    for j in range(len(knots)):
        piece = rank(fit.knots, knots[j])
        values[j] = cubic(c, piece, coordinate(fit.knots, piece, knots[j]))
    return _maximise(data, knots, values, steps)


@routine
def _added(data: Floats, fit: _Fit, knot: float, steps: np.int64) -> _Fit:
    """The fit with one more knot; the same one if too few samples lie beside the knot."""
    size, at, below = len(fit.knots), rank(fit.knots, knot), rank(data, knot)
    if not (0 < at < size and fit.knots[at - 1] < knot < fit.knots[at]) or (
        min(below - rank(data, fit.knots[at - 1]), rank(data, fit.knots[at]) - below) < LEAST_BETWEEN_KNOTS
    ):
        return fit
    knots = np.empty(size + 1)
    for j in range(size + 1):
        knots[j] = knot if j == at else fit.knots[j - (j > at)]
    return _on_knots(data, fit, knots, steps)


@routine
def _best_addition(data: Floats, fit: _Fit) -> tuple[float, float]:
    """Of each interval's midpoint and median, the knot with the largest Rao statistic."""
    best, chosen = 0.0, 0.0
    for k in range(1, len(fit.knots)):
        left, right = fit.knots[k - 1], fit.knots[k]
        for knot in ((left + right) / 2, data[(rank(data, left) + rank(data, right)) >> 1]):
            trial = _added(data, fit, knot, NO_STEPS)
            if len(trial.knots) > len(fit.knots) and trial.rao > best:
                best, chosen = trial.rao, knot
    return best * len(data), chosen


@routine
def _deleted(data: Floats, fit: _Fit, first: _Fit) -> _Fit:
    """The fit without the inner knot at which the third derivative's jump is least significant."""
    size, least, gone = len(fit.knots), np.inf, 1
    jump = np.empty(size)
    for k in range(1, size - 1):
        estimate = variance = 0.0
        for j in range(size):
            jump[j] = fit.basis[k + 1, 3, j] * (width(fit.knots, k) / width(fit.knots, k + 1)) ** 3
            jump[j] -= fit.basis[k, 3, j]
            estimate += jump[j] * fit.values[j]
        for i in range(size):
            for j in range(size):
                variance += jump[i] * fit.inverse[i, j] * jump[j]
        if estimate * estimate / variance < least:
            least, gone = estimate * estimate / variance, k
    knots = np.empty(size - 1)
    for j in range(size - 1):
        knots[j] = fit.knots[j + (j >= gone)]
    smaller = _on_knots(data, fit, knots, NEWTON_STEPS)
    if smaller.rao < 1e-6 and smaller.log_likelihood > -np.inf:
        return smaller
    afresh = _on_knots(data, first, knots, NEWTON_STEPS)
    return afresh if afresh.log_likelihood > smaller.log_likelihood else smaller


@kernel
def fit_spline(data: Floats, knots_out: Floats, values_out: Floats) -> int:
    """Fit sorted data, and return the number of knots of the fit with the least BIC.

    The outer knots stay at the second smallest and second largest sample.
    """
    count, steps = len(data), NEWTON_STEPS
    knots, values, penalty = np.empty(3), np.zeros(3), np.log(count)
    knots[0], knots[1], knots[2] = data[1], data[count >> 1], data[count - 2]
    values[1] = 12 * (knots[1] - knots[0]) * (knots[2] - knots[1]) / (knots[2] - knots[0]) ** 2  # a mild hump
    first = fit = best = _maximise(data, knots, values, NO_STEPS)
    for k in range(1, FIRST_KNOTS - 1):  # evenly spaced in the log-odds of the rank
        odds = (count / 2) ** (2 * k / (FIRST_KNOTS - 1) - 1)
        fit = _added(data, fit, data[int(count * odds / (1 + odds))], NO_STEPS)
    fit = _on_knots(data, fit, fit.knots, steps)
    while len(fit.knots) < MOST_KNOTS:
        statistic, knot = _best_addition(data, fit)
        if statistic < penalty / 2:
            break
        fit = _added(data, fit, knot, steps)
    while True:
        gain = 2 * count * (fit.log_likelihood - best.log_likelihood)
        if gain > penalty * (len(fit.knots) - len(best.knots)):
            best = fit
        if len(fit.knots) == 3:
            break
        fit = _deleted(data, fit, first)
    for j in range(len(best.knots)):
        knots_out[j], values_out[j] = best.knots[j], best.values[j]
    return len(best.knots)
