"""Which branch opens next."""

import numpy as np
from scipy.special import ndtr

from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network

TRANSITIONS = ("uniform", "loading")
TRIP_SPREAD = 0.2  # of the loading at which a branch trips, around its rating
UNLOADED_WEIGHT = 0.01  # faults and misoperations take no notice of the loading


def check_transitions(transitions: str, network: Network) -> None:
    if transitions not in TRANSITIONS:
        raise InputError(f"{transitions!r} is not a choice", "Use uniform or loading.", place="--transitions")
    if transitions == "loading" and not (network.branches.rating > 0).any():
        cause = f"{network.source or 'the network'} gives no branch a rating"
        raise InputError(cause, "Add ratings, or use uniform.", place="--transitions")


def loading_weights(ratings: Floats, flows: Floats, variances: Floats | float = 0.0) -> Floats:
    """Relative odds of opening: the chance that a flow is past its trip level. Unrated branches get the mean."""
    rated = ratings > 0
    limits = np.where(rated, ratings, 1.0)
    weights = UNLOADED_WEIGHT + ndtr(
        (np.abs(flows) - limits) / np.sqrt((TRIP_SPREAD * limits) ** 2 + variances)
    )
    return np.asarray(np.where(rated, weights, weights[rated].mean()))
