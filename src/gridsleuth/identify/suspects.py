"""The ways in which the sensors or the model may have gone wrong that are worth a search of their own."""

import math
from collections.abc import Iterator

import numpy as np

from gridsleuth.identify.distrust import Suspicion
from gridsleuth.identify.explanation import Explanation
from gridsleuth.model.arrays import Floats, largest_first

CAUCHY_MEAN, CAUCHY_SD = 2.0, 1.9  # of log(1 + z²), for noise half as wide again as stated


def disagreeing(current: Explanation, usual: Explanation) -> Iterator[Suspicion]:
    """The worst-fitting phasors and their whole PMUs."""
    whole, tuning, probes = usual.search.lead, usual.search.tuning, usual.belief.probes
    valid, trusted = whole.features.valid, current.belief.trusted
    misfit = np.sum([fit.channels for fit in current.fits.values()], axis=0)
    log_odds, seen = math.log(tuning.bad_pmu_odds / len(np.unique(probes.pmu[valid]))), set()
    # A bad channel's change is Cauchy, and wide.
    spread = tuning.bad_reading * np.maximum(whole.sensitivity.rows.size, 1.0)
    log_density = sum(
        -one.weight * one.features.valid * np.log(np.pi * spread * (1 + (one.change / spread) ** 2))
        for one in usual.fits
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
                yield Suspicion("disagrees", added, log_odds + float(np.sum(log_density * added)))
        misfit = misfit * (probes.pmu != probes.pmu[worst])


def jumped_clock(usual: Explanation) -> Suspicion | None:
    """The PMU whose angles, turning together, would account for most of the change."""
    lead, probes = usual.search.lead, usual.belief.probes
    if lead.response.exact or not lead.conditions.free or lead.conditions.absolute:
        return None
    projection, spin = lead.projection, lead.features.turns.sum(axis=0)
    pmus, pmu = np.unique(probes.pmu, return_inverse=True)
    pull = np.bincount(pmu, spin * projection.correlations[-len(spin) :])
    turned = np.bincount(pmu, spin * lead.weights * lead.change) / np.maximum(
        np.bincount(pmu, spin**2 * lead.weights), 1e-300
    )
    tried = largest_first(pull * turned, lead.tuning.clocks_tried)
    gains = pull[tried] ** 2 / np.maximum(
        lead.screen.covariance.distances(spin * (pmu == tried[:, None])), 1e-9
    )
    if gains.max() < max(0.5 * (projection.square - lead.count), usual.search.tuning.outlier**2):
        return None
    channels = (pmu == tried[gains.argmax()]) & lead.features.is_angle
    return Suspicion("clock", channels, math.log(usual.search.tuning.bad_pmu_odds / len(pmus)))


def unruly_bus(usual: Explanation) -> Suspicion | None:
    """Where injections would account for what the best event leaves, if that is the lesser part of the change."""
    search, showing = usual.search, [one for one in usual.fits if one.view.shows(True)]
    worst = max(showing, key=lambda one: (usual.fits[one].local > 1, one.view.authority))
    own, screen = search.best.views[worst], worst.screen
    if worst.response.exact or worst.conditions.absolute or usual.fits[worst].local <= 1:
        return None
    left = screen.project(own.residual * screen.features.valid)
    gains = screen.bus_gains(left)
    bus = int(gains.argmax())
    if gains[bus] > worst.null_misfit - own.misfit:
        return None
    columns = worst.response.at_bus(bus) * screen.features.valid
    gram = screen.covariance.whiten(columns) @ columns.T
    fitted = np.linalg.lstsq(gram, left.correlations[2 * bus : 2 * bus + 2], rcond=1e-3)[0]
    log_odds = math.log(search.tuning.unruly_odds / len(gains))
    return Suspicion(
        "unruly", np.zeros(len(worst.change), bool), log_odds, None, bus, 0.5 * float(fitted @ fitted)
    )


def may_have_heavy_tails(usual: Explanation) -> bool:
    """Whether Cauchy's noise would fit the best event's residuals better. The mean of a window has no such tails."""
    conditions, squares = usual.search.lead.conditions, _standardised(usual, usual) ** 2
    gain = (0.5 * math.log(2 / math.pi) + 0.5 * squares - np.log1p(squares)).sum()
    log_odds = gain + math.log(conditions.tuning.heavy_tail_odds / conditions.tuning.worth_a_search)
    return bool(log_odds > 0) and not (conditions.measured or conditions.absolute)


def heavy_tails(current: Explanation, usual: Explanation) -> Suspicion:
    """With the variance that EM gives Cauchy's noise, for the residuals of the best event so far."""
    lead = usual.search.lead
    valid, excess = lead.features.valid, np.zeros(len(lead.change))
    # A channel that a wrong event happens to fit is trusted no more than the median one, or EM would stay there.
    squares = _standardised(current, usual) ** 2
    excess[valid] = (
        0.5 * (np.maximum(squares, max(np.median(squares), 1.0)) - 1) * usual.fits[lead].variances[valid]
    )
    return Suspicion("noisy", valid, math.log(usual.search.tuning.heavy_tail_odds), excess)


def is_cauchy(current: Explanation, usual: Explanation) -> bool:
    """Such weights forgive anything, so the residuals must be no wider than Cauchy's."""
    logs = np.log1p(_standardised(current, usual) ** 2)
    return bool(
        logs.mean() < CAUCHY_MEAN + usual.search.tuning.cauchy_slack * CAUCHY_SD / math.sqrt(len(logs))
    )


def _standardised(current: Explanation, usual: Explanation) -> Floats:
    lead, errors = usual.search.lead, current.fits[current.search.lead].errors
    return np.asarray(errors[lead.features.valid] / np.sqrt(usual.fits[lead].variances[lead.features.valid]))
