"""From one stream's data frames to the network's channels, by the same steps that a file takes."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gridsleuth.formats.c37118 import Configuration, Run
from gridsleuth.formats.c37118.data import SECOND
from gridsleuth.formats.c37118.signals import StreamSignals
from gridsleuth.formats.recordings.assembly import assemble
from gridsleuth.formats.recordings.channel_map import ChannelMap
from gridsleuth.formats.recordings.options import Options
from gridsleuth.formats.sttp.signals import Published, PublishedSignals
from gridsleuth.live import logs
from gridsleuth.live.clock import ClockGuard
from gridsleuth.live.health import Health
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Recording, some_of
from gridsleuth.model.units import UNKNOWN

RETRY_S = 10.0  # for a stream whose channels could not be placed
_MAP_REMEDY = (
    "Give a channel map with --channels. `gridsleuth inspect CAPTURE --network NETWORK --draft-map map.csv` "
    "drafts one from a capture of the stream."
)
_TAGS_REMEDY = "Give a channel map with --channels, with these names or the point tags as its columns."


class Stream:
    """One configuration of one stream."""

    def __init__(
        self, source: str, configuration: Configuration, channel_map: ChannelMap | None, ignore_status: bool
    ) -> None:
        self.source, self.configuration, self.ignore_status = source, configuration, ignore_status
        self.period = round(SECOND / configuration.rate_hz) if configuration.rate_hz else 0
        signals_of = PublishedSignals if isinstance(configuration, Published) else StreamSignals
        self.own = signals_of(configuration)
        # Where two streams have a station of the same name, the map puts the stream's id before it.
        if channel_map and any(
            row.column.startswith(f"{configuration.stream}/") for row in channel_map.entries
        ):
            self.own = signals_of(configuration, name_stream=True)
        rows = channel_map and channel_map.about(self.own.signals)
        self.map_rows = rows.entries if rows else []
        self._signals = rows.apply(self.own.signals, source) if rows and rows.entries else self.own.signals
        buses: list[set[int]] = [set() for _ in self.own.devices]
        for station, signal in zip(self.own.station.tolist(), self._signals, strict=True):
            buses[station] |= {signal.place.bus} if signal.place else set()
        self.health = Health(source, self.own, [sorted(own_buses) for own_buses in buses])
        self.clock = ClockGuard(self.period)
        self.recording: Recording | None = None
        self.failure: InputError | None = None
        self._retry_at = 0.0
        self._raw: tuple[Floats, Floats] = np.empty(0), np.empty((0, 0))
        # These need readings before their unit and their phase order are known.
        self._unsettled = np.array(
            [
                bool(s.place)
                and (s.unit in ("V", "kV") or bool(s.phase) or (s.quantity, s.unit) == ("vm", UNKNOWN))
                for s in self._signals
            ]
        )

    def read(self, run: Run, arrived: float) -> tuple[Ints, Floats]:
        """The frames with a credible time, with a column for each of the stream's own signals."""
        readings = run.decode()
        quality = self.own.quality(readings)
        self.health.record(readings, quality, arrived)
        values = self.own.values(readings, None if self.ignore_status else quality)
        return self.clock.filter(readings.times, values, arrived)

    def translate(self, times: Ints, values: Floats, network: Network, now: float) -> Floats | None:
        """With the columns of `recording`; None while `failure` says why that cannot be done."""
        self._raw = (times - times[0]) / SECOND, values
        woken = (
            self._unsettled & (np.abs(values) > 0).any(axis=0) if self._unsettled.any() else self._unsettled
        )
        if (self.recording is None or woken.any()) and now >= self._retry_at:
            try:
                self.recording, self.failure = self._placed(network), None
                self._unsettled = self._unsettled & ~woken
            except InputError as error:
                if str(error) != str(self.failure):
                    logs.error("channels_unusable", str(error), source=self.source)
                self.failure, self._retry_at = error, now + RETRY_S
        if self.recording is None:
            return None
        if self.failure:
            values[:, self._unsettled] = np.nan
        return next(self.recording.blocks()).values

    def _placed(self, network: Network) -> Recording:
        def raw(note: Callable[[str], None]) -> Iterator[tuple[Floats, Floats]]:
            yield self._raw

        if not any(signal.place for signal in self._signals):
            found = some_of([signal.label for signal in self._signals])
            remedy = _TAGS_REMEDY if isinstance(self.own, PublishedSignals) else _MAP_REMEDY
            raise InputError(f"no channel has a place in the network (found {found})", remedy, self.source)
        signals = self._signals
        if isinstance(self.own, PublishedSignals) and self.own.in_volts(self._raw[1]):
            signals = [
                replace(s, unit="A") if (s.quantity, s.unit) == ("im", UNKNOWN) else s for s in signals
            ]
        return assemble(signals, raw, Options(ignore_status=self.ignore_status), self.source).on(network)
