"""Readings as smooth signals: the common rotation removed, angles unwrapped, currents in the complex plane."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from gridsleuth.identify.step_tuning import USUAL_TUNING, StepTuning
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.recording import Column, Frames
from gridsleuth.physics.balance import wrap_one
from gridsleuth.physics.rotation import mean_turn
from gridsleuth.sparse.compiler import kernel


class Derotator:
    """Columns keep their places. A current with both parts becomes its real part and its imaginary part."""

    def __init__(self, columns: Sequence[Column], tuning: StepTuning = USUAL_TUNING) -> None:
        self._rules = tuning.dark, tuning.size_pace, tuning.frozen_turn
        self.quantity = np.array([column.quantity for column in columns])
        magnitudes = {column.signal: k for k, column in enumerate(columns) if column.quantity in ("vm", "im")}
        self.angles = np.flatnonzero(np.isin(self.quantity, ("va", "ia")))
        self.magnitudes = np.array(
            [magnitudes.get(columns[k].signal, -1) for k in self.angles.tolist()], np.int64
        )
        is_voltage = self.quantity[self.angles] == "va"
        self.planar = ~is_voltage & (self.magnitudes >= 0)
        # Voltages show the rotation; currents do only where there is no voltage angle at all.
        self._votes = np.where(is_voltage, 1.0, 0.0 if is_voltage.any() else 1e-3)
        # The last angle, the frame it was in, the usual size, the last reading, and the rotation when that was new.
        self._memory = np.full((5, len(self.angles)), np.nan)
        in_bay = [
            column.quantity == "vm" and bool(column.channel and column.channel.circuit) for column in columns
        ]
        self._bays = np.flatnonzero(in_bay)
        self._bay_angles = np.flatnonzero(np.isin(self.magnitudes, self._bays))
        self._state = np.zeros(3)  # the rotation so far, the frames, and the rotation unwrapped

    def __call__(self, frames: Frames) -> Frames:
        return self.with_rotation(frames)[0]

    def with_rotation(self, frames: Frames) -> tuple[Frames, Floats]:
        """Also the angle, unwrapped, that was taken out of each frame."""
        signals, rotation = np.array(frames.values, np.float64, order="C"), np.empty(len(frames.offsets))
        if len(self._bays):
            self._silence_open_bays(signals)
        layout = self.angles, self.magnitudes, self.planar, self._votes
        _derotate(signals, rotation, *layout, self._memory, self._state, self._rules)
        return Frames(frames.offsets, signals), rotation

    def _silence_open_bays(self, values: Floats) -> None:
        """Against its own size, an open bay's noise would pass for deep sags. No unit makes a live one so small."""
        sizes, angles = values[:, self._bays], self.angles[self._bay_angles]
        values[:, self._bays] = np.where(sizes < self._rules[0], 0.0, sizes)
        is_open = values[:, self.magnitudes[self._bay_angles]] == 0
        values[:, angles] = np.where(is_open, np.nan, values[:, angles])

    def restored(self, signals: Frames, rotation: Floats) -> Frames:
        """The readings that gave these signals."""
        values = signals.values.copy()
        real = self.magnitudes[self.planar]
        imaginary = self.angles[self.planar]
        currents = values[:, real] + 1j * values[:, imaginary]
        values[:, real], values[:, imaginary] = np.abs(currents), np.angle(currents)
        values[:, self.angles] = np.degrees(values[:, self.angles] + rotation[:, None])
        return Frames(signals.offsets, values)


@kernel
def _derotate(
    signals: Floats,
    rotation: Floats,
    angles: Ints,
    magnitudes: Ints,
    planar: Bools,
    votes: Floats,
    memory: Floats,
    state: Floats,
    rules: tuple[float, float, float],
) -> None:
    """The rotation grows by the mean turn of the PMUs that were there last, so one that drops out moves nothing."""
    dark, size_pace, frozen_turn = rules
    last, seen, usual = memory[0], memory[1], memory[2]
    reading, read_at = memory[3], memory[4]
    turns, weights = np.empty(len(angles)), np.empty(len(angles))
    for frame, row in enumerate(signals):
        for k in range(len(row)):
            row[k] = row[k] if abs(row[k]) < 1e30 else np.nan
        latest = -1.0
        for k in range(len(angles)):
            row[angles[k]] *= np.pi / 180
            weights[k] = votes[k]
            if row[angles[k]] != reading[k] and not np.isnan(row[angles[k]]):
                reading[k], read_at[k] = row[angles[k]], state[2]
            elif abs(state[2] - read_at[k]) > frozen_turn:
                weights[k] = 0.0  # frozen to the last digit while the others turn
            if magnitudes[k] >= 0 and votes[k] > 0:
                size = row[magnitudes[k]]
                if not size > dark * usual[k] and not np.isnan(size + usual[k]):
                    weights[k], row[angles[k]] = 0.0, row[angles[k]] if planar[k] else np.nan
                elif not np.isnan(size):
                    usual[k] = size if np.isnan(usual[k]) else usual[k] + size_pace * (size - usual[k])
                    weights[k] *= size * size if planar[k] else 1.0
            turns[k] = row[angles[k]] - state[0] - last[k]
            if weights[k] > 0 and not np.isnan(turns[k]):
                latest = max(latest, seen[k])
        for k in range(len(angles)):
            weights[k] *= seen[k] == latest
        pivot = mean_turn(turns, weights)
        state[0], state[1] = wrap_one(state[0] + pivot), state[1] + 1
        rotation[frame] = state[2] = state[2] + wrap_one(pivot)
        for k in range(len(angles)):
            angle = row[angles[k]] - state[0]
            if not np.isnan(angle):
                last[k] = angle if np.isnan(last[k]) else last[k] + wrap_one(angle - last[k])
                seen[k] = state[1]
            if planar[k]:
                size = row[magnitudes[k]]
                angle = 0.0 if size == 0 else wrap_one(angle)
                row[magnitudes[k]], row[angles[k]] = size * np.cos(angle), size * np.sin(angle)
            elif not np.isnan(angle):
                row[angles[k]] = last[k]


class History:
    """The latest signals, in the blocks in which they came."""

    def __init__(self) -> None:
        self._blocks: deque[Frames] = deque()

    @property
    def start_s(self) -> float:
        return float(self._blocks[0].offsets[0]) if self._blocks else math.inf

    def clear(self) -> None:
        self._blocks.clear()

    def append(self, frames: Frames) -> None:
        self._blocks.append(frames)

    def forget(self, before_s: float) -> None:
        while len(self._blocks) > 1 and self._blocks[0].offsets[-1] < before_s:
            self._blocks.popleft()

    def between(self, start_s: float, end_s: float) -> Frames:
        """The frames from `start_s` to `end_s`, both included."""
        parts = [(self._blocks[0], slice(0, 0))] + [
            (block, slice(block.offsets.searchsorted(start_s), block.offsets.searchsorted(end_s, "right")))
            for block in self._blocks
            if block.offsets[-1] >= start_s and block.offsets[0] <= end_s
        ]
        return Frames(
            np.concatenate([b.offsets[rows] for b, rows in parts]),
            np.concatenate([b.values[rows] for b, rows in parts]),
        )
