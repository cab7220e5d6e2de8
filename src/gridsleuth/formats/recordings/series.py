"""One table of a recording: a first pass over its times, and then its rows in order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridsleuth.formats.recordings.cells import Numbers, style_of
from gridsleuth.formats.recordings.clock import NO_TIME, Clock
from gridsleuth.formats.recordings.long_form import Keys
from gridsleuth.formats.recordings.options import Options
from gridsleuth.formats.recordings.ordering import Extents, Rows, sort_rows
from gridsleuth.formats.recordings.quality import DATA_ERROR, has_bits
from gridsleuth.formats.recordings.readings import find_readings
from gridsleuth.formats.recordings.signals import MEASURED, Signal
from gridsleuth.formats.recordings.stamps import DAY, HOUR, SECOND
from gridsleuth.formats.recordings.table import Batch, Table, no_rows
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.recording import some_of

_UNSET_UNTIL = 2 * 365 * DAY  # a clock that has lost the date counts from 1970
_SET_FROM = 10 * 365 * DAY
_ROUNDINGS = (SECOND // 100, SECOND // 10, SECOND, 60 * SECOND)
_SHORTEST_PERIOD = 4000


@dataclass(frozen=True)
class _Rounding:
    """Times so coarse that several frames share each."""

    resolution: int
    frames: int
    missing_at_start: int


class Series:
    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        self.clock = Clock(table, options)
        head = table.head
        head_times = self.clock.read(Batch([head.arrays[k] for k in self.clock.columns], head.place))
        self.keys = Keys(table, self.clock.columns, head_times)
        self._leading = self.clock.columns + self.keys.columns
        self._quality: list[int] = []
        if self.keys.value is None:
            readings = find_readings(table, self._leading)
        else:
            readings = {self.keys.value: Signal("value", "vm")}
            flag = table.find("quality", "status", "flags", "stat")
            self._quality = [] if flag is None or options.ignore_status else [flag]
            used = {*self._leading, *readings, flag}
            if unused := [
                column.name for k, column in enumerate(table.fields) if k not in used and column.name
            ]:
                table.notes.append(f"left out columns beside the values: {some_of(unused)}")
        self.columns = list(readings)
        self._style = style_of(table, self.columns, options.decimal)
        self._floor = NO_TIME
        self._clock_change = -1  # the first row after the clock went back an hour
        self._rounding = self._find_rounding(head_times, readings)
        self._survey()
        self.signals = self.keys.signals(list(readings.values()))
        del table.head  # there may be thousands of files

    def _note(self, note: str) -> None:
        self.table.notes.append(note)
        warn(f"{self.table.source}: {note}")

    def _find_rounding(self, times: Ints, readings: dict[int, Signal]) -> _Rounding | None:
        head = self.table.head
        codes = self.keys.codes([head.arrays[k] for k in self.keys.columns], len(head))
        known = times > (_UNSET_UNTIL if self.clock.is_dated and times.max() > _SET_FROM else NO_TIME)
        repeats = (np.diff(times) == 0) & known[1:]
        if codes.any() or 4 * repeats.sum() < max(known.sum() - 1, 1):
            return None
        measured = [k for k, signal in readings.items() if signal.quantity in MEASURED] or self.columns
        numbers = Numbers(self.table, self._style, measured, [False] * len(measured))
        values = numbers.read(Batch([head.arrays[k] for k in measured], head.place))
        if 2 * (np.abs(np.diff(values, axis=0)[repeats]) > 0).any(axis=1).sum() <= repeats.sum():
            return None  # the same rows again, or rows that complete each other
        stamps, sizes = np.unique(times[known], return_counts=True)
        frames = int(np.ceil(np.median(sizes[1:-1]))) if len(sizes) > 2 else int(sizes.max())
        resolution = int(np.gcd.reduce(np.diff(stamps))) if len(stamps) > 1 else 0
        if (
            resolution not in _ROUNDINGS
            or resolution < frames * _SHORTEST_PERIOD
            or _take_turns(values, frames)
        ):
            raise InputError(
                "several rows with different readings share each time",
                "If they come from several PMUs, name the column that says which `pmu`. "
                "Otherwise export the times with milliseconds.",
                self.table.source,
                head.place(int(np.argmax(repeats)) + 1),
            )
        self._note(
            f"the times are rounded to {resolution / SECOND:g} s, so rows that share one were spread evenly "
            "and an event's time is that uncertain"
        )
        return _Rounding(resolution, frames, max(frames - int(sizes[0]), 0))

    def _timed(self, columns: Sequence[int]) -> Iterator[tuple[Ints, Ints, Batch]]:
        """Each batch with its rows' times and keys. A row that cannot be placed in time has `NO_TIME`."""
        previous, turns, rank, row = NO_TIME, 0, 0, 0
        for batch in self.table.batches([*self._leading, *columns]):
            times = self.clock.read(batch)
            known = times > self._floor
            stamps = times[known]
            if len(stamps):
                is_first = previous == NO_TIME
                steps = np.diff(stamps, prepend=stamps[0] if is_first else previous)
                previous = stamps[-1]
                if self.clock.cycle:
                    laps = turns - np.cumsum(np.rint(steps / self.clock.cycle).astype(np.int64))
                    stamps, turns = stamps + laps * self.clock.cycle, laps[-1]
                if rounding := self._rounding:
                    rank = rounding.missing_at_start - 1 if is_first else rank
                    position = np.arange(len(stamps))
                    ranks = position - np.maximum.accumulate(np.where(steps != 0, position, -1 - rank))
                    rank, surplus = ranks[-1], np.maximum(ranks - rounding.frames + 1, 0)
                    share = (ranks - surplus + surplus / (surplus + 1)) / rounding.frames
                    stamps = stamps + np.rint(share * rounding.resolution).astype(np.int64)
            times[~known], times[known] = NO_TIME, stamps
            if self._clock_change >= 0:
                times[known & (row + np.arange(len(times)) >= self._clock_change)] += HOUR
            row += len(batch)
            keys = self.keys.codes(batch.arrays[len(self.clock.columns) : len(self._leading)], len(batch))
            yield times, keys, batch

    def _survey(self) -> None:
        self._extents = extents = Extents()
        self.row_count, self.period = 0, 0
        repeats = backwards = 0
        last, back_at = NO_TIME, (0, 0, 0)
        for times, keys, _ in self._timed([]):
            rows = np.flatnonzero(times != NO_TIME)
            if len(rows):
                stamps = times[rows]
                extents.add(stamps)
                steps = np.diff(stamps, prepend=stamps[0] - 1 if last == NO_TIME else last)
                repeats, backwards, last = (
                    repeats + (steps == 0).sum(),
                    backwards + (steps < 0).sum(),
                    stamps[-1],
                )
                if steps[k := int(steps.argmin())] < 0:
                    back_at = self.row_count + int(rows[k]), int(stamps[k]), int(steps[k])
                self.period = self.period or _period(stamps, keys[rows])
            self.row_count += len(times)
            if self.options.progress:
                self.options.progress(self.row_count, None)
        if not extents.counts:
            raise no_rows(self.table.source)
        self.first, self.last = min(extents.lows), max(extents.highs)
        self.is_wide = len(self.keys.seen) == 1
        if self.clock.is_dated and self.first < _UNSET_UNTIL and self.last > _SET_FROM:
            self._floor = _UNSET_UNTIL
            return self._survey()
        if (
            backwards == 1
            and self.is_wide
            and self._clock_change < 0
            and self._is_end_of_summer(*back_at[1:])
        ):
            self._clock_change = back_at[0]
            self._note(
                "the clock goes back an hour, as when summer time ends; later rows were moved on by an hour"
            )
            return self._survey()
        self.frame_count = sum(extents.counts)
        self.is_regular = self.is_wide and not repeats and not backwards
        if dropped := self.row_count - self.frame_count:
            why = "with no time or stamped 1970" if self._floor != NO_TIME else "with no time"
            if self._floor != NO_TIME or self._has_readings_without_time():
                self._note(f"left out {dropped:,} rows {why}")
            else:
                self.row_count = self.frame_count
        if self.last - self.first > max(30 * DAY, 10 * self.frame_count * self.period):
            self._note(f"the times span {(self.last - self.first) // DAY:,} days, so some may be wrong")
        if self.clock.is_dated and self.last < _UNSET_UNTIL:
            self.table.notes.append(
                "the times are stamped 1970, so the clock was not set and only differences count"
            )
        if self.is_wide and backwards:
            self.table.notes.append("the rows are not in order of time, and were sorted")
        if self.is_wide and repeats:
            self.table.notes.append(f"{repeats:,} rows repeat the time before them; the later row counts")
        return None

    def _has_readings_without_time(self) -> bool:
        numbers = Numbers(self.table, self._style, self.columns, [False] * len(self.columns))
        return any(
            (times == NO_TIME).any() and not np.isnan(numbers.read(batch)[times == NO_TIME]).all()
            for times, _, batch in self._timed(self.columns)
        )

    def _is_end_of_summer(self, time: int, step: int) -> bool:
        is_local = self.clock.is_dated and self.clock.zone is None
        on_the_hour = time % HOUR < 2 * SECOND and time % DAY < 4 * HOUR
        return is_local and on_the_hour and 0 < step + HOUR <= 2 * SECOND

    def rows(self, strict: Sequence[bool]) -> Iterator[Rows]:
        """In order of time. `strict` says for each of `columns` whether text in it is an error."""
        return sort_rows(self._unsorted(strict), self._extents, len(self.columns), self.table.source)

    def _unsorted(self, strict: Sequence[bool]) -> Iterator[Rows]:
        columns = self.columns + self._quality
        numbers = Numbers(self.table, self._style, columns, [*strict, False])
        known_keys, left = len(self.keys.seen), self.frame_count
        for times, keys, batch in self._timed(columns):
            values = numbers.read(batch)
            if self._quality:
                values = np.where(has_bits(values[:, 1:], DATA_ERROR), np.nan, values[:, :1])
            if keys.max() >= known_keys:
                raise InputError("the file changed while it was read", "Read a copy.", self.table.source)
            rows = Rows(times, keys, values)
            rows = rows if times.min() != NO_TIME else rows[times != NO_TIME]
            if len(rows := rows[:left]):  # a logger may have added rows since the first pass
                left -= len(rows)
                yield rows


def _period(times: Ints, keys: Ints) -> int:
    steps = np.diff(np.unique(times[keys == np.bincount(keys).argmax()]))
    return int(np.median(steps)) if len(steps) else 0


def _take_turns(values: Floats, count: int) -> bool:
    """Whether each row is far more like the one `count` rows on than like the next."""
    if count < 2 or len(values) < 4 * count:
        return False
    near, far = (np.nansum(np.abs(values[lag:] - values[:-lag]), axis=0) for lag in (1, count))
    return bool((near > 5 * far).any())
