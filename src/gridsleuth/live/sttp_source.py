"""Receiving STTP from a publisher."""

import threading
import time
from contextlib import suppress
from importlib import import_module
from typing import Any

from gridsleuth.formats.sttp.concentrator import AWAITED_S
from gridsleuth.formats.sttp.subscription import Subscription
from gridsleuth.live import logs
from gridsleuth.live.addresses import Address, dial
from gridsleuth.live.intake import Intake
from gridsleuth.live.receiver import CLOSED, POLL_S, Receiver
from gridsleuth.model.errors import InputError, missing_extra

_RECEIVE_BYTES = 1 << 14  # a few thousand measurements, so that frames are released between them
_METADATA_S = 30.0  # a large publisher takes a while to gather them


class SttpSource(Receiver):
    def __init__(
        self,
        index: int,
        address: Address,
        intake: Intake,
        stop: threading.Event,
        timeout_s: float,
        once: bool,
        wait_s: float,
        ignore_status: bool,
    ) -> None:
        try:
            import_module("sttp")
        except ImportError:
            raise missing_extra("sttp", "receiving STTP", str(address)) from None
        super().__init__(index, address, intake, stop, timeout_s, once)
        self.wait_s, self.ignore_status = wait_s, ignore_status

    def status(self) -> dict[str, Any]:
        """With the keys of a C37.118 source. A fault ends an STTP connection, so there are none to count."""
        faults = "skipped_bytes", "bad_checksums", "bad_configurations", "undecoded_frames"
        return super().status() | dict.fromkeys(faults, 0)

    def _session(self) -> str:
        while True:
            subscription = Subscription(self.address.devices, self.wait_s, self.ignore_status)
            try:
                if why := self._receive(subscription):
                    return why
            except InputError as error:
                return str(error)
            finally:
                self._deliver(subscription.release(everything=True))
            text = f"{self.address}: the metadata have changed; subscribing again"
            logs.info("metadata_changed", text, source=str(self.address))

    def _receive(self, subscription: Subscription) -> str | None:
        """Why the connection ended; None if for new metadata."""
        with dial(self.address, self.timeout_s) as link:
            link.settimeout(POLL_S)
            last_frame = time.monotonic()
            while not (self._stopping.is_set() or subscription.is_outdated):
                if commands := subscription.outgoing():
                    link.sendall(commands)
                with suppress(TimeoutError):
                    if not (data := link.recv(_RECEIVE_BYTES)):
                        return CLOSED
                    subscription.feed(data)
                now = time.monotonic()
                if self._deliver(subscription.release()):
                    last_frame = now
                elif why := self._silence(subscription, now, last_frame):
                    return why
        return "stopped" if self._stopping.is_set() else None

    def _silence(self, subscription: Subscription, now: float, last_frame: float) -> str | None:
        """Why to give up on a connection that yields no frames, once it is time to."""
        if (concentrator := subscription.concentrator) is None:
            is_over = now - last_frame > max(self.timeout_s, _METADATA_S)
            return "no metadata arrive; check that this is an STTP port without TLS" if is_over else None
        patience = self._patience_s(concentrator.published.rate_hz)
        if now - concentrator.heard > patience:
            return f"no data for {patience:g} s"
        if now - max(last_frame, concentrator.began) > patience + self.wait_s + AWAITED_S:
            return "measurements arrive, but most devices share no time stamp; check their clocks"
        return None
