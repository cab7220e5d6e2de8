"""Time stamps that cannot be believed."""

from collections import Counter
from itertools import pairwise

import numpy as np

from gridsleuth.formats.c37118.data import NO_TIME, SECOND
from gridsleuth.model.arrays import Bools, Floats, Ints

UNSET_UNTIL = 2 * 365 * 86_400 * SECOND  # a clock that has lost the date counts from 1970
BREAK = 10 * SECOND  # a longer step in time is another clock, not a delay
WITNESSES = 5  # frames that must agree after a gap
PROBATION = 2 * SECOND  # for a jump that the frames' arrival does not bear out
_PROBATION_FRAMES = 15, 240  # at least and at most
_JUMP = SECOND // 2
_BUNCHED = 0.75  # of a second, or less, holds all of its stamps

_JUMPS = "the sender's clock jumps"
_MISFIT = "FRACSEC does not fit TIME_BASE and DATA_RATE: {}; correct the sender's TIME_BASE"


class ClockGuard:
    """For one stream. Frames stamped far ahead would otherwise make all later ones seem late.

    Args:
        period: Between frames by the stream's configuration, in microseconds; 0 if unknown.
    """

    def __init__(self, period: int) -> None:
        self.period = period
        self.rejected = Counter[str]()  # frames by their fault, until the caller clears it
        self.last: int | None = None
        self._heard = 0.0  # when `last` arrived, on the monotonic clock
        self._jump = max(_JUMP, 4 * period)
        self._probation = int(np.clip(PROBATION // period if period else 0, *_PROBATION_FRAMES))
        self._passed_over = 0  # frames of jumps since `last`
        self._doubted: tuple[Ints, Floats] | None = None
        self._this_second, self._is_bunched = np.empty(0, np.int64), False

    def succeed(self, old: "ClockGuard") -> None:
        """Carries on from the guard of the stream's previous configuration."""
        old._reject(len(old._doubted[0]) if old._doubted else 0, _JUMPS)
        self.last, self._heard, self.rejected = old.last, old._heard, old.rejected

    def filter(self, times: Ints, values: Floats, arrived: float) -> tuple[Ints, Floats]:
        """The frames that are believed. Those after a jump are held until it has lasted."""
        if not (possible := self._possible(times)).all():
            times, values = times[possible], values[possible]
        if self._doubted:
            times, values = np.concatenate([self._doubted[0], times]), np.vstack([self._doubted[1], values])
        kept, held = np.zeros(len(times), bool), list[range]()
        jumps = np.flatnonzero(np.abs(np.diff(times)) > self._jump) + 1
        for first, end in pairwise([0, *jumps, len(times)]) if len(times) else ():
            stretch, start = range(first, end), int(times[first])
            needed = self._witnesses(start, arrived)
            if len(stretch) < min(needed, WITNESSES):
                held += [stretch] if end == len(times) else []
                continue
            held = [*(one for one in held if self._leads_to(times[one], start)), stretch]
            self._passed_over += len(stretch)
            if len(stretch) >= needed or sum(map(len, held)) >= self._probation:
                kept[np.concatenate(held)], held = True, []
                self.last, self._heard, self._passed_over = int(times[end - 1]), arrived, 0
        rows = np.concatenate(held) if held else np.empty(0, np.int64)
        self._doubted = (times[rows], values[rows]) if held else None
        self._passed_over -= sum(len(one) for one in held if len(one) >= WITNESSES)  # they are seen again
        self._reject(len(times) - int(kept.sum()) - len(rows), _JUMPS)
        return (times, values) if kept.all() else (times[kept], values[kept])

    def finish(self) -> tuple[Ints, Floats] | None:
        """At the end of the stream, the held frames if only short gaps came before them."""
        held, self._doubted = self._doubted, None
        if held and len(held[0]) >= WITNESSES:
            steps = np.diff(held[0], prepend=self.last or 0)
            if ((-self._jump <= steps) & (steps <= BREAK)).all():
                return held
        self._reject(len(held[0]) if held else 0, _JUMPS)
        return None

    def _leads_to(self, stretch: Ints, start: int) -> bool:
        """Whether held frames are on the way to those from `start`, with no more than a gap between."""
        last = self.last or 0
        return bool(0 < start - stretch[-1] <= BREAK and (stretch[0] > last or start < last))

    def _witnesses(self, time: int, arrived: float) -> int:
        if self.last is None:
            return WITNESSES
        if abs(gap := time - self.last) <= self._jump:
            return 1
        elapsed = max((arrived - self._heard) * SECOND, self._passed_over * self.period)
        return WITNESSES if 0 < gap <= elapsed + self._jump else self._probation

    def _reject(self, count: int, fault: str) -> None:
        if count:
            self.rejected[fault] += count

    def _possible(self, times: Ints) -> Bools:
        possible: Bools = times != NO_TIME
        self._reject(int((~possible).sum()), _MISFIT.format("it counts past a whole second"))
        if (np.median(times) if self.last is None else self.last) > 5 * UNSET_UNTIL:
            unset = possible & (times <= UNSET_UNTIL)
            self._reject(int(unset.sum()), "the sender's clock has lost the date")
            possible &= ~unset
        if self._are_bunched(times[possible]):
            self._reject(int(possible.sum()), _MISFIT.format("each second's stamps are bunched at its start"))
            possible[:] = False
        return possible

    def _are_bunched(self, times: Ints) -> bool:
        """Judged on the seconds that have ended and have about all their frames."""
        rate = SECOND / self.period if self.period else 0
        if rate < WITNESSES:
            return False
        times = np.concatenate([self._this_second, times])
        *ended, latest = np.split(times, np.flatnonzero(np.diff(times // SECOND)) + 1)
        self._this_second = latest[-2 * round(rate) :]
        whole = [stamps for stamps in map(np.unique, ended) if abs(len(stamps) - rate) <= 0.1 * rate]
        if whole:
            bunched = sum(stamps[-1] % SECOND < _BUNCHED * (SECOND - self.period) for stamps in whole)
            self._is_bunched = 2 * bunched > len(whole)
        return self._is_bunched
