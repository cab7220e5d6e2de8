"""A search under one assumption about the sensors, and how well its leader fits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.fit import Fit, judge_fit
from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.search.pool import log_sum
from gridsleuth.identify.search.refine import Search
from gridsleuth.identify.search.unlisted import weigh_unlisted
from gridsleuth.model.arrays import Floats
from gridsleuth.model.results import Region


@dataclass(frozen=True, eq=False)
class Explanation:
    belief: Belief
    search: Search
    log_joint: Floats  # of each entry of the search
    log_other: float  # and of all that is not listed or was not explored
    log_unexplored: float
    region: Region | None
    fits: dict[Likelihood, Fit]

    @staticmethod
    def of(belief: Belief, search: Search) -> "Explanation":
        """A textbook world is closed: nothing happens in it that is not listed."""
        fits = {one: judge_fit(one, score) for one, score in search.best.views.items()}
        log_odds = sum(bad.log_odds for bad in belief.bad)
        other, region = (-math.inf, None) if search.lead.response.exact else weigh_unlisted(search)
        other, unexplored = float(np.logaddexp(other, search.log_unexplored)), search.log_unexplored
        return Explanation(
            belief, search, search.joint + log_odds, other + log_odds, unexplored + log_odds, region, fits
        )

    @cached_property
    def log_evidence(self) -> float:
        return float(np.logaddexp(log_sum(self.log_joint), self.log_other))

    def probability(self, log_joint: float) -> float:
        return math.exp(log_joint - self.log_evidence) if log_joint > -math.inf else 0.0

    @property
    def other_probability(self) -> float:
        return self.probability(self.log_other)

    @property
    def explained(self) -> bool:
        """An event that the leading view does not show must fit in one that does."""
        lead, lasts = self.search.lead, self.search.change(self.search.leader).lasts
        showing = [fit.worst for one, fit in self.fits.items() if one.view.shows(lasts)]
        fits = max(self.fits[lead].worst, min(showing, default=0.0)) <= 1
        return fits and self.log_evidence > -math.inf and self.other_probability <= 0.5

    @cached_property
    def probabilities(self) -> Floats:
        relative = self.log_joint - max(self.log_evidence, -1e300)
        return np.exp(relative, out=np.zeros(len(relative)), where=relative > -700)
