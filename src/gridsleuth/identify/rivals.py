"""One event and sound channels are the usual explanation.

A second event, faults of the sensors and a machine that the model has wrong are weighed against it by their evidence,
wherever its residuals leave them a chance.
"""

from gridsleuth.identify.explanation import Explanation
from gridsleuth.identify.inquiry import Inquiry
from gridsleuth.identify.search.combinations import Combinations
from gridsleuth.identify.suspects import (
    disagreeing,
    heavy_tails,
    is_cauchy,
    jumped_clock,
    may_have_heavy_tails,
    unruly_bus,
)


def with_rivals(usual: Explanation, inquiry: Inquiry) -> list[Explanation]:
    """The explanations that are worth mixing, the likeliest first."""
    belief, search, tuning = usual.belief, usual.search, usual.search.tuning
    rivals = [inquiry.explain(belief, clock)] if (clock := jumped_clock(usual)) else []
    if rivals and rivals[0].explained and rivals[0].log_evidence > usual.log_evidence + tuning.decisive:
        return rivals
    if not usual.explained:
        search.widen()
        usual = Explanation.of(belief, search)
    rivals += _with_heavy_tails(usual, inquiry)
    rivals = [one for one in rivals if one.explained] + (
        [] if usual.explained else _without_bad_pmus(usual, inquiry)
    )
    is_loose = max(own.loose for own in search.best.views.values()) > 0.5
    block, position = search.locate(search.leader)
    is_split = block.bus[position] >= 0 and search.catalog.scope.practical  # which two lines may mimic
    if not usual.explained or is_loose or is_split:
        bus, was_explained, single = unruly_bus(usual), usual.explained, search.leader
        usual, rivals = _with_pairs(usual, rivals)
        # A second event, being loose, can take up what is wrong at any bus near it.
        if (
            bus
            and (not was_explained or search.leader != single)
            and (unruly := inquiry.explain(belief, bus)).explained
        ):
            rivals.append(unruly)
    # Where nothing else may have happened, an explanation that does not fit is no rival.
    is_rival = usual.explained or not search.lead.response.exact or not rivals
    return sorted([usual] * is_rival + rivals, key=lambda one: -one.log_evidence)


def _with_heavy_tails(usual: Explanation, inquiry: Inquiry) -> list[Explanation]:
    """By EM: the weights that stand in for the tails follow the best event, which follows them."""
    if not may_have_heavy_tails(usual):
        return []
    current = usual
    for _ in range(usual.search.tuning.heavy_tail_passes):
        earlier, current = current, inquiry.explain(usual.belief, heavy_tails(current, usual))
        if earlier is not usual and current.log_evidence < earlier.log_evidence + 1:
            break
    return [current] if is_cauchy(current, usual) else []


def _without_bad_pmus(usual: Explanation, inquiry: Inquiry) -> list[Explanation]:
    fitting, current = list[Explanation](), usual
    for _ in range(usual.search.tuning.most_bad_pmus):
        tried = [inquiry.explain(current.belief, bad) for bad in disagreeing(current, usual)]
        fitting += [one for one in tried if one.explained]
        earlier, current = current, max([current, *tried], key=lambda one: one.log_evidence)
        if current is earlier or current.explained or inquiry.budget.is_spent:
            break
    return fitting


def _with_pairs(usual: Explanation, rivals: list[Explanation]) -> tuple[Explanation, list[Explanation]]:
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

    pairs = Combinations(search, search.tuning.unasked_odds)
    if search.catalog.scope.practical:
        pairs.add_neighbours()
    if not (paired := Explanation.of(belief, search)).explained:
        pairs.grow(2)
        paired = Explanation.of(belief, search)
    rivals = [one for one in rivals if one not in several or one.log_evidence > paired.log_evidence]
    if paired.explained and most is None:
        return paired, rivals
    # A pair that does not explain the readings only fits errors.
    search.withdraw([*pairs.entries.values()])
    return Explanation.of(belief, search), rivals
