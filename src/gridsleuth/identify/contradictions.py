"""Metered branches whose readings contradict their status in the model."""

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.model.events import Event, LineClosing, LineTrip
from gridsleuth.model.network import Port
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.probes import IM, P, Probes, Q

IDLE = 1.2e-3  # pu: six times the least noise of a current
FLOWING = 0.01


class StatusCheck:
    def __init__(self, point: OperatingPoint, probes: Probes) -> None:
        self.network = network = point.network
        branches, bus_on = network.branches, network.buses.in_service
        flows = np.flatnonzero(np.isin(probes.quantity, (IM, P, Q)) & (probes.terminal < 2 * len(branches)))
        branch = probes.terminal[flows] % max(len(branches), 1)
        self.channels = flows[np.argsort(branch, kind="stable")]
        self.rows, self.starts = np.unique(np.sort(branch), return_index=True)
        drawn, quantity = point.drawn[probes.terminal[self.channels]], probes.quantity[self.channels]
        self.expected = np.abs(np.select([quantity == P, quantity == Q], [drawn.real, drawn.imag], drawn))
        self.closed = network.connected(Port.FROM)[self.rows]
        # A line that is open at its far end only still draws its charging current.
        closable = ~branches.in_service & bus_on[branches.from_bus] & bus_on[branches.to_bus]
        self.most = np.where(closable, FLOWING + 1.5 * np.abs(branches.charging), np.inf)[self.rows]

    def __call__(self, readings: Floats) -> list[tuple[Event, str]]:
        """For each contradiction, the event that would mend the model, and a sentence for the user."""
        if not len(self.rows):
            return []
        values = np.abs(readings[self.channels])
        read = np.fmax.reduceat(values, self.starts)
        idle = (
            self.closed
            & (read < IDLE)
            & (np.maximum.reduceat(self.expected * np.isfinite(values), self.starts) > FLOWING)
        )
        found = []
        for k in np.flatnonzero(idle | (read > self.most)).tolist():
            event = (LineTrip if idle[k] else LineClosing).at(self.network, int(self.rows[k]))
            state = (
                "in service in the model but reads zero"
                if idle[k]
                else f"open in the model but reads {read[k]:.2f} pu"
            )
            found.append((event, f"branch {event.name.partition(':')[2]} is {state}"))
        return found
