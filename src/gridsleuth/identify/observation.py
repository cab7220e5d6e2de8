"""Two readings of the channels, and what the frames around them say of their errors."""

from collections.abc import Sequence
from dataclasses import dataclass

from gridsleuth.model.arrays import Floats

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Observation:
    """In the order and units of `Probes`."""

    before: Floats | None  # None: the model's own state stands in
    after: Floats
    weight: float = 1.0  # the power to which its likelihood is raised
    variance: Floats | None = None  # of each channel's change, where it was estimated from the frames
    swings: Sequence[Floats] = ()  # other readings that `after` might as well have been, at one σ each
    agitation: tuple[float, float] = (0.0, 0.0)  # doubt about each machine's P and Q, as shares of its size
    shaken: Floats | float | None = None  # by a fault just before: the sag at each bus, in pu times seconds
    spans: tuple[Span, Span] = ((0.0, 0.0), (0.0, 0.0))  # the windows that were averaged
    turning_hz: float | None = None  # the change of frequency, from the angles, where no channel reads it
    taken_up: Floats | None = None  # a part of the change that the state has already been moved by
    seconds: tuple[float, float] | None = None  # how long what it shows lasted, and the doubt about that
