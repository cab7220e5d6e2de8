"""The angle by which all phasors have turned together."""

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.physics.balance import wrap_one
from gridsleuth.sparse.compiler import kernel

GARBAGE = 1.0  # radians from the others


@kernel
def mean_turn(turns: Floats, weights: Floats) -> float:
    """The weighted mean around the circle, and then again without any turn that is garbage. NaNs are passed over."""
    resultant = 0j
    for k in range(len(turns)):
        if weights[k] > 0 and not np.isnan(turns[k]):
            resultant += weights[k] * complex(np.cos(turns[k]), np.sin(turns[k]))
    mean, total, weight = np.arctan2(resultant.imag, resultant.real), 0.0, 0.0
    for k in range(len(turns)):
        if weights[k] > 0 and abs(wrap_one(turns[k] - mean)) < GARBAGE:
            total, weight = total + weights[k] * wrap_one(turns[k] - mean), weight + weights[k]
    return float(mean + total / weight if weight > 0 else mean)


def common_rotation(turns: Floats) -> float:
    return mean_turn(np.ascontiguousarray(turns, float), np.ones(len(turns)))
