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
        """A current that has moved is read through the noise of its reference angle."""
        features = conditions.features
        return (
            Noise(features.is_flow * (conditions.settings.angle_sd * seen.moved) ** 2)
            if features.has_flows
            else None
        )
