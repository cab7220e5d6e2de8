"""The McCormick program that finds the best split of one bus.

The paper's unknown is the inverse of B after the split. Only its product with the injections is ever used,
and the rest of the grid enters through `BusCoupling`, so this equivalent program has, for each bay k:

    z_k  whether it moves             y_k = z_k·γ, where γ is the gap in angle between the sections
    f_k = drawn_k + (stiffness·y)_k   q_k = z_k·f_k, and Σ q_k = 0: no power passes between the sections

Each product is exact through McCormick's four inequalities, and the readings change linearly with y.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse import csr_array, eye_array, hstack

from gridsleuth.methods.split_milp.highs import quiet_milp
from gridsleuth.model.arrays import Bools, Floats, Ints

# The rough bound that tightening starts from. Sections further apart have no counterpart in the AC grid.
LARGEST_GAP = np.pi
MOST_NODES = 20_000  # of HiGHS's search; a count and not a time, so that every run gives the same answer
MOST_TIGHTENING_NODES = 200
INFEASIBLE = 2


class Partitions(NamedTuple):
    """Which z are splits. An item is a bay, or the PMU's voltage transformer, which is no bay."""

    is_bay: Bools
    pieces: Bools  # a row for each part of the grid behind the bus: the items that lead there
    permitted: Bools | None  # a row for each split that the layout permits; None if it permits all

    def allows(self, z: Bools) -> bool:
        joined = ((self.pieces & z).any(axis=1) & (self.pieces & ~z).any(axis=1)).any()
        if self.permitted is not None:
            return bool(joined and (self.permitted == (z & self.is_bay)).all(axis=1).any())
        return bool(joined and not z[0] and 2 <= (z & self.is_bay).sum() <= self.is_bay.sum() - 2)


class Solution(NamedTuple):
    z: Bools | None  # None: there is no split, or none was found
    proven: bool


class SplitProgram:
    def __init__(self, drawn: Floats, stiffness: Floats, partitions: Partitions) -> None:
        self._drawn, self._stiffness, self._partitions = drawn, stiffness, partitions
        items, listed = len(drawn), 0 if partitions.permitted is None else len(partitions.permitted)
        sizes = [items, items, items, 1, len(partitions.pieces), listed]
        self._width = sum(sizes)
        self._z, self._y, self._q, self._gap, self._joins, self._choice = np.split(
            np.arange(self._width), np.cumsum(sizes[:-1])
        )

    def _pick(self, columns: Ints) -> Floats:
        """The matrix that takes these variables out of all."""
        return np.equal.outer(columns, np.arange(self._width)).astype(float)

    def _constraints(self, low: float, high: float) -> tuple[Floats, Floats, Floats]:
        """lower ≤ matrix·x ≤ upper, given bounds on γ."""
        z, y, q, gap, joins, choice = map(
            self._pick, (self._z, self._y, self._q, self._gap, self._joins, self._choice)
        )
        parts, items = self._partitions, len(self._drawn)
        reach = np.stack([self._stiffness * min(low, 0.0), self._stiffness * max(high, 0.0)])
        flow_range = self._drawn + reach.min(axis=0).sum(axis=1), self._drawn + reach.max(axis=0).sum(axis=1)
        rows: list[tuple[Floats, Floats | float, Floats | float]] = [
            *_mccormick(y, z, gap, np.zeros(items), np.full(items, low), np.full(items, high)),
            *_mccormick(q, z, self._stiffness @ y, self._drawn, *flow_range),
            (q.sum(axis=0, keepdims=True), 0.0, 0.0),
            # No island: some piece of the grid keeps a branch to each section.
            (parts.pieces @ z - joins, 0.0, np.inf),
            (parts.pieces @ z + joins, -np.inf, parts.pieces.sum(axis=1).astype(float)),
            (joins.sum(axis=0, keepdims=True), 1.0, np.inf),
        ]
        if parts.permitted is None:
            rows += [(z[:1], 0.0, 0.0), (parts.is_bay[None] @ z, 2.0, float(parts.is_bay.sum() - 2))]
        else:  # a binary mean of binary rows is one of them
            rows.append(((z - parts.permitted.T @ choice)[parts.is_bay], 0.0, 0.0))
            rows.append((choice.sum(axis=0, keepdims=True), 1.0, 1.0))
        lower, upper = (np.concatenate([np.broadcast_to(r[k], len(r[0])) for r in rows]) for k in (1, 2))
        return np.vstack([row[0] for row in rows]), lower, upper

    def _variables(self, low: float, high: float, more: int) -> tuple[Floats, Floats, Bools]:
        """Lower and upper bounds, and which are integers, with `more` that are not negative at the end."""
        lower, upper = np.zeros(self._width + more), np.full(self._width + more, np.inf)
        upper[: self._width] = 1.0
        for columns in (self._y, self._q):
            lower[columns], upper[columns] = -np.inf, np.inf
        lower[self._gap], upper[self._gap] = low, high
        return lower, upper, np.isin(np.arange(len(lower)), self._z)

    @cached_property
    def gap_bounds(self) -> tuple[float, float] | None:
        """The paper's bound tightening: the least and the greatest γ of any split. None if there is no split."""
        rough = LinearConstraint(*self._constraints(-LARGEST_GAP, LARGEST_GAP))
        lower, upper, integers = self._variables(-LARGEST_GAP, LARGEST_GAP, 0)
        found = []
        for sign in (1.0, -1.0):
            result = quiet_milp(
                sign * self._pick(self._gap)[0],
                integrality=integers,
                bounds=Bounds(lower, upper),
                constraints=rough,
                options={"node_limit": MOST_TIGHTENING_NODES},
            )
            if result.status == INFEASIBLE:
                return None
            least = -np.inf if result.mip_dual_bound is None else result.mip_dual_bound
            found.append(
                sign * max(least - 1e-3 * abs(least) - 1e-4, -LARGEST_GAP)
            )  # clear of the tolerances
        return found[0], found[1]

    def solve(self, effects: Floats, target: Floats, rotation: Floats) -> Solution:
        """Minimise ‖effects·y + rotation·r − target‖₁, as the sum of the misfit's two signed parts."""
        if self.gap_bounds is None:
            return Solution(None, True)
        (rows, free), scale = rotation.shape, np.clip(1 / (np.abs(target).max() + 1e-300), 1.0, 1e4)
        matrix, lower, upper = self._constraints(*self.gap_bounds)
        dense = [
            [matrix, np.zeros((len(matrix), 2 * free))],
            [scale * effects @ self._pick(self._y), rotation, -rotation],
        ]
        parts = csr_array(eye_array(len(matrix) + rows, rows, k=-len(matrix)))
        whole = hstack([csr_array(np.block(dense)), parts, -parts])
        least, most, integers = self._variables(*self.gap_bounds, 2 * (free + rows))
        result = quiet_milp(
            np.concatenate([np.zeros(self._width + 2 * free), np.ones(2 * rows)]),
            integrality=integers,
            bounds=Bounds(least, most),
            constraints=LinearConstraint(
                whole, np.append(lower, scale * target), np.append(upper, scale * target)
            ),
            options={"node_limit": MOST_NODES, "mip_rel_gap": 1e-7},
        )
        return Solution(None if result.x is None else result.x[self._z] > 0.5, result.status == 0)


def _mccormick(
    product: Floats, z: Floats, linear: Floats, constant: Floats, low: Floats, high: Floats
) -> list[tuple[Floats, Floats | float, Floats | float]]:
    """product = z·x for a binary z, where x = linear + constant lies between low and high."""
    return [
        (product - low[:, None] * z, 0.0, np.inf),
        (product - high[:, None] * z, -np.inf, 0.0),
        (product - linear - high[:, None] * z, constant - high, np.inf),
        (product - linear - low[:, None] * z, -np.inf, constant - low),
    ]
