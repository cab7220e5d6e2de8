"""Bring the model to the `before` readings: a MAP update of its injections, set-points and branch parameters.

How stale and how rough the model is, and which channels no state fits, are chosen by marginal likelihood.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import Features, valid_channels
from gridsleuth.identify.noise.branches import branch_errors, with_errors
from gridsleuth.identify.noise.dispatch import stale_variances
from gridsleuth.identify.noise.instruments import instrument_error
from gridsleuth.identify.noise.sensors import reading_noise
from gridsleuth.identify.noise.term import Conditions, Devices, Doubt
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Bools, Complexes, Floats, sum_by, wrap
from gridsleuth.model.network import Port
from gridsleuth.physics.admittance import branch_admittances
from gridsleuth.physics.balance import surplus, terminal_powers
from gridsleuth.physics.circuit import Circuit, Flow, copy_flow
from gridsleuth.physics.parameters import branch_slopes
from gridsleuth.physics.power_flow import OperatingPoint, solve_unchanged
from gridsleuth.physics.probes import IM, Probes
from gridsleuth.physics.responses import response_circuit
from gridsleuth.physics.rotation import common_rotation
from gridsleuth.physics.sensitivity import Sensitivity
from gridsleuth.settings import Settings

Grade = tuple[int, int]  # places in `Tuning.stalenesses` and `Tuning.roughnesses`
EXACT: Grade = (0, 0)


class Reconciled(NamedTuple):
    point: OperatingPoint
    doubt: Doubt
    offset: Bools  # channels that no state fits, such as one with a wrong phase or ratio
    log_evidence: float = 0.0
    moved: tuple[float, float] | None = None  # the largest move of an angle in degrees, and of a magnitude
    taken_up: Floats | None = None  # the change of the channels that the corrections cause, to first order


class _State:
    """The model with corrections to its injections and its branches, linearised at a state that nearly balances."""

    def __init__(
        self,
        point: OperatingPoint,
        sensitivity: Sensitivity,
        prior: Floats,
        corrections: tuple[Floats, Floats],
        tuning: Tuning,
    ) -> None:
        self.point, self.sensitivity, self.prior, self.tuning = point, sensitivity, prior, tuning
        self.injected, self.errors = corrections
        self._covariances: dict[Grade, Covariance] = {}  # the last of each

    @cached_property
    def slopes(self) -> Complexes:
        return branch_errors(
            Devices(self.point), branch_slopes(self.point, self.point.drawn, self.point.vm), self.tuning
        )

    @cached_property
    def surplus(self) -> Floats:
        """P and Q that each bus does not pass on."""
        circuit, flow = self.sensitivity.circuit, self.sensitivity.flow
        voltage, out = np.empty((2, len(flow.island)), complex)
        surplus(circuit, flow, voltage, out)
        return np.asarray(out[: len(self.point.vm)].view(float))

    def covariance(self, grade: Grade, weights: Floats, turns: Floats) -> Covariance:
        kept = self._covariances.get(grade)
        if kept is None or not np.array_equal(kept.weights, weights):
            staleness, roughness = self.tuning.stalenesses[grade[0]], self.tuning.roughnesses[grade[1]]
            branches = roughness * self.slopes if roughness else None
            kept = Covariance(self.sensitivity, weights, self.prior * staleness**2, turns, branches)
            self._covariances[grade] = kept
        return kept


class _Fit(NamedTuple):
    """The readings against one state. `residual` is as if no correction had been made."""

    state: _State
    features: Features
    residual: Floats
    taken_up: Floats
    variance: Floats
    excess: Floats  # of the variance of each outlier

    def covariance(self, grade: Grade) -> Covariance:
        return self.state.covariance(
            grade, self.features.valid / (self.variance + self.excess), self.features.turns
        )

    def log_evidence(self, grade: Grade) -> float:
        covariance, tuning = self.covariance(grade), self.state.tuning
        misfit = float(covariance.distances(self.residual[None])[0])
        outliers = np.count_nonzero(np.delete(self.excess, self.features.across))
        prior = np.log(tuning.roughness_prior[grade[1]]) - tuning.outlier_cost * outliers
        return float(prior - 0.5 * (misfit + covariance.log_determinant))

    def neighbours(self, grade: Grade) -> list[Grade]:
        (stale, rough), tuning = grade, self.state.tuning
        near = [grade, (stale - 1, rough), (stale + 1, rough), (stale, rough - 1), (stale, rough + 1)]
        return [
            (s, r) for s, r in near if 0 <= s < len(tuning.stalenesses) and 0 <= r < len(tuning.roughnesses)
        ]

    def likeliest(self, grade: Grade) -> Grade:
        """Uphill from this one."""
        while (best := max(self.neighbours(grade), key=self.log_evidence)) != grade:
            grade = best
        return grade

    def with_outliers(self, grade: Grade, passes: int) -> "_Fit":
        """The worst channels of every PMU get, at once, a variance as large as their error."""
        fit, limit = self, self.state.tuning.outlier**2
        pmu = np.unique(self.state.sensitivity.probes.pmu, return_inverse=True)[1]
        along, across = self.features.along, self.features.across
        for _ in range(passes):
            covariance = fit.covariance(grade)
            spread = 1 / np.maximum(covariance.precisions, 1e-300)
            error = covariance.whiten(fit.residual[None])[0] * spread * fit.features.valid
            squares = error**2 / np.maximum(spread - fit.excess, fit.variance)
            worst = np.zeros(pmu.max() + 1)
            np.maximum.at(worst, pmu, squares * (fit.excess == 0))
            is_outlier = (squares > limit) & ((fit.excess > 0) | (squares >= 0.5 * worst[pmu]))
            # Outliers can hide each other, so one that seems cleared is let back in by degrees.
            excess = np.where(
                is_outlier, error**2, 0.1 * fit.excess * (0.1 * fit.excess > spread - fit.excess)
            )
            # The two parts of a current are read along and across the model's, so one fault spoils both.
            excess[along] = excess[across] = np.maximum(excess[along], excess[across])
            if np.array_equal(excess > 0, fit.excess > 0) and np.allclose(
                excess, fit.excess, rtol=0.5, atol=0
            ):
                break
            fit = fit._replace(excess=excess)
        return fit

    def doubt(self, grade: Grade, least: Doubt) -> Doubt:
        """Where the readings say little of the roughness, it is the root mean square of what they allow."""
        tuning, near = self.state.tuning, [one for one in self.neighbours(grade) if one[0] == grade[0]]
        evidence = np.array([self.log_evidence(one) for one in near])
        squares = [tuning.roughnesses[rough] ** 2 for _, rough in near]
        roughness = float(np.sqrt(np.average(squares, weights=np.exp(evidence - evidence.max()))))
        roughness *= roughness > 0.5 * tuning.roughnesses[1]
        staleness = tuning.stalenesses[grade[0]]
        if least.learnt:  # a state that was fitted before fits again, and is no better known for that
            staleness, roughness = max(staleness, least.staleness), max(roughness, least.roughness)
            grade = (
                tuning.stalenesses.index(staleness),
                int(np.abs(np.subtract(tuning.roughnesses, roughness)).argmin()),
            )
        return Doubt(staleness, roughness, self.covariance(grade).flow_spread, learnt=True)


class Reconciler:
    """For one state of the model. Readings that agree with it reuse the factors of the last ones that did."""

    def __init__(self, devices: Devices, probes: Probes, settings: Settings, tuning: Tuning) -> None:
        self.devices, self.probes, self.settings, self.tuning = devices, probes, settings, tuning
        point, by_device = devices.point, stale_variances(devices, tuning)
        prior = np.asarray(devices.by_bus(by_device).injections)
        self._portions = by_device / np.maximum(prior.reshape(-1, 2).T[:, devices.bus], 1e-300)
        none = np.zeros(len(prior)), np.zeros((4, len(point.network.branches)))
        self.start = _State(
            point, Sensitivity(*response_circuit(point, "level"), probes), prior, none, tuning
        )

    def __call__(self, before: Floats, least: Doubt) -> Reconciled:
        tuning, start, usual = self.tuning, self.start, self.tuning.usual_grade
        valid = valid_channels(start.sensitivity, before, before)
        unknown = Doubt(tuning.stalenesses[usual[0]], tuning.roughnesses[usual[1]])
        if not valid.any():
            return Reconciled(start.point, unknown, valid)
        fit = self._fit(start, valid, before, np.zeros(len(before))).with_outliers(
            usual, tuning.outlier_passes
        )
        exact = fit.log_evidence(EXACT)
        if all(fit.log_evidence(other) <= exact for other in (usual, *fit.neighbours(EXACT))):
            return Reconciled(start.point, fit.doubt(EXACT, least), fit.excess > 0, exact)
        unmoved, fit = fit, self._converged(fit, usual, before)
        if (grade := fit.likeliest(usual)) != usual:
            fit = self._converged(fit, grade, before)
        fit = fit.with_outliers(_lenient(grade, tuning), tuning.outlier_passes)
        if (point := self._balanced(fit.state)) is None:  # the readings fit no state that the model can have
            return Reconciled(start.point, unknown, np.zeros_like(valid), unmoved.log_evidence(usual))
        turned = wrap(point.va - start.point.va)[point.vm > 0]
        degrees = float(np.degrees(np.abs(turned - common_rotation(turned)).max()))
        moved = degrees, float(np.abs(point.vm - start.point.vm).max())
        return Reconciled(
            point, fit.doubt(grade, least), fit.excess > 0, fit.log_evidence(grade), moved, fit.taken_up
        )

    def _fit(self, state: _State, valid: Bools, before: Floats, excess: Floats) -> _Fit:
        sensitivity, features = state.sensitivity, Features(state.sensitivity, valid)
        residual = features.change(sensitivity.base, before - features.rotation(sensitivity.base, before))
        taken_up = np.zeros(len(before))
        if state is not self.start:
            drawn = (state.slopes * np.tile(state.errors, 2)).sum(axis=0)
            taken_up = valid * (
                sensitivity.response(state.injected - state.surplus) + sensitivity.drawn_response(drawn)
            )
        sizes = sensitivity.rows.size
        sizes = np.where((self.probes.quantity == IM) & (before > 1.25 * sizes + 2e-3), before, sizes)
        conditions = Conditions(
            "level", True, False, features, self.devices, Doubt(), self.settings, self.tuning
        )
        return _Fit(
            state,
            features,
            residual + taken_up,
            taken_up,
            reading_noise(conditions, sizes) + instrument_error(conditions, sizes),
            excess,
        )

    def _converged(self, fit: _Fit, grade: Grade, before: Floats) -> _Fit:
        """Gauss-Newton on the state, which need not balance on the way."""
        tuning = self.tuning
        for _ in range(tuning.iterations):
            old, covariance = fit.state, fit.covariance(grade)
            whitened = covariance.whiten(fit.residual[None])[0]
            injected = covariance.injections * old.sensitivity.correlation(whitened)
            by_end = (old.slopes * old.sensitivity.drawn_correlation(whitened).conj()).real
            errors = tuning.roughnesses[grade[1]] ** 2 * by_end.reshape(4, 2, -1).sum(axis=1)
            drawn = (old.slopes * np.tile(errors - old.errors, 2)).sum(axis=0)
            moved = -sum_by(old.point.wiring.home[: len(drawn)], drawn, len(old.point.vm)).view(float)
            step = old.sensitivity.state_response(
                old.surplus + injected - old.injected + moved, with_imbalance=True
            )
            largest = float(np.abs(step[1 : 2 * len(old.point.vm) : 2]).max())
            if not np.isfinite(step).all():
                break
            share = tuning.largest_step / max(largest, tuning.largest_step)
            new = self._stepped(
                old,
                share * step,
                *(was + share * (now - was) for was, now in ((old.injected, injected), (old.errors, errors))),
            )
            fit = self._fit(new, fit.features.valid, before, fit.excess).with_outliers(
                _lenient(grade, tuning), 1
            )
            if np.abs(step).max() < tuning.converged:
                break
        return fit

    def _stepped(self, old: _State, step: Floats, injected: Floats, errors: Floats) -> _State:
        filed, point, bus = self.start.sensitivity.circuit, self.start.point, self.devices.bus
        network = with_errors(point.network, errors, self.tuning) if errors.any() else point.network
        wiring = filed.wiring._replace(ends=branch_admittances(network))
        circuit = filed._replace(wiring=wiring, devices=filed.devices.copy())
        flow = copy_flow(old.sensitivity.flow)
        added = self._portions * injected.reshape(-1, 2).T[:, bus]
        circuit.devices["constant"][: len(bus)] -= added[0] + 1j * added[1]
        flow.x[:] += step
        point = _at(replace(point, network=network, wiring=wiring), circuit, flow)
        return _State(
            point, Sensitivity(circuit, flow, self.probes), old.prior, (injected, errors), self.tuning
        )

    def _balanced(self, state: _State) -> OperatingPoint | None:
        """Solved exactly, with set-points and limits to match."""
        circuit, flow, filed = state.sensitivity.circuit, copy_flow(state.sensitivity.flow), self.start.point
        if not solve_unchanged(circuit, flow, state.sensitivity.factors):
            return None
        point, units = _at(state.point, circuit, flow), filed.network.generators
        output = point.power(Port.GENERATOR).imag
        limited = filed.limited & (output <= units.q_max + 1e-3) & (output >= units.q_min - 1e-3)
        regulates = np.isfinite(filed.setpoint) & ~filed.at_limit  # a unit at a limit keeps its target
        return replace(
            point, setpoint=np.where(regulates, point.vm[units.bus], filed.setpoint), limited=limited
        )


def _lenient(grade: Grade, tuning: Tuning) -> Grade:
    """Outliers are judged no more strictly than on a usual model."""
    return max(grade[0], tuning.usual_grade[0]), max(grade[1], tuning.usual_grade[1])


def _at(point: OperatingPoint, circuit: Circuit, flow: Flow) -> OperatingPoint:
    va, vm = flow.x[: 2 * len(point.vm)].reshape(-1, 2).T.copy()
    return replace(point, vm=vm, va=va, drawn=terminal_powers(circuit, flow))
