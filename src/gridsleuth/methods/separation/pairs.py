"""How much load error brings two reachable sets into contact: one LP or cone program, with no bisection.

With a set {d + r G w + N s : ‖w‖ ≤ 1, ‖s‖∞ ≤ 1} for each topology and δ = d_a − d_b, put t = 1 / r:

    maximise t  such that  t δ + G_a w_a − G_b w_b + N s = 0,  ‖w_a‖ ≤ 1,  ‖w_b‖ ≤ 1,  ‖s‖∞ ≤ t.

The solution is the confusing load pattern. The equations' multipliers are the normal z of a hyperplane, which
separates the sets for every r below (z·δ − ‖Nᵀz‖₁) / (‖G_aᵀz‖* + ‖G_bᵀz‖*), with ‖·‖* the dual norm. That
ratio is what gets reported, so a solver's tolerance can never overstate a guarantee.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from gridsleuth.model.arrays import Floats

NEGLIGIBLE = 1e-9  # pu: readings that differ by less are the same
UNLIMITED = 1e6  # a larger radius is limited only by rounding


class Contact(NamedTuple):
    radius: float
    normal: Floats  # of unit length, pointing to the first set; zero if the sets meet with no load error
    first: Floats  # r·w of each set at the point of contact
    second: Floats
    slack: Floats  # s / t


def dual_norm(values: Floats, box: bool) -> Floats:
    return np.asarray(np.linalg.norm(values, 1 if box else 2, axis=-1))


def radius_of(gap: Floats, growth: Floats) -> Floats:
    """When a gap closes, at so much per unit of radius."""
    radius = np.where(gap > NEGLIGIBLE, gap, 0.0) / np.maximum(growth, 1e-300 + np.abs(gap) / UNLIMITED / 2)
    return np.where(radius > UNLIMITED, np.inf, radius)


def find_contact(offset: Floats, first: Floats, second: Floats, slack: Floats, box: bool) -> Contact:
    """`offset` is δ, `first` and `second` are the two G, and `slack` is both N side by side."""
    sizes = first.shape[1], second.shape[1], slack.shape[1]
    if np.linalg.norm(offset) <= NEGLIGIBLE:
        return Contact(0.0, np.zeros_like(offset), *map(np.zeros, sizes))
    # Orthonormal equations: readings are often nearly dependent, which the solvers would take for exactly so.
    scale = np.linalg.norm(np.hstack([first, second])) / np.linalg.norm(offset) or 1.0
    left, singular, equations = np.linalg.svd(
        np.column_stack([first, -second, slack * scale, offset * scale]), full_matrices=False
    )
    kept = singular > 1e-11 * singular[0]
    solution, multipliers = (_linear if box else _conic)(equations[kept], *sizes)
    normal = left[:, kept] @ (multipliers / singular[kept])
    if length := np.linalg.norm(normal):
        normal *= np.sign(normal @ offset) / length
    gap = normal @ offset - np.abs(normal @ slack).sum()
    radius = float(radius_of(gap, dual_norm(normal @ first, box) + dual_norm(normal @ second, box)))
    w_a, w_b, s, (t,) = np.split(solution / max(solution[-1], 1e-300), np.cumsum(sizes))
    if t < 0.5 or np.isinf(radius):
        return Contact(radius, normal, *map(np.zeros, sizes))
    return Contact(radius, normal * (radius > 0), w_a / scale, w_b / scale, s)


def _slack_limits(before: int, count: int) -> sparse.csc_array:
    """The rows of ±s − t ≤ 0."""
    rows, columns = np.arange(2 * count), before + np.tile(np.arange(count), 2)
    entries = np.concatenate([np.repeat([1.0, -1.0], count), -np.ones(2 * count)])
    places = np.tile(rows, 2), np.concatenate([columns, np.full(2 * count, before + count)])
    return sparse.csc_array((entries, places), shape=(2 * count, before + count + 1))


def _linear(equations: Floats, first: int, second: int, slack: int) -> tuple[Floats, Floats]:
    loads = first + second
    cost = np.append(np.zeros(loads + slack), -1.0)
    bounds = [(-1.0, 1.0)] * loads + [(-np.inf, np.inf)] * slack + [(0.0, UNLIMITED)]
    result = linprog(  # type: ignore[call-overload]  # the stubs leave out sparse matrices
        cost,
        _slack_limits(loads, slack),
        np.zeros(2 * slack),
        equations,
        np.zeros(len(equations)),
        bounds,
        options={"presolve": False},
    )
    if result.x is None:
        return _conic(equations, first, second, slack, box=True)
    return np.asarray(result.x), np.asarray(result.eqlin.marginals)


def _conic(
    equations: Floats, first: int, second: int, slack: int, box: bool = False
) -> tuple[Floats, Floats]:
    import clarabel

    count = equations.shape[1]
    identity = sparse.eye_array(count, format="csr")
    rows = [sparse.csr_array(equations), _slack_limits(first + second, slack), identity[-1:]]
    limits = [np.zeros(len(equations) + 2 * slack), np.array([UNLIMITED])]
    cones = [clarabel.ZeroConeT(len(equations)), clarabel.NonnegativeConeT(2 * slack + 1)]
    for part in (identity[:first], identity[first : first + second]):
        size = part.shape[0]
        if box:
            rows, limits = [*rows, part, -part], [*limits, np.ones(2 * size)]
            cones.append(clarabel.NonnegativeConeT(2 * size))
        elif size:
            rows, limits = [*rows, sparse.csr_array((1, count)), part], [*limits, np.eye(1, size + 1)[0]]
            cones.append(clarabel.SecondOrderConeT(size + 1))
    solution, multipliers = solve_cones(np.append(np.zeros(count - 1), -1.0), rows, limits, cones)
    return solution, multipliers[: len(equations)]


def solve_cones(
    cost: Floats, rows: list[Any], limits: list[Floats], cones: list[object]
) -> tuple[Floats, Floats]:
    """Minimise cost·x with limits − rows x in the cones. Returns x and the multipliers."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
    matrix, no_square = sparse.csc_matrix(sparse.vstack(rows)), sparse.csc_matrix((len(cost), len(cost)))
    result = clarabel.DefaultSolver(no_square, cost, matrix, np.concatenate(limits), cones, settings).solve()
    return np.nan_to_num(result.x), np.nan_to_num(result.z)
