"""What the dashboard shows of a monitor."""

import threading
from dataclasses import replace
from typing import Any

from gridsleuth.live.monitor import RECENT, Announcement, Monitor, Status
from gridsleuth.live.records import finding_of
from gridsleuth.live.store import Store, Window
from gridsleuth.web.answers import alarms, particulars, sentence, surroundings, suspects, verdict
from gridsleuth.web.diagram import diagram, locator
from gridsleuth.web.event_sections import event_section
from gridsleuth.web.layout import Sketcher
from gridsleuth.web.marks import event_buses, pmu_buses
from gridsleuth.web.page import Report, templates
from gridsleuth.web.reports import facts

STALE_AFTER_S = 5.0
_CLOCKS_AGREE_S = 60.0
_MOST_PMUS = 60  # on the page, the ailing ones first
_HEARD_BESIDE_A_STORE = 4

Record = dict[str, Any]


def staleness(status: Status) -> str:
    """Why what is shown may not be the present; empty while it is."""
    if status.state != "running":
        return "The monitor is starting." if status.state == "starting" else "The monitor has stopped."
    if not any(source["state"] == "streaming" for source in status.sources):
        return "No stream is connected."
    if status.dropping:
        return status.dropping
    if status.data_age_s is None:
        return "No usable frame has arrived yet."
    if status.data_age_s > STALE_AFTER_S:
        return f"The last frame that was scanned arrived {status.data_age_s:,.0f} s ago."
    if status.pmus and not any(pmu["state"] == "ok" for pmu in status.pmus):
        return "No PMU is healthy."
    return ""


def _pmus(status: Status, ailing: bool = False) -> list[int]:
    return sorted({bus for pmu in status.pmus for bus in pmu["buses"] if not ailing or pmu["state"] != "ok"})


def _clock_error(status: Status) -> float:
    """How far even the most punctual PMU is behind this computer; 0 if that is an ordinary delay."""
    least = min((pmu["delay_s"] for pmu in status.pmus if pmu["state"] == "ok"), key=abs, default=0.0)
    return float(least) if abs(least) > _CLOCKS_AGREE_S else 0.0


class Board:
    """Its methods may be called from any thread."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self._sketcher = monitor, Sketcher(monitor.network)
        self._heard: dict[int, Announcement] = {}
        self._lock = threading.Lock()

    def hear(self, news: Announcement) -> None:
        with self._lock:
            self._heard[news.record["id"]] = news
            # A store has the readings too, and on a large grid they take megabytes a finding.
            if len(self._heard) > (_HEARD_BESIDE_A_STORE if self.monitor.store_path else RECENT):
                del self._heard[next(iter(self._heard))]

    @property
    def sketcher(self) -> Sketcher:
        if self._sketcher.network is not self.monitor.network:
            self._sketcher = Sketcher(self.monitor.network)
        return self._sketcher

    def record(self, number: int) -> Record | None:
        """The latest version of a finding, with its evidence and state."""
        listed = [one for one in self.monitor.status().findings if one["id"] == number]
        if listed and (news := self._heard.get(number)):
            return news.record | listed[0]  # a revision that keeps the answer is not announced
        if self.monitor.store_path and self.monitor.status().state != "starting" and number < 1 << 63:
            with Store(self.monitor.store_path) as store:
                for record in store.records(number=number):
                    return record | store.bulk(number, record["revision"])
        return listed[0] if listed else None

    def _stored_readings(self, number: int) -> Window | None:
        if not self.monitor.store_path:
            return None
        with Store(self.monitor.store_path) as store:
            return store.readings(number)

    def report(self, number: int) -> Report | None:
        if (record := self.record(number)) is None:
            return None
        if news := self._heard.get(number):
            finding = replace(finding_of(record), excerpt=news.finding.excerpt)
        else:
            finding = finding_of(record, self._stored_readings(number))
        pmus = pmu_buses(finding.evidence.channels) if finding.evidence else _pmus(self.monitor.status())
        section = event_section(finding, self.sketcher, pmus, record["earlier_events"])
        return Report(f"Finding {number}", facts(self.sketcher.network, pmus), [section])

    def picture(self) -> dict[str, Any]:
        """The diagram, with the newest finding and all else that differs from the model."""
        status = self.monitor.status()
        finding = finding_of(status.findings[-1]) if status.findings else None
        layers = suspects(finding) if finding else []
        newest = [event for layer in layers for event in layer.events]
        sketch = self.sketcher.around(event_buses(newest), _pmus(status))
        anywhere = surroundings(finding, (event for event in status.network["events"] if event not in newest))
        pmus, ailing = _pmus(status), _pmus(status, ailing=True)
        figures = {
            "diagram": diagram(sketch, pmus, layers + anywhere, ailing, "PMU in trouble"),
            "locator": locator(self.sketcher.whole(), sketch, pmus, ailing, anywhere)
            if sketch.centres
            else None,
        }
        return {"figures": figures, "caption": sketch.caption}

    def view(self) -> dict[str, Any]:
        """The page's changing parts as HTML, by id. `picture` changes when the diagram does."""
        status = self.monitor.status()
        findings = [
            {
                "id": record["id"],
                "time": record["time"][:22].replace("T", " "),
                "stage": "revised" if finding.revised_from else "final" if finding.final else "provisional",
                "name": record["candidates"][0]["event"] if finding.explained else "",
                "verdict": verdict(finding),
                "sentence": sentence(finding),
                "particulars": particulars(finding),
                "alarms": alarms(finding),
                "corrections": [str(one.event) for one in finding.model_corrections],
                "is_change": not finding.explained or record["candidates"][0]["event"] != "none",
                "overloads": [overload["branch"] for overload in record.get("overloads", [])],
            }
            for record in reversed(status.findings)
            if (finding := finding_of(record))
        ]
        pmus = sorted(status.pmus, key=lambda pmu: pmu["state"] == "ok")[:_MOST_PMUS]
        parts: Any = templates().get_template("live.html").module
        newest = [(record["id"], record["revision"]) for record in status.findings[-1:]]
        shown = newest, status.network, _pmus(status), _pmus(status, True), status.counters["network_reloads"]
        return {
            "stale": staleness(status),
            "picture": repr(shown),
            "parts": {
                "tiles": parts.tiles(status, _clock_error(status)),
                "findings": parts.findings(findings),
                "streams": parts.streams(status),
                "pmus": parts.pmus(pmus, len(status.pmus)),
            },
        }
