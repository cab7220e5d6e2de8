"""What became of the frames that arrived, and whether most of the latest were dropped."""

from collections import Counter, defaultdict, deque
from collections.abc import Hashable
from typing import NamedTuple

from gridsleuth.live import logs

USED = "used"
LOSSES = {
    "lost_frames": "were lost because identification fell behind; raise --queue-mb",
    "late_frames": "came after their time had been released; raise --wait",
    "unaligned_frames": "were too far ahead of the other streams; check the clocks",
    "repeated_frames": "have times that were already dealt with, by this run or an earlier one of this store",
    "mistimed_frames": "have time stamps that cannot be right",
    "unmapped_frames": "have no channel with a place in the network",
    "undecoded_frames": "fit no configuration that the sender has given",
    "corrupt_frames": "have a bad checksum; check the link",
}
WINDOW_S = 5  # worth of frames: a leap second or a short stray of the clock is less than half of it
_LEAST_RATE_HZ = 10.0


class Fate(NamedTuple):
    name: str  # `USED`, or one of `LOSSES`
    detail: str = ""

    def __str__(self) -> str:
        return LOSSES[self.name] + f" ({self.detail})" * bool(self.detail)


class _Window:
    """The latest rounds of the monitor's loop. Within a round the order of the frames is not known."""

    def __init__(self) -> None:
        self._rounds, self._sum = deque[Counter[Fate]](), Counter[Fate]()

    def worst(self, latest: Counter[Fate], rate_hz: float) -> Fate | None:
        """With one more round, the commonest loss if most frames are dropped."""
        rate_hz = max(rate_hz, _LEAST_RATE_HZ)
        self._rounds.append(latest)
        self._sum += latest
        while self._sum.total() - self._rounds[0].total() >= WINDOW_S * rate_hz:
            self._sum -= self._rounds.popleft()
        used = self._sum[Fate(USED)]
        # With a margin, so that a stream that sends each frame twice is not on the edge.
        if self._sum.total() - used < used + rate_hz / 3:
            return None
        return next(fate for fate, _ in self._sum.most_common() if fate.name != USED)


class Ledger:
    """Only `totals` and `dropping` may be called from another thread."""

    def __init__(self) -> None:
        self._totals = dict.fromkeys(LOSSES, 0)
        self._streams: dict[Hashable, tuple[str, float]] = {}
        self._round: dict[Hashable, Counter[Fate]] = defaultdict(Counter)
        self._unreported = Counter[Fate]()
        self._windows: dict[Hashable, _Window] = defaultdict(_Window)
        self._worst: dict[Hashable, Fate | None] = {}

    def open(self, stream: Hashable, source: str, rate_hz: float) -> None:
        self._streams[stream] = source, rate_hz

    def count(self, stream: Hashable, name: str, frames: int, detail: str = "") -> None:
        if frames:
            for key in {stream, None}:
                self._round[key][Fate(name, detail)] += frames
            if name != USED:
                self._totals[name] += frames
                self._unreported[Fate(name, detail)] += frames

    def count_early(self, source: str, name: str, frames: int) -> None:
        """Frames that were dropped before their stream was known: of a source that has only one, it is."""
        streams = [stream for stream, (its_source, _) in self._streams.items() if its_source == source]
        self.count(streams[0] if len(streams) == 1 else None, name, frames)

    def totals(self) -> dict[str, int]:
        return dict(self._totals)

    def dropping(self, stream: Hashable = None) -> str | None:
        """Why most frames of a stream, or of all, are being dropped."""
        fate = self._worst.get(stream)
        return fate and f"Most frames are dropped: they {fate}."

    def judge(self) -> None:
        """Ends a round, and logs what has changed."""
        whole = "all streams", sum(rate_hz for _, rate_hz in self._streams.values())
        for stream, latest in self._round.items():
            source, rate_hz = self._streams.get(stream, whole)
            before, self._worst[stream] = (
                self._worst.get(stream),
                self._windows[stream].worst(latest, rate_hz),
            )
            if before == (worst := self._worst[stream]) or (stream is not None and len(self._streams) == 1):
                continue
            fields = {} if stream is None else {"source": source}
            prefix = f"{source}: " * bool(fields)
            if worst:
                logs.error("dropping_frames", f"{prefix}{self.dropping(stream)}", cause=worst.name, **fields)
            else:
                logs.info("using_frames", f"{prefix}most frames are used again", **fields)
        self._round.clear()

    def report(self) -> None:
        """Logs the losses since the last call."""
        for fate, frames in self._unreported.items():
            logs.warning(fate.name, f"{frames:,} frames {fate}", frames=frames, total=self._totals[fate.name])
        self._unreported.clear()
