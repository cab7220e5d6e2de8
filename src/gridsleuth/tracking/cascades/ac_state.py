"""The state under the likeliest history, and how far off it may be."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import Features, valid_channels
from gridsleuth.identify.noise.dispatch import stale_variances
from gridsleuth.identify.noise.drift import Drift
from gridsleuth.identify.noise.instruments import instrument_error
from gridsleuth.identify.noise.sensors import reading_noise
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.views import LEVEL
from gridsleuth.model.arrays import Floats, wrap
from gridsleuth.model.network import Network
from gridsleuth.model.state import GridState, branch_names
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.probes import P, Q
from gridsleuth.physics.sensitivity import Sensitivity

DRAWS = 64  # each standard deviation is good to about 9 %


@dataclass(frozen=True, eq=False, repr=False)
class AcState(GridState):
    """Each `sd` is the expected error, from the unknown injections and from doubt about the history."""

    vm_sd: Floats
    va_sd: Floats  # radians, against the slack bus
    p_sd: Floats  # pu, at each branch's from end
    q_sd: Floats
    filed: Network  # branches keep its names, even on a new section

    def _branch_names(self, rows: list[int]) -> list[str]:
        return branch_names(self.filed, rows)

    def voltages(self) -> dict[str, list[Any]]:
        sds = {"vm_sd": self.vm_sd.round(5).tolist(), "va_sd": np.degrees(self.va_sd).round(3).tolist()}
        return super().voltages() | sds

    def flows(self) -> dict[str, list[Any]]:
        mw, mvar = (np.array([self.p_sd, self.q_sd]) * self.network.base_mva).round(2).tolist()
        return super().flows() | {"mw_sd": mw, "mvar_sd": mvar}


def ac_state(
    filed: Network, beliefs: Sequence[Belief], weights: Floats, readings: Floats, steps: int, tuning: Tuning
) -> AcState:
    """`beliefs` are the histories' own, the likeliest first, each already brought to the readings."""
    point, count = beliefs[0].point, len(filed.branches)
    by_bus, by_branch = _variances(beliefs[0], readings, steps, tuning)
    for belief, weight in zip(beliefs[1:], weights[1:].tolist(), strict=True):
        other, shared = belief.point, slice(len(filed.buses))
        lit = (point.vm[shared] > 0) & (other.vm[shared] > 0)
        by_bus[shared, 0] += weight * lit * wrap(other.va[shared] - point.va[shared]) ** 2
        by_bus[shared, 1] += weight * (other.vm[shared] - point.vm[shared]) ** 2
        apart = other.drawn[:count] - point.drawn[:count]
        by_branch += weight * np.array([apart.real, apart.imag]) ** 2
    va_sd, vm_sd = np.sqrt(by_bus).T
    p_sd, q_sd = np.sqrt(by_branch)
    return AcState(
        point.network, point.vm, point.va, point.drawn[: 2 * count], vm_sd, va_sd, p_sd, q_sd, filed
    )


def _variances(belief: Belief, readings: Floats, steps: int, tuning: Tuning) -> tuple[Floats, Floats]:
    """Draw injections c and noise e; what reconciling leaves of them is c − D·Gᵀ·Σ⁻¹·(G·c + e)."""
    response, rng = belief.response(LEVEL.response(belief.settings), tuning), np.random.default_rng(0)
    sensitivity, devices = response.sensitivity, belief.devices
    valid = valid_channels(sensitivity, readings, readings)
    conditions = belief.conditions(response.name, Features(sensitivity, valid), tuning)
    stale = devices.by_bus(belief.doubt.staleness**2 * stale_variances(devices, tuning))
    prior = np.asarray(steps * Drift().standing(conditions).injections + stale.injections)
    errors = np.sqrt(prior) * rng.normal(size=(DRAWS if prior.any() else 1, len(prior)))
    if valid.any() and not response.exact:  # a textbook state is never reconciled
        noise = reading_noise(conditions) + instrument_error(conditions)
        seen = sensitivity.response(errors)
        seen += np.sqrt(noise) * rng.normal(size=seen.shape)
        whitened = Covariance(sensitivity, valid / noise, prior, conditions.features.turns).whiten(
            seen * valid
        )
        errors -= prior * np.array([sensitivity.correlation(row) for row in whitened])
    return _state_variances(belief.point, sensitivity, errors)


def _state_variances(
    point: OperatingPoint, sensitivity: Sensitivity, errors: Floats
) -> tuple[Floats, Floats]:
    """By bus (angle, magnitude), and a row each for the branches' P and Q."""
    errors = np.array([sensitivity.state_response(error) for error in errors])
    by_bus = errors.reshape(len(errors), -1, 2) * (point.vm > 0)[:, None]
    branches, by_branch = np.arange(len(point.network.branches)), []
    for part in (P, Q):
        rows = sensitivity.rows_at(branches, np.full(len(branches), part))
        ends = np.concatenate([by_bus[:, rows.own], by_bus[:, rows.far]], axis=2)
        by_branch.append((np.einsum("dkj,kj->dk", ends, rows.slopes) ** 2).mean(axis=0))
    return (by_bus**2).mean(axis=0), np.array(by_branch)
