"""Newton's step after an event, from the factors of the Jacobian before it.

The event changes the equations of a few buses. With Z the columns of J⁻¹ for those buses and R their new rows,
a step is u + Z·w, where u = J⁻¹r and (R·Z)·w = r − R·u on those rows.
"""

from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Complexes, Floats, Ints
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.balance import surplus
from gridsleuth.physics.circuit import GROUND, Circuit, Flow, add_block, far_place, terminal_terms
from gridsleuth.physics.switching import TOUCHED, Switching, terminal_count, terminal_on
from gridsleuth.sparse.blocks import PAIRS, solve, solve_several
from gridsleuth.sparse.compiler import helper, routine
from gridsleuth.sparse.dense import dot, eliminate
from gridsleuth.sparse.tiles import block_at, column_at, diagonal, store


class Patched(NamedTuple):
    """The inverse of the Jacobian after the event."""

    factors: Floats
    buses: Ints  # the touched ones
    columns: Floats  # Z: for each of those a row of 2×2 blocks, with only a unit block for a new section
    row_of: Ints
    column_bus: Ints
    rows: Floats  # R, as 2×2 blocks at (buses[row_of], column_bus)
    inverse: Floats  # (R·Z)⁻¹, in its right half
    pickup: Floats  # the step that a unit of λ causes
    small: Floats  # scratch: a value for each row, then a pair of weights


@routine
def patch(circuit: Circuit, flow: Flow, record: Switching, factors: Floats) -> Patched:
    pattern, count = circuit.wiring.pattern, record.counts[TOUCHED]
    buses, room = record.touched[:count], 0
    for bus in buses:
        room += 1 + terminal_count(circuit, record, bus)
    row_of, column_bus, rows = np.empty(room, np.int64), np.empty(room, np.int64), np.zeros(4 * room)
    columns, used = np.zeros((count, 4 * len(flow.island))), 0
    for k in range(count):
        bus, own = buses[k], used
        row_of[used], column_bus[used] = k, bus
        used += 1
        if flow.island[bus] == DEAD:
            rows[4 * own] = rows[4 * own + 3] = 1.0
        elif flow.reference[flow.island[bus]] == bus:
            rows[4 * own] = GROUND
        for entry in range(terminal_count(circuit, record, bus) if flow.island[bus] != DEAD else 0):
            terminal = terminal_on(circuit, flow, record, bus, entry)
            if terminal >= 0:
                far = far_place(circuit, flow, terminal)
                _, by_angle, by_v, by_far_v = terminal_terms(circuit, flow, terminal, bus, far)
                add_block(rows, 4 * own, 2, by_angle, by_v)
                if far >= 0:
                    row_of[used], column_bus[used] = k, far
                    add_block(rows, 4 * used, 2, -by_angle, by_far_v)
                    used += 1
        store(columns[k], bus, diagonal(PAIRS, 1.0))
        if bus < len(pattern.order):
            solve_several(PAIRS, pattern, factors, columns[k])
    inverse, pickup, small = np.zeros((2 * count, 4 * count)), np.zeros(len(flow.x)), np.empty(2 * count + 2)
    patched = Patched(factors, buses, columns, row_of[:used], column_bus, rows, inverse, pickup, small)
    for column in range(2 * count):
        for row in range(2 * count):
            small[row] = 0.0
        _subtract_rows(patched, columns[column >> 1, column & 1 :], 2)
        for row in range(2 * count):
            inverse[row, column] = -small[row]
        inverse[column, 2 * count + column] = 1.0
    if not eliminate(inverse, 2 * count, 4 * count):
        inverse[0, -1] = np.nan
    for row in range(len(flow.share)):
        bus = flow.place[len(circuit.wiring.ends) + row]
        if flow.share[row] != 0 and bus >= 0 and flow.island[bus] != DEAD:
            pickup[2 * bus] += flow.share[row]
    _apply(circuit, patched, pickup)
    return patched


@helper
def _subtract_rows(patched: Patched, u: Floats, stride: int) -> None:
    rows = patched.rows
    for entry in range(len(patched.row_of)):
        row, at = 2 * patched.row_of[entry], 2 * stride * patched.column_bus[entry]
        angle, v = u[at], u[at + stride]
        patched.small[row] -= rows[4 * entry] * angle + rows[4 * entry + 1] * v
        patched.small[row + 1] -= rows[4 * entry + 2] * angle + rows[4 * entry + 3] * v


@routine
def _apply(circuit: Circuit, patched: Patched, r: Floats) -> None:
    size = 2 * len(patched.buses)
    for row in range(size):
        at = 2 * patched.buses[row >> 1] + (row & 1)
        patched.small[row], r[at] = r[at], 0.0
    solve(PAIRS, circuit.wiring.pattern, patched.factors, r)
    _subtract_rows(patched, r, 1)
    for k in range(len(patched.buses)):
        for part in range(2):
            patched.small[size + part] = dot(patched.small[:size], patched.inverse[2 * k + part, size:])
        weights, columns = column_at(PAIRS, patched.small, len(patched.buses)), patched.columns[k]
        for bus in range(len(columns) >> 2):
            store(r, bus, column_at(PAIRS, r, bus) + block_at(PAIRS, columns, bus) @ weights)


@routine
def newton_step(circuit: Circuit, flow: Flow, patched: Patched, voltage: Complexes, step: Floats) -> None:
    """J·step = surplus, with each island's λ such that its reference angle stays. `voltage` is scratch."""
    end = 2 * len(flow.island)
    surplus(circuit, flow, voltage, step[:end].view(np.complex128))
    for island in range(len(flow.reference)):
        step[end + island] = 0.0
    _apply(circuit, patched, step)
    for island in range(len(flow.reference)):
        if flow.reference[island] >= 0:
            at = 2 * flow.reference[island]
            step[end + island] = -step[at] / patched.pickup[at]
    for bus in range(len(flow.island)):
        weight = step[np.uint64(end + flow.island[bus])] if flow.island[bus] != DEAD else np.nan
        for at in range(2 * bus, 2 * bus + 2):
            step[at] = step[at] + weight * patched.pickup[at] if flow.island[bus] != DEAD else 0.0
