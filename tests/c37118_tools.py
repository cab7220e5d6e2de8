"""Streams, captures and devices for the tests. Every socket is on loopback."""

import shutil
import socket
import struct
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from gridsleuth import Settings
from gridsleuth.formats.c37118 import Analog, Configuration, Phasor, Readings, Splitter, Station
from gridsleuth.formats.c37118.frames import checksum, command_in
from gridsleuth.live.tracker import Tracker

LOOPBACK = "127.0.0.1"
START = 1_700_000_000_000_000
needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")


def station(name="North", code=7, form=0b1111, nominal_hz=60):
    scales = (1.0, 1.0) if form & 2 else (9.15527, 0.45776)
    phasors = Phasor("VBUS", False, scales[0]), Phasor("ILINE", True, scales[1])
    flags = (bool(form >> bit & 1) for bit in range(4))
    return Station(
        name, code, phasors, (Analog("MW"),), tuple(f"B{k}" for k in range(16)), nominal_hz, *flags
    )


def readings(configuration, count=10, first=0, seed=0):
    rng, stations = np.random.default_rng(seed), configuration.stations
    sizes = np.array([800.0 if p.is_current else 130e3 for s in stations for p in s.phasors])
    shape = count, len(stations)
    return Readings(
        START + np.rint((first + np.arange(count)) * 1e6 / configuration.rate_hz).astype(np.int64),
        np.zeros(count, np.int64),
        np.zeros(shape, np.int64),
        sizes * rng.uniform(0.95, 1.05, (count, len(sizes))),
        rng.uniform(-179, 179, (count, len(sizes))),
        np.array([s.nominal_hz for s in stations]) + rng.uniform(-0.2, 0.2, shape),
        rng.uniform(-1, 1, shape),
        rng.integers(-900, 900, (count, sum(len(s.analogs) for s in stations))).astype(float),
        rng.integers(0, 1 << 16, (count, sum(len(s.digitals) // 16 for s in stations))),
    )


def simple(*stations, **options):
    return Configuration(5, stations or (station(),), **options)


def resealed(frame):
    return bytes(frame[:-2]) + checksum(bytes(frame[:-2])).to_bytes(2)


def ip_packet(protocol, payload, sender=1, fragment=0):
    addresses = bytes([127, 0, 0, sender, 127, 0, 0, 9])
    return (
        struct.pack(">BBHHHBBH", 0x45, 0, 20 + len(payload), 1, fragment, 64, protocol, 0)
        + addresses
        + payload
    )


def tcp_packet(sequence, data, flags=0x18):
    head = struct.pack(">HHIIBBHHH", 4712, 50000, sequence % (1 << 32), 1, 0x50, flags, 65535, 0, 0)
    return ip_packet(6, head + data)


def udp_datagram(data):
    return struct.pack(">HHHH", 4713, 50000, 8 + len(data), 0) + data


def pcap(packets, link=101, order="<"):
    head = struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 18, link)
    return head + b"".join(
        struct.pack(f"{order}IIII", 1, k, len(p), len(p)) + p for k, p in enumerate(packets)
    )


def tcp_capture(frames):
    ends = np.cumsum([0, *map(len, frames)])
    return pcap(tcp_packet(int(start), frame) for start, frame in zip(ends, frames, strict=False))


def tshark(*arguments):
    return subprocess.run(
        ["tshark", "-n", *map(str, arguments)], capture_output=True, text=True, check=True
    ).stdout


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.01)
    return result


class Link:
    """A device's side of one connection."""

    def __init__(self, connection):
        self.connection, self.commands, self._splitter, self._seen = connection, [], Splitter(), 0
        self.send = connection.sendall

    def expect(self, command):
        """Ignores every other command."""
        while command not in self.commands[self._seen :]:
            if not (data := self.connection.recv(4096)):
                raise ConnectionError
            self.commands += map(command_in, self._splitter.feed(data))
        self._seen = self.commands.index(command, self._seen) + 1

    def greet(self, configuration):
        self.expect(5)
        self.send(b"".join(configuration.encode()))
        self.expect(2)

    def wait_for_close(self):
        with suppress(ConnectionError):
            self.expect(None)


@contextmanager
def device(*scripts):
    """A TCP server that runs one script per connection, each given a `Link`. Yields its address."""
    with socket.create_server((LOOPBACK, 0)) as server:
        server.settimeout(120)

        def serve():
            for script in scripts:
                with suppress(OSError), server.accept()[0] as connection:
                    connection.settimeout(60)
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    script(link := Link(connection))
                    connection.shutdown(socket.SHUT_WR)
                    link.wait_for_close()

        threading.Thread(target=serve, daemon=True).start()
        yield f"tcp://{LOOPBACK}:{server.getsockname()[1]}"


def sends(configuration, frames):
    def script(link):
        link.greet(configuration)
        link.send(b"".join(frames))

    return script


@contextmanager
def running(service):
    """A monitor or a replay in a thread, stopped at the end. Its error is raised here."""
    errors = []

    def run():
        try:
            service.run()
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield service
    finally:
        service.stop()
        thread.join(120)
        if errors:
            raise errors[0]
    assert not thread.is_alive()


def feed(tracker, recording, start_s=0, end_s=np.inf):
    frames, names = recording.read(), tuple(column.name for column in recording.columns)
    rows = (frames.offsets >= start_s) & (frames.offsets < end_s)
    tracker.feed(START + np.rint(frames.offsets[rows] * 1e6).astype(np.int64), frames.values[rows], names)


def follow(network, recording, store=None, hear=lambda *_: None, end_s=np.inf, start_s=0, settings=None):
    """The monitor's tracker, with no socket."""
    feed(tracker := Tracker(network, settings or Settings(), 4, store, 30.0, hear), recording, start_s, end_s)
    return tracker
