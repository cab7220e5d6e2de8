"""From what the sources deliver to one table of the network's channels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from gridsleuth.formats.c37118 import Run
from gridsleuth.formats.recordings.channel_map import ChannelMap
from gridsleuth.live import logs
from gridsleuth.live.alignment import Aligner, Block
from gridsleuth.live.clock import BREAK
from gridsleuth.live.intake import Arrival
from gridsleuth.live.streams import Stream
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Recording, some_of

START_UP_S = 2.0  # how long the first stream waits for the others to connect

_Key = tuple[int, int]  # the source, and the stream's id
_Table = tuple[Ints, Floats]  # times, and a column for each of `Merger.channels`


class Merger:
    """Only `health` may be called from another thread."""

    def __init__(
        self, sources: list[str], channel_map: ChannelMap | None, ignore_status: bool, wait_s: float
    ) -> None:
        self.sources, self.channel_map, self.ignore_status = sources, channel_map, ignore_status
        self.aligner = Aligner(wait_s)
        self.ledger = self.aligner.ledger
        self.channels: tuple[str, ...] = ()  # every one that has been seen
        self._streams: dict[_Key, Stream] = {}
        self._columns: dict[_Key, tuple[Recording, Ints]] = {}
        self._first_at, self._has_started = math.inf, False

    def health(self, silent_after_s: float) -> list[dict[str, Any]]:
        return [
            pmu
            for key, stream in self._streams.items()
            for pmu in stream.health.status(silent_after_s, self.ledger.dropping(key))
        ]

    def merge(
        self, arrivals: Sequence[Arrival], network: Network, now: float, is_last: bool
    ) -> Iterator[_Table]:
        """The frames that are due. Time rises within a table, and may go back between two."""
        for key, run, at in self._batches(arrivals):
            stream = self._stream(key, run)
            yield from self._add(key, *stream.read(run, at), at, network)
        for key, stream in self._streams.items():
            if is_last and (held := stream.clock.finish()):
                yield from self._add(key, *held, now, network)
            for fault, frames in stream.clock.rejected.items():
                self.ledger.count(key, "mistimed_frames", frames, fault)
            stream.clock.rejected.clear()
        yield from self._release(now, is_last)

    def _batches(self, arrivals: Sequence[Arrival]) -> Iterator[tuple[_Key, Run, float]]:
        """Frames of one stream are decoded together, however they came."""
        batches: dict[_Key, tuple[Run, float]] = {}
        for source, run, at in arrivals:
            for key in [key for key in batches if key[0] == source]:
                kept = batches[key][0].configuration
                if run is None or (run.configuration.stream == key[1] and run.configuration is not kept):
                    yield key, *batches.pop(key)
            if run is None:
                for key in [key for key in self._streams if key[0] == source]:
                    self.aligner.close(key)
                continue
            key = source, run.configuration.stream
            batch = batches[key][0] if key in batches else replace(run, frames=[])
            batch.frames.extend(run.frames)
            batches[key] = batch, at
        for key, (batch, at) in batches.items():
            yield key, batch, at

    def _stream(self, key: _Key, run: Run) -> Stream:
        old, configuration, source = self._streams.get(key), run.configuration, self.sources[key[0]]
        if old and (old.configuration is configuration or old.configuration == configuration):
            old.configuration = configuration  # after a reconnection, so that the next test is the quick one
            return old
        stream = Stream(source, configuration, self.channel_map, self.ignore_status)
        if old:
            stream.clock.succeed(old.clock)
        self._streams = self._streams | {key: stream}  # a new dictionary, as another thread may be reading
        count, rate = len(configuration.stations), configuration.rate_hz
        self.ledger.open(key, source, rate)
        text = f"{source}: stream {key[1]} {'now ' * bool(old)}has {count} PMUs at {rate:g} frames/s"
        logs.info(
            "configuration_changed" if old else "configuration", text, source=source, pmus=count, rate_hz=rate
        )
        return stream

    def _add(self, key: _Key, times: Ints, raw: Floats, at: float, network: Network) -> Iterator[_Table]:
        stream = self._streams[key]
        if not len(times):
            return
        values = stream.translate(times, raw, network, at)
        if values is None or stream.recording is None:
            self.ledger.count(key, "unmapped_frames", len(times))
            # With nothing to watch, going on would only look like watching.
            is_hopeless = not self.channels and all(other.failure for other in self._streams.values())
            if stream.failure and is_hopeless and self._all_heard():
                raise stream.failure
            return
        if key not in self._columns or self._columns[key][0] is not stream.recording:
            names = [column.name for column in stream.recording.columns]
            position = {name: k for k, name in enumerate(dict.fromkeys([*self.channels, *names]))}
            self.channels = tuple(position)
            self._columns[key] = stream.recording, np.array([position[name] for name in names])
        self._first_at = min(self._first_at, at)
        block = Block(times, values, self._columns[key][1], at)
        for first, end in pairwise([0, *(np.flatnonzero(np.diff(times) < -BREAK) + 1), len(times)]):
            if first:  # what came before the clock went back cannot be sorted in with what follows
                yield from self._release(at, False)
            part = block.rows(slice(first, end))
            self.aligner.add(key, part, len(stream.configuration.stations), stream.period)

    def _all_heard(self) -> bool:
        return len({key[0] for key, stream in self._streams.items() if stream.clock.last}) == len(
            self.sources
        )

    def _release(self, now: float, everything: bool) -> Iterator[_Table]:
        if not self._has_started:
            waited = now - self._first_at >= max(START_UP_S, self.aligner.wait_s)
            if not (self.channels and (everything or waited or self._all_heard())):
                return
            self._has_started = True
            self._report_unused_rows()
        times, values = self.aligner.release(now, len(self.channels), everything)
        if len(times):
            yield times, values

    def _report_unused_rows(self) -> None:
        used = {entry.where for stream in self._streams.values() for entry in stream.map_rows}
        if self.channel_map and (
            unused := [e.column for e in self.channel_map.entries if e.where not in used]
        ):
            logs.warning("map_unused", f"no stream so far has these columns of the map: {some_of(unused)}")
