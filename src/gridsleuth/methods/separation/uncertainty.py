"""The load errors that are deemed possible, as stacked currents in pu: real parts, then imaginary parts."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from gridsleuth.methods.separation.pairs import dual_norm
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError, warn

NORMS = ("box", "ball", "ellipsoid")
USUAL_CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class LoadSet:
    """At radius r, the errors centre + r axes w with ‖w‖ ≤ 1."""

    norm: str
    centre: Floats
    axes: Floats | None = None  # None: the identity. An ellipsoid's longest axis has length 1.
    confidence_radius: float | None = None  # at which an ellipsoid holds the share of loads that was asked

    @property
    def box(self) -> bool:
        return self.norm == "box"

    def mapped(self, gain: Floats) -> Floats:
        return gain if self.axes is None else gain @ self.axes

    def error(self, w: Floats) -> Floats:
        return self.centre + (w if self.axes is None else self.axes @ w)

    def largest_currents(self) -> Floats:
        """For each component, a bound on the size of its load's current at radius 1, about the centre."""
        if self.axes is None:
            return np.full(len(self.centre), np.sqrt(2) if self.box else 1.0)
        return np.tile(np.hypot(*dual_norm(self.axes, False).reshape(2, -1)), 2)


def check_number(flag: str, value: object, zero: bool = False, below: float = 1e6) -> None:
    if value is not None and not (
        isinstance(value, Real) and (0 < float(value) < below or (zero and value == 0))
    ):
        remedy = f"Give {'0, or ' * zero}a number above 0 and below {below:,.0f}."
        raise InputError(f"{value!r} is out of range", remedy, place=flag)


def gaussian_ellipsoid(centre: Floats, root: Floats, confidence: float, least: float = 0.0) -> LoadSet:
    """Around errors centre + root g, for standard normal g. `least` is a floor on the length of g."""
    from scipy.special import chdtri

    directions, lengths, _ = np.linalg.svd(root, full_matrices=False)
    if lengths[0] <= 1e-12:
        raise InputError("the loads do not vary", "Give samples that differ.", place="--load-history")
    kept = lengths > 1e-8 * lengths[0]
    reach = max(np.sqrt(chdtri(kept.sum(), 1 - confidence)), least)
    return LoadSet("ellipsoid", centre, directions[:, kept] * lengths[kept] / lengths[0], reach * lengths[0])


def ellipsoid_around(samples: Floats, confidence: float) -> LoadSet:
    """Shaped by the samples' covariance, and sized to hold a new sample with this confidence.

    The size is the larger of the Gaussian one and the quantile of each sample's distance from the ellipsoid
    of all the others. The first covers a short history, and the second heavy tails.
    """
    count, centre = len(samples), samples.mean(axis=0)
    scores, lengths, directions = np.linalg.svd(samples - centre, full_matrices=False)
    kept = lengths > 1e-8 * lengths[0]
    if count < kept.sum() + 3:
        raise InputError(
            f"{count} samples are too few to shape an ellipsoid around {samples.shape[1] // 2} loads",
            f"Give at least {samples.shape[1] + 3}, and better ten times as many.",
            place="--load-history",
        )
    if (count + 1) * confidence > count:
        warn(f"{count} samples cannot confirm a confidence of {confidence:g}, which rests on normality")
    leverage = (scores[:, kept] ** 2).sum(axis=1) * count / (count - 1)
    left_out = np.sort(np.sqrt((count - 2) * count / (count - 1) * leverage / np.maximum(1 - leverage, 1e-9)))
    quantile = left_out[min(int(np.ceil((count + 1) * confidence)), count) - 1]
    return gaussian_ellipsoid(centre, directions.T * lengths / np.sqrt(count - 1), confidence, quantile)
