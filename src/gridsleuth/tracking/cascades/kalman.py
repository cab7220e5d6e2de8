"""A Kalman filter for the net injections, under one history of topologies.

The covariance is P − W·Wᵀ. P, what it would be with no readings, is shared by all histories, and W has a
column for each direction that the channels have seen.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gridsleuth.model.arrays import Floats, wrap
from gridsleuth.model.errors import InputError
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.rotation import common_rotation
from gridsleuth.tracking.cascades.dc_topology import DcGrid, DcTopology

UNSEEN = 1e-14  # a direction of W with this share of the largest one's variance is rounding error


@dataclass(frozen=True)
class Dynamics:
    """x ← F·x + u before each step, where x holds each bus's net injection in pu, in the file's order.

    `transition` is F and `noise` the covariance of u. Each is a number, a vector (a diagonal), a matrix, or a
    function that gives one of these for the step, counted from 1.
    """

    transition: Any | Callable[[int], Any] = 1.0
    noise: Any | Callable[[int], Any] = 0.0

    def at(self, step: int, buses: int) -> tuple[Floats, Floats]:
        transition, noise = (
            _operator(name, getattr(self, name), step, buses) for name in ("transition", "noise")
        )
        least = noise.min() if noise.ndim == 1 else np.linalg.eigvalsh(noise)[0]
        if least < -1e-9 * np.abs(noise).max() or not np.allclose(noise, noise.T):
            raise InputError("the noise is not a covariance", "Make it symmetric and positive semidefinite.")
        return transition, noise


def _operator(name: str, given: Any, step: int, buses: int) -> Floats:
    value = given(step) if callable(given) else given
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value, np.float64)
    if array.shape not in ((), (buses,), (buses, buses)) or not np.isfinite(array).all():
        cause = f"the {name} of the dynamics has shape {array.shape}, or is not finite"
        raise InputError(cause, f"Give a number, {buses} numbers, or a {buses} by {buses} matrix.")
    return array if array.ndim else np.full(buses, array)


def times(operator: Floats, columns: Floats) -> Floats:
    """A vector stands for a diagonal matrix."""
    return np.asarray(operator @ columns if operator.ndim == 2 else (operator * columns.T).T)


class Prior:
    """P at one step."""

    def __init__(self, grid: DcGrid, covariance: Floats) -> None:
        self.grid, self.covariance = grid, covariance

    @cached_property
    def intact(self) -> tuple[Floats, Floats]:
        return self.grid.variances(self.covariance)

    def after(self, transition: Floats, noise: Floats) -> "Prior":
        """F·P·Fᵀ + Q."""
        if transition.ndim == noise.ndim == self.covariance.ndim == 1:
            covariance = transition**2 * self.covariance + noise
        else:
            old, added = (np.diag(one) if one.ndim == 1 else one for one in (self.covariance, noise))
            covariance = times(transition, times(transition, old).T) + added
        return self if np.array_equal(covariance, self.covariance) else Prior(self.grid, covariance)


class Reading(NamedTuple):
    """One step's channels. The rows of `contrasts` leave out missing ones, and any unknown common angle."""

    values: Floats
    variances: Floats
    contrasts: Floats
    free: bool


class Innovation(NamedTuple):
    """A reading against a prediction, whitened by their covariance C = H·Σ·Hᵀ + R."""

    whitener: Floats
    residual: Floats
    gain: Floats  # Σ·Hᵀ, whitened: the covariance of the injections and the residual
    log_determinant: float


class Belief:
    """A Gaussian over the injections, and what it implies in one topology."""

    def __init__(self, topology: DcTopology, mean: Floats, prior: Prior, seen: Floats) -> None:
        self.topology, self.mean, self.prior, self.seen = topology, mean, prior, seen

    def times(self, columns: Floats) -> Floats:
        """Σ·columns."""
        return np.asarray(times(self.prior.covariance, columns) - self.seen @ (self.seen.T @ columns))

    def within(self, topology: DcTopology) -> "Belief":
        return Belief(topology, self.mean, self.prior, self.seen)

    def predicted(self, transition: Floats, prior: Prior) -> "Belief":
        if prior is self.prior and transition.ndim == 1 and (transition == 1).all():
            return self
        return Belief(self.topology, times(transition, self.mean), prior, times(transition, self.seen))

    @cached_property
    def outputs(self) -> Floats:
        """The expected angles, followed by the flows."""
        return self.topology.outputs(self.mean)

    @cached_property
    def output_variances(self) -> Floats:
        topology, grid = self.topology, self.topology.grid
        # (X + U·M·Uᵀ)·P·(X + U·M·Uᵀ) = X·P·X + V·(U·M)ᵀ + U·M·Vᵀ, with V = X·P·U + U·M·Uᵀ·P·U / 2
        spread = times(self.prior.covariance, topology.u)
        v = 2 * grid.model.solve(spread) + topology.um @ (topology.u.T @ spread)
        seen = topology.solve(self.seen)
        angles = self.prior.intact[0] + _dots(v, topology.um) - _dots(seen, seen)
        seen = grid.across(seen)
        across = self.prior.intact[1] + _dots(grid.across(v), grid.across(topology.um)) - _dots(seen, seen)
        return np.concatenate([angles, topology.susceptance**2 * across]).clip(min=0.0)

    def injections(self) -> tuple[Floats, Floats]:
        """Means and variances, with each slack balancing the rest of its island."""
        model, covariance = self.topology.grid.model, self.prior.covariance
        mean = self.mean.copy()
        variance = (covariance if covariance.ndim == 1 else covariance.diagonal()) - _dots(
            self.seen, self.seen
        )
        for island, slack in enumerate(model.reference.tolist()):
            others = (model.island == island).astype(float)
            others[slack] = 0.0
            mean[slack], variance[slack] = -others @ self.mean, others @ self.times(others)
        live = model.island != DEAD
        return mean * live, np.maximum(variance, 0.0) * live

    def innovation(self, reading: Reading) -> Innovation:
        sensitivity, contrasts = self.topology.sensitivity, reading.contrasts
        spread = self.times(sensitivity)
        root = np.linalg.cholesky(
            contrasts @ (sensitivity.T @ spread + np.diag(reading.variances)) @ contrasts.T
        )
        whitener = np.linalg.solve(root, contrasts)
        residual = whitener @ self._surprise(reading)
        return Innovation(whitener, residual, spread @ whitener.T, 2 * float(np.log(root.diagonal()).sum()))

    def _surprise(self, reading: Reading) -> Floats:
        """The reading less its prediction. An angle within ±180° may have been wrapped into that range."""
        grid = self.topology.grid
        surprise = reading.values - self.topology.readings(self.outputs)
        known = np.isfinite(surprise)
        for island in range(len(grid.model.reference)):
            angles = known & (grid.island == island)
            if angles.any() and np.abs(reading.values[angles]).max() <= np.pi:
                surprise[angles] = wrap(surprise[angles] - reading.free * common_rotation(surprise[angles]))
        return np.where(known, surprise, 0.0)

    def informed(self, gain: Floats, residual: Floats) -> "Belief":
        """After whitened residuals whose covariance with the injections is `gain`."""
        seen = np.hstack([self.seen, gain])
        if self.seen.size:
            # Static injections are seen along the same directions again and again.
            sizes, directions = np.linalg.eigh(seen.T @ seen)
            seen = seen @ directions[:, sizes > UNSEEN * sizes[-1]]
        return Belief(self.topology, self.mean + gain @ residual, self.prior, seen)

    def outage_fits(self, reading: Reading) -> tuple[Floats, Floats]:
        """For each branch opening now: the reading's squared misfit, and its log-likelihood.

        The outage adds a·f to the channels, where a is its signature and f its uncertain flow. With s = var f
        and g = cov(channels, f), that changes C by a·gᵀ + g·aᵀ + s·a·aᵀ: rank two, so nothing is inverted.
        """
        topology, buses, own = self.topology, self.topology.grid.buses, self.innovation(reading)
        a = topology.signatures @ own.whitener.T
        g = topology.susceptance[:, None] * topology.grid.across(topology.solve(own.gain))
        residuals = own.residual - self.outputs[buses:, None] * a
        aa, lift, ar, gr = _dots(a, a), 1 + _dots(a, g), _dots(a, residuals), _dots(g, residuals)
        unseen = np.maximum(self.output_variances[buses:] - _dots(g, g), 0.0)
        growth = np.maximum(lift**2 + aa * unseen, 1e-300)  # of the determinant
        misfit = _dots(residuals, residuals) + (aa * gr**2 - 2 * lift * ar * gr - unseen * ar**2) / growth
        misfit = np.maximum(misfit, 0.0)
        return misfit, -0.5 * (misfit + own.log_determinant + np.log(growth))


def _dots(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", left, right))


class Stage(NamedTuple):
    """One step of one history."""

    transition: Floats
    prior: Prior
    topology: DcTopology
    reading: Reading


def smooth(start: Belief, stages: Sequence[Stage]) -> list[Belief]:
    """The belief at the start and after each step, given every reading (Bryson and Frazier's recursion)."""
    beliefs, innovations = [start], []
    for stage in stages:
        ahead = beliefs[-1].predicted(stage.transition, stage.prior).within(stage.topology)
        innovations.append(ahead.innovation(stage.reading))
        beliefs.append(ahead.informed(innovations[-1].gain, innovations[-1].residual))
    # Σ·later is the covariance of one step's injections with all the later residuals.
    later, residuals = np.empty((len(start.mean), 0)), np.empty(0)
    for step in reversed(range(len(stages))):
        stage, innovation = stages[step], innovations[step]
        rows = stage.topology.sensitivity @ innovation.whitener.T
        later = times(stage.transition.T, np.hstack([rows, later - rows @ (innovation.gain.T @ later)]))
        residuals = np.concatenate([innovation.residual, residuals])
        beliefs[step] = beliefs[step].informed(beliefs[step].times(later), residuals)
    return beliefs
