"""Pairs data frames with the configuration that was in force when they were sent. It does no I/O."""

from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

from gridsleuth.formats.c37118.configuration import LAST_FRAGMENT, Configuration, decode_configuration
from gridsleuth.formats.c37118.data import Readings, decode_data
from gridsleuth.formats.c37118.frames import Kind, ProtocolError, Splitter, body_of, kind_of, stream_of
from gridsleuth.formats.c37118.timing import Timing

_CHANGE_BIT = 0x04  # in the high byte of STAT
_MOST_HELD_BYTES = 1 << 24  # of all data that waits for its configuration, and of one CFG-3
_MOST_STREAMS = 1024
_PATIENCE_S = 2  # of stream time, for the answer to a request after a device has announced a change


@dataclass(frozen=True, eq=False)
class Run:
    """Consecutive data frames of one configuration."""

    configuration: Configuration
    frames: list[bytes]

    def decode(self) -> Readings:
        return decode_data(self.configuration, b"".join(self.frames))


@dataclass(eq=False)
class _Stream:
    configuration: Configuration | None = None
    is_borrowed: bool = True  # from another connection, and so changes with that one's
    timing: Timing | None = None
    is_capability: bool = False  # from a CFG-1, which lists what a device could send
    held: deque[bytes] = field(default_factory=deque)
    in_doubt: bool = False
    change_flags: bytes | None = None
    fragments: list[bytes] = field(default_factory=list)


class Decoder:
    """For the bytes of one connection. Whatever they are, `feed` raises nothing: it counts what it skips.

    Args:
        can_ask: Whether the caller answers `needs_configuration` with a request. Then data is held back
            when STAT announces a change, until the configuration has been confirmed.
        known: Configurations from elsewhere, by stream id, for data that has had none here; it is added to.
    """

    def __init__(self, can_ask: bool = False, known: dict[int, Configuration] | None = None) -> None:
        self.can_ask, self.known = can_ask, {} if known is None else known
        self.splitter = Splitter()
        self.counts: Counter[Kind] = Counter()
        self.undecoded_frames = 0  # data for which no configuration came
        self.bad_configurations = 0
        self.last_error = ""
        self._streams: dict[int, _Stream] = {}
        self._held_bytes = 0

    @property
    def configurations(self) -> list[Configuration]:
        return [stream.configuration for stream in self._streams.values() if stream.configuration]

    @property
    def needs_configuration(self) -> bool:
        return not self.configurations or self._held_bytes > 0

    @property
    def repairs(self) -> list[str]:
        """What was put right in the streams' times, in words."""
        return [s.timing.repair for s in self._streams.values() if s.timing and s.timing.repair]

    def feed(self, data: bytes) -> list[Run]:
        return self._runs(self.splitter.feed(data))

    def finish(self) -> list[Run]:
        runs = self._runs(self.splitter.finish())
        for stream in self._streams.values():
            self._release(stream, runs)
            _end_timing(stream, runs)
        return runs

    def _runs(self, frames: list[bytes]) -> list[Run]:
        runs: list[Run] = []
        for frame in frames:
            kind, code = kind_of(frame), stream_of(frame)
            self.counts[kind] += 1
            if kind in (Kind.HEADER, Kind.COMMAND):
                continue
            if code not in self._streams:
                if len(self._streams) == _MOST_STREAMS:
                    self.undecoded_frames += kind == Kind.DATA
                    continue
                self._streams[code] = _Stream(self.known.get(code))
            if kind == Kind.DATA:
                self._data(self._streams[code], frame, runs)
                continue
            try:
                self._configure(self._streams[code], frame, runs)
            except ProtocolError as error:
                self.bad_configurations += 1
                self.last_error = error.cause
        return runs

    def _data(self, stream: _Stream, frame: bytes, runs: list[Run]) -> None:
        if stream.is_borrowed:
            stream.configuration = self.known.get(stream_of(frame), stream.configuration)
        configuration = stream.configuration
        if configuration and len(frame) == configuration.frame_bytes:
            if self.can_ask:
                flags = (
                    np.frombuffer(frame, np.uint8)[2 * configuration.layout.status] & _CHANGE_BIT
                ).tobytes()
                stream.in_doubt |= stream.change_flags not in (None, flags)
                stream.change_flags = flags
            if not stream.in_doubt or len(stream.held) > _PATIENCE_S * configuration.rate_hz:
                self._release(stream, runs)
                _pass_on(stream, configuration, frame, runs)
                return
        stream.held.append(frame)
        self._held_bytes += len(frame)
        while self._held_bytes > _MOST_HELD_BYTES and stream.held:
            self._held_bytes -= len(stream.held.popleft())
            self.undecoded_frames += 1

    def _release(self, stream: _Stream, runs: list[Run]) -> None:
        stream.in_doubt = False
        while stream.held:
            frame = stream.held.popleft()
            self._held_bytes -= len(frame)
            if stream.configuration and len(frame) == stream.configuration.frame_bytes:
                _pass_on(stream, stream.configuration, frame, runs)
            else:
                self.undecoded_frames += 1

    def _configure(self, stream: _Stream, frame: bytes, runs: list[Run]) -> None:
        kind = kind_of(frame)
        body = _joined(stream.fragments, body_of(frame)) if kind == Kind.CFG3 else body_of(frame)
        if body is None:
            return
        configuration = decode_configuration(kind, stream_of(frame), frame[1] & 0xF, body)
        if kind == Kind.CFG1 and stream.configuration and not stream.is_capability:
            return
        if configuration != stream.configuration:  # the same object tells readers that nothing changed
            stream.configuration = self.known[configuration.stream] = configuration
            stream.change_flags = None
        stream.is_capability, stream.is_borrowed = kind == Kind.CFG1, False
        self._release(stream, runs)


def _joined(fragments: list[bytes], body: bytes) -> bytes | None:
    """The whole body of a CFG-3, once its last fragment has come."""
    index = int.from_bytes(body[:2])
    if index <= 1:
        fragments.clear()
    elif not fragments or index not in (len(fragments) + 1, LAST_FRAGMENT):
        fragments.clear()
        raise ProtocolError("a fragment of the CFG-3 frame is missing")
    fragments.append(body[2:])
    if 0 < index < LAST_FRAGMENT and sum(map(len, fragments)) <= _MOST_HELD_BYTES:
        return None
    whole = b"".join(fragments)
    fragments.clear()
    return whole


def _pass_on(stream: _Stream, configuration: Configuration, frame: bytes, runs: list[Run]) -> None:
    if stream.timing is None or stream.timing.stated is not configuration:
        _end_timing(stream, runs)
        stream.timing = Timing(configuration)
    frames = stream.timing.add(frame)
    _extend(runs, stream.timing.configuration, frames)


def _end_timing(stream: _Stream, runs: list[Run]) -> None:
    if stream.timing:
        frames = stream.timing.finish()
        _extend(runs, stream.timing.configuration, frames)


def _extend(runs: list[Run], configuration: Configuration, frames: list[bytes]) -> None:
    if runs and runs[-1].configuration is configuration:
        runs[-1].frames.extend(frames)
    elif frames:
        runs.append(Run(configuration, frames))
