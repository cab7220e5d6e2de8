"""The likelihood of one observation, in one view, under any event."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.catalog import Sites
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import COLLAPSED, Features, valid_channels
from gridsleuth.identify.noise.term import Conditions, Noise, Seen
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.search.bounds import Allowance, allowance_of
from gridsleuth.identify.search.losses import UNKNOWN_LOSSES, losses_of
from gridsleuth.identify.search.screen import Screen
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.views.view import View
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.change import Change
from gridsleuth.model.errors import InputError
from gridsleuth.physics.probes import VM
from gridsleuth.sparse.threads import map_in_lanes

BUSES_WORTH_A_THREAD = 5000
KEPT_SCREENS, KEPT_SCREEN_BUSES = 4, 120_000  # a screen takes about 3 kB a bus; two are always kept


class Score(NamedTuple):
    log_likelihood: float
    misfit: float
    covariance: Covariance
    residual: Floats
    size: float = 1.0  # of the fingerprint, as fitted


class Standing:
    """What one view of one set of channels needs before any reading."""

    def __init__(self, view: View, conditions: Conditions, sites: Sites, belief: Belief) -> None:
        self.conditions, self.sites = conditions, sites
        self.terms = [term for term in view.noise if conditions.response in term.responses]
        self.noise = Noise().plus(term.standing(conditions) for term in self.terms)
        is_exact = conditions.response == "textbook" and not conditions.settings.load_drift
        sensitivity = conditions.features.sensitivity
        self.losses = belief.kept("losses", lambda: losses_of(sensitivity)) if is_exact else UNKNOWN_LOSSES

    def screen_for(self, noise: Noise) -> Screen:
        conditions = self.conditions
        covariance = covariance_of(conditions.features, noise)
        pins_slack = conditions.response == "textbook" or not conditions.free
        return Screen(self.sites, conditions.features, covariance, pins_slack, self.losses, conditions.tuning)

    @cached_property
    def screen(self) -> Screen:
        return self.screen_for(self.noise)


def covariance_of(features: Features, noise: Noise) -> Covariance:
    sensitivity = features.sensitivity
    weights = features.valid / np.maximum(noise.channels, 1e-300)
    directions = np.reshape(noise.directions, (-1, len(weights)))
    return Covariance(sensitivity, weights, noise.injections + np.zeros(2 * sensitivity.buses), directions)


def standing_for(
    belief: Belief, view: View, sites: Sites, valid: Bools, absolute: bool, measured: bool, tuning: Tuning
) -> Standing:
    """Kept for the next reading with the same channels."""
    kept: dict[object, Standing] = belief.kept("standing", dict)
    key = view, id(sites), valid.tobytes(), absolute and belief.doubt, measured, tuning
    if (standing := kept.pop(key, None)) is None:
        name = view.response(belief.settings)
        features = Features(belief.response(name, tuning).sensitivity, valid)
        standing = Standing(
            view, belief.conditions(name, features, tuning, absolute, measured), sites, belief
        )
    kept[key] = standing
    if len(kept) > min(max(KEPT_SCREEN_BUSES // len(belief.point.vm), 2), KEPT_SCREENS):
        del kept[next(iter(kept))]
    return standing


class Likelihood:
    """Student's t, which absorbs an error in the overall scale of Σ."""

    def __init__(
        self, belief: Belief, view: View, observation: Observation, sites: Sites, tuning: Tuning
    ) -> None:
        self.view, self.observation, self.tuning, self.weight = view, observation, tuning, observation.weight
        self.response = belief.response(view.response(belief.settings), tuning)
        self.sensitivity = sensitivity = self.response.sensitivity
        self.before = sensitivity.base if observation.before is None else observation.before
        valid = lit = belief.trusted & valid_channels(sensitivity, self.before, observation.after)
        if not valid.any():
            raise InputError("no channel has a reading both before and after", "Check for missing values.")
        # A PMU that goes dark lies in no site's subspace, so the screen does without it.
        is_voltage = valid & (sensitivity.probes.quantity == VM)
        self._dark = is_voltage & (observation.after < COLLAPSED) & (self.before > COLLAPSED)
        if self._dark.any():
            lit = valid & ~np.isin(sensitivity.rows.own, sensitivity.rows.own[self._dark])
        flags = observation.before is None, observation.variance is not None
        self._standing = whole = screened = standing_for(belief, view, sites, valid, *flags, tuning)
        if lit is not valid:
            screened = standing_for(belief, view, sites, lit, *flags, tuning)
        self.conditions = whole.conditions._replace(doubt=belief.doubt)
        self.features = features = self.conditions.features
        self.turn = features.rotation(self.before, observation.after) * self.conditions.free
        self.change = features.change(self.before, observation.after - self.turn)
        variance = np.asarray(whole.noise.channels) if observation.variance is None else observation.variance
        seen = Seen(observation, self.change, features.phasor_sizes(features.local(self.change)), variance)
        observed = [term.observed(self.conditions, seen) for term in whole.terms]
        self.noise = whole.noise.plus(observed)
        self.weights = valid / np.maximum(self.noise.channels, 1e-300)
        self.screen = (
            screened.screen_for(screened.noise.plus(observed))
            if self.conditions.measured
            else screened.screen
        )
        self._darkness = float((self.weights * self.change**2)[self._dark].sum())
        self.projection = self.screen.project(self.change, self._darkness)
        self.count, self.freedom = (
            features.count,
            tuning.textbook_freedom if self.response.exact else tuning.field_freedom,
        )
        self.power = 0.5 * (self.freedom + self.count)
        self._constant = math.lgamma(self.power) - math.lgamma(self.freedom / 2)
        self._constant -= 0.5 * self.count * math.log(self.freedom * math.pi)

    def allowance(self, widening: float = 1.0) -> Allowance:
        tuning, drifts = self.tuning, self.conditions.settings.load_drift > 0
        known = tuning.drifting_allowance if drifts else tuning.exact_allowance
        shares = known if self.response.exact else tuning.uncertain_allowance
        return allowance_of(shares, tuning, self.sensitivity.buses, widening)

    def shown(self, change: Change) -> Change:
        """What this view holds of it."""
        return Change(change.moves, change.edits) if self.view.shows(change.lasts) else Change()

    @cached_property
    def quiet_covariance(self) -> Covariance:
        """For an event that leaves no doubt about its own response."""
        screened, noise = self.screen.covariance, self._standing.noise
        is_same = self.conditions.measured or (
            len(self.noise.directions) == len(noise.directions)
            and np.array_equal(self.noise.injections, noise.injections)
        )
        if is_same and (np.abs(self.weights - screened.weights) <= 0.05 * screened.weights).all():
            return screened
        return covariance_of(self.features, self.noise)

    def fingerprints(self, outcomes: Sequence[Outcome]) -> Floats:
        readings = np.array([one.readings for one in outcomes]).reshape(-1, len(self.change))
        return self.features.change(self.sensitivity.base, readings)

    @property
    def null_misfit(self) -> float:
        return self.projection.square + self._darkness

    def screened_misfits(self, fingerprints: Floats) -> Floats:
        if not fingerprints.any():
            return np.full(len(fingerprints), self.null_misfit)
        residuals = self.change - fingerprints
        darkness = (residuals[:, self._dark] ** 2 * self.weights[self._dark]).sum(axis=1)
        return np.asarray(self.screen.covariance.distances(residuals) + darkness)

    def score(
        self, changes: Sequence[Change], outcomes: Sequence[Outcome], fingerprints: Floats
    ) -> list[Score]:
        if not self.response.exact:
            cases = list(zip(changes, outcomes, fingerprints, strict=True))
            worth_a_thread = BUSES_WORTH_A_THREAD / self.sensitivity.buses
            return map_in_lanes(lambda case: self._score_with_doubt(*case), cases, worth_a_thread)
        covariance, residuals = self.quiet_covariance, self.change - fingerprints
        misfits = covariance.distances(residuals)
        likelihoods = self._constant - 0.5 * covariance.log_determinant - self.cost(misfits)
        return list(
            map(Score, likelihoods.tolist(), misfits.tolist(), [covariance] * len(misfits), residuals)
        )

    def _score_with_doubt(self, change: Change, outcome: Outcome, fingerprint: Floats) -> Score:
        """The fingerprint's size is 1 ± s, which adds s²·f·fᵀ to Σ (Sherman and Morrison)."""
        noise, change = self.noise, self.shown(change)
        if change.is_empty:
            covariance = self.quiet_covariance if self._may_be_quiet() else self.screen.covariance
        else:
            noise = noise.plus(term.caused(self.conditions, change, outcome) for term in self._standing.terms)
            covariance = covariance_of(self.features, noise)
        both = np.stack([self.change - fingerprint, fingerprint])
        (misfit, overlap), (_, square) = (covariance.whiten(both) @ both.T).tolist()
        spread = 1 + noise.size * max(square, 0.0)
        stretch = noise.size * overlap / spread
        misfit = max(misfit - stretch * overlap, 0.0)
        log_likelihood = (
            self._constant - 0.5 * (covariance.log_determinant + math.log(spread)) - float(self.cost(misfit))
        )
        log_likelihood += self.view.side_evidence(self.conditions, self.observation, outcome)
        return Score(log_likelihood, misfit, covariance, both[0] - stretch * fingerprint, 1 + stretch)

    def _may_be_quiet(self) -> bool:
        """Whether no change is worth a covariance of its own.

        With w = Σ⁻¹y, adding ΔR to the variances takes at most wᵀ·ΔR·w off a misfit.
        """
        projection, screened = self.projection, self.screen.covariance.weights
        if projection.square >= projection.noise + self.tuning.hopeless:
            return False
        used = screened > 0
        whitened = projection.correlations[-len(used) :][used]
        mended = whitened**2 @ np.maximum(1 / self.weights[used] - 1 / screened[used], 0.0)
        unmistakable = self.tuning.unmistakable * max(projection.square / self.count, 1.0)
        return bool(projection.gains.max(initial=0.0) < mended + unmistakable)

    def cost(self, misfits: Floats | float) -> Floats:
        """Minus the log-likelihood of squared misfits, but for a constant.

        Below the knee the tails are normal, since a generous error model must not add to the confidence.
        """
        knee = max(2 * self.power * self.tuning.least_scale, self.freedom)
        scaled = (self.freedom + misfits) / knee
        return np.asarray(
            self.power
            * (np.log(np.maximum(scaled, 1.0) * (knee / self.freedom)) + np.minimum(scaled, 1.0) - 1)
        )
