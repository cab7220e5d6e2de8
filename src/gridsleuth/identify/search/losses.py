"""The losses that a change of state adds at second order, as a quadratic form in the injections that cause it.

They are Σ g·(Δθ² + Δv²) = xᵀ·L·x over the branches, where Δ is the change across one and g its conductance. With
x = J⁻¹c that is cᵀ·M·c, and −M is the lower right block of [[L, Jᵀ], [J, 0]]⁻¹. A single slack makes them up from
afar, past many PMUs, so they are most of what a linear fingerprint misses.
"""

from typing import NamedTuple

import numpy as np

from gridsleuth.identify.covariance import assemble
from gridsleuth.model.arrays import Floats
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.sensitivity import Sensitivity
from gridsleuth.sparse.blocks import QUADS, factorise
from gridsleuth.sparse.inverse import Inverse, selected_inverse


class Losses(NamedTuple):
    conductance: Floats  # by branch
    inverse: Inverse


# Where loads drift, the losses are lost among them and not worth knowing.
UNKNOWN_LOSSES = Losses(np.empty(0), Inverse(np.empty(0), np.empty(0)))


def losses_of(sensitivity: Sensitivity) -> Losses:
    wiring, flow, pattern = sensitivity.circuit.wiring, sensitivity.flow, sensitivity.pattern
    half = len(wiring.ends) // 2
    conductance = -0.5 * (wiring.ends[:half, 1] + wiring.ends[half:, 1]).real
    near, far = wiring.home[:half], wiring.home[half : 2 * half]
    live = conductance * ((flow.place[:half] >= 0) & (flow.island[near] != DEAD) & (near != far))
    slots = np.minimum(wiring.slot[:half], wiring.slot[half:])
    laplacian = np.bincount(np.concatenate([near, far, slots]), np.concatenate([live, live, -live]))
    blocks = assemble(pattern, sensitivity.jacobian, np.zeros(2 * sensitivity.buses))
    for part in range(2):
        blocks.reshape(-1, 4, 4)[: len(laplacian), part, part] = laplacian
    factorise(QUADS, pattern, blocks)
    return Losses(conductance, Inverse(blocks, selected_inverse(QUADS, pattern, blocks)))
