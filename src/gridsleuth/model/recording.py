"""Readings over time, and readings in pairs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime

from gridsleuth.model.arrays import Floats
from gridsleuth.model.network import Network


@dataclass(frozen=True)
class Column:
    name: str  # a channel name where the place is known, and otherwise the file's header
    quantity: str  # one of `QUANTITIES`, or "" if unknown
    signal: str  # shared by the magnitude and the angle of one phasor, and by nothing else
    unit: str = ""  # "": the interface's unit. Angles are always in degrees.


@dataclass(frozen=True, eq=False)
class Frames:
    """Consecutive rows of a recording. NaN is a missing reading."""

    offsets: Floats  # seconds from the recording's first frame, strictly rising
    values: Floats  # one row per frame, one column per `Recording.columns`


@dataclass(frozen=True, eq=False)
class Recording:
    """A recording that is read block by block, so that its length does not matter."""

    columns: tuple[Column, ...]
    blocks: Callable[[], Iterator[Frames]]  # each call starts again at the first frame
    start: datetime | None = None  # None where the file has only relative times
    source: str = ""
    frame_count: int | None = None  # where it is known without reading
    notes: tuple[str, ...] = ()  # what the reader left out or assumed

    def on(self, network: Network) -> "Recording":
        """Only the columns that are channels of this network, in the interface's names and units."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Readings by channel name, in the interface's units."""

    case: str | int | None
    before: Mapping[str, float] | None
    after: Mapping[str, float]
