"""Exact readings around an event, for the tests of the published methods."""

from functools import cache

import numpy as np

from gridsleuth import Settings, parse_event, solve_power_flow
from gridsleuth.events import FAMILIES
from gridsleuth.model.moves import MoveTable
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.probes import Probes


def textbook(**changes):
    return Settings(**{"response": "textbook", "reference": "slack", "load_drift": 0} | changes)


def voltages(network, parts=("vm", "va")):
    return [f"{part}_{number}" for number in network.buses.number for part in parts]


def events(network, kind):
    table = FAMILIES[kind].table(network, np.ones(len(network.buses), bool))
    return [FAMILIES[kind].of(network, table.moves(row)) for row in range(table.size)]


@cache
def _solver(network, response):
    return EventSolver(solve_power_flow(network, response), response)


def readings(network, channels, event, response="textbook", more_moves=()):
    """The `before` and `after` mappings."""
    solver, probes = _solver(network, response), Probes.of(network, channels)
    moves = parse_event(network, str(event)).moves + more_moves
    outcome = solver.solve(MoveTable.of([moves]), np.zeros(1, np.int64), probes)
    assert outcome.solved[0]
    return probes.mapping(solver.readings(probes)), probes.mapping(outcome.readings[0])
