"""Finding a table's time column, and reading it as microseconds."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
import pyarrow as pa

from gridsleuth.formats.recordings import cells
from gridsleuth.formats.recordings.cadence import time_base_of
from gridsleuth.formats.recordings.cells import Numbers, NumberStyle
from gridsleuth.formats.recordings.missing import SUMMARIES, is_missing
from gridsleuth.formats.recordings.options import Options
from gridsleuth.formats.recordings.stamps import (
    DAY,
    SECOND,
    day_number,
    looks_like_time,
    possible_orders,
    split_stamp,
)
from gridsleuth.formats.recordings.table import Arrow, Batch, Table, key_of, quoted
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError
from gridsleuth.model.recording import some_of

NO_TIME = np.iinfo(np.int64).min
EPOCH = datetime(1970, 1, 1)
_LATEST = 7_000_000_000 * SECOND  # the year 2191
_EARLIEST = -2_300_000_000 * SECOND  # 1897; what lies before is some program's way of writing no time

_UNITS = {"s": SECOND, "ms": 1000, "us": 1, "ns": 1e-3}
_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "milli", "millis", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nanosecond", "nanoseconds"), "ns"),
}
_TIME_NAME = re.compile(
    r"(?:utc|local|unix|epoch|rel|relative|elapsed|sample|pmu)?"
    r"(?:timestamps?|datetime|dateandtime|time|ts|t|utc|epoch|ticks|soc|secondofcentury|seconds|offset|zeit|zeitstempel)"
    rf"(?P<zone>utc|gmt)?(?:local|iso)?(?:in)?(?P<unit>{'|'.join(_UNIT_WORDS)})?"
)
_FRACTION_NAME = re.compile(
    rf"(?:frac(?:tion|tional)?(?:of)?(?:sec(?:ond)?s?)?|fos|subsec(?:ond)?s?)(?P<unit>{'|'.join(_UNIT_WORDS)})?"
)
_FRACSEC_COUNTS = 1 << 24  # the byte above is the time quality
_FRACSEC_WORD = 1 << 32
_TIME_BASE_REMEDY = "Give --time-base with the counts in one second, such as 1000000."
# Numbers by size: (from, to, microseconds per count, count at 1970).
_EPOCHS = (
    (1e8, 1e11, SECOND, 0),
    (1e11, 1e14, 1000, 0),
    (1e14, 1e17, 1, 0),
    (6.2e17, 6.6e17, 0.1, 621_355_968_000_000_000),  # .NET ticks
    (1e17, 1e19, 1e-3, 0),
)
_DAY_COUNTS = ((25_569, 80_000, 25_569), (719_529, 770_000, 719_529))  # Excel, MATLAB


def is_time_name(name: str) -> bool:
    return _TIME_NAME.fullmatch(key_of(name)) is not None


def _holds_stamps(array: Arrow) -> bool:
    if pa.types.is_temporal(array.type):
        return True
    sample = [cell for cell in cells.texts(array[:20]) if cell] if cells.is_text(array) else []
    return 2 * sum(map(looks_like_time, sample)) > len(sample)


def _find_time(table: Table) -> int:
    arrays = table.head.arrays
    named = [k for k, key in enumerate(table.keys) if _TIME_NAME.fullmatch(key)]
    if named:
        return min(named, key=lambda k: (table.keys[k] != "time", not _holds_stamps(arrays[k])))
    for k, array in enumerate(arrays):
        if _holds_stamps(array):
            return k
    for k in (k for k, key in enumerate(table.keys) if not key or key.startswith(("unnamed", "time"))):
        first = [NumberStyle().parse(cell) or 0.0 for cell in cells.texts(arrays[k][:20])]
        is_counter = all(number.is_integer() and number < 1e8 for number in first)
        if not is_counter and not np.isnan(first).all():
            return k
    names = some_of([column.name for column in table.fields if column.name])
    raise InputError(
        f"no column holds the time (found {names})", "Name the time column `time`.", table.source
    )


class Clock:
    """Times count from 1970 where the file has dates, in UTC where it has a zone, and otherwise from zero."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table = table
        self.column = _find_time(table)
        self.columns = [self.column]
        self.is_dated = True
        self.zone: tzinfo | None = None
        self.cycle = 0  # after which times with no date start again
        self._order = options.date_order or table.date_order or "dmy"
        self._numbers: Numbers | None = None
        self._per_count, self._count_at_epoch = float(SECOND), 0
        self._origin = 0
        self._fraction: tuple[Numbers, float] | None = None
        self._is_fracsec = False  # counts, which may have the time quality above them
        self._has_date_column = False
        self._states_zone = False
        array = table.head.arrays[self.column]
        name = _TIME_NAME.fullmatch(table.keys[self.column])
        if pa.types.is_timestamp(array.type):
            self.zone = _zone_of(array.type.tz)
        elif pa.types.is_duration(array.type):
            self.is_dated = False
        elif cells.holds_numbers(array) and not _holds_stamps(array):
            unit = _UNIT_WORDS.get(key_of(table.fields[self.column].unit) or (name and name["unit"]) or "")
            self._settle_numbers(options.time_unit or unit, options.decimal)
        else:
            self._settle_text(bool(options.date_order or table.date_order))
        if self.is_dated and self.zone is None and "utc" in table.keys[self.column]:
            self.zone = UTC
        if not self.is_dated and table.origin is not None:
            self.is_dated, self.zone = True, table.origin.tzinfo
            since = table.origin - (EPOCH.replace(tzinfo=UTC) if self.zone else EPOCH)
            self._origin = since // timedelta(microseconds=1)
        self._settle_fraction(options)

    def moment(self, time: int) -> datetime | None:
        if not self.is_dated:
            return None
        moment = EPOCH + timedelta(microseconds=time)
        return moment.replace(tzinfo=UTC).astimezone(self.zone) if self.zone else moment

    def _head(self) -> Batch:
        return Batch([self.table.head.arrays[k] for k in self.columns], self.table.head.place)

    def _settle_numbers(self, unit: str | None, decimal: str | None) -> None:
        others = range(min(len(self.table.fields), 20))
        style = cells.style_of(self.table, [self.column, *others], decimal)
        self._numbers = Numbers(self.table, style, [self.column], [True])
        counts = self._numbers.read(self._head())[:, 0].astype(float)
        counts = np.unique(counts[np.isfinite(counts)])
        size = counts[(3 * len(counts)) // 4] if len(counts) else 0.0
        step = float(np.median(np.diff(counts))) if len(counts) > 1 else np.nan
        if unit:
            self._per_count = _UNITS[unit]
            self.is_dated = size * self._per_count > 1e8 * SECOND
        elif epoch := next((entry for entry in _EPOCHS if entry[0] <= size < entry[1]), None):
            self._per_count, self._count_at_epoch = epoch[2:]
        elif days := next(
            (entry for entry in _DAY_COUNTS if entry[0] < size < entry[1] and step < 2e-4), None
        ):
            self._per_count, self._count_at_epoch = DAY, days[2]
            return
        elif step >= 4:
            raise InputError(
                f"the times advance by {step:g}, which may not be seconds",
                "Give --time-unit s, ms, us or ns.",
                self.table.source,
                f"column {self.table.name(self.column)}",
            )
        else:
            self.is_dated = False
        self.zone = UTC if self.is_dated else None

    def _settle_text(self, order_is_given: bool) -> None:
        stamps = [stamp for cell in self._texts(self._head())[0][:50] if (stamp := split_stamp(cell))]
        date = self.table.find("date", "day", "datum", "dateutc")
        if stamps and not stamps[0].date and date not in (None, self.column) and date is not None:
            self.columns, self._has_date_column = [self.column, date], True
            stamps = [stamp for cell in self._texts(self._head())[0][:50] if (stamp := split_stamp(cell))]
        if not stamps:
            return  # reading names the cell
        if stamps[0].zone is not None:
            self.zone, self._states_zone = timezone(timedelta(microseconds=stamps[0].zone)), True
        if not stamps[0].date:
            self.is_dated, self.cycle = False, stamps[0].cycle
        elif not order_is_given:
            self._settle_order({stamp.date for stamp in stamps if stamp.date})

    def _settle_order(self, dates: set[str]) -> None:
        orders = possible_orders(dates)
        if len(orders) > 1 or all(day_number(text, "dmy") == day_number(text, "mdy") for text in dates):
            if any(re.match(r"\d{4}|.*[a-z]", text) for text in dates):
                return
            for batch in self.table.batches(self.columns):  # a later day may settle it
                dates |= {stamp.date for cell in self._texts(batch)[0] if (stamp := split_stamp(cell))} - {""}
                if len(dates) > 40:
                    break
            orders = possible_orders(dates)
        if len(orders) > 1:
            raise InputError(
                f"the date {min(dates)} may have the month or the day first",
                "Give --date-order mdy or --date-order dmy.",
                self.table.source,
                f"column {self.table.name(self.columns[-1])}",
            )
        self._order = orders[0] if orders else self._order

    def _settle_fraction(self, options: Options) -> None:
        """Some exports give whole seconds, and the rest in a column of its own."""
        table = self.table
        for column, key in enumerate(table.keys):
            name = _FRACTION_NAME.fullmatch(key)
            unit = _UNIT_WORDS.get((name["unit"] or key_of(table.fields[column].unit)) if name else key)
            if column in self.columns or not (name or unit in ("ms", "us", "ns")):
                continue
            style = cells.style_of(table, [column, *range(min(len(table.fields), 20))], options.decimal)
            numbers = Numbers(table, style, [column], [name is not None])
            times = self.read(self._head())
            if (times[times != NO_TIME] % SECOND).any():
                return
            parts = numbers.read(Batch([table.head.arrays[column]], table.head.place))[:, 0].astype(float)
            known = (times != NO_TIME) & np.isfinite(parts)
            times, parts = times[known], parts[known]
            per_count = _UNITS[unit or "s"]
            if not len(parts):
                continue
            if name and not unit and (parts.max() > 1 or not (parts % 1).any()):
                counts = parts.clip(0, _FRACSEC_WORD).astype(np.int64)
                per_count = SECOND / self._time_base(times // SECOND, counts, column, options)
            elif parts.min() < 0 or parts.max() > SECOND / per_count:
                continue
            self.columns.append(column)
            self._fraction = numbers, per_count
            return

    def _time_base(self, seconds: Ints, counts: Ints, column: int, options: Options) -> int:
        table, base = self.table, options.time_base
        if base is None and (stated := table.find("timebase")) is not None:
            number = NumberStyle().parse(cells.texts(table.head.arrays[stated][:1])[0])
            base = int(number) if number and 1 <= number < 1e12 else None
        # Nanoseconds are the one count that is too wide for the field of C37.118.
        is_wide = counts.max() < 10**9 and np.ptp(counts) > _FRACSEC_COUNTS
        if base is None and is_wide and time_base_of(seconds, counts // 1000) == SECOND:
            base = 10**9
        if (base := base or time_base_of(seconds, counts % _FRACSEC_COUNTS)) is None:
            cause = "the counts do not show how many of them make a second"
            raise InputError(cause, _TIME_BASE_REMEDY, table.source, f"column {table.name(column)}")
        self._is_fracsec = base <= _FRACSEC_COUNTS
        table.notes.append(f"{table.name(column)} counts {base:,} to the second")
        return base

    def read(self, batch: Batch) -> Ints:
        """The batch's first arrays are those of `columns`. A row with an empty time gets `NO_TIME`."""
        try:
            return self._read(batch)
        except InputError:
            return self._read(cells.emptied(batch, SUMMARIES))

    def _read(self, batch: Batch) -> Ints:
        array = batch.arrays[0]
        if pa.types.is_temporal(array.type):
            times = _from_arrow(array)
        elif self._numbers is not None:
            times = self._from_counts(
                self._numbers.read(Batch([array], batch.place))[:, 0].astype(float), batch
            )
        else:
            times = self._from_text(batch)
        known = times > _EARLIEST
        times = times + self._origin
        if self._fraction is not None:
            parts = self._fraction[0].read(Batch(batch.arrays[: len(self.columns)], batch.place))[:, 0]
            parts = parts.astype(float)
            if self._is_fracsec:
                parts = np.where((parts >= 0) & (parts < _FRACSEC_WORD), parts % _FRACSEC_COUNTS, parts)
                if (wrong := known & ((parts < 0) | (parts > SECOND / self._fraction[1]))).any():
                    cause = f"FRACSEC is past its TIME_BASE of {SECOND / self._fraction[1]:,.0f}"
                    row = int(np.argmax(wrong))
                    raise self.table.error(cause, _TIME_BASE_REMEDY, batch, row, self.columns[-1])
            known &= np.abs(parts) <= SECOND / self._fraction[1]
            times += np.rint(np.where(known, parts, 0) * self._fraction[1]).astype(np.int64)
        if (wrong := known & ((times > _LATEST) | (times < _EARLIEST))).any():
            raise self._error("is out of range as a time", batch, int(np.argmax(wrong)))
        return np.where(known, times, NO_TIME)

    def _from_counts(self, counts: Floats, batch: Batch) -> Ints:
        with np.errstate(over="ignore"):
            times = np.rint((counts - self._count_at_epoch) * self._per_count)
        if self._per_count == DAY:
            times = np.round(times, -2)  # a count of days holds no more
        if self._per_count < 1:  # too many digits for a float
            with suppress(pa.ArrowInvalid):
                exact = cells.integers(batch.arrays[0].cast(pa.int64())) - self._count_at_epoch
                per_microsecond = round(1 / self._per_count)
                times = np.where(np.isnan(times), np.nan, (exact + per_microsecond // 2) // per_microsecond)
        is_relative = not self.is_dated or self._origin
        if is_relative and (wrong := np.abs(times) > 1e8 * SECOND).any():
            raise self._error("is far from the other times", batch, int(np.argmax(wrong)))
        return np.nan_to_num(times, nan=-2.0 * _LATEST).clip(-2 * _LATEST, 2 * _LATEST).astype(np.int64)

    def _texts(self, batch: Batch) -> tuple[list[str], Ints]:
        if not self._has_date_column:
            return cells.distinct(batch.arrays[0])
        pairs = zip(cells.texts(batch.arrays[1]), cells.texts(batch.arrays[0]), strict=True)
        stamps = [time and f"{re.sub(r'[ T]00:00:00[.0]*$', '', date)} {time}" for date, time in pairs]
        return stamps, np.arange(len(stamps))

    def _from_text(self, batch: Batch) -> Ints:
        if not self._has_date_column and not self.cycle:
            with suppress(pa.ArrowException):  # ISO 8601
                return _from_arrow(
                    batch.arrays[0].cast(pa.timestamp("ns", "UTC" if self._states_zone else None))
                )
        stamps, which = self._texts(batch)
        times = np.full(len(stamps), NO_TIME)
        for k, cell in enumerate(stamps):
            if (stamp := split_stamp(cell)) is None and is_missing(cells.tidy(cell)):
                continue
            day = day_number(stamp.date, self._order) if stamp and stamp.date else 0
            if stamp is None or day is None:
                raise self._error("is not a time", batch, int(np.argmax(which == k)), cell)
            if (stamp.zone is not None) != self._states_zone or bool(stamp.date) == bool(self.cycle):
                raise self._error(
                    "lacks or adds a date or zone, unlike the first time",
                    batch,
                    int(np.argmax(which == k)),
                    cell,
                )
            times[k] = day * DAY + stamp.of_day
        return times[which]

    def _error(self, cause: str, batch: Batch, row: int, cell: str = "") -> InputError:
        cell = cell or cells.texts(batch.arrays[0][row : row + 1])[0]
        remedy = "Remove the row, or write every time like 2024-01-31T12:00:00.033Z or as seconds."
        return self.table.error(f"{quoted(cell)} {cause}", remedy, batch, row, self.column)


def _from_arrow(array: Arrow) -> Ints:
    counts, unit = cells.integers(array), array.type.unit
    if unit == "ns":
        times = counts // 1000 + (counts % 1000 >= 500)
    else:
        scale = int(_UNITS[unit])
        times = counts.clip(-2 * _LATEST // scale, 2 * _LATEST // scale) * scale
    return np.where(cells.present(array), times, NO_TIME)


def _zone_of(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    if name != "UTC":
        from zoneinfo import ZoneInfo

        if (stamp := split_stamp(f"00:00:00{name}")) and stamp.zone is not None:
            return timezone(timedelta(microseconds=stamp.zone))
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    return UTC
