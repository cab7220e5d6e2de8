"""Receiving from a PMU or a concentrator: the handshake, silence, and reconnecting."""

import random
import socket
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from gridsleuth.formats.c37118 import Command, Decoder, Kind, Run
from gridsleuth.formats.c37118.frames import command_frame
from gridsleuth.live import logs
from gridsleuth.live.intake import Intake
from gridsleuth.model.errors import InputError

LOOPBACK = "127.0.0.1"
FIRST_RETRY_S, LAST_RETRY_S = 0.2, 30.0

_PORTS = {"tcp": 4712, "udp": 4713, "udp-listen": 4713}
_REQUESTS = {2: Command.CFG2, 3: Command.CFG3, 1: Command.CFG1}  # in the order in which they are tried
_POLL_S = 0.1
_RECEIVE_BYTES = 1 << 18
_UDP_BUFFER_BYTES = 1 << 22
_USAGE = "Write it like tcp://HOST:4712, udp://HOST:4713?id=60 or udp-listen://:4713."


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int
    stream: int | None = None  # the IDCODE for commands; a listener takes only this stream
    configuration: int = 2  # the kind of configuration frame to ask for first

    @staticmethod
    def parse(url: str) -> "Address":
        try:
            parts = urlsplit(url.strip() if "://" in url else f"tcp://{url.strip()}")
            given = {key: int(value) for key, value in parse_qsl(parts.query, keep_blank_values=True)}
            host = parts.hostname or (LOOPBACK if parts.scheme == "udp-listen" else "")
            port = _PORTS[parts.scheme] if parts.port is None else parts.port
            address = Address(parts.scheme, host, port, given.pop("id", None), given.pop("config", 2))
            is_known = parts.scheme in _PORTS and address.configuration in _REQUESTS and not given
            is_whole = host.encode("idna") and port and not parts.path.strip("/")
            if is_known and is_whole and 0 <= (address.stream or 0) <= 0xFFFF:
                return address
        except (ValueError, KeyError):
            pass
        raise InputError(f"{url!r} is not the address of a stream", _USAGE, place="--source")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}" + ("" if self.stream is None else f"?id={self.stream}")


def udp_socket(host: str, port: int, listens: bool) -> socket.socket:
    found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    family, kind, _, _, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    link = socket.socket(family, kind)
    try:
        with suppress(OSError):
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)
        (link.bind if listens else link.connect)(place)
    except OSError:
        link.close()
        raise
    return link


def cannot_listen(error: OSError, place: str) -> InputError:
    remedy = "Choose a free port, and an address of this computer."
    return InputError(f"cannot listen there ({error.strerror or error})", remedy, place=place)


class Source(threading.Thread):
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
        self._listener: socket.socket | None = None
        self._decoder, self._earlier = Decoder(), Counter[str]()
        self._stream = 1 if address.stream is None else address.stream
        self._requests = sorted(_REQUESTS.values(), key=lambda one: one != _REQUESTS[address.configuration])
        self._lock = threading.Lock()

    def bind(self) -> None:
        """Before the thread starts, so that a port that is taken is an error."""
        if not self._is_commanded:
            try:
                self._listener = udp_socket(self.address.host, self.address.port, listens=True)
            except OSError as error:
                raise cannot_listen(error, str(self.address)) from None

    def close(self) -> None:
        if self._listener:
            self._listener.close()

    def _faults(self) -> dict[str, int]:
        decoder = self._decoder
        return {
            "skipped_bytes": decoder.splitter.skipped_bytes,
            "bad_checksums": decoder.splitter.bad_checksums,
            "bad_configurations": decoder.bad_configurations,
            "undecoded_frames": decoder.undecoded_frames,
        }

    def status(self) -> dict[str, Any]:
        with self._lock:
            faults = {name: count + self._earlier[name] for name, count in self._faults().items()}
        own = {name: getattr(self, name) for name in ("state", "connections", "frames", "last_error")}
        return {"source": str(self.address)} | own | faults

    def dropped(self) -> Counter[str]:
        """Frames that never reached the intake, by the ledger's names."""
        status = self.status()
        hears_others = not self._is_commanded and self.address.stream is not None
        undecoded = 0 if hears_others else status["undecoded_frames"]
        return Counter(undecoded_frames=undecoded, corrupt_frames=status["bad_checksums"])

    def run(self) -> None:
        delay = FIRST_RETRY_S
        while not self._stopping.is_set():
            before = self.frames
            try:
                why = self._session()
            except OSError as error:
                why = str(error.strerror or error)
            self._deliver(self._decoder.finish())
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

    def _session(self) -> str:
        """One connection. Returns why it ended."""
        if self._listener:
            return self._receive(self._listener)  # its configuration still holds after a silence
        with self._lock:
            self._earlier.update(self._faults())
            self._decoder = Decoder(can_ask=True)
        host, port = self.address.host, self.address.port
        is_tcp = self.address.scheme == "tcp"
        with (
            socket.create_connection((host, port), self.timeout_s)
            if is_tcp
            else udp_socket(host, port, False) as link
        ):
            if link.getsockname() == link.getpeername():
                return "Connection refused"  # with nothing listening, a local port can connect to itself
            try:
                return self._receive(link)
            finally:
                self._send(link, Command.STOP)

    def _send(self, link: socket.socket, command: Command) -> None:
        with suppress(OSError):  # what the device has already sent must still be read
            link.send(command_frame(command, self._stream, int(time.time())))

    def _receive(self, link: socket.socket) -> str:
        link.settimeout(_POLL_S)
        decoder, is_started, is_streaming = self._decoder, not self._is_commanded, False
        last_data = time.monotonic()
        patience, ask_at, asked = self.timeout_s, last_data, 0
        while not self._stopping.is_set():
            now = time.monotonic()
            if self._is_commanded and now >= ask_at and decoder.needs_configuration:
                if asked and not decoder.configurations:
                    self._requests.append(self._requests.pop(0))
                    self._send(link, Command.START)  # some devices say nothing before this
                self._send(link, self._requests[0])
                ask_at, asked = now + self.timeout_s / 4, asked + 1
            if not is_started and decoder.configurations:
                if self.address.stream is None:
                    self._stream = decoder.configurations[0].stream
                self._send(link, Command.START)
                is_started, last_data, ask_at = True, now, now
            try:
                data = link.recv(_RECEIVE_BYTES)
            except TimeoutError:
                data = b""
            else:
                if not data and self.address.scheme == "tcp":
                    return "the other side closed the connection"
            if runs := self._deliver(decoder.feed(data) if data else []):
                rate = runs[-1].configuration.rate_hz
                last_data, patience = time.monotonic(), max(self.timeout_s, 3 / rate if rate else 0)
                if not is_streaming:
                    is_streaming, self.state, self.connections = True, "streaming", self.connections + 1
                    logs.info("source_up", f"{self.address}: receiving data", source=str(self.address))
            elif now - last_data > patience:
                return self._silence(patience)
        return "stopped"

    def _silence(self, waited_s: float) -> str:
        decoder = self._decoder
        if decoder.configurations and not decoder.needs_configuration:
            return f"no data for {waited_s:g} s"
        if decoder.last_error:
            return decoder.last_error
        if decoder.counts[Kind.DATA]:
            return "data arrives, but no configuration frame that describes it"
        if decoder.splitter.skipped_bytes:
            return "what arrives is not C37.118"
        return "no answer; check the stream's IDCODE (?id=N)" if self._is_commanded else "nothing arrives"

    def _deliver(self, runs: list[Run]) -> list[Run]:
        if not self._is_commanded and self.address.stream is not None:
            runs = [run for run in runs if run.configuration.stream == self.address.stream]
        for run in runs:
            self.intake.put(self.index, run)
            self.frames += len(run.frames)
        return runs
