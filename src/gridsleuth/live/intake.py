"""The bounded queue between the threads that receive and the one that identifies."""

import threading
import time
from collections import deque
from typing import NamedTuple

from gridsleuth.formats.c37118 import Run

_FRAME_OVERHEAD_BYTES = 250  # of the Python objects around a frame that arrives alone


class Arrival(NamedTuple):
    source: int
    run: Run | None  # None: the connection has ended
    at: float  # on the monotonic clock

    @property
    def size(self) -> int:
        return (
            len(self.run.frames) * (self.run.configuration.frame_bytes + _FRAME_OVERHEAD_BYTES)
            if self.run
            else 0
        )


class Intake:
    """`put` never waits. When the queue is full its oldest frames go, and are counted."""

    def __init__(self, most_bytes: int) -> None:
        self.most_bytes = most_bytes
        self.bytes = self.lost_frames = 0
        self._arrivals: deque[Arrival] = deque()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._arrivals)

    def put(self, source: int, run: Run | None) -> None:
        with self._lock:
            self._arrivals.append(arrival := Arrival(source, run, time.monotonic()))
            self.bytes += arrival.size
            while self.bytes > self.most_bytes and len(self._arrivals) > 1:
                oldest = self._arrivals.popleft()
                self.bytes -= oldest.size
                self.lost_frames += len(oldest.run.frames) if oldest.run else 0

    def take(self, most_bytes: int) -> tuple[list[Arrival], float]:
        """The oldest arrivals, and the moment up to which they are all that came."""
        taken: list[Arrival] = []
        with self._lock:
            goal = self.bytes - most_bytes
            while self._arrivals and self.bytes > goal:
                taken.append(self._arrivals.popleft())
                self.bytes -= taken[-1].size
            return taken, self._arrivals[0].at if self._arrivals else time.monotonic()
