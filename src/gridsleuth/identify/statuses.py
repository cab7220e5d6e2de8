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


class Statuses(NamedTuple):
    candidates: tuple[Candidate, ...]  # by falling probability
    other_probability: float
    level: Posterior  # of the search for suspects
    beliefs: dict[Event, tuple[Belief, Belief]]  # of those tried: so corrected, and then reconciled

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
    # A channel that fits no state may be the very evidence, or be wired wrongly and drown it.
    searches = [_search(fitted, readings, tuning)]
    if fitted.offset.any():
        with suppress(InputError):  # no channel is left
            searches.append(_search(fitted, np.where(fitted.offset, np.nan, readings), tuning))
    level = searches[0] if searches[0].explained else searches[-1]
    trials = _Trials(model, fitted, readings, level)
    for posterior in searches:
        trials.try_suspects(posterior)
    for unit, log_prior in _fitted_away(model, fitted, tuning):
        trials.try_one(unit, log_prior)
    if trials.beliefs[trials.best][1].offset.any():  # the fit may have moved the flow off the very branch
        trials.try_suspects(_search(replace(model, doubt=fitted.doubt, taken_up=None), readings, tuning))
    return trials.statuses()


def _search(belief: Belief, readings: Floats, tuning: Tuning) -> Posterior:
    observations = {LEVEL: Observation(None, readings, tuning.level_weight, taken_up=belief.taken_up)}
    return infer(
        at_level(belief, tuning),
        observations,
        status_prior(tuning),
        tuning,
        thorough=False,
        listed=tuning.listed_corrections,
    )


class _Trials:
    """The suspects that have been put right in the model, each with the evidence of its own reconciliation."""

    def __init__(self, model: Belief, fitted: Belief, readings: Floats, level: Posterior) -> None:
        self.readings, self.level, self.tuning = readings, level, level.tuning
        self.known = {one.event: one for one in level.candidates}
        self.beliefs, self.joint = {NO_CHANGE: (model, fitted)}, {NO_CHANGE: level.log_null_prior}

    @property
    def best(self) -> Event:
        return max(self.joint, key=self.joint.__getitem__)

    def try_suspects(self, posterior: Posterior) -> None:
        """Once one is worth trying so are its look-alikes, since a trial can raise the odds."""
        best = posterior.candidates[0].probability * self.level.explained
        suspects = [
            one
            for one in posterior.candidates[: self.tuning.tried_corrections]
            if one.event != NO_CHANGE and one.event in posterior.log_priors
        ]
        for one in suspects if suspects and suspects[0].probability >= self.tuning.suspect * best else ():
            if one.probability >= self.tuning.suspect * suspects[0].probability:
                self.try_one(one, posterior.log_priors[one.event])

    def try_one(self, suspect: Candidate, log_prior: float) -> None:
        (model, fitted), event = self.beliefs[NO_CHANGE], suspect.event
        if event in self.joint:
            return
        self.joint[event] = -math.inf
        with suppress(PowerFlowError):
            corrected = model.corrected(suspect)
            mended = corrected.brought_to(self.readings, self.tuning)
            self.beliefs[event] = corrected, mended
            self.known[event] = _as_carried(self.known.get(event, suspect), model, mended)
            self.joint[event] = log_prior + self.tuning.level_weight * (
                mended.log_evidence - fitted.log_evidence
            )

    def statuses(self) -> Statuses:
        """Those that were not tried keep their place in the search beside those that were."""
        level, best = self.level, self.best
        linear = {one.event: _log(one.probability) for one in level.candidates}
        shifts = [self.joint[event] - linear[event] for event in self.beliefs if event in linear]
        shift = min(
            min(shifts[1:] or shifts or [level.log_null_prior]), level.log_null_prior - level.log_null
        )
        joint = {event: log + shift for event, log in linear.items()} | self.joint
        log_other = _log(level.other_probability) + shift
        if best != NO_CHANGE and log_other > joint[best] + math.log(self.tuning.doubtful):
            # Its linear fingerprint may have fitted badly. What counts is whether anything is left once it is made.
            left = _search(self.beliefs[best][1], self.readings, self.tuning).other_probability
            log_other = min(log_other, joint[best] + _log(left) - _log(1 - left))
        log_rest = (
            _log(1 - level.other_probability - sum(one.probability for one in level.candidates)) + shift
        )
        logs = np.array([*joint.values(), log_other, log_rest])
        *chances, other, _ = (np.exp(logs - np.logaddexp.reduce(logs))).tolist()
        candidates = [
            replace(self.known.get(event, Candidate(event, 0.0)), probability=p)
            for event, p in zip(joint, chances, strict=True)
        ]
        ranked = tuple(sorted(candidates, key=lambda one: -round(one.probability, 12)))
        return Statuses(ranked, other, level, self.beliefs)


def _log(probability: float) -> float:
    return math.log(max(probability, 1e-300))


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
        prior, units = status_prior(tuning), network.connected(Port.GENERATOR).sum()
        yield Candidate(event, 0.0), math.log(prior[GEN] / sum(prior.values()) / units)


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
