"""A `Scanner` that outlives changes of channels, of the model and of the clock, and restarts."""

import ctypes
import gc
import math
import sys
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridsleuth.events import name_of, parse_event
from gridsleuth.formats.c37118.data import SECOND
from gridsleuth.identify.tuning import TUNING
from gridsleuth.live import logs
from gridsleuth.live.clock import BREAK
from gridsleuth.live.disagreements import Disagreements
from gridsleuth.live.health import moment
from gridsleuth.live.pace import Pace
from gridsleuth.live.records import record_of
from gridsleuth.live.reloading import digest
from gridsleuth.live.store import Checkpoint, Entry, Store, Window, finite
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.channels import Channel
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Column, Frames
from gridsleuth.model.results import Finding
from gridsleuth.settings import Settings
from gridsleuth.tracking.excerpts import keep_latest, lightened
from gridsleuth.tracking.scanner import Scanner
from gridsleuth.tracking.signals import History

SLICE_S = 0.1  # fed at a time, so that a backlog delays no finding in stream time
CHECK_EVERY_S = 5.0
CHECKPOINT_EVERY_S = 60.0
LONGEST_DOWNTIME_S = 900.0  # over a longer one, the load has moved too far to compare readings
_CLOCK_JUMP_GAP_S = 1.0
_REMEMBERED = 64  # findings; far more than can still be revised


class _Model(NamedTuple):
    """A state estimate."""

    network: Network
    digest: str
    from_s: float = -math.inf


def _return_freed_memory() -> None:
    """An identification leaves large arrays in reference cycles, and glibc keeps what is freed."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def columns_of(names: Sequence[str]) -> list[Column]:
    return [Column.of(channel) for name in names if (channel := Channel.parse(name))]


class Tracker:
    """`announce(finding, record, is_news)` is called for each finding once the store has it."""

    def __init__(
        self,
        network: Network,
        settings: Settings,
        beam: int,
        store: Store | None,
        persistent_s: float,
        announce: Callable[[Finding, dict[str, Any], bool], None],
    ) -> None:
        self.settings, self.beam, self.store = settings, beam, store
        self.disagreements, self.announce = Disagreements(persistent_s), announce
        self.channels: tuple[str, ...] = ()
        self.frames = self.failures = 0
        self.span: tuple[int, int] | None = None  # the first and the latest time
        self._models = [_Model(network, digest(network))]
        self._resumed: list[str] = []  # the spellings of what has happened to the first of those
        self._scanner: Scanner | None = None
        self._recent, self._now_s, self._quiet_from_s = History(), -math.inf, -math.inf
        self._clocks: list[tuple[float, int]] = []  # from this offset on, offset zero is this time
        self._pace = Pace()
        self._told: dict[float, dict[str, Any]] = {}
        self._next_check_s, self._next_checkpoint_s, self._count = 0.0, CHECKPOINT_EVERY_S, 0
        self._inherited: Window | None = None
        if checkpoint := store and store.checkpoint():
            self.span = checkpoint.span
            if checkpoint.network == self._models[0].digest:
                self._resumed, self._inherited = checkpoint.events, checkpoint.readings
                said = ", ".join(self.events) or "no change"
                logs.info("resumed", f"resuming the topology: {said}", events=self.events)
            else:
                logs.info(
                    "resumed", "the model differs from the last run's, and is taken as it is", events=[]
                )

    @property
    def network(self) -> Network:
        """The newest state estimate."""
        return self._models[-1].network

    @property
    def events(self) -> list[str]:
        """What has happened to it."""
        return [name_of(spelling) for spelling in self._resumed] if len(self._models) == 1 else []

    def replace_network(self, network: Network) -> bool:
        """Whether it differs from the one in use. Raises `InputError`, and changes nothing, if it is unusable."""
        model = _Model(network, digest(network), self._now_s)
        if model.digest == self._models[-1].digest:
            return False
        if self._scanner:
            self._scanner.replace_network(network, self._now_s)
        for name in self.events:
            with suppress(InputError):  # it cannot happen again, so the new model shows it
                if parse_event(network, name).kind in ("line", "close", "gen"):
                    text = f"the new model does not show {name}: it is older, or that finding was wrong"
                    logs.warning("finding_unconfirmed", text, finding=name)
        self._models, self._resumed = (
            ([*self._models, model], self._resumed) if self._scanner else ([model], [])
        )
        self._inherited = None
        return True

    def _time(self, offset_s: float) -> int:
        segment = max(bisect_right(self._clocks, offset_s, key=lambda clock: clock[0]) - 1, 0)
        return self._clocks[segment][1] + round(offset_s * SECOND)

    def feed(
        self, times: Ints, values: Floats, channels: tuple[str, ...], arrived: float | None = None
    ) -> None:
        """`channels` only ever grows. The times rise, except that the first may be before the last call's.

        `arrived` is on the monotonic clock. Without it, every step forward in time is a gap.
        """
        first = 0
        for row, leap in [] if arrived is None else self._pace.leaps(times, arrived):
            if row > first:
                self._feed(times[first:row], values[first:row], channels)
            seconds, first = leap / SECOND, row
            logs.warning("clock_jump", f"the stream's time went forward by {seconds:,.1f} s", seconds=seconds)
            self._set_clock(self._clocks[-1][1] + leap)
        self._feed(times[first:], values[first:], channels)

    def _set_clock(self, zero: int) -> None:
        """For all frames to come."""
        self._clocks, self.span = [*self._clocks[-_REMEMBERED:], (self._now_s + 1e-3, zero)], None

    def _feed(self, times: Ints, values: Floats, channels: tuple[str, ...]) -> None:
        if not self._clocks:
            self._clocks.append((-math.inf, int(times[0])))
            self._inherit(int(times[0]), channels)
        elif times[0] <= self._time(self._now_s):
            # A clock that comes back from a jump counts on as it did before.
            unbroken = int(times[0]) - round(self._now_s * SECOND)
            earlier = (
                zero for _, zero in reversed(self._clocks) if SECOND // 1000 < unbroken - zero <= BREAK
            )
            self._set_clock(next(earlier, unbroken - round(_CLOCK_JUMP_GAP_S * SECOND)))
        if self._scanner is None or len(channels) != len(self.channels):
            self._restart(channels)
        offsets = (times - self._clocks[-1][1]) / SECOND
        self.span = min(int(times[0]), self.span[0]) if self.span else int(times[0]), int(times[-1])
        first = 0
        while first < len(offsets):
            end = int(offsets.searchsorted(offsets[first] + SLICE_S - 1e-4))
            self._scan(Frames(offsets[first:end], values[first:end]))
            self.frames, first = self.frames + end - first, end

    def _inherit(self, first_time: int, channels: tuple[str, ...]) -> None:
        """The last run's last readings, so that a change while the monitor was down is found."""
        window, self._inherited = self._inherited, None
        if window is None or not len(window.times):
            return
        downtime_s = (first_time - int(window.times[-1])) / SECOND
        if not 0 < downtime_s <= LONGEST_DOWNTIME_S:
            age = (
                f"{downtime_s:,.0f} s old"
                if downtime_s > 0
                else f"stamped {abs(downtime_s):,.0f} s ahead of these"
            )
            text = f"the last run's readings are {age}; changes since were not looked for"
            logs.warning("downtime_unchecked", text, seconds=downtime_s)
            return
        position = {name: k for k, name in enumerate(window.channels)}
        padded = np.column_stack([window.values, np.full(len(window.times), np.nan)])
        values = padded[:, [position.get(name, -1) for name in channels]]
        self._recent.append(Frames((window.times - first_time) / SECOND, values))
        self._now_s, self.channels = -downtime_s, channels

    @property
    def _judged_s(self) -> float:
        return min(self._scanner.judged_s, self._now_s) if self._scanner else self._now_s

    def _quiet(self, until_s: float) -> Frames:
        """The readings from shortly before all that has not been judged."""
        return self._recent.between(max(self._judged_s - TUNING.before_s - 0.5, self._quiet_from_s), until_s)

    def _restart(self, channels: tuple[str, ...]) -> None:
        """A scanner's channels are fixed, so a new one goes over what the old one had not yet judged."""
        kept = self._quiet(math.inf) if self._now_s > -math.inf else None
        first, *later = self._models
        scanner = Scanner(
            first.network, columns_of(channels), self.settings, None, self.beam, provisional=True
        )
        scanner.resume(self._resumed)
        for model in later:
            scanner.replace_network(model.network, model.from_s)
        added = len(channels) - len(self.channels)
        self._scanner, self._recent, self.channels = scanner, History(), channels
        logs.info("channels", f"watching {len(channels):,} channels", count=len(channels))
        if kept and len(kept.offsets):
            self._scan(
                Frames(kept.offsets, np.pad(kept.values, ((0, 0), (0, added)), constant_values=np.nan))
            )

    def _scan(self, frames: Frames) -> None:
        assert self._scanner
        self._recent.append(Frames(frames.offsets, frames.values.astype(np.float32)))
        self._now_s = float(frames.offsets[-1])
        try:
            findings = self._scanner.feed(frames)
        except Exception as error:  # one step that cannot be judged must not end months of watching
            self._fail(error)
            self._scanner, self._quiet_from_s = None, math.nextafter(self._now_s, math.inf)
            self._restart(self.channels)
            return
        self._resumed = [event.spelling for event in self._scanner.events]
        if findings or self._now_s >= self._next_checkpoint_s:
            self._commit(findings)
        if any(finding.final for finding in findings):
            self._scanner.release()
            del findings
            _return_freed_memory()
        self._drop_old_models()
        if self._now_s >= self._next_check_s:
            self._check_topology(self._scanner)
        self._recent.forget(self._judged_s - TUNING.before_s - 1)

    def _fail(self, error: Exception) -> None:
        self.failures += 1
        cause = str(error) if isinstance(error, InputError) else repr(error)
        when = moment(self._time(self._now_s)).isoformat()
        logs.error(
            "identification_failed", f"a step shortly before {when} was not judged: {cause}", before=when
        )

    def _drop_old_models(self) -> None:
        while len(self._models) > 1 and self._models[1].from_s <= self._judged_s:
            self._models.pop(0)

    def finish(self) -> None:
        """Settle what is provisional, on the frames that there are."""
        if self._scanner:
            findings = self._scanner.finish()
            self._resumed = [event.spelling for event in self._scanner.events]
            self._commit(findings)

    def _window(self, frames: Frames) -> Window:
        times = np.array([self._time(offset) for offset in frames.offsets.tolist()], np.int64)
        rising = np.arange(len(times)) >= np.flatnonzero(np.diff(times) <= 0).max(initial=-1) + 1
        return Window(self.channels, times[rising], frames.values if rising.all() else frames.values[rising])

    def _entry(self, finding: Finding) -> Entry:
        offset_s, told = finding.offset_s, self._told.get(finding.offset_s)
        model = next((one for one in reversed(self._models) if one.from_s <= offset_s), self._models[0])
        about: dict[str, Any] = {
            "network": model.network.source,
            "earlier_events": list(map(str, finding.earlier_events)),
        }
        about["earlier_spellings"] = [event.spelling for event in finding.earlier_events]
        about["buses"] = list(finding.candidates[0].event.buses)
        window = None
        if finding.excerpt and not (told and told["final"]):
            window = self._window(finding.excerpt.frames) if self.store else None
            self._quiet_from_s = finding.excerpt.after_s[0] if finding.final else self._quiet_from_s
        record = record_of(finding) | about | {"delay_s": round(self._now_s - offset_s, 3)}
        return Entry(self._time(offset_s), record, window, (told and told["id"]) or None)

    def _commit(self, arisen: Sequence[Finding]) -> None:
        latest: dict[float, Finding] = {}
        for one in arisen:
            if one.final or one.offset_s not in self._told:
                keep_latest(latest, one)
        findings = [replace(one, time=moment(self._time(one.offset_s))) for one in latest.values()]
        entries = [self._entry(finding) for finding in findings]
        self._drop_old_models()
        checkpoint = None
        if any(finding.final for finding in findings) or not findings:
            checkpoint, self._next_checkpoint_s = self._checkpoint(), self._now_s + CHECKPOINT_EVERY_S
        records = self.store.commit(entries, checkpoint) if self.store else list(map(self._numbered, entries))
        for finding, record in zip(findings, records, strict=True):
            if record is None:
                continue
            told, answer = self._told.get(finding.offset_s), record["candidates"][0]["event"]
            is_news = not (told and told["final"] and told["answer"] == answer)
            self._told[finding.offset_s] = {key: record[key] for key in ("id", "revision", "final")} | {
                "answer": answer
            }
            if len(self._told) > _REMEMBERED:
                del self._told[next(iter(self._told))]
            self.announce(lightened(finding), record, is_news)

    def _numbered(self, entry: Entry) -> dict[str, Any]:
        self._count += entry.id is None
        revision = self._told[entry.record["offset_s"]]["revision"] + 1 if entry.id else 0
        record: dict[str, Any] = finite({"id": entry.id or self._count, "revision": revision} | entry.record)
        return record

    def _checkpoint(self) -> Checkpoint | None:
        if not (self.store and self.span and self._judged_s > -math.inf):
            return None
        model, span = self._models[0], (self.span[0], self._time(self._judged_s))
        return Checkpoint(model.digest, self._resumed, span, self._window(self._quiet(self._judged_s)))

    def _check_topology(self, scanner: Scanner) -> None:
        """A step that is still settling is no disagreement, so only what has been judged is looked at."""
        self._next_check_s, judged_s = (
            self._now_s + min(CHECK_EVERY_S, 1 + self.disagreements.persistent_s / 6),
            self._judged_s,
        )
        if judged_s - 1 < self._quiet_from_s or not len(self._recent.between(judged_s - 1, judged_s).offsets):
            return
        try:
            self.disagreements.check(scanner, self._resumed, (judged_s - 1, judged_s), self._time)
        except Exception as error:
            logs.error("topology_unchecked", f"the topology could not be checked: {error!r}")
        if self.disagreements.audited_s == judged_s:
            _return_freed_memory()
