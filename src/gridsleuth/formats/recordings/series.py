"""One table of a recording: a first pass over its times, and then its rows in order."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from gridsleuth.formats.recordings.cadence import USUAL_RATES, Bunches, Rounding, Sweep
from gridsleuth.formats.recordings.cells import Numbers, style_of
from gridsleuth.formats.recordings.clock import NO_TIME, Clock
from gridsleuth.formats.recordings.long_form import Keys
from gridsleuth.formats.recordings.options import Options
from gridsleuth.formats.recordings.ordering import Extents, Rows, sort_rows
from gridsleuth.formats.recordings.quality import DATA_ERROR, has_bits
from gridsleuth.formats.recordings.readings import find_readings
from gridsleuth.formats.recordings.signals import MEASURED, Signal
from gridsleuth.formats.recordings.stamps import DAY, HOUR, SECOND
from gridsleuth.formats.recordings.status import StatusWords
from gridsleuth.formats.recordings.table import Batch, Table, no_rows
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.recording import some_of

_UNSET_UNTIL = 2 * 365 * DAY  # a clock that has lost the date counts from 1970
_SET_FROM = 10 * 365 * DAY
_ROUNDINGS = (SECOND // 100, SECOND // 10, SECOND, 60 * SECOND)
_SHORTEST_PERIOD = 4000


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
        self._sweeps: list[tuple[Ints, Sweep]] | None = None  # of the keys whose stamps are bunched
        self._missing_at_start = 0  # frames that would share the first rounded time
        self._rounding = None if table.is_merged else self._find_rounding(head_times, readings)
        self._survey()
        self.signals = self.keys.signals(list(readings.values()))
        del table.head  # there may be thousands of files

    def _note(self, note: str) -> None:
        self.table.notes.append(note)
        warn(f"{self.table.source}: {note}")

    def _find_rounding(self, times: Ints, readings: dict[int, Signal]) -> Rounding | None:
        head = self.table.head
        codes = self.keys.codes([head.arrays[k] for k in self.keys.columns], times != NO_TIME)
        known = times > (_UNSET_UNTIL if self.clock.is_dated and times.max() > _SET_FROM else NO_TIME)
        repeats = (np.diff(times) == 0) & known[1:]
        # At 12 or 120 frames per second only one row in six repeats a rounded time.
        are_many = 4 * repeats.sum() >= max(known.sum() - 1, 1)
        if codes.any() or not (are_many or 8 * repeats.sum() >= max(known.sum(), 40)):
            return None
        measured = [k for k, signal in readings.items() if signal.quantity in MEASURED] or self.columns
        numbers = Numbers(self.table, self._style, measured, [False] * len(measured))
        values = numbers.read(Batch([head.arrays[k] for k in measured], head.place))
        if 2 * (np.abs(np.diff(values, axis=0)[repeats]) > 0).any(axis=1).sum() <= repeats.sum():
            return None  # the same rows again, or rows that complete each other
        stamps, sizes = np.unique(times[known], return_counts=True)
        resolution = int(np.gcd.reduce(np.diff(stamps))) if len(stamps) > 1 else 0
        rounding = Rounding.of(stamps, sizes, resolution) if resolution in _ROUNDINGS else None
        if not are_many and not (
            rounding and rounding.frames in USUAL_RATES and rounding.sizes(stamps).max() > 1
        ):
            return None
        if (
            rounding is None
            or rounding.cycle < rounding.frames * _SHORTEST_PERIOD
            or _take_turns(values, int(rounding.sizes(stamps).max()))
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
        self._missing_at_start = max(int(rounding.sizes(stamps[:1])[0] - sizes[0]), 0)
        return rounding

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
                    rank = self._missing_at_start - 1 if is_first else rank
                    position = np.arange(len(stamps))
                    ranks = position - np.maximum.accumulate(np.where(steps != 0, position, -1 - rank))
                    rank, stamps = ranks[-1], rounding.spread(stamps, ranks)
            times[~known], times[known] = NO_TIME, stamps
            if self._clock_change >= 0:
                times[known & (row + np.arange(len(times)) >= self._clock_change)] += HOUR
            row += len(batch)
            keys = self.keys.codes(batch.arrays[len(self.clock.columns) : len(self._leading)], known)
            for bunched, sweep in self._sweeps or ():
                times = np.where(known & np.isin(keys, bunched), sweep.spread(times), times)
            yield times, keys, batch

    def _survey(self) -> None:
        self._extents = extents = Extents()
        self.row_count, self.period = 0, 0
        repeats = backwards = 0
        bunches = Bunches()
        last, back_at = NO_TIME, (0, 0, 0)
        for times, keys, _ in self._timed([]):
            rows = np.flatnonzero(times != NO_TIME)
            if len(rows):
                stamps = times[rows]
                extents.add(stamps)
                bunches.add(stamps, keys[rows])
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
        if self._sweeps is None and self._find_sweeps(bunches):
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
        is_plain = self.is_wide and not self.table.is_merged
        if is_plain and backwards:
            self.table.notes.append("the rows are not in order of time, and were sorted")
        if is_plain and repeats:
            self.table.notes.append(f"{repeats:,} rows repeat the time before them; the later row counts")
        return None

    def _find_sweeps(self, bunches: Bunches) -> bool:
        self._sweeps = []
        for keys, latest, sweep in bunches.found():
            whose = "" if len(keys) == len(self.keys.seen) else f" of {len(keys):,} signals or PMUs"
            finding = f"the time stamps{whose} are bunched in the first {latest / 1000:.0f} ms of each second"
            if sweep:
                self._sweeps.append((keys, sweep))
                self._note(
                    f"{finding}, as from a wrong TIME_BASE; they were spread to {sweep.rate} per second"
                )
            else:
                self._note(f"{finding}, too unevenly to be put right; check the PMU's TIME_BASE")
        return bool(self._sweeps)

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

    def rows(
        self, quantities: NDArray[np.str_] | None = None, note: Callable[[str], None] = warn
    ) -> Iterator[Rows]:
        """In order of time. `quantities` is by key and column; text in a measured one is an error."""
        if quantities is None:
            quantities = np.full((len(self.keys.seen), len(self.columns)), "")
        unsorted = self._unsorted(quantities, note)
        return sort_rows(unsorted, self._extents, len(self.columns), self.table.source)

    def _unsorted(self, quantities: NDArray[np.str_], note: Callable[[str], None]) -> Iterator[Rows]:
        columns = self.columns + self._quality
        strict = np.asarray(np.isin(quantities, MEASURED).any(axis=0)).tolist()
        numbers = Numbers(self.table, self._style, columns, [*strict, False])
        is_status = np.column_stack(
            [quantities == "status", np.ones((len(quantities), len(self._quality)), bool)]
        )
        words = {
            k: StatusWords(self.table.name(columns[k]), self._style, self.options.status_words, note)
            for k in np.flatnonzero(is_status.any(axis=0)).tolist()
        }
        known_keys, left = len(self.keys.seen), self.frame_count
        for times, keys, batch in self._timed(columns):
            if keys.max() >= known_keys:
                raise InputError("the file changed while it was read", "Read a copy.", self.table.source)
            # In a long table, status words stand among the readings.
            apart = {
                k: (own.read, None if is_status[:, k].all() else is_status[keys, k])
                for k, own in words.items()
            }
            values = numbers.read(batch, apart)
            if self._quality:
                values = np.where(has_bits(values[:, 1:], DATA_ERROR), np.nan, values[:, :1])
            rows = Rows(times, keys, values)
            rows = rows if times.min() != NO_TIME else rows[times != NO_TIME]
            if len(rows := rows[:left]):  # a logger may have added rows since the first pass
                left -= len(rows)
                yield rows


def _period(times: Ints, keys: Ints) -> int:
    steps = np.diff(np.unique(times[keys == np.bincount(keys).argmax()]))
    return int(np.median(steps)) if len(steps) else 0


@np.errstate(all="ignore")
def _take_turns(values: Floats, count: int) -> bool:
    """Whether each row is far more like the one `count` rows on than like the next."""
    if count < 2 or len(values) < 4 * count:
        return False
    near, far = (np.nansum(np.abs(values[lag:] - values[:-lag]), axis=0) for lag in (1, count))
    return bool((near > 5 * far).any())
