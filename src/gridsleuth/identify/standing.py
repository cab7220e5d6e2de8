"""What one view of one set of channels needs before any reading."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from gridsleuth.identify.belief import Belief, Made
from gridsleuth.identify.catalog import Prior, Sites
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import Features
from gridsleuth.identify.noise.sensors import reading_noise
from gridsleuth.identify.noise.term import Conditions, Noise
from gridsleuth.identify.search.fingerprints import Channels, LinearPrints, linearised
from gridsleuth.identify.search.losses import UNKNOWN_LOSSES, losses_of
from gridsleuth.identify.search.screen import Screen
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.views.view import View
from gridsleuth.model.arrays import Bools

KEPT_SCREENS, KEPT_SCREEN_BUSES = 4, 120_000  # a screen takes about 3 kB a bus; two are always kept


class Standing:
    def __init__(self, view: View, conditions: Conditions, sites: Sites, belief: Belief) -> None:
        self.conditions, features = conditions, conditions.features
        self.terms = [term for term in view.noise if conditions.response in term.responses]
        self.noise = Noise().plus(term.standing(conditions) for term in self.terms)
        sensitivity, is_textbook = features.sensitivity, conditions.response == "textbook"
        pins_slack = is_textbook or not conditions.free
        lone = features.valid & features.is_current & ~features.paired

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
    def covariance(self) -> Covariance:
        return covariance_of(self.conditions.features, self.noise)

    @cached_property
    def screen(self) -> Screen:
        return self.screen_under(self.covariance, whole=self.conditions.response == "textbook")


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
    is_suspect = any(one.adds_noise for one in belief.bad)
    grade = absolute and (belief.doubt.staleness, belief.doubt.roughness)

    def standing() -> Standing:
        name = view.response(belief.settings)
        features = Features(belief.response(name, tuning).sensitivity, valid)
        return Standing(view, belief.conditions(name, features, tuning, absolute, measured), sites, belief)

    key = view, id(sites), valid.tobytes(), grade, measured, tuning
    return standing() if is_suspect else _recent(belief.kept("standing", dict), key, standing, _room(belief))


def work_ahead(belief: Belief, view: View, families: Prior, tuning: Tuning, measured: bool = False) -> None:
    """Leaves in the belief's cache what this view needs whatever is read, and whichever channels drop out."""
    sites, response = belief.catalog(families).sites, belief.response(view.response(belief.settings), tuning)
    standing = standing_for(belief, view, sites, response.sensitivity.usable, False, measured, tuning)
    (standing.prints if measured else standing.screen).prepare(np.arange(sites.singles))
