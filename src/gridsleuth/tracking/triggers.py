"""A step fitted on top of a local quadratic, at every frame and channel, on one time scale.

A step counts in units of the largest of three scales: the channel's noise, the spread that this same estimate
has had lately, and the misfit of this window. Ringdown and wandering loads raise the last two, and so stay quiet.
"""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from gridsleuth.identify.step_tuning import StepTuning
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.recording import Frames
from gridsleuth.sparse.compiler import helper, kernel


class Trigger(NamedTuple):
    due_s: float  # when the data that raised it was complete
    offset_s: float
    reach_s: float  # the step lies within this of the offset
    score: float


class Scale:
    """Looks at means over `width_s` seconds, or at single frames if that is 0. `guard` samples are skipped.

    With `hurry`, a sudden step already triggers that many samples after it.
    """

    def __init__(
        self,
        width_s: float,
        guard: int,
        frame_s: float,
        floor: Floats,
        threshold: float,
        tuning: StepTuning,
        hurry: int = 0,
    ) -> None:
        self.hurry, self.tuning = hurry, tuning
        self._record = np.array(
            [tuple(asdict(tuning).values())], [(k, type(v)) for k, v in asdict(StepTuning()).items()]
        )
        side, peak = tuning.side, tuning.peak_reach
        self.width_s, self.guard, self.threshold, self.floor = width_s, guard, threshold, floor
        self.sample_s, self.frame_s = width_s or frame_s, frame_s
        self.length = 2 * side + guard
        empty = Frames(np.empty(0), np.empty((0, len(floor))))
        self._unbinned = self._samples = empty
        self._spreads = np.zeros((5 + 3 * side, len(floor)))  # noise, spread, their counts, recent; a ring
        self._spreads[5:] = np.nan
        self._windows = 0
        self._scores, self._times = np.zeros(2 * peak), np.zeros((2 * peak, 3))

    def feed(self, samples: Frames, last: bool = False) -> list[Trigger]:
        if not (len(samples.offsets) or last):
            return []
        side, peak = self.tuning.side, self.tuning.peak_reach
        samples = joined(self._samples, samples)
        count = max(len(samples.offsets) - self.length + 1, 0)
        scores, sudden = np.zeros(count + last * peak), np.zeros(count)
        _score_windows(
            samples.offsets,
            samples.values,
            self.guard,
            self.floor,
            self.sample_s,
            self._windows,
            self._spreads,
            scores[:count],
            self.hurry,
            sudden,
            self._record,
        )
        self._windows += count
        self._samples = Frames(samples.offsets[count:], samples.values[count:].copy())
        at = np.arange(count)
        before, after = samples.offsets[at + side - 1], samples.offsets[at + side + self.guard]
        reach = 0.5 * (after - before) + self.tuning.reach * self.sample_s
        times = np.column_stack(
            [samples.offsets[at + self.length - 1] + self.width_s, 0.5 * (before + after), reach]
        )
        scores = np.concatenate([self._scores, scores])
        times = np.vstack([self._times, times, np.full((last * peak, 3), np.inf)])
        self._scores, self._times = scores[-2 * peak :], times[-2 * peak :]
        loud = peak + np.flatnonzero(scores[peak:-peak] > self.threshold)
        peaks = [k for k in loud.tolist() if scores[k - peak : k + peak + 1].argmax() == peak]
        newest, reach_s = samples.offsets[self.length - 1 :], self.tuning.reach * self.sample_s
        return [Trigger(times[k + peak, 0], times[k, 1], times[k, 2], scores[k]) for k in peaks] + [
            Trigger(newest[k], samples.offsets[k + self.length - self.hurry], reach_s, sudden[k])
            for k in np.flatnonzero(sudden > self.tuning.sudden).tolist()
        ]

    def sampled(self, signals: Frames, last: bool) -> Frames:
        """The samples that these frames complete, for `feed`."""
        if not self.width_s:
            return signals
        head = self._unbinned  # not joined to the new frames, which would copy them all
        offsets = np.concatenate([head.offsets, signals.offsets])
        bins = np.floor((offsets + 0.5 * self.frame_s) / self.width_s)
        edges = np.flatnonzero(np.diff(bins, prepend=-np.inf, append=np.inf if last else bins[-1:]))
        done, count = edges[-1] if len(edges) else 0, max(len(edges) - 1, 0)
        left = head.values[done:], signals.values[max(done - len(head.offsets), 0) :]
        self._unbinned = Frames(offsets[done:], np.concatenate(left))
        means = Frames(np.empty(count), np.empty((count, len(self.floor))))
        if count:
            _bin_means(offsets, head.values, signals.values, edges, means.offsets, means.values)
        return means


def joined(one: Frames, other: Frames) -> Frames:
    return Frames(np.concatenate([one.offsets, other.offsets]), np.concatenate([one.values, other.values]))


@kernel
def _bin_means(
    offsets: Floats, head: Floats, values: Floats, edges: Ints, mean_offsets: Floats, means: Floats
) -> None:
    """A bin that lacks more than a third of a channel's frames has no mean for it."""
    counts = np.empty(values.shape[1])
    for k in range(len(means)):
        mean, frames, mean_offsets[k] = means[k], edges[k + 1] - edges[k], 0.0
        for channel in range(len(mean)):
            mean[channel] = counts[channel] = 0.0
        for frame in range(edges[k], edges[k + 1]):
            mean_offsets[k] += offsets[frame] / frames
            row = head[frame] if frame < len(head) else values[frame - len(head)]
            for channel in range(len(mean)):
                present = row[channel] == row[channel]
                mean[channel] += row[channel] if present else 0.0
                counts[channel] += 1.0 if present else 0.0
        for channel in range(len(mean)):
            mean[channel] = mean[channel] / counts[channel] if 3 * counts[channel] > 2 * frames else np.nan


@helper
def _orthonormal(times: Floats, side: int, used: Bools, basis: Floats) -> None:
    """1, t, t² and a step, by Gram and Schmidt, over the samples in use."""
    for j in range(4):
        for i in range(len(times)):
            t = (times[i] - times[side]) / (times[-1] - times[0])
            basis[j, i] = used[i] * (
                1.0 if j == 0 else t if j == 1 else t * t if j == 2 else 1.0 * (i >= side)
            )
        for earlier in range(j + 1):
            product = 0.0
            for i in range(len(times)):
                product += basis[j, i] * basis[earlier, i]
            for i in range(len(times)):
                if earlier < j:
                    basis[j, i] -= product * basis[earlier, i]
                else:
                    basis[j, i] /= np.sqrt(product + 1e-300)


@helper
def loudest(squares: Floats, top: Floats) -> float:
    for k in range(len(top)):
        top[k] = 0.0
    least = 0.0
    for square in squares:
        if square > least:
            for k in range(len(top)):
                top[k], square = max(top[k], square), min(top[k], square)
            least = top[-1]
    mean = 0.0
    for square in top:
        mean += square / len(top)
    return mean


@helper
def _suddenness(values: Floats, window: int, channel: int, first: int, noise: float, fewest: int) -> float:
    """The squared move over the two frames from `first` on, against the moves before it."""
    count = trend = calm = 0.0
    for i in range(window + 1, window + first):
        move = values[i, channel] - values[i - 1, channel]
        if move == move:
            count, trend, calm = count + 1, trend + move, calm + move * move
    trend /= count
    jump = values[window + first + 1, channel] - values[window + first - 1, channel] - 2 * trend
    if count < fewest or np.isnan(jump):
        return 0.0
    # The error of a trend counts twice over two frames.
    return float(jump * jump / max(2 * noise, 4 * (calm / count - trend * trend)))


@kernel
def _score_windows(
    offsets: Floats,
    values: Floats,
    guard: int,
    floor: Floats,
    sample_s: float,
    done: int,
    spreads: Floats,
    scores: Floats,
    hurry: int,
    sudden: Floats,
    record: Any,
) -> None:
    tuning = record[0]
    side, rate = tuning.side, sample_s / tuning.memory_s
    lag, kept = side + 2, 3 * side  # windows `lag` old are recent, and hold none of a step that is here now
    spread_cap, noise_cap, recent_weight = tuning.spread_cap, tuning.noise_cap, tuning.recent_weight
    unsure_windows = tuning.unsure_windows
    channels, length = values.shape[1], 2 * side + guard
    whole, used, wanted = np.zeros(length, np.bool_), np.zeros(length, np.bool_), np.zeros(length, np.bool_)
    for i in range(length):
        whole[i] = i < side or i >= side + guard
    basis, partial = np.empty((4, length)), np.empty((4, length))
    steps = np.empty(channels)
    misfits = np.empty(channels)
    squares = np.empty(channels)
    top = np.empty(tuning.loudest)
    c0, c1, c2, lately = np.empty(channels), np.empty(channels), np.empty(channels), np.empty(channels)
    noise, spread, noise_count, spread_count = spreads[0], spreads[1], spreads[2], spreads[3]
    for window in range(len(scores)):
        times, origin = offsets[window : window + length], values[window]
        _orthonormal(times, side, whole, basis)
        for channel in range(channels):
            c0[channel] = c1[channel] = c2[channel] = steps[channel] = misfits[channel] = 0.0
        for i in range(1, length):
            row, b0, b1, b2, b3 = values[window + i], basis[0, i], basis[1, i], basis[2, i], basis[3, i]
            for channel in range(channels if whole[i] else 0):
                value = row[channel] - origin[channel]
                c0[channel] += b0 * value
                c1[channel] += b1 * value
                c2[channel] += b2 * value
                steps[channel] += b3 * value
                misfits[channel] += value * value
        for channel in range(channels):
            fitted = c0[channel] ** 2 + c1[channel] ** 2 + c2[channel] ** 2 + steps[channel] ** 2
            misfits[channel] = (misfits[channel] - fitted) / (2 * side - 4)

        used[side] = True  # never wanted, so the first channel with a gap gets a new basis
        for channel in range(channels):
            if misfits[channel] == misfits[channel] or floor[channel] == np.inf:
                continue
            before = after = 0
            same, level = True, 0.0
            for i in range(length):
                wanted[i] = whole[i] and not np.isnan(values[window + i, channel])
                before, after = before + (wanted[i] and i < side), after + (wanted[i] and i >= side)
                same = same and wanted[i] == used[i]
                level = values[window + i, channel] if wanted[i] else level
            steps[channel] = np.nan
            if min(before, after) < tuning.fewest:
                continue
            if not same:
                for i in range(length):
                    used[i] = wanted[i]
                _orthonormal(times, side, used, partial)
            left = 0.0
            for j in range(4):
                steps[channel] = 0.0
                for i in range(length):
                    value = values[window + i, channel] - level if used[i] else 0.0
                    steps[channel] += partial[j, i] * value
                    left += value * value if j == 0 else 0.0
                left -= steps[channel] ** 2
            misfits[channel] = left / (before + after - 4)

        # The spread learns from steps a window old, so that a real one cannot raise its own bar.
        ring = spreads[5 + (done + window) % kept]
        lagged = spreads[5 + (done + window - lag) % kept]
        recent = spreads[4]
        for channel in range(channels):
            old, misfit = ring[channel], misfits[channel]
            usual = max(max(noise[channel], spread[channel]), floor[channel])
            recent[channel] += (lagged[channel] if lagged[channel] > 0 else 0.0) - (old if old > 0 else 0.0)
            ring[channel] = square = steps[channel] ** 2
            learns = old == old
            spread_count[channel] += 1.0 if learns else 0.0
            pace = max(rate, 1 / (spread_count[channel] + length))
            spread[channel] += pace * (min(old, spread_cap * usual) - spread[channel]) if learns else 0.0
            learns = square == square
            unsure = 1 + unsure_windows / (noise_count[channel] + 2)
            squares[channel] = (
                square / (unsure * max(usual, misfit, recent_weight * recent[channel] / (kept - lag)))
                if learns
                else 0.0
            )
            lately[channel] = recent[channel] / (kept - lag) / usual
            capped = min(misfit, noise_cap * usual) if noise_count[channel] > 0 else misfit
            noise_count[channel] += 1.0 if learns else 0.0
            noise[channel] += (
                max(rate, 1 / noise_count[channel]) * (capped - noise[channel]) if learns else 0.0
            )
        scores[window] = loudest(squares, top)
        if scores[window] > tuning.fine_threshold:  # a lower one raises no trigger anyway
            scores[window] /= min(max(loudest(lately, top) / tuning.calm, 1.0), tuning.ringing)

        if hurry and times[-1] - times[length - hurry - 1] < (hurry + 0.5) * sample_s:
            for channel in range(channels):
                usual = max(max(noise[channel], spread[channel]), floor[channel])
                usual *= 1 + unsure_windows / (noise_count[channel] + 2)
                squares[channel] = _suddenness(values, window, channel, length - hurry, usual, tuning.fewest)
            sudden[window] = loudest(squares, top)
