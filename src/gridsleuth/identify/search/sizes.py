"""Integrating out two unknown amplitudes that all views share, for many hypotheses at once."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Floats


class SizeFit(NamedTuple):
    """A column for each hypothesis."""

    step: Floats  # to the likeliest amplitudes
    misfits: list[Floats]  # there, in each view
    log_occam: Floats  # what the prior and the integral add to the log-likelihood there
    precision: Floats  # the rows are its entries 11, 12 and 22

    def sd(self, weights: Floats) -> Floats:
        """Of a weighted sum of the amplitudes."""
        return np.asarray(np.sqrt((weights * solved(self.precision, weights)).sum(axis=0)))


def determinant(matrix: Floats) -> Floats:
    return np.asarray(np.maximum(matrix[0] * matrix[2] - matrix[1] ** 2, 1e-12 * matrix[0] * matrix[2]))


def solved(matrix: Floats, right: Floats) -> Floats:
    adjugate = np.array(
        [matrix[2] * right[0] - matrix[1] * right[1], matrix[0] * right[1] - matrix[1] * right[0]]
    )
    return np.asarray(adjugate / determinant(matrix))


def misfit_at(terms: Floats, step: Floats) -> Floats:
    """The rows of `terms` are r·r, r·F₁, r·F₂, F₁·F₁, F₁·F₂ and F₂·F₂, for a residual r and slopes F."""
    square = terms[3] * step[0] ** 2 + 2 * terms[4] * step[0] * step[1] + terms[5] * step[1] ** 2
    return np.asarray(terms[0] - 2 * (terms[1:3] * step).sum(axis=0) + square)


def integrate_size(
    terms: Mapping[Likelihood, Floats], at: Floats, reach: tuple[float, float], tuning: Tuning
) -> SizeFit:
    """Laplace's method. The residuals are those at the amplitudes `at`, whose prior is a mixture of normals.

    It is cut off outside `reach` of the first amplitude.
    """
    unit, widest = np.array([[1.0], [0.0], [1.0]]), max(tuning.size_scales) ** 2
    total = np.zeros((6, 1))
    for one, own in terms.items():  # each view weighs as Student's t has it at that view's own best fit
        alone = misfit_at(own, solved(own[3:] + unit / widest, own[1:3] - at / widest))
        total = total + one.weight * one.steepness(np.maximum(alone, 0.0)) * own
    masses, steps, precisions = [], [], []
    for scale, chance in zip(tuning.size_scales, tuning.size_chances, strict=True):
        precisions.append(total[3:] + unit / scale**2)
        steps.append(solved(precisions[-1], total[1:3] - at / scale**2))
        penalty = misfit_at(total, steps[-1]) + ((at + steps[-1]) ** 2).sum(axis=0) / scale**2
        masses.append(np.log(chance) - 0.5 * (penalty + np.log(determinant(precisions[-1]) * scale**4)))
    best = np.argmax(masses, axis=0)
    step, precision = np.choose(best, steps), np.choose(best, precisions)
    misfits = [np.maximum(misfit_at(own, step), 0.0) for own in terms.values()]
    first, sd = (at + step)[0], np.sqrt(precision[2] / determinant(precision))
    within = log_ndtr(np.minimum(first - reach[0], reach[1] - first) / sd)
    return SizeFit(
        step, misfits, np.logaddexp.reduce(masses) + 0.5 * misfit_at(total, step) + within, precision
    )
