"""Machines that still swing, or recover from a fault, are not where any power flow has them."""

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm, Seen


class Swings(NoiseTerm):
    def observed(self, conditions: Conditions, seen: Seen) -> Noise | None:
        observation, devices = seen.observation, conditions.devices
        if not conditions.measured:
            return None
        swings = [conditions.features.change(observation.after, one) for one in observation.swings]
        agitated = devices.by_bus(devices.variances(complex(*observation.agitation) * devices.sizes))
        return agitated._replace(directions=tuple(map(np.nan_to_num, swings)))
