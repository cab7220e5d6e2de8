"""posterior = infer(belief, observations, families, tuning)

One event and sound channels are the usual explanation. Where that does not fit, a second event and a bad PMU are
weighed against it by their evidence.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.catalog import Prior
from gridsleuth.identify.distrust import BadChannels
from gridsleuth.identify.explanation import Explanation
from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.posterior import Posterior, posterior_of
from gridsleuth.identify.search.combinations import Combinations
from gridsleuth.identify.search.refine import Search
from gridsleuth.identify.tuning import TUNING, Tuning
from gridsleuth.identify.views.view import View
from gridsleuth.model.errors import InputError

Observations = Mapping[View, Observation]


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

    def explain(assumed: Belief) -> Explanation:
        likelihoods = [Likelihood(assumed, *pair, catalog.sites, tuning) for pair in observations.items()]
        search = Search(catalog, families, likelihoods, exhaustive).run()
        if thorough and search.surprised:
            search.widen()
        if most > 1:
            Combinations(search, tuning.asked_odds).grow(most)
        return Explanation.of(assumed, search)

    usual = explain(belief)
    if thorough and not usual.explained and usual.search.widening == 1:
        usual.search.widen()
        usual = Explanation.of(belief, usual.search)
    rivals = [usual] if usual.explained or not thorough else _unusual(usual, explain)
    if thorough and rivals[0].log_evidence == -np.inf:
        cause = "no event of the kinds considered leaves a power flow that has a solution"
        raise InputError(cause, "Add other kinds to --kinds.", belief.network.source)
    return posterior_of(rivals, max(belief.settings.top, listed, 2))


def _unusual(usual: Explanation, explain: Callable[[Belief], Explanation]) -> list[Explanation]:
    """Those that fit, the likeliest first. If none does, the usual one."""
    belief, search, tuning, most = (
        usual.belief,
        usual.search,
        usual.search.tuning,
        usual.belief.settings.max_events,
    )
    tried, current = list[Explanation](), usual
    for _ in range(tuning.most_bad_pmus):
        rivals = [
            explain(replace(current.belief, bad=(*current.belief.bad, bad)))
            for bad in _suspects(current, usual)
        ]
        tried += [one for one in rivals if one.explained]
        earlier, current = current, max([current, *rivals], key=lambda one: one.log_evidence)
        if current is earlier or current.explained:
            break
    # An event upsets several PMUs at once, so blaming more than one must beat a second event, asked for or not.
    several = [
        one for one in tried if len(set(belief.probes.pmu[belief.trusted & ~one.belief.trusted].tolist())) > 1
    ]
    if most is None or (most == 1 and several):
        single, pairs = search.leader, Combinations(search, tuning.unasked_odds)
        pairs.grow(2)
        paired = Explanation.of(belief, search)
        tried = [one for one in tried if one not in several or one.log_evidence > paired.log_evidence]
        if paired.explained and most is None:
            tried.append(paired)
        else:  # a second event that does not explain the readings only fits the model's errors
            search.withdraw(list(pairs.entries.values()), single)
            usual = Explanation.of(belief, search)
    return sorted(tried, key=lambda one: -one.log_evidence) or [usual]


def _suspects(current: Explanation, usual: Explanation) -> Iterator[BadChannels]:
    """The worst-fitting phasors and their whole PMUs."""
    whole, tuning, probes = usual.search.lead, usual.search.tuning, usual.belief.probes
    valid, trusted = whole.features.valid, current.belief.trusted
    misfit = np.sum([fit.channels for fit in current.fits.values()], axis=0)
    log_odds, seen = math.log(tuning.bad_pmu_odds / len(np.unique(probes.pmu[valid]))), set()
    # A bad channel's change is Cauchy, and wide.
    spread = tuning.bad_reading * np.maximum(whole.sensitivity.rows.size, 1.0)
    log_density = -np.log(np.pi * spread * (1 + (whole.change / spread) ** 2)) * sum(
        one.weight for one in current.fits
    )
    for _ in range(2):
        worst = int(misfit.argmax())
        if misfit[worst] < 0.5:
            return
        for group in (probes.terminal == probes.terminal[worst], probes.pmu == probes.pmu[worst]):
            added = group & valid & trusted
            if (
                added.tobytes() not in seen
                and (added | valid & ~trusted).sum() <= tuning.most_left_out * valid.sum()
            ):
                seen.add(added.tobytes())
                yield BadChannels("disagrees", added, log_odds + float(log_density[added].sum()))
        misfit = misfit * (probes.pmu != probes.pmu[worst])
