"""A PMU whose clock drifts and is put right again and again: its angles ramp against the others', and reset."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.recording import Frames
from gridsleuth.tracking.spans import MEDIAN_SQUARE, Sensors, filled, mean_square, sharp_part


def sawtooth_pmus(frames: Frames, rotation: Floats, sensors: Sensors) -> list[int]:
    """`rotation` is what was taken out of each frame."""
    tuning, offsets, n = sensors.tuning, frames.offsets, sensors.per_sample
    pmus, angles = _one_angle_each(frames, sensors)
    found: list[int] = []
    # The largest goes first, because it shifts the median that the others are held against.
    while len(pmus) > 1 and len(offsets) > 2 * tuning.side * n:
        moved = angles - angles[0]
        relative = moved - (np.median(moved, axis=1, keepdims=True) if len(pmus) > 2 else moved[:, ::-1])
        jumps = _jumps(offsets, relative, sensors)
        noise = np.sqrt(mean_square(np.diff(relative, 2, axis=0)) / 6 + tuning.resolution**2)
        # A reset stands out of the swing at the time, and the other PMUs do not share it.
        around = sliding_window_view(
            np.pad(jumps**2, ((2 * tuning.side * n,) * 2, (0, 0)), "reflect"), 4 * tuning.side * n + 1, 0
        )
        usual = (
            np.repeat(np.median(around[:: tuning.side * n], axis=2), tuning.side * n, axis=0)[: len(jumps)]
            / MEDIAN_SQUARE
        )
        shared = np.median(jumps**2, axis=1, keepdims=True) * (len(pmus) > 2)
        jumps *= jumps**2 > tuning.seen**2 * np.maximum(np.maximum(usual, shared), 2 * noise**2)
        resets = [
            (np.median(sign * jumps[rows, k]), k, rows)
            for sign in (1, -1)
            for k in np.flatnonzero((sign * jumps > 0).sum(axis=0) > 1).tolist()
            if len(rows := _resets(offsets, sign * relative[:, k], sign * jumps[:, k], noise[k], sensors))
        ]
        if not resets:
            break
        size, worst, rows = max(resets, key=lambda one: one[0])
        if len(pmus) == 2:  # only the angles as they were read can clear one of a pair
            own = np.abs(np.median(_jumps(offsets, angles + rotation[:, None], sensors)[rows], axis=0))
            return found + [int(pmu) for pmu in pmus[own > size * tuning.reset_tolerance / 2]]
        found.append(int(pmus[worst]))
        pmus, angles = np.delete(pmus, worst), np.delete(angles, worst, axis=1)
    return found


def _one_angle_each(frames: Frames, sensors: Sensors) -> tuple[Ints, Floats]:
    """The voltage's, or failing that the largest current's."""
    missing = np.isnan(frames.values).sum(axis=0)
    usable = np.isin(sensors.quantity, ("va", "ia")) & (2 * missing < len(frames.offsets))
    has_voltage = np.isin(sensors.pmu, sensors.pmu[usable & (sensors.quantity == "va")])
    values = filled(
        Frames(frames.offsets, np.where(has_voltage & (sensors.quantity != "va"), 0.0, frames.values))
    )
    real, imaginary = (part[~has_voltage[part]] for part in (sensors.real, sensors.imaginary))
    currents = values[:, real] + 1j * values[:, imaginary]
    merit = np.where(sensors.quantity == "va", np.inf, 0.0)
    merit[imaginary] = np.abs(currents).sum(axis=0)
    values[:, imaginary] = np.unwrap(np.angle(currents), axis=0)
    ranked = np.flatnonzero(usable)[np.argsort(-merit[usable], kind="stable")]
    pmus, best = np.unique(sensors.pmu[ranked], return_index=True)
    return pmus, values[:, ranked[best]]


def _jumps(offsets: Floats, angles: Floats, sensors: Sensors) -> Floats:
    """The sharp change across each frame, over as many samples as a filter may spread it."""
    n, rows = sensors.per_sample, np.arange(len(offsets))
    sharp = sharp_part(offsets, angles, (sensors.tuning.smear + 1) * n)
    return sharp[np.minimum(rows + n, len(rows) - 1)] - sharp[np.maximum(rows - 2 * n, 0)]


def _peaks(values: Floats, least: float, reach: int) -> Ints:
    padded = np.pad(values, reach)
    loud = np.flatnonzero(values > least).tolist()
    return np.array([k for k in loud if padded[k : k + 2 * reach + 1].argmax() == reach], np.int64)


def _resets(offsets: Floats, angle: Floats, jumps: Floats, noise: float, sensors: Sensors) -> Ints:
    """The frames of rises of one size, each of which the ramp up to the next takes back."""
    tuning, reach = sensors.tuning, sensors.tuning.smear * sensors.per_sample
    tolerance, none = tuning.reset_tolerance, np.empty(0, np.int64)
    peaks = _peaks(jumps, 0.0, reach)
    if len(peaks) < 2:
        return none
    alike = np.abs(np.log(jumps[peaks] / jumps[peaks][:, None])) < tolerance
    peaks = peaks[alike[alike.sum(axis=1).argmax()]]
    if len(peaks) < 2:
        return none
    spacings, size = np.diff(offsets[peaks]), np.median(jumps[peaks])
    period = np.sort(spacings)[(len(spacings) - 1) // 2]
    # The ramp takes a reset back in one period. A swing may hide that in some teeth, but not in all.
    starts = np.append(0, np.minimum(peaks + reach, len(angle) - 1))
    ends = np.append(peaks - reach, len(angle) - 1)
    long = offsets[np.maximum(ends, 0)] - offsets[starts] > tolerance * period - 2 * reach * sensors.frame_s
    ramps = 0
    for start, end in zip(starts[long].tolist(), ends[long].tolist(), strict=True):
        if end - start >= tuning.smear:
            t, tooth = offsets[start : end + 1] - offsets[start], angle[start : end + 1]
            line = np.polyfit(t, tooth, 1)
            is_straight = np.std(tooth - np.polyval(line, t)) < tuning.crooked * size + 2 * noise
            ramps += bool(is_straight and abs(line[0] * period + size) < tolerance * size)
    # Among many PMUs, one has two like jumps and one fitting slope by chance.
    returns = ramps > (len(peaks) == 2 and len(np.unique(sensors.pmu)) > 2)
    # Glitches and faults jump back.
    one_way = 2 * len(_peaks(-jumps[peaks[0] : peaks[-1] + reach], (1 - tolerance) * size, reach)) <= len(
        peaks
    )
    fills = (len(peaks) + 1) * period > (1 - tolerance) * (offsets[-1] - offsets[0])
    return peaks if one_way and returns and (fills or len(peaks) > 2) else none
