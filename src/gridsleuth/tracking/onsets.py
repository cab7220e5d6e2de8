"""Cheap alarms for what a fitted step misses: any abrupt move, such as a fault's, and any large one."""

import numpy as np

from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.recording import Frames
from gridsleuth.sparse.compiler import kernel
from gridsleuth.tracking.spans import Sensors
from gridsleuth.tracking.triggers import loudest

_MOVE = 5  # samples that a move is read from: two, one skipped, and two


class Onsets:
    def __init__(self, sensors: Sensors, threshold: float) -> None:
        self.sensors, self.threshold = sensors, threshold
        tuning, channels = sensors.tuning, len(sensors.floor)
        self._state = np.zeros((2 + _MOVE, channels))  # the usual squared move, its count; a ring of moves
        self._state[2:] = np.nan
        self._done, self._scores = 0, np.zeros(2)
        self._rules = 1 / tuning.onset_memory, float(tuning.noise_cap), float(tuning.unsure_windows)
        self._top = np.empty(tuning.loudest)
        self._angles, self._voltages = (np.flatnonzero(sensors.quantity == name) for name in ("va", "vm"))
        self._times, self._recent = np.full(_MOVE - 1, np.nan), np.full((_MOVE, channels), np.nan)
        self._mean_times, self._means = np.full(tuning.side, np.nan), np.full((tuning.side, channels), np.nan)
        self._means_done = 0

    def abrupt(self, samples: Frames) -> list[float]:
        """The times of moves that stand out from the last second's."""
        count, times = len(samples.offsets), np.concatenate([self._times, samples.offsets])
        scores = np.concatenate([self._scores, np.empty(count)])
        memory = self._done, self._recent, self._state
        _score_moves(samples.values, self.sensors.floor, *memory, self._rules, self._top, scores[2:])
        self._done, self._scores, self._times = self._done + count, scores[-2:], times[count:]
        loud = np.flatnonzero(scores[1:-1] > self.threshold).tolist()
        return [float(times[k + 1]) for k in loud if scores[k] < scores[k + 1] >= scores[k + 2]]

    def large(self, means: Frames) -> list[tuple[float, float]]:
        """The spans of coarse samples over which the angles part, or a voltage moves, by much."""
        if not (count := len(means.offsets)):
            return []
        tuning, loud = self.sensors.tuning, np.empty(count, np.bool_)
        times = np.concatenate([self._mean_times, means.offsets])
        limits = (tuning.large_swing, tuning.large_sag)
        _mark_large(means.values, self._angles, self._voltages, self._means_done, self._means, limits, loud)
        self._means_done, self._mean_times = self._means_done + count, times[count:]
        return [(float(times[k]), float(times[k + tuning.side])) for k in np.flatnonzero(loud).tolist()]


@kernel
def _mark_large(
    values: Floats,
    angles: Ints,
    voltages: Ints,
    done: int,
    ring: Floats,
    limits: tuple[float, float],
    loud: Bools,
) -> None:
    for k in range(len(values)):
        old, row, low, high = ring[(done + k) % len(ring)], values[k], np.inf, -np.inf
        for channel in angles:
            turn, old[channel] = row[channel] - old[channel], row[channel]
            low, high = turn if turn < low else low, turn if turn > high else high
        loud[k] = high - low > limits[0]
        for channel in voltages:
            loud[k] |= abs(row[channel] - old[channel]) > limits[1] * old[channel]
            old[channel] = row[channel]


@kernel
def _score_moves(
    values: Floats,
    floor: Floats,
    done: int,
    recent: Floats,
    state: Floats,
    rules: tuple[float, float, float],
    top: Floats,
    scores: Floats,
) -> None:
    """The usual move is learnt from older ones, and capped, so that one fault does not hide the next."""
    pace, cap, unsure = rules
    usual, counts, squares = state[0], state[1], np.empty(values.shape[1])
    for k in range(len(scores)):
        at = done + k
        ring, row, d = state[2 + at % _MOVE], values[k], recent[at % _MOVE]
        a, b, c = recent[(at + 1) % _MOVE], recent[(at + 2) % _MOVE], recent[(at + 4) % _MOVE]
        for channel in range(len(squares)):
            d[channel] = row[channel]
        for channel in range(len(squares)):
            old, level, count = ring[channel], usual[channel], counts[channel]
            learns, known = old == old, count > 2
            counts[channel] = count = count + (1.0 if learns else 0.0)
            old = min(old, cap * (level + floor[channel])) if known else old
            usual[channel] = level + max(pace, 1 / count) * (old - level) if learns else level
        for channel in range(len(squares)):
            ring[channel] = 0.25 * (c[channel] + row[channel] - a[channel] - b[channel]) ** 2
        for channel in range(len(squares)):
            count = counts[channel]
            square = ring[channel] * count / ((usual[channel] + floor[channel]) * (count + unsure))
            squares[channel] = square if (count > 3) & (square == square) else 0.0
        scores[k] = loudest(squares, top)
