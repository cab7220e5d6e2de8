"""Check a recording's labels with PYPOWER's admittances, which the simulation did not use."""

import re

import numpy as np
from pypower.api import makeYbus

from .circuit import add_at
from .networks import BASE

TOLERANCE = 1e-3  # pu; the network is solved to 1e-5 at each step


def check_labels(net, truth, state):
    """The network, changed as the labels say, must balance in the simulation's last state."""
    final = with_state(net, state)
    for row in truth:
        for event in row["event"].split("+"):
            apply_label(final, event, row["size"], state["step"])
    if not (worst := mismatch(final, state["v"])) < TOLERANCE:
        raise RuntimeError(f"the labels {truth} leave a mismatch of {worst:.2g} pu")


def admittances(net):
    bus, branch = net["bus"].copy(), net["branch"].copy()
    branch[:, :2] = np.searchsorted(bus[:, 0], branch[:, :2])
    bus[:, 0] = np.arange(len(bus))
    return makeYbus(BASE, bus, branch)


def with_state(net, state):
    """The tables with these simulated outputs and loads, and an empty bus for a split."""
    bus, gen = np.vstack([net["bus"], net["bus"][-1]]), net["gen"].copy()
    bus[-1, :6] = bus[-2, 0] + 1, 1, 0, 0, 0, 0
    bus[:-1, 2], bus[:-1, 3] = state["load"].real, state["load"].imag
    gen[:, 1], gen[:, 2] = state["gen"].real, state["gen"].imag
    return dict(net, bus=bus, gen=gen, branch=net["branch"].copy())


def circuit_row(net, a, b, k):
    return np.flatnonzero((np.sort(net["branch"][:, :2]) == sorted([int(a), int(b)])).all(1))[int(k) - 1]


def apply_label(net, event, size, step=0j):
    """Change the tables as a name in truth.csv says."""
    bus, gen, branch = (net[k] for k in ("bus", "gen", "branch"))
    kind, _, name = event.partition(":")
    numbers = [int(x) for x in re.findall(r"\d+", name)]
    if kind in ("line", "close", "tap", "impedance"):
        k = circuit_row(net, *numbers)
        assert list(branch[k, :2]) == numbers[:2]
        if kind == "tap":
            branch[k, 8] *= 1 + size
        elif kind == "impedance":
            branch[k, 2:4] *= size
        else:
            branch[k, 10] = kind == "close"
    elif kind not in ("none", "reclose"):
        b = numbers[0]
        i, units = np.searchsorted(bus[:, 0], b), np.flatnonzero(gen[:, 0] == b)
        if kind == "gen":
            gen[units[numbers[1] - 1], 7] = 0
        if kind in ("load", "bus"):
            bus[i, 2:4] = 0
        if kind in ("shunt", "bus"):
            bus[i, 4:6] = 0
        if kind == "bus":
            gen[units, 7] = branch[(branch[:, :2] == b).any(axis=1), 10] = 0
        if kind == "injection":
            bus[i, 2:4] += step.real, step.imag
        if kind == "split":
            parts = [part.split("#") for part in name.partition("/")[2].split(",")]
            rows = [circuit_row(net, b, *part) for part in parts if part[0].isdigit()]
            assert rows == sorted(rows) and rows[0] > np.argmax((branch[:, :2] == b).any(axis=1))
            branch[rows, :2] = np.where(branch[rows, :2] == b, bus[-1, 0], branch[rows, :2])
            gen[[units[int(part[1]) - 1] for part in parts if part[0] == "gen"], 0] = bus[-1, 0]
            for part, c in ((["load"], slice(2, 4)), (["shunt"], slice(4, 6))):
                if part in parts:
                    bus[-1, c], bus[i, c] = bus[i, c], 0


def mismatch(net, v):
    bus, gen = net["bus"], net["gen"]
    made = add_at(np.searchsorted(bus[:, 0], gen[:, 0]), gen[:, 1:3] @ [1, 1j] * gen[:, 7], len(bus))
    return abs(v * (admittances(net)[0] @ v).conj() - (made - bus[:, 2:4] @ [1, 1j]) / BASE).max()
