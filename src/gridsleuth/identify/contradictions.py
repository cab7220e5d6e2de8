"""Metered branches whose readings contradict their status in the model."""

from typing import NamedTuple

import numpy as np

from gridsleuth.events.close import CLOSE
from gridsleuth.events.line import LINE
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Complexes, Floats, sum_by
from gridsleuth.model.events import Event
from gridsleuth.model.network import Port
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.probes import IM, P, Probes, Q


class Contradiction(NamedTuple):
    correction: Event  # that would mend the model
    reads: float  # pu

    def __str__(self) -> str:
        state = f"open in the model but reads {self.reads:.2f} pu"
        if self.correction.kind == LINE.kind:
            state = "in service in the model but reads zero"
        return f"branch {self.correction.name.partition(':')[2]} is {state}"


def _delivered(point: OperatingPoint) -> Complexes:
    """By branch end: its power, or that of all its parallel circuits together if that is less.

    What merely circulates among them comes from their taps, which the model may well have wrong.
    """
    count = len(point.network.branches)
    near, own = point.network.terminal_bus[: 2 * count], point.drawn[: 2 * count]
    pairs, which = np.unique(near * len(point.vm) + np.roll(near, count), return_inverse=True)
    together = sum_by(which, own, len(pairs))[which]
    return np.where(np.abs(together) < np.abs(own), together, own)


class StatusCheck:
    def __init__(self, point: OperatingPoint, probes: Probes, tuning: Tuning) -> None:
        self.tuning = tuning
        self.network = network = point.network
        branches, bus_on = network.branches, network.buses.in_service
        flows = np.flatnonzero(np.isin(probes.quantity, (IM, P, Q)) & (probes.terminal < 2 * len(branches)))
        branch = probes.terminal[flows] % max(len(branches), 1)
        self.channels = flows[np.argsort(branch, kind="stable")]
        self.rows, self.starts = np.unique(np.sort(branch), return_index=True)
        drawn, quantity = _delivered(point)[probes.terminal[self.channels]], probes.quantity[self.channels]
        self.expected = np.abs(np.select([quantity == P, quantity == Q], [drawn.real, drawn.imag], drawn))
        self.closed = network.connected(Port.FROM)[self.rows]
        # A line that is open at its far end only still draws its charging current.
        closable = ~branches.in_service & bus_on[branches.from_bus] & bus_on[branches.to_bus]
        self.most = np.where(
            closable, tuning.least_flow + tuning.open_end * np.abs(branches.charging), np.inf
        )[self.rows]

    def __call__(self, readings: Floats) -> tuple[Contradiction, ...]:
        if not len(self.rows):
            return ()
        values = np.abs(readings[self.channels])
        read = np.fmax.reduceat(values, self.starts)
        expected = np.maximum.reduceat(self.expected * np.isfinite(values), self.starts)
        idle = self.closed & (read < self.tuning.idle_flow) & (expected > self.tuning.least_flow)
        return tuple(
            Contradiction((LINE if idle[k] else CLOSE).at(self.network, int(self.rows[k])), float(read[k]))
            for k in np.flatnonzero(idle | (read > self.most)).tolist()
        )
