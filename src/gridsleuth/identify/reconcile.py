"""Bring the model's state to the `before` readings: a MAP update of its injections and set-points."""

from dataclasses import dataclass, replace

import numpy as np

from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.errors import InjectionErrors, StateDoubt, instrument_error, reading_noise
from gridsleuth.identify.features import Features, valid_channels, wrap
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.settings import Settings
from gridsleuth.physics.balance import terminal_powers
from gridsleuth.physics.circuit import copy_flow
from gridsleuth.physics.power_flow import OperatingPoint, solve_unchanged
from gridsleuth.physics.probes import IM, VA, P, Probes, Q
from gridsleuth.physics.responses import response_circuit
from gridsleuth.physics.sensitivity import Sensitivity

STALENESS = (0.03, 0.3, 1.0, 3.0)  # multiples of the usual; at the first, the model is taken as it is
ITERATIONS = 12
FIRST_LOOSENESS = 27.0  # times each channel's error; a third of it in each iteration
OUTLIER = 4.5  # σ from what the other channels predict


@dataclass(frozen=True, eq=False)
class Reconciled:
    point: OperatingPoint
    doubt: StateDoubt
    log_evidence: float = 0.0
    moved_degrees: float = 0.0  # the largest move of an angle, against the mean
    moved_pu: float = 0.0
    offset: Bools | None = None  # channels that no state fits, such as one with a wrong phase or ratio


def reconcile(point: OperatingPoint, probes: Probes, before: Floats, settings: Settings) -> Reconciled:
    circuit, flow = response_circuit(point, "field")
    sensitivity = Sensitivity(circuit, flow, probes)
    valid = valid_channels(sensitivity, before, before)
    if not valid.any():
        return Reconciled(point, StateDoubt(1.0))
    errors = InjectionErrors(point, "field", 0.0, StateDoubt())
    by_device, prior = errors.stale_by_device(), errors.stale()
    fit = _Fit(sensitivity, valid, before, settings)
    fit.discount_outliers(prior)
    staleness = fit.likeliest_staleness(prior)
    if staleness == STALENESS[0]:
        evidence = fit.log_evidence(prior * staleness**2)
        return Reconciled(point, fit.doubt(prior, staleness), evidence, offset=fit.distrust > 0)

    # Far from the answer, the model's curvature looks like bad channels. So where any seem bad, all are
    # believed only loosely at first.
    looseness, staleness = (FIRST_LOOSENESS if fit.distrust.any() else 1.0), 1.0
    fit = _Fit(sensitivity, valid, before, settings, looseness)
    fit.discount_outliers(prior)
    portions = by_device / np.maximum(prior.reshape(-1, 2).T[:, errors.bus], 1e-300)
    constants, applied = circuit.devices["constant"][: len(errors.bus)], np.zeros(len(prior))
    original = constants.copy()
    for _iteration in range(ITERATIONS):
        covariance = fit.covariance(prior * staleness**2)
        whitened = covariance.whiten(fit.residual[None])[0]
        step = covariance.injections * fit.sensitivity.correlation(whitened) - applied
        for _ in range(5):
            added = portions * (applied + step).reshape(-1, 2).T[:, errors.bus]
            constants[:], trial = original - added[0] - 1j * added[1], copy_flow(flow)
            if solve_unchanged(circuit, trial):
                break
            step /= 2
        else:
            added = portions * applied.reshape(-1, 2).T[:, errors.bus]
            constants[:] = original - added[0] - 1j * added[1]
            break
        moved, flow, applied = np.abs(trial.x - flow.x).max(), trial, applied + step
        sensitivity = Sensitivity(circuit, flow, probes)
        converged, looseness = moved < 2e-3 and looseness == 1, max(looseness / 3, 1.0)
        fit = _Fit(sensitivity, valid, before, settings, looseness, sensitivity.response(applied))
        fit.discount_outliers(prior * max(staleness, 1.0) ** 2)
        if converged:
            break
        if looseness == 1:
            staleness = max(fit.likeliest_staleness(prior), STALENESS[1])

    va, vm = flow.x[: 2 * len(point.vm)].reshape(-1, 2).T.copy()
    drawn, units = terminal_powers(circuit, flow), point.network.generators
    output = -drawn[errors.first : errors.first + len(units)].imag
    limited = point.limited & (output <= units.q_max + 1e-3) & (output >= units.q_min - 1e-3)
    setpoint = np.where(
        np.isnan(point.setpoint) | (flow.held[: len(units)] != 0), point.setpoint, vm[units.bus]
    )
    turned = wrap(va - point.va)[point.vm > 0]
    return Reconciled(
        replace(point, vm=vm, va=va, drawn=drawn, setpoint=setpoint, limited=limited),
        fit.doubt(prior, staleness),
        fit.log_evidence(prior * staleness**2),
        float(np.degrees(np.abs(turned - turned.mean()).max())),
        float(np.abs(vm - point.vm).max()),
        fit.distrust > 0,
    )


class _Fit:
    """The readings against one state, linearised there. `residual` is as if no correction had been applied."""

    def __init__(
        self,
        sensitivity: Sensitivity,
        valid: Bools,
        before: Floats,
        settings: Settings,
        looseness: float = 1.0,
        applied: Floats | float = 0.0,
    ) -> None:
        self.sensitivity, self.distrust = sensitivity, np.zeros(len(before))
        self.features = features = Features(sensitivity, valid)
        turn = features.rotation(sensitivity.base, before)
        self.residual = features.change(sensitivity.base, before - turn) + applied * valid
        sizes = np.fmax(sensitivity.rows.size, np.where(sensitivity.probes.quantity == IM, before, 0.0))
        self.variance = reading_noise(features, settings, sizes) + looseness**2 * instrument_error(
            features, sizes
        )

    def covariance(self, injections: Floats) -> Covariance:
        weights = self.features.valid / (self.variance + self.distrust)
        return Covariance(self.sensitivity, weights, injections, self.features.turns)

    def log_evidence(self, injections: Floats) -> float:
        covariance = self.covariance(injections)
        return -0.5 * (float(covariance.distances(self.residual[None])[0]) + covariance.log_determinant)

    def likeliest_staleness(self, prior: Floats) -> float:
        return max(STALENESS, key=lambda staleness: self.log_evidence(prior * staleness**2))

    def discount_outliers(self, injections: Floats) -> None:
        """Give the worst channels a variance as large as their error, a few at a time."""
        probes = self.sensitivity.probes
        for _ in range(12):
            covariance = self.covariance(injections)
            precisions = np.maximum(covariance.precisions, 1e-300)
            error = covariance.whiten(self.residual[None])[0] / precisions * self.features.valid
            sigmas = np.abs(error) * np.sqrt(precisions)
            if sigmas.max() < OUTLIER:
                return
            worst = sigmas >= max(0.8 * sigmas.max(), OUTLIER)
            self.distrust = self.distrust + worst * (3 * error) ** 2
            # A wrong reference angle would otherwise be blamed on each current of its PMU in turn.
            spoiled = (worst & (probes.quantity == VA))[self.features.reference]
            self.distrust[self.features.across[spoiled]] += (
                (3 * error)[self.features.reference] * self.features.scale[self.features.across]
            )[spoiled] ** 2

    def doubt(self, prior: Floats, staleness: float) -> StateDoubt:
        branches = np.arange(len(self.sensitivity.circuit.wiring.ends) // 2)
        covariance = self.covariance(prior * staleness**2)
        variance = sum(
            covariance.state_variance(self.sensitivity.rows_at(branches, np.full(len(branches), part)))
            for part in (P, Q)
        )
        return StateDoubt(staleness, np.sqrt(np.maximum(variance, 0.0)))
