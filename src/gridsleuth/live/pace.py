"""Telling a clock that jumps forward from a gap in the stream, by when the frames arrive."""

import numpy as np

from gridsleuth.formats.c37118.data import SECOND
from gridsleuth.model.arrays import Ints

JITTER = SECOND  # of the arrivals, with the wait for slower streams
LONGEST_GAP = 900 * SECOND  # that is believed of a stream that does not come in real time


class Pace:
    """A frame's lead is its stamp less its arrival. Delays and gaps cannot raise the best lead; a jump does."""

    def __init__(self) -> None:
        self._last: int | None = None
        self._began = self._heard = self._first_lead = self._lead = self._period = 0

    def leaps(self, times: Ints, arrived: float) -> list[tuple[int, int]]:
        """The rows before which the clock jumped forward, each with the size of the jump."""
        now, found = round(arrived * SECOND), []
        lead = int(times[-1]) - now
        if self._last is None or times[0] <= self._last:
            self._last, self._began, self._heard = int(times[0]), now, now
            self._first_lead = self._lead = lead
        steps, watched = np.diff(times, prepend=self._last), self._heard - self._began
        if len(usual := steps[(steps > 0) & (steps <= JITTER)]):
            self._period = int(usual.min())
        in_real_time = watched >= JITTER and self._lead - self._first_lead < watched / 4
        for row in np.flatnonzero(steps > JITTER).tolist():
            step = int(steps[row]) - self._period
            unborne = min(step, lead - self._lead if in_real_time else step - (now - self._heard))
            if unborne > (max(JITTER, step / 4) if in_real_time else LONGEST_GAP):
                found.append((row, leap := step if step - unborne < JITTER else unborne))
                self._lead, self._first_lead = self._lead + leap, self._first_lead + leap
        self._last, self._heard, self._lead = int(times[-1]), now, max(self._lead, lead)
        return found
