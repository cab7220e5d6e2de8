"""A recording as a stream: one PMU per bus, in volts and amperes, with names that need no channel map."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridsleuth.formats.c37118.configuration import NAME_BYTES, Configuration
from gridsleuth.formats.c37118.data import Readings, encode_data
from gridsleuth.formats.c37118.frames import MAX_FRAME_BYTES, ProtocolError
from gridsleuth.formats.c37118.signals import own_names, own_station_name
from gridsleuth.formats.c37118.stations import Analog, Phasor, Station
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.channels import Channel
from gridsleuth.model.network import Network
from gridsleuth.model.units import unit_factor

_ABSENT_DATA = 0x8000
_NO_COLUMN = -1


def _name(channel: Channel, prefix: str) -> str:
    full, short = own_names(channel, prefix)
    return full if len(full) <= NAME_BYTES else short


class Outgoing:
    """Power, and a magnitude or an angle that comes alone, travel as analogs in the interface's units."""

    def __init__(
        self, network: Network, channels: Sequence[str], data_rate: int, nominal_hz: int = 60, stream: int = 1
    ) -> None:
        by_bus: dict[int, dict[Channel, int]] = defaultdict(dict)
        for position, name in enumerate(channels):
            if (channel := Channel.parse(name)) is None:
                raise ProtocolError(f"{name} is not a channel name", "Place it with a channel map.")
            by_bus[channel.bus][channel] = position
        ids = list(by_bus) if min(by_bus) > 0 and max(by_bus) < 0xFFFF else range(1, len(by_bus) + 1)
        stations, pairs, factors, frequencies, lone = [], [], [], [], list[int]()
        for code, (bus, own) in zip(ids, by_bus.items(), strict=True):
            base_kv = float(network.buses.base_kv[network.bus_index(bus)])
            frequencies.append(own.pop(Channel("f", bus), _NO_COLUMN))
            phasors = []
            for channel in [channel for channel in own if channel.quantity in ("vm", "im")]:
                kind = channel.quantity[0]
                if (angle := replace(channel, quantity=f"{kind}a")) in own:
                    pairs.append((own.pop(channel), own.pop(angle)))
                    unit = "" if not base_kv > 0 else "A" if kind == "i" else "V-LN"
                    factors.append(unit_factor(unit, base_kv, network.base_mva))
                    phasors.append(Phasor(_name(channel, kind.upper()), kind == "i", component="+"))
            lone += own.values()
            analogs = tuple(Analog(_name(channel, channel.quantity)) for channel in own)
            name = own_station_name(bus, not base_kv > 0)
            stations.append(Station(name, code, tuple(phasors), analogs, (), nominal_hz))
        self.configuration = Configuration(stream, tuple(stations), data_rate, version=1)
        if (size := self.configuration.frame_bytes) > MAX_FRAME_BYTES:
            raise ProtocolError(
                f"these channels need data frames of {size:,} bytes, and C37.118 allows {MAX_FRAME_BYTES:,}",
                "Split the recording's PMUs over several files, and replay each on its own port.",
            )
        self._magnitudes, self._angles = np.array(pairs, np.int64).reshape(-1, 2).T
        self._frequencies, self._lone = np.array(frequencies), np.array(lone, np.int64)
        self._factors = np.array(factors)
        rank = {bus: k for k, bus in enumerate(by_bus)}
        station = np.array([rank[int(name.split("_")[1])] for name in channels])
        self._by_station = np.argsort(station, kind="stable")
        self._station_starts = station[self._by_station].searchsorted(np.arange(len(rank)))

    def encode(self, times: Ints, values: Floats) -> list[bytes]:
        """`times` are microseconds since 1970, and `values` are in the interface's units."""
        missing = np.isnan(values).take(self._by_station, axis=1)
        absent = np.logical_and.reduceat(missing, self._station_starts, axis=1)
        frequency = np.where(self._frequencies == _NO_COLUMN, np.nan, values[:, self._frequencies])
        readings = Readings(
            times,
            np.zeros(len(times), np.int64),
            absent * _ABSENT_DATA,
            values.take(self._magnitudes, axis=1) / self._factors,
            values.take(self._angles, axis=1).astype(float),
            frequency,
            np.full(frequency.shape, np.nan),
            values.take(self._lone, axis=1),
            np.zeros((len(times), 0), np.int64),
        )
        return encode_data(self.configuration, readings)
