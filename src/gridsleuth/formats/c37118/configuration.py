"""Configuration frames: what a stream's data frames hold."""

import math
import struct
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gridsleuth.formats.c37118.frames import (
    ENVELOPE_BYTES,
    MAX_FRAME_BYTES,
    Kind,
    ProtocolError,
    build_frame,
)
from gridsleuth.formats.c37118.layout import Layout
from gridsleuth.formats.c37118.stations import Analog, Phasor, Station

NAME_BYTES = 16
LAST_FRAGMENT = 0xFFFF
_PHUNIT = 1e-5  # volts or amperes
_COMPONENTS = {0: "0", 1: "+", 2: "-", 4: "A", 5: "B", 6: "C"}
_SITE = struct.Struct(">fffcii")  # latitude, longitude, elevation, class, window, group delay


@dataclass(frozen=True)
class Configuration:
    stream: int
    stations: tuple[Station, ...] = field(repr=False)
    data_rate: int = 30  # frames per second, or if negative seconds per frame
    time_base: int = 1_000_000
    version: int = 2  # by the standard only CFG-3 has a 2, but many devices of 2011 mark every frame so
    counted_base: int = field(default=0, compare=False)  # what FRACSEC counts to, if not to `time_base`

    @property
    def rate_hz(self) -> float:
        return -1 / self.data_rate if self.data_rate < 0 else float(self.data_rate)

    @cached_property
    def frame_bytes(self) -> int:
        """The size of a data frame."""
        return ENVELOPE_BYTES + sum(station.data_bytes for station in self.stations)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.stations)

    def encode(self, kind: Kind = Kind.CFG2, second: int = 0) -> list[bytes]:
        """One frame, or for a long CFG-3 several."""
        try:
            stations = b"".join(_encode_station(station, kind == Kind.CFG3) for station in self.stations)
            head, tail = struct.pack(">IH", self.time_base, len(self.stations)), self.data_rate
            body = head + stations + struct.pack(">h", tail)
        except (struct.error, OverflowError) as error:
            raise ProtocolError(f"a number does not fit its field in {kind.name} ({error})") from None
        if kind != Kind.CFG3:
            return [build_frame(kind, self.stream, body, self.version, second)]
        room = 65_000 - ENVELOPE_BYTES  # so that each also fits a UDP datagram
        pieces = [body[start : start + room] for start in range(0, len(body), room)]
        indices = [0] if len(pieces) == 1 else [*range(1, len(pieces)), LAST_FRAGMENT]
        return [
            build_frame(kind, self.stream, index.to_bytes(2) + piece, 2, second)
            for index, piece in zip(indices, pieces, strict=True)
        ]


class _Cursor:
    def __init__(self, body: bytes, has_long_names: bool) -> None:
        self.body, self.has_long_names, self.position = body, has_long_names, 0

    def take(self, count: int) -> bytes:
        self.position += count
        if self.position > len(self.body):
            raise ProtocolError("the configuration frame ends before all that it announces")
        return self.body[self.position - count : self.position]

    def numbers(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def name(self) -> str:
        """What follows a NUL is left over in the device's memory."""
        raw = self.take(self.take(1)[0] if self.has_long_names else NAME_BYTES).lstrip(b"\0").split(b"\0")[0]
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
        return "".join(letter if letter.isprintable() else " " for letter in text).strip()


def decode_configuration(kind: Kind, stream: int, version: int, body: bytes) -> Configuration:
    """The body of a CFG-3 comes with its fragments joined, and without their indices."""
    cursor = _Cursor(body, kind == Kind.CFG3)
    time_base, count = cursor.numbers(">IH")
    stations = tuple(_decode_station(cursor) for _ in range(count))
    configuration = Configuration(stream, stations, cursor.numbers(">h")[0], time_base & 0xFFFFFF, version)
    if cursor.position != len(body):
        raise ProtocolError("the configuration frame is longer than all that it announces")
    if not stations or not configuration.time_base:
        raise ProtocolError(f"the configuration has {'a TIME_BASE of 0' if stations else 'no PMU'}")
    if configuration.frame_bytes > MAX_FRAME_BYTES:
        raise ProtocolError("the configuration announces more than a data frame can hold")
    return configuration


def _decode_station(cursor: _Cursor) -> Station:
    name, (code,) = cursor.name(), cursor.numbers(">H")
    cursor.take(16 * cursor.has_long_names)  # the global id
    form, phasor_count, analog_count, word_count = cursor.numbers(">4H")
    polar, float_phasors, float_analogs, float_frequency = (bool(form >> bit & 1) for bit in range(4))
    phasor_names, analog_names, digitals = (
        [cursor.name() for _ in range(count)] for count in (phasor_count, analog_count, 16 * word_count)
    )
    if cursor.has_long_names:
        phasors = [_scaled_phasor(label, *cursor.numbers(">2xBxff")) for label in phasor_names]
        analogs = [Analog(label, *_usable(*cursor.numbers(">ff"))) for label in analog_names]
        cursor.take(4 * word_count + _SITE.size)
    else:
        phasors = [_unit_phasor(label, cursor.numbers(">I")[0], float_phasors) for label in phasor_names]
        analogs = [Analog(label) for label in analog_names]
        cursor.take(4 * (analog_count + word_count))  # the standard leaves the meaning of ANUNIT to the user
    nominal_hz = 50 if cursor.numbers(">HH")[0] & 1 else 60
    channels = tuple(phasors), tuple(analogs), tuple(digitals)
    return Station(name, code, *channels, nominal_hz, polar, float_phasors, float_analogs, float_frequency)


def _usable(scale: float, offset: float) -> tuple[float, float]:
    """Devices leave fields that they do not use at zero."""
    return scale if math.isfinite(scale) and scale else 1.0, offset if math.isfinite(offset) else 0.0


def _scaled_phasor(name: str, code: int, scale: float, shift: float) -> Phasor:
    return Phasor(name, bool(code & 8), *_usable(scale, shift), _COMPONENTS.get(code & 7, ""))


def _unit_phasor(name: str, unit: int, is_float: bool) -> Phasor:
    code = unit >> 24
    is_current = code == 1 if code < 2 else name.upper().startswith("I")
    return Phasor(name, is_current, 1.0 if is_float else (unit & 0xFFFFFF) * _PHUNIT)


def _encode_name(name: str, is_long: bool) -> bytes:
    raw = name.encode()
    if len(raw) > (255 if is_long else NAME_BYTES):
        raise ProtocolError(f"the name {name} is too long for this kind of configuration frame")
    return bytes([len(raw)]) + raw if is_long else raw.ljust(NAME_BYTES)


def _encode_station(station: Station, is_long: bool) -> bytes:
    phasors, analogs, words = station.phasors, station.analogs, len(station.digitals) // 16
    names = [*(phasor.name for phasor in phasors), *(analog.name for analog in analogs), *station.digitals]
    parts = [
        _encode_name(station.name, is_long) + struct.pack(">H", station.id) + bytes(16 * is_long),
        struct.pack(">4H", station.format_word, len(phasors), len(analogs), words),
        *(_encode_name(name, is_long) for name in names),
    ]
    if is_long:
        codes = {component: code for code, component in _COMPONENTS.items()}
        parts += [
            struct.pack(">2xBxff", p.is_current << 3 | codes.get(p.component, 1), p.scale, p.shift)
            for p in phasors
        ]
        parts += [struct.pack(">ff", analog.scale, analog.offset) for analog in analogs]
    else:
        parts += [bytes([p.is_current]) + round(p.scale / _PHUNIT).to_bytes(3) for p in phasors]
        parts += [b"\1\0\0\1"] * len(analogs)
    parts += [b"\0\0\xff\xff"] * words
    parts += [_SITE.pack(math.inf, math.inf, math.inf, b"M", 0, 0)] * is_long  # infinity: not stated
    return b"".join(parts) + struct.pack(">HH", station.nominal_hz == 50, 0)
