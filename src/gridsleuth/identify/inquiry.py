"""The searches of one step, which share its catalog, its observations and its budget."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.catalog import Catalog, Prior
from gridsleuth.identify.distrust import Suspicion
from gridsleuth.identify.explanation import Explanation
from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.search.budget import Budget
from gridsleuth.identify.search.combinations import Combinations
from gridsleuth.identify.search.refine import Places, Search
from gridsleuth.identify.search.scoring import Case, score
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.views.view import View
from gridsleuth.model.change import Change

Observations = Mapping[View, Observation]


@dataclass(frozen=True, eq=False)
class Inquiry:
    catalog: Catalog
    families: Prior
    observations: Observations
    places: Places | None
    most_events: int
    budget: Budget
    tuning: Tuning
    exhaustive: bool
    thorough: bool

    def explain(self, belief: Belief, suspicion: Suspicion | None = None) -> Explanation:
        belief = replace(belief, bad=(*belief.bad, suspicion)) if suspicion else belief
        likelihoods, pilot = self._likelihoods(belief), 0
        if not all(one.response.exact for one in likelihoods):
            pilot = (first := self._start(likelihoods)).pilot()
            likelihoods = self._likelihoods(belief, first.change(pilot))
        search = self._start(likelihoods).run(pilot)
        if self.thorough and search.leader != pilot and (wider := self._wider(belief, search)):
            search = self._start(wider).run(pilot)
        if self.most_events > 1:
            Combinations(search, self.tuning.asked_odds).grow(self.most_events)
        return Explanation.of(belief, search)

    def _likelihoods(self, belief: Belief, expected: Change | None = None) -> list[Likelihood]:
        sites, tuning = self.catalog.sites, self.tuning
        return [Likelihood(belief, *pair, sites, tuning, expected) for pair in self.observations.items()]

    def _wider(self, belief: Belief, search: Search) -> list[Likelihood] | None:
        """With the leader's errors, where the first guess was too small an event to bring them."""
        if search.lead.response.exact or not search.leader:
            return None
        change, results, _ = search.case(search.leader)
        wider = dict(zip(self._likelihoods(belief, change), results.values(), strict=True))
        if _spread(wider) <= _spread(results):
            return None
        old, new = (score([*some], [Case(change, some, None)])[0].log_likelihood for some in (results, wider))
        return [*wider] if new > old + self.tuning.worth_rescreening else None

    def _start(self, likelihoods: Sequence[Likelihood]) -> Search:
        self.budget.spend(self.tuning.screen_cost)
        return Search(self.catalog, self.families, likelihoods, self.budget, self.exhaustive, self.places)


def _spread(likelihoods: Iterable[Likelihood]) -> float:
    return sum(one.weight * one.covariance.log_determinant for one in likelihoods)
