"""Where in a short span of signals a sharp step lies, how clear it is, and how far it is spread."""

import numpy as np

from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.recording import Frames
from gridsleuth.tracking.spans import MEDIAN_SQUARE, Sensors, Step, filled, mean_square


def locate(frames: Frames, near_s: float, reach_s: float, score: float, sensors: Sensors) -> Step | None:
    """The likeliest frame for a sharp step and a change of slope, and then how far the step is spread."""
    offsets, watched, tuning = frames.offsets, np.isfinite(sensors.floor), sensors.tuning
    t, floor = offsets - near_s, sensors.floor[watched]
    places = [k for k in np.flatnonzero(np.abs(t) <= reach_s).tolist() if 0 < k < len(t)]
    if not places:
        return None
    values = filled(Frames(offsets, frames.values[:, watched]))
    values -= values[:1]

    def log_misfit(first: int) -> float:
        after = np.arange(len(t)) >= first
        basis = np.column_stack([after, np.ones(len(t)), t, t * t, after * (t - t[first])])[
            :, : _terms(len(t))
        ]
        return float(
            np.log(((values - basis @ np.linalg.pinv(basis) @ values) ** 2).mean(axis=0) + floor).sum()
        )

    first, smear = min(places, key=log_misfit), tuning.smear * sensors.per_sample
    moves = np.diff(values, axis=0)
    moves -= np.median(moves, axis=0)
    energy = (moves**2 / (np.median(moves**2, axis=0) / MEDIAN_SQUARE + 2 * floor)).sum(axis=1)
    near = slice(max(first - 2 - smear, 0), first + smear + 1)
    if energy[near].max() > tuning.standing_out * np.median(energy):
        first = near.start + int(energy[near].argmax()) + 1
    moving = energy > tuning.moving * np.median(energy) + tuning.moving_share * energy[first - 1]
    start, end = first - 1, first
    while start > max(first - 2 - smear, 0) and moving[start - 1]:
        start -= 1
    while end < min(first + smear - 1, len(energy)) and moving[end]:
        end += 1
    return Step(float(offsets[first]), float(offsets[start]), float(offsets[end]), float(score))


def likeliest_step(frames: Frames, since_s: float, until_s: float, sensors: Sensors) -> Step | None:
    """The best place between these times, however faint the step there. None if there are too few frames."""
    offsets, tuning, n = frames.offsets, sensors.tuning, sensors.per_sample
    least = 1 if sensors.frame_s > tuning.slowest_jump_s else tuning.smear * n  # frames on each side
    places = np.arange(least, len(offsets) - least + 1, n)
    places = places[(offsets[places] >= since_s) & (offsets[places] <= until_s)]
    if not len(places) or len(offsets) < 4:
        return None
    values = sensors.levelled(frames)
    # Many channels that each see a little outweigh one that sees much.
    evidence = np.log1p(_step_squares(offsets, values, places, 0, sensors) / tuning.seen**2).sum(axis=1)
    best = int(places[evidence.argmax()])
    around = places[np.abs(places - best) <= n]
    squares = np.maximum(*(_step_squares(offsets, values, around, skipped, sensors) for skipped in (0, n)))
    near = slice(max(best - tuning.side * n, 0), best + tuning.side * n)
    reach_s = min(tuning.reach * sensors.sample_s, tuning.slowest_jump_s)
    return locate(
        Frames(offsets[near], frames.values[near]),
        offsets[best],
        reach_s,
        float(sensors.loudest(squares).max()),
        sensors,
    )


def _terms(frames: int) -> int:
    """How many of step, level, slope, and two more terms so many frames can bear."""
    return min(max(frames // 3, 2), 5)


def _step_squares(offsets: Floats, values: Floats, places: Ints, skipped: int, sensors: Sensors) -> Floats:
    """(step / σ)² at each place and channel, on top of a cubic, with σ² the larger of misfit and noise."""
    tuning, n = sensors.tuning, sensors.per_sample
    around = np.arange(tuning.side * n) + skipped
    noise = mean_square(np.diff(values, 2, axis=0)) / 6 + sensors.floor
    squares = np.zeros((len(places), values.shape[1]))
    for k, place in enumerate(places.tolist()):
        rows = np.concatenate([place - 1 - around[::-1], place + around])
        rows = rows[(rows >= 0) & (rows < len(offsets))]
        if not len(rows) or not rows[0] < place <= rows[-1]:
            continue
        t = (offsets[rows] - offsets[place]) / sensors.sample_s
        terms = [rows >= place, np.ones(len(t)), t, t * t, t**3][: _terms(len(offsets))]
        if len(rows) <= len(terms):
            continue
        basis = np.column_stack(terms)
        inverse = np.linalg.pinv(basis)
        local = values[rows] - values[rows[0]]
        freedom = len(rows) - len(terms)
        fit = inverse @ local
        misfit = ((local - basis @ fit) ** 2).sum(axis=0) / freedom
        unsure = 1 + (tuning.unsure_frames / freedom) ** 2
        variance = np.maximum(misfit, noise if len(offsets) > tuning.side else sensors.floor)
        squares[k] = fit[0] ** 2 / (n * unsure * variance * (inverse[0] ** 2).sum())
    return squares
