"""Changes that have no sharp edge: a large swing, and a second change amid the ringdown of a first."""

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.model.recording import Frames
from gridsleuth.tracking.spans import Sensors, Step, filled, mean_square


def large_swing(frames: Frames, rotation: Floats, sensors: Sensors) -> Step | None:
    """Its beginning, if the last frames lie far from the first. Medians make bad frames count for nothing."""
    tuning, ends = sensors.tuning, max(len(frames.offsets) // 5, 1)
    if len(frames.offsets) < tuning.side:
        return None
    values = filled(frames)
    moves = values - np.median(values[:ends], axis=0)
    live = np.ptp((values + rotation[:, None])[-ends:], axis=0) > 1e-9  # a frozen angle only seems to slip
    angles = moves[:, (sensors.quantity == "va") & values.any(axis=0) & live]
    voltages = (sensors.quantity == "vm") & (values[0] > 0)
    sizes = np.abs(moves[:, voltages] / values[0, voltages]).max(axis=1, initial=0.0) / tuning.large_sag
    # A garbled frame can leave an unwrapped angle a whole turn off.
    angles = np.angle(np.exp(1j * angles)) / tuning.large_swing
    parted = np.maximum(sizes, np.ptp(angles, axis=1)) if angles.shape[1] else sizes
    if np.median(parted[-ends:]) < 1:
        return None
    onset_s = float(frames.offsets[np.flatnonzero(parted[:-ends] < tuning.onset_share).max(initial=0) + 1])
    return Step(onset_s, float(frames.offsets[0]), onset_s, tuning.clear)


def steady_until(frames: Frames, sensors: Sensors) -> float | None:
    """When the movement grows again, which a ringdown's does not. None if it never does."""
    tuning = sensors.tuning
    size = tuning.coarse * sensors.per_sample
    count, width_s = len(frames.offsets) // size, size * sensors.frame_s
    lag, past = (max(round(span_s / width_s), 1) for span_s in (tuning.movement_s, tuning.half_swing_s))
    watched = np.isfinite(sensors.floor) & (2 * np.isnan(frames.values).sum(axis=0) < len(frames.offsets))
    if count <= 2 * lag + past or not watched.any():
        return None
    values = filled(frames)[: count * size, watched].reshape(count, size, -1)
    means, offsets = np.median(values, axis=1), frames.offsets[: count * size : size]
    moves = (means[lag:] - means[:-lag]) ** 2
    noise = mean_square(np.diff(means, 3, axis=0)) / 10 + 2 * sensors.floor[watched]
    growth, witnesses = np.zeros(len(moves)), min(tuning.loudest, (len(noise) + 1) // 2)
    for k in range(past + lag, len(moves)):
        earlier = moves[k - lag - past : k - lag].max(axis=0)
        growth[k] = np.sort(moves[k] / (earlier + tuning.seen**2 * noise))[-witnesses]
    grown = np.flatnonzero(np.minimum(growth[1:], growth[:-1]) > tuning.regrowth**2)
    return float(offsets[grown[0]]) if len(grown) else None
