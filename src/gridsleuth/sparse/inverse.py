"""Chosen blocks of A⁻¹, without forming it."""

from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.sparse.blocks import aligned, is_symmetric, upper_at
from gridsleuth.sparse.compiler import helper, kernel, routine
from gridsleuth.sparse.pattern import Pattern
from gridsleuth.sparse.tiles import BlockSize, Tile, block_at, diagonal, flip, store


@helper
def _subtract(size: BlockSize, blocks: Floats, slot: int, change: Tile) -> None:
    store(blocks, slot, block_at(size, blocks, slot) - change)


def selected_inverse(size: BlockSize, pattern: Pattern, factors: Floats) -> Floats:
    """A⁻¹ on the pattern of the factors."""
    z = aligned(len(factors))  # NumPy asks for huge pages, and a kernel's own allocator does not
    z.fill(0.0)
    _fill_inverse(size, pattern, factors, z)
    return z


@kernel
def _fill_inverse(size: BlockSize, pattern: Pattern, factors: Floats, z: Floats) -> None:
    """Takahashi's recurrences, Z = D⁻¹L⁻¹ + (I − U)Z = U⁻¹D⁻¹ + Z(I − L)."""
    nodes, entries, u = len(pattern.order), len(pattern.later), np.uint64
    for k in range(nodes - 1, -1, -1):
        node, first, end = pattern.order[k] + 0, nodes + pattern.start[k], nodes + pattern.start[k + 1]
        pair, own = pattern.pair_start[k], block_at(size, factors, node)
        for p in range(first, end):
            lower, upper = block_at(size, factors, p), upper_at(size, pattern, factors, p)
            later = block_at(size, z, pattern.later[u(p - nodes)] + 0)
            below, beside = (
                block_at(size, z, p) - later @ lower,
                upper_at(size, pattern, z, p) - upper @ later,
            )
            for q in range(p + 1, end):
                slot = nodes + pattern.pair_entry[u(pair)]
                pair += 1
                known, across = block_at(size, z, slot), upper_at(size, pattern, z, slot)
                below = below - across @ block_at(size, factors, q)
                _subtract(size, z, q, known @ lower)
                if not is_symmetric(size):
                    beside = beside - block_at(size, factors, q + entries) @ known
                    _subtract(size, z, q + entries, upper @ across)
            store(z, p, below)
            if not is_symmetric(size):
                store(z, p + entries, beside)
            own = own - upper @ below
        store(z, node, own)


class Inverse(NamedTuple):
    factors: Floats
    selected: Floats


@routine
def inverse_among(size: BlockSize, pattern: Pattern, inverse: Inverse, nodes: Ints) -> Floats:
    """The dense block of A⁻¹ among any few nodes.

    With E their unit columns, the block is (U⁻ᵀE)ᵀ D⁻¹ (L⁻¹E). Both forward solves climb the elimination tree
    only until the nodes still in play form a clique of the factors, where the selected inverse takes over.
    """
    b, count, lower = len(size), len(nodes), len(pattern.order)
    dense = np.empty((count * b, count * b))
    if count <= 2 and _read_off(size, pattern, inverse.selected, nodes, dense):
        return dense
    # The steps in play, in order. Each has a block row of L⁻¹E in `right`, and a block column of EᵀU⁻¹ in `left`.
    steps, rows = _climb(pattern, nodes)
    right = np.zeros(len(steps) * count * b * b)
    left = right if is_symmetric(size) else np.zeros(len(right))
    total, reached = np.zeros(count * count * b * b), np.zeros((len(steps), count), np.bool_)
    for j in range(count):
        r = _position(steps, 0, pattern.step[nodes[j]] + 0)
        reached[r, j] = True
        store(right, r * count + j, diagonal(size, 1.0))
        store(left, r * count + j, diagonal(size, 1.0))
    carried = np.zeros(len(right))  # minus the middle factor, D⁻¹ or the selected inverse, times `right`
    for r in range(len(steps)):
        node, first, end = (
            pattern.order[steps[r]] + 0,
            pattern.start[steps[r]] + 0,
            pattern.start[steps[r] + 1] + 0,
        )
        own, s = block_at(size, inverse.factors if r < rows else inverse.selected, node), r + 1
        for p in range(first, end):
            later = pattern.step[pattern.later[p]] + 0
            s = _position(steps, s, later)
            if s == len(steps):
                break
            if steps[s] != later:
                continue
            blocks = inverse.factors if r < rows else inverse.selected
            below, beside = block_at(size, blocks, lower + p), upper_at(size, pattern, blocks, lower + p)
            for j in range(count):
                here, there = r * count + j, s * count + j
                if r >= rows:
                    if reached[r, j]:
                        _subtract(size, carried, there, below @ block_at(size, right, here))
                    if reached[s, j]:
                        _subtract(size, carried, here, beside @ block_at(size, right, there))
                elif reached[r, j]:
                    reached[s, j] = True
                    _subtract(size, right, there, below @ block_at(size, right, here))
                    if not is_symmetric(size):
                        _subtract(size, left, there, block_at(size, left, here) @ beside)
        for j in range(count):
            _subtract(size, carried, r * count + j, own @ block_at(size, right, r * count + j))
        for i in range(count):
            if reached[r, i]:
                weight = block_at(size, left, r * count + i)
                weight = flip(weight) if is_symmetric(size) else weight
                for j in range(count):
                    _subtract(size, total, i * count + j, weight @ block_at(size, carried, r * count + j))
    for k in range(count * count):
        _place(b, total, k, False, dense, k // count, k % count)
    return dense


@helper
def _place(b: int, blocks: Floats, slot: int, flipped: bool, dense: Floats, row: int, column: int) -> None:
    for i in range(b):
        for j in range(b):
            dense[row * b + i, column * b + j] = blocks[slot * b * b + (j * b + i if flipped else i * b + j)]


@helper
def _read_off(size: BlockSize, pattern: Pattern, selected: Floats, nodes: Ints, dense: Floats) -> bool:
    """The block of one node, or of two that the pattern couples, as at most sites."""
    b, lower, entries, has_upper = len(size), len(pattern.order), len(pattern.later), not is_symmetric(size)
    for k in range(len(nodes) * len(nodes)):
        i, j = k >> 1, k & 1
        slot, is_upper = nodes[i], pattern.step[nodes[i]] < pattern.step[nodes[j]]
        if i != j:
            step, later = pattern.step[nodes[i if is_upper else j]] + 0, nodes[j if is_upper else i]
            slot = pattern.start[step] + 0
            while slot < pattern.start[step + 1] and pattern.later[slot] != later:
                slot += 1
            if slot == pattern.start[step + 1]:
                return False
            slot += lower
        _place(
            b, selected, slot + entries * (is_upper and has_upper), is_upper and not has_upper, dense, i, j
        )
    return True


@helper
def _position(steps: Ints, first: int, step: int) -> int:
    while first < len(steps) and steps[first] < step:
        first += 1
    return first


@routine
def _climb(pattern: Pattern, nodes: Ints) -> tuple[Ints, int]:
    """The steps that come into play, in order, and how many are eliminated before the rest form a clique."""
    steps, used, done = np.empty(4 * len(nodes), np.int64), 0, 0
    for node in nodes:
        used = _insert(
            steps, used, _position(steps[:used], 0, pattern.step[node] + 0), pattern.step[node] + 0
        )
    while done < used:
        first, end = pattern.start[steps[done]] + 0, pattern.start[steps[done] + 1] + 0
        known = done + 1
        for p in range(first, end):
            known += known < used and steps[known] == pattern.step[pattern.later[p]]
        if known == used:
            break
        if used + end - first > len(steps):
            old, steps = steps, np.empty(2 * (used + end - first), np.int64)
            for k in range(used):
                steps[k] = old[k]
        done = at = done + 1
        for p in range(first, end):
            later = pattern.step[pattern.later[p]] + 0
            at = _position(steps[:used], at, later)
            if at == used or steps[at] != later:
                used = _insert(steps, used, at, later)
    return steps[:used], done


@helper
def _insert(steps: Ints, used: int, at: int, step: int) -> int:
    for k in range(used, at, -1):
        steps[k] = steps[k - 1]
    steps[at] = step
    return used + 1
