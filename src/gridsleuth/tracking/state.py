"""The state of the grid after an event."""

from gridsleuth.identify.identifier import Situation
from gridsleuth.model.arrays import Floats
from gridsleuth.model.state import GridState


def estimate_state(situation: Situation, readings: Floats) -> GridState:
    """The situation's state, brought to the readings unless its response is `textbook`."""
    point = situation.reconciled(readings).point
    return GridState(point.network, point.vm, point.va, point.drawn[: 2 * len(point.network.branches)])
