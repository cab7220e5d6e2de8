"""The likelihood of one observation, in one view, under any event."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.catalog import Sites
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import COLLAPSED, valid_channels
from gridsleuth.identify.noise.term import Noise, Seen
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.search.bounds import Allowance, Bounds, Projection, allowance_of, bound_solved
from gridsleuth.identify.search.screen import Screen
from gridsleuth.identify.standing import covariance_of, standing_for
from gridsleuth.identify.student import StudentT
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.views.view import View
from gridsleuth.model.arrays import Floats
from gridsleuth.model.change import Change
from gridsleuth.model.errors import InputError
from gridsleuth.physics.probes import VM


class Likelihood(StudentT):
    """One Σ serves all events. It has the errors that a change like the `expected` one causes.

    Whatever fits the readings moves the grid about as much. With errors of its own, the smaller of two like
    events would always win. With nothing expected, it is good for a first guess, or for a textbook grid.
    """

    def __init__(
        self,
        belief: Belief,
        view: View,
        observation: Observation,
        sites: Sites,
        tuning: Tuning,
        expected: Change | None = None,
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
        self._standing = whole = standing_for(belief, view, sites, valid, *flags, tuning)
        self._lit = whole if lit is valid else standing_for(belief, view, sites, lit, *flags, tuning)
        self.terms, self.conditions = whole.terms, whole.conditions._replace(doubt=belief.doubt)
        self.features = features = self.conditions.features
        self.turn = features.rotation(self.before, observation.after) * self.conditions.free
        self.change = features.change(self.before, observation.after - self.turn)
        seen = Seen(observation, self.change, features.phasor_sizes(features.local(self.change)))
        if observation.taken_up is not None:
            self.change = self.change + valid * observation.taken_up
        added = [term.observed(self.conditions, seen) for term in self.terms]
        shown = self.shown(expected or Change())
        if not shown.is_empty and (outcome := self.response.solve([shown])[0]):
            added += [term.caused(self.conditions, shown, outcome) for term in self.terms]
        self.noise, self._is_guess = whole.noise.plus(added), expected is None
        self.weights = valid / np.maximum(self.noise.channels, 1e-300)
        self._darkness = float((self.weights * self.change**2)[self._dark].sum())
        freedom = tuning.textbook_freedom if self.response.exact else tuning.field_freedom
        least_scale = tuning.least_level_scale if self.response.name == "level" else tuning.least_scale
        super().__init__(freedom, features.count, least_scale)

    @cached_property
    def covariance(self) -> Covariance:
        standing, noise = self._standing.noise, self.noise
        if (
            self.response.exact
            and not self.conditions.measured
            and len(noise.directions) == len(standing.directions)
        ):
            kept = self._standing.covariance
            is_same = (np.abs(self.weights - kept.weights) <= self.tuning.same_weights * kept.weights).all()
            if is_same and np.array_equal(noise.injections, standing.injections):
                return kept
        return covariance_of(self.features, noise)

    @cached_property
    def screen(self) -> Screen:
        """A first guess, and any search of a textbook grid, can do with the one that is kept between readings."""
        lit = self._lit
        if self._is_guess and not self.conditions.measured:
            return lit.screen
        is_lit = lit is self._standing
        covariance = self.covariance if is_lit else covariance_of(lit.conditions.features, self.noise)
        return lit.screen_under(covariance, whole=self.response.exact or not self._is_guess)

    @cached_property
    def projection(self) -> Projection:
        leniency = 1.0 if self.response.exact else self.tuning.field_leniency
        return self.screen.project(self.change, self._darkness, leniency=leniency)

    def allowance(self, widening: float = 1.0) -> Allowance:
        tuning, drifts = self.tuning, self.conditions.settings.load_drift > 0
        known = tuning.drifting_allowance if drifts else tuning.exact_allowance
        shares = known if self.response.exact else tuning.uncertain_allowance
        return allowance_of(shares, tuning, self.sensitivity.buses, widening)

    def shown(self, change: Change) -> Change:
        """What this view holds of it."""
        return Change(change.moves, change.edits) if self.view.shows(change.lasts) else Change()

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

    @cached_property
    def best_side_evidence(self) -> float:
        return max(self.side_evidence(None), self.side_evidence(self.response.unchanged))

    def own_doubt(self, change: Change, outcome: Outcome) -> Noise:
        return Noise().plus(term.own(self.conditions, change, outcome) for term in self.terms)

    def tails(self, residuals: Floats) -> Floats:
        """Where the noise is Cauchy's, what that adds to the log density of the sensors' part of each residual."""
        excess = next((one.excess for one in self.conditions.bad if one.excess is not None), None)
        if excess is None:
            return np.zeros(len(residuals))
        covariance = self.covariance
        used, whitened = covariance.weights > 0, covariance.whiten(residuals)
        wide, errors = 1 / covariance.weights[used], whitened[:, used] / covariance.weights[used]
        misfits = (whitened * residuals).sum(axis=1)
        to_normal = -0.5 * (misfits + self.count * np.log(2 * np.pi)) - self.log_density(misfits, 0.0)
        own = np.maximum(wide - excess[used], 1e-9 * wide)
        ratios = 0.5 * np.log(2 * wide / (np.pi * own)) + 0.5 * errors**2 / wide - np.log1p(errors**2 / own)
        return np.asarray(to_normal + ratios.sum(axis=1))
