"""Receiving C37.118 from a PMU or a concentrator: the handshake, and what a silence means."""

import select
import socket
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

from gridsleuth.formats.c37118 import Command, Decoder, Kind, Run, Splitter
from gridsleuth.formats.c37118.frames import command_frame
from gridsleuth.live import logs
from gridsleuth.live.addresses import Address, cannot_listen, dial, udp_socket
from gridsleuth.live.intake import Intake
from gridsleuth.live.receiver import CLOSED, POLL_S, RECEIVE_BYTES, Receiver

_REQUESTS = {2: Command.CFG2, 3: Command.CFG3, 1: Command.CFG1}  # in the order in which they are tried


class _Link:
    """One socket for both commands and data."""

    def __init__(self, commands: socket.socket) -> None:
        self.commands = commands
        commands.settimeout(POLL_S)

    def read(self) -> bytes | None:
        """Empty after a short silence, and None once the other side has closed."""
        try:
            data = self.commands.recv(RECEIVE_BYTES)
        except TimeoutError:
            return b""
        return data if data or self.commands.type == socket.SOCK_DGRAM else None

    def advice(self) -> str:
        """For when a device answers commands, and no data comes."""
        return ""


class _SplitLink(_Link):
    """Commands and their answers over TCP, and data over UDP."""

    def __init__(self, commands: socket.socket, data: socket.socket) -> None:
        super().__init__(commands)
        data.settimeout(POLL_S)
        self._data, self._open = data, [commands, data]
        self._device, self._stranger = commands.getpeername()[0], ""
        self._answers = Splitter()  # so that no datagram lands in the middle of one

    def read(self) -> bytes | None:
        ready = select.select(self._open, [], [], POLL_S)[0]
        if not ready and self.commands not in self._open:  # the last datagrams may trail the close
            return None
        frames = b""
        if self.commands in ready:
            if (answer := super().read()) is None:
                self._open.remove(self.commands)
            frames = b"".join(self._answers.feed(answer or b""))
        if self._data in ready:
            datagram, (sender, *_) = self._data.recvfrom(RECEIVE_BYTES)
            if sender == self._device:
                return frames + datagram
            self._stranger = sender  # IDCODEs are often left at 1, so another device's frames could fit
        return frames

    def advice(self) -> str:
        host, port, *_ = self._data.getsockname()
        if self._stranger:
            return f"; UDP port {port} hears {self._stranger}, but only {self._device} is listened to"
        return f"; check that the device sends UDP to {host}, port {port}, and that the firewall lets it in"


class Source(Receiver):
    def __init__(
        self,
        index: int,
        address: Address,
        intake: Intake,
        stop: threading.Event,
        timeout_s: float,
        once: bool,
    ) -> None:
        super().__init__(index, address, intake, stop, timeout_s, once)
        self._listener: socket.socket | None = None
        self._decoder, self._earlier = Decoder(), Counter[str]()
        self._stream = 1 if address.stream is None else address.stream
        self._requests = sorted(_REQUESTS.values(), key=lambda one: one != _REQUESTS[address.configuration])
        self._lock, self._told_repairs = threading.Lock(), set[str]()

    def bind(self) -> None:
        address = self.address
        try:
            if not self._is_commanded:
                self._listener = udp_socket(address.host, address.port, listens=True)
            elif address.data_port and (facing := _facing(address)):
                udp_socket(facing, address.data_port, listens=True).close()
        except OSError as error:
            raise cannot_listen(error, str(address)) from None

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
        return super().status() | faults

    def dropped(self) -> Counter[str]:
        status = self.status()
        hears_others = not self._is_commanded and self.address.stream is not None
        undecoded = 0 if hears_others else status["undecoded_frames"]
        return Counter(undecoded_frames=undecoded, corrupt_frames=status["bad_checksums"])

    def _session(self) -> str:
        with ExitStack() as stack:
            stack.callback(lambda: self._deliver(self._decoder.finish()))
            if self._listener:
                return self._receive(_Link(self._listener))  # its configuration still holds after a silence
            with self._lock:
                self._earlier.update(self._faults())
                self._decoder = Decoder(can_ask=True)
            commands = stack.enter_context(dial(self.address, self.timeout_s))
            stack.callback(self._send, commands, Command.STOP)
            if not self.address.data_port:
                return self._receive(_Link(commands))
            data = udp_socket(commands.getsockname()[0], self.address.data_port, listens=True)
            return self._receive(_SplitLink(commands, stack.enter_context(data)))

    def _send(self, link: socket.socket, command: Command) -> None:
        with suppress(OSError):  # what the device has already sent must still be read
            link.send(command_frame(command, self._stream, int(time.time())))

    def _receive(self, link: _Link) -> str:
        decoder, is_started = self._decoder, not self._is_commanded
        last_data = time.monotonic()
        patience, ask_at, asked = self.timeout_s, last_data, 0
        while not self._stopping.is_set():
            now = time.monotonic()
            if self._is_commanded and now >= ask_at and decoder.needs_configuration:
                if asked and not decoder.configurations:
                    self._requests.append(self._requests.pop(0))
                    self._send(link.commands, Command.START)  # some devices say nothing before this
                self._send(link.commands, self._requests[0])
                ask_at, asked = now + self.timeout_s / 4, asked + 1
            if not is_started and decoder.configurations:
                if self.address.stream is None:
                    self._stream = decoder.configurations[0].stream
                self._send(link.commands, Command.START)
                is_started, last_data, ask_at = True, now, now
            if (data := link.read()) is None:
                return CLOSED
            if self._deliver(runs := decoder.feed(data) if data else []):
                last_data, patience = time.monotonic(), self._patience_s(runs[-1].configuration.rate_hz)
            elif now - last_data > patience:
                return self._silence(patience, link)
        return "stopped"

    def _silence(self, waited_s: float, link: _Link) -> str:
        decoder = self._decoder
        if decoder.configurations and not decoder.needs_configuration:
            return f"no data for {waited_s:g} s{link.advice()}"
        if decoder.last_error:
            return decoder.last_error
        if decoder.counts[Kind.DATA]:
            return "data arrives, but no configuration frame that describes it"
        if decoder.splitter.skipped_bytes:
            return "what arrives is not C37.118"
        return "no answer; check the stream's IDCODE (?id=N)" if self._is_commanded else "nothing arrives"

    def _deliver(self, runs: Sequence[Run]) -> bool:
        if not self._is_commanded and self.address.stream is not None:
            runs = [run for run in runs if run.configuration.stream == self.address.stream]
        for repair in (one for one in self._decoder.repairs if one not in self._told_repairs):
            self._told_repairs.add(repair)
            logs.warning("time_repaired", f"{self.address}: {repair}", source=str(self.address))
        return super()._deliver(runs)


def _facing(address: Address) -> str | None:
    """This computer's address on the way to a device, if that is known yet. Nothing is sent."""
    with suppress(OSError), udp_socket(address.host, address.port, listens=False) as probe:
        return str(probe.getsockname()[0])
    return None
