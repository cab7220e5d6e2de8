"""The PMUs' own noise."""

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm, Seen
from gridsleuth.model.arrays import Floats
from gridsleuth.physics.probes import IM, VA
from gridsleuth.settings import LEAST_CURRENT_NOISE


def reading_noise(conditions: Conditions, flow_sizes: Floats | None = None) -> Floats:
    """The variance of one reading of each channel."""
    features, settings = conditions.features, conditions.settings
    sizes = features.sensitivity.rows.size if flow_sizes is None else flow_sizes
    voltage = np.where(features.sensitivity.probes.quantity == VA, settings.angle_sd, settings.magnitude_sd)
    flow = np.maximum(settings.current_sd * sizes, LEAST_CURRENT_NOISE)
    return np.asarray(np.where(features.is_flow, flow, voltage) ** 2)


class SensorNoise(NoiseTerm):
    def standing(self, conditions: Conditions) -> Noise | None:
        return None if conditions.measured else Noise(reading_noise(conditions) * (2 - conditions.absolute))

    def observed(self, conditions: Conditions, seen: Seen) -> Noise | None:
        """A current's noise follows its size, which the event has changed."""
        if seen.observation.variance is not None:
            return Noise(seen.observation.variance)
        features = conditions.features
        if not features.has_flows:
            return None
        is_magnitude, sizes = features.sensitivity.probes.quantity == IM, features.sensitivity.rows.size
        after = np.where(is_magnitude, np.nan_to_num(seen.observation.after), sizes + seen.moved)
        after[features.across] = after[features.along]
        return Noise(reading_noise(conditions, after) - reading_noise(conditions))
