"""Checks a stream's FRACSEC against its TIME_BASE and DATA_RATE, and finds the base that it does count to."""

from dataclasses import replace

import numpy as np

from gridsleuth.formats.c37118.configuration import Configuration
from gridsleuth.formats.c37118.frames import stamp_of
from gridsleuth.formats.recordings.cadence import USUAL_RATES, Sweep

_TOLERANCE = 0.015  # of a step; the nearest two bases in use, 10^6 and 2^20, are 5 % apart
_PATIENCE_S = 3
_MOST_HELD_BYTES = 1 << 24


class Timing:
    """For the data frames of one configuration. Sound ones pass at once, and others wait a second or so."""

    def __init__(self, configuration: Configuration) -> None:
        self.stated = self.configuration = configuration
        self._is_settled = configuration.data_rate < 2
        self._stamps: list[tuple[int, int]] = []
        self._held: list[bytes] = []

    @property
    def repair(self) -> str:
        """What was put right, in words."""
        if not (base := self.configuration.counted_base):
            return ""
        return (
            f"the FRACSEC of stream {self.stated.stream} does not fit its TIME_BASE of "
            f"{self.stated.time_base:,}; it counts to {base:,}, and was read so"
        )

    def add(self, frame: bytes) -> list[bytes]:
        """The frames that can now be read with `configuration`."""
        if self._is_settled:
            return [frame]
        rate, base = self.stated.data_rate, self.stated.time_base
        second, count = stamp_of(frame)
        step = base / rate
        slack = 1 + _TOLERANCE * step
        last_second, last_count = self._stamps[-1] if self._stamps else (second, count)
        is_on_time = not self._held and count < base and abs(count - step * round(count / step)) < 1
        self._held.append(frame)
        self._stamps.append((second, count))
        if second == last_second and last_count < count < base and abs(count - last_count - step) < slack:
            return self._settle(0)
        if is_on_time and len(self._stamps) <= _PATIENCE_S * rate:
            return self._take()
        is_full = len(self._held) * len(frame) > _MOST_HELD_BYTES or len(self._stamps) > _PATIENCE_S * rate
        turns = len({second for second, _ in self._stamps}) - 1 if second != last_second else 0
        if is_full or turns >= _PATIENCE_S or (turns and self._sweep()):
            return self.finish()
        return []

    def finish(self) -> list[bytes]:
        """Settles on what the stamps so far show."""
        sweep = None if self._is_settled else self._sweep()
        is_wrong = sweep and abs(sweep.time_base / self.stated.time_base - 1) > _TOLERANCE
        return self._settle(sweep.time_base if sweep and is_wrong else 0)

    def _settle(self, counted_base: int) -> list[bytes]:
        if counted_base:
            self.configuration = replace(self.stated, counted_base=counted_base)
        self._is_settled, self._stamps = True, []
        return self._take()

    def _sweep(self) -> Sweep | None:
        """At the stated rate, or at another if the counts leave no doubt that TIME_BASE is wrong."""
        sweep = Sweep.of(*np.array(self._stamps, np.int64).reshape(-1, 2).T)
        if sweep is None or sweep.rate == self.stated.data_rate:
            return sweep
        has_whole_second = len({second for second, _ in self._stamps}) > 2
        is_past_base = sweep.slots[-1] > self.stated.time_base
        return sweep if has_whole_second and is_past_base and sweep.rate in USUAL_RATES else None

    def _take(self) -> list[bytes]:
        frames, self._held = self._held, []
        return frames
