"""Whether the PMUs have parted into groups whose angles keep slipping against each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gridsleuth.identify.step_tuning import USUAL_TUNING, StepTuning
from gridsleuth.model.arrays import Floats
from gridsleuth.model.recording import Column, Frames
from gridsleuth.physics.rotation import GARBAGE
from gridsleuth.tracking.spans import filled


@dataclass(frozen=True)
class Separation:
    kind: Literal["islands", "pole slipping"]
    sides: tuple[tuple[int, ...], ...]  # the bus numbers of each group's PMUs, the largest group first
    slips_hz: tuple[float, ...]  # each group's frequency less the first's, in the later half of the frames


def find_separation(
    columns: Sequence[Column], raw_frames: Frames, tuning: StepTuning = USUAL_TUNING
) -> Separation | None:
    """From the frames after a disturbance, as they were read. A PMU on a dead bus is on no side."""
    offsets = raw_frames.offsets
    if len(offsets) < 2 * tuning.side or _widest_swing(columns, raw_frames) < 0.25 * tuning.least_slip:
        return None
    buses, angles, voltages = _live_pmus(columns, raw_frames, tuning)
    if len(buses) < 2:
        return None
    half = int(offsets.searchsorted(offsets[[0, -1]].mean()))
    if half >= len(offsets) - 2:
        return None
    slipped = angles[-1] - angles[half]
    order = np.argsort(slipped)
    least = tuning.least_slip if offsets[-1] - offsets[0] >= tuning.shortest_slip_s else 2 * np.pi
    cuts = []
    for k in (1 + np.flatnonzero(np.diff(slipped[order]) > tuning.group_gap)).tolist():
        slip = angles[:, order[k]] - angles[:, order[k - 1]]
        # A swing turns back, and a jump of a clock ends. A slip goes on.
        parts = np.sort(np.diff(slip[np.linspace(half, len(slip) - 1, 9).astype(int)]))
        sustained = parts[:-2].sum() > tuning.steady_share * parts.sum()
        if slip[-1] - slip[0] > least and sustained:
            cuts.append(k)
    if not cuts:
        return None
    groups = sorted(np.split(order, cuts), key=lambda group: (-len(group), min(buses[k] for k in group)))
    turning = np.column_stack([np.median((angles - angles[half])[half:, group], axis=1) for group in groups])
    slips_hz = (turning[-1] - turning[-1, 0]) / (2 * np.pi * (offsets[-1] - offsets[half]))
    signals = np.column_stack([angles - angles[:, groups[0][:1]], voltages])[half:]
    turned = [slip for slip in (turning[:, 1:] - turning[:, :1]).T if np.ptp(slip) > 2 * np.pi]
    beat = max((_beat(offsets[half:], slip, signals) for slip in turned), default=0.0)
    # Less than a turn shows no beat, but a tie that is pulled so far drags voltages down.
    is_dragged = np.ptp(voltages[half:], axis=0).max() > tuning.deep_sag and not turned
    is_tied = is_dragged or beat > tuning.slip_beat or np.abs(slips_hz).max() > tuning.fastest_island_hz
    sides = tuple(tuple(sorted(buses[k] for k in group)) for group in groups)
    return Separation("pole slipping" if is_tied else "islands", sides, tuple(slips_hz.tolist()))


def _widest_swing(columns: Sequence[Column], frames: Frames) -> float:
    """Of any voltage's angle against the others'. Two of them part by no more than four times this."""
    angles = frames.values[:, [column.quantity == "va" for column in columns]]
    phasors = np.nan_to_num(np.exp(1j * np.radians(angles.astype(float))))
    phasors *= phasors.sum(axis=1, keepdims=True).conj()
    return float(np.abs(np.angle(phasors * phasors.sum(axis=0).conj()) * (phasors != 0)).max(initial=0.0))


def _live_pmus(
    columns: Sequence[Column], frames: Frames, tuning: StepTuning
) -> tuple[list[int], Floats, Floats]:
    """Their buses, their unwrapped angles, and their voltages as shares of the highest that each reaches."""
    at = {(ch.quantity, ch.bus): k for k, column in enumerate(columns) if (ch := column.channel)}
    offsets, later = frames.offsets, frames.offsets >= frames.offsets[[0, -1]].mean()
    buses, angles, voltages = [], [], [np.ones(len(offsets))]
    for (quantity, bus), k in at.items():
        there = np.isfinite(frames.values[:, k])
        if quantity != "va" or (there & later).sum() < max(0.5 * later.sum(), 4):
            continue
        times, read = offsets[there], np.radians(frames.values[there, k].astype(float))
        turns = np.angle(np.exp(1j * np.diff(read)))
        is_noise = np.median(np.abs(np.angle(np.exp(1j * np.diff(turns[later[there][1:]]))))) > GARBAGE
        if is_noise or np.ptp(read[later[there]]) == 0:
            continue
        buses.append(bus)
        angles.append(np.interp(offsets, times, _unwrapped(times, turns, tuning)))
        if ("vm", bus) in at:
            size = filled(Frames(offsets, frames.values[:, [at["vm", bus]]].astype(float)))[:, 0]
            voltages.append(size / max(size.max(), 1e-12))
    return buses, np.array(angles).T, np.array(voltages).T


def _unwrapped(times: Floats, turns: Floats, tuning: StepTuning) -> Floats:
    """Each turn is taken nearest to what the recent frequency gives, so that fast slips and lost frames count."""
    lengths = np.diff(times)
    pad = tuning.side
    windows = sliding_window_view(np.pad(np.exp(1j * turns), pad, "edge"), 2 * pad + 1)
    regular = np.pad(lengths < (1 + tuning.jitter) * np.median(lengths), pad, "edge")
    weights = sliding_window_view(regular, 2 * pad + 1)
    expected = np.unwrap(np.angle((windows * weights).sum(axis=1))) * lengths / np.median(lengths)
    return np.append(0.0, np.cumsum(expected + np.angle(np.exp(1j * (turns - expected)))))


def _beat(offsets: Floats, slip: Floats, signals: Floats) -> float:
    """The largest ripple that follows the slip's angle. Islands have none, as nothing joins them."""
    t = (offsets - offsets.mean()) / np.ptp(offsets)
    basis = np.column_stack([np.cos(slip), np.sin(slip), np.ones(len(t)), t, t * t])
    fit = np.linalg.lstsq(basis, signals, rcond=None)[0]
    left = (signals - basis @ fit).std(axis=0)
    ripples = np.hypot(fit[0], fit[1])
    return float((ripples * (ripples > left)).max())
