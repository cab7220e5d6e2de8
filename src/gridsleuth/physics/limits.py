"""Machines that reach a reactive limit, or come off it."""

from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.circuit import Circuit, Flow
from gridsleuth.physics.switching import TOUCHED, Switching, touch
from gridsleuth.sparse.compiler import routine

LIMIT_TOLERANCE = 1e-4
MOST_PATCHED = 5

WITHIN_LIMITS, SWITCHED, MANY_SWITCHED = range(3)


@routine
def switch_limits(circuit: Circuit, flow: Flow, record: Switching, may_release: bool) -> int:
    """A few buses whose limits switch join the touched ones; for more, it is cheaper to refactor."""
    outcome = WITHIN_LIMITS
    for row in range(len(circuit.devices)):
        device, bus = circuit.devices[row], flow.place[len(circuit.wiring.ends) + row]
        if device.size == 0:
            break
        if device.gain == 0 or bus < 0 or flow.island[bus] == DEAD:
            continue
        held, wanted = flow.held[row], device.gain * (device.setpoint - flow.x[2 * bus + 1])
        margin = wanted - (device.q_high if held > 0 else device.q_low)
        leeway = max(circuit.leeway * device.size, LIMIT_TOLERANCE)
        if held == 0:
            held = int(wanted > device.q_high + leeway) - int(margin < -leeway)
        elif may_release and held * margin < -leeway:
            held = 0
        if held != flow.held[row]:
            flow.held[row] = held
            outcome = SWITCHED if record.counts[TOUCHED] < MOST_PATCHED else MANY_SWITCHED
            if outcome == SWITCHED:
                touch(record, bus)
    return outcome
