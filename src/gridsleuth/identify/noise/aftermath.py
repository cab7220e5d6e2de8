"""A fault shakes the machines and loads near it, in proportion to how deep their voltage sank and for how long."""

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm, Seen


class Aftermath(NoiseTerm):
    responses = ("field", "jump")

    def observed(self, conditions: Conditions, seen: Seen) -> Noise | None:
        devices, tuning, shaken = conditions.devices, conditions.tuning, seen.observation.shaken
        if shaken is None:
            return None
        machines, loads = complex(tuning.shaken_p, tuning.shaken_q), tuning.shaken_load * (1 + 1j)
        if conditions.response == "field":  # by then only the regulators are still recovering
            machines, loads = 1j * tuning.recovery_q, 0j
        count, depth = len(devices.sizes), np.broadcast_to(shaken, len(devices.point.vm))[devices.bus]
        return devices.by_bus(
            devices.variances(
                machines * devices.sizes * depth[:count], loads * abs(devices.demand) * depth[count:]
            )
        )
