"""A stream's channels as the signals of a recording, so that a channel map treats both alike."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from gridsleuth.formats.c37118.configuration import Configuration
from gridsleuth.formats.c37118.data import Readings
from gridsleuth.formats.c37118.stations import Phasor, Station
from gridsleuth.formats.recordings.quality import DATA_ERROR, TIME_ERROR, WIDEST_DEVIATION_HZ
from gridsleuth.formats.recordings.signals import PHASES, POSITIVE, Signal, phase_letters
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.channels import Channel

TRIGGER = 0x0800
_WORST_PMU_CLOCK = 4  # STAT's code for 100 µs, which is already two degrees
_WORST_MESSAGE_CLOCK = 6  # the same, in the code before FRACSEC

_OWN_STATION = re.compile(r"BUS_([0-9]{1,18})(_PU)?")
_PHASE = re.compile(r"(.*?(?<![A-Z])[VIU][ _]?)([ABCRSTYW1P+])(.*)")


def own_names(channel: Channel, prefix: str) -> tuple[str, str]:
    """The name that needs no channel map, and a shorter one that leans on the station's name."""
    return f"{prefix}_{channel.place}", f"{prefix}_AT{channel.place.removeprefix(str(channel.bus))}"


def own_station_name(bus: int, per_unit: bool) -> str:
    return f"BUS_{bus}" + "_PU" * per_unit


def _channel(name: str, bus: str | None) -> Channel | None:
    return Channel.parse(re.sub(r"^([A-Za-z]+)_AT", rf"\g<1>_{bus}", name) if bus else name)


def _named(channel: Channel, unit: str) -> Signal:
    place, stem = replace(channel, quantity=""), tuple(channel.place.split("_"))
    return Signal(str(channel), channel.quantity, unit, stem=stem, place=place, origin="name")


def _phase_and_stem(phasor: Phasor, siblings: set[str]) -> tuple[str, tuple[str, ...]]:
    """A letter is a phase only where the station has all three of that name."""
    match = _PHASE.fullmatch(phasor.name.upper())
    if match:
        found = {letter for letter in "ABCRSTYW" if match[1] + letter + match[3] in siblings}
        phases = dict(zip(PHASES, PHASES, strict=True)) if found >= set(PHASES) else phase_letters(found)
        if phase := phases and (phases | dict.fromkeys("1P+", POSITIVE)).get(match[2]):
            return phase, (match[1].rstrip(" _") + match[3],)
    return phasor.component if phasor.component in (*PHASES, POSITIVE) else "", (phasor.name, "")


def _station_signals(station: Station, device: str) -> list[Signal]:
    own = _OWN_STATION.fullmatch(station.name)
    bus, seen = own and own[1], Counter[str]()
    siblings = {phasor.name.upper() for phasor in station.phasors}

    def distinct(name: str) -> str:
        seen[name.lower()] += 1
        return name if seen[name.lower()] == 1 else f"{name} #{seen[name.lower()]}"

    signals = []
    for position, phasor in enumerate(station.phasors, 1):
        name = distinct(phasor.name or f"phasor {position}")
        if channel := _channel(re.sub(r"(?i)^([vi])_", r"\1m_", name), bus):
            channel = channel if channel.quantity in ("vm", "im") else None
        kind = channel.quantity[0] if channel else "i" if phasor.is_current else "v"
        unit = "" if own and own[2] else "A" if kind == "i" else "V-LN" if own else "V"
        if channel:
            signals += [_named(channel, unit), _named(replace(channel, quantity=f"{kind}a"), "deg")]
            continue
        phase, stem = _phase_and_stem(replace(phasor, name=name), siblings)
        common = Signal("", phase=phase, stem=stem, device=device, aliases=(name, f"{device}:{name}"))
        signals.append(replace(common, header=f"{name} magnitude", quantity=f"{kind}m", unit=unit))
        signals.append(replace(common, header=f"{name} angle", quantity=f"{kind}a", unit="deg"))
    frequency = Signal(distinct("frequency"), "f", "", device=device)
    signals.append(_named(Channel("f", int(bus)), "") if bus else frequency)
    for position, analog in enumerate(station.analogs, 1):
        name = distinct(analog.name or f"analog {position}")
        channel = _channel(name, bus)
        signals.append(_named(channel, "") if channel else Signal(name, stem=("", name), device=device))
    return signals


@dataclass(frozen=True, eq=False)
class Quality:
    """By frame and station."""

    flagged: Bools  # STAT says that the readings are bad
    dead: Bools  # STAT says good, but every phasor is exactly zero
    untimed: Bools  # the clock is too far off for the angles to count


class StreamSignals:
    """For each station: magnitude and angle of each phasor, the frequency, and the analogs."""

    def __init__(self, configuration: Configuration, name_stream: bool | str = False) -> None:
        """`name_stream` puts the stream's IDCODE, or a name of its own, before those of its PMUs."""
        prefix = str(configuration.stream) if name_stream is True else name_stream
        self.configuration, layout = configuration, configuration.layout
        repeats = Counter(station.name.lower() for station in configuration.stations)
        self.devices: list[str] = []
        self.signals: list[Signal] = []
        first: list[int] = []
        for station in configuration.stations:
            is_plain = station.name and repeats[station.name.lower()] == 1
            device = station.name if is_plain else f"{station.name or 'PMU'} {station.id}"
            device = f"{prefix}/{device}" if prefix else device
            self.devices.append(f"{device} #{len(first) + 1}" if device in self.devices else device)
            first.append(len(self.signals))
            self.signals += [
                replace(s, unit_is_given=True) for s in _station_signals(station, self.devices[-1])
            ]
        self.station = np.repeat(np.arange(len(first)), np.diff([*first, len(self.signals)]))
        rank = np.arange(len(self.signals)) - np.array(first)[self.station]
        phasor_columns = 2 * np.bincount(layout.phasor_station, minlength=len(first))[self.station]
        self._magnitudes, self._angles = np.flatnonzero(rank < phasor_columns).reshape(-1, 2).T
        frequencies, analogs = np.flatnonzero(rank == phasor_columns), np.flatnonzero(rank > phasor_columns)
        self._order = np.argsort(np.concatenate([self._magnitudes, self._angles, frequencies, analogs]))
        self._is_angle = np.array([signal.quantity in ("va", "ia") for signal in self.signals])
        self._with_phasors, self._first_phasor = np.unique(layout.phasor_station, return_index=True)
        self._has_voltage = np.bincount(layout.phasor_station, ~layout.is_current, len(first)) > 0

    def all_phasors(self, holds: Bools) -> Bools:
        """Whether something holds for every phasor of a station; false for one that has none."""
        result = np.zeros((len(holds), len(self.devices)), bool)
        if len(self._first_phasor):
            result[:, self._with_phasors] = np.logical_and.reduceat(holds, self._first_phasor, axis=1)
        return result

    def quality(self, readings: Readings) -> Quality:
        status = readings.status
        flagged, untimed = status & DATA_ERROR != 0, status & TIME_ERROR != 0
        # In either version: 2011 marks only its new kinds of frame with a 2, and 2005 has these bits at zero.
        untimed |= status >> 6 & 7 > _WORST_PMU_CLOCK
        if len(self.devices) == 1:  # a concentrator reports its own clock here, which measures nothing
            untimed |= (readings.time_quality & 0xF > _WORST_MESSAGE_CLOCK)[:, None]
        absurd = np.abs(readings.frequency - self.configuration.layout.nominal) > WIDEST_DEVIATION_HZ
        dead = self.all_phasors(readings.magnitude == 0) & (self._has_voltage | absurd) & ~flagged
        return Quality(flagged, dead, untimed & ~flagged & ~dead)

    def values(self, readings: Readings, quality: Quality | None) -> Floats:
        """One column per signal. With `quality`, what it faults is missing."""
        parts = readings.magnitude, readings.angle, readings.frequency, readings.analog
        values = np.hstack(parts).take(self._order, axis=1)
        if quality and (bad := quality.flagged | quality.dead).any():
            values[bad.take(self.station, axis=1)] = np.nan
        if quality and quality.untimed.any():
            values[quality.untimed.take(self.station, axis=1) & self._is_angle] = np.nan
        return values
