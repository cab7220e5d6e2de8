"""Chosen blocks of A⁻¹, without forming it."""

from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.sparse.blocks import BlockSize, subtract_product
from gridsleuth.sparse.compiler import helper, kernel, routine
from gridsleuth.sparse.pattern import Pattern, slot_of


@kernel
def selected_inverse(size: BlockSize, pattern: Pattern, factors: Floats) -> Floats:
    """A⁻¹ on the pattern of the factors, by Takahashi's recurrences Z = D⁻¹L⁻¹ + (I − U)Z = U⁻¹D⁻¹ + Z(I − L)."""
    area = len(size) * len(size)
    lower, upper = len(pattern.order), len(pattern.order) + len(pattern.later)
    z = np.zeros(len(factors))
    for k in range(len(pattern.order) - 1, -1, -1):
        node, first, end = pattern.order[k] + 0, pattern.start[k] + 0, pattern.start[k + 1] + 0
        pair = pattern.pair_start[k]
        for p in range(first, end):
            subtract_product(size, z, upper + p, factors, upper + p, z, pattern.later[p] + 0)
            subtract_product(size, z, lower + p, z, pattern.later[p] + 0, factors, lower + p)
            for q in range(p + 1, end):
                entry = pattern.pair_entry[pair] + 0
                pair += 1
                subtract_product(size, z, upper + q, factors, upper + p, z, upper + entry)
                subtract_product(size, z, upper + p, factors, upper + q, z, lower + entry)
                subtract_product(size, z, lower + p, z, upper + entry, factors, lower + q)
                subtract_product(size, z, lower + q, z, lower + entry, factors, lower + p)
        for i in range(area):
            z[node * area + i] = factors[node * area + i]
        for p in range(first, end):
            subtract_product(size, z, node, factors, upper + p, z, lower + p)
    return z


class Inverse(NamedTuple):
    factors: Floats
    selected: Floats


@routine
def inverse_among(size: BlockSize, pattern: Pattern, inverse: Inverse, nodes: Ints) -> Floats:
    """The dense block of A⁻¹ among any few nodes.

    With E their unit columns, the block is (U⁻ᵀE)ᵀ D⁻¹ (L⁻¹E). Both forward solves climb the elimination tree
    only until the nodes still in play form a clique of the factors, where the selected inverse takes over.
    """
    b, count = len(size), len(nodes)
    area = b * b
    lower, upper = len(pattern.order), len(pattern.order) + len(pattern.later)
    # Row r of `right` is a block row of L⁻¹E, and row r of `left` a block column of EᵀU⁻¹.
    active, left, right = _room(2 * count + 8, count, area)
    total, carried = np.zeros(count * count * area), np.empty(count * area)
    used = count
    for r in range(count):
        active[r] = nodes[r]
        for i in range(b):
            left[(r * count + r) * area + i * b + i] = right[(r * count + r) * area + i * b + i] = 1.0
    while used:
        low = 0
        for r in range(used):
            if pattern.step[active[r]] < pattern.step[active[low]]:
                low = r
        node, clique = active[low], True
        for r in range(used):
            clique = clique and slot_of(pattern, active[r], node) >= 0
        if clique:
            break
        _clear(carried)
        for j in range(count):
            subtract_product(size, carried, j, inverse.factors, node, right, low * count + j)
        _add_outer(size, total, left, low, carried, count)
        first, end = pattern.start[pattern.step[node]] + 0, pattern.start[pattern.step[node] + 1] + 0
        if used + end - first > len(active):
            more_active, more_left, more_right = _room(2 * (used + end - first), count, area)
            for r in range(used):
                more_active[r] = active[r]
            for i in range(used * count * area):
                more_left[i], more_right[i] = left[i], right[i]
            active, left, right = more_active, more_left, more_right
        for p in range(first, end):
            r = 0
            while r < used and active[r] != pattern.later[p]:
                r += 1
            if r == used:
                active[r], used = pattern.later[p], used + 1
            for j in range(count):
                subtract_product(
                    size, right, r * count + j, inverse.factors, lower + p, right, low * count + j
                )
                subtract_product(size, left, r * count + j, left, low * count + j, inverse.factors, upper + p)
        used -= 1
        active[low] = active[used]
        for i in range(count * area):
            source, target = used * count * area + i, low * count * area + i
            left[target], right[target] = left[source], right[source]
            left[source] = right[source] = 0.0
    for r in range(used):
        _clear(carried)
        for s in range(used):
            slot = slot_of(pattern, active[r], active[s])
            for j in range(count):
                subtract_product(size, carried, j, inverse.selected, slot, right, s * count + j)
        _add_outer(size, total, left, r, carried, count)
    dense = np.empty((count * b, count * b))
    for row in range(count * b):
        for column in range(count * b):
            dense[row, column] = total[(row // b * count + column // b) * area + row % b * b + column % b]
    return dense


@routine
def _room(rows: int, count: int, area: int) -> tuple[Ints, Floats, Floats]:
    return np.empty(rows, np.int64), np.zeros(rows * count * area), np.zeros(rows * count * area)


@helper
def _clear(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = 0.0


@helper
def _add_outer(size: BlockSize, total: Floats, left: Floats, row: int, negated: Floats, count: int) -> None:
    for i in range(count):
        for j in range(count):
            subtract_product(size, total, i * count + j, left, row * count + i, negated, j)
