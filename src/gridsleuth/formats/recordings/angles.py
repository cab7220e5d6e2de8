"""Telling degrees from radians where a file does not say, or says it wrongly."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridsleuth.formats.recordings.signals import Signal
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError
from gridsleuth.model.units import UNKNOWN

_REMEDY = "Give --angle-unit deg or --angle-unit rad."
_TURN = 2 * np.pi
_ROUNDING = 0.01
_LEAST_DEVIATION_HZ = 0.003
_START_ROWS = 10
_NAMES = {"deg": "degrees", "rad": "radians"}

Blocks = Callable[[], Iterator[tuple[Floats, Floats]]]  # of seconds and values, each time from the start
Note = Callable[[str], None]


def column_medians(values: Floats) -> Floats:
    """Of the readings that are there; NaN for a column with none."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    counts = np.isfinite(values).sum(axis=0)
    middle = np.maximum(counts - 1, 0) // 2
    return np.asarray(np.sort(values, axis=0)[middle, np.arange(values.shape[1])], dtype=float)


def _by_frequency(seconds: Floats, angles: Floats, frequency: Floats) -> str | None:
    """An angle turns once per second for each hertz off nominal."""
    steps = np.where(np.diff(seconds) == 0, np.nan, np.diff(seconds))  # a stuck clock says nothing
    hz, *speeds = column_medians(np.column_stack([frequency[1:], np.diff(angles, axis=0) / steps[:, None]]))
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


def _by_motion(signals: Sequence[Signal], members: list[int], seconds: Floats, values: Floats) -> str | None:
    """The unit that shows in where angles wrap, or in how fast they turn."""
    angles = values[:, members]
    if _wraps_like_radians(angles):
        return "rad"
    frequency = next((k for k, signal in enumerate(signals) if signal.quantity == "f"), None)
    if frequency is not None and (unit := _by_frequency(seconds, angles, values[:, frequency])):
        return unit
    return "deg" if (np.abs(np.abs(np.diff(angles, axis=0)) - 360) < 20).any() else None


def _by_phases(signals: Sequence[Signal], members: list[int], values: Floats, phases: str) -> str | None:
    """Each phase lies a third of a turn from the next."""
    columns = [next((m for m in members if signals[m].phase == phase), None) for phase in phases]
    if None in columns:
        return None
    apart = np.diff(values[:, np.array(columns)], axis=1)
    unit, radians = ("rad", apart) if _is_within_a_turn(values[:, members]) else ("deg", np.radians(apart))
    return unit if (np.abs(column_medians(np.cos(radians)) - np.cos(_TURN / 3)) < 0.15).all() else None


def _passes_a_turn(angles: Floats) -> bool:
    return bool((np.abs(angles) > _TURN + _ROUNDING).any())


def _evidence(signals: Sequence[Signal], members: list[int], seconds: Floats, values: Floats) -> str | None:
    """For angles with no label."""
    if _by_phases(signals, members, values, "AB") == "rad":
        return "rad"
    unit = _by_motion(signals, members, seconds, values)
    return unit or ("deg" if _passes_a_turn(values[:, members]) else None)


def _proof(signals: Sequence[Signal], members: list[int], seconds: Floats, values: Floats) -> str | None:
    """It takes more to overrule a label: radians that were unwrapped pass 2π too."""
    unit = _by_motion(signals, members, seconds, values) or _by_phases(signals, members, values, "ABC")
    if unit == "rad" and signals[members[0]].unit == "deg" and not _is_within_a_turn(values[:, members]):
        return None
    return unit


def _lie_far_apart(angles: Floats) -> bool:
    """Unwrapping starts within one turn, and the angles of one grid then drift together."""
    levels = column_medians(angles[:_START_ROWS])
    gaps = np.abs(levels - column_medians(levels[:, None]))
    return bool(4 * (gaps > _TURN + 1).sum() >= np.isfinite(gaps).sum() > 0)


def _check_label(
    signals: Sequence[Signal], members: list[int], blocks: Blocks, stated: str | None, source: str, note: Note
) -> str:
    """The unit of angles that have one label. `stated` counts where the values put that label in doubt."""
    signal = signals[members[0]]
    label = signal.unit
    shown, passes, start = None, False, None
    for seconds, values in blocks():
        angles = values[:, members]
        if start is None and np.isfinite(angles).any():
            start = angles[np.isfinite(angles).any(axis=1)][:_START_ROWS]
        shown, passes = _proof(signals, members, seconds, values), passes or _passes_a_turn(angles)
        if shown or label == "deg":  # small angles in degrees are usual, and no reason to read on
            break
    if not shown and label == "rad" and start is not None and _lie_far_apart(start):
        shown = "deg"
    if shown == label or not (shown or (passes and label == "rad")):
        return label
    finding = f"angles such as {signal.label} are labelled as {_NAMES[label]}, but " + (
        f"their values are {_NAMES[shown]}" if shown else "pass 2π as degrees do"
    )
    if signal.unit_is_given:
        note(f"{finding}; check their unit in the channel map")
        return label
    if stated:
        return stated
    if not shown and start is not None and _passes_a_turn(start[:1]):
        raise InputError(finding, _REMEDY, source)
    note(f"{finding}; they were read as {_NAMES[shown or label]}, and --angle-unit overrules this")
    return shown or label


def _labelled(
    signals: Sequence[Signal], angles: list[int], blocks: Blocks, stated: str | None, source: str, note: Note
) -> dict[int, str]:
    """The units of the angles that have a label."""
    groups: dict[tuple[int, str, bool], list[int]] = defaultdict(list)
    for k in angles:
        signal = signals[k]
        if signal.unit in _NAMES and signal.scale == 1:
            groups[min(signal.files, default=0), signal.unit, signal.unit_is_given].append(k)
    # Where every angle has a label, the option can only be meant to overrule it.
    overrules = stated and all(signals[k].unit in _NAMES for k in angles)
    units: dict[int, str] = {}
    for (_, label, is_given), members in groups.items():
        if stated and overrules and not is_given:
            unit = stated
        else:
            unit = _check_label(signals, members, blocks, stated, source, note)
        if unit == stated != label:
            name = signals[members[0]].label
            note(
                f"angles such as {name} are labelled as {_NAMES[label]}, but --angle-unit says {_NAMES[unit]}"
            )
        units |= dict.fromkeys(members, unit)
    return units


def settle_angles(
    signals: Sequence[Signal], blocks: Blocks, stated: str | None, source: str, note: Note
) -> list[Signal]:
    """The signals with every angle in `deg` or `rad`. One file is taken to use one unit."""
    first = next(blocks())
    angles = [k for k, signal in enumerate(signals) if signal.quantity in ("va", "ia")]
    by_convention = [k for k in angles if not signals[k].unit]
    if by_convention and not stated and _wraps_like_radians(first[1][:, by_convention]):
        raise InputError("the angles should be degrees, but wrap around as radians do", _REMEDY, source)
    undecided: dict[int, list[int]] = defaultdict(list)
    for k in angles:
        if signals[k].unit == UNKNOWN and signals[k].scale == 1 and not stated:
            undecided[min(signals[k].files, default=0)].append(k)
    units = dict.fromkeys((k for k in angles if signals[k].unit in ("", UNKNOWN)), stated or "deg")
    units |= _labelled(signals, angles, blocks, stated, source, note)
    filled = set()
    for seconds, values in blocks() if undecided else ():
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
