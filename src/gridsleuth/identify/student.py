"""The density of a residual: Student's t, which absorbs an error in the overall scale of Σ."""

import math

import numpy as np

from gridsleuth.model.arrays import Floats


class StudentT:
    """Below `least_scale` times Σ it is normal: a fit that is better than that adds no confidence."""

    def __init__(self, freedom: float, count: int, least_scale: float) -> None:
        self.freedom, self.count, self._power = freedom, count, 0.5 * (freedom + count)
        self._knee: float = max(2 * self._power * least_scale, freedom)
        self._constant = (
            math.lgamma(self._power) - math.lgamma(freedom / 2) - 0.5 * count * math.log(freedom * math.pi)
        )

    def cost(self, misfits: Floats | float) -> Floats:
        """Minus the log density of squared misfits, but for a constant."""
        scaled = (self.freedom + misfits) / self._knee
        beyond = np.log(np.maximum(scaled, 1.0) * (self._knee / self.freedom))
        return np.asarray(self._power * (beyond + np.minimum(scaled, 1.0) - 1))

    def log_density(self, misfits: Floats | float, log_determinant: Floats | float) -> Floats:
        return np.asarray(self._constant - 0.5 * log_determinant - self.cost(misfits))

    def steepness(self, misfits: Floats) -> Floats:
        """Twice the slope of `cost`: the weight that least squares should give such a misfit."""
        return np.asarray(2 * self._power / np.maximum(self.freedom + misfits, self._knee))
