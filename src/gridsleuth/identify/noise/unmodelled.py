"""What no injection describes. G is the response before the event: the further the state moves, the less it holds."""

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm, Seen
from gridsleuth.physics.probes import VA, VM


class Unmodelled(NoiseTerm):
    responses = ("field", "jump", "level")

    def observed(self, conditions: Conditions, seen: Seen) -> Noise:
        features, tuning, typical = conditions.features, conditions.tuning, np.zeros(len(seen.moved))
        quantity = features.sensitivity.probes.quantity
        for group in (quantity == VM, quantity == VA, features.is_flow):
            if len(moved := np.sort(seen.moved[group & features.valid])):
                typical[group] = moved[3 * (len(moved) - 1) // 4]  # the upper quartile
        curvature = tuning.curvature * typical * typical[quantity <= VA].max(initial=0.0)
        return Noise((tuning.unmodelled * seen.moved) ** 2 + curvature**2)
