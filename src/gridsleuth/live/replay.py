"""Serving a recording as a C37.118 stream."""

import math
import selectors
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gridsleuth.formats.c37118 import Command, Kind, ProtocolError, Splitter
from gridsleuth.formats.c37118.data import SECOND
from gridsleuth.formats.c37118.frames import build_frame, command_in
from gridsleuth.formats.c37118.outgoing import Outgoing
from gridsleuth.live.addresses import LOOPBACK, Address, cannot_listen, udp_socket
from gridsleuth.live.health import microseconds_of
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Frames, Recording

PROTOCOLS = ("tcp", "udp", "udp-send")
_KINDS = {Command.CFG1: Kind.CFG1, Command.CFG2: Kind.CFG2, Command.CFG3: Kind.CFG3}
_POLL_S = 0.1
_STALLED_S = 30  # a client that takes no data for this long is dropped
_LINGER_S = 2
_ROWS = 64  # encoded at a time
_MOST_CLIENTS = 64
_LARGEST_DATAGRAM = 65_507


@dataclass(eq=False)
class _Client:
    link: socket.socket
    peer: Any = None  # for UDP
    wants_data: bool = False
    splitter: Splitter = field(default_factory=Splitter)


class Replay:
    """A server that listens from the moment it is made. `run` serves the recording, and returns at its end.

    The stream starts when a client first asks for data. Like a real device's, its time then goes on whether
    or not anyone listens, except at unlimited speed.

    Args:
        port: 0 picks a free one; see `url`.
        speed: Times real time; 0 or infinity is as fast as the clients take it.
        protocol: "tcp", "udp" (commanded), or "udp-send" (unasked, to `host` and `port`).
        now: Stamp the first frame with the present time, as for a recording that has only relative times.
        udp_port: With "tcp", send the data over UDP, to this port of each client's computer.
    """

    def __init__(
        self,
        network: Network,
        recording: Recording,
        port: int = 4712,
        *,
        host: str = LOOPBACK,
        speed: float = 1.0,
        loop: bool = False,
        protocol: str = "tcp",
        stream: int = 1,
        nominal_hz: int | None = None,
        now: bool = False,
        udp_port: int | None = None,
    ) -> None:
        for is_valid, flag, remedy in (
            (speed >= 0, "--speed", "Give a number above 0, or 0 for no limit."),
            (protocol in PROTOCOLS, "--protocol", f"Use one of: {', '.join(PROTOCOLS)}."),
            (0 <= port <= 0xFFFF, "--port", "Give 0 to 65535."),
            (
                udp_port is None or (0 < udp_port <= 0xFFFF and protocol == "tcp"),
                "--udp",
                "Give 1 to 65535, with --protocol tcp.",
            ),
            (0 < stream < 0xFFFF, "--id", "Give 1 to 65534."),
            (nominal_hz in (None, 50, 60), "--nominal-hz", "Give 50 or 60."),
        ):
            if not is_valid:
                raise InputError("this value is out of range", remedy, place=flag)
        self.recording, self.speed, self.loop = recording.on(network), speed or math.inf, loop
        self.protocol, self.udp_port, self.frames_sent = protocol, udp_port, 0
        self._start = None if now or recording.start is None else microseconds_of(recording.start)
        first = next(self.recording.blocks())
        self._period_s = _period_s(first.offsets)
        rate = round(1 / self._period_s) if self._period_s < 1.5 else -round(self._period_s)
        names = [column.name for column in self.recording.columns]
        try:
            self.outgoing = Outgoing(network, names, rate, nominal_hz or _nominal_hz(names, first), stream)
            self.outgoing.configuration.encode(Kind.CFG3)
            (frame,) = self.outgoing.encode(np.array([self._start or 0]), first.values[:1])
            if (protocol != "tcp" or udp_port) and len(frame) > _LARGEST_DATAGRAM:
                raise ProtocolError("its data frames do not fit a UDP datagram", "Use TCP.")
        except ProtocolError as error:
            raise error.within(recording.source) from None
        self._stopping, self._clients = threading.Event(), list[_Client]()
        self._listen(host, port)

    def _listen(self, host: str, port: int) -> None:
        try:
            if self.protocol == "tcp":
                family = socket.AF_INET6 if ":" in host else socket.AF_INET
                self._listener = socket.create_server((host, port), family=family)
            else:
                self._listener = udp_socket(host, port, listens=self.protocol == "udp")
        except (OSError, UnicodeError) as error:
            raise cannot_listen(OSError(str(getattr(error, "strerror", error))), f"{host}:{port}") from None
        self._data = udp_socket(self._listener.getsockname()[0], 0, listens=True) if self.udp_port else None
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self.host, self.port = host, port or self._listener.getsockname()[1]
        if self.protocol == "udp-send":
            self._clients.append(_Client(self._listener, self._listener.getpeername(), wants_data=True))

    @property
    def url(self) -> str:
        """What to give `monitor --source`."""
        scheme = "udp-listen" if self.protocol == "udp-send" else self.protocol
        return str(Address(scheme, self.host, self.port, data_port=self.udp_port))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def stop(self) -> None:
        """From any thread or a signal handler."""
        self._stopping.set()

    def close(self) -> None:
        for link in (self._listener, *(client.link for client in self._clients)):
            link.close()
        if self._data:
            self._data.close()
        self._selector.close()

    def run(self, progress: Callable[[int, int | None], None] | None = None) -> int:
        """Returns the number of frames that were played."""
        try:
            self._await_client()
            began, described = time.monotonic(), -math.inf
            start = int(time.time()) * SECOND if self._start is None else self._start
            for offsets, values in self._pieces():
                frames = self.outgoing.encode(start + np.rint(offsets * SECOND).astype(np.int64), values)
                if self.protocol == "udp-send" and time.monotonic() - described > 1:
                    self._answer(self._clients[0], Command.CFG2)
                    described = time.monotonic()
                self._play(frames, began + offsets / self.speed)
                if self._stopping.is_set():
                    break
                if progress:
                    progress(self.frames_sent, None if self.loop else self.recording.frame_count)
            self._linger()
        finally:
            self.close()
        return self.frames_sent

    def _pieces(self) -> Iterator[tuple[Floats, Floats]]:
        """Each lap carries on in time from the one before."""
        lap_s = last_s = 0.0
        while True:
            for block in self.recording.blocks():
                for first in range(0, len(block.offsets), _ROWS):
                    yield lap_s + block.offsets[first : first + _ROWS], block.values[first : first + _ROWS]
                    last_s = float(block.offsets[-1])
            if not self.loop:
                return
            lap_s += (round(last_s / self._period_s) + 1) * self._period_s

    def _await_client(self) -> None:
        while not (self._stopping.is_set() or any(client.wants_data for client in self._clients)):
            self._serve(_POLL_S)

    def _play(self, frames: list[bytes], due: Floats) -> None:
        done = 0
        while done < len(frames) and not self._stopping.is_set():
            self._serve(min(max(due[done] - time.monotonic(), 0.0), _POLL_S))
            if self.speed == math.inf:
                self._await_client()
            ready = int(due.searchsorted(time.monotonic(), "right"))
            for client in [client for client in self._clients if client.wants_data and ready > done]:
                self._send_data(client, frames[done:ready])
            self.frames_sent, done = self.frames_sent + ready - done, ready

    def _send_data(self, client: _Client, frames: list[bytes]) -> None:
        if self._data is None:
            self._send(client, frames)
            return
        with suppress(OSError):  # the client has just gone
            for frame in frames:
                self._data.sendto(frame, (client.link.getpeername()[0], self.udp_port))

    def _send(self, client: _Client, frames: list[bytes]) -> None:
        if client.peer is not None:
            for frame in frames:
                with suppress(OSError):  # nobody is listening just now
                    client.link.send(frame) if self.protocol == "udp-send" else client.link.sendto(
                        frame, client.peer
                    )
            return
        rest, moved = memoryview(b"".join(frames)), time.monotonic()
        while rest and not self._stopping.is_set():
            try:
                rest, moved = rest[client.link.send(rest) :], time.monotonic()
            except OSError as error:
                if not isinstance(error, TimeoutError) or time.monotonic() - moved > _STALLED_S:
                    self._drop(client)
                    return

    def _drop(self, client: _Client) -> None:
        if client in self._clients:
            self._clients.remove(client)
            self._selector.unregister(client.link)
            client.link.close()

    def _serve(self, timeout_s: float) -> None:
        for key, _ in self._selector.select(timeout_s):
            client = key.data
            try:
                client, data = (client, client.link.recv(4096)) if client else self._accept()
            except OSError:
                data = b""
            if key.data and not data:
                self._drop(client)
            for frame in client.splitter.feed(data) if data else ():
                self._answer(client, command_in(frame))

    def _accept(self) -> tuple[_Client | None, bytes]:
        if self.protocol == "tcp":
            link, _ = self._listener.accept()
            if len(self._clients) >= _MOST_CLIENTS:
                link.close()
                return None, b""
            link.settimeout(_POLL_S)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._clients.append(_Client(link))
            self._selector.register(link, selectors.EVENT_READ, self._clients[-1])
            return None, b""
        data, peer = self._listener.recvfrom(4096)
        if not any(client.peer == peer for client in self._clients):
            self._clients = [*self._clients[1 - _MOST_CLIENTS :], _Client(self._listener, peer)]
        return next(client for client in self._clients if client.peer == peer), data

    def _answer(self, client: _Client, command: int | None) -> None:
        """Whichever IDCODE the command has, as there is only one stream."""
        configuration, second = self.outgoing.configuration, int(time.time())
        if command in (Command.START, Command.STOP):
            client.wants_data = command == Command.START
        elif command == Command.HEADER:
            text = b"A recording, replayed by Gridsleuth"
            self._send(client, [build_frame(Kind.HEADER, configuration.stream, text, 1, second)])
        elif command is not None and command in _KINDS:
            try:
                frames = configuration.encode(_KINDS[Command(command)], second)
            except ProtocolError:  # only CFG-3 can be longer than one frame, or have long names
                frames = configuration.encode(Kind.CFG3, second)
            self._send(client, frames)

    def _linger(self) -> None:
        """Closing with a command unread would reset the connection, and lose the last frames."""
        deadline = time.monotonic() + _LINGER_S
        for client in self._clients if self.protocol == "tcp" else ():
            with suppress(OSError):
                client.link.shutdown(socket.SHUT_WR)
        if self.protocol == "tcp":
            self._selector.unregister(self._listener)
            self._listener.close()
        while self.protocol == "tcp" and self._clients and time.monotonic() < deadline:
            self._serve(_POLL_S)


def _period_s(offsets: Floats) -> float:
    """The mean of the usual steps, since single ones are rounded."""
    steps = np.diff(offsets) if len(offsets) > 1 else np.array([1 / 30])
    period = float(steps[steps < 1.6 * np.median(steps)].mean())
    rate = round(1 / period)
    return 1 / rate if abs(rate * period - 1) < 0.01 else period


def _nominal_hz(names: list[str], first: Frames) -> int:
    readings = first.values[:, [name.startswith("f_") for name in names]]
    readings = readings[np.isfinite(readings)]
    return 50 if len(readings) and 45 < np.median(readings) < 55 else 60
