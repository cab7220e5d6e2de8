"""Solved copies of a network that are as wrong as a utility's model is. Errors are standard deviations."""

import numpy as np

from ..plan import IMPEDANCE_ERRORS, ROUGH_ERROR
from .networks import copied, power_flow

ATTEMPTS = 200
BRANCHES_PER_WRONG_STATUS = 200
LEAST_STATUS_MW = 50


def roughened(net, rng, dispatch, impedance):
    """Set-points are off by a twentieth of `dispatch`; resistances by twice `impedance`, and taps by 0.12 of it."""
    net = copied(net)
    bus, gen, branch = net["bus"], net["gen"], net["branch"]
    on = gen[:, 7] > 0
    surplus = gen[on, 1].sum() - bus[:, 2].sum()
    bus[:, 2:4] *= 1 + rng.normal(0, dispatch, (len(bus), 1))
    gen[:, 1] *= 1 + rng.normal(0, dispatch, len(gen))
    gen[:, 1] *= (bus[:, 2].sum() + surplus) / gen[on, 1].sum()
    gen[:, 5] += rng.normal(0, dispatch / 20, len(bus))[np.searchsorted(bus[:, 0], gen[:, 0])]
    branch[:, 2:5] *= np.exp(impedance * np.array([2, 1, 1]) * rng.normal(size=(len(branch), 3)))
    branch[:, 8] *= 1 + 0.12 * impedance * rng.normal(size=len(branch))
    return net


def spoil_status(net, k, rng):
    """Mark branch k as out, or add a second circuit that is not really there. Returns the event that mends it."""
    phantom = rng.random() < 0.5
    if phantom:
        net["branch"], k = np.vstack([net["branch"], net["branch"][k]]), len(net["branch"])
    else:
        net["branch"][k, 10] = 0
    ends = net["branch"][: k + 1, :2]
    circuit = (np.sort(ends) == np.sort(ends[k])).all(axis=1).sum()
    return f"{'line' if phantom else 'close'}:{ends[k, 0]:.0f}-{ends[k, 1]:.0f}#{circuit}"


def solvable(draw):
    """The first draw that has a power flow, with the events that would mend it."""
    for attempt in range(ATTEMPTS):
        net, corrections = draw(attempt)
        if solved := power_flow(net):
            return solved, corrections
    raise RuntimeError("no wrong model has a power flow")


def wrong_models(g, number, event_buses):
    """One recording's models by name, each with the events that would mend it."""

    def spoiled(net, branches, count, rng):
        net = copied(net)
        return net, [spoil_status(net, k, rng) for k in rng.choice(branches, count, replace=False)]

    def off_by(percent):
        # Every level scales the same errors, so that the levels differ in nothing else.
        return lambda attempt: (roughened(g.net, g.rng(number, "rough", attempt), 0.1, percent / 100), [])

    def wrong(attempt):
        count = max(1, len(g.ends) // BRANCHES_PER_WRONG_STATUS)
        away = unmetered & ~np.isin(g.number[g.ends], list(event_buses)).any(axis=1)
        rough = models[f"impedance-{ROUGH_ERROR}"][0]
        return spoiled(rough, np.flatnonzero(away), count, g.rng(number, "wrong", attempt))

    def status(attempt):
        rng = g.rng(number, "status", attempt)
        loaded = unmetered & (abs(g.base["flow"][:, 0].real) > LEAST_STATUS_MW)
        count = int(number % 3 > 0)  # a third of these models are right
        return spoiled(roughened(g.net, rng, 0.03, ROUGH_ERROR / 100), np.flatnonzero(loaded), count, rng)

    unmetered = ~np.isin(g.ends, g.pmus).any(axis=1)
    models = {f"impedance-{percent}": solvable(off_by(percent)) for percent in IMPEDANCE_ERRORS}
    return models | {"wrong": solvable(wrong), "status": solvable(status)}
