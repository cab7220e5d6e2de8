"""Whether the best candidate fits as well as the error model allows, and where it does not."""

import math
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.comparison import Comparison, Score
from gridsleuth.model.arrays import Floats

FALSE_ALARM = 1e-4  # of each test, when the error model is exact
# How much larger than stated the variances may be: a field error model is itself rough.
TEXTBOOK_LENIENCY, FIELD_LENIENCY = 1.3, 4.0


class Fit(NamedTuple):
    """Each ratio is to its limit, so a good fit has all three under 1."""

    overall: float
    local: float  # the part of the residual that one more event could explain
    channels: Floats  # each channel against what the others predict for it

    @property
    def worst(self) -> float:
        return max(self.overall, self.local, float(self.channels.max()))


def chi_square_limit(freedom: float | Floats, chance: float) -> Floats:
    """A value that χ² exceeds with less than this chance (Laurent and Massart's bound, tightened by a tenth)."""
    x = -math.log(chance)
    return np.asarray(0.9 * (freedom + 2 * np.sqrt(freedom * x) + 2 * x) + 0.1 * freedom)


def judge_fit(comparison: Comparison, score: Score) -> Fit:
    screen, exact = comparison.screen, comparison.view.exact
    leniency = TEXTBOOK_LENIENCY if exact else FIELD_LENIENCY
    whitened = score.covariance.whiten(score.residual[None])[0]
    overall = score.misfit / chi_square_limit(comparison.count, FALSE_ALARM)
    gains = screen.sight(score.residual, whitened=whitened * screen.features.valid).gains
    limits = chi_square_limit(np.arange(screen.widths.max() + 1.0), FALSE_ALARM / len(gains))
    local = (gains / limits[screen.widths]).max()
    if exact:
        shares = screen.covariance.precisions / np.maximum(screen.covariance.weights, 1e-300)
        precisions = comparison.weights * np.where(screen.features.valid, shares, 1.0)
    else:
        precisions = score.covariance.precisions
    channels = whitened**2 / np.maximum(precisions, 1e-300) / (-2 * math.log(FALSE_ALARM / comparison.count))
    return Fit(
        float(overall) / leniency, float(local) / leniency, channels * comparison.features.valid / leniency
    )
