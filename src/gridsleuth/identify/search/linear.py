"""Linear fingerprints: each event as injections at its site, from one Newton step in the new topology.

With Z the site's block of J⁻¹, the event's change ΔJ to the Jacobian and Δr to the power drawn, the
equivalent injections solve c = −(Δr + ΔJ·Z·c). A new section adds its two equations and its two unknowns.
The largest term of second order is the losses of the diverted power, and those are drawn at the site too.
"""

from typing import NamedTuple

import numpy as np

from gridsleuth.identify.search.rewired import Linearised, rewire_channels, witness
from gridsleuth.identify.search.subspace import Spans, local_index
from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints
from gridsleuth.model.moves import MoveTable
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.circuit import Circuit, Flow, add_block, far_place, partner, terminal_terms
from gridsleuth.physics.switching import GAINED, LOST, TOUCHED, Switching, is_lost, move
from gridsleuth.sparse.blocks import PAIRS, QUADS
from gridsleuth.sparse.compiler import helper, kernel
from gridsleuth.sparse.dense import dot, eliminate
from gridsleuth.sparse.inverse import inverse_among

# What is known of an event before it is solved.
# A STIFF one, such as a breaker's, is a small difference of huge injections, which its site's products cannot resolve.
LINEAR, STIFF, ANY_SIZE, ANYTHING = range(4)
RESOLVED = 1e3  # the most that its injections may be, as a multiple of the switched power
# The columns that follow those of the site's buses and of a new section: in an event's terms, and in its system.
BY_IMBALANCE, POWER = 2, 3
EVENT, UNIT_P, UNIT_Q = 2, 3, 4


class Fingerprints(NamedTuple):
    """By event. Event k is the combination coefficients[start[k]:start[k + 1]] of its site's directions."""

    start: Ints
    coefficients: Floats
    strain: Floats  # how far angles and voltages move at the site, which governs the relative error
    losses: Complexes  # the part of its losses that may be drawn elsewhere
    standing: Ints
    darkens: Bools
    witness: Ints  # a channel that the event would take to zero although it is not at the site, or -1


@kernel
def fill_fingerprints(
    at: Linearised,
    flow: Flow,
    record: Switching,
    table: MoveTable,
    site_start: Ints,
    spans: Spans,
    sites: Ints,
    out: Fingerprints,
) -> None:
    circuit, base = at.circuit, at.base
    spare = len(circuit.wiring.pattern.order)
    for site in sites:
        directions = spans.directions[spans.start[site] : spans.start[site + 1]]
        nodes = np.empty(spans.buses[site], np.int64)
        for k in range(len(nodes)):
            nodes[k] = directions[2 * k] >> 1
        z, old = inverse_among(PAIRS, circuit.wiring.pattern, at.inverse, nodes), 2 * len(nodes)
        for i in range(old):
            for j in range(old):
                z[i, j] += at.pickup[directions[i]] * at.omega[directions[j]]
        lossy = z[:0]
        if len(at.losses.conductance):
            lossy = inverse_among(QUADS, circuit.wiring.pattern, at.losses.inverse, nodes)
        system = np.empty((old + 2, old + 5))
        change = np.empty((old + 2) * (old + 4))
        step = np.empty(old + 3)
        for event in range(site_start[site], site_start[site + 1]):
            first, end = table.start[event], table.start[event + 1]
            terminals = table.terminal[first:end]
            move(circuit, flow, record, terminals, table.destination[first:end])
            _event_terms(circuit, base, flow, terminals, nodes, change)
            standing = _standing(at, flow, record, terminals)
            _local_system(at, flow, record, directions, nodes, z, change, system)
            if standing == LINEAR and not eliminate(system, old + 2, old + 5):
                standing = ANY_SIZE
            coefficients = out.coefficients[out.start[event] : out.start[event + 1]]
            strain, in_doubt = 0.0, 0j
            if standing == LINEAR:
                # The switched power times the step that it causes is the reactive loss, as in Tellegen's theorem.
                _take_step(at, directions, z, system, 0.0, 0.0, step, coefficients)
                reactive = real = 0.0
                for i in range(old + 2):
                    reactive -= change[i * (old + 4) + old + POWER] * step[i]
                if len(lossy):
                    real = _real_loss(at, flow, record, terminals, nodes, lossy, step, coefficients)
                in_doubt = complex(at.real_loss_doubt * real if len(lossy) else reactive, reactive)
                diverts = record.counts[TOUCHED] > 1 and not record.counts[LOST]
                reactive *= at.reactive_loss_drawn * diverts
                _take_step(at, directions, z, system, real, reactive, step, coefficients)
                rewire_channels(at, flow, record, directions, nodes, step, coefficients)
                strain = _strain(step, old)
                switched = injected = 0.0
                for i in range(old):
                    switched = max(switched, abs(change[i * (old + 4) + old + POWER]))
                    injected = max(injected, abs(coefficients[i]))
                standing = STIFF if injected > RESOLVED * switched else LINEAR
            out.strain[event], out.losses[event], out.standing[event] = strain, in_doubt, standing
            out.darkens[event] = record.counts[LOST] > 0
            out.witness[event] = witness(at, flow, record, directions)
            for terminal in terminals:
                flow.place[terminal] = base.place[terminal]
            flow.island[spare] = DEAD


@helper
def _standing(at: Linearised, flow: Flow, record: Switching, terminals: Ints) -> int:
    """Events that move the slack or join islands act beyond their site."""
    base, first = at.base, len(at.circuit.wiring.ends)
    for island in range(len(base.reference)):
        slack = first + at.circuit.slack[island]
        moved = flow.place[slack] != base.place[slack] and at.pins_slack
        if base.reference[island] >= 0 and (moved or is_lost(record, base.reference[island])):
            return ANYTHING
    if record.counts[GAINED]:
        for terminal in terminals:
            if base.island[at.circuit.wiring.home[terminal]] == DEAD:
                return ANY_SIZE
        return ANYTHING
    return LINEAR


@helper
def _event_terms(
    circuit: Circuit, base: Flow, flow: Flow, terminals: Ints, nodes: Ints, change: Floats
) -> None:
    """Fill rows of [ΔJ | ∂Δr/∂λ | Δr]."""
    ends, width = circuit.wiring.ends, 2 * len(nodes) + 4
    for k in range(len(change)):
        change[k] = 0.0
    for moved in terminals:
        if moved >= len(circuit.wiring.attached):
            continue
        with_partner = moved < len(ends) and local_index(terminals, partner(ends, moved)) == len(terminals)
        for k in range(4 if with_partner else 2):
            terminal, sign = partner(ends, moved) if k >> 1 else moved, 1.0 if k & 1 else -1.0
            state = flow if k & 1 else base
            bus, far = state.place[terminal], far_place(circuit, state, terminal)
            if bus < 0 or state.island[bus] == DEAD or (far >= 0 and state.island[far] == DEAD):
                continue
            drawn, by_angle, by_v, by_far_v = terminal_terms(circuit, state, terminal, bus, far)
            row = 2 * local_index(nodes, bus)
            add_block(change, row * width + row, width, sign * by_angle, sign * by_v)
            share = state.share[terminal - len(ends)] if far < 0 else 0.0
            add_block(change, (row + 1) * width - 2, width, complex(-sign * share), sign * drawn)
            if far >= 0:
                add_block(
                    change,
                    row * width + 2 * local_index(nodes, far),
                    width,
                    -sign * by_angle,
                    sign * by_far_v,
                )


@helper
def _local_system(
    at: Linearised,
    flow: Flow,
    record: Switching,
    directions: Ints,
    nodes: Ints,
    z: Floats,
    change: Floats,
    system: Floats,
) -> None:
    """Unknowns: c, then the new section's step. A bus that goes dark keeps its state, whatever that takes.

    The right-hand sides are the event, and a unit of P and of Q drawn evenly from the buses that it touches.
    """
    old, spare, sharing = 2 * len(nodes), len(at.circuit.wiring.pattern.order), 0
    for bus in record.touched[: record.counts[TOUCHED]]:
        sharing += flow.island[bus] != DEAD and not is_lost(record, bus)
    for row in range(old + 2):
        bus = nodes[row >> 1] if row < old else spare
        for column in range(old + 5):
            system[row, column] = 1.0 if row == column else 0.0
        if not record.is_touched[bus]:
            continue
        if flow.island[bus] == DEAD or is_lost(record, bus):
            for column in range(old if row < old else 0):
                system[row, column] = z[row, column]
            continue
        terms = change[row * (old + 4) :]
        for k in range(old):
            for column in range(old if terms[k] != 0.0 else 0):
                system[row, column] += terms[k] * z[k, column]
            system[row, k] += terms[old + BY_IMBALANCE] * at.omega[directions[k]]
        system[row, old], system[row, old + 1] = terms[old], terms[old + 1]
        system[row, old + EVENT] = -terms[old + POWER]
        system[row, old + UNIT_P + (row & 1)] = -1 / sharing
    # Nothing is injected at the other buses, and zeros in their columns spare most of the elimination.
    for column in range(old):
        for row in range(0 if record.is_touched[nodes[column >> 1]] else old + 2):
            system[row, column] = 1.0 if row == column else 0.0


@helper
def _take_step(
    at: Linearised,
    directions: Ints,
    z: Floats,
    system: Floats,
    real_loss: float,
    reactive_loss: float,
    step: Floats,
    coefficients: Floats,
) -> None:
    """From the solved system: the injections, and the step of each bus, of the new section and of λ."""
    old = len(z)
    for i in range(old + 2):
        step[i] = system[i, old + EVENT] + real_loss * system[i, old + UNIT_P]
        step[i] += reactive_loss * system[i, old + UNIT_Q]
    step[old + 2] = 0.0
    for i in range(old):
        coefficients[i] = step[i]
        step[old + 2] += at.omega[directions[i]] * step[i]
    for i in range(old):
        step[i] = dot(z[i], coefficients)


@helper
def _real_loss(
    at: Linearised,
    flow: Flow,
    record: Switching,
    terminals: Ints,
    nodes: Ints,
    lossy: Floats,
    step: Floats,
    coefficients: Floats,
) -> float:
    """That of the old topology under the injections, with each moved branch counted in its new place."""
    losses, ends, old = at.losses, at.circuit.wiring.ends, 2 * len(nodes)
    loss = 0.0
    for i in range(old):
        for j in range(old if coefficients[i] != 0.0 else 0):
            loss -= coefficients[i] * lossy[2 * i + 2 - (i & 1), 2 * j + 2 - (j & 1)] * coefficients[j]
    for terminal in terminals:
        other = partner(ends, terminal)
        if terminal >= len(ends) or (other < terminal and local_index(terminals, other) < len(terminals)):
            continue
        for after in range(2):
            place = flow.place if after else at.base.place
            if place[terminal] < 0 or (after and is_lost(record, place[terminal])):
                continue
            near, far = 2 * local_index(nodes, place[terminal]), 2 * local_index(nodes, place[other])
            across = (step[near] - step[far]) ** 2 + (step[near + 1] - step[far + 1]) ** 2
            loss += (2 * after - 1) * losses.conductance[min(terminal, other)] * across
    return float(loss)


@helper
def _strain(step: Floats, old: int) -> float:
    highest = lowest = sag = 0.0
    for i in range(0, old + 2, 2):
        highest, lowest, sag = max(highest, step[i]), min(lowest, step[i]), max(sag, abs(step[i + 1]))
    return highest - lowest + 4 * sag
