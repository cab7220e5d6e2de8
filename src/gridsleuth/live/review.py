"""Looking at what a monitor has stored."""

import math
from collections.abc import Iterable
from datetime import datetime
from os import PathLike
from typing import TYPE_CHECKING, Any

from gridsleuth.formats.c37118.data import SECOND
from gridsleuth.live.health import microseconds_of, moment
from gridsleuth.live.store import Store, StoreError, Window
from gridsleuth.model.arrays import data_frame
from gridsleuth.model.channels import Channel
from gridsleuth.model.errors import InputError
from gridsleuth.model.recording import Column, Frames, Recording

if TYPE_CHECKING:
    import pandas as pd

    from gridsleuth.model.network import Network
    from gridsleuth.model.results import Diagnoses, Finding
    from gridsleuth.settings import Settings

_SHOWN = ("id", "time", "offset_s", "final", "explained", "fault", "revised_from")
_OF_BEST = ("event", "probability", "description", "mw")
_LATER = (
    "size",
    "size_sd",
    "label",
    "other_probability",
    "model_corrections",
    "fault_buses",
    "fault_duration_s",
)


class StoredEvents(list[dict[str, Any]]):
    """Findings as `monitor --json` prints them."""

    def to_frame(self) -> "pd.DataFrame":
        """A row for each, with its best candidate. Corrections and fault buses are names, parted by spaces."""
        rows = [one | one["candidates"][0] for one in self]
        for row in rows:
            for key, name in (("model_corrections", "event"), ("fault_buses", "bus")):
                row[key] = " ".join(str(one[name]) for one in row.get(key, ()))
        return data_frame(rows, [*_SHOWN, *_OF_BEST, *_LATER])

    def __repr__(self) -> str:
        return "\n".join(f"{one['id']}: {one['text']}" for one in self) or "No finding is stored."


def _microseconds(time: datetime | str | None, default: float, flag: str) -> float:
    if time is None:
        return default
    try:
        return microseconds_of(datetime.fromisoformat(time) if isinstance(time, str) else time)
    except ValueError:
        raise InputError(
            f"{time!r} is not a time", "Write it like 2026-03-01T14:30, in UTC.", place=flag
        ) from None


def read_events(
    store: str | PathLike[str],
    *,
    since: datetime | str | None = None,
    until: datetime | str | None = None,
    kinds: str | Iterable[str] | None = None,
    bus: int | None = None,
    min_probability: float = 0.0,
    explained: bool | None = None,
    number: int | None = None,
    last: int | None = None,
    provisional: bool = False,
    bulk: bool = True,
) -> StoredEvents:
    """The final findings in order of time, each in its latest form. A monitor may be writing meanwhile.

    `kinds`, `bus` and `min_probability` look at the best candidate, and `bus` also at the region of something else.
    `provisional` adds findings that have not settled, and `bulk=False` leaves out the evidence and the state.
    """
    from gridsleuth.events import event_kinds

    wanted = {
        kind.strip().lower()
        for kind in (kinds.split(",") if isinstance(kinds, str) else kinds or event_kinds())
    }
    if unknown := sorted(wanted.difference(event_kinds())):
        raise InputError(
            f"{unknown[0]!r} is not a kind of event",
            f"Choose among {', '.join(event_kinds())}.",
            place="--kinds",
        )

    def is_wanted(record: dict[str, Any]) -> bool:
        best = record["candidates"][0]
        near = (
            record["region"]["buses"] if record["region"] and record.get("other_probability", 0) > 0.5 else []
        )
        return bool(
            (provisional or record["final"])
            and wanted & {part.partition(":")[0] for part in best["event"].split("+")}
            and (bus is None or bus in record["buses"] + near)
            and best["probability"] >= min_probability
            and explained in (None, record["explained"])
        )

    span = _microseconds(since, -math.inf, "--since"), _microseconds(until, math.inf, "--until")
    with Store(store) as opened:
        records = list(filter(is_wanted, opened.records(*span, number)))
        records = records if last is None else records[max(len(records) - last, 0) :]
        return StoredEvents(one | opened.bulk(one["id"], one["revision"]) if bulk else one for one in records)


def _stored(store: str | PathLike[str], number: int) -> tuple[dict[str, Any], Window]:
    with Store(store) as opened, opened.snapshot():
        for record in opened.records(number=number):
            if window := opened.readings(number):
                return record | opened.bulk(number, record["revision"]), window
    raise StoreError(f"there is no finding {number}", "`gridsleuth events STORE` lists them.", store)


def stored_finding(store: str | PathLike[str], number: int) -> "Finding":
    """One finding in its latest form, with the readings, windows, evidence and state that `report` shows."""
    from gridsleuth.live.records import finding_of

    return finding_of(*_stored(store, number))


def stored_recording(store: str | PathLike[str], number: int) -> Recording:
    """The readings around one finding."""
    window = _stored(store, number)[1]
    columns = tuple(Column.of(channel) for name in window.channels if (channel := Channel.parse(name)))
    frames = Frames((window.times - window.times[0]) / SECOND, window.values)
    source = f"{store}, finding {number}"
    return Recording(columns, lambda: iter([frames]), moment(int(window.times[0])), source, len(window.times))


def reexamine(
    store: str | PathLike[str], number: int, network: "Network", settings: "Settings | None" = None
) -> "Diagnoses[Finding]":
    """Scan a finding's readings against another model, after the events that the monitor had tracked by then."""
    from gridsleuth.model.results import Diagnoses
    from gridsleuth.tracking.scanner import Scanner

    recording = stored_recording(store, number).on(network)
    (record,) = read_events(store, number=number, provisional=True, bulk=False)
    scanner = Scanner(network, recording.columns, settings, recording.start)
    scanner.resume(record.get("earlier_spellings", record["earlier_events"]))
    findings = [*scanner.feed(recording.read()), *scanner.finish()]
    return Diagnoses({finding.offset_s: finding for finding in findings}.values())
