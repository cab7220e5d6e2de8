"""What the detector knows of its channels, and a short span of signals made ready for a closer look."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gridsleuth.identify.step_tuning import StepTuning
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.recording import Column, Frames
from gridsleuth.tracking.signals import Derotator

MEDIAN_SQUARE = 0.455  # of a standard normal variable


@dataclass(frozen=True)
class Step:
    offset_s: float  # of the first frame that is mostly after the switching; after a fault, its clearing
    start_s: float  # the last frame before the disturbance
    end_s: float  # the first frame after it
    score: float
    fault_s: float | None = None  # the first frame of a fault
    gap: bool = False  # frames are missing here, and something may have changed meanwhile
    fault_duration_s: float | None = None

    @property
    def fault(self) -> bool:
        return self.fault_s is not None


class Sensors(NamedTuple):
    quantity: np.ndarray[tuple[int], np.dtype[np.str_]]
    pmu: Ints  # equal for the columns of one PMU
    floor: Floats  # the least variance; infinite for a column that is not watched
    real: Ints  # the two parts of each current
    imaginary: Ints
    frame_s: float
    sample_s: float
    tuning: StepTuning

    @property
    def per_sample(self) -> int:
        return round(self.sample_s / self.frame_s)

    def levelled(self, frames: Frames) -> Floats:
        """Filled, and turned with the median PMU, so that what one PMU does shows in no other."""
        values = filled(frames)
        values[:, np.isinf(self.floor)] = 0.0
        angles = np.flatnonzero((self.quantity == "va") & values.any(axis=0))
        if len(angles) > 2:
            turns = np.diff(values[:, angles], axis=0, prepend=values[:1, angles])
            turn = np.cumsum(np.median(turns, axis=1, keepdims=True), axis=0)
            currents = (values[:, self.real] + 1j * values[:, self.imaginary]) * np.exp(-1j * turn)
            values[:, np.isin(self.quantity, ("va", "ia")) & values.any(axis=0)] -= turn
            values[:, self.real], values[:, self.imaginary] = currents.real, currents.imag
        return values

    def loudest(self, squares: Floats) -> Floats:
        """The mean of the largest few along the last axis."""
        count = self.tuning.loudest
        return np.asarray(np.sort(squares, axis=-1)[..., -count:].sum(axis=-1) / count)


def pmu_numbers(columns: Sequence[Column]) -> Ints:
    """Where the bus is not known, each phasor counts as a PMU."""
    places = [str(channel.bus) if (channel := column.channel) else column.signal for column in columns]
    return np.unique(places, return_inverse=True)[1]


def least_variances(derotator: Derotator, first: Frames, resolution: float) -> Floats:
    quantity, sizes = derotator.quantity, np.fmax.reduce(np.abs(first.values), axis=0)
    scale = np.full(len(quantity), np.inf)
    for group in (("vm",), ("im", "ia"), ("p", "q")):
        members = np.isin(quantity, group)
        known = members & (sizes > 0)
        scale[members] = np.median(sizes[known]) if known.any() else 1.0
    scale = np.where((quantity == "vm") & (sizes > 0), sizes, scale)
    scale[derotator.angles[~derotator.planar]] = 1.0
    return np.asarray((resolution * scale) ** 2)


def filled(frames: Frames) -> Floats:
    """With short losses bridged. A channel that is mostly missing becomes zero."""
    values = frames.values.copy()
    for channel in np.flatnonzero(np.isnan(values).any(axis=0)):
        there = ~np.isnan(values[:, channel])
        enough = 2 * there.sum() > len(there)
        values[:, channel] = (
            np.interp(frames.offsets, frames.offsets[there], values[there, channel]) if enough else 0.0
        )
    return values


def mean_square(values: Floats) -> Floats:
    """Of each column, with the few large values capped at 3 σ."""
    squares = values**2
    return np.asarray(np.minimum(squares, 9 * np.median(squares, axis=0) / MEDIAN_SQUARE).mean(axis=0))


def sharp_part(offsets: Floats, values: Floats, reach: int) -> Floats:
    """Flat but for the edges: the running median of the slope, which follows any swing, is taken out."""
    lengths = np.diff(offsets)[:, None]
    slopes = np.diff(values, axis=0) / lengths
    windows = sliding_window_view(np.pad(slopes, ((reach, reach), (0, 0)), "reflect"), 2 * reach + 1, axis=0)
    moves = (slopes - np.partition(windows, reach, axis=2)[..., reach]) * lengths
    return np.asarray(np.cumsum(np.vstack([np.zeros_like(values[:1]), moves]), axis=0))
