"""From signals and their raw values to a `Recording`; shared by recordings, snapshots and sequences."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from gridsleuth.formats.recordings.angles import column_medians, settle_angles
from gridsleuth.formats.recordings.options import Options
from gridsleuth.formats.recordings.phasors import Conversion
from gridsleuth.formats.recordings.quality import Screen
from gridsleuth.formats.recordings.signals import FLAGS, Signal
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.recording import Column, Frames, Recording, some_of
from gridsleuth.model.units import UNKNOWN

RawBlocks = Callable[[Callable[[str], None]], Iterator[tuple[Floats, Floats]]]  # of offsets and values

_MOST_WARNINGS = 12
_LEVEL_ROWS = 64


def assemble(
    signals: Sequence[Signal], raw: RawBlocks, options: Options, source: str, is_timed: bool = True
) -> Recording:
    """`raw(note)` starts at the first row each time, and tells `note` what it finds on the way.

    Rows that are not `is_timed` may come from a power flow, in which a dead bus reads exactly zero.
    """
    late_notes: dict[str, None] = {}
    shown: list[str] = []

    def note(text: str) -> None:
        if text not in late_notes:
            late_notes[text] = None
            shown.append(text)
            if len(shown) <= _MOST_WARNINGS:
                warn(f"{source}: {text}")
            elif len(shown) == _MOST_WARNINGS + 1:
                warn(f"{source}: there is more of this kind, which `gridsleuth inspect` lists")

    screen = Screen(signals, not options.ignore_status, is_timed, note)

    def screened() -> Iterator[tuple[Floats, Floats]]:
        return ((offsets, screen.apply(values)) for offsets, values in raw(note))

    # Only what the first block leaves open makes these look further.
    first = next(screened())

    def from_first() -> Iterator[tuple[Floats, Floats]]:
        yield first
        yield from islice(screened(), 1, None)

    signals = settle_angles(signals, from_first, options.angle_unit, source, note)
    conversion = Conversion(signals, first[1], options.keep_phases, source, note)
    if not conversion.columns:
        raise InputError("the table holds only flags", "Give the files with the readings too.", source)

    def blocks() -> Iterator[Frames]:
        return (Frames(offsets, conversion.apply(values)) for offsets, values in screened())

    columns = _with_levels(conversion.columns, Frames(first[0], conversion.apply(first[1])), blocks)
    notes = conversion.notes
    if flags := [signal.label for signal in signals if signal.quantity in FLAGS]:
        notes.append(f"{'ignored' if options.ignore_status else 'applied'} the flags in {some_of(flags)}")
    return Recording(columns, blocks, source=source, notes=tuple(notes), late_notes=shown)


def _with_levels(
    columns: list[Column], first: Frames, blocks: Callable[[], Iterator[Frames]]
) -> tuple[Column, ...]:
    is_size = np.array([column.quantity in ("vm", "im") for column in columns])
    needed = is_size & np.array([column.unit in (UNKNOWN, "V", "kV") for column in columns])

    def medians(values: Floats) -> Floats:
        return column_medians(np.where(is_size & (values == 0), np.nan, values))

    levels = medians(first.values[:: max(len(first.values) // _LEVEL_ROWS, 1)])
    if np.isnan(levels[needed]).any():  # the unit hangs on the level, and the PMU may wake up later
        for block in blocks():
            levels = np.where(np.isnan(levels), medians(block.values), levels)
            if not np.isnan(levels[needed]).any():
                break
    return tuple(replace(column, level=level) for column, level in zip(columns, levels.tolist(), strict=True))
