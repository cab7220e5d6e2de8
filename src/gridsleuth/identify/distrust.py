"""A PMU or a machine that is wrong. Whoever finds one says so with a `Suspicion`, and a belief carries them."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.physics.probes import F, Probes


class Suspicion(NamedTuple):
    """The reasons:

    frozen, disagrees, sawtooth: the channels are left out.
    offset: no state fits their level, but their change is sound.
    clock: the angles of one PMU have turned together.
    noisy: their noise has Cauchy's tails, which `excess` stands in for.
    unruly: the channels are sound, but the equipment at one bus does not respond as the model has it.
    """

    reason: Literal["frozen", "disagrees", "sawtooth", "offset", "clock", "noisy", "unruly"]
    channels: Bools
    log_odds: float = 0.0  # of going wrong and, if they are left out, of then reading as they do
    excess: Floats | None = None  # of each channel's variance
    bus: int = -1
    variance: float = 0.0  # of the P and the Q injected there

    @property
    def is_left_out(self) -> bool:
        return self.reason in ("frozen", "disagrees", "sawtooth")

    @property
    def adds_noise(self) -> bool:
        return self.reason in ("clock", "noisy", "unruly")


def trusted(bad: Iterable[Suspicion], count: int) -> Bools:
    """The channels whose changes count."""
    sound = np.ones(count, bool)
    for one in bad:
        sound &= ~(one.channels & one.is_left_out)
    return sound


def frozen(probes: Probes, variation: Floats, tuning: Tuning) -> tuple[Suspicion, ...]:
    """The PMUs that repeat their readings to the last digit, while nearly no other channel does.

    One channel may repeat by chance, unless the others move by far more than their last digit.
    """
    known = np.isfinite(variation) & (probes.quantity != F)
    still = known & (variation == 0)
    least = 1 if still.any() and np.median(variation[known]) > tuning.swinging else 2
    if still.sum() < least:
        return ()
    _, pmu = np.unique(probes.pmu, return_inverse=True)
    repeats = np.bincount(pmu, still)
    stuck = ((repeats == np.bincount(pmu, known)) & (repeats >= least))[pmu] & known
    others = known & ~stuck
    is_exception = 0 < stuck.sum() <= others.sum() and still[others].sum() <= tuning.repeating * others.sum()
    return (Suspicion("frozen", stuck),) if is_exception else ()
