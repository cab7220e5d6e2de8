"""The likelihood of one observation, in one view, under any event."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from gridsleuth.identify.belief import Belief, Made
from gridsleuth.identify.catalog import Sites
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import COLLAPSED, Features, valid_channels
from gridsleuth.identify.noise.sensors import reading_noise
from gridsleuth.identify.noise.term import Conditions, Noise, Seen
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.search.bounds import Allowance, Bounds, allowance_of, bound_solved
from gridsleuth.identify.search.fingerprints import Channels, LinearPrints, linearised
from gridsleuth.identify.search.losses import UNKNOWN_LOSSES, losses_of
from gridsleuth.identify.search.screen import Screen
from gridsleuth.identify.student import StudentT
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.views.view import View
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.change import Change
from gridsleuth.model.errors import InputError
from gridsleuth.model.moves import OFF
from gridsleuth.physics.probes import IM, VM

LIVE = 0.5  # pu; a line that is open at its far end only may draw less
PILOT_RESCALING = 4.0
UNNOTICED = 0.01  # σ² for each channel, by which two covariances may differ and count as one
KEPT_SCREENS, KEPT_SCREEN_BUSES = 4, 120_000  # a screen takes about 3 kB a bus; two are always kept


class Standing:
    """What one view of one set of channels needs before any reading."""

    def __init__(self, view: View, conditions: Conditions, sites: Sites, belief: Belief) -> None:
        self.conditions, features = conditions, conditions.features
        self.terms = [term for term in view.noise if conditions.response in term.responses]
        self.noise = Noise().plus(term.standing(conditions) for term in self.terms)
        sensitivity, is_textbook = features.sensitivity, conditions.response == "textbook"
        pins_slack, lone = (
            is_textbook or not conditions.free,
            features.valid & features.is_current & ~features.paired,
        )

        def prints() -> LinearPrints:
            is_exact = is_textbook and not conditions.settings.load_drift
            losses = belief.kept("losses", lambda: losses_of(sensitivity)) if is_exact else UNKNOWN_LOSSES
            channels = Channels(lone, np.sqrt(2 * reading_noise(conditions)))
            return LinearPrints(
                sites, linearised(sensitivity, channels, pins_slack, losses, conditions.tuning)
            )

        key = conditions.response, id(sites), pins_slack, lone.tobytes(), conditions.tuning
        self.prints = _recent(belief.kept("prints", dict), key, prints, _room(belief))

    def screen_under(self, covariance: Covariance, whole: bool = True) -> Screen:
        return Screen(self.prints, self.conditions.features, covariance, self.conditions.tuning, whole)

    @cached_property
    def screen(self) -> Screen:
        return self.screen_under(covariance_of(self.conditions.features, self.noise))


def _room(belief: Belief) -> int:
    return min(max(KEPT_SCREEN_BUSES // len(belief.point.vm), 2), KEPT_SCREENS)


def _recent(kept: dict[Hashable, Made], key: Hashable, make: Callable[[], Made], room: int) -> Made:
    """Those that were asked for longest ago make room."""
    kept[key] = found = kept.pop(key, None) or make()
    if len(kept) > room:
        del kept[next(iter(kept))]
    return found


def covariance_of(features: Features, noise: Noise) -> Covariance:
    sensitivity = features.sensitivity
    weights = features.valid / np.maximum(noise.channels, 1e-300)
    directions = np.reshape(noise.directions, (-1, len(weights)))
    branches = np.array(noise.branches) if noise.branches else None
    return Covariance(
        sensitivity, weights, noise.injections + np.zeros(2 * sensitivity.buses), directions, branches
    )


def standing_for(
    belief: Belief, view: View, sites: Sites, valid: Bools, absolute: bool, measured: bool, tuning: Tuning
) -> Standing:
    """Kept for the next reading with the same channels."""
    is_suspect = any(one.reason in ("clock", "noisy") for one in belief.bad)
    grade = absolute and (belief.doubt.staleness, belief.doubt.roughness)

    def standing() -> Standing:
        name = view.response(belief.settings)
        features = Features(belief.response(name, tuning).sensitivity, valid)
        return Standing(view, belief.conditions(name, features, tuning, absolute, measured), sites, belief)

    key = view, id(sites), valid.tobytes(), grade, measured, tuning
    return standing() if is_suspect else _recent(belief.kept("standing", dict), key, standing, _room(belief))


class Likelihood(StudentT):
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
        is_voltage = valid & (sensitivity.probes.quantity == VM) & ~sensitivity.probes.in_bay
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
        if observation.taken_up is not None:
            self.change = self.change + valid * observation.taken_up
        observed = [term.observed(self.conditions, seen) for term in whole.terms]
        self.noise = whole.noise.plus(observed)
        self.weights = valid / np.maximum(self.noise.channels, 1e-300)
        self._screened, self._screen_noise = (
            screened,
            screened.noise.plus(observed * self.conditions.measured),
        )
        self._darkness = float((self.weights * self.change**2)[self._dark].sum())
        if self.conditions.measured:
            covariance = covariance_of(screened.conditions.features, self._screen_noise)
            self._look_through(screened.screen_under(covariance, whole=self.response.exact))
        else:
            self._look_through(screened.screen)
        self._unmoved = self.screen.covariance
        super().__init__(
            tuning.textbook_freedom if self.response.exact else tuning.field_freedom, features.count, tuning
        )

    def _look_through(self, screen: Screen) -> None:
        self.screen, self.projection = screen, screen.project(self.change, self._darkness)

    def expecting(self, change: Change) -> "Likelihood":
        """The same, with a screen that has the errors which an event like this one causes away from its site.

        Whatever else fits the readings moves the grid about as much, and so causes about the same errors.
        """
        covariance, change = self._unmoved, self.shown(change)
        if not change.is_empty and (outcome := self.response.solve([change])[0]):
            fingerprint = self.fingerprints([outcome])[0]
            size = self._real_size(fingerprint, PILOT_RESCALING)
            caused = self._caused(change, outcome).times(size)
            elsewhere = np.ones((self.sensitivity.buses, 2))
            elsewhere[self.sensitivity.circuit.wiring.home[[*dict(change.moves)]]] = 0.0
            noise = self._screen_noise.plus(
                [caused._replace(injections=caused.injections * elsewhere.ravel())]
            )
            wider, left = covariance_of(self.screen.features, noise), (self.change - size * fingerprint)[None]
            if covariance.distances(left)[0] - wider.distances(left)[0] > UNNOTICED * self.count:
                covariance = wider
        if covariance is self._unmoved and not self.conditions.measured:
            return self
        expecting = copy(self)
        expecting._look_through(self._screened.screen_under(covariance))
        return expecting

    @property
    def price_of_errors(self) -> float:
        """What the errors that the screen expects take off a log-likelihood."""
        return 0.5 * (self.screen.covariance.log_determinant - self._unmoved.log_determinant)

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
        screened, noise = self._unmoved, self._standing.noise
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

    def screened_misfits(self, fingerprints: Floats, widening: float) -> Bounds:
        """Of exact fingerprints."""
        out = Bounds(*np.full((2, len(fingerprints)), self.null_misfit))
        if not fingerprints.any():
            return out
        darkness = ((self.change - fingerprints)[:, self._dark] ** 2 * self.weights[self._dark]).sum(axis=1)
        overlaps = fingerprints @ self.projection.correlations[-len(self.change) :]
        loose = widening * self.tuning.loose_allowance * (not self.response.exact)
        squares = self.screen.covariance.distances(fingerprints)
        bound_solved(overlaps, squares, self.projection, self.allowance(widening), loose, out)
        return Bounds(out.estimate + darkness, out.lower + darkness)

    def side_evidence(self, outcome: Outcome | None) -> float:
        return (
            0.0
            if self.response.exact
            else self.view.side_evidence(self.conditions, self.observation, outcome)
        )

    def contradiction(self, change: Change) -> float:
        """The log odds against opening a branch whose current still flows.

        Σ is of the grid as it was, in which that current may take up any error. Once open, it can take none.
        """
        probes, after = self.sensitivity.probes, self.observation.after
        opened = np.isin(probes.terminal, [terminal for terminal, to in change.moves if to == OFF])
        flows = self.features.valid & (probes.quantity == IM) & (after > np.maximum(0.5 * self.before, LIVE))
        return self.tuning.still_flowing * bool((opened & flows).any())

    @cached_property
    def best_side_evidence(self) -> float:
        return max(self.side_evidence(None), self.side_evidence(self.response.unchanged))

    def covariance_under(self, change: Change, outcome: Outcome) -> tuple[Covariance, float]:
        """With the errors that this change causes, and the relative variance of its fingerprint's size."""
        if self.response.exact or change.is_empty:
            is_worth_it = self.response.exact or self._may_be_quiet()
            return self.quiet_covariance if is_worth_it else self._unmoved, 0.0
        size = self._real_size(self.fingerprints([outcome])[0], self.tuning.most_rescaling)
        noise = self.noise.plus([self._caused(change, outcome).times(size)])
        return covariance_of(self.features, noise), noise.size

    def _caused(self, change: Change, outcome: Outcome) -> Noise:
        return Noise().plus(term.caused(self.conditions, change, outcome) for term in self._standing.terms)

    def _real_size(self, fingerprint: Floats, most: float) -> float:
        """Over the predicted one. Errors go with it, or the smaller of two like events would always win."""
        whitened = self.screen.covariance.whiten(fingerprint[None])[0]
        return float(np.clip(whitened @ self.change / max(whitened @ fingerprint, 1e-300), 1 / most, most))

    def tails(self, covariance: Covariance, residuals: Floats) -> Floats:
        """Where the noise is Cauchy's, what that adds to the log density of the sensors' part of each residual."""
        excess = next((one.excess for one in self.conditions.bad if one.excess is not None), None)
        if excess is None:
            return np.zeros(len(residuals))
        used, whitened = covariance.weights > 0, covariance.whiten(residuals)
        wide, errors = 1 / covariance.weights[used], whitened[:, used] / covariance.weights[used]
        misfits = (whitened * residuals).sum(axis=1)
        to_normal = -0.5 * (misfits + self.count * np.log(2 * np.pi)) - self.log_density(misfits, 0.0)
        own = np.maximum(wide - excess[used], 1e-9 * wide)
        ratios = 0.5 * np.log(2 * wide / (np.pi * own)) + 0.5 * errors**2 / wide - np.log1p(errors**2 / own)
        return np.asarray(to_normal + ratios.sum(axis=1))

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
