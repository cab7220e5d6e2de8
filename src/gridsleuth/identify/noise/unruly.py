"""Equipment that does what no model of it foresees, such as a regulator that hunts or a limiter that acts."""

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm


class UnrulyBus(NoiseTerm):
    def standing(self, conditions: Conditions) -> Noise | None:
        for one in conditions.bad:
            if one.reason == "unruly":
                at = np.arange(2 * len(conditions.devices.point.vm)) >> 1 == one.bus
                return Noise(injections=one.variance * at)
        return None
