"""Putting rows in order of time and gathering them into frames, in a fixed amount of memory."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from gridsleuth.formats.recordings.options import block_rows
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.errors import InputError

HELD_CELLS = 1 << 22  # waiting for earlier rows; past this the rows are sorted on disk
_END = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class Rows:
    times: Ints
    keys: Ints  # in a long table, whose readings each row holds
    values: Floats

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | Ints | Bools) -> "Rows":
        return Rows(self.times[rows], self.keys[rows], self.values[rows])

    def in_order(self) -> "Rows":
        return self if (np.diff(self.times) >= 0).all() else self[np.argsort(self.times, kind="stable")]

    def split(self, time: int) -> tuple["Rows", "Rows"]:
        cut = int(self.times.searchsorted(time))
        return self[:cut], self[cut:]


def joined(parts: Iterable[Rows | None]) -> Rows:
    given = [part for part in parts if part is not None]
    filled = [part for part in given if len(part)] or given[:1]
    if len(filled) == 1:
        return filled[0]
    return Rows(
        *(np.concatenate([getattr(part, name) for part in filled]) for name in ("times", "keys", "values"))
    )


@dataclass
class Extents:
    """What a first pass over the times learns about each batch."""

    lows: list[int] = field(default_factory=list)
    highs: list[int] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    marks: list[Ints] = field(default_factory=list)  # 16 quantiles

    def add(self, times: Ints) -> None:
        ordered = np.sort(times)
        self.lows.append(int(ordered[0]))
        self.highs.append(int(ordered[-1]))
        self.counts.append(len(times))
        self.marks.append(ordered[np.arange(16) * len(times) // 16])

    def horizons(self) -> Ints:
        """The earliest time that is still to come after each batch."""
        return np.minimum.accumulate(np.array([*self.lows[1:], _END])[::-1])[::-1]

    def most_held(self) -> int:
        """A bound on the rows that must wait at once."""
        released = self.horizons().searchsorted(self.highs, "right").clip(np.arange(len(self.highs)))
        change = np.bincount(released, self.counts, len(self.counts) + 1)[: len(self.counts)]
        return int((np.cumsum(self.counts) - np.cumsum(change)).max())


def sort_rows(batches: Iterator[Rows], extents: Extents, width: int, source: str) -> Iterator[Rows]:
    """The batches are those that `extents` was taken from."""
    if extents.most_held() > max(HELD_CELLS // (width + 2), 2 * max(extents.counts)):
        yield from _sort_on_disk(batches, extents, width, source)
        return
    held = None
    for rows, horizon in zip(batches, extents.horizons().tolist(), strict=False):
        ready, held = joined([held, rows]).in_order().split(horizon)
        if len(ready):
            yield ready


def _sort_on_disk(batches: Iterator[Rows], extents: Extents, width: int, source: str) -> Iterator[Rows]:
    """Each batch is sorted and stored; then each span of time is collected from all of them."""
    spans = 1 + 4 * sum(extents.counts) * (width + 2) // HELD_CELLS
    marks = np.sort(np.concatenate(extents.marks))
    bounds = np.append(np.unique(marks[np.arange(spans) * len(marks) // spans]), _END)
    record = np.dtype([("time", np.int64), ("key", np.int64), ("values", float, (width,))])
    try:
        with tempfile.TemporaryFile() as store:
            cuts, stored = [], 0
            for rows in map(Rows.in_order, batches):
                packed = np.empty(len(rows), record)
                packed["time"], packed["key"], packed["values"] = rows.times, rows.keys, rows.values
                store.write(packed.tobytes())
                cuts.append(stored + rows.times.searchsorted(bounds))
                stored += len(rows)
            for span in range(len(bounds) - 1):
                data = bytearray()
                for first, last in (cut[span : span + 2].tolist() for cut in cuts):
                    if last > first:
                        store.seek(first * record.itemsize)
                        data += store.read((last - first) * record.itemsize)
                if len(packed := np.frombuffer(data, record)):
                    yield Rows(packed["time"], packed["key"], packed["values"]).in_order()
    except OSError as error:
        raise InputError(
            f"the rows are not in order of time, and sorting them on disk failed ({error.strerror})",
            "Make room in the temporary folder, or sort the file by time.",
            source,
        ) from None


@dataclass(eq=False)
class Stream:
    """The sorted rows of one file, and the column of the whole in which each of its readings belongs."""

    rows: Iterator[Rows]
    reach: int  # nothing earlier is still to come
    targets: Ints  # by key and column
    held: Rows | None = None

    def pull(self) -> None:
        if (more := next(self.rows, None)) is None:
            self.reach = _END
        else:
            self.held, self.reach = joined([self.held, more]), int(more.times[-1])


def gather(
    streams: Sequence[Stream], compared: Bools, tolerance: int, on_conflict: Callable[[int, int], None]
) -> Iterator[tuple[Ints, Floats]]:
    """Frames of all streams. Times within `tolerance` are one frame, in which the later row wins.

    `on_conflict(frames, of)` hears of frames that got two different readings in a `compared` column.
    """
    live = list(streams)
    while live:
        min(live, key=lambda stream: stream.reach).pull()
        horizon = min(stream.reach for stream in live)
        holding = [(stream, stream.held) for stream in live if stream.held is not None and len(stream.held)]
        if holding:
            times = np.unique(np.concatenate([held.split(horizon)[0].times for _, held in holding]))
            bounds = np.append(times, horizon)  # the last start is that of a frame which may still grow
            starts = bounds[np.append(True, bounds[1:] > bounds[:-1] + tolerance)]
            step = block_rows(len(compared))
            for first in range(0, len(starts) - 1, step):
                edges = starts[first : first + step + 1]
                pieces = []
                for stream, _ in holding:
                    assert stream.held is not None
                    ready, stream.held = stream.held.split(int(edges[-1]))
                    pieces.append((ready, stream.targets))
                yield edges[:-1], _frames(pieces, edges[:-1], compared, on_conflict)
        live = [
            stream for stream in live if stream.reach < _END or (stream.held is not None and len(stream.held))
        ]


def _frames(
    pieces: list[tuple[Rows, Ints]], starts: Ints, compared: Bools, on_conflict: Callable[[int, int], None]
) -> Floats:
    values = np.full((len(starts), len(compared)), np.nan)
    taken = np.zeros(len(compared), bool)
    conflicts = np.zeros(len(starts), bool)
    for rows, targets in pieces:
        if not len(rows):
            continue
        frame = starts.searchsorted(rows.times, "right") - 1
        if len(targets) == 1 and not taken[targets[0]].any() and (np.diff(frame) > 0).all():
            values[np.ix_(frame, targets[0])] = rows.values
        else:
            row, column = np.nonzero(~np.isnan(rows.values))
            at, given = (frame[row], targets[rows.keys[row], column]), rows.values[row, column]
            before = values[at]
            values[at] = given
            differs = (values[at] != given) | ~(np.isnan(before) | np.isclose(before, given, 1e-5, 0))
            conflicts[at[0][differs & compared[at[1]]]] = True
        taken[targets] = True
    if conflicts.any():
        on_conflict(int(conflicts.sum()), len(starts))
    return values
