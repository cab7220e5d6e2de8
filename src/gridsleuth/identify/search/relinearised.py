"""A lone reading of a textbook grid with uncertain loads, whose errors spread through what the event left."""

from contextlib import suppress

import numpy as np

from gridsleuth.identify.features import Features
from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.noise.term import Noise
from gridsleuth.identify.standing import covariance_of
from gridsleuth.model.arrays import Floats
from gridsleuth.model.change import Change
from gridsleuth.model.errors import PowerFlowError
from gridsleuth.model.moves import OFF
from gridsleuth.physics.sensitivity import Sensitivity


def relinearised(one: Likelihood, change: Change, fingerprint: Floats) -> tuple[float, float, Floats] | None:
    """The misfit, Σ's log determinant and the sensors' part of the residual. None where the usual Σ will do.

    A bus that is rearranged does not fit the Jacobian's pattern, and one that goes dark has no slopes.
    """
    conditions, home = one.conditions, one.sensitivity.circuit.wiring.home
    if not conditions.absolute or conditions.bad:
        return None
    if conditions.settings.load_drift * np.sqrt(one.weights @ fingerprint**2) < one.tuning.noticeable:
        return None
    if any(to not in (OFF, home[terminal]) for terminal, to in change.moves):
        return None
    with suppress(PowerFlowError):
        circuit, flow = one.response.solver.holding(change)
        if np.array_equal(flow.island, one.sensitivity.flow.island):
            sensitivity, after = Sensitivity(circuit, flow, one.sensitivity.probes), one.observation.after
            features = Features(sensitivity, one.features.valid)
            noise = Noise().plus(term.standing(conditions._replace(features=features)) for term in one.terms)
            covariance = covariance_of(features, noise._replace(channels=one.noise.channels))
            turn = features.rotation(sensitivity.base, after) * conditions.free
            residual = features.change(sensitivity.base, after - turn)
            whitened = covariance.whiten(residual[None])[0]
            return float(whitened @ residual), covariance.log_determinant, whitened * one.noise.channels
    return None
