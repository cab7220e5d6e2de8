"""Find the disturbances in a stream of frames. No network is needed, and how the stream is cut does not matter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridsleuth.identify.step_tuning import USUAL_TUNING, StepTuning
from gridsleuth.model.arrays import Floats
from gridsleuth.model.recording import Column, Frames, Recording
from gridsleuth.tracking.signals import Derotator, History
from gridsleuth.tracking.triggers import Scale, Trigger

CLEAR, SMEAR, SIDE = USUAL_TUNING.clear, USUAL_TUNING.smear, USUAL_TUNING.side
RESOLUTION, SLOWEST_JUMP_S = USUAL_TUNING.resolution, USUAL_TUNING.slowest_jump_s


@dataclass(frozen=True)
class Step:
    offset_s: float  # of the first frame that is mostly after the switching; after a fault, its clearing
    start_s: float  # the last frame before the disturbance
    end_s: float  # the first frame after it
    score: float
    fault_s: float | None = None  # the first frame of a fault
    gap: bool = False  # frames are missing here, and something may have changed meanwhile

    @property
    def fault(self) -> bool:
        return self.fault_s is not None


class StepDetector:
    def __init__(self, columns: Sequence[Column], tuning: StepTuning = USUAL_TUNING) -> None:
        self.tuning = tuning
        self.history, self.now_s, self.frame_s = History(), -math.inf, 1 / tuning.usual_rate
        self._derotate = Derotator(columns, tuning)
        self._voltages = np.flatnonzero(self._derotate.quantity == "vm")
        self._scales: list[Scale] = []
        self._waiting: list[tuple[Trigger, str]] = []
        self._fed_s, self._recent = -math.inf, Frames(np.empty(0), np.empty((0, len(self._voltages))))
        self._last: Step | None = None

    @property
    def sample_s(self) -> float:
        return self.frame_s * max(int(self.tuning.rate_slack / self.tuning.usual_rate / self.frame_s), 1)

    @property
    def lag_s(self) -> float:
        """Every step older than this has been reported."""
        return (self.tuning.side + 7) * self.tuning.coarse * self.sample_s

    def feed(self, frames: Frames, last: bool = False) -> list[Step]:
        """The steps that these frames complete, in order. `last` says that no more will come."""
        if len(frames.offsets):
            self.history.append(self._derotate(frames))
            self.now_s = float(frames.offsets[-1])
        if self.now_s == -math.inf:
            return []
        fresh = self.history.between(math.nextafter(self._fed_s, math.inf), math.inf)
        if not self._scales:
            if len(fresh.offsets) < self.tuning.warm_up:
                return []
            self._start(Frames(fresh.offsets[: self.tuning.warm_up], fresh.values[: self.tuning.warm_up]))
        for scale, kind in zip(self._scales, ("fine", "coarse"), strict=True):
            self._waiting += [(trigger, kind) for trigger in scale.feed(fresh, last)]
        self._watch_for_sags_and_gaps(fresh)
        self._fed_s = self.now_s
        self._waiting.sort()
        steps = []
        while self._waiting and (last or self._waiting[0][0].due_s <= self.now_s):
            if step := self._examine(*self._waiting.pop(0)):
                self._last = step
                steps.append(step)
        return steps

    def _start(self, first: Frames) -> None:
        tuning = self.tuning
        self.frame_s = float(np.median(np.diff(first.offsets)))
        quantity, sizes = self._derotate.quantity, np.fmax.reduce(np.abs(first.values), axis=0)
        floor = np.full(len(quantity), np.inf)
        for group in (("vm",), ("im", "ia"), ("p", "q")):
            known = np.isin(quantity, group) & (sizes > 0)
            typical = np.median(sizes[known]) if known.any() else 1.0
            floor[np.isin(quantity, group)] = (
                typical if group != ("vm",) else np.where(known, sizes, typical)[quantity == "vm"]
            )
        floor[self._derotate.angles[~self._derotate.planar]] = 1.0
        self._floor = (tuning.resolution * floor) ** 2
        spread = tuning.per_channel * math.log(max(np.isfinite(floor).sum(), 1))
        fine = self.sample_s if self.sample_s > self.frame_s else 0.0
        is_slow = tuning.prompt_s / (tuning.side + tuning.smear + 1) < self.frame_s <= tuning.slowest_jump_s
        hurry = min(int(tuning.prompt_s / self.frame_s + 0.01), tuning.side) if is_slow else 0
        self._scales = [
            Scale(
                fine,
                tuning.smear,
                self.frame_s,
                self._floor,
                tuning.fine_threshold + spread,
                tuning,
                hurry,
            ),
            Scale(
                tuning.coarse * self.sample_s,
                1,
                self.frame_s,
                self._floor,
                tuning.coarse_threshold + spread,
                tuning,
            ),
        ]

    def _watch_for_sags_and_gaps(self, fresh: Frames) -> None:
        tuning = self.tuning
        lag, known = tuning.smear * round(self.sample_s / self.frame_s), len(self._recent.offsets)
        offsets = np.concatenate([self._recent.offsets, fresh.offsets])
        voltages = np.concatenate([self._recent.values, fresh.values[:, self._voltages]])
        self._recent = Frames(offsets[-lag:], voltages[-lag:])
        for k in lag + np.flatnonzero((voltages[lag:] < (1 - tuning.sag) * voltages[:-lag]).any(axis=1)):
            self._waiting.append(
                (Trigger(offsets[k] + (tuning.side + 1) * self.sample_s, offsets[k], 0.0, math.inf), "sag")
            )
        for k in np.flatnonzero(
            np.diff(offsets) > max(tuning.long_gap_s, tuning.long_gap_frames * self.frame_s)
        ):
            if k + 1 >= known:
                middle, half = 0.5 * (offsets[k] + offsets[k + 1]), 0.5 * (offsets[k + 1] - offsets[k])
                self._waiting.append((Trigger(offsets[k + 1], middle, half, 0.0), "gap"))

    def _examine(self, trigger: Trigger, kind: str) -> Step | None:
        tuning = self.tuning
        if kind == "gap":
            start, end = trigger.offset_s - trigger.reach_s, trigger.offset_s + trigger.reach_s
            return Step(float(end), float(start) + 1e-9, float(end) - 1e-9, 0.0, gap=True)
        shadow = (tuning.side + tuning.shadow) * self.sample_s * (tuning.coarse if kind == "coarse" else 1)
        if self._last and trigger.offset_s < self._last.end_s + (
            0.0 if self._last.gap and kind != "coarse" else shadow
        ):
            return None
        if kind == "fine":  # the edge of a fault can trigger before the dip itself is due
            for sag in (
                one for one, its_kind in self._waiting if its_kind == "sag" and one.offset_s < trigger.due_s
            ):
                if fault := self._examine(sag._replace(due_s=trigger.due_s), "sag"):
                    return fault
        margin = trigger.reach_s + tuning.side * self.sample_s * (2 if kind == "coarse" else 1)
        frames = self.history.between(
            trigger.offset_s - margin, min(trigger.due_s, trigger.offset_s + margin + self.sample_s)
        )
        if kind == "sag":
            # A second of history tells a fault from the trough of an oscillation.
            since_s = max(
                trigger.offset_s - tuning.usual_rate * self.sample_s,
                self._last.end_s if self._last else -math.inf,
            )
            frames = self.history.between(since_s, trigger.due_s)
            return _fault(
                Frames(frames.offsets, frames.values[:, self._voltages]),
                trigger.offset_s,
                self.sample_s,
                tuning,
            )
        return _locate(
            frames, trigger, self._floor, tuning.smear * round(self.sample_s / self.frame_s), tuning
        )


def _filled(frames: Frames) -> Floats:
    """With short losses bridged. A channel that is mostly missing becomes zero."""
    values = frames.values.copy()
    for channel in np.flatnonzero(np.isnan(values).any(axis=0)):
        there = ~np.isnan(values[:, channel])
        enough = 2 * there.sum() > len(there)
        values[:, channel] = (
            np.interp(frames.offsets, frames.offsets[there], values[there, channel]) if enough else 0.0
        )
    return values


def _fault(voltages: Frames, onset_s: float, sample_s: float, tuning: StepTuning) -> Step | None:
    """A dip that ends as sharply as it began."""
    offsets, values = voltages.offsets, voltages.values
    early = offsets < onset_s - tuning.sag_lead * sample_s
    if early.sum() < 3:
        return None
    level, wobble = values[early].mean(axis=0), values[early].std(axis=0)
    depth = np.nan_to_num((level - np.fmin.reduce(values[~early], axis=0)) / np.maximum(level, 1e-12)) * (
        level > 0
    )
    seen = depth * level > tuning.sag_wobbles * wobble
    deepest = int((depth * seen).argmax())
    witnesses = (seen & (depth > max(tuning.witness_depth, tuning.witness_share * depth[deepest]))).sum()
    if (
        not seen[deepest]
        or depth[deepest] < tuning.sag
        or witnesses < (2 if np.isfinite(level).sum() > 2 else 1)
    ):
        return None
    dip = (level[deepest] - _filled(voltages)[:, deepest]) / (depth[deepest] * level[deepest])
    lowest, falls = int(dip.argmax()), dip - np.interp(offsets - sample_s, offsets, dip)
    recovered = lowest + np.flatnonzero(dip[lowest:] < tuning.recovered_depth)
    if not len(recovered) or falls[lowest : recovered[0] + 2].min() > -tuning.least_rise:
        return None
    end = min(offsets.searchsorted(offsets[recovered[0]] + tuning.sag_tail * sample_s), len(offsets) - 1)
    calm = int(np.flatnonzero(dip[: lowest + 1] < tuning.onset_depth).max(initial=0))
    clearing, start, onset = offsets[[recovered[0], max(calm - 1, 0), calm + 1]].tolist()
    return Step(clearing, start, float(offsets[end]), math.inf, onset)


def _locate(frames: Frames, trigger: Trigger, floor: Floats, smear: int, tuning: StepTuning) -> Step | None:
    """The likeliest frame for a sharp step and a change of slope, and then how far the step is spread."""
    offsets, watched = frames.offsets, np.isfinite(floor)
    values, t = _filled(Frames(offsets, frames.values[:, watched])), offsets - trigger.offset_s
    values -= values[:1]
    best: tuple[float, int] | None = None
    for first in np.flatnonzero(np.abs(t) <= trigger.reach_s).tolist():
        if 3 <= first <= len(t) - 3:
            after = np.arange(len(t)) >= first
            basis = np.column_stack([np.ones(len(t)), t, t * t, after * (t - t[first]), after])
            fit = np.linalg.pinv(basis) @ values
            misfit = ((values - basis @ fit) ** 2).mean(axis=0) + floor[watched]
            if best is None or np.log(misfit).sum() < best[0]:
                best = float(np.log(misfit).sum()), first
    if best is None:
        return None
    first = best[1]
    # Where the step stands out frame by frame, that shows its spread, also between PMUs whose filters differ.
    moves = np.diff(values, axis=0)
    moves -= np.median(moves, axis=0)
    energy = (moves**2 / (np.median(moves**2, axis=0) / 0.45 + 2 * floor[watched])).sum(axis=1)
    calm = np.median(energy)
    moving = energy > tuning.moving * calm + tuning.moving_share * energy[first - 1]
    start, end = first - 1, first
    while start > max(first - 2 - smear, 0) and moving[start - 1]:
        start -= 1
    while end < min(first + smear - 1, len(energy)) and moving[end]:
        end += 1
    return Step(float(offsets[first]), float(offsets[start]), float(offsets[end]), float(trigger.score))


def find_steps(recording: Recording) -> list[float]:
    """The offsets in seconds of the clear steps, and the starts of the faults, in a recording."""
    detector, steps = StepDetector(recording.columns), []
    for block in recording.blocks():
        steps += detector.feed(block)
        detector.history.forget(detector.now_s - 2 * detector.lag_s)
    steps += detector.feed(Frames(np.empty(0), np.empty((0, len(recording.columns)))), last=True)
    return [step.fault_s or step.offset_s for step in steps if step.score >= detector.tuning.clear]
