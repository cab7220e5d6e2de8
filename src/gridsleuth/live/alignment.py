"""Joins streams by time stamp, waiting a bounded time for the slower ones."""

import math
import time
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from gridsleuth.formats.c37118.data import SECOND
from gridsleuth.live import logs
from gridsleuth.live.clock import BREAK, UNSET_UNTIL
from gridsleuth.live.ledger import USED, Ledger
from gridsleuth.live.repeats import MOST_REPEATS_S, EarlierRun
from gridsleuth.model.arrays import Floats, Ints

AWAITED_S = 5.0  # a stream that has been silent for longer is not waited for
MOST_HELD_S = 10.0  # beyond the wait, for a stream that is ahead of the leading one
MOST_HELD_CELLS = 1 << 25
_FAR = 60 * SECOND
_WIDEST_TOLERANCE = 7000  # microseconds: under one frame at 120 per second
_EARLIEST, _LATEST = -(1 << 62), 1 << 62


@dataclass(frozen=True, eq=False)
class Block:
    """Frames of one stream."""

    times: Ints
    values: Floats
    columns: Ints  # of the whole
    arrived: float  # on the monotonic clock

    def rows(self, rows: slice | Ints) -> "Block":
        return replace(self, times=self.times[rows], values=self.values[rows])


@dataclass(eq=False)
class _Lane:
    key: Hashable
    pmus: int = 0
    period: int = 0
    reach: int = _EARLIEST
    heard: float = -math.inf
    is_open: bool = True
    behind_since: float | None = None
    blocks: deque[Block] = field(default_factory=deque)


class Aligner:
    """A time is released once every stream has reached it, or `wait_s` after the leading stream did.

    The leading stream is the one with the most PMUs among those whose clocks are the most plausible.
    """

    def __init__(self, wait_s: float) -> None:
        self.wait_s = wait_s
        self.ledger = Ledger()
        self.earlier: EarlierRun | None = None
        self._lanes: dict[Hashable, _Lane] = {}
        self._released = _EARLIEST
        self._seen: deque[list[int]] = deque(maxlen=1000)  # spans of time that were released
        self._repeat: tuple[int, float] | None = (
            None  # of the earlier run: up to when, and when it first came
        )

    def close(self, key: Hashable) -> None:
        if key in self._lanes:
            self._lanes[key].is_open = False

    @property
    def _tolerance(self) -> int:
        return min([_WIDEST_TOLERANCE, *(lane.period // 3 for lane in self._lanes.values() if lane.period)])

    def add(self, key: Hashable, block: Block, pmus: int, period: int) -> None:
        """Within a block, time must not go back by more than `BREAK`."""
        lane = self._lanes.setdefault(key, _Lane(key))
        lane.pmus, lane.period, lane.heard, lane.is_open = pmus, period, block.arrived, True
        lane.reach = int(block.times[-1])
        if (np.diff(block.times) <= 0).any():
            count, block = len(block.times), block.rows(np.unique(block.times, return_index=True)[1])
            self.ledger.count(key, "repeated_frames", count - len(block.times))
        if self._released == _EARLIEST:
            block = self._without_earlier_run(key, block)
        elif self._has_gone_back(lane):
            seconds = (self._released - lane.reach) / SECOND
            logs.warning("clock_jump", f"the stream's time went back by {seconds:,.1f} s", seconds=-seconds)
            self._released = int(block.times[0]) - self._tolerance - 1
        behind = int(block.times.searchsorted(self._released + self._tolerance, "right"))
        is_repeat = len(self._lanes) == 1 and self._released - lane.reach > SECOND
        self.ledger.count(key, "repeated_frames" if is_repeat else "late_frames", behind)
        if behind < len(block.times):
            lane.blocks.append(block.rows(slice(behind, None)))

    def _without_earlier_run(self, key: Hashable, block: Block) -> Block:
        if self.earlier is None:
            return block
        if self._repeat is None:
            if (until := self.earlier.repeated_until(int(block.times[0]))) is None:
                return block
            self._repeat = until, block.arrived
            self._seen.append([self.earlier.first, until])
        until, since = self._repeat
        if block.arrived - since > MOST_REPEATS_S:
            return block
        old = (block.times >= self.earlier.first) & (block.times <= until + self._tolerance)
        self.ledger.count(key, "repeated_frames", int(old.sum()))
        return block.rows(np.flatnonzero(~old))

    def _has_gone_back(self, lane: _Lane) -> bool:
        """Whether to follow a stream that is far behind what was released. A repeat is passed over."""
        if self._released - lane.reach < BREAK or lane is not self._leader(lane.heard):
            lane.behind_since = None
            return False
        lane.behind_since = lane.heard if lane.behind_since is None else lane.behind_since
        is_repeat = any(first <= lane.reach <= last for first, last in self._seen)
        return not is_repeat or lane.heard - lane.behind_since > MOST_REPEATS_S

    def _awaited(self, now: float) -> list[_Lane]:
        most_s = max(AWAITED_S, self.wait_s)
        return [lane for lane in self._lanes.values() if lane.is_open and now - lane.heard <= most_s]

    def _leader(self, now: float) -> _Lane | None:
        host, awaited = time.time() * SECOND, self._awaited(now)

        def standing(lane: _Lane) -> tuple[bool, bool, int, float]:
            off = abs(lane.reach - host)
            return lane.reach > UNSET_UNTIL, off < _FAR, lane.pmus, -off

        best = max(awaited, key=standing, default=None)
        if best is None or best.blocks or now - best.heard <= self.wait_s:
            return best
        # It has stalled. Another may stand in, unless that one's clock is far off.
        able = [lane for lane in awaited if lane.blocks and lane.blocks[0].times[0] - self._released < _FAR]
        return max(able, key=standing, default=best)

    def release(self, now: float, width: int, everything: bool = False) -> tuple[Ints, Floats]:
        """The frames that are due, with `width` columns."""
        horizon, leader = _LATEST, None if everything else self._leader(now)
        if leader:
            overdue = [int(block.times[-1]) for block in leader.blocks if now - block.arrived >= self.wait_s]
            horizon = max([min(lane.reach for lane in self._awaited(now)), *overdue]) + self._tolerance
        elif not everything:  # all are closed or silent: what the one that led has left is due
            lanes = [lane for lane in self._lanes.values() if lane.blocks]
            near = [lane.reach for lane in lanes if lane.blocks[0].times[0] - self._released < _FAR]
            horizon = max(
                near, default=_LATEST if self._released == _EARLIEST or len(self._lanes) == 1 else 0
            )
        floor = int(leader.blocks[0].times[0]) - _FAR if leader and leader.blocks else _EARLIEST
        due: list[Block] = []
        for lane in self._lanes.values():
            if lane is not leader and self._released == _EARLIEST and lane.reach < floor:
                self._discard(lane, math.inf)
            due += (taken := _take(lane.blocks, horizon))
            self.ledger.count(lane.key, USED, sum(len(block.times) for block in taken))
            self._discard(lane, now - self.wait_s - MOST_HELD_S)
        return self._joined(due, width)

    def _discard(self, lane: _Lane, arrived_before: float) -> None:
        cells = sum(block.values.size for block in lane.blocks)
        while lane.blocks and (lane.blocks[0].arrived < arrived_before or cells > MOST_HELD_CELLS):
            cells -= lane.blocks[0].values.size
            self.ledger.count(lane.key, "unaligned_frames", len(lane.blocks.popleft().times))

    def _joined(self, blocks: list[Block], width: int) -> tuple[Ints, Floats]:
        if not blocks:
            return np.empty(0, np.int64), np.empty((0, width))
        stamps = np.unique(np.concatenate([block.times for block in blocks]))
        times = stamps[np.diff(stamps, prepend=_EARLIEST) > self._tolerance]
        first = blocks[0]
        if len(blocks) == 1 and len(times) == len(stamps) and np.array_equal(first.columns, np.arange(width)):
            values = first.values
        else:
            values, filled = np.full((len(times), width), np.nan), np.zeros(width, bool)
            for block in blocks:
                at = np.ix_(times.searchsorted(block.times, "right") - 1, block.columns)
                # Where two streams carry one channel, the second only fills the first's holes.
                is_shared = filled[block.columns].any()
                values[at] = (
                    np.where(np.isnan(values[at]), block.values, values[at]) if is_shared else block.values
                )
                filled[block.columns] = True
        for span in np.split(times, np.flatnonzero(np.diff(times) > BREAK) + 1):
            if not (self._seen and 0 <= span[0] - self._seen[-1][1] <= BREAK):
                self._seen.append([int(span[0]), 0])
            self._seen[-1][1] = int(span[-1])
        self._released = int(times[-1])
        return times, values


def _take(blocks: deque[Block], horizon: int) -> list[Block]:
    taken = []
    for _ in range(len(blocks)):
        block = blocks.popleft()
        cut = int(block.times.searchsorted(horizon, "right")) if block.times[0] <= horizon else 0
        if cut:
            taken.append(block.rows(slice(cut)))
        if cut < len(block.times):
            blocks.append(block.rows(slice(cut, None)) if cut else block)
    return taken
