"""What an event does to the channels that it moves, opens or cuts off, which no injection could do."""

from typing import NamedTuple

import numpy as np

from gridsleuth.identify.search.losses import Losses
from gridsleuth.identify.search.subspace import Meters, local_index
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.physics.circuit import Circuit, Flow, far_place, terminal_terms
from gridsleuth.physics.probes import IA, IM, VA, VM
from gridsleuth.physics.sensitivity import Rows
from gridsleuth.physics.switching import LOST, Switching, is_lost
from gridsleuth.sparse.compiler import helper
from gridsleuth.sparse.inverse import Inverse


class Linearised(NamedTuple):
    """The state and the channels around which fingerprints are made."""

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
    losses: Losses
    reactive_loss_drawn: float  # this and the next two are from `Tuning`
    real_loss_doubt: float
    witness: float


@helper
def rewire_channels(
    at: Linearised,
    flow: Flow,
    record: Switching,
    directions: Ints,
    nodes: Ints,
    step: Floats,
    coefficients: Floats,
) -> None:
    """Fill each rewired channel's coefficient: what it reads in its new place, less what H predicts of it."""
    circuit, rows, old = at.circuit, at.rows, 2 * len(nodes)
    for i in range(old, len(directions)):
        row = directions[i] - 2 * len(circuit.wiring.pattern.order)
        terminal, quantity = at.terminal[row], rows.quantity[row]
        bus, home = flow.place[terminal], 2 * local_index(nodes, rows.own[row])
        if bus == at.base.place[terminal] and far_place(circuit, flow, terminal) == far_place(
            circuit, at.base, terminal
        ):
            coefficients[i] = 0.0
            continue
        live, beyond = bus >= 0 and not is_lost(record, bus), 2 * local_index(nodes, rows.far[row])
        own = 2 * local_index(nodes, bus) if live else home
        value = rows.spin[row] * step[own]
        if quantity <= VA:
            part = 1 if quantity == VM else 0
            was = flow.x[2 * rows.own[row] + part] if at.base.place[terminal] >= 0 else 0.0
            if live or terminal >= len(circuit.wiring.ends):
                value = flow.x[2 * bus + part] + step[own + part] - was
            elif quantity == VM:  # a bay that is open or dark
                value = -was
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
            if at.base.place[terminal] >= 0:
                far = far_place(circuit, at.base, terminal)
                before = terminal_terms(circuit, at.base, terminal, rows.own[row], far)[0]
            now = rows.projection[row] * drawn
            if quantity == IA and not at.paired[row]:
                value += rows.size[row] * np.arctan2(now.real, now.imag)
            else:
                alone = quantity == IM and not at.paired[row]
                value += (abs(now) if alone else now.real) - (rows.projection[row] * before).real
        value -= rows.slopes[row, 0] * step[home] + rows.slopes[row, 1] * step[home + 1]
        value -= rows.slopes[row, 2] * step[beyond] + rows.slopes[row, 3] * step[beyond + 1]
        if len(circuit.wiring.ends) <= terminal < len(circuit.wiring.attached):
            value += (
                rows.projection[row].real * flow.share[terminal - len(circuit.wiring.ends)] * step[old + 2]
            )
        coefficients[i] = value


@helper
def witness(at: Linearised, flow: Flow, record: Switching, directions: Ints) -> int:
    wiring, meters = at.circuit.wiring, at.meters
    buses, best, loudest = len(wiring.pattern.order), -1, at.witness
    for k in range(record.counts[LOST]):
        bus = record.lost[k]
        home = bus if bus < buses else wiring.home[record.terminals[0]]
        for entry in range(wiring.first[home], wiring.first[home + 1] + 1):
            is_meter = entry == wiring.first[home + 1]
            terminal = len(wiring.attached) + home if is_meter else wiring.attached[entry]
            for row in meters.rows[meters.start[terminal] : meters.start[terminal + 1]]:
                unforeseen = is_meter or local_index(directions, 2 * buses + row) == len(directions)
                if flow.place[terminal] == bus and unforeseen and at.loudness[row] > loudest:
                    best, loudest = row, at.loudness[row]
    return best
