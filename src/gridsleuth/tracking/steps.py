"""Find the disturbances in a stream of frames. No network is needed, and how the stream is cut does not matter."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np

from gridsleuth.identify.step_tuning import USUAL_TUNING, StepTuning
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.recording import Column, Frames, Recording
from gridsleuth.tracking import edges, swings
from gridsleuth.tracking.cadence import Resampler, is_noise_free, is_uneven
from gridsleuth.tracking.faults import find_fault, is_sagging
from gridsleuth.tracking.onsets import Onsets
from gridsleuth.tracking.sawtooth import sawtooth_pmus
from gridsleuth.tracking.signals import Derotator, History
from gridsleuth.tracking.spans import Sensors, least_variances, pmu_numbers
from gridsleuth.tracking.spans import Step as Step
from gridsleuth.tracking.triggers import Scale, Trigger, joined


class _Alarm(IntEnum):
    GAP = 0
    FINE = 1  # a fitted step
    COARSE = 2
    ABRUPT = 3  # a sharp move: a fault, or a step too near another for the fit
    END = 4  # the first or last rows of a slow recording, which the fit does not reach
    LARGE = 5
    RELEASE = 6  # a faint step has waited long enough for a large swing to follow


class StepDetector:
    """`history` holds the signals, evenly spaced even if the rows were not. Its owner says what to forget."""

    def __init__(self, columns: Sequence[Column], tuning: StepTuning = USUAL_TUNING) -> None:
        self.columns, self.tuning, self.history = columns, tuning, History()
        self.now_s, self.frame_s = -math.inf, 1 / tuning.usual_rate
        self._derotate, self._pmu = Derotator(columns, tuning), pmu_numbers(columns)
        self._rotation = History()  # what was taken out of each frame of the history
        self._first = Frames(np.empty(0), np.empty((0, len(columns) + 1)))  # rows, until the rate is known
        self._sensors: Sensors | None = None
        self._resample: Resampler | None = None
        self._waiting: list[tuple[Trigger, _Alarm]] = []
        self._last: Step | None = None
        self._held: Step | None = None
        self._fed_s = self._disturbed_s = self._undecided_s = -math.inf

    @property
    def sample_s(self) -> float:
        return self.frame_s * max(int(self.tuning.rate_slack / self.tuning.usual_rate / self.frame_s), 1)

    @property
    def lag_s(self) -> float:
        """Every step older than this has been reported."""
        return (self.tuning.side + 7) * self.tuning.coarse * self.sample_s

    def feed(self, frames: Frames, last: bool = False) -> list[Step]:
        """The steps that these frames complete, in order. `last` says that no more will come."""
        signals, rotation = self._derotate.with_rotation(frames)
        if len(frames.offsets):
            self.now_s = float(frames.offsets[-1])
        if self._sensors is None:
            self._first = joined(self._first, _beside(signals, rotation))
            if len(self._first.offsets) < (4 if last else self.tuning.warm_up):
                self._keep(signals, rotation)
                return []
            signals, rotation = _apart(self._start(self._first))
        if self._resample:
            signals, rotation = _apart(self._resample(_beside(signals, rotation)))
        self._keep(signals, rotation)
        self._watch(signals, last)
        steps: list[Step] = []
        while self._waiting and (last or self._waiting[0][0].due_s <= self.now_s):
            steps += self._advance(*heapq.heappop(self._waiting))
        return steps

    def likeliest_step(self, start_s: float, end_s: float) -> Step | None:
        """Where in this span a sharp step common to the channels is likeliest, however faint it is."""
        sensors = self._sensors
        return sensors and edges.likeliest_step(self.history.between(start_s, end_s), start_s, end_s, sensors)

    def steady_until(self, start_s: float, end_s: float) -> float:
        """The time up to which this span, which starts at a step's end, is one ringdown around one level."""
        sensors = self._sensors
        until_s = swings.steady_until(self.history.between(start_s, end_s), sensors) if sensors else None
        return end_s if until_s is None else until_s

    def sawtooth_columns(self, start_s: float, end_s: float) -> Bools:
        """The angle columns of each PMU whose angles ramp against the others' and reset repeatedly in this span.

        In `history` a current's two columns are its real and imaginary part, and the clock spoils both.
        """
        if self._sensors is None:
            return np.zeros(len(self.columns), bool)
        pmus = sawtooth_pmus(*self._between(start_s, end_s), self._sensors)
        return np.isin(self._pmu, pmus) & np.isin(self._derotate.quantity, ("va", "ia"))

    def readings(self, start_s: float, end_s: float) -> Frames:
        """The history's frames with their common rotation, in the units in which they came."""
        return self._derotate.restored(*self._between(start_s, end_s))

    def steps_without(self, left_out: Bools, start_s: float, end_s: float) -> list[Step]:
        """The steps that the other columns show in this span. A sawtooth's resets are gone, and hide none."""
        readings, kept = self.readings(start_s, end_s), np.flatnonzero(~left_out)
        if not len(kept):
            return []
        detector = StepDetector([self.columns[k] for k in kept.tolist()], self.tuning)
        return detector.feed(Frames(readings.offsets, readings.values[:, kept]), last=True)

    def _between(self, start_s: float, end_s: float) -> tuple[Frames, Floats]:
        return self.history.between(start_s, end_s), self._rotation.between(start_s, end_s).values[:, 0]

    def _keep(self, signals: Frames, rotation: Floats) -> None:
        if len(rotation):
            self.history.append(signals)
            self._rotation.append(Frames(signals.offsets, rotation[:, None]))
            self._rotation.forget(self.history.start_s)

    def _start(self, rows: Frames) -> Frames:
        """Learn the rate and the channels' sizes, and return the rows to begin the history with."""
        tuning, derotate = self.tuning, self._derotate
        first = Frames(rows.offsets[: tuning.warm_up], rows.values[: tuning.warm_up, :-1])
        floor, uneven = least_variances(derotate, first, tuning.resolution), is_uneven(first.offsets, tuning)
        if not uneven:
            self.frame_s = float(np.median(np.diff(first.offsets)))
        if uneven or is_noise_free(first, floor):
            self._resample = Resampler(self.frame_s, np.append(np.sqrt(floor), np.inf), uneven, tuning)
        parts = derotate.magnitudes[derotate.planar], derotate.angles[derotate.planar]
        self._sensors = Sensors(
            derotate.quantity, self._pmu, floor, *parts, self.frame_s, self.sample_s, tuning
        )
        allowance = tuning.per_channel * math.log(max(np.isfinite(floor).sum(), 1))
        is_slow = tuning.prompt_s / (tuning.side + tuning.smear + 1) < self.frame_s <= tuning.slowest_jump_s
        hurry = min(int(tuning.prompt_s / self.frame_s + 0.01), tuning.side) if is_slow else 0
        fine_s, coarse_s = self.sample_s * (self.sample_s > self.frame_s), tuning.coarse * self.sample_s
        self._fine = Scale(
            fine_s, tuning.smear, self.frame_s, floor, tuning.fine_threshold + allowance, tuning, hurry
        )
        self._coarse = Scale(coarse_s, 1, self.frame_s, floor, tuning.coarse_threshold + allowance, tuning)
        self._onsets = Onsets(self._sensors, tuning.onset_threshold + allowance)
        self._watch_end(float(rows.offsets[0]), 1)
        self.history.clear()
        self._rotation.clear()
        return rows

    def _raise(self, alarm: _Alarm, trigger: Trigger) -> None:
        heapq.heappush(self._waiting, (trigger, alarm))

    def _watch(self, fresh: Frames, last: bool) -> None:
        tuning, sample_s = self.tuning, self.sample_s
        samples, means = self._fine.sampled(fresh, last), self._coarse.sampled(fresh, last)
        wait_s = tuning.longest_fault_s + tuning.filter_reach_s  # until a fault would be over
        fitted_s = max(wait_s, (tuning.side + tuning.smear + 2) * sample_s)  # and a step fitted
        for trigger in self._fine.feed(samples, last):
            self._raise(_Alarm.FINE, trigger._replace(due_s=max(trigger.due_s, trigger.offset_s + wait_s)))
        for trigger in self._coarse.feed(means, last):
            self._raise(_Alarm.COARSE, trigger)
        for offset_s in self._onsets.abrupt(samples):
            self._raise(_Alarm.ABRUPT, Trigger(offset_s + fitted_s, offset_s, tuning.smear * sample_s, 0.0))
        for start_s, end_s in self._onsets.large(means):
            self._raise(
                _Alarm.LARGE, Trigger(end_s + self._coarse.width_s + fitted_s, end_s, end_s - start_s, 0.0)
            )
        offsets = np.append(self._fed_s, fresh.offsets)
        long = np.diff(offsets) > max(tuning.long_gap_s, tuning.long_gap_frames * self.frame_s)
        for start_s, end_s in (offsets[k : k + 2].tolist() for k in np.flatnonzero(long)):
            if start_s > -math.inf:
                self._raise(_Alarm.GAP, Trigger(end_s, end_s, end_s - start_s, 0.0))
        self._fed_s = float(offsets[-1])
        if last:
            self._watch_end(self.now_s, -1)

    def _watch_end(self, end_s: float, inwards: int) -> None:
        if self.frame_s > self.tuning.slowest_jump_s:
            reach_s = 0.5 * (self.tuning.side + self.tuning.smear) * self.frame_s
            self._raise(_Alarm.END, Trigger(end_s + 4 * reach_s, end_s + inwards * reach_s, reach_s, 0.0))

    def _advance(self, trigger: Trigger, alarm: _Alarm) -> list[Step]:
        """A faint step is held back for a moment, because a large swing after it makes it clear."""
        held, tuning = self._held, self.tuning
        if alarm == _Alarm.RELEASE:
            if held is None or held.offset_s != trigger.offset_s:
                return []
            self._held = None
            return [held]
        step = self._large(trigger) if alarm == _Alarm.LARGE else self._examine(trigger, alarm)
        if step is None:
            return []
        if alarm == _Alarm.LARGE and held:
            step, held = replace(held, score=step.score), None
        self._last, self._held = step, None
        if step.score >= tuning.clear:
            self._disturbed_s = step.end_s
        elif not step.gap:
            self._held, due_s = step, step.offset_s + self.lag_s - 2 * self._coarse.width_s
            self._raise(_Alarm.RELEASE, Trigger(max(due_s, trigger.due_s), step.offset_s, 0.0, 0.0))
        return [one for one in (held, step) if one and one is not self._held]

    def _large(self, trigger: Trigger) -> Step | None:
        """A large movement that no clear step has announced. While it lasts, it is one disturbance."""
        assert self._sensors is not None
        if trigger.offset_s < self._disturbed_s + self.tuning.ringdown_s + trigger.reach_s:
            self._disturbed_s = max(self._disturbed_s, trigger.offset_s - trigger.reach_s)
            return None
        if trigger.due_s <= self._undecided_s:
            return None
        since_s, width_s = trigger.offset_s - trigger.reach_s, self._coarse.width_s
        free_s = self._last.end_s if self._last and not self._held else -math.inf
        span = max(since_s - width_s, free_s), trigger.offset_s + width_s
        return swings.large_swing(*self._between(*span), self._sensors)

    def _examine(self, trigger: Trigger, alarm: _Alarm) -> Step | None:
        tuning, sensors, last, sample_s = self.tuning, self._sensors, self._last, self.sample_s
        assert sensors is not None
        due_s, offset_s, reach_s, score = trigger
        if alarm == _Alarm.GAP:
            return Step(offset_s, offset_s - reach_s + 1e-9, offset_s - 1e-9, 0.0, gap=True)
        free_s = last.end_s if last else -math.inf
        is_ringing = offset_s < self._disturbed_s + tuning.ringdown_s
        if offset_s <= free_s - (reach_s if alarm == _Alarm.END else 0.0):
            return None
        if alarm in (_Alarm.FINE, _Alarm.ABRUPT):
            frames = self.history.between(max(offset_s - tuning.noise_samples * sample_s, free_s), due_s)
            fault = find_fault(
                frames,
                max(offset_s - reach_s - tuning.longest_fault_s, free_s + sample_s),
                is_ringing,
                sensors,
            )
            patience_s = offset_s + tuning.longest_deep_fault_s + tuning.filter_reach_s
            unfinished = (
                fault.end_s >= due_s - sample_s if fault else is_sagging(frames, offset_s - reach_s, sensors)
            )
            if unfinished and due_s < patience_s:
                self._undecided_s = min(due_s + tuning.smear * sample_s, patience_s)
                self._raise(alarm, trigger._replace(due_s=self._undecided_s))
                return None
            if fault and fault.start_s > offset_s:  # which may be what raised the alarm, or follow a step
                frames = self.history.between(max(offset_s - tuning.side * sample_s, free_s), fault.start_s)
                if step := self._clear_step(frames, trigger):
                    return step
            if fault:
                return fault
        scale = tuning.coarse if alarm == _Alarm.COARSE else 1
        margin_s = reach_s + tuning.side * sample_s * min(scale, 2)
        frames = self.history.between(
            max(offset_s - margin_s, free_s), min(due_s, offset_s + margin_s + sample_s)
        )
        # The fit's window holds the last step, unless that was a gap.
        hidden = offset_s < free_s + (tuning.side + tuning.shadow) * sample_s * scale
        is_fitted = alarm in (_Alarm.FINE, _Alarm.COARSE) and (
            not hidden or (last and last.gap and scale == 1)
        )
        follows = (
            last and not last.gap and offset_s < free_s + max(tuning.dead_time_s, 3 * tuning.side * sample_s)
        )
        is_middling = not is_fitted or score < tuning.clear_nearby
        is_cramped = alarm == _Alarm.END or (follows and scale == 1)
        if is_middling and is_cramped and (step := self._clear_step(frames, trigger)):
            return step
        if not is_fitted:
            return None
        # A swing can pass for a middling step, and the start of a ramp for any on the coarse scale.
        if scale > 1 or (is_ringing and is_middling):
            score = min(score, math.nextafter(tuning.clear, 0))
        return edges.locate(frames, offset_s, reach_s, score, sensors)

    def _clear_step(self, frames: Frames, trigger: Trigger) -> Step | None:
        assert self._sensors is not None
        span = trigger.offset_s - trigger.reach_s, trigger.offset_s + trigger.reach_s
        step = edges.likeliest_step(frames, *span, self._sensors)
        return step if step and step.score >= self.tuning.clear_nearby else None


def _beside(signals: Frames, rotation: Floats) -> Frames:
    return Frames(signals.offsets, np.column_stack([signals.values, rotation]))


def _apart(rows: Frames) -> tuple[Frames, Floats]:
    return Frames(rows.offsets, np.ascontiguousarray(rows.values[:, :-1])), rows.values[:, -1].copy()


def find_steps(recording: Recording) -> list[float]:
    """The offsets in seconds of the clear steps, and the starts of the faults, in a recording."""
    detector, found = StepDetector(recording.columns), []
    waiting: list[Step] = []
    clear, reach_s = detector.tuning.clear, detector.tuning.sawtooth_s
    pmus, checked_s = pmu_numbers(recording.columns), -math.inf

    def settle(steps: list[Step], known_s: float) -> None:
        nonlocal checked_s
        waiting.extend(step for step in steps if step.score >= clear)
        while waiting and waiting[0].offset_s + reach_s < known_s:
            step = waiting.pop(0)
            if step.offset_s <= checked_s:
                continue
            span = step.offset_s - reach_s, step.offset_s + reach_s
            bad = detector.sawtooth_columns(*span)
            if not bad.any():
                found.append(step)
                continue
            whole = np.isin(pmus, pmus[bad])  # a large reset dents the PMU's magnitudes too
            others = detector.steps_without(bad if whole.all() else whole, *span)
            since_s = max(checked_s, found[-1].end_s if found else -math.inf, step.offset_s - 0.5 * reach_s)
            checked_s = step.offset_s + 0.5 * reach_s
            found.extend(one for one in others if one.score >= clear and since_s < one.offset_s <= checked_s)

    for block in recording.blocks():
        settle(detector.feed(block), detector.now_s - detector.lag_s)
        detector.history.forget(detector.now_s - 2 * (detector.lag_s + reach_s))
    settle(detector.feed(Frames(np.empty(0), np.empty((0, len(recording.columns)))), last=True), math.inf)
    return [step.fault_s or step.offset_s for step in found]
