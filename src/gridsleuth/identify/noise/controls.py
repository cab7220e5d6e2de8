"""Governors, regulators and loads that settle otherwise than the model has them."""

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm
from gridsleuth.identify.response import Outcome
from gridsleuth.model.change import Change


class Controls(NoiseTerm):
    responses = ("field",)

    def caused(self, conditions: Conditions, change: Change, outcome: Outcome) -> Noise:
        devices, tuning, point = conditions.devices, conditions.tuning, conditions.devices.point
        sizes, units, sag = devices.sizes, point.network.generators.bus, devices.moved(outcome)[1]
        imbalance = outcome.state[len(outcome.state) - len(point.slack) :][point.island[units]]
        machine_p = tuning.pickup * sizes * imbalance
        # Stabilisers and rotor angles turn doubt about a machine's P into doubt about its Q.
        machine_q = np.hypot(tuning.support * devices.gain * sag[units], tuning.excitation * machine_p)
        load = devices.demand_after(outcome) * sag[point.network.loads.bus]
        loads = tuning.load_p_exponent * load.real + 1j * tuning.load_q_exponent * load.imag
        return devices.by_bus(devices.variances(machine_p + 1j * machine_q, loads))
