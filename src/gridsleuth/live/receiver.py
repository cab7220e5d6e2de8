"""What the sources of all protocols share: a thread, its state, and reconnecting."""

import random
import threading
from collections import Counter
from collections.abc import Sequence
from typing import Any

from gridsleuth.formats.c37118 import Run
from gridsleuth.live import logs
from gridsleuth.live.addresses import Address
from gridsleuth.live.intake import Intake

FIRST_RETRY_S, LAST_RETRY_S = 0.2, 30.0
POLL_S = 0.1
RECEIVE_BYTES = 1 << 18
CLOSED = "the other side closed the connection"


class Receiver(threading.Thread):
    """Puts runs of data frames into `intake` until `stop` is set. With `once`, until the first close after data."""

    def __init__(
        self,
        index: int,
        address: Address,
        intake: Intake,
        stop: threading.Event,
        timeout_s: float,
        once: bool,
    ) -> None:
        super().__init__(name=f"gridsleuth {address}", daemon=True)
        self.index, self.address, self.intake = index, address, intake
        self.timeout_s, self.once, self._stopping = timeout_s, once, stop
        self.state, self.last_error = "connecting", ""
        self.connections = self.frames = 0
        self._is_commanded = address.scheme != "udp-listen"

    def bind(self) -> None:
        """Before the thread starts, so that a port that is taken is an error."""

    def close(self) -> None:
        """Lets go of what `bind` took."""

    def dropped(self) -> Counter[str]:
        """Frames that never reached the intake, by the ledger's names."""
        return Counter()

    def status(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("state", "connections", "frames", "last_error")}
        return {"source": str(self.address)} | own

    def _session(self) -> str:
        """One connection. Returns why it ended."""
        raise NotImplementedError

    def run(self) -> None:
        delay = FIRST_RETRY_S
        while not self._stopping.is_set():
            before = self.frames
            try:
                why = self._session()
            except OSError as error:
                why = str(error.strerror or error)
            self.intake.put(self.index, None)
            if self._stopping.is_set() or (self.once and self.frames):
                break
            self.state, is_news, self.last_error = (
                "waiting",
                self.frames > before or why != self.last_error,
                why,
            )
            delay = FIRST_RETRY_S if self.frames > before else min(2 * delay, LAST_RETRY_S)
            if is_news or (self._is_commanded and delay == LAST_RETRY_S):
                logs.warning("source_down", f"{self.address}: {why}", source=str(self.address), retry_s=delay)
            if self._is_commanded:
                self._stopping.wait(delay * random.uniform(0.75, 1.0))
        self.state = "closed"

    def _deliver(self, runs: Sequence[Run]) -> bool:
        """Whether there was anything."""
        if runs and self.state != "streaming":
            self.state, self.connections = "streaming", self.connections + 1
            logs.info("source_up", f"{self.address}: receiving data", source=str(self.address))
        for run in runs:
            self.intake.put(self.index, run)
            self.frames += len(run.frames)
        return bool(runs)

    def _patience_s(self, rate_hz: float) -> float:
        return max(self.timeout_s, 3 / rate_hz if rate_hz else 0)
