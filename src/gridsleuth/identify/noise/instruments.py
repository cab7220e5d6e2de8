"""Each channel's constant error in ratio and phase. It cancels in a change only as far as the reading stays put."""

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm, Seen
from gridsleuth.model.arrays import Floats


def instrument_error(conditions: Conditions, flow_sizes: Floats | None = None) -> Floats:
    """The variance of each channel's level."""
    features, tuning = conditions.features, conditions.tuning
    sizes = features.sensitivity.rows.size if flow_sizes is None else flow_sizes
    return np.asarray(
        np.where(features.is_flow, tuning.current_instrument * sizes, tuning.voltage_instrument) ** 2
    )


class InstrumentError(NoiseTerm):
    def standing(self, conditions: Conditions) -> Noise | None:
        against_model = conditions.absolute and conditions.response != "textbook"
        return Noise(instrument_error(conditions)) if against_model else None

    def observed(self, conditions: Conditions, seen: Seen) -> Noise | None:
        """A current whose level is off the model's may be off by as much in its change."""
        features, tuning, before = conditions.features, conditions.tuning, seen.observation.before
        if not features.has_flows:
            return None
        relative = np.full(len(seen.change), conditions.settings.angle_sd**2)
        if before is not None:
            sensitivity = features.sensitivity
            offset = features.phasor_sizes(features.local(features.change(sensitivity.base, before)))
            beyond_noise = np.maximum(offset**2 - tuning.offset_noise * seen.variance, 0.0)
            relative += np.minimum(
                beyond_noise / np.maximum(sensitivity.rows.size, 1e-3) ** 2, tuning.most_offset
            )
        return Noise(features.is_flow * relative * seen.moved**2)
