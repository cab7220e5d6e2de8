"""A search under one assumption about which channels are sound, and how well its leader fits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.fit import Fit, judge_fit
from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.search.pool import log_sum
from gridsleuth.identify.search.refine import Search
from gridsleuth.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Explanation:
    belief: Belief
    search: Search
    log_joint: Floats  # of each entry of the search
    fits: dict[Likelihood, Fit]

    @staticmethod
    def of(belief: Belief, search: Search) -> "Explanation":
        fits = {one: judge_fit(one, score) for one, score in search.scores_of(search.leader).items()}
        return Explanation(belief, search, search.joint + sum(bad.log_odds for bad in belief.bad), fits)

    @cached_property
    def log_evidence(self) -> float:
        return log_sum(self.log_joint)

    @property
    def explained(self) -> bool:
        return self.fits[self.search.lead].worst <= 1 and self.log_evidence > -math.inf

    @cached_property
    def probabilities(self) -> Floats:
        relative = self.log_joint - self.log_evidence
        return np.exp(relative, out=np.zeros(len(relative)), where=relative > -700)
