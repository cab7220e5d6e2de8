"""The exact power flow after an event.

Broyden's method runs on the patched factors of the Jacobian before it. If that stalls, Newton's method refactors at
every step. Either starts again when a machine switches at a reactive limit.
"""

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.balance import jacobian
from gridsleuth.physics.circuit import Circuit, Flow
from gridsleuth.physics.limits import MANY_SWITCHED, WITHIN_LIMITS, switch_limits
from gridsleuth.physics.patching import newton_step, patch
from gridsleuth.physics.switching import Switching
from gridsleuth.sparse.blocks import PAIRS, factorise
from gridsleuth.sparse.compiler import helper, kernel, routine
from gridsleuth.sparse.dense import dot

BROYDEN_STEPS = 14
NEWTON_STEPS = 25
MOST_SETBACKS = 2
LIMIT_ROUNDS = 30
RELEASE_ROUNDS = 8  # after this many, a unit stays at a limit that it reaches, which ends any cycle
LIMITS_VISIBLE = 3e-4  # a step this small leaves the voltages good enough to test the limits
LARGEST_VOLTAGE_STEP = 0.25
COLLAPSED_VOLTAGE = 0.2
RUNAWAY = 1e6  # the mean square of a first step that leads nowhere

FAILED = -1


@helper
def _add_scaled(total: Floats, weight: float, values: Floats) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


@helper
def _largest(values: Floats, first: int, end: int) -> float:
    """The largest magnitude among every second entry."""
    most = 0.0
    for i in range((end - first + 1) >> 1):
        most = max(most, abs(values[np.uint64(first + 2 * i)]))
    return most


@helper
def _has_collapsed(flow: Flow) -> bool:
    for bus in range(len(flow.island)):  # noqa: SIM110
        if flow.island[bus] != DEAD and flow.x[2 * bus + 1] < COLLAPSED_VOLTAGE:
            return True
    return False


@routine
def _factors_at(circuit: Circuit, flow: Flow, record: Switching) -> Floats:
    factors = jacobian(circuit, flow, record.is_touched)
    factorise(PAIRS, circuit.wiring.pattern, factors)
    return factors


@routine
def _broyden(
    circuit: Circuit, flow: Flow, record: Switching, factors: Floats, tolerance: float, may_release: bool
) -> int:
    """Returns FAILED, or what `switch_limits` says as soon as it can tell."""
    x, end, previous = flow.x, 2 * len(flow.island), np.inf
    steps, lengths = np.empty((BROYDEN_STEPS, len(x))), np.empty(BROYDEN_STEPS)
    patched, voltage = patch(circuit, flow, record, factors), np.empty(len(flow.island), np.complex128)
    for known in range(BROYDEN_STEPS):
        step = steps[known]
        newton_step(circuit, flow, patched, voltage, step)
        for k in range(known - 1):
            _add_scaled(step, dot(steps[k, :end], step[:end]) / lengths[k], steps[k + 1])
        scale = 1 / (1 - dot(steps[known - 1, :end], step[:end]) / lengths[known - 1]) if known else 1.0
        for i in range(len(x)):
            step[i] *= scale
            x[i] += step[i]
        lengths[known] = dot(step[:end], step[:end])
        if not lengths[known] < (4 * lengths[0] if known else RUNAWAY * len(x)):
            return FAILED
        largest = max(_largest(step, 0, end), _largest(step, 1, end))
        # What is left after a step is about that step times the rate at which they shrink.
        left, previous = largest * min(4 * largest / previous, 1.0) if known else largest, largest
        if left < max(tolerance, LIMITS_VISIBLE):
            limits = switch_limits(circuit, flow, record, may_release)
            if limits != WITHIN_LIMITS:
                return limits
        if left < tolerance:
            return FAILED if _has_collapsed(flow) else WITHIN_LIMITS
    return FAILED


@routine
def _newton(circuit: Circuit, flow: Flow, record: Switching, tolerance: float) -> bool:
    x, end, setbacks, previous = flow.x, 2 * len(flow.island), 0, np.inf
    step, voltage = np.empty(len(x)), np.empty(len(flow.island), np.complex128)
    for _ in range(NEWTON_STEPS):
        newton_step(
            circuit, flow, patch(circuit, flow, record, _factors_at(circuit, flow, record)), voltage, step
        )
        voltage_step = _largest(step, 1, end)
        scale = LARGEST_VOLTAGE_STEP / max(voltage_step, LARGEST_VOLTAGE_STEP)
        _add_scaled(x, scale, step)
        largest = max(voltage_step, scale * _largest(step, 0, end))
        if not scale * scale * dot(step[:end], step[:end]) < RUNAWAY * len(x) or _has_collapsed(flow):
            return False
        if largest < tolerance:
            return True
        setbacks, previous = setbacks + (largest >= previous), largest
        if setbacks > MOST_SETBACKS:  # near a solution, Newton's steps shrink every time
            return False
    return False


@kernel
def converge(circuit: Circuit, flow: Flow, record: Switching, factors: Floats, tolerance: float) -> bool:
    """Solve `flow` in place, until no angle or magnitude moves by `tolerance`. False if there is no solution.

    With no `factors`, it is Newton's method from the start.
    """
    start = flow.x.copy()
    for attempt in range(LIMIT_ROUNDS):
        if len(factors):
            outcome = _broyden(circuit, flow, record, factors, tolerance, attempt < RELEASE_ROUNDS)
        elif _newton(circuit, flow, record, tolerance):
            outcome = switch_limits(circuit, flow, record, attempt < RELEASE_ROUNDS)
        else:
            return False
        if outcome == WITHIN_LIMITS:
            return True
        if outcome == FAILED:
            factors = factors[:0]
            for i in range(len(start)):
                flow.x[i] = start[i]
        elif outcome == MANY_SWITCHED and len(factors):
            factors = _factors_at(circuit, flow, record)
    return False
