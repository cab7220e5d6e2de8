"""A PMU that is wrong. Whoever finds one says so with a `BadChannels`, and a belief carries them."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.physics.probes import F, Probes


class BadChannels(NamedTuple):
    """An `offset` channel has a level that no state fits, and a change that is sound. The others are left out."""

    reason: Literal["frozen", "disagrees", "offset"]
    channels: Bools
    log_odds: float = 0.0  # of going wrong, and of then reading as they do


def trusted(bad: Iterable[BadChannels], count: int) -> Bools:
    """The channels whose changes count."""
    sound = np.ones(count, bool)
    for one in bad:
        sound &= ~one.channels | (one.reason == "offset")
    return sound


def frozen(probes: Probes, variation: Floats) -> tuple[BadChannels, ...]:
    """The PMUs that repeat their readings to the last digit, while nearly no other channel does."""
    known = np.isfinite(variation) & (probes.quantity != F)
    still = known & (variation == 0)
    if still.sum() < 2:
        return ()
    _, pmu = np.unique(probes.pmu, return_inverse=True)
    repeats = np.bincount(pmu, still)
    stuck = ((repeats == np.bincount(pmu, known)) & (repeats > 1))[pmu] & known
    others = known & ~stuck
    is_exception = 0 < stuck.sum() <= others.sum() and still[others].sum() <= 0.1 * others.sum()
    return (BadChannels("frozen", stuck),) if is_exception else ()
