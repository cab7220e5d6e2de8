"""Whether the model's switching state is right, from steady readings.

The level view, linearised at the reconciled state, finds the suspects. Each is then put right in the model,
which is reconciled anew, so that it competes with a staler model, a rougher one and a miswired channel.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridsleuth.events import FAMILIES, megawatts
from gridsleuth.events.gen import GEN
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.catalog import Prior
from gridsleuth.identify.infer import infer
from gridsleuth.identify.noise.term import Doubt
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.posterior import Posterior
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.views import LEVEL
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError, PowerFlowError
from gridsleuth.model.events import NO_CHANGE, Event, simultaneous
from gridsleuth.model.moves import OFF
from gridsleuth.model.network import Port
from gridsleuth.model.results import Candidate

LISTED = 30


class Statuses(NamedTuple):
    candidates: tuple[Candidate, ...]  # by falling probability
    other_probability: float
    level: Posterior  # of the search for suspects
    beliefs: dict[
        Event, tuple[Belief, Belief]
    ]  # for those tried: the model so corrected, and then reconciled

    @property
    def likely(self) -> Candidate | None:
        """The best correction, if the model is far likelier wrong than right."""
        best, tuning = self.candidates[0], self.level.tuning
        as_it_is = sum(one.probability for one in self.candidates if one.event == NO_CHANGE)
        is_likely = (
            best.probability >= tuning.likely_correction
            and as_it_is + self.other_probability < 0.5 * best.probability
        )
        return best if is_likely and best.event in self.beliefs else None


def status_prior(tuning: Tuning) -> Prior:
    return {FAMILIES[kind]: mass for kind, mass in tuning.status_masses}


def at_level(fitted: Belief, tuning: Tuning) -> Belief:
    """Doubted as much as the readings suggest. A wrong status inflates that, so no more than is usual."""
    grades = zip(
        (fitted.doubt.staleness, fitted.doubt.roughness),
        (tuning.stalenesses, tuning.roughnesses),
        tuning.usual_grade,
        strict=True,
    )
    staleness, roughness = (min(max(learnt, scale[1]), scale[usual]) for learnt, scale, usual in grades)
    return replace(fitted, doubt=Doubt(staleness, roughness), settings=replace(fitted.settings, max_events=1))


def weigh_statuses(model: Belief, fitted: Belief, readings: Floats, tuning: Tuning) -> Statuses:
    """`fitted` is the model brought to the readings."""
    prior, belief, offset = status_prior(tuning), at_level(fitted, tuning), fitted.offset

    def search(levels: Floats) -> Posterior:
        return infer(
            belief,
            {LEVEL: Observation(None, levels, tuning.level_weight, taken_up=fitted.taken_up)},
            prior,
            tuning,
            thorough=False,
            listed=LISTED,
        )

    # A channel that fits no state may be the very evidence, or be wired wrongly and drown it.
    searches = [search(readings)]
    with suppress(InputError):  # no channel is left
        searches += [search(np.where(offset, np.nan, readings))] if offset.any() else []
    level = searches[0] if searches[0].explained else searches[-1]
    known = {one.event: one for posterior in (*searches, level) for one in posterior.candidates}
    log_priors = {event: log for posterior in searches for event, log in posterior.log_priors.items()}
    linear = {one.event: math.log(max(one.probability, 1e-300)) for one in level.candidates}
    suspects = [
        one.event
        for posterior in searches
        for one in posterior.candidates[: tuning.tried_corrections]
        if one.probability > tuning.suspect * posterior.candidates[0].probability or not posterior.explained
    ]
    for unit, log_share in _fitted_away(model, fitted, tuning):
        suspects.append(unit.event)
        known[unit.event], log_priors[unit.event] = (
            unit,
            log_share + math.log(prior[GEN] / sum(prior.values())),
        )
    beliefs, joint = {NO_CHANGE: (model, fitted)}, {NO_CHANGE: level.log_null_prior}
    for event in dict.fromkeys(event for event in suspects if event != NO_CHANGE):
        joint[event] = -math.inf
        with suppress(PowerFlowError):
            corrected = model.corrected(known[event])
            beliefs[event] = corrected, corrected.brought_to(readings, tuning)
            known[event] = _as_carried(known[event], model, beliefs[event][1])
            joint[event] = log_priors[event] + tuning.level_weight * (
                beliefs[event][1].log_evidence - fitted.log_evidence
            )
    # The others keep their place in the search beside those that were tried.
    shifts = [joint[event] - linear[event] for event in beliefs if event in linear]
    shift = min(shifts[1:] or shifts) if shifts else level.log_null_prior
    shift = min(shift, level.log_null_prior - level.log_null)
    joint = {event: log + shift for event, log in linear.items()} | joint
    unlisted = [
        level.other_probability,
        1 - level.other_probability - sum(one.probability for one in level.candidates),
    ]
    logs = np.array([*joint.values(), *(math.log(max(share, 1e-300)) + shift for share in unlisted)])
    *chances, other, _ = (np.exp(logs - np.logaddexp.reduce(logs))).tolist()
    candidates = [
        replace(known.get(event, Candidate(event, 0.0)), probability=p)
        for event, p in zip(joint, chances, strict=True)
    ]
    return Statuses(
        tuple(sorted(candidates, key=lambda one: -round(one.probability, 12))), other, level, beliefs
    )


def _as_carried(correction: Candidate, model: Belief, mended: Belief) -> Candidate:
    """Its power where it is in service. The state that was fitted without it has taken up a part."""
    mw = megawatts(correction.event, model.network, model.point.drawn, lambda: mended.point.drawn)
    return replace(correction, mw=mw)


def _fitted_away(model: Belief, fitted: Belief, tuning: Tuning) -> Iterator[tuple[Candidate, float]]:
    """The unit whose output the fit has cut most. At the fitted state too little of it is left to be found."""
    filed, left = (one.point.power(Port.GENERATOR).real for one in (model, fitted))
    cut = (filed - left) * (left < (1 - tuning.shrunk) * filed)
    cut[model.point.slack] = 0.0
    if cut.max(initial=0.0) > 0:
        network, row = model.network, int(cut.argmax())
        event = GEN.of(network, ((network.terminal(Port.GENERATOR, row), OFF),))
        yield Candidate(event, 0.0), -math.log(network.connected(Port.GENERATOR).sum())


def reconciled(model: Belief, readings: Floats, tuning: Tuning, unmetered: bool = True) -> Belief:
    """The belief against which a step is judged: brought to the readings before it, with likely corrections made.

    A state that has been fitted has taken up most of a wrong status, so unmetered ones are looked for once.
    """
    readings = np.where(model.trusted, readings, np.nan)
    found, mended = model.contradicted_by(readings, tuning), False
    if model.settings.response != "field":
        return replace(model, contradictions=found) if found or model.contradictions else model
    if found:
        model, mended = _mended(model, simultaneous(one.correction for one in found), readings, tuning)
    fitted = model.brought_to(readings, tuning)
    for _ in range(tuning.most_corrections if unmetered and not model.doubt.learnt else 0):
        if not fitted.moved or not (
            likely := (statuses := weigh_statuses(model, fitted, readings, tuning)).likely
        ):
            break
        model, fitted = (
            replace(one, corrections=(*model.corrections, likely)) for one in statuses.beliefs[likely.event]
        )
    return replace(fitted, contradictions=found, mended=mended)


def _mended(model: Belief, correction: Event, readings: Floats, tuning: Tuning) -> tuple[Belief, bool]:
    """With the status that meters contradict put right, unless the other channels say that a meter has failed."""
    others = np.where(np.isin(model.probes.terminal, [*dict(correction.moves)]), np.nan, readings)
    with suppress(PowerFlowError):
        corrected = model.corrected(Candidate(correction, 1.0))
        log_odds = (
            tuning.meter_failure
            + corrected.fit(others, tuning).log_evidence
            - model.fit(others, tuning).log_evidence
        )
        if log_odds > 0:
            made = (Candidate(part, 1 / (1 + math.exp(-log_odds))) for part in correction.parts)
            return replace(corrected, corrections=(*model.corrections, *made)), True
    return model, False
