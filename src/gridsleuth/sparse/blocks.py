"""A = L·D·U in small dense blocks, and solves with it.

A matrix is a flat array of `slot_count` row-major blocks. The block size is passed as the length of a tuple,
which makes it a constant to the compiler. Pivoting stays inside each diagonal block.
"""

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.sparse.compiler import helper, kernel
from gridsleuth.sparse.pattern import Pattern

BlockSize = tuple[int, ...]
PAIRS: BlockSize = (0, 0)
QUADS: BlockSize = (0, 0, 0, 0)


@helper
def subtract_product(
    size: BlockSize, out: Floats, target: int, left: Floats, first: int, right: Floats, second: int
) -> None:
    """out[target] -= left[first] @ right[second], by slots. Blocks are 2×2 or 4×4."""
    b = len(size)
    t, f, s = target * b * b, first * b * b, second * b * b
    u = np.uint64
    for i in range(b):
        # A whole row is gathered before any store, so that it can live in one vector register.
        c0 = c1 = c2 = c3 = 0.0
        for k in range(b):
            factor = left[u(f + i * b + k)]
            c0 += factor * right[u(s + k * b)]
            c1 += factor * right[u(s + k * b + 1)]
            if b == 4:
                c2 += factor * right[u(s + k * b + 2)]
                c3 += factor * right[u(s + k * b + 3)]
        out[u(t + i * b)] -= c0
        out[u(t + i * b + 1)] -= c1
        if b == 4:
            out[u(t + i * b + 2)] -= c2
            out[u(t + i * b + 3)] -= c3


@helper
def _invert(size: BlockSize, blocks: Floats, slot: int, work: Floats) -> float:
    """Invert a block in place and return log |det|."""
    b = len(size)
    at = slot * b * b
    for i in range(b):
        for j in range(b):
            work[i, j], work[i, b + j] = blocks[at + i * b + j], 1.0 if i == j else 0.0
    determinant = 1.0
    for k in range(b):
        best = k
        for i in range(k + 1, b):
            if abs(work[i, k]) > abs(work[best, k]):
                best = i
        pivot = work[best, k] if work[best, k] != 0.0 else 1e-12
        determinant *= pivot
        for j in range(2 * b):
            moved = work[best, j]
            work[best, j] = work[k, j]
            work[k, j] = moved / pivot
        for i in range(b):
            factor = work[i, k] if i != k else 0.0
            for j in range(2 * b):
                work[i, j] -= factor * work[k, j]
    for i in range(b):
        for j in range(b):
            blocks[at + i * b + j] = work[i, b + j]
    return float(np.log(abs(determinant)))


@kernel
def factorise(size: BlockSize, pattern: Pattern, blocks: Floats) -> float:
    """Overwrite a matrix with unit L, D⁻¹ and unit U, and return log |det|."""
    area = len(size) * len(size)
    lower, upper = len(pattern.order), len(pattern.order) + len(pattern.later)
    work, product = np.empty((len(size), 2 * len(size))), np.empty(area)
    log_determinant, pair = 0.0, 0
    for k in range(len(pattern.order)):
        node, first, end = pattern.order[k] + 0, pattern.start[k] + 0, pattern.start[k + 1] + 0
        log_determinant += _invert(size, blocks, node, work)
        for p in range(first, end):
            for i in range(area):
                product[i] = 0.0
            subtract_product(size, product, 0, blocks, node, blocks, upper + p)
            for i in range(area):
                blocks[(upper + p) * area + i] = -product[i]
        for p in range(first, end):
            subtract_product(size, blocks, pattern.later[p] + 0, blocks, lower + p, blocks, upper + p)
            for q in range(p + 1, end):
                entry = pattern.pair_entry[pair] + 0
                pair += 1
                subtract_product(size, blocks, upper + entry, blocks, lower + p, blocks, upper + q)
                subtract_product(size, blocks, lower + entry, blocks, lower + q, blocks, upper + p)
        for p in range(first, end):
            for i in range(area):
                product[i] = 0.0
            subtract_product(size, product, 0, blocks, lower + p, blocks, node)
            for i in range(area):
                blocks[(lower + p) * area + i] = -product[i]
    return log_determinant


@kernel
def solve(size: BlockSize, pattern: Pattern, factors: Floats, x: Floats) -> None:
    """Overwrite the flat vector x with A⁻¹x. Entries past the last node are left alone."""
    b, u = len(size), np.uint64
    nodes, entries = len(pattern.order), len(pattern.later)
    x2 = x3 = 0.0
    for k in range(nodes):
        at = pattern.order[k] * b
        x0, x1 = x[u(at)], x[u(at + 1)]
        if b == 4:
            x2, x3 = x[u(at + 2)], x[u(at + 3)]
        if x0 == 0.0 and x1 == 0.0 and x2 == 0.0 and x3 == 0.0:
            continue
        for p in range(pattern.start[k] + 0, pattern.start[k + 1] + 0):
            to, block = pattern.later[u(p)] * b, (nodes + p) * b * b
            for i in range(b):
                x[u(to + i)] -= _row_times(size, factors, block + i * b, x0, x1, x2, x3)
        for i in range(b):
            x[u(at + i)] = _row_times(size, factors, (at + i) * b, x0, x1, x2, x3)
    for k in range(nodes - 1, -1, -1):
        s0 = s1 = s2 = s3 = 0.0
        for p in range(pattern.start[u(k)] + 0, pattern.start[u(k + 1)] + 0):
            at, block = pattern.later[u(p)] * b, (nodes + entries + p) * b * b
            x0, x1 = x[u(at)], x[u(at + 1)]
            if b == 4:
                x2, x3 = x[u(at + 2)], x[u(at + 3)]
                s2 += _row_times(size, factors, block + 2 * b, x0, x1, x2, x3)
                s3 += _row_times(size, factors, block + 3 * b, x0, x1, x2, x3)
            s0 += _row_times(size, factors, block, x0, x1, x2, x3)
            s1 += _row_times(size, factors, block + b, x0, x1, x2, x3)
        at = pattern.order[u(k)] * b
        x[u(at)] -= s0
        x[u(at + 1)] -= s1
        if b == 4:
            x[u(at + 2)] -= s2
            x[u(at + 3)] -= s3


@helper
def _row_times(size: BlockSize, blocks: Floats, at: int, x0: float, x1: float, x2: float, x3: float) -> float:
    total: float = blocks[np.uint64(at)] * x0 + blocks[np.uint64(at + 1)] * x1
    if len(size) == 4:
        total += blocks[np.uint64(at + 2)] * x2 + blocks[np.uint64(at + 3)] * x3
    return total


def transposed(size: BlockSize, pattern: Pattern, blocks: Floats) -> Floats:
    """The transpose of a matrix, or the factors of the transpose from its factors."""
    nodes, entries = len(pattern.order), len(pattern.later)
    flipped = blocks.reshape(-1, len(size), len(size)).transpose(0, 2, 1)
    return np.concatenate(
        [flipped[:nodes], flipped[nodes + entries :], flipped[nodes : nodes + entries]]
    ).ravel()
