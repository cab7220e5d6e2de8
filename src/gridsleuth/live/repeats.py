"""Whether a stream repeats what an earlier run has dealt with."""

from collections.abc import Sequence
from dataclasses import dataclass

from gridsleuth.formats.c37118.data import SECOND

MOST_REPEATS_S = 30.0  # then times that were seen before are taken to be a clock that was set back
_SAME_START = SECOND // 2
_SETTLING = 10 * SECOND  # of a finding, after its step
_LONGEST_QUIET = 900 * SECOND


@dataclass(frozen=True)
class EarlierRun:
    """The times that a store vouches for, in microseconds.

    Those between may never have been seen: the monitor was down, or a wrong clock put `last` in the future.
    """

    first: int
    last: int
    findings: Sequence[int] = ()

    def repeated_until(self, start: int) -> int | None:
        """Up to when a stream that begins at `start` is a repeat.

        It is one if it begins no later than that run began, shortly before it ended, or before one of its findings,
        which must not be judged again on the topology that they led to. Scanning a quiet time twice does no harm.
        """
        if not self.first - _LONGEST_QUIET <= start <= self.last:
            return None
        ends = sorted(min(time + _SETTLING, self.last) for time in self.findings if time >= self.first)
        until = start if start - self.first <= _SAME_START else None
        for end in ends:
            if 0 <= end - (until or start) <= _LONGEST_QUIET:
                until = end
        reach = MOST_REPEATS_S * SECOND if until is None else _LONGEST_QUIET
        return self.last if self.last - (until or start) <= reach else until
