"""Several files as one recording: side by side where they overlap in time, and otherwise end to end."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridsleuth.formats.recordings.headers import as_quantity
from gridsleuth.formats.recordings.options import MAX_COLUMNS, check_count
from gridsleuth.formats.recordings.ordering import Rows, Stream, gather
from gridsleuth.formats.recordings.series import Series
from gridsleuth.formats.recordings.signals import MEASURED, Signal
from gridsleuth.formats.recordings.stamps import SECOND
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError, warn

_WIDEST_TOLERANCE = 7000  # microseconds: under one frame at 120 per second
_LONG_PAUSE = 600 * SECOND


class Joined:
    def __init__(self, files: Sequence[Series], source: str) -> None:
        self.files, self.source = files, source
        self.notes: list[str] = []
        self._check_clocks()
        periods = [file.period for file in files if file.period]
        is_alone = len(files) == 1 and files[0].is_wide
        self.tolerance = 0 if is_alone else min(min(periods, default=0) // 3, _WIDEST_TOLERANCE)
        self._probes: dict[tuple[int, int], Rows] = {}
        own = [self._told_by_values(k) for k in range(len(files))]
        merged: dict[tuple[object, ...], int] = {}
        self.signals: list[Signal] = []
        self._targets: list[Ints] = []
        for k, signals in enumerate(self._named_apart(own) if len(files) > 1 else own):
            targets = []
            for signal in signals:
                position = merged.setdefault(_identity(signal), len(merged))
                if position == len(self.signals):
                    self.signals.append(replace(signal, files=frozenset([k])))
                else:
                    known = self.signals[position]
                    if known.unit != signal.unit:
                        cause = f"column {signal.header} changes its unit"
                        raise InputError(cause, "Export all parts alike.", files[k].table.source)
                    self.signals[position] = replace(known, files=known.files | {k})
                targets.append(position)
            self._targets.append(np.array(targets).reshape(-1, len(files[k].columns)))
        check_count(len(self.signals), MAX_COLUMNS, "columns", source)

    @property
    def frame_count(self) -> int | None:
        file, *others = self.files
        return file.frame_count if file.is_regular and not others else None

    def _warn(self, note: str) -> None:
        self.notes.append(note)
        warn(f"{self.source}: {note}")

    def _check_clocks(self) -> None:
        dated = [file for file in self.files if file.clock.is_dated]
        if undated := dated and [file for file in self.files if not file.clock.is_dated]:
            raise InputError(
                f"its times have no date, so it cannot be joined with {dated[0].table.source}",
                "Export both with the same kind of time.",
                undated[0].table.source,
            )
        if len({file.clock.zone is None for file in self.files}) > 1:
            self._warn("only some files give a time zone; the others were taken to be in UTC")
        ordered = sorted(self.files, key=lambda file: file.first)
        reach = ordered[0].last
        for file in ordered[1:]:
            if (pause := file.first - reach) > _LONG_PAUSE:
                name = Path(file.table.source).name
                self._warn(f"{name} starts {pause / 60e6:,.0f} minutes after the others end; check its clock")
            reach = max(reach, file.last)

    def _probe(self, k: int, start: int) -> Rows:
        """A file's first rows from a time on."""
        if (k, start) not in self._probes:
            file = self.files[k]
            blocks = (rows.split(start - self.tolerance)[1] for rows in file.rows())
            rows = next(rows for rows in blocks if len(rows))
            self._probes[k, start] = rows[np.arange(min(len(rows), 100))]
        return self._probes[k, start]

    def _told_by_values(self, k: int) -> list[Signal]:
        """Headers that give only a place, in a file whose name does not give the quantity."""
        file = self.files[k]
        if not file.is_wide or not all(signal.place and not signal.quantity for signal in file.signals):
            return file.signals
        values = self._probe(k, file.first).values
        low, middle, high = (
            np.quantile(values[np.isfinite(values)], [0, 0.5, 1]) if np.isfinite(values).any() else (0, 0, 0)
        )
        is_branch = any(signal.place and signal.place.circuit for signal in file.signals)
        if is_branch:
            quantity = "ia" if -181 < low < -90 and 90 < high < 181 else "im" if low >= 0 else ""
        else:
            is_angle = high - low > 7 and low > -361 and high < 361 and low < 10
            quantity = "vm" if low >= 0 and 0.8 < middle < 1.2 and high < 1.5 else "va" if is_angle else ""
        if not quantity:
            raise InputError(
                "neither the headers nor the file's name say which quantity it holds",
                "Put VolMag, VolAng, CurMag or CurAng in the file's name.",
                file.table.source,
            )
        self._warn(f"{Path(file.table.source).name} was taken to hold {quantity}, going by its values")
        return [as_quantity(signal, quantity) for signal in file.signals]

    def _named_apart(self, own: list[list[Signal]]) -> list[list[Signal]]:
        """Files with the same headers at the same time are different PMUs, which get the files' names."""
        columns = [
            {_identity(signal): k for k, signal in enumerate(signals) if not signal.place} for signals in own
        ]
        rivals: dict[int, set[int]] = defaultdict(set)
        clashes: dict[int, set[int]] = defaultdict(set)
        order = sorted(range(len(own)), key=lambda k: self.files[k].first)
        for rank, a in enumerate(order):
            for b in order[rank + 1 :]:
                if self.files[b].first > self.files[a].last - 2 * self.files[a].period:
                    break
                pairs = [(k, columns[b][key]) for key, k in columns[a].items() if key in columns[b]]
                pairs = [pair for pair in pairs if not own[a][pair[0]].device]
                if pairs and not (len(pairs) == len(own[a]) and self._agree(a, b, pairs)):
                    for side, (one, other) in enumerate(((a, b), (b, a))):
                        rivals[one].add(other)
                        clashes[one] |= {pair[side] for pair in pairs}
        self._probes.clear()
        sources = [file.table.source for file in self.files]
        names = {
            k: _distinguishing(sources[k], [sources[other] for other in others])
            for k, others in rivals.items()
        }
        for k, name in names.items():
            if any(names[other] == name for other in rivals[k]):
                name = f"{name} {k + 1}".strip()
            is_device = any(own[k][c].quantity in MEASURED for c in clashes[k]) or len(clashes[k]) == len(
                own[k]
            )
            for c, signal in enumerate(own[k]):
                if is_device:
                    own[k][c] = replace(signal, device=signal.device or name)
                elif c in clashes[k]:
                    own[k][c] = replace(signal, prefix=name)
        return own

    def _agree(self, a: int, b: int, pairs: list[tuple[int, int]]) -> bool:
        """Whether two files are overlapping exports of the same readings. `b` starts no earlier than `a`."""
        if not (self.files[a].is_wide and self.files[b].is_wide):
            return False
        one, other = (self._probe(k, self.files[b].first) for k in (a, b))
        _, i, j = np.intersect1d(one.times, other.times, return_indices=True)
        left, right = map(list, zip(*pairs, strict=True))
        gaps = np.abs(one.values[i][:, left] - other.values[j][:, right])
        return bool(np.isfinite(gaps).any() and not (gaps > 0).any())

    def frames(self, signals: Sequence[Signal], note: Callable[[str], None]) -> Iterator[tuple[Ints, Floats]]:
        """`signals` are this object's, after a channel map has had its say."""
        quantities = np.array([signal.quantity for signal in signals])
        measured = np.isin(quantities, MEASURED)
        streams = [
            Stream(file.rows(quantities[targets], note), file.first, targets)
            for file, targets in zip(self.files, self._targets, strict=True)
        ]
        if self.frame_count is not None and len(signals) == len(self.files[0].columns):
            yield from ((rows.times, rows.values) for rows in streams[0].rows)
            return
        conflicts = 0

        def on_conflict(frames: int, of: int) -> None:
            nonlocal conflicts
            conflicts += frames
            if frames > max(of / 2, 10):
                raise InputError(
                    "the same signals have different readings at the same times",
                    "Give one recording at a time, with each time once per signal and with its milliseconds.",
                    self.source,
                )

        yield from gather(streams, measured if measured.any() else ~measured, self.tolerance, on_conflict)
        if conflicts:
            note(f"rows with the same time differ ({conflicts:,} in all); the later row counts")


def _identity(signal: Signal) -> tuple[object, ...]:
    if signal.origin == "name":
        return signal.quantity, signal.place
    return (signal.label.lower(),)


def _distinguishing(source: str, rivals: list[str]) -> str:
    """The words of a file's name, or else of its folder's, that its rivals do not all share."""
    for level in (-1, -2):
        names = [(["", *Path(path).absolute().parts])[level] for path in (source, *rivals)]
        stems = [re.sub(r"(\.[A-Za-z][A-Za-z0-9]{1,6}){1,2}$", "", name) for name in names]
        own, *others = ([word for word in re.split(r"[\W_]+", stem) if word] for stem in stems)
        words = [word for k, word in enumerate(own) if any(other[k : k + 1] != [word] for other in others)]
        if words := [word for word in words if not re.fullmatch(r"[0-9T]{6,}Z?", word)] or words:
            return "-".join(words)
    return ""
