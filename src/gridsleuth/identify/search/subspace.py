"""Each site's subspace: P and Q at the buses that its events touch, and the channels that they rewire."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.covariance import Covariance, Gram
from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints, group_rows
from gridsleuth.model.moves import MoveTable
from gridsleuth.physics.circuit import Wiring, partner
from gridsleuth.physics.sensitivity import Rows, Sensitivity
from gridsleuth.sparse.blocks import QUADS
from gridsleuth.sparse.compiler import helper, kernel
from gridsleuth.sparse.dense import dot, orthonormal_basis
from gridsleuth.sparse.inverse import inverse_among
from gridsleuth.sparse.pattern import Pattern
from gridsleuth.sparse.threads import in_lanes
from gridsleuth.sparse.tiles import block_at, column_at, flip, store


class Meters(NamedTuple):
    """The channels at each terminal: rows[start[t]:start[t + 1]]."""

    start: Ints
    rows: Ints


class Spans(NamedTuple):
    start: Ints  # site k has directions[start[k]:start[k + 1]]
    buses: Ints  # how many of them, in pairs, are buses'; they come first
    directions: Ints  # 2·bus for P, 2·bus + 1 for Q, and 2·n + row for a channel


class Subspaces(NamedTuple):
    """`Spans` under one Σ."""

    start: Ints
    buses: Ints
    directions: Ints
    square_start: Ints
    grams: Floats  # a square per site
    bases: Floats  # orthonormal combinations of the directions, padded with rows of zeros
    ranks: Ints  # how many rows are not padding


def meters_of(sensitivity: Sensitivity, read: Bools) -> Meters:
    return Meters(*group_rows(np.where(read, sensitivity.probes.terminal, -1), len(sensitivity.flow.place)))


def list_directions(wiring: Wiring, sites: MoveTable, meters: Meters) -> Spans:
    return Spans(*_list_directions(wiring, sites, meters))


def build_subspaces(spans: Spans, covariance: Covariance, count: int | None = None) -> Subspaces:
    """Of the first so many sites."""
    start = spans.start[: count and count + 1]
    buses = spans.buses[:count]
    sensitivity = covariance.sensitivity
    square_start = np.concatenate([[0], np.cumsum(np.diff(start) ** 2)])
    grams, bases = np.empty(square_start[-1]), np.zeros(square_start[-1])
    directions = spans.directions[: start[-1]]
    spaces = Subspaces(start, buses, directions, square_start, grams, bases, np.zeros_like(buses))
    fill = partial(_fill_grams, sensitivity.pattern, sensitivity.rows, covariance.gram, spaces)
    in_lanes(fill, len(buses), 1000)
    return spaces


def subspaces_of(sites: MoveTable, covariance: Covariance, metered: bool = True) -> Subspaces:
    sensitivity = covariance.sensitivity
    meters = meters_of(sensitivity, metered & (covariance.weights > 0))
    return build_subspaces(list_directions(sensitivity.circuit.wiring, sites, meters), covariance)


@helper
def _append_new(listed: Ints, first: int, used: int, direction: int) -> int:
    for k in range(first, used):
        if listed[k] == direction:
            return used
    listed[used] = direction
    return used + 1


@kernel
def _list_directions(wiring: Wiring, sites: MoveTable, meters: Meters) -> tuple[Ints, Ints, Ints]:
    count, nodes = len(sites.start) - 1, len(wiring.pattern.order)
    room = 0
    for terminal in sites.terminal:
        other = partner(wiring.ends, terminal) if terminal < len(wiring.ends) else terminal
        room += (
            6
            + meters.start[terminal + 1]
            - meters.start[terminal]
            + meters.start[other + 1]
            - meters.start[other]
        )
    start, buses, listed = np.zeros(count + 1, np.int64), np.zeros(count, np.int64), np.empty(room, np.int64)
    used = 0
    for site in range(count):
        for channels in range(2):
            for k in range(sites.start[site], sites.start[site + 1]):
                terminal = sites.terminal[k]
                other = partner(wiring.ends, terminal) if terminal < len(wiring.ends) else terminal
                for bus in (wiring.home[terminal], wiring.home[other], sites.destination[k]):
                    for part in range(2 if bus >= 0 and not channels else 0):
                        used = _append_new(listed, start[site], used, 2 * bus + part)
                for end in (terminal, other):
                    for entry in range(meters.start[end], meters.start[end + channels]):
                        used = _append_new(listed, start[site], used, 2 * nodes + meters.rows[entry])
            if not channels:
                buses[site] = (used - start[site]) >> 1
        start[site + 1] = used
    return start, buses, listed[:used]


@helper
def local_index(nodes: Ints, bus: int) -> int:
    """A bus's position among a site's; one past the end for a new section."""
    for k in range(len(nodes)):
        if nodes[k] == bus:
            return k
    return len(nodes)


@helper
def _direct(gram: Gram, one: int, other: int) -> float:
    """The entry of R⁻¹ for two channels, less what the errors of a branch that they share take off it."""
    if min(one, other) < 0:
        return 0.0
    total, coupling = gram.weights[one] if one == other else 0.0, gram.coupling
    if coupling.branch[one] == coupling.branch[other]:
        total -= gram.weights[one] * gram.weights[other] * dot(coupling.shared[one], coupling.shared[other])
    return float(total)


@kernel
def _fill_grams(pattern: Pattern, rows: Rows, gram: Gram, spaces: Subspaces, sites: Ints) -> None:
    """With K⁻¹ = [[P, Q], [Qᵀ, −M]]: GᵀΣ⁻¹G = M, GᵀΣ⁻¹ = QᵀHᵀR⁻¹ and Σ⁻¹ = R⁻¹ − R⁻¹·H·P·Hᵀ·R⁻¹."""
    channel_base, width = 2 * len(pattern.order), len(gram.core)
    most = 0
    for site in sites:
        most = max(most, spaces.start[site + 1] - spaces.start[site])
    # Each direction is a combination of at most eight of the block's columns.
    where, factor, buses = np.empty((most, 8), np.int64), np.empty((most, 8)), np.empty(most, np.int64)
    work, basis, bent = np.empty((most, most)), np.empty((most, most)), np.empty(width)
    for site in sites:
        directions = spaces.directions[spaces.start[site] : spaces.start[site + 1]]
        size, nodes = len(directions), buses[: spaces.buses[site]]
        for k in range(len(nodes)):
            nodes[k] = directions[2 * k] >> 1
        block = inverse_among(QUADS, pattern, gram.inverse, nodes)
        for i in range(size):
            if i < 2 * len(nodes):
                where[i, 0], factor[i, 0] = 4 * (i >> 1) + 2 + (i & 1), -1.0
                continue
            row = directions[i] - channel_base
            for k in range(8):
                where[i, k] = 4 * local_index(nodes, rows.far[row] if k >> 2 else rows.own[row]) + (k & 3)
                factor[i, k] = gram.weights[row] * gram.coupling.rows[row, k]
        for i in range(size):
            for a in range(width):
                bent[a] = 0.0
                for b in range(width):
                    bent[a] += gram.core[a, b] * gram.border[directions[i], b]
            for j in range(i + 1):
                total = _direct(gram, directions[i] - channel_base, directions[j] - channel_base)
                for a in range(1 if i < 2 * len(nodes) else 8):
                    for b in range(1 if j < 2 * len(nodes) else 8 * (factor[i, a] != 0.0)):
                        total -= factor[i, a] * block[where[i, a], where[j, b]] * factor[j, b]
                for a in range(width):
                    total += bent[a] * gram.border[directions[j], a]
                work[i, j] = work[j, i] = total
        at = spaces.square_start[site]
        for i in range(size):
            for j in range(size):
                spaces.grams[at + i * size + j] = work[i, j]
        spaces.ranks[site] = orthonormal_basis(work, size, basis)
        for i in range(spaces.ranks[site]):
            for j in range(size):
                spaces.bases[at + i * size + j] = basis[i, j]


@kernel
def gains(spaces: Subspaces, correlations: Floats) -> Floats:
    """How much of an observation's squared length lies in each site's subspace."""
    out, u = np.zeros(len(spaces.buses)), np.uint64
    gathered = np.empty(len(spaces.directions))
    for k in range(len(gathered)):
        gathered[k] = correlations[u(spaces.directions[k])]
    for site in range(len(out)):
        first, at, total = spaces.start[site], spaces.square_start[site], 0.0
        size = spaces.start[site + 1] - first
        if size == 4:  # most branches
            along = block_at(QUADS, spaces.bases[at:], 0) @ column_at(QUADS, gathered[first:], 0)
            store(out, site, flip(along) @ along)
            continue
        for i in range(spaces.ranks[site]):
            part = 0.0
            for j in range(size):
                part += spaces.bases[u(at + i * size + j)] * gathered[u(first + j)]
            total += part * part
        out[site] = total
    return out


def source_terms(
    spaces: Subspaces,
    sensitivity: Sensitivity,
    correlations: Floats,
    site: Ints,
    terminals: Ints,
    powers: Complexes,
) -> Floats:
    """Inner products of an observation and two slopes, as `sizes.misfit_at` takes them, with the first row zero.

    For each hypothesis, slope j is the response to powers[:, j] drawn at its two terminals, which lie in its site.
    """
    out, home = np.zeros((6, len(site))), sensitivity.circuit.wiring.home
    channels = 2 * sensitivity.buses, sensitivity.probes.terminal, sensitivity.rows.projection
    _fill_source_terms(
        spaces, correlations, site, terminals, np.ascontiguousarray(powers), home, *channels, out
    )
    out[[3, 5]] = np.maximum(out[[3, 5]], 0.0)  # rounding can leave an unseen direction below zero
    return out


@kernel
def _fill_source_terms(
    spaces: Subspaces,
    correlations: Floats,
    sites: Ints,
    terminals: Ints,
    powers: Complexes,
    home: Ints,
    channel_base: int,
    measured: Ints,
    projection: Complexes,
    out: Floats,
) -> None:
    slopes = np.empty((2, len(correlations)))
    for k in range(len(sites)):
        directions = spaces.directions[spaces.start[sites[k]] : spaces.start[sites[k] + 1]]
        size, gram = len(directions), spaces.grams[spaces.square_start[sites[k]] :]
        for j in range(2):
            for i in range(size):
                slopes[j, i], row = 0.0, directions[i] - channel_base
                for end in range(2):
                    power = powers[k, j, end]
                    if row >= 0 and measured[row] == terminals[k, end]:
                        slopes[j, i] += (projection[row] * power).real
                    elif row < 0 and directions[i] >> 1 == home[terminals[k, end]]:
                        slopes[j, i] -= power.imag if directions[i] & 1 else power.real
                out[1 + j, k] += slopes[j, i] * correlations[directions[i]]
        for i in range(size):
            first, second = dot(slopes[0, :size], gram[i * size :]), dot(slopes[1, :size], gram[i * size :])
            out[3, k] += slopes[0, i] * first
            out[4, k] += slopes[0, i] * second
            out[5, k] += slopes[1, i] * second
