"""Linear fingerprints: each event as injections at its site, from one Newton step in the new topology.

With Z the site's block of J⁻¹, the event's change ΔJ to the Jacobian and Δr to the power drawn, the
equivalent injections solve c = −(Δr + ΔJ·Z·c). A new section adds its two equations and its two unknowns.
"""

from typing import NamedTuple

import numpy as np

from gridsleuth.identify.subspace import Meters, Subspaces, local_index
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.moves import MoveTable
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.circuit import Circuit, Flow, add_block, far_place, partner, terminal_terms
from gridsleuth.physics.probes import IA, IM, VA, VM
from gridsleuth.physics.sensitivity import Rows
from gridsleuth.physics.switching import GAINED, LOST, Switching, move
from gridsleuth.sparse.blocks import PAIRS
from gridsleuth.sparse.compiler import helper, kernel
from gridsleuth.sparse.dense import eliminate
from gridsleuth.sparse.inverse import Inverse, inverse_among

# What is known of an event before it is solved.
LINEAR, ANY_SIZE, ANYTHING = range(3)


class Fingerprints(NamedTuple):
    """By event. Event k is the combination coefficients[start[k]:start[k + 1]] of its site's directions."""

    start: Ints
    coefficients: Floats
    length: Floats  # under Σ⁻¹
    strain: Floats  # the largest change of angle or voltage at the site, which governs the nonlinear error
    spill: Floats  # the length that the same power would have in the most visible direction at the site
    standing: Ints
    darkens: Bools
    witness: Ints  # a channel that the event would take to zero although it is not at the site, or -1


class Setting(NamedTuple):
    circuit: Circuit
    base: Flow
    inverse: Inverse
    pickup: Floats
    omega: Floats
    rows: Rows
    terminal: Ints  # of each channel
    paired: Bools
    loudness: Floats  # each channel's reading over its noise
    meters: Meters
    pins_slack: bool


@kernel
def fill_fingerprints(
    setting: Setting,
    flow: Flow,
    record: Switching,
    table: MoveTable,
    site_start: Ints,
    spaces: Subspaces,
    sites: Ints,
    out: Fingerprints,
) -> None:
    circuit, base = setting.circuit, setting.base
    spare = len(circuit.wiring.pattern.order)
    for site in sites:
        directions = spaces.directions[spaces.start[site] : spaces.start[site + 1]]
        nodes = np.empty(spaces.buses[site], np.int64)
        for k in range(len(nodes)):
            nodes[k] = directions[2 * k] >> 1
        z, old = inverse_among(PAIRS, circuit.wiring.pattern, setting.inverse, nodes), 2 * len(nodes)
        for i in range(old):
            for j in range(old):
                z[i, j] += setting.pickup[directions[i]] * setting.omega[directions[j]]
        size, gram = len(directions), spaces.grams[spaces.square_start[site] :]
        system, change, step = (
            np.empty((old + 2, old + 3)),
            np.empty((old + 2) * (old + 4)),
            np.empty(old + 3),
        )
        for event in range(site_start[site], site_start[site + 1]):
            first, end = table.start[event], table.start[event + 1]
            terminals = table.terminal[first:end]
            move(circuit, flow, record, terminals, table.destination[first:end])
            power = _event_terms(circuit, base, flow, terminals, nodes, change)
            standing = _standing(setting, flow, record, terminals)
            _local_system(setting, flow, record, directions, nodes, z, change, system)
            if standing == LINEAR and not eliminate(system, old + 2, old + 3):
                standing = ANY_SIZE
            coefficients = out.coefficients[out.start[event] : out.start[event + 1]]
            strain = square = visible = 0.0
            if standing == LINEAR:
                strain = _fingerprint(setting, flow, record, directions, nodes, z, system, step, coefficients)
                for i in range(size):
                    visible = max(visible, gram[i * size + i] if i < old else 0.0)
                    for j in range(size):
                        square += coefficients[i] * gram[i * size + j] * coefficients[j]
            out.length[event], out.strain[event] = np.sqrt(max(square, 0.0)), strain
            out.spill[event], out.standing[event] = power * np.sqrt(visible), standing
            out.darkens[event], out.witness[event] = (
                record.counts[LOST] > 0,
                _witness(setting, flow, record, directions),
            )
            for terminal in terminals:
                flow.place[terminal] = base.place[terminal]
            flow.island[spare] = DEAD


@helper
def _is_lost(record: Switching, bus: int) -> bool:
    for k in range(record.counts[LOST]):  # noqa: SIM110
        if record.lost[k] == bus:
            return True
    return False


@helper
def _standing(setting: Setting, flow: Flow, record: Switching, terminals: Ints) -> int:
    """Events that move the slack or join islands act beyond their site."""
    base, first = setting.base, len(setting.circuit.wiring.ends)
    for island in range(len(base.reference)):
        slack = first + setting.circuit.slack[island]
        moved = flow.place[slack] != base.place[slack] and setting.pins_slack
        if base.reference[island] >= 0 and (moved or _is_lost(record, base.reference[island])):
            return ANYTHING
    if record.counts[GAINED]:
        for terminal in terminals:
            if base.island[setting.circuit.wiring.home[terminal]] == DEAD:
                return ANY_SIZE
        return ANYTHING
    return LINEAR


@helper
def _event_terms(
    circuit: Circuit, base: Flow, flow: Flow, terminals: Ints, nodes: Ints, change: Floats
) -> float:
    """Fill rows of [ΔJ | ∂Δr/∂λ | Δr], and return the largest power that is switched."""
    ends, width, power = circuit.wiring.ends, 2 * len(nodes) + 4, 0.0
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
            row, power = 2 * local_index(nodes, bus), max(power, abs(drawn))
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
    return power


@helper
def _local_system(
    setting: Setting,
    flow: Flow,
    record: Switching,
    directions: Ints,
    nodes: Ints,
    z: Floats,
    change: Floats,
    system: Floats,
) -> None:
    """Unknowns: c, then the new section's step. A bus that goes dark keeps its state, whatever that takes."""
    old, spare = 2 * len(nodes), len(setting.circuit.wiring.pattern.order)
    for row in range(old + 2):
        bus = nodes[row >> 1] if row < old else spare
        for column in range(old + 3):
            system[row, column] = 1.0 if row == column else 0.0
        if flow.island[bus] == DEAD or _is_lost(record, bus):
            for column in range(old if row < old else 0):
                system[row, column] = z[row, column]
            continue
        terms = change[row * (old + 4) :]
        for k in range(old):
            for column in range(old if terms[k] != 0.0 else 0):
                system[row, column] += terms[k] * z[k, column]
            system[row, k] += terms[old + 2] * setting.omega[directions[k]]
        system[row, old], system[row, old + 1], system[row, old + 2] = (
            terms[old],
            terms[old + 1],
            -terms[old + 3],
        )


@helper
def _fingerprint(
    setting: Setting,
    flow: Flow,
    record: Switching,
    directions: Ints,
    nodes: Ints,
    z: Floats,
    system: Floats,
    step: Floats,
    coefficients: Floats,
) -> float:
    """Fill the coefficients from the solved system, and return the strain."""
    circuit, rows, old = setting.circuit, setting.rows, 2 * len(nodes)
    step[old], step[old + 1], step[old + 2] = system[old, old + 2], system[old + 1, old + 2], 0.0
    for i in range(old):
        coefficients[i], step[i] = system[i, old + 2], 0.0
        step[old + 2] += setting.omega[directions[i]] * coefficients[i]
        for j in range(old):
            step[i] += z[i, j] * system[j, old + 2]
    highest = lowest = sag = 0.0
    for i in range(0, old + 2, 2):
        highest, lowest, sag = max(highest, step[i]), min(lowest, step[i]), max(sag, abs(step[i + 1]))
    for i in range(old, len(directions)):
        row = directions[i] - 2 * len(circuit.wiring.pattern.order)
        terminal, quantity = setting.terminal[row], rows.quantity[row]
        bus, home = flow.place[terminal], 2 * local_index(nodes, rows.own[row])
        if bus == setting.base.place[terminal] and far_place(circuit, flow, terminal) == far_place(
            circuit, setting.base, terminal
        ):
            coefficients[i] = 0.0
            continue
        live, beyond = bus >= 0 and not _is_lost(record, bus), 2 * local_index(nodes, rows.far[row])
        own = 2 * local_index(nodes, bus) if live else home
        value = rows.spin[row] * step[own]
        if quantity <= VA:
            part = 1 if quantity == VM else 0
            value = flow.x[2 * bus + part] + step[own + part] - flow.x[2 * rows.own[row] + part]
        else:
            drawn, before = 0j, 0j
            if live:
                far = far_place(circuit, flow, terminal)
                drawn, by_angle, by_v, by_far_v = terminal_terms(circuit, flow, terminal, bus, far)
                drawn += by_angle * step[own] + by_v * step[own + 1]
                if far >= 0:
                    drawn += (
                        by_far_v * step[2 * local_index(nodes, far) + 1]
                        - by_angle * step[2 * local_index(nodes, far)]
                    )
                else:
                    drawn -= flow.share[terminal - len(circuit.wiring.ends)] * step[old + 2]
                if quantity <= IA:
                    drawn *= flow.x[2 * rows.own[row] + 1] / (flow.x[2 * bus + 1] + step[own + 1])
            if setting.base.place[terminal] >= 0:
                far = far_place(circuit, setting.base, terminal)
                before = terminal_terms(circuit, setting.base, terminal, rows.own[row], far)[0]
            now = rows.projection[row] * drawn
            if quantity == IA and not setting.paired[row]:
                value += rows.size[row] * np.arctan2(now.real, now.imag)
            else:
                alone = quantity == IM and not setting.paired[row]
                value += (abs(now) if alone else now.real) - (rows.projection[row] * before).real
        value -= rows.slopes[row, 0] * step[home] + rows.slopes[row, 1] * step[home + 1]
        value -= rows.slopes[row, 2] * step[beyond] + rows.slopes[row, 3] * step[beyond + 1]
        if len(circuit.wiring.ends) <= terminal < len(circuit.wiring.attached):
            value += (
                rows.projection[row].real * flow.share[terminal - len(circuit.wiring.ends)] * step[old + 2]
            )
        coefficients[i] = value
    return max(highest - lowest, 2 * sag)


@helper
def _witness(setting: Setting, flow: Flow, record: Switching, directions: Ints) -> int:
    wiring, meters = setting.circuit.wiring, setting.meters
    buses, best, loudest = len(wiring.pattern.order), -1, 8.0
    for k in range(record.counts[LOST]):
        bus = record.lost[k]
        home = bus if bus < buses else wiring.home[record.terminals[0]]
        for entry in range(wiring.first[home], wiring.first[home + 1] + 1):
            is_meter = entry == wiring.first[home + 1]
            terminal = len(wiring.attached) + home if is_meter else wiring.attached[entry]
            for row in meters.rows[meters.start[terminal] : meters.start[terminal + 1]]:
                unforeseen = is_meter or local_index(directions, 2 * buses + row) == len(directions)
                if flow.place[terminal] == bus and unforeseen and setting.loudness[row] > loudest:
                    best, loudest = row, setting.loudness[row]
    return best
