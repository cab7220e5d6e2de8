"""Bring the model's state to the `before` readings: a MAP update of its injections and set-points."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import Features, valid_channels
from gridsleuth.identify.noise.dispatch import stale_variances
from gridsleuth.identify.noise.instruments import instrument_error
from gridsleuth.identify.noise.sensors import reading_noise
from gridsleuth.identify.noise.term import Conditions, Devices, Doubt
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Bools, Floats, wrap
from gridsleuth.physics.balance import terminal_powers
from gridsleuth.physics.circuit import copy_flow
from gridsleuth.physics.power_flow import OperatingPoint, solve_unchanged
from gridsleuth.physics.probes import IM, VA, P, Probes, Q
from gridsleuth.physics.responses import response_circuit
from gridsleuth.physics.rotation import common_rotation
from gridsleuth.physics.sensitivity import Sensitivity
from gridsleuth.settings import Settings

_Kept = dict[float, Covariance]  # the last one of each staleness


class Reconciled(NamedTuple):
    point: OperatingPoint
    doubt: Doubt
    offset: Bools  # channels that no state fits, such as one with a wrong phase or ratio
    log_evidence: float = 0.0
    moved: tuple[float, float] | None = None  # the largest move of an angle in degrees, and of a magnitude


class Reconciler:
    """For one state of the model. Readings that agree with it reuse the factors of the last ones that did."""

    def __init__(self, devices: Devices, probes: Probes, settings: Settings, tuning: Tuning) -> None:
        self.devices, self.point, self.settings, self.tuning = devices, devices.point, settings, tuning
        self.sensitivity = Sensitivity(*response_circuit(self.point, "field"), probes)
        self.by_device = stale_variances(devices, tuning)
        self.prior = np.asarray(devices.by_bus(self.by_device).injections)
        self._kept: _Kept = {}
        self._doubts: dict[bytes, Doubt] = {}

    def __call__(self, before: Floats) -> Reconciled:
        valid = valid_channels(self.sensitivity, before, before)
        if not valid.any():
            return Reconciled(self.point, Doubt(1.0), valid)
        fit = _Fit(self, self.sensitivity, valid, before, kept=self._kept)
        fit.discount_outliers(1.0)
        staleness, evidence = fit.likeliest_staleness()
        if staleness > self.tuning.stalenesses[0]:
            self._kept.clear()
            return _moved(self, valid, before, bool(fit.distrust.any()))
        key = fit.weights.tobytes()
        self._doubts = {key: self._doubts.get(key) or fit.doubt(staleness)}
        return Reconciled(self.point, self._doubts[key], fit.distrust > 0, evidence)


def _moved(start: Reconciler, valid: Bools, before: Floats, has_outliers: bool) -> Reconciled:
    """Gauss-Newton on the injections."""
    point, tuning, bus, prior = start.point, start.tuning, start.devices.bus, start.prior
    circuit, flow, probes = start.sensitivity.circuit, start.sensitivity.flow, start.sensitivity.probes
    circuit = circuit._replace(devices=circuit.devices.copy())
    # Far from the answer, the model's curvature looks like bad channels. So where any seem bad, all are
    # believed only loosely at first.
    looseness, staleness = (tuning.first_looseness if has_outliers else 1.0), 1.0
    fit = _Fit(start, start.sensitivity, valid, before, looseness)
    fit.discount_outliers(1.0)
    portions = start.by_device / np.maximum(prior.reshape(-1, 2).T[:, bus], 1e-300)
    constants, applied = circuit.devices["constant"][: len(bus)], np.zeros(len(prior))
    original = constants.copy()
    for _iteration in range(tuning.iterations):
        covariance = fit.covariance(staleness)
        whitened = covariance.whiten(fit.residual[None])[0]
        step = covariance.injections * fit.sensitivity.correlation(whitened) - applied
        for _ in range(5):
            added = portions * (applied + step).reshape(-1, 2).T[:, bus]
            constants[:], trial = original - added[0] - 1j * added[1], copy_flow(flow)
            if solve_unchanged(circuit, trial):
                break
            step /= 2
        else:
            added = portions * applied.reshape(-1, 2).T[:, bus]
            constants[:] = original - added[0] - 1j * added[1]
            break
        moved, flow, applied = np.abs(trial.x - flow.x).max(), trial, applied + step
        sensitivity = Sensitivity(circuit, flow, probes)
        converged, looseness = moved < tuning.converged and looseness == 1, max(looseness / 3, 1.0)
        fit = _Fit(start, sensitivity, valid, before, looseness, sensitivity.response(applied))
        fit.discount_outliers(max(staleness, 1.0))
        if converged:
            break
        if looseness == 1:
            staleness = max(fit.likeliest_staleness()[0], tuning.stalenesses[1])

    va, vm = flow.x[: 2 * len(point.vm)].reshape(-1, 2).T.copy()
    drawn, units = terminal_powers(circuit, flow), point.network.generators
    output = -drawn[len(circuit.wiring.ends) :][: len(units)].imag
    limited = point.limited & (output <= units.q_max + 1e-3) & (output >= units.q_min - 1e-3)
    setpoint = np.where(
        np.isnan(point.setpoint) | (flow.held[: len(units)] != 0), point.setpoint, vm[units.bus]
    )
    turned = wrap(va - point.va)[point.vm > 0]
    return Reconciled(
        replace(point, vm=vm, va=va, drawn=drawn, setpoint=setpoint, limited=limited),
        fit.doubt(staleness),
        fit.distrust > 0,
        fit.log_evidence(staleness),
        (
            float(np.degrees(np.abs(turned - common_rotation(turned)).max())),
            float(np.abs(vm - point.vm).max()),
        ),
    )


class _Fit:
    """The readings against one state, linearised there. `residual` is as if no correction had been applied."""

    def __init__(
        self,
        start: Reconciler,
        sensitivity: Sensitivity,
        valid: Bools,
        before: Floats,
        looseness: float = 1.0,
        applied: Floats | float = 0.0,
        kept: _Kept | None = None,
    ) -> None:
        self.sensitivity, self.prior, self.distrust = sensitivity, start.prior, np.zeros(len(before))
        self.tuning = start.tuning
        self._kept = {} if kept is None else kept
        self.features = features = Features(sensitivity, valid)
        turn = features.rotation(sensitivity.base, before)
        self.residual = features.change(sensitivity.base, before - turn) + applied * valid
        sizes = sensitivity.rows.size
        sizes = np.where((sensitivity.probes.quantity == IM) & (before > 1.25 * sizes + 2e-3), before, sizes)
        conditions = Conditions(
            "field", True, False, features, start.devices, Doubt(), start.settings, self.tuning
        )
        self.variance = reading_noise(conditions, sizes) + looseness**2 * instrument_error(conditions, sizes)

    @property
    def weights(self) -> Floats:
        return np.asarray(self.features.valid / (self.variance + self.distrust))

    def covariance(self, staleness: float) -> Covariance:
        weights, kept = self.weights, self._kept.get(staleness)
        if kept is None or not np.array_equal(kept.weights, weights):
            kept = Covariance(self.sensitivity, weights, self.prior * staleness**2, self.features.turns)
            self._kept[staleness] = kept
        return kept

    def log_evidence(self, staleness: float) -> float:
        covariance = self.covariance(staleness)
        return -0.5 * (float(covariance.distances(self.residual[None])[0]) + covariance.log_determinant)

    def likeliest_staleness(self) -> tuple[float, float]:
        """And its log evidence, which has one peak."""
        best, evidence = self.tuning.stalenesses[0], -np.inf
        for staleness in self.tuning.stalenesses:
            if (following := self.log_evidence(staleness)) <= evidence:
                break
            best, evidence = staleness, following
        return best, evidence

    def discount_outliers(self, staleness: float) -> None:
        """Give the worst channels a variance as large as their error, a few at a time."""
        probes = self.sensitivity.probes
        for _ in range(12):
            covariance = self.covariance(staleness)
            precisions = np.maximum(covariance.precisions, 1e-300)
            error = covariance.whiten(self.residual[None])[0] / precisions * self.features.valid
            sigmas = np.abs(error) * np.sqrt(precisions)
            if sigmas.max() < self.tuning.outlier:
                return
            worst = sigmas >= max(0.8 * sigmas.max(), self.tuning.outlier)
            self.distrust = self.distrust + worst * (3 * error) ** 2
            # A wrong reference angle would otherwise be blamed on each current of its PMU in turn.
            spoiled = (worst & (probes.quantity == VA))[self.features.reference]
            self.distrust[self.features.across[spoiled]] += (
                (3 * error)[self.features.reference] * self.features.scale[self.features.across]
            )[spoiled] ** 2

    def doubt(self, staleness: float) -> Doubt:
        branches = np.arange(len(self.sensitivity.circuit.wiring.ends) // 2)
        rows = self.sensitivity.rows_at(np.tile(branches, 2), np.repeat([P, Q], len(branches)))
        variance = self.covariance(staleness).state_variance(rows).reshape(2, -1).sum(axis=0)
        return Doubt(staleness, np.sqrt(np.maximum(variance, 0.0)))
