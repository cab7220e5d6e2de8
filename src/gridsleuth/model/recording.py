"""Readings over time, and readings in pairs."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.model.channels import Channel
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network, Port
from gridsleuth.model.units import UNKNOWN, likelier_unit, settle_unit, spell_unit, unit_factor

if TYPE_CHECKING:
    import pandas as pd

MAP_REMEDY = (
    "Name columns like vm_4, va_4 and im_4_5_1, or give a channel map with --channels; "
    "`gridsleuth inspect RECORDING --network NETWORK --draft-map map.csv` drafts one."
)


class Part(NamedTuple):
    """A column of the file, as a channel map would list it."""

    header: str
    quantity: str
    phase: str
    unit: str


@dataclass(frozen=True)
class Column:
    name: str  # a channel name where the place is known, and otherwise the file's header
    quantity: str  # one of `QUANTITIES`, or "" if unknown
    signal: str  # shared by the magnitude and the angle of one phasor, and by nothing else
    unit: str = ""  # "": the interface's unit; "?": not stated. Angles are always in degrees.
    level: float = field(default=math.nan, compare=False)  # a typical reading near the start
    parts: tuple[Part, ...] = field(default=(), compare=False)  # the file's columns behind this one
    inferred: bool = field(default=False, compare=False)  # placed by a header in another program's style
    is_left_out: bool = field(default=False, compare=False)  # a channel map lists it with no place

    @staticmethod
    def of(channel: Channel) -> "Column":
        kind = {"vm": "v", "va": "v", "im": "i", "ia": "i"}.get(channel.quantity, channel.quantity)
        return Column(str(channel), channel.quantity, f"{kind}_{channel.place}")

    @property
    def header(self) -> str:
        """What the file calls it."""
        return some_of([part.header for part in self.parts], 3) or self.name

    @property
    def channel(self) -> Channel | None:
        return Channel.parse(self.name) if self.quantity else None


@dataclass(frozen=True, eq=False)
class Frames:
    """Consecutive rows of a recording. NaN is a missing reading."""

    offsets: Floats  # seconds from the recording's first frame, strictly rising
    values: Floats  # one row per frame, one column per `Recording.columns`; float32 if the file's are


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """A recording that is read block by block, so that its length does not matter."""

    columns: tuple[Column, ...]
    blocks: Callable[[], Iterator[Frames]]  # each call starts again at the first frame
    start: datetime | None = None  # None where the file has only relative times
    source: str = ""
    frame_count: int | None = None  # where it is known without reading
    notes: tuple[str, ...] = ()  # what the reader left out or assumed
    file_format: str = ""
    row_count: int | None = None  # of a single wide table, before repeated and unstamped rows are dropped
    late_notes: list[str] = field(default_factory=list)  # what came to light while the blocks were read

    def __repr__(self) -> str:
        parts = [f"{len(self.columns)} columns"]
        if self.frame_count is not None:
            parts.append(f"{self.frame_count:,} frames")
        if self.start is not None:
            parts.append(f"from {self.start.isoformat(' ', 'milliseconds')}")
        return f"<Recording {self.source or '(unnamed)'}: {', '.join(parts)}>"

    def read(self) -> Frames:
        """All frames at once."""
        blocks = [Frames(np.empty(0), np.empty((0, len(self.columns)), np.float32)), *self.blocks()]
        return Frames(np.concatenate([b.offsets for b in blocks]), np.concatenate([b.values for b in blocks]))

    def to_frame(self) -> "pd.DataFrame":
        """The whole recording in memory: `time`, then the columns."""
        import pandas as pd

        frames = self.read()
        table = pd.DataFrame(frames.values, columns=[column.name for column in self.columns])
        elapsed = np.rint(frames.offsets * 1e6).astype("timedelta64[us]")
        times = frames.offsets if self.start is None else pd.Timestamp(self.start) + pd.to_timedelta(elapsed)
        table.insert(0, "time", times, allow_duplicates=True)
        return table

    def on(self, network: Network) -> "Recording":
        """Only the columns that are channels of this network, in the interface's names and units."""
        placed: dict[int, tuple[Column, float]] = {}
        guessed: dict[tuple[str, bool], list[str]] = {}
        doubted: dict[tuple[str, str], list[str]] = {}
        unplaced: list[str] = []
        left_out: list[str] = []
        absent, notes = [], []
        for position, column in enumerate(self.columns):
            if (channel := column.channel) is None:
                (left_out if column.is_left_out else unplaced).append(column.name)
                continue
            try:
                channel = _as_in(network, channel)
            except InputError as error:
                if not column.inferred:
                    raise error.within(self.source) from None
                absent.append(column.name)
                continue
            unit, factor = self.conversion(column, channel, network)
            if unit != column.unit and (unit or column.quantity == "im"):
                guessed.setdefault((spell_unit(column.quantity, unit), not column.unit), []).append(
                    str(channel)
                )
            base_kv = float(network.buses.base_kv[network.bus_index(channel.bus)])
            if other := likelier_unit(column.quantity, unit, column.level, base_kv, network.base_mva):
                doubted.setdefault((spell_unit(column.quantity, unit), other), []).append(column.header)
            converted = replace(Column.of(channel), level=column.level * factor, parts=column.parts)
            placed[position] = converted, factor
        if not placed:
            raise InputError(
                f"no column is a channel of {network.source or 'the network'} "
                f"(found {some_of(absent + unplaced + left_out) or 'none'})",
                MAP_REMEDY,
                self.source,
            )
        for (unit, is_surprise), names in guessed.items():
            notes.append(f"taken to be in {unit}, going by the size of the readings: {some_of(names)}")
            if is_surprise:
                warn(f"{self.source}: {notes[-1]}")
        for (unit, other), names in doubted.items():
            notes.append(
                f"read in {unit}, though the size of the readings suggests {other}: {some_of(names)}; "
                "a channel map can give the unit"
            )
            warn(f"{self.source}: {notes[-1]}")
        if left_out:
            notes.append(f"ignored columns that the channel map does not place: {some_of(left_out)}")
        for names, why in (
            (unplaced, "that name no channel"),
            (absent, "of elements that the network lacks"),
        ):
            if names:
                notes.append(f"ignored columns {why}: {some_of(names)}")
                warn(f"{self.source}: {notes[-1]}")
        columns, factors = zip(*placed.values(), strict=True)
        blocks = self._scaled(list(placed), np.array(factors))
        return replace(self, columns=columns, blocks=blocks, notes=self.notes + tuple(notes))

    def select(self, positions: Sequence[int]) -> "Recording":
        """Only the columns at these positions."""
        columns = tuple(self.columns[position] for position in positions)
        return replace(self, columns=columns, blocks=self._scaled(list(positions), np.ones(len(columns))))

    def conversion(self, column: Column, channel: Channel, network: Network) -> tuple[str, float]:
        """The unit that a column is in, and the factor that turns it into the interface's."""
        base_kv = float(network.buses.base_kv[network.bus_index(channel.bus)])
        unit = column.unit
        if column.quantity == "im" and unit == UNKNOWN:
            # A source that gives its voltages in volts gives its currents in amperes.
            unit = "A" if any(c.quantity == "vm" and c.level > 2 for c in self.columns) else ""
        try:
            unit = settle_unit(column.quantity, unit, column.level, base_kv)
            return unit, unit_factor(unit, base_kv, network.base_mva)
        except InputError as error:
            raise error.within(self.source, f"column {column.header}") from None

    def _scaled(self, kept: list[int], factors: Floats) -> Callable[[], Iterator[Frames]]:
        everything, unscaled = kept == list(range(len(self.columns))), bool((factors == 1).all())

        def blocks() -> Iterator[Frames]:
            for block in self.blocks():
                values = block.values if everything else block.values.take(kept, axis=1)
                yield Frames(block.offsets, values if unscaled else values * factors)

        return blocks


def _as_in(network: Network, channel: Channel) -> Channel:
    """The channel with its circuit id as the network spells it."""
    port, row = network.element_of(channel.terminal(network))
    if port == Port.METER:
        return channel
    circuit = (network.unit_ids if port == Port.GENERATOR else network.circuit_ids)[row]
    return channel if circuit == channel.circuit else replace(channel, circuit=circuit)


def some_of(names: Sequence[str], most: int = 6) -> str:
    """A list for a message, cut short."""
    shown = ", ".join(name if len(name) <= 60 else f"{name[:57]}..." for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Readings by channel name, in the interface's units. NaN is a missing reading."""

    case: str | int | None
    before: Mapping[str, float] | None
    after: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class StepSequence:
    """The readings of one cascade after each of its steps, by channel name."""

    case: str | int | None
    steps: tuple[Mapping[str, float], ...]
    numbers: tuple[int, ...]  # each step's number in the file, rising
