"""In the first frames, the machines' reactances and the loads' admittances are only roughly known."""

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm
from gridsleuth.identify.response import Outcome
from gridsleuth.model.change import Change


class Reactances(NoiseTerm):
    responses = ("jump",)

    def caused(self, conditions: Conditions, change: Change, outcome: Outcome) -> Noise:
        devices, tuning, count = conditions.devices, conditions.tuning, len(conditions.devices.sizes)
        admittance = np.abs(conditions.features.sensitivity.circuit.devices["quadratic"][:count])
        shift = np.hypot(*devices.moved(outcome))[devices.bus] * (1 + 1j)
        machines = tuning.jump_machine * admittance * (devices.sizes > 0) * shift[:count]
        loads = tuning.jump_load * np.abs(devices.demand_after(outcome)) * shift[count:]
        return devices.by_bus(devices.variances(machines, loads))
