"""Errors of a branch, which reach its buses as injections and its own channels directly.

With u those errors at unit variance, the channels read H·x + E·u and the buses get B·u. Eliminating u, with
I + Eᵀ·R⁻¹·E = C·Cᵀ and V = C⁻¹·[−Eᵀ·R⁻¹·H, Bᵀ], takes Vᵀ·V off K among the branch's two buses. Each of its
channels' rows gains Ẽ·V, where Ẽ = E·C⁻ᵀ, and R⁻¹ loses R⁻¹·Ẽ·Ẽᵀ·R⁻¹ among them.
"""

from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Complexes, Floats, Ints, group_rows
from gridsleuth.physics.circuit import Wiring
from gridsleuth.physics.sensitivity import Rows
from gridsleuth.sparse.compiler import helper, kernel


class Coupling(NamedTuple):
    """How each channel reaches K, and the errors that it shares with the others on its branch."""

    rows: Floats  # by θ, v and the two multipliers of its own bus, then of the far one
    shared: Floats  # Ẽ
    branch: Ints  # -1 for a channel that is on none


def couple(
    wiring: Wiring, rows: Rows, terminal: Ints, weights: Floats, errors: Complexes, blocks: Floats
) -> tuple[Coupling, float]:
    """Also takes Vᵀ·V off `blocks`, and returns what the errors add to the log determinant."""
    count, wide = len(wiring.ends) // 2, np.zeros((len(weights), 8))
    wide[:, :2], wide[:, 4:6] = rows.slopes[:, :2], rows.slopes[:, 2:]
    branch = np.where(terminal < 2 * count, terminal % max(count, 1), -1)
    coupling = Coupling(wide, np.zeros((len(weights), len(errors))), branch)
    if not len(errors):
        return coupling, 0.0
    start, members = group_rows(branch, count)
    return coupling, _eliminate(
        wiring, rows.projection, terminal, weights, errors, start, members, coupling, blocks
    )


@helper
def _whiten(normal: Floats, column: Floats) -> None:
    """C⁻¹ times a column, where C is the lower triangle of `normal`."""
    for p in range(len(column)):
        for q in range(p):
            column[p] -= normal[p, q] * column[q]
        column[p] /= normal[p, p]


@helper
def _subtract_unmetered(wiring: Wiring, errors: Complexes, branch: int, blocks: Floats) -> None:
    """With no channel on the branch V is Bᵀ, which reaches the multipliers alone."""
    count = len(wiring.ends) >> 1
    for pair in range(4):
        one, other = branch + (pair >> 1) * count, branch + (pair & 1) * count
        at = 16 * (wiring.home[one] if one == other else wiring.slot[one])
        if at < len(blocks):
            by_real = by_imaginary = 0j
            for p in range(len(errors)):
                by_real += errors[p, one].real * errors[p, other]
                by_imaginary += errors[p, one].imag * errors[p, other]
            blocks[at + 10] -= by_real.real
            blocks[at + 11] -= by_real.imag
            blocks[at + 14] -= by_imaginary.real
            blocks[at + 15] -= by_imaginary.imag


@kernel
def _eliminate(
    wiring: Wiring,
    projection: Complexes,
    terminal: Ints,
    weights: Floats,
    errors: Complexes,
    start: Ints,
    members: Ints,
    out: Coupling,
    blocks: Floats,
) -> float:
    size, count, log_determinant = len(errors), len(wiring.ends) >> 1, 0.0
    v, normal = np.empty((8, size)), np.empty((size, size))  # Vᵀ, with the from end's rows first
    for branch in range(count):
        if start[branch] == start[branch + 1]:
            _subtract_unmetered(wiring, errors, branch, blocks)
            continue
        own = members[start[branch] : start[branch + 1]]
        for p in range(size):
            for end in range(2):
                error = errors[p, branch + end * count]
                v[4 * end, p] = v[4 * end + 1, p] = 0.0
                v[4 * end + 2, p], v[4 * end + 3, p] = -error.real, -error.imag
            for q in range(size):
                normal[p, q] = 1.0 if p == q else 0.0
        for k in own:
            direct, swap = out.shared[k], 4 * (terminal[k] >= count)
            for p in range(size):
                direct[p] = (projection[k] * errors[p, terminal[k]]).real
                for i in range(8):
                    v[i ^ swap, p] -= weights[k] * direct[p] * out.rows[k, i]
                for q in range(p + 1):
                    normal[p, q] += weights[k] * direct[p] * direct[q]
        for p in range(size):  # Cholesky, a row at a time
            _whiten(normal, normal[p, :p])
            for q in range(p):
                normal[p, p] -= normal[p, q] ** 2
            normal[p, p] = np.sqrt(max(normal[p, p], 1.0))
            log_determinant += 2 * np.log(normal[p, p])
        for i in range(8):
            _whiten(normal, v[i])
        for k in own:
            _whiten(normal, out.shared[k])
            for i in range(8):
                for p in range(size):
                    out.rows[k, i] += out.shared[k, p] * v[i ^ (4 * (terminal[k] >= count)), p]
        for pair in range(4):
            one, other = pair >> 1, pair & 1
            at = 16 * (wiring.home if one == other else wiring.slot)[branch + one * count]
            for k in range(16 if at < len(blocks) else 0):
                total = 0.0
                for p in range(size):
                    total += v[4 * one + (k >> 2), p] * v[4 * other + (k & 3), p]
                blocks[at + k] -= total
    return log_determinant
