"""Means and noise of spans of frames, from which the views make their observations."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gridsleuth.identify.observation import Observation, Span
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.recording import Frames
from gridsleuth.physics.probes import IA, IM, VA, VM, Probes
from gridsleuth.settings import LEAST_CURRENT_NOISE, Settings


class Signals(Protocol):
    """Frames without the common rotation, with each whole current as its real and imaginary parts."""

    def between(self, start_s: float, end_s: float) -> Frames: ...


class Disturbance(NamedTuple):
    span: Span  # the last frame before it, and the first after it
    quiet_from_s: float  # the end of the one before
    quiet_until_s: float  # the start of the next
    fault: bool = False
    gap: bool = False
    offset_s: float = 0.0  # of the switching
    fault_s: float | None = None  # how long the fault lasted
    sequel: Span | None = None  # a reclosing, or a return of the fault, that is a part of it
    reclosing: Span | None = None  # where a line may have closed again, if only faintly
    dead_time_s: float = 0.0

    @property
    def first_until_s(self) -> float:
        """The end of the plateau after the first switching."""
        return self.sequel[0] if self.sequel else self.quiet_until_s


class Mean(NamedTuple):
    level: Floats
    variance: Floats
    doubts: tuple[Floats, ...] = ()  # ways in which the level may be off, at one σ each


class Windows:
    def __init__(
        self,
        probes: Probes,
        settings: Settings,
        tuning: Tuning,
        history: Signals,
        raw: Callable[[float, float], Frames],
        frame_s: float,
        sample_s: float,
    ) -> None:
        self.probes, self.settings, self.tuning, self.history = probes, settings, tuning, history
        self.raw = raw  # the frames as they were read
        self.frame_s, self.sample_s, self.stretch = frame_s, sample_s, max(1.0, 3 * frame_s)
        self.along, self.across = probes.currents
        self.scale = np.where(np.isin(probes.quantity, (VA, IA)), 1.0, 1 / probes.to_file_units)
        self._least = tuning.steps.resolution

    def level(self, start_s: float, end_s: float) -> Floats:
        """The mean readings of a span."""
        return self.readings(self.mean(start_s, end_s).level)

    def observation(
        self,
        before: Mean,
        after: Mean,
        spans: tuple[Span, Span],
        weight: float,
        agitation: tuple[float, float] = (0.0, 0.0),
    ) -> Observation:
        variance = np.nan_to_num(before.variance + after.variance, nan=1.0) + self._least**2
        variance[self.along] = variance[self.across] = 0.5 * (variance[self.along] + variance[self.across])
        variance[(self.probes.quantity == IA) & (self.probes.magnitude_of < 0)] += (
            LEAST_CURRENT_NOISE / 4
        ) ** 2
        swings = [self.readings(after.level + doubt) for doubt in before.doubts + after.doubts]
        readings = self.readings(before.level), self.readings(after.level)
        return Observation(*readings, weight, variance, swings, agitation, spans=spans)

    def shaken(self, disturbance: Disturbance) -> float | None:
        """`Observation.shaken`, until the fault has been placed."""
        return self.tuning.unplaced_sag if disturbance.fault else None

    def prominence(self, before_s: Span, after_s: Span) -> float:
        """The largest change of level between two spans, as a multiple of how far that channel moves within them."""
        change = movement = variance = np.zeros(len(self.probes))
        for span in (self.history.between(*before_s), self.history.between(*after_s)):
            frames = Frames(span.offsets, span.values * self.scale)
            noise, (level, count) = self.noise(frames), average(frames.values, self.tuning.least_present)
            spread = average((frames.values - level) ** 2, self.tuning.least_present)[0]
            change, variance = level - change, variance + noise / count
            movement = movement + np.sqrt(np.maximum(spread - noise, 0.0))
        ratios = np.abs(change) / (movement + np.sqrt(variance) + self._least)
        return float(np.fmax.reduce(ratios[self.probes.informative], initial=0.0))

    def signals(self, start_s: float, end_s: float) -> Frames:
        """In per unit, with each current turned back by its own bus's swing so that averaging does not shorten it."""
        frames, own_angle = self.history.between(start_s, end_s), self.probes.voltage_angle_of[self.across]
        values = frames.values * self.scale
        swing = np.nan_to_num(values[:, own_angle] - average(values[:, own_angle])[0]) * (own_angle >= 0)
        currents = (values[:, self.along] + 1j * values[:, self.across]) * np.exp(-1j * swing)
        values[:, self.along], values[:, self.across] = currents.real, currents.imag
        return Frames(frames.offsets, values)

    def readings(self, level: Floats) -> Floats:
        readings, currents = level.copy(), level[self.along] + 1j * level[self.across]
        readings[self.along], readings[self.across] = np.abs(currents), np.angle(currents)
        return readings

    def mean(self, start_s: float, end_s: float, haste: float = 1.0) -> Mean:
        """A tapered mean, which an oscillation barely moves. What is left of trend and swing becomes doubt."""
        frames, tuning = self.signals(start_s, end_s), self.tuning
        count, noise, doubts = len(frames.offsets), self.noise(frames), []
        phase = (np.arange(count) + 0.5) / max(count, 1)
        taper = np.sin(np.pi * phase)
        level, effective = average(frames.values, tuning.least_present, taper)
        if count >= (pieces := tuning.swing_pieces):
            deviations = np.nan_to_num(frames.values - level)
            doubts.append(
                tuning.trend_doubt * (taper * np.sign(phase - 0.5)) @ deviations / (0.5 * taper.sum())
            )
            smooth = np.add.reduceat(deviations, np.arange(pieces) * count // pieces) * pieces / count
            scaled = smooth / np.sqrt(np.nan_to_num(noise, nan=1.0) + self._least**2)
            shapes = np.linalg.eigh(scaled @ scaled.T)[1][:, -tuning.swing_shapes :]
            doubts += list(tuning.swing_doubt * shapes.T @ smooth / np.sqrt(pieces))
        swing = average((frames.values - level) ** 2, tuning.least_present, taper)[0]
        return Mean(
            level,
            noise / effective + (haste * tuning.own_swing) ** 2 * swing,
            tuple(haste * one for one in doubts),
        )

    def noise(self, frames: Frames) -> Floats:
        """The variance per frame that a long mean sees: from means of three frames, as filtered noise is correlated."""
        quantity, settings, tuning = self.probes.quantity, self.settings, self.tuning
        size = 3 * round(self.sample_s / self.frame_s) if len(frames.offsets) >= 30 else 1
        means = (
            frames.values[: len(frames.offsets) // size * size].reshape(-1, size, len(quantity)).mean(axis=1)
        )
        bends = np.diff(means, 3, axis=0) ** 2 * size / 20  # a third difference has 20 times the variance
        estimate = average(bends, tuning.least_present / 3)[0]
        estimate = average(np.minimum(bends, tuning.noise_outlier * estimate), tuning.least_present / 3)[0]
        sizes = np.abs(np.nan_to_num(average(frames.values)[0]))
        sizes[self.along] = sizes[self.across] = np.hypot(sizes[self.along], sizes[self.across])
        usual = np.maximum(settings.current_sd * sizes, LEAST_CURRENT_NOISE) ** 2
        usual[quantity == VM], usual[quantity == VA] = settings.magnitude_sd**2, settings.angle_sd**2
        groups: list[tuple[Bools, float | None]] = [
            (quantity == VM, settings.noise_magnitude),
            (quantity == VA, settings.noise_angle),
            (quantity >= IM, settings.noise_current),
        ]
        for group, given in groups:
            known = group & np.isfinite(estimate)
            if given is None and known.any() and len(bends) >= 4:
                typical = np.median(estimate[known] / usual[known]) * usual[group]
                usual[group] = np.where(np.isnan(estimate[group]), typical, estimate[group])
        return np.asarray(usual)


def average(values: Floats, least_share: float = 0.0, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """Each column's weighted mean and effective count; NaN where too much of the weight is missing."""
    there, weights = ~np.isnan(values), np.ones(len(values)) if weights is None else weights
    total = weights @ there
    total = np.where(total > least_share * weights.sum(), total, np.nan)
    return weights @ np.where(there, values, 0.0) / total, total**2 / np.maximum(weights**2 @ there, 1e-300)
