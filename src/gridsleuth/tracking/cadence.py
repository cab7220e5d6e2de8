"""A simulator's rows, which come at whatever times its solver chose, put on an even grid."""

import math

import numpy as np

from gridsleuth.identify.step_tuning import StepTuning
from gridsleuth.model.arrays import Floats
from gridsleuth.model.recording import Frames
from gridsleuth.tracking.triggers import joined


def is_uneven(offsets: Floats, tuning: StepTuning) -> bool:
    """PMUs keep one rate even if frames are lost, so their intervals are multiples of the shortest."""
    lengths = np.diff(offsets)
    multiples = lengths / lengths.min()
    usual = np.abs(lengths / np.median(lengths) - 1) < tuning.jitter
    off_beat = np.abs(multiples - np.round(multiples)) > tuning.jitter / 2
    is_fast = lengths.min() < tuning.slowest_jump_s
    return bool(is_fast and usual.mean() < 0.5 and (off_beat.any() or multiples.max() > len(lengths)))


def is_noise_free(first: Frames, floor: Floats) -> bool:
    bends = np.diff(first.values, 2, axis=0) ** 2
    return bool(np.isfinite(bends).any() and not (bends > floor).any())


class Resampler:
    """Straight lines between the rows, read every `frame_s`. `resolutions` are the channels' least changes.

    A solver may keep one step until something happens. So unless `at_once`, rows pass until one comes early.
    """

    def __init__(self, frame_s: float, resolutions: Floats, at_once: bool, tuning: StepTuning) -> None:
        self.frame_s, self.resolutions, self.at_once, self.tuning = frame_s, resolutions, at_once, tuning
        self._row = Frames(np.empty(0), np.empty((0, len(resolutions))))
        self._origin_s, self._length_s, self._speed = math.nan, math.inf, 0.0

    def __call__(self, rows: Frames) -> Frames:
        if not math.isnan(self._origin_s):
            return self._on_grid(rows)
        known, rows = len(self._row.offsets), joined(self._row, rows)
        early = (np.diff(rows.offsets) < self.tuning.jitter * self.frame_s) | self.at_once
        cut = int(early.argmax()) + 1 if early.any() else len(rows.offsets)
        self._row = Frames(rows.offsets[cut - 1 : cut], rows.values[cut - 1 : cut].copy())
        even = Frames(rows.offsets[known:cut], rows.values[known:cut])
        if not early.any():
            return even
        self._origin_s = float(self._row.offsets[0])
        return joined(even, self._on_grid(Frames(rows.offsets[cut:], rows.values[cut:])))

    def _on_grid(self, rows: Frames) -> Frames:
        tuning = self.tuning
        offsets = np.append(self._row.offsets, rows.offsets)
        values = np.vstack([self._row.values, rows.values])
        lengths = np.diff(offsets)
        moves = np.fmax.reduce(np.abs(np.diff(values, axis=0)) / self.resolutions, axis=1, initial=0.0)
        earlier_lengths = np.append(self._length_s, lengths)
        earlier_speeds = np.append(self._speed, moves / lengths)
        self._row = Frames(offsets[-1:], values[-1:].copy())
        self._length_s, self._speed = earlier_lengths[-1], earlier_speeds[-1]
        # A solver lengthens its step by degrees, or while nothing moves. Any other long interval is a gap.
        usual_s = np.maximum(
            tuning.long_gap_frames * np.maximum(earlier_lengths[:-1], self.frame_s), tuning.long_gap_s
        )
        gap = ((lengths > usual_s) & (moves > 1)) | (lengths > tuning.longest_bridge * self.frame_s)
        # Of two rows with one time the later is kept, so a switching can end a long and calm interval.
        jumps = moves > tuning.solver_jump * (earlier_speeds[:-1] * lengths + 1)
        ticks = np.floor((offsets - self._origin_s) / self.frame_s + 1e-6).astype(np.int64)
        counts = np.where(gap, 0, np.diff(ticks))
        row = np.repeat(np.arange(len(lengths)), counts)
        tick = ticks[row] + 1 + np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
        grid = np.minimum(self._origin_s + tick * self.frame_s, offsets[row + 1])
        share = (grid - offsets[row]) / lengths[row]
        share = np.where(jumps[row], share > 1 - 1e-6, share)[:, None]
        return Frames(grid, values[row] + share * (values[row + 1] - values[row]))
