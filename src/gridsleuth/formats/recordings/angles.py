"""Telling degrees from radians where a file does not say."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from gridsleuth.formats.recordings.signals import Signal
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError
from gridsleuth.model.units import UNKNOWN

_REMEDY = "Give --angle-unit deg or --angle-unit rad."
_TURN = 2 * np.pi
_ROUNDING = 0.01
_LEAST_DEVIATION_HZ = 0.003


def column_medians(values: Floats) -> Floats:
    """Of the readings that are there; NaN for a column with none."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    counts = np.isfinite(values).sum(axis=0)
    middle = np.maximum(counts - 1, 0) // 2
    return np.asarray(np.sort(values, axis=0)[middle, np.arange(values.shape[1])], dtype=float)


def _by_frequency(seconds: Floats, angles: Floats, frequency: Floats) -> str | None:
    """An angle turns once per second for each hertz off nominal."""
    hz, *speeds = column_medians(
        np.column_stack([frequency[1:], np.diff(angles, axis=0) / np.diff(seconds)[:, None]])
    )
    deviation = hz - (50 if hz < 55 else 60)
    if len(seconds) < 20 or not _LEAST_DEVIATION_HZ < abs(deviation) < 1:
        return None
    turn = column_medians(np.array(speeds)[:, None])[0] / deviation
    return "rad" if 0.7 < turn / _TURN < 1.4 else "deg" if 0.5 < turn / 360 < 2 else None


def _is_within_a_turn(angles: Floats) -> bool:
    lowest, highest = np.fmin.reduce(angles, axis=None), np.fmax.reduce(angles, axis=None)
    return bool(lowest > -np.pi - _ROUNDING and highest < (np.pi if lowest < 0 else _TURN) + _ROUNDING)


def _wraps_like_radians(angles: Floats) -> bool:
    return _is_within_a_turn(angles) and bool((np.abs(np.abs(np.diff(angles, axis=0)) - _TURN) < 0.1).any())


def _evidence(signals: Sequence[Signal], members: list[int], seconds: Floats, values: Floats) -> str | None:
    angles = values[:, members]
    if _wraps_like_radians(angles):
        return "rad"
    a, b = ([m for m in members if signals[m].phase == phase][:1] for phase in "AB")
    if a and b and _is_within_a_turn(angles):
        cosine = column_medians(np.cos(values[:, a] - values[:, b]))[0]
        if abs(cosine - np.cos(_TURN / 3)) < 0.15:
            return "rad"
    frequency = next((k for k, signal in enumerate(signals) if signal.quantity == "f"), None)
    if frequency is not None and (unit := _by_frequency(seconds, angles, values[:, frequency])):
        return unit
    return "deg" if (np.abs(angles) > _TURN + _ROUNDING).any() else None


def settle_angles(
    signals: Sequence[Signal],
    blocks: Iterator[tuple[Floats, Floats]],
    stated: str | None,
    source: str,
    note: Callable[[str], None],
) -> list[Signal]:
    """The signals with every angle in `deg` or `rad`. One file is taken to use one unit."""
    first = next(blocks)
    angles = [k for k, signal in enumerate(signals) if signal.quantity in ("va", "ia")]
    by_convention = [k for k in angles if not signals[k].unit]
    if by_convention and not stated and _wraps_like_radians(first[1][:, by_convention]):
        raise InputError("the angles should be degrees, but wrap around as radians do", _REMEDY, source)
    undecided: dict[int, list[int]] = defaultdict(list)
    for k in angles:
        if signals[k].unit == UNKNOWN and signals[k].scale == 1 and not stated:
            undecided[min(signals[k].files, default=0)].append(k)
    units = dict.fromkeys((k for k in angles if signals[k].unit in ("", UNKNOWN)), stated or "deg")
    filled = set()
    for seconds, values in chain([first], blocks) if undecided else ():
        for file, members in list(undecided.items()):
            if (np.abs(values[:, members]) > 0).any():
                filled.add(file)
                if unit := _evidence(signals, members, seconds, values):
                    units |= dict.fromkeys(undecided.pop(file), unit)
                if unit == "rad":
                    note(f"angles such as {signals[members[0]].label} are radians, going by their values")
        if not undecided:
            break
    for signal in (signals[members[0]] for file, members in undecided.items() if file in filled):
        if signal.origin != "map":
            cause = "the angles stay so small that they may be degrees or radians"
            raise InputError(cause, _REMEDY, source, f"column {signal.label}")
        note(f"the map gives {signal.label} no unit; its small angles were taken as degrees")
    return [replace(signal, unit=units[k]) if k in units else signal for k, signal in enumerate(signals)]
