"""The likelihood of an event that has been solved exactly.

Three things about its fingerprint f stay open and are integrated out. What it switched is in doubt, as its length
or as injections. It may be loose, off by a share of its length in any direction of its site. And an event with a
size has two slopes, shared by all views.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.noise.term import Noise
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.search.relinearised import relinearised
from gridsleuth.identify.search.sizes import integrate_size
from gridsleuth.model.arrays import Complexes, Floats, largest_first
from gridsleuth.model.change import Change
from gridsleuth.sparse.threads import map_in_lanes

BUSES_WORTH_A_THREAD = 5000
SPANNED = 1e-6  # of the largest: an eigenvalue below this is of a direction that the others span


class Result(NamedTuple):
    """An event's exact outcome in one view."""

    outcome: Outcome
    fingerprint: Floats


class Size(NamedTuple):
    amount: complex
    sd: float  # of its real part


class Sizing(NamedTuple):
    """An edit of spread·at, where `at` is standard normal beforehand, but for its tails."""

    spread: Complexes
    at: Floats
    reach: tuple[float, float]
    slopes: dict[Likelihood, Floats]  # of the channels, by `at`
    size: Size  # as the screen has it


class Case(NamedTuple):
    change: Change
    results: dict[Likelihood, Result]
    sizing: Sizing | None


class ViewScore(NamedTuple):
    log_likelihood: float
    misfit: float
    residual: Floats
    stretch: float = 1.0  # of the fingerprint, as fitted
    loose: float = 0.0  # the probability that it is loose
    side_evidence: float = 0.0  # which is a part of the log-likelihood, and which the screen does not see


class Score(NamedTuple):
    log_likelihood: float
    views: dict[Likelihood, ViewScore]
    size: Size | None = None


def score(likelihoods: Sequence[Likelihood], cases: Sequence[Case]) -> list[Score]:
    if not all(one.response.exact for one in likelihoods) or any(case.sizing for case in cases):
        return map_in_lanes(_score, cases, BUSES_WORTH_A_THREAD / likelihoods[0].sensitivity.buses)
    by_view: list[list[ViewScore]] = []
    for one in likelihoods:
        residuals = one.change - [case.results[one].fingerprint for case in cases]
        misfits = one.covariance.distances(residuals)
        log_determinants = np.full(len(cases), one.covariance.log_determinant)
        for k, case in enumerate(cases):
            if own := relinearised(one, case.change, case.results[one].fingerprint):
                misfits[k], log_determinants[k], residuals[k] = own
        densities = one.log_density(misfits, log_determinants) + one.tails(residuals)
        by_view.append([*map(ViewScore, densities.tolist(), misfits.tolist(), residuals)])
    return [_weighted(dict(zip(likelihoods, views, strict=True))) for views in zip(*by_view, strict=True)]


def _weighted(views: dict[Likelihood, ViewScore], log_odds: float = 0.0, size: Size | None = None) -> Score:
    return Score(log_odds + sum(one.weight * own.log_likelihood for one, own in views.items()), views, size)


def _score(case: Case) -> Score:
    sizing, tuning = case.sizing, next(iter(case.results)).tuning
    forms = {one: _Form(one, case) for one in case.results}
    is_relaxed = any(result.outcome.relaxed for result in case.results.values())
    log_odds, step, size = is_relaxed * math.log(tuning.unsolved_odds), np.zeros(2), None
    if sizing:
        terms = {
            one: form.gram[[0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2]][:, None] for one, form in forms.items()
        }
        fit = integrate_size(terms, sizing.at[:, None], sizing.reach, tuning)
        step, log_odds = fit.step[:, 0], log_odds + float(fit.log_occam[0])
        at = sizing.at + step
        at[0] = np.clip(at[0], *sizing.reach)
        size = Size(complex(sizing.spread @ at), float(fit.sd(sizing.spread.real[:, None])[0]))
    return _weighted({one: form.at(step) for one, form in forms.items()}, log_odds, size)


class _Form:
    """Inner products among the residual, the two slopes, the fingerprint and the site's directions, in one view."""

    def __init__(self, likelihood: Likelihood, case: Case) -> None:
        self.likelihood, (self.outcome, fingerprint) = likelihood, case.results[likelihood]
        change = Change() if likelihood.response.exact else likelihood.shown(case.change)
        slopes = case.sizing.slopes[likelihood] if case.sizing else np.zeros((2, len(fingerprint)))
        doubt = Noise() if change.is_empty else likelihood.own_doubt(change, self.outcome)
        directions, variances, site = _site_directions(likelihood, change, doubt)
        self.basis = np.vstack([likelihood.change - fingerprint, slopes, fingerprint, directions])
        used, gram = self.basis.any(axis=1), np.zeros((len(self.basis),) * 2)
        gram[used] = likelihood.covariance.whiten(self.basis[used]) @ self.basis.T
        self.square, self.site = max(float(gram[3, 3]), 0.0), slice(4, 4 + site)
        self.loose = _orthonormal(gram[self.site, self.site])
        # Each doubt v about a row b adds v·b·bᵀ to Σ (Woodbury).
        sd = np.sqrt(np.concatenate([[0.0, 0.0, 0.0, doubt.size], variances]))[:, None]
        capacitance = np.eye(len(gram)) + sd * gram * sd.T
        self.to_fit = sd * np.linalg.solve(capacitance, sd * gram)
        self.gram = gram - gram @ self.to_fit
        self.log_determinant = likelihood.covariance.log_determinant + np.linalg.slogdet(capacitance)[1]

    def at(self, step: Floats) -> ViewScore:
        likelihood, tuning, combination = self.likelihood, self.likelihood.tuning, np.zeros(len(self.gram))
        combination[:3] = 1.0, -step[0], -step[1]
        misfit, loose = max(float(combination @ self.gram @ combination), 0.0), 0.0
        density = float(likelihood.log_density(misfit, self.log_determinant))
        if tuning.loose_odds and len(self.loose):
            seen, turn = np.linalg.eigh(self.loose @ self.gram[self.site, self.site] @ self.loose.T)
            basis = turn.T @ self.loose
            along = basis @ self.gram[self.site] @ combination
            sizes = np.array([0.0, *tuning.loose_scales])
            variances = (tuning.looseness * sizes[:, None]) ** 2 * self.square / len(basis)
            widening = 1 + variances * np.maximum(seen, 0.0)
            shares = variances / widening
            misfits = np.maximum(misfit - shares @ along**2, 0.0)
            chances = np.where(sizes > 0, tuning.loose_odds / (len(sizes) - 1), 1 - tuning.loose_odds)
            joint = np.log(chances) + likelihood.log_density(
                misfits, self.log_determinant + np.log(widening).sum(axis=1)
            )
            # One that would be off by more than its whole length, as if reversed, is of another event.
            joint[shares**2 @ along**2 > self.square] = -np.inf
            density, best = float(np.logaddexp.reduce(joint)), int(joint.argmax())
            misfit, loose = float(misfits[best]), 1 - math.exp(joint[0] - density)
            combination[self.site] = -(shares[best] * along) @ basis
        combination -= self.to_fit @ combination
        residual, side = combination @ self.basis, likelihood.side_evidence(self.outcome)
        density += float(likelihood.tails(residual[None])[0])
        return ViewScore(density + side, misfit, residual, 1 - float(combination[3]), loose, side)


def _site_directions(likelihood: Likelihood, change: Change, doubt: Noise) -> tuple[Floats, Floats, int]:
    """Each channel that the change rewires, P and Q at each bus that it touches, and those at other doubted buses.

    Then the variance of each, and how many are the site's own.
    """
    sensitivity, valid = likelihood.sensitivity, likelihood.features.valid
    wiring = sensitivity.circuit.wiring
    terminals = [*dict(change.moves), *(edit.terminal for edit in change.edits)]
    ends = len(wiring.ends)
    terminals += [(terminal + ends // 2) % ends for terminal in terminals if terminal < ends]
    buses = dict.fromkeys([*wiring.home[terminals].tolist(), *(to for _, to in change.moves if to >= 0)])
    rewired = np.flatnonzero(
        (sensitivity.probes.terminal == np.array(terminals)[:, None]).any(axis=0) & valid
    )
    site, variances = len(rewired) + 2 * len(buses), np.zeros((len(buses), 2))
    if isinstance(doubt.injections, np.ndarray):
        by_bus = doubt.injections.reshape(-1, 2)
        doubted = np.flatnonzero(by_bus.any(axis=1))
        buses |= dict.fromkeys(
            doubted[largest_first(by_bus[doubted].sum(axis=1), likelihood.tuning.doubted_buses)].tolist()
        )
        variances = by_bus[[*buses]]
        variances = variances * by_bus[doubted].sum() / max(variances.sum(), 1e-300)
    own = np.arange(len(valid)) == rewired[:, None]
    directions = np.vstack([own, *(likelihood.response.at_bus(bus) * valid for bus in buses)])
    return directions, np.concatenate([np.zeros(len(rewired)), variances.ravel()]), site


def _orthonormal(gram: Floats) -> Floats:
    """Rows that combine directions into orthonormal ones."""
    if not len(gram):
        return gram
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-9))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > SPANNED * max(values[-1], 1.0)
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T * scale)
