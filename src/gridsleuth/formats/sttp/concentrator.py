"""Gathers single measurements into frames. Each device's come when they come, and its clock may be wrong."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridsleuth.formats.c37118.data import SECOND
from gridsleuth.formats.recordings.quality import DATA_ERROR, TIME_ERROR
from gridsleuth.formats.sttp.signals import Published, PublishedRun
from gridsleuth.model.arrays import Bools, Floats

AWAITED_S = 5.0  # a signal that has been silent for longer is not waited for
MOST_HELD_S = 10.0  # beyond the wait, for a time that few devices have reached
_FIRST_AWAITED_S = 1.0  # after the first measurement, for a signal that has never come
_MOST_HELD_CELLS, _MOST_HELD_FRAMES = 1 << 23, 4096
_SAME_MS = (0, -1, 1)  # some devices round their stamps to the millisecond, and some cut them
_TICKS_AT_1970, _TICK_BITS = 621_355_968_000_000_000, (1 << 62) - 1  # the top two bits mark a leap second
_LAST_TIME = SECOND << 32  # as in C37.118
# Of STTP's state flags: bad data, over and under range, received as bad, calculation error, discarded, system
# error and measurement error; and bad time. Its alarms are what an event sets off, so they do not count.
_BAD_DATA = 0x1 | 0x4 | 0x8 | 0x800 | 0x2000 | 0x40_0000 | 0x2000_0000 | 0x8000_0000
_BAD_TIME = 0x1_0000


@dataclass(eq=False)
class _Frame:
    time: int
    opened: float
    values: Floats
    has: Bools  # by signal
    is_bad: Bools
    status: list[int]  # by station
    is_counted: bool = False  # its devices, since it last grew
    quorate: float | None = None  # since when most devices are in it


class Concentrator:
    """A frame is due when it is whole, or `wait_s` after most devices have reached its time.

    So a few devices that are slow or have a wrong clock are left out, and do not take the others with them.
    """

    def __init__(self, published: Published, wait_s: float, ignore_status: bool, now: float) -> None:
        self.published, self.wait_s, self.ignore_status = published, wait_s, ignore_status
        self.began = self.heard = now  # on the monotonic clock
        points = [*published.points, *published.status_points]
        self._points = {point.id: (column, point) for column, point in enumerate(points) if point}
        self._station = np.array([point.station if point else 0 for point in points])
        self._is_phasor = np.array([bool(point and point.role in ("magnitude", "angle")) for point in points])
        self._awaited_until = np.array([np.inf if point else -np.inf for point in points])
        self._has_come = np.zeros(len(points), bool)
        self._most_frames = min(_MOST_HELD_CELLS // len(points), _MOST_HELD_FRAMES)
        self._frames: dict[int, _Frame] = {}  # by millisecond, in order of arrival
        self._released, self._votes = 0, np.empty(0)

    def add(self, measurements: Iterable[Any], now: float) -> None:
        """They are `sttpapi`'s."""
        frame, ticks, heard = None, None, []
        for measurement in measurements:
            if (known := self._points.get(measurement.signalid)) is None:
                continue
            if measurement.timestamp != ticks:
                frame = self._frame_at(ticks := measurement.timestamp, now)
            if frame is None:
                continue
            (column, point), flags, value = known, int(measurement.flags), float(measurement.value)
            heard.append(column)
            frame.has[column], frame.values[column] = True, value * point.multiplier + point.adder
            if flags:
                frame.is_bad[column] = flags & _BAD_DATA
                frame.status[point.station] |= TIME_ERROR if flags & _BAD_TIME else 0
            if point.role == "status" and 0 <= value < 1 << 32:
                frame.status[point.station] |= int(value) & 0xFFFF
        if heard:
            self._awaited_until[self._awaited_until == np.inf] = now + _FIRST_AWAITED_S
            self._awaited_until[heard], self._has_come[heard], self.heard = now + AWAITED_S, True, now

    def _frame_at(self, ticks: int, now: float) -> _Frame | None:
        time = ((int(ticks) & _TICK_BITS) - _TICKS_AT_1970 + 5) // 10
        if not 0 <= time < _LAST_TIME:
            return None
        for near in _SAME_MS:
            if frame := self._frames.get(time // 1000 + near):
                frame.is_counted = False
                return frame
        if len(self._frames) >= self._most_frames:
            del self._frames[next(iter(self._frames))]
        width, stations = len(self._station), len(self.published.stations)
        frame = _Frame(
            time, now, np.full(width, np.nan), np.zeros(width, bool), np.zeros(width, bool), [0] * stations
        )
        self._frames[time // 1000] = frame
        return frame

    def _stations(self, signals: Bools) -> Bools:
        """Those that have any of these."""
        return np.bincount(self._station[signals], minlength=len(self.published.stations)) > 0

    def release(self, now: float, everything: bool = False) -> list[PublishedRun]:
        awaited = self._has_come if everything else self._awaited_until >= now
        votes = self._stations(awaited).astype(float)
        votes[votes.argmax()] *= 1.5  # the first device breaks a tie
        same_votes, self._votes = np.array_equal(votes, self._votes), votes
        is_crowded = 2 * len(self._frames) > self._most_frames
        due: list[_Frame] = []
        for key, frame in list(self._frames.items()):
            if key not in self._frames:
                continue
            if frame.quorate is None and not (frame.is_counted and same_votes):
                frame.quorate = now if 2 * votes[self._stations(frame.has)].sum() > votes.sum() else None
                frame.is_counted = True
            if frame.quorate is None:
                if now - frame.opened > self.wait_s + MOST_HELD_S:
                    del self._frames[key]
            elif everything or is_crowded or now - frame.quorate >= self.wait_s or frame.has[awaited].all():
                due += self._take_until(key)
        return [PublishedRun(self.published, [self._packed(frame) for frame in due])] if due else []

    def _take_until(self, key: int) -> list[_Frame]:
        """With the frames just before it: those of a few devices with a higher rate never have most."""
        first = max(self._released + 2, key - 1000) if self._released < key else key
        keys = sorted(other for other in self._frames if min(first, key) <= other <= key)
        self._released = key
        return [self._frames.pop(other) for other in keys]

    def _packed(self, frame: _Frame) -> bytes:
        phasors, status = frame.has & self._is_phasor, np.array(frame.status)
        status[self._stations(phasors) & ~self._stations(phasors & ~frame.is_bad)] |= DATA_ERROR
        is_usable = np.abs(frame.values) <= np.finfo(np.float32).max
        values = np.where(is_usable & (self.ignore_status | ~frame.is_bad), frame.values, np.nan)
        record = frame.time, values[: len(self.published.points)], status
        return np.array(record, self.published.frame_type).tobytes()
