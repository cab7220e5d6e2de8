"""Whether the best candidate fits as well as the error model allows, and where it does not."""

import math
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.search.scoring import ViewScore
from gridsleuth.model.arrays import Floats


class Fit(NamedTuple):
    """Each ratio is to its limit, so a good fit has all three under 1."""

    overall: float
    local: float  # the part of the residual that one more event could explain
    channels: Floats  # each channel against what the others predict for it
    errors: Floats  # how far it is from that
    variances: Floats  # of those errors

    @property
    def worst(self) -> float:
        return max(self.overall, self.local, float(self.channels.max()))


def chi_square_limit(freedom: float | Floats, chance: float) -> Floats:
    """A value that χ² exceeds with less than this chance (Laurent and Massart's bound, tightened by a tenth)."""
    x = -math.log(chance)
    return np.asarray(0.9 * (freedom + 2 * np.sqrt(freedom * x) + 2 * x) + 0.1 * freedom)


def judge_fit(likelihood: Likelihood, score: ViewScore) -> Fit:
    tuning, screen, exact = likelihood.tuning, likelihood.screen, likelihood.response.exact
    leniency = tuning.textbook_leniency if exact else tuning.field_leniency
    whitened = likelihood.covariance.whiten(score.residual[None])[0]
    overall = score.misfit / chi_square_limit(likelihood.count, tuning.false_alarm)
    gains = screen.project(score.residual, whitened=whitened * screen.features.valid).gains
    limits = chi_square_limit(np.arange(screen.widths.max() + 1.0), tuning.false_alarm / len(gains))
    local = (gains / limits[screen.widths]).max()
    if exact:
        shares = screen.covariance.precisions / np.maximum(screen.covariance.weights, 1e-300)
        precisions = likelihood.weights * np.where(screen.features.valid, shares, 1.0)
    else:
        precisions = likelihood.covariance.precisions
    variances = likelihood.features.valid / np.maximum(precisions, 1e-300)
    channels = whitened**2 * variances / (-2 * math.log(tuning.false_alarm / likelihood.count))
    return Fit(
        float(overall) / leniency,
        float(local) / leniency,
        channels / leniency,
        whitened * variances,
        variances,
    )
