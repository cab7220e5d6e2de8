"""A finding as the monitor prints and stores it, and back."""

import re
from datetime import datetime
from typing import Any

import numpy as np

from gridsleuth.events import parse_event
from gridsleuth.formats.c37118.data import SECOND
from gridsleuth.live.health import microseconds_of
from gridsleuth.live.store import Window
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Frames
from gridsleuth.model.results import (
    Candidate,
    Distrusted,
    Evidence,
    Excerpt,
    FaultBus,
    Finding,
    Region,
    SubstationOdds,
)
from gridsleuth.model.state import GridState, Overload

_PLAIN = ("explained", "offset_s", "fault", "final", "revised_from", "method", "calibrated", "details")


def record_of(finding: Finding) -> dict[str, Any]:
    """With all that its report shows, but for the readings."""
    record = finding.to_dict() | {"text": finding.headline()}
    if excerpt := finding.excerpt:
        spans = np.subtract([excerpt.before_s, excerpt.after_s], finding.offset_s).round(6).tolist()
        record["windows_s"] = dict(zip(("before", "after"), spans, strict=True))
    return record | ({"state_text": finding.state.summary()} if finding.state else {})


class StoredState(GridState):
    """The tables and the summary of a state whose network is no longer at hand."""

    def __init__(self, record: dict[str, Any]) -> None:
        self._record = record
        self.__dict__["overloads"] = tuple(Overload(**one) for one in record["overloads"])

    def voltages(self) -> dict[str, list[Any]]:
        return dict(self._record["state"]["voltages"])

    def flows(self) -> dict[str, list[Any]]:
        flows = self._record["state"]["flows"]
        return {**flows, "loading": np.array(flows["loading"], float).tolist()}

    def summary(self) -> str:
        return str(self._record["state_text"])


class StoredEvent(Event):
    """One whose network is not at hand, so that it finds its elements by name in the one that it is applied to."""

    def apply(self, network: Network) -> Network:
        return parse_event(network, self.spelling).apply(network)


def _stored_event(name: str, description: str, breakers: tuple[str, ...] = ()) -> Event:
    names = name.split("+")
    pairs = zip(names, description.split("; and ") + [""] * len(names), strict=False)
    members = tuple(_stored_event(*pair) for pair in pairs) if len(names) > 1 else ()
    buses = dict.fromkeys(
        int(bus) for place in re.findall(r":([0-9&-]+)", name) for bus in re.split("[&-]", place)
    )
    return StoredEvent(name, description, (), tuple(buses), breakers, members=members)


def finding_of(record: dict[str, Any], readings: Window | None = None) -> Finding:
    time, region = datetime.fromisoformat(record["time"]), record["region"]
    evidence = excerpt = None
    if columns := record.get("evidence"):
        changes = (np.array(columns[key], float) for key in ("observed", "predicted", "runner_up"))
        evidence = Evidence(tuple(columns["channel"]), *changes)
    if readings:
        offset_s = record["offset_s"]
        frames = Frames(offset_s + (readings.times - microseconds_of(time)) / SECOND, readings.values)
        before, after = ((offset_s + start, offset_s + end) for start, end in record["windows_s"].values())
        excerpt = Excerpt(readings.channels, frames, before, after)
    return Finding(
        candidates=tuple(map(_candidate, record["candidates"])),
        time=time,
        evidence=evidence,
        excerpt=excerpt,
        state=StoredState(record) if "state" in record else None,
        region=region and Region(region["area"], tuple(region["buses"])),
        distrusted=tuple(
            Distrusted(one["pmu"], tuple(one["channels"]), one["reason"]) for one in record["distrusted"]
        ),
        substations=tuple(SubstationOdds(**one) for one in record["substations"]),
        other_probability=record.get("other_probability", 0.0),
        model_corrections=tuple(map(_candidate, record.get("model_corrections", ()))),
        fault_buses=tuple(FaultBus(**one) for one in record.get("fault_buses", ())),
        fault_duration_s=record.get("fault_duration_s"),
        notes=tuple(record["notes"]),
        **{key: record[key] for key in _PLAIN},
    )


def _candidate(record: dict[str, Any]) -> Candidate:
    event = _stored_event(record["event"], record["description"], tuple(record.get("breakers", ())))
    if "size" in record and not event.members:
        event = event.with_size(
            record["size"], record.get("size_sd"), event.description, f"={record['size']:.6f}"
        )
    known = {key: record.get(key) for key in ("mw", "group", "size", "size_sd", "label")}
    return Candidate(event, record["probability"], **known)
