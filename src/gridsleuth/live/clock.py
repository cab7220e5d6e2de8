"""Time stamps that cannot be believed."""

from itertools import pairwise

import numpy as np

from gridsleuth.formats.c37118.data import NO_TIME, SECOND
from gridsleuth.model.arrays import Floats, Ints

UNSET_UNTIL = 2 * 365 * 86_400 * SECOND  # a clock that has lost the date counts from 1970
WITNESSES = 5  # frames that must agree before a jump in time is believed
_JUMP = SECOND // 2


class ClockGuard:
    """For one stream. A single frame stamped far ahead would otherwise make all later ones seem late."""

    def __init__(self) -> None:
        self.rejected = 0
        self.last: int | None = None
        self._doubted: tuple[Ints, Floats] | None = None

    def filter(self, times: Ints, values: Floats, period: int) -> tuple[Ints, Floats]:
        known = times != NO_TIME
        if max(self.last or 0, times.max()) > 5 * UNSET_UNTIL:
            known = times > UNSET_UNTIL
        if not known.all():
            self.rejected += int((~known).sum())
            times, values = times[known], values[known]
        if self._doubted:
            times, values = np.concatenate([self._doubted[0], times]), np.vstack([self._doubted[1], values])
        self._doubted, jump = None, max(_JUMP, 4 * period)
        kept = np.zeros(len(times), bool)
        for first, end in pairwise([0, *(np.flatnonzero(np.abs(np.diff(times)) > jump) + 1), len(times)]):
            if first == end:
                continue
            if end - first >= WITNESSES or (self.last is not None and abs(times[first] - self.last) <= jump):
                kept[first:end], self.last = True, int(times[end - 1])
            elif end == len(times):
                self._doubted = times[first:], values[first:]
            else:
                self.rejected += int(end - first)
        return (times, values) if kept.all() else (times[kept], values[kept])
