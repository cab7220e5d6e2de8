"""What the readings say: the probability of each event, the evidence and the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridsleuth.events import megawatts
from gridsleuth.events.contingency import Contingencies
from gridsleuth.events.reclose import with_dead_time
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.explanation import Explanation
from gridsleuth.identify.faults import FaultPlaces
from gridsleuth.identify.search.pool import SCORED, log_sum
from gridsleuth.identify.search.refine import Search
from gridsleuth.identify.search.unlisted import weigh_unlisted
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Complexes, Floats, Ints, wrap
from gridsleuth.model.events import Event
from gridsleuth.model.results import Candidate, Evidence, FaultBus, Region, SubstationOdds
from gridsleuth.physics.balance import terminal_powers
from gridsleuth.physics.probes import F
from gridsleuth.physics.responses import FREQUENCY_DROOP

COMPARED = 24  # candidates whose fingerprints are set against each other
SPARE = 8  # entries read beyond those listed, since those that share a name are added up


@dataclass(frozen=True, eq=False)
class Posterior:
    belief: Belief  # with the channels that its likeliest explanation distrusts
    tuning: Tuning
    candidates: tuple[Candidate, ...]  # by falling probability
    other_probability: float
    log_priors: Mapping[Event, float]  # of the candidates
    log_null_prior: float  # of no change
    log_null: float  # and the log of its probability
    log_evidence: float
    explained: bool
    misfit: float  # the best event's in the leading view, as a multiple of what is allowed
    evidence: Evidence
    region: Region | None
    substations: tuple[SubstationOdds, ...]
    fault_buses: tuple[FaultBus, ...]
    fault_duration_s: float | None
    # How it was searched.
    exhaustive: bool
    channels: int
    solves: int
    partly_searched: Mapping[int, tuple[int, float]]  # by bus: the partitions weighed, and all of them
    unsearched: tuple[int, ...]
    unexplored: float  # the part of `other_probability` that is of events which the budget did not reach


def posterior_of(
    rivals: Sequence[Explanation], listed: int, places: FaultPlaces | None, fault_s: float | None
) -> Posterior:
    """`rivals` are mixed by their evidence. The first is the likeliest."""
    best, search = rivals[0], rivals[0].search
    shares = np.exp(np.nan_to_num([one.log_evidence - best.log_evidence for one in rivals]))
    shares /= shares.sum()
    chances, entry_of = _named(rivals, shares, listed)
    events = sorted(chances, key=lambda event: -chances[event])[:listed]
    compared = [entry_of[event] for event in events[:COMPARED] if event in entry_of and chances[event] > 1e-3]
    shown = [entry_of.get(event, -1) for event in events[:2]]
    search.solve(entry for entry in dict.fromkeys(compared[:10] + shown) if entry >= 0)
    # An event of no size looks like none, and is no rival to it.
    nothing = {entry_of.get(one) for one in events if one.edits and events[0].change.is_empty}
    groups = _look_alikes(search, [one for one in compared if one in search.results and one not in nothing])
    candidates = tuple(
        _candidate(
            search, one, entry_of.get(one, -1), chances[one], groups, best.belief.settings.contingencies
        )
        for one in events
    )
    other = float(shares @ [one.other_probability for one in rivals])
    explained = best.explained and other <= 0.5
    return Posterior(
        belief=best.belief,
        tuning=search.tuning,
        candidates=candidates,
        other_probability=other,
        log_priors={event: float(search.log_prior[entry]) for event, entry in entry_of.items()},
        log_null_prior=float(search.log_prior[0]),
        log_null=float(best.log_joint[0]) - best.log_evidence,
        log_evidence=log_sum(np.array([one.log_evidence for one in rivals])),
        explained=explained,
        misfit=best.fits[search.lead].worst,
        evidence=_evidence(search, shown),
        region=None if explained else best.region or weigh_unlisted(search).region,
        substations=_substations(best, candidates),
        fault_buses=places.buses(candidates) if places else (),
        fault_duration_s=fault_s,
        exhaustive=search.exhaustive,
        channels=search.lead.count,
        solves=search.solves,
        partly_searched={bus: (len(one.offered), one.total) for bus, one in search.partly_searched.items()},
        unsearched=tuple(search.unsearched),
        unexplored=float(shares @ [one.probability(one.log_unexplored) for one in rivals]),
    )


def _named(
    rivals: Sequence[Explanation], shares: Floats, listed: int
) -> tuple[dict[Event, float], dict[Event, int]]:
    """The likeliest events' probabilities, and the likeliest entry of each in the first search."""
    named: dict[Event, float] = {}
    entry_of: dict[Event, int] = {}
    for one, share in zip(rivals, shares, strict=True):
        chances = _without_rounding(one)
        for entry in _largest(chances, one.log_joint, listed + SPARE).tolist() if share >= 1e-6 else ():
            if len(named) >= listed and chances[entry] < 1e-9:
                break
            event = one.search.event(entry)
            named[event] = min(named.get(event, 0.0) + float(share * chances[entry]), 1.0)
            if one is rivals[0]:
                entry_of.setdefault(event, entry)
    return named, entry_of


def _largest(chances: Floats, log_joint: Floats, count: int) -> Ints:
    """By falling chance, ties in file order. The joint ranks those whose chance underflows."""
    some = np.flatnonzero(log_joint > -np.inf)
    if len(some) > count:
        some = some[log_joint[some] >= np.partition(log_joint[some], -count)[-count] - 1e-2]
    return some[
        np.lexsort((some, np.where(chances[some] > 0, 0.0, -log_joint[some]), -chances[some]))[:count]
    ]


def _without_rounding(explanation: Explanation) -> Floats:
    """Probabilities in which events with one fingerprint have exactly one likelihood."""
    search, chances = explanation.search, explanation.probabilities.copy()
    likely = np.flatnonzero(chances > 1e-9)
    if len(likely) < 2:
        return chances
    likelihood = explanation.log_joint[likely] - search.log_prior[likely]
    order = np.argsort(likelihood)
    label = np.empty(len(likely), np.int64)
    label[order] = np.cumsum(np.diff(likelihood[order], prepend=-np.inf) > 1e-6)
    solved = np.flatnonzero(search.stage[likely] == SCORED)
    solved = solved[np.argsort(-chances[likely[solved]], kind="stable")[:COMPARED]]
    squares = _separations(search, likely[solved].tolist())
    for position, twin in zip(
        solved.tolist(), solved[_first_within(squares, search.tuning.identical)].tolist(), strict=True
    ):
        if position != twin:
            label[label == label[position]] = label[twin]
    prior = np.exp(search.log_prior[likely])
    chances[likely] = prior * (np.bincount(label, chances[likely])[label] / np.bincount(label, prior)[label])
    return chances


def _separations(search: Search, entries: list[int]) -> Floats:
    """Squared distances in σ between solved entries' fingerprints."""
    squares = np.zeros((len(entries), len(entries)))
    for one in search.likelihoods if len(entries) > 1 else ():
        prints = np.array([search.results[entry][one].fingerprint for entry in entries])
        prints = prints - prints[0]  # so the first is zero, and needs no solve
        products = np.vstack([prints[0], one.covariance.whiten(prints[1:])]) @ prints.T
        squares += one.weight * (products.diagonal()[:, None] + products.diagonal() - products - products.T)
    return np.maximum(squares, 0.0)


def _first_within(squares: Floats, limit: float) -> Ints:
    """For each, the first that is within so many σ of it and is not itself grouped under another."""
    heads = np.arange(len(squares))
    for k in range(len(heads)):
        heads[k] = np.argmax((squares[k] <= limit**2) & (heads == np.arange(len(heads))))
    return heads


def _look_alikes(search: Search, entries: list[int]) -> dict[int, int]:
    """The number of the group of each entry that has one."""
    heads = _first_within(_separations(search, entries), search.tuning.alike).tolist()
    shared = [head for head in dict.fromkeys(heads) if heads.count(head) > 1]
    return {
        entry: shared.index(head) + 1 for entry, head in zip(entries, heads, strict=True) if head in shared
    }


def _candidate(
    search: Search,
    event: Event,
    entry: int,
    probability: float,
    groups: dict[int, int],
    listed: Contingencies | None,
) -> Candidate:
    response = search.lead.response

    def after() -> Complexes | None:
        result = (
            search.results[entry][search.lead] if probability > 0.01 and entry in search.results else None
        )
        if result is None or not response.exact:
            return result and result.outcome.drawn
        return terminal_powers(*response.solver.after(event))

    dead_time = next((one.observation.seconds for one in search.likelihoods if one.observation.seconds), None)
    event = with_dead_time(event, *dead_time) if dead_time and not event.lasts else event
    family = next((one for one in search.catalog.families if one.kind == event.kind), None)
    mw = megawatts(event, response.point.network, response.point.drawn, after, family)
    label = listed.label_of(response.point.network, event) if listed else None
    return Candidate(
        event, probability, mw, groups.get(entry), size=event.size, size_sd=event.size_sd, label=label
    )


def _evidence(search: Search, entries: list[int]) -> Evidence:
    """The leader's prediction is as fitted: with what the model's errors account for, but not the sensors' noise."""
    lead = search.lead
    features = lead.features
    base = lead.sensitivity.base
    probes = lead.sensitivity.probes
    after = lead.observation.after
    changes = np.vstack([after - lead.turn - lead.before, np.full((2, len(probes)), np.nan)])
    for row, entry in enumerate(entries, 1):
        if entry in search.results:
            readings = search.results[entry][lead].outcome.readings
            hertz = -FREQUENCY_DROOP * after * readings * (lead.response.name == "field")
            turn = features.rotation(base, readings) * lead.conditions.free
            change = np.where(probes.quantity == F, hertz, readings - base - turn)
            changes[row] = search.stretches.get(entry, 1.0) * np.where(
                features.is_angle, wrap(change), change
            )
    own = search.best.views[lead]
    if entries[0] == search.leader and not (
        lead.response.exact or search.change(search.leader).lasting.is_empty
    ):
        left = lead.covariance.whiten(own.residual[None])[0] / np.maximum(lead.covariance.weights, 1e-300)
        fitted = changes[0] - features.in_readings(left, after)
        changes[1] = np.where(features.valid & np.isfinite(fitted + changes[1]), fitted, changes[1])
    return Evidence(
        probes.names, *(np.where(features.is_angle, wrap(changes), changes) * probes.to_file_units)
    )


def _substations(explanation: Explanation, candidates: Sequence[Candidate]) -> tuple[SubstationOdds, ...]:
    search, chances = explanation.search, explanation.probabilities
    bus = np.concatenate([block.bus for block in search.blocks])
    totals, odds = np.bincount(bus[bus >= 0], chances[bus >= 0]), {}
    for index in np.flatnonzero(totals > 0.01).tolist():
        event = search.event(int(np.argmax(np.where(bus == index, chances, -1))))
        odds[event.buses[0]] = SubstationOdds(event.buses[0], min(float(totals[index]), 1.0), event.name)
    for candidate in (one for one in candidates if one.probability > 0.01):
        for part in candidate.event.parts:
            if part.kind == "merge" or (part.kind == "split" and candidate.event.members):
                old = odds.get(part.buses[0], SubstationOdds(part.buses[0], 0.0, part.name))
                odds[old.bus] = replace(old, probability=min(old.probability + candidate.probability, 1.0))
    return tuple(sorted(odds.values(), key=lambda one: -one.probability))
