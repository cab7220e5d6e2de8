"""A publisher's measurements, laid out as a C37.118 stream."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from uuid import UUID

import numpy as np

from gridsleuth.formats.c37118 import Configuration, Readings, Run
from gridsleuth.formats.c37118.signals import Quality, StreamSignals
from gridsleuth.formats.recordings.quality import WIDEST_DEVIATION_HZ
from gridsleuth.model.arrays import Floats
from gridsleuth.model.channels import Channel
from gridsleuth.model.units import UNKNOWN

_MOST_PER_UNIT = 2.0  # a voltage above this is in volts


@dataclass(frozen=True)
class Point:
    """One measurement of the metadata."""

    id: UUID
    station: int
    role: str  # magnitude, angle, frequency, analog or status
    tag: str = ""
    aliases: tuple[str, ...] = ()  # its signal reference, its key such as PPA:12, and its GUID
    multiplier: float = 1.0
    adder: float = 0.0


@dataclass(frozen=True)
class Published(Configuration):
    """`points` has one entry for each of `StreamSignals.signals`, None where the publisher has no such signal."""

    points: tuple[Point | None, ...] = field(default=(), repr=False)
    status_points: tuple[Point, ...] = field(default=(), repr=False)

    @cached_property
    def frame_type(self) -> np.dtype[Any]:
        return np.dtype(
            [("time", "i8"), ("values", "f4", len(self.points)), ("status", "u2", len(self.stations))]
        )

    @cached_property
    def columns(self) -> dict[str, list[int]]:
        """Of a frame's values, by role."""
        columns: dict[str, list[int]] = {"magnitude": [], "angle": [], "frequency": [], "analog": []}
        roles = (
            role
            for station in self.stations
            for role in ("magnitude", "angle") * len(station.phasors)
            + ("frequency",)
            + ("analog",) * len(station.analogs)
        )
        for column, role in enumerate(roles):
            columns[role].append(column)
        return columns


@dataclass(frozen=True, eq=False)
class PublishedRun(Run):
    """Its frames are records of `Published.frame_type`."""

    configuration: Published

    def decode(self) -> Readings:
        frames = np.frombuffer(b"".join(self.frames), self.configuration.frame_type)
        values, count = frames["values"].astype(float), len(frames)
        magnitude, angle, frequency, analog = (
            values[:, part] for part in self.configuration.columns.values()
        )
        return Readings(
            frames["time"].copy(),
            np.zeros(count, np.int64),
            frames["status"].astype(np.int64),
            magnitude,
            angle,
            frequency,
            np.full_like(frequency, np.nan),
            analog,
            np.empty((count, 0), np.int64),
        )


class PublishedSignals(StreamSignals):
    """A channel map also knows each signal by its point tag, and a tag such as `vm_4` needs no map."""

    def __init__(self, configuration: Configuration, name_stream: bool = False) -> None:
        super().__init__(configuration, name_stream)
        assert isinstance(configuration, Published)
        for k, (signal, point) in enumerate(zip(self.signals, configuration.points, strict=True)):
            if point is None:
                self.signals[k] = replace(signal, quantity="", place=None, phase="", aliases=())
                continue
            signal = replace(signal, aliases=(*signal.aliases, *filter(None, (point.tag, *point.aliases))))
            channel = Channel.parse(point.tag.lower()) if signal.place is None else None
            if channel and signal.quantity in ("", channel.quantity):
                signal = replace(
                    signal,
                    header=str(channel),
                    quantity=channel.quantity,
                    unit={"vm": UNKNOWN, "im": UNKNOWN, "va": "deg", "ia": "deg"}.get(channel.quantity, ""),
                    phase="",
                    stem=tuple(channel.place.split("_")),
                    place=replace(channel, quantity=""),
                    origin="name",
                    device="",
                )
            self.signals[k] = signal

    def in_volts(self, values: Floats) -> bool:
        """A channel's name means per unit and a signal's type volts and amperes; only a voltage shows which."""
        return bool((values[:, [signal.quantity == "vm" for signal in self.signals]] > _MOST_PER_UNIT).any())

    def quality(self, readings: Readings) -> Quality:
        """The metadata have no nominal frequency, so 50 Hz is as good as the layout's 60."""
        is_fifty = np.abs(readings.frequency - 50) <= WIDEST_DEVIATION_HZ
        return super().quality(replace(readings, frequency=np.where(is_fifty, 60.0, readings.frequency)))
