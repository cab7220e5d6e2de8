"""Metered branches whose readings contradict their status in the model."""

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.model.events import Event, LineClosing, LineTrip
from gridsleuth.model.network import Port
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.probes import IM, P, Probes, Q

IDLE = 1.2e-3  # pu: six times the least noise of a current
FLOWING = 0.01


def contradictions(point: OperatingPoint, probes: Probes, before: Floats) -> list[tuple[Event, str]]:
    """For each, the event that would mend the model, and a sentence for the user."""
    network, count = point.network, len(point.network.branches)
    flows = np.flatnonzero(
        np.isin(probes.quantity, (IM, P, Q)) & (probes.terminal < 2 * count) & np.isfinite(before)
    )
    branch, quantity = probes.terminal[flows] % max(count, 1), probes.quantity[flows]
    read, expected = np.zeros((2, count))
    np.maximum.at(read, branch, np.abs(before[flows]))
    drawn = point.drawn[probes.terminal[flows]]
    np.maximum.at(
        expected, branch, np.abs(np.select([quantity == P, quantity == Q], [drawn.real, drawn.imag], drawn))
    )
    in_service = network.connected(Port.FROM)
    idle = in_service & (read < IDLE) & (expected > FLOWING)
    # A line that is open at its far end only still draws its charging current.
    flowing = ~network.branches.in_service & (read > FLOWING + 1.5 * np.abs(network.branches.charging))
    flowing &= (
        network.buses.in_service[network.branches.from_bus]
        & network.buses.in_service[network.branches.to_bus]
    )
    found = []
    for row in np.flatnonzero(idle | flowing).tolist():
        event = (LineTrip if idle[row] else LineClosing).at(network, row)
        state = (
            "in service in the model but reads zero"
            if idle[row]
            else f"open in the model but reads {read[row]:.2f} pu"
        )
        found.append((event, f"branch {event.name.partition(':')[2]} is {state}"))
    return found
