"""A fault is a pair of sharp edges, close together, of which the second undoes the first."""

import math

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.model.recording import Frames
from gridsleuth.tracking.spans import MEDIAN_SQUARE, Sensors, Step, mean_square, sharp_part


def find_fault(frames: Frames, since_s: float, is_ringing: bool, sensors: Sensors) -> Step | None:
    """One that strikes after this time. Amid ringdown it must stand out of the swing, and not only of the noise."""
    tuning, n, offsets = sensors.tuning, sensors.per_sample, frames.offsets
    if len(offsets) < max(tuning.side * n, 3 * tuning.filter_reach_s / sensors.frame_s):
        return None
    values = sensors.levelled(frames)
    sharp = sharp_part(offsets, values, tuning.trend_reach * n)
    width = max(round(tuning.filter_reach_s / sensors.frame_s), 1)
    edges = _edges(sharp, width)
    earlier = edges[width : max(int(offsets.searchsorted(since_s)), width)]
    # At a low rate a swing has edges too, so there the fault must stand out of all the frames.
    is_enough = len(earlier) > 2 * tuning.side * n and sensors.frame_s < tuning.filter_reach_s
    usual = mean_square(earlier if is_enough else edges[width:-width])
    if is_ringing:
        usual = np.median((values[2 * n :] - values[: -2 * n]) ** 2, axis=0) / MEDIAN_SQUARE
    sigma = np.sqrt(usual + 2 * sensors.floor)
    sharp, edges = sharp / sigma, edges / sigma * (offsets >= since_s)[:, None]
    voltages = (sensors.quantity == "vm") & (values[0] > 0)
    shares = np.where(voltages, sigma / np.where(voltages, values[0], 1.0), 0.0)  # of the voltage, per σ
    # Voltages go first: the current of the line that is opened does not come back.
    for used in (voltages, np.isfinite(sensors.floor)):
        on, off, pulse = _opposite_edges(offsets, edges * used, sensors)
        depth, length_s = float((-pulse * shares).max()), offsets[off] - offsets[on]
        longest_s = tuning.longest_deep_fault_s if depth > tuning.deep_sag else tuning.longest_fault_s
        # Wherever voltages are read, they dip.
        rise = np.clip(edges[on] - edges[off], -tuning.well_seen, tuning.well_seen)[voltages]
        if (
            sensors.loudest(pulse**2) > tuning.fault_threshold
            and length_s < longest_s
            and rise.sum() <= -tuning.pooled_dip * math.sqrt(2 * len(rise))
            and _is_of_the_grid(pulse, sensors)
            and (fault := _timed(offsets, sharp, on, off, pulse, sensors))
            and (fault.fault_s or 0.0) >= since_s
        ):
            return fault
    return None


def is_sagging(frames: Frames, since_s: float, sensors: Sensors) -> bool:
    """Whether a voltage is still far below what it was, as it is while a slow fault lasts."""
    voltages = frames.values[:, sensors.quantity == "vm"]
    before = voltages[max(int(frames.offsets.searchsorted(since_s)) - 1, 0)]
    return bool((voltages[-1] < (1 - sensors.tuning.deep_sag) * before).any())


def _edges(values: Floats, width: int) -> Floats:
    """The mean of so many frames after each, less that of those before it."""
    sums = np.cumsum(np.pad(values - values[0], ((width + 1, width), (0, 0)), "edge"), axis=0)
    means = (sums[width:] - sums[:-width]) / width
    return np.asarray(means[width + 1 :] - means[: -width - 1])


def _opposite_edges(offsets: Floats, edges: Floats, sensors: Sensors) -> tuple[int, int, Floats]:
    """The two frames, and how far each channel goes at the first and comes back at the second, in σ."""
    tuning = sensors.tuning
    sizes = np.abs(edges).max(axis=0)
    # Every channel that sees an edge well has one vote, and noise has none.
    votes = edges / np.hypot(sizes, tuning.well_seen) * (sizes > tuning.seen)
    apart_s = offsets - offsets[:, None]
    allowed = (apart_s > 0) & (apart_s < tuning.longest_deep_fault_s)
    opposition = -(votes @ votes.T) * allowed
    on, off = divmod(int(opposition.argmax()), len(offsets))
    if opposition[on, off] <= tuning.least_return * (votes[[on, off]] ** 2).sum(axis=1).max():
        return on, off, np.zeros(len(sizes))
    pulse = np.sign(edges[on]) * np.minimum(np.abs(edges[on]), np.abs(edges[off]))
    return on, off, pulse * (edges[on] * edges[off] < 0)


def _is_of_the_grid(pulse: Floats, sensors: Sensors) -> bool:
    """Bad frames come from one PMU. Where there is hardly another, a dip must do."""
    seen = np.abs(pulse) > sensors.tuning.seen
    pmus = len(set(sensors.pmu[np.isfinite(sensors.floor)].tolist()))
    dips = bool((seen & (pulse < 0) & (sensors.quantity == "vm")).any())
    if dips and pmus <= 2:
        return True
    if (sensors.quantity == "va").sum() == 2:  # either one's glitch shows in both PMUs' angles and currents
        return False
    return len(set(sensors.pmu[seen].tolist())) > 1


def _timed(offsets: Floats, sharp: Floats, on: int, off: int, pulse: Floats, sensors: Sensors) -> Step | None:
    """The edges lie where the channels' common pulse is at half its height."""
    tuning, n = sensors.tuning, sensors.per_sample
    first, last = max(on - tuning.smear * n, 0), min(off + tuning.smear * n, len(offsets) - 1)
    strong = np.abs(pulse) > min(tuning.well_seen, 0.5 * np.abs(pulse).max())
    shapes = (sharp[:, strong] - sharp[first, strong]) / pulse[strong]
    shapes /= np.maximum(shapes[on : off + 1].max(axis=0), 1.0)
    shape = shapes.mean(axis=1)
    top = on + int(shape[on : off + 1].argmax())
    after = shape[min(off + 2 * n, last)]
    rising = first + np.flatnonzero(shape[first:top] < 0.5 * shape[top])
    falling = top + np.flatnonzero(shape[top : last + 1] < 0.5 * (shape[top] + after))
    if not len(rising) or not len(falling) or after > (1 - tuning.least_return) * shape[top]:
        return None
    struck, cleared = int(rising[-1]) + 1, int(falling[0])
    onset_s = float(
        np.interp(0.5 * shape[top], shape[struck - 1 : struck + 1], offsets[struck - 1 : struck + 1])
    )
    ending = [cleared, cleared - 1]
    clearing_s = float(np.interp(0.5 * (shape[top] + after), shape[ending], offsets[ending]))
    if clearing_s - onset_s < tuning.shortest_fault_s:
        return None
    # A PMU's filter is symmetric, so the dip lingers for as long as it showed early.
    early_s = onset_s - offsets[_last_calm(sharp[:, strong], struck, sensors)]
    reach_s = np.clip(early_s, tuning.filter_reach_s, tuning.longest_reach_s)
    start = np.flatnonzero(offsets <= onset_s - reach_s + 1e-9)
    end = min(max(int(offsets.searchsorted(clearing_s + reach_s)), cleared + 1), len(offsets) - 1)
    times = offsets[[cleared, start.max(initial=0), end, struck]].tolist()
    return Step(times[0], times[1], times[2], math.inf, times[3], fault_duration_s=clearing_s - onset_s)


def _last_calm(sharp: Floats, struck: int, sensors: Sensors) -> int:
    """The last frame before any channel's filter shows the fault."""
    tuning, n = sensors.tuning, sensors.per_sample
    first = max(struck - 2 * tuning.smear * n, 0)
    moved = np.abs(sharp[first : struck + n + 1] - sharp[first])
    early = (moved > tuning.seen).any(axis=1)
    return first + int(early.argmax()) - 1 if early.any() else struck - 1
