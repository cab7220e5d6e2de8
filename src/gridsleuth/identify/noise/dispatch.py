"""Loads, outputs and set-points of a model that is not of this moment."""

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Devices, Noise, NoiseTerm
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Floats
from gridsleuth.model.change import Change
from gridsleuth.model.network import Port


def stale_variances(devices: Devices, tuning: Tuning) -> Floats:
    """By device, at a staleness of 1. A wrong set-point acts as reactive power."""
    point, stale, floor = devices.point, tuning.stale_injection, tuning.stale_floor
    output, drawn = point.power(Port.GENERATOR), point.power(Port.LOAD)
    machine_p = stale * np.hypot(output.real, floor * devices.sizes * (output.real != 0))
    machine_q = np.hypot(tuning.stale_setpoint * devices.gain, stale * output.imag * (devices.gain == 0))
    loads = stale * (drawn.real + 1j * np.hypot(drawn.imag, floor * drawn.real))
    variances = devices.variances(machine_p + 1j * machine_q, loads)
    # Whoever solved the model let the slack make up for all the other errors.
    island = point.island[devices.bus]
    variances[0, point.slack] += np.bincount(island + 1, variances[0])[island[point.slack] + 1]
    return variances


class StaleDispatch(NoiseTerm):
    responses = ("field", "jump")

    def standing(self, conditions: Conditions) -> Noise | None:
        """With no `before`, all that is wrong in the model counts as a change."""
        if not conditions.absolute:
            return None
        devices = conditions.devices
        return devices.by_bus(conditions.doubt.staleness**2 * stale_variances(devices, conditions.tuning))

    def caused(self, conditions: Conditions, change: Change, outcome: Outcome) -> Noise | None:
        """What is unknown about the switched power is unknown about the size of the whole fingerprint."""
        point, doubt, tuning = conditions.devices.point, conditions.doubt, conditions.tuning
        real = [terminal for terminal, _ in change.moves if terminal < len(point.drawn)]
        if not real:
            return None
        largest = max(real, key=lambda terminal: abs(point.drawn[terminal]))
        if point.drawn[largest] == 0:
            relative = tuning.idle_size * doubt.staleness
        elif largest < len(point.wiring.ends) and doubt.flows is not None:
            relative = doubt.flows[largest % len(doubt.flows)] / abs(point.drawn[largest])
        else:
            relative = tuning.stale_injection * doubt.staleness
        return Noise(size=tuning.fingerprint_size**2 + min(relative, 1.0) ** 2)
