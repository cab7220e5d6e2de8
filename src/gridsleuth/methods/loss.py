"""Norms of a misfit, and lower bounds on the distance from a subspace."""

from dataclasses import dataclass

import numpy as np

from gridsleuth.model.arrays import Floats

RANK_TOLERANCE = 1e-11
BOUND_STEPS = 8
SCORE_STEPS = 60


def orthonormal(columns: Floats) -> Floats:
    """Bases for a stack of matrices, with columns of zeros where the rank falls short."""
    lengths = np.linalg.norm(columns, axis=-2, keepdims=True)
    bases, values, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
    return np.asarray(bases * (values > RANK_TOLERANCE)[..., None, :])


@dataclass(frozen=True)
class Loss:
    """√Σρ(e), where ρ is e² up to `delta` and δ·(2|e| − δ) beyond: Huber's loss, or Euclid's if δ is infinite."""

    delta: float = np.inf

    def norm(self, misfit: Floats) -> float:
        inner = np.clip(misfit, -self.delta, self.delta)
        return float(np.sqrt(inner @ (2 * misfit - inner)))

    def distance(self, misfit: Floats, basis: Floats) -> float:
        """From the span of orthonormal columns that share no row, such as the free common angles."""
        if not basis.shape[1]:
            return self.norm(misfit)
        misfit = misfit - basis @ (misfit @ basis)
        for _ in range(SCORE_STEPS if self.delta < np.inf else 0):
            weights = self._weights(misfit)
            step = (weights * misfit) @ basis / (weights @ basis**2)
            misfit = misfit - basis @ step
            if np.abs(step).max() < 1e-4 * self.delta:
                break
        return self.norm(misfit)

    def bounds(self, target: Floats, bases: Floats) -> Floats:
        """For each of a stack of `orthonormal` bases, a value that the distance from its span cannot be under.

        Reweighted least squares approaches Huber's distance from above, so the bound is the dual's: every u
        that is orthogonal to the span, with |u| ≤ δ, has 2·uᵀy − uᵀu ≤ distance².
        """
        fit, rounding = target @ bases, 1e-13 * (target @ target)
        if self.delta == np.inf:
            return np.asarray(np.sqrt(np.maximum(target @ target - (fit**2).sum(axis=1) - rounding, 0.0)))
        unused = np.eye(bases.shape[2]) * ~np.asarray(bases.any(axis=1))[:, None, :]
        misfit = target - (bases @ fit[..., None])[..., 0]
        for _ in range(BOUND_STEPS):
            weights = self._weights(misfit)
            weighted = (bases * weights[..., None]).transpose(0, 2, 1)
            refit = np.linalg.solve(weighted @ bases + unused, (weighted @ target)[..., None])
            misfit = target - (bases @ refit)[..., 0]
        dual = weights * misfit
        gain, length = (dual * misfit).sum(axis=1), (dual**2).sum(axis=1) + 1e-300
        scale = np.minimum(gain / length, self.delta / (np.abs(dual).max(axis=1) + 1e-300))
        return np.asarray(np.sqrt(np.maximum(scale * (2 * gain - scale * length), 0.0)))

    def _weights(self, misfit: Floats) -> Floats:
        return np.asarray(self.delta / np.maximum(np.abs(misfit), self.delta))
