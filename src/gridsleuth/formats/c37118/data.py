"""Data frames, many at a time: a batch is one matrix of 16-bit words."""

from dataclasses import dataclass

import numpy as np

from gridsleuth.formats.c37118.configuration import Configuration
from gridsleuth.formats.c37118.frames import MAX_FRAME_BYTES, ProtocolError, checksum
from gridsleuth.model.arrays import Floats, Ints

SECOND = 1_000_000
NO_TIME = -1


@dataclass(frozen=True, eq=False)
class Readings:
    """One row per frame. Phasors, analogs and digital words are those of all stations, in order."""

    times: Ints  # microseconds since 1970, UTC; `NO_TIME` where FRACSEC is not a fraction
    time_quality: Ints  # the byte before FRACSEC
    status: Ints  # STAT, by station
    magnitude: Floats  # volts or amperes
    angle: Floats  # degrees
    frequency: Floats  # Hz, by station
    rocof: Floats  # Hz/s
    analog: Floats
    digital: Ints


def _times(configuration: Configuration, seconds: Ints, ticks: Ints) -> Ints:
    base, rate = configuration.counted_base or configuration.time_base, configuration.data_rate
    fraction = ticks / base
    if 0 < rate <= base < SECOND:  # a coarse TIME_BASE only comes near the reporting times
        reported = np.rint(fraction * rate) / rate
        fraction = np.where(np.abs(reported - fraction) * base < 0.999, reported, fraction)
    return np.where(ticks <= base, seconds * SECOND + np.rint(fraction * SECOND).astype(np.int64), NO_TIME)


@np.errstate(all="ignore")
def decode_data(configuration: Configuration, frames: bytes) -> Readings:
    """`frames` are whole data frames of this configuration, end to end."""
    size, layout = configuration.frame_bytes, configuration.layout
    if len(frames) % size:
        raise ProtocolError(f"the data frames do not have the {size} bytes that their configuration gives")
    words = np.frombuffer(frames, ">u2").reshape(-1, size // 2).astype(np.uint16)
    head = words[:, 3:7].astype(np.int64)
    times = _times(configuration, head[:, 0] << 16 | head[:, 1], (head[:, 2] & 0xFF) << 16 | head[:, 3])

    first, second = layout.first.read(words), layout.second.read(words)
    magnitude, angle = first, second * layout.radians
    if not layout.polar.all():
        magnitude = np.where(layout.polar, magnitude, np.hypot(first, second))
        angle = np.where(layout.polar, angle, np.arctan2(second, first))
    if not layout.second.is_float.all():  # an unsigned magnitude has no mark of its own for "absent"
        magnitude = np.where(np.isnan(angle) & ~layout.second.is_float, np.nan, magnitude)

    # An integer is the deviation in mHz. A float should be absolute, but some devices send the deviation.
    given, is_float = layout.frequency.read(words), layout.frequency.is_float
    deviation = np.where(is_float, given, given / 1000)
    frequency = np.where(is_float & (np.abs(given) > layout.nominal / 2), given, layout.nominal + deviation)
    return Readings(
        times,
        head[:, 2] >> 8,
        words.take(layout.status, axis=1).astype(np.int64),
        magnitude * layout.scale,
        np.degrees(angle - layout.shift),
        frequency,
        layout.rocof.read(words) / np.where(is_float, 1, 100),
        layout.analog.read(words) * layout.analog_scale + layout.analog_offset,
        words.take(layout.digital, axis=1).astype(np.int64),
    )


@np.errstate(all="ignore")
def encode_data(configuration: Configuration, readings: Readings) -> list[bytes]:
    """One frame per row. A value that its integer field cannot hold is sent as absent."""
    size, layout = configuration.frame_bytes, configuration.layout
    if size > MAX_FRAME_BYTES:
        raise ProtocolError(f"a data frame of {size:,} bytes is past the limit of {MAX_FRAME_BYTES:,}")
    seconds, micros = np.divmod(readings.times, SECOND)
    carry, ticks = np.divmod(np.rint(micros * (configuration.time_base / SECOND)), configuration.time_base)
    seconds, ticks = seconds + carry.astype(np.int64), ticks.astype(np.int64)
    if ((seconds < 0) | (seconds >= 1 << 32)).any():
        raise ProtocolError("C37.118 carries only times from 1970 to 2106")
    words = np.zeros((len(seconds), size // 2), np.uint16)
    words[:, :3] = 0xAA00 | configuration.version, size, configuration.stream
    words[:, 3], words[:, 4] = seconds >> 16, seconds & 0xFFFF
    words[:, 5], words[:, 6] = readings.time_quality << 8 | ticks >> 16, ticks & 0xFFFF
    words[:, layout.status], words[:, layout.digital] = readings.status, readings.digital

    magnitude, angle = readings.magnitude / layout.scale, np.radians(readings.angle) + layout.shift
    angle -= 2 * np.pi * np.rint(angle / (2 * np.pi))
    first, second = magnitude, angle / layout.radians
    if not layout.second.is_float.all():
        second = np.where(layout.second.is_float | (magnitude <= 0xFFFF), second, np.nan)
    if not layout.polar.all():
        first = np.where(layout.polar, first, magnitude * np.cos(angle))
        second = np.where(layout.polar, second, magnitude * np.sin(angle))
    layout.first.write(words, first)
    layout.second.write(words, second)
    is_float, frequency = layout.frequency.is_float, readings.frequency
    layout.frequency.write(words, np.where(is_float, frequency, (frequency - layout.nominal) * 1000))
    layout.rocof.write(words, readings.rocof * np.where(is_float, 1, 100))
    layout.analog.write(words, (readings.analog - layout.analog_offset) / layout.analog_scale)
    unsigned = (row.tobytes() for row in words[:, :-1].astype(">u2"))
    return [frame + checksum(frame).to_bytes(2) for frame in unsigned]
