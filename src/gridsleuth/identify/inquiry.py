"""The searches of one step, which share its catalog, its observations and its budget."""

from collections.abc import Callable, Mapping, Sequence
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
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.views.view import View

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
        likelihoods = [
            Likelihood(belief, *pair, self.catalog.sites, self.tuning) for pair in self.observations.items()
        ]
        if not all(one.response.exact for one in likelihoods):
            pilot = self._start(likelihoods).pilot()
            likelihoods = [one.expecting(pilot) for one in likelihoods]
        return Explanation.of(belief, self.under_its_leader(self._search(likelihoods)))

    def under_its_leader(self, search: Search, then: Callable[[Search], object] = id) -> Search:
        """Searched again while the errors that the leader would cause account better for what it leaves."""
        for _ in range(0 if search.lead.response.exact else self.tuning.rescreenings):
            gain, leader = 0.0, search.change(search.leader)
            likelihoods = [one.expecting(leader) for one in search.likelihoods]
            for old, new in zip(search.likelihoods, likelihoods, strict=True):
                left = search.best.views[old].residual
                gain += old.weight * (new.log_density_of(left) - old.log_density_of(left))
            if gain < self.tuning.worth_rescreening:
                break
            then(search := self._search(likelihoods))
        return search

    def _start(self, likelihoods: Sequence[Likelihood]) -> Search:
        self.budget.spend(self.tuning.screen_cost)
        return Search(self.catalog, self.families, likelihoods, self.budget, self.exhaustive, self.places)

    def _search(self, likelihoods: Sequence[Likelihood]) -> Search:
        search = self._start(likelihoods).run()
        if self.thorough and search.surprise > self.tuning.surprise:
            search.widen()
        if self.most_events > 1:
            Combinations(search, self.tuning.asked_odds).grow(self.most_events)
        return search
