"""Impedances, charging and taps that are not what the model says.

Against the model, an error acts on a branch's whole flow. In a change it acts only on the change of that flow.
"""

from dataclasses import replace

import numpy as np

from gridsleuth.identify.noise.term import Conditions, Devices, Noise, NoiseTerm
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Complexes, Floats
from gridsleuth.model.change import Change
from gridsleuth.model.network import Network
from gridsleuth.physics.parameters import branch_slopes


def branch_errors(devices: Devices, slopes: dict[str, Complexes], tuning: Tuning) -> Complexes:
    """What each end draws for one σ of its reactance, resistance, charging and tap, at a roughness of 1."""
    branches = devices.point.network.branches
    resistive = np.tile(branches.impedance.real / branches.impedance, 2).conj()
    return np.array(
        [
            (resistive - 1) * slopes["admittance"],
            -tuning.resistance_error * resistive * slopes["admittance"],
            slopes["charging"],
            tuning.tap_error * np.tile(branches.is_transformer, 2) * slopes["ratio"],
        ]
    )


def with_errors(network: Network, errors: Floats, tuning: Tuning) -> Network:
    """`errors` has the rows of `branch_errors`, and a column for each branch."""
    branches, (reactance, resistance, charging, tap) = network.branches, errors
    real = branches.impedance.real * np.exp(tuning.resistance_error * resistance)
    corrected = replace(
        branches,
        impedance=real + 1j * branches.impedance.imag * np.exp(reactance),
        charging=branches.charging * np.exp(charging),
        tap=branches.tap * np.exp(tuning.tap_error * branches.is_transformer * tap),
    )
    return replace(network, branches=corrected)


class BranchParameters(NoiseTerm):
    responses = ("field", "jump", "level")

    def standing(self, conditions: Conditions) -> Noise | None:
        devices, roughness = conditions.devices, conditions.doubt.roughness
        if not (conditions.absolute and roughness):
            return None
        return Noise(branches=tuple(roughness * branch_errors(devices, devices.slopes, conditions.tuning)))

    def caused(self, conditions: Conditions, change: Change, outcome: Outcome) -> Noise | None:
        devices, point, roughness = conditions.devices, conditions.devices.point, conditions.doubt.roughness
        if not roughness:
            return None
        after = branch_slopes(point, outcome.drawn, outcome.state[1::2])
        errors = branch_errors(
            devices, {key: after[key] - devices.slopes[key] for key in after}, conditions.tuning
        )
        # Given what a switched branch carried, the response does not depend on its own parameters.
        count = len(point.network.branches)
        switched = [*dict(change.moves), *(one.terminal for one in change.edits)]
        rows = np.array([terminal % count for terminal in switched if terminal < 2 * count], np.int64)
        errors[:, rows] = errors[:, rows + count] = 0.0
        return Noise(branches=tuple(roughness * errors))
