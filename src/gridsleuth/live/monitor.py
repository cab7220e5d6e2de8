"""The loop that turns streams into stored and announced findings."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from os import PathLike
from typing import TYPE_CHECKING, Any

from gridsleuth.formats.recordings.channel_map import read_channel_map
from gridsleuth.live import logs
from gridsleuth.live.addresses import Address
from gridsleuth.live.health import iso, microseconds_of
from gridsleuth.live.intake import Intake
from gridsleuth.live.merging import Merger
from gridsleuth.live.receiver import Receiver
from gridsleuth.live.reloading import NetworkWatcher
from gridsleuth.live.repeats import EarlierRun
from gridsleuth.live.sources import Source
from gridsleuth.live.store import BULK, Store, StoreError
from gridsleuth.live.sttp_source import SttpSource
from gridsleuth.live.tracker import Tracker
from gridsleuth.live.warm import warm_up
from gridsleuth.live.webhook import Webhook
from gridsleuth.model.arrays import data_frame
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.results import Finding
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.settings import Settings
from gridsleuth.tracking.scanner import BEAM

if TYPE_CHECKING:
    import pandas as pd

RECENT = 100  # findings in a status
_TICK_S = 0.02
_BATCH_BYTES = 1 << 20
_LOSSES_EVERY_S, _STATUS_EVERY_S = 5.0, 600.0


@dataclass(frozen=True, eq=False)
class Announcement:
    """A finding, or a later version of one, that the store already holds."""

    finding: Finding
    record: dict[str, Any]  # what `--json` prints; versions of one finding share its `id`

    def __repr__(self) -> str:
        stage = "revised" if self.finding.revised_from else "final" if self.finding.final else "provisional"
        return f"Finding {self.record['id']}, {stage}: {self.finding.headline()}"


@dataclass(frozen=True, repr=False)
class Status:
    """A snapshot, of plain values that JSON can hold."""

    state: str  # starting, running or stopped
    stream_time: str | None
    network: dict[str, Any]
    sources: list[dict[str, Any]]
    pmus: list[dict[str, Any]]
    counters: dict[str, int]
    disagreements: list[dict[str, Any]]
    findings: list[dict[str, Any]]  # the latest version of the most recent ones, without evidence and state
    data_age_s: float | None = None  # since the last frame that was scanned arrived
    dropping: str | None = None  # why most of the latest frames were dropped, if they were

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def to_frame(self) -> "pd.DataFrame":
        """A row per PMU."""
        return data_frame(self.pmus)

    def __repr__(self) -> str:
        up = sum(source["state"] == "streaming" for source in self.sources)
        well = sum(pmu["state"] == "ok" for pmu in self.pmus)
        return (
            f"{self.state}: {up} of {len(self.sources)} sources streaming, {well} of {len(self.pmus)} PMUs ok, "
            f"{self.counters['frames']:,} frames, {self.counters['lost_frames']:,} lost, "
            f"{self.counters['findings']:,} findings"
        )


class Monitor:
    """`run` blocks until `stop`. `status`, `subscribe` and `stop` may be called from any thread.

    Args:
        network: If its file is replaced while the monitor runs, the new one is taken up.
        sources: Addresses like tcp://HOST:PORT, udp://HOST:PORT?id=60, udp-listen://:PORT or sttp://HOST:PORT.
        wait_s: How long a time stamp waits for the slower streams.
        timeout_s: The silence after which a connection counts as dropped.
        persistent_s: How long the topology must disagree with the PMUs before that is reported.
        once: Return when every source has closed after sending data, instead of reconnecting.
    """

    def __init__(
        self,
        network: Network,
        sources: str | Sequence[str],
        settings: Settings | None = None,
        *,
        store: str | PathLike[str] | None = None,
        channels: "str | PathLike[str] | pd.DataFrame | None" = None,
        webhook: str | None = None,
        beam: int = BEAM,
        wait_s: float = 0.2,
        timeout_s: float = 5.0,
        persistent_s: float = 30.0,
        queue_mb: float = 256,
        ignore_status: bool = False,
        once: bool = False,
    ) -> None:
        addresses = list(
            dict.fromkeys(map(Address.parse, [sources] if isinstance(sources, str) else sources))
        )
        if not addresses:
            raise InputError("no stream was named", "Give one, like tcp://HOST:4712.", place="--source")
        ports = Counter(one.port if one.scheme == "udp-listen" else one.data_port for one in addresses)
        if shared := next(
            (one.data_port for one in addresses if one.data_port and ports[one.data_port] > 1), None
        ):
            remedy = "Have each device send to a port of its own."
            raise InputError(f"several sources receive on UDP port {shared}", remedy, place="--source")
        for flag, value, least, most in (
            ("wait", wait_s, 0, 600),
            ("timeout", timeout_s, 0.1, 3600),
            ("persistent", persistent_s, 0, 1e6),
            ("queue-mb", queue_mb, 0.1, 1e6),
            ("beam", beam, 1, 1000),
        ):
            if not least <= value <= most:
                raise InputError(
                    f"{value:g} is out of range", f"Give {least:g} to {most:g}.", place=f"--{flag}"
                )
        self.settings, self.store_path, self._timeout_s = settings or Settings(), store, timeout_s
        self._network, self._tracking = network, (beam, persistent_s)
        self._stopping, self._lock = threading.Event(), threading.Lock()
        self._intake = Intake(int(queue_mb * (1 << 20)))
        common = self._intake, self._stopping, timeout_s, once
        self._sources: list[Receiver] = [
            SttpSource(k, one, *common, wait_s, ignore_status)
            if one.scheme == "sttp"
            else Source(k, one, *common)
            for k, one in enumerate(addresses)
        ]
        channel_map = None if channels is None else read_channel_map(channels)
        self._merger = Merger(list(map(str, addresses)), channel_map, ignore_status, wait_s)
        self._watcher = NetworkWatcher(network, self.settings.response, self._stopping)
        self._webhook = Webhook(webhook) if webhook else None
        self._tracker: Tracker | None = None
        self._subscribers: list[Callable[[Announcement], None]] = []
        self._findings: deque[dict[str, Any]] = deque(maxlen=RECENT)
        self._state, self._events, self._reloads, self._final = "starting", list[str](), 0, 0
        self._ledger = self._merger.ledger
        self._dropped_early = {source: Counter[str]() for source in self._sources}
        self._scanned_to: float | None = None  # on the monotonic clock

    @property
    def network(self) -> Network:
        """The newest state estimate."""
        return self._network

    def subscribe(self, listener: Callable[[Announcement], None]) -> Callable[[], None]:
        """Returns a function that unsubscribes. Listeners run in the thread of `run`, so they should be quick."""

        def unsubscribe() -> None:
            with self._lock, suppress(ValueError):
                self._subscribers.remove(listener)

        with self._lock:
            self._subscribers.append(listener)
        return unsubscribe

    def stop(self) -> None:
        """What has been received is still scanned, and provisional findings are settled."""
        self._stopping.set()

    def status(self) -> Status:
        """Never waits for an identification."""
        tracker = self._tracker
        with self._lock:
            findings = list(self._findings)
        network = {
            "source": self._network.source,
            "events": list(self._events),
            "error": self._watcher.last_error,
        }
        disagreements = tracker.disagreements.lasting if tracker else {}
        return Status(
            self._state,
            iso(tracker.span[1]) if tracker and tracker.span else None,
            network,
            [source.status() for source in self._sources],
            self._merger.health(self._timeout_s),
            self._counters(),
            [{"text": text, "since": iso(since)} for text, since in disagreements.items()],
            findings,
            None if self._scanned_to is None else round(time.monotonic() - self._scanned_to, 3),
            self._ledger.dropping(),
        )

    def _counters(self) -> dict[str, int]:
        tracker, webhook = self._tracker, self._webhook
        return {
            "frames": tracker.frames if tracker else 0,
            "received_frames": sum(source.frames for source in self._sources),
            "queued_bytes": self._intake.bytes,
            **self._ledger.totals(),
            "lost_frames": self._intake.lost_frames,  # also while an identification holds up the ledger
            "findings": self._final,
            "failed_identifications": tracker.failures if tracker else 0,
            "network_reloads": self._reloads,
            "network_rejections": self._watcher.rejected,
            "webhook_delivered": webhook.delivered if webhook else 0,
            "webhook_failed": webhook.failed if webhook else 0,
        }

    def run(self) -> Status:
        """Can be called once. Raises `InputError` if the store fails, or if no stream fits the network."""
        with ExitStack() as stack:
            stack.callback(setattr, self, "_state", "stopped")
            store = stack.enter_context(Store(self.store_path, write=True)) if self.store_path else None
            for source in self._sources:
                stack.callback(source.close)
                source.bind()
            logs.info("starting", "preparing; the first start after installing takes about a minute")
            solve_power_flow(self._network, self.settings.response)
            warm_up(self.settings.response)
            beam, persistent_s = self._tracking
            self._tracker = tracker = Tracker(
                self._network, self.settings, beam, store, persistent_s, self._announce
            )
            self._resume(tracker, store)
            if self._webhook:
                self._webhook.start()
                stack.callback(self._webhook.close)
            for thread in (*self._sources, self._watcher):
                thread.start()
                stack.callback(thread.join, 0.5)
            stack.callback(self.stop)
            self._state = "running"
            logs.info("started", f"monitoring {', '.join(str(source.address) for source in self._sources)}")
            try:
                self._loop(tracker)
            except StoreError as error:
                logs.error("store_failed", f"stopping, as findings can no longer be kept: {error.cause}")
                raise
        self._ledger.report()
        logs.info("stopped", repr(status := self.status()), **status.counters)
        return status

    def _resume(self, tracker: Tracker, store: Store | None) -> None:
        self._events = tracker.events
        with self._lock:
            self._findings.extend(store.records(last=RECENT) if store else ())
        if tracker.span:
            found = [microseconds_of(datetime.fromisoformat(one["time"])) for one in self._findings]
            self._merger.aligner.earlier = EarlierRun(*tracker.span, found)

    def _loop(self, tracker: Tracker) -> None:
        losses_at, status_at, give_up_at = (
            time.monotonic() + _LOSSES_EVERY_S,
            time.monotonic() + _STATUS_EVERY_S,
            math.inf,
        )
        while True:
            if self._stopping.is_set():  # a source may be stuck in connecting
                give_up_at = min(give_up_at, time.monotonic() + 0.5)
            is_over = time.monotonic() > give_up_at or not any(source.is_alive() for source in self._sources)
            arrivals, now = self._intake.take(_BATCH_BYTES)
            is_last = is_over and not len(self._intake)
            for times, values in self._merger.merge(arrivals, self._network, now, is_last):
                tracker.feed(times, values, self._merger.channels, now)
                self._scanned_to = now
                # After the frames, so that a gap is judged against the model from before it.
                self._reload(tracker)
            self._account()
            if is_last:
                tracker.finish()
                return
            if now >= losses_at:
                losses_at = now + _LOSSES_EVERY_S
                self._ledger.report()
            if now >= status_at:
                status_at = now + _STATUS_EVERY_S
                logs.info("status", repr(status := self.status()), **status.counters)
            if not tracker.frames:
                self._reload(tracker)
            if not len(self._intake):
                time.sleep(_TICK_S)

    def _reload(self, tracker: Tracker) -> None:
        if (newer := self._watcher.take()) is None:
            return
        try:
            if tracker.replace_network(newer):
                self._network, self._events, self._reloads = newer, [], self._reloads + 1
                logs.info("network_reloaded", f"took up the new {newer.source}", file=newer.source)
        except InputError as error:
            self._watcher.reject(error.within(newer.source))

    def _account(self) -> None:
        """Adds what the receiving threads have dropped to the ledger."""
        for source in self._sources:
            dropped = source.dropped()
            for name, frames in (dropped - self._dropped_early[source]).items():
                self._ledger.count_early(str(source.address), name, frames)
            self._dropped_early[source] = dropped
        lost = self._intake.lost_frames - self._ledger.totals()["lost_frames"]
        self._ledger.count(None, "lost_frames", lost)
        self._ledger.judge()

    def _announce(self, finding: Finding, record: dict[str, Any], is_news: bool) -> None:
        """A revision that keeps its answer is no news: only the store and the status get it."""
        assert self._tracker
        brief = {key: value for key, value in record.items() if key not in BULK}
        with self._lock:
            older = [one for one in self._findings if one["id"] == record["id"]]
            self._final += finding.final and not any(one["final"] for one in older)
            if older:
                self._findings[self._findings.index(older[0])] = brief
            else:
                self._findings.append(brief)
            listeners, self._events = list(self._subscribers), self._tracker.events
        if not is_news:
            return
        announcement = Announcement(finding, record)
        best = record["candidates"][0]
        logs.info("finding", repr(announcement), id=record["id"], final=finding.final, best=best["event"])
        if self._webhook:
            self._webhook.send(record)
        for listener in listeners:
            try:
                listener(announcement)
            except Exception as error:  # one listener's fault is not the others'
                logs.error("listener_failed", repr(error))
