"""Loads, outputs and set-points of a model that is not of this moment."""

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Devices, Noise, NoiseTerm
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Floats
from gridsleuth.model.change import Change
from gridsleuth.model.network import Port
from gridsleuth.physics.responses import LEVEL_GAIN, VOLTAGE_GAIN


def stale_variances(devices: Devices, tuning: Tuning, level: bool = True) -> Floats:
    """By device, at a staleness of 1. A wrong set-point acts as reactive power.

    With `level` they are injections into the level response. Otherwise they are doubts about what each device draws.
    """
    point, stale, floor = devices.point, tuning.stale_injection, tuning.stale_floor
    output, drawn = point.power(Port.GENERATOR), point.power(Port.LOAD)
    machine_p = stale * np.hypot(output.real, floor * devices.sizes * (output.real != 0))
    gain = devices.gain * (LEVEL_GAIN / VOLTAGE_GAIN if level else 1.0)
    # A unit at a reactive limit holds no set-point, so its voltage follows every other error.
    voltage = np.where(point.at_limit & level, tuning.stale_limited, tuning.stale_setpoint)
    machine_q = np.hypot(voltage * gain, stale * output.imag * (devices.gain == 0))
    loads = stale * (drawn.real + 1j * np.hypot(drawn.imag, floor * drawn.real))
    variances = devices.variances(machine_p + 1j * machine_q, loads)
    # Whoever solved the model let the slack make up for all the other errors.
    island = point.island[devices.bus]
    variances[0, point.slack] += level * np.bincount(island + 1, variances[0])[island[point.slack] + 1]
    return variances


class StaleDispatch(NoiseTerm):
    responses = ("field", "jump", "level")

    def standing(self, conditions: Conditions) -> Noise | None:
        """With no `before`, all that is wrong in the model counts as a change."""
        if not conditions.absolute:
            return None
        devices = conditions.devices
        return devices.by_bus(conditions.doubt.staleness**2 * stale_variances(devices, conditions.tuning))

    def own(self, conditions: Conditions, change: Change, outcome: Outcome) -> Noise | None:
        """Doubt about a switched device's power acts at its bus. That about a branch's flow scales the fingerprint."""
        devices, doubt, tuning = conditions.devices, conditions.doubt, conditions.tuning
        drawn, first, terminals = devices.point.drawn, len(devices.point.wiring.ends), [*dict(change.moves)]
        if not terminals:
            return None
        switched, relative = devices.lost(outcome), 0.0
        if not switched.any() and (ends := [terminal for terminal in terminals if terminal < first]):
            largest = max(ends, key=lambda terminal: abs(drawn[terminal]))
            relative = tuning.stale_injection * doubt.staleness
            if drawn[largest] == 0:
                relative = tuning.idle_size * doubt.staleness
            elif doubt.flows is not None:
                relative = doubt.flows[largest % len(doubt.flows)] / abs(drawn[largest])
        size = tuning.fingerprint_size**2 + min(relative, 1.0) ** 2
        if not switched.any():
            return Noise(size=size)
        return devices.by_bus(
            doubt.staleness**2 * switched * stale_variances(devices, tuning, False)
        )._replace(size=size)
