"""posterior = infer(belief, observations, families, tuning)

One event and sound channels are the usual explanation. A second event and faults of the sensors are weighed
against it by their evidence, wherever its residuals leave them a chance.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.catalog import Prior
from gridsleuth.identify.distrust import BadChannels
from gridsleuth.identify.explanation import Explanation
from gridsleuth.identify.faults import FaultPlaces, locate_fault
from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.posterior import Posterior, posterior_of
from gridsleuth.identify.search.budget import Budget
from gridsleuth.identify.search.combinations import Combinations
from gridsleuth.identify.search.refine import Search
from gridsleuth.identify.suspects import (
    disagreeing,
    heavy_tails,
    is_cauchy,
    jumped_clock,
    may_have_heavy_tails,
)
from gridsleuth.identify.tuning import TUNING, Tuning
from gridsleuth.identify.views.view import View
from gridsleuth.model.errors import InputError

Observations = Mapping[View, Observation]
Searched = Callable[[Sequence[Likelihood]], Search]
Explain = Callable[[Belief, BadChannels | None], Explanation]


def infer(
    belief: Belief,
    observations: Observations,
    families: Prior,
    tuning: Tuning = TUNING,
    *,
    exhaustive: bool = False,
    thorough: bool = True,
    listed: int = 0,
) -> Posterior:
    """`exhaustive` solves every event. Unless `thorough`, only the usual explanation is tried.

    The posterior names `listed` events, or `Settings.top` if that is more.
    """
    catalog, most = belief.catalog(families), belief.settings.max_events or 1
    changes, places, fault_s = after_fault(belief, observations, tuning)
    # An event that is undone is told from one that lasts, and from none, only by two different views.
    if not (
        any(view.shows(False) for view in changes)
        and any(view.shows(True) != view.shows(False) for view in changes)
    ):
        families = {family: mass for family, mass in families.items() if family.lasts} or families

    is_exact = all(view.response(belief.settings) == "textbook" for view in changes)
    budget = Budget(tuning, len(belief.point.vm), is_exact, most, exhaustive)

    def start(likelihoods: Sequence[Likelihood]) -> Search:
        budget.spend(tuning.screen_cost)
        return Search(catalog, families, likelihoods, budget, exhaustive, places)

    def searched(likelihoods: Sequence[Likelihood]) -> Search:
        search = start(likelihoods).run()
        if thorough and search.surprise > tuning.surprise:
            search.widen()
        if most > 1:
            Combinations(search, tuning.asked_odds).grow(most)
        return search

    def explain(assumed: Belief, bad: BadChannels | None) -> Explanation:
        assumed = replace(assumed, bad=(*assumed.bad, bad)) if bad else assumed
        likelihoods = [Likelihood(assumed, *pair, catalog.sites, tuning) for pair in changes.items()]
        if not is_exact:
            pilot = start(likelihoods).pilot()
            likelihoods = [one.expecting(pilot) for one in likelihoods]
        return Explanation.of(assumed, _under_its_leader(searched(likelihoods), searched))

    rivals = [explain(belief, None)]
    if thorough:
        rivals = _with_rivals(rivals[0], explain, searched)
        if rivals[0].log_evidence == -np.inf:
            cause = "no event of the kinds considered leaves a power flow that has a solution"
            raise InputError(cause, "Add other kinds to --kinds.", belief.network.source)
    return posterior_of(rivals, max(belief.settings.top, listed, 2), places, fault_s)


def after_fault(
    belief: Belief, observations: Observations, tuning: Tuning
) -> tuple[Observations, FaultPlaces | None, float | None]:
    """The observations of events, each knowing how a fault has shaken the grid; its places; and its duration."""
    changes = {view: one for view, one in observations.items() if not view.locates}
    for view, sag in (pair for pair in observations.items() if pair[0].locates):
        if sag.seconds and (places := locate_fault(belief, view, sag, tuning)):
            shaken = places.depth * sag.seconds[0]
            changes = {
                view: one if one.shaken is None else replace(one, shaken=shaken)
                for view, one in changes.items()
            }
            return changes, places, sag.seconds[0]
    return changes, None, None


def _under_its_leader(search: Search, searched: Searched) -> Search:
    """Searched again while the errors that the leader would cause account better for what it leaves."""
    for _ in range(0 if search.lead.response.exact else search.tuning.rescreenings):
        gain, likelihoods = 0.0, [one.expecting(search.change(search.leader)) for one in search.likelihoods]
        for old, new in zip(search.likelihoods, likelihoods, strict=True):
            left = search.best.views[old].residual[None]
            for sign, one in ((-1, old), (1, new)):
                density = one.log_density(one.covariance.distances(left)[0], one.covariance.log_determinant)
                gain += sign * one.weight * float(density)
        if gain < search.tuning.worth_rescreening:
            break
        search = searched(likelihoods)
    return search


def _with_rivals(usual: Explanation, explain: Explain, searched: Searched) -> list[Explanation]:
    """The explanations that are worth mixing, the likeliest first."""
    belief, search, tuning = usual.belief, usual.search, usual.search.tuning
    rivals = [explain(belief, clock)] if (clock := jumped_clock(usual)) else []
    if rivals and rivals[0].explained and rivals[0].log_evidence > usual.log_evidence + tuning.decisive:
        return rivals
    if not usual.explained and search.widening == 1:
        search.widen()
        usual = Explanation.of(belief, search)
    rivals += _with_heavy_tails(usual, explain)
    rivals = [one for one in rivals if one.explained] + (
        [] if usual.explained else _without_bad_pmus(usual, explain)
    )
    is_loose = max(own.loose for own in search.best.views.values()) > 0.5
    if not usual.explained or is_loose or usual.other_probability > tuning.doubtful:
        usual, rivals = _with_pairs(usual, rivals, searched)
    # Where nothing else may have happened, an explanation that does not fit is no rival.
    is_rival = usual.explained or not search.lead.response.exact or not rivals
    return sorted([usual] * is_rival + rivals, key=lambda one: -one.log_evidence)


def _with_heavy_tails(usual: Explanation, explain: Explain) -> list[Explanation]:
    """By EM: the weights that stand in for the tails follow the best event, which follows them."""
    if not may_have_heavy_tails(usual):
        return []
    current = usual
    for _ in range(usual.search.tuning.heavy_tail_passes):
        earlier, current = current, explain(usual.belief, heavy_tails(current, usual))
        if earlier is not usual and current.log_evidence < earlier.log_evidence + 1:
            break
    return [current] if is_cauchy(current, usual) else []


def _without_bad_pmus(usual: Explanation, explain: Explain) -> list[Explanation]:
    fitting, current = list[Explanation](), usual
    for _ in range(usual.search.tuning.most_bad_pmus):
        tried = [explain(current.belief, bad) for bad in disagreeing(current, usual)]
        fitting += [one for one in tried if one.explained]
        earlier, current = current, max([current, *tried], key=lambda one: one.log_evidence)
        if current is earlier or current.explained or usual.search.budget.is_spent:
            break
    return fitting


def _with_pairs(
    usual: Explanation, rivals: list[Explanation], searched: Searched
) -> tuple[Explanation, list[Explanation]]:
    """An event upsets several PMUs at once, so blaming more than one must beat a second event, asked for or not."""
    belief, search, most = usual.belief, usual.search, usual.belief.settings.max_events
    several = [
        one
        for one in rivals
        if len(set(belief.probes.pmu[belief.trusted & ~one.belief.trusted].tolist())) > 1
        or any(bad.reason == "noisy" for bad in one.belief.bad)
    ]
    if most is not None and not (most == 1 and several):
        return usual, rivals

    def with_pairs(found: Search) -> Search:
        pairs = Combinations(found, found.tuning.unasked_odds)
        if found.catalog.scope.practical:
            pairs.add_neighbours()
        if not Explanation.of(belief, found).explained:
            pairs.grow(2)
        added.extend(pairs.entries.values() if found is search else ())
        return found

    added: list[int] = []
    found = with_pairs(search)
    if found.leader in added:
        found = _under_its_leader(found, lambda likelihoods: with_pairs(searched(likelihoods)))
    paired = Explanation.of(belief, found)
    rivals = [one for one in rivals if one not in several or one.log_evidence > paired.log_evidence]
    if paired.explained and most is None:
        return paired, rivals
    search.withdraw(added)  # a pair that does not explain the readings only fits errors
    return Explanation.of(belief, search), rivals
