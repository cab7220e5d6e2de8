"""The paper's support vector classifier, equation (4), for one pair of clouds of points.

    minimise ‖z‖₂ + γ Σ max(0, 1 − label (z·y − c))

Only points near the edges of the slab shape the answer. The cone program gets those one by one, and the
points well inside as one sum per cloud. That is a lower bound on the true cost, and is solved again with more
points until each point left out lies where it was assumed to, when the two costs agree.
"""

import numpy as np
from scipy import sparse

from gridsleuth.methods.separation.pairs import solve_cones
from gridsleuth.model.arrays import Floats

EDGE = 1e-6  # a point this close to the slab's edge is on it


def fit_slab(first: Floats, second: Floats, gamma: float) -> tuple[Floats, float]:
    """z and c, with z·y − c ≥ 1 wanted of the first cloud's rows and ≤ −1 of the second's."""
    middle = (first.mean(axis=0) + second.mean(axis=0)) / 2
    label = np.repeat([1.0, -1.0], [len(first), len(second)])
    rows = label[:, None] * np.column_stack([np.vstack([first, second]) - middle, -np.ones(len(label))])
    margin = _first_margins(first - middle, second - middle, rows, gamma)
    batch = 40 + 2 * rows.shape[1]
    single = np.zeros(len(rows), bool)
    for cloud in (label > 0, label < 0):
        single[np.argsort(np.where(cloud, np.abs(margin - 1), np.inf))[: batch // 2]] = True
    inside = margin < 1
    while True:
        sums = [group for side in (1, -1) if (group := inside & ~single & (label == side)).any()]
        points = np.vstack([rows[single], *(rows[group].mean(axis=0) for group in sums)])
        weights = np.concatenate([np.ones(single.sum()), [group.sum() for group in sums]])
        plane = _solve(points, gamma * weights)
        margin = rows @ plane
        misplaced = np.where(inside, margin - 1, 1 - margin) * ~single
        wrong = np.flatnonzero(misplaced > EDGE)
        if not len(wrong):
            return plane[:-1], float(plane[-1] + plane[:-1] @ middle)
        single[wrong[np.argsort(-misplaced[wrong])[:batch]]] = True
        batch += batch // 2


def _first_margins(first: Floats, second: Floats, rows: Floats, gamma: float) -> Floats:
    """By the best of some multiples of Fisher's discriminants."""
    offset = first.mean(axis=0) - second.mean(axis=0)
    spread, directions = np.linalg.eigh(np.cov(first.T) + np.cov(second.T))
    best, margins = np.inf, np.zeros(len(rows))
    for ridge in np.array([1.0, 1e-1, 1e-2, 1e-4]) * max(spread[-1], 1e-12):
        normal = directions @ (offset @ directions / (spread + ridge))
        if (level := normal @ offset / 2) <= 0:
            continue
        along = rows[:, :-1] @ normal / level
        for scale in np.geomspace(0.5, 50, 16):
            cost = scale * np.linalg.norm(normal) / level + gamma * np.maximum(0, 1 - scale * along).sum()
            if cost < best:
                best, margins = cost, scale * along
    return margins


def _solve(points: Floats, costs: Floats) -> Floats:
    """The variables are a bound on ‖z‖, then z, c, and each point's shortfall."""
    import clarabel

    count, size = points.shape
    identity = sparse.eye_array(1 + size + count, format="csr")
    hinge = sparse.hstack([sparse.csr_array(np.pad(points, ((0, 0), (1, 0)))), sparse.eye_array(count)])
    cost = np.concatenate([[1.0], np.zeros(size), costs])
    rows = [-hinge, -identity[1 + size :], -identity[:size]]
    cones = [clarabel.NonnegativeConeT(2 * count), clarabel.SecondOrderConeT(size)]
    return solve_cones(cost, rows, [-np.ones(count), np.zeros(count + size)], cones)[0][1 : 1 + size]
