"""Models that are a little wrong."""

from dataclasses import replace

import numpy as np

from gridsleuth.identify.noise.branches import with_errors
from gridsleuth.identify.tuning import TUNING


def rough(network, impedance=0.05, dispatch=0.1, seed=0):
    rng, loads, units = np.random.default_rng(seed), network.loads, network.generators
    network = with_errors(network, impedance * rng.normal(size=(4, len(network.branches))), TUNING)
    return replace(
        network,
        loads=replace(loads, power=loads.power * rng.normal(1, dispatch, len(loads))),
        generators=replace(units, power=units.power * rng.normal(1, dispatch, len(units))),
    )
