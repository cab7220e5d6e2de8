"""What every method returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeVar

from gridsleuth.model.arrays import Floats
from gridsleuth.model.arrays import data_frame as data_frame
from gridsleuth.model.events import Event
from gridsleuth.model.recording import Frames
from gridsleuth.model.state import GridState

if TYPE_CHECKING:
    import pandas as pd


def percent(probability: float) -> str:
    """Never rounded up to a certainty, or down to an impossibility."""
    return (
        ">99.9 %"
        if probability > 0.999
        else "<0.1 %"
        if probability < 0.001
        else f"{100 * probability:.1f} %"
    )


@dataclass(frozen=True)
class Candidate:
    event: Event
    probability: float
    mw: float | None = None  # what the element carried before it opened, or carries once closed
    group: int | None = None  # shared by candidates that these channels cannot tell apart
    score: float | None = None  # a published method's own misfit; lower is better
    size: float | None = None  # of an event that has one
    size_sd: float | None = None
    label: str | None = None  # its name in the user's contingency list

    def to_dict(self) -> dict[str, Any]:
        extra = {
            "mw": self.mw,
            "group": self.group,
            "score": self.score,
            "size": self.size,
            "size_sd": self.size_sd,
            "label": self.label,
            "breakers": list(self.event.breakers) or None,
        }
        known = {key: value for key, value in extra.items() if value is not None}
        return {
            "event": str(self.event),
            "probability": self.probability,
            "description": self.event.description,
        } | known


@dataclass(frozen=True, eq=False)
class Evidence:
    """The change in each channel, in the interface's units, less any common rotation of the angles."""

    channels: tuple[str, ...]
    observed: Floats
    predicted: Floats  # by the best candidate, at its fitted size
    runner_up: Floats  # by the second best; NaN if there is none

    def columns(self) -> dict[str, list[Any]]:
        changes = {name: getattr(self, name).tolist() for name in ("observed", "predicted", "runner_up")}
        return {"channel": list(self.channels)} | changes

    def to_frame(self) -> "pd.DataFrame":
        return data_frame(self.columns())

    def __repr__(self) -> str:
        return str(self.to_frame())


@dataclass(frozen=True)
class Distrusted:
    """Channels that were left out of an answer."""

    pmu: int  # its bus number
    channels: tuple[str, ...]
    reason: str

    def __str__(self) -> str:
        return f"PMU at bus {self.pmu} ({', '.join(self.channels)}): {self.reason}"


@dataclass(frozen=True)
class Region:
    """Where a disturbance that no candidate explains seems to be."""

    area: int
    buses: tuple[int, ...]  # the likeliest first

    def __str__(self) -> str:
        return f"area {self.area}, near bus{'es' * (len(self.buses) > 1)} {', '.join(map(str, self.buses))}"


@dataclass(frozen=True)
class FaultBus:
    """The probability that a fault was at this bus, or on a branch and nearer to this end."""

    bus: int
    probability: float


@dataclass(frozen=True)
class SubstationOdds:
    """The probability that a bus split or merged, in whichever way."""

    bus: int
    probability: float
    likeliest: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnosis:
    candidates: tuple[Candidate, ...]  # by falling probability, cut at `Settings.top`
    explained: bool
    method: str = "default"
    calibrated: bool = True  # False: the method ranks by score, and `probability` only restates that order
    case: str | int | None = None
    evidence: Evidence | None = None
    distrusted: tuple[Distrusted, ...] = ()
    region: Region | None = None
    substations: tuple[SubstationOdds, ...] = ()
    other_probability: float = 0.0  # that something happened which is not among the hypotheses
    model_corrections: tuple[Candidate, ...] = ()  # switchings that the model lacked before the event
    fault_buses: tuple[FaultBus, ...] = ()  # the likeliest first
    fault_duration_s: float | None = None
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(
        default_factory=dict
    )  # counts and fit; plain values that JSON can hold

    @property
    def indistinguishable(self) -> tuple[Candidate, ...]:
        """The best candidate, and those that these channels cannot tell from it."""
        best = self.candidates[0]
        return tuple(
            c for c in self.candidates if c is best or (c.group is not None and c.group == best.group)
        )

    def headline(self) -> str:
        best, alike = self.candidates[0], self.indistinguishable
        if self.other_probability > 0.5 and self.region:
            sure = percent(self.other_probability)
            return (
                f"Something else ({sure}): a disturbance in {self.region} that is none of the listed events."
            )
        if not self.explained:
            where = f" The disturbance is in {self.region}." if self.region else ""
            return f"No candidate explains the readings.{where} The closest is {best.event}."
        if len(alike) > 1:
            names = ", ".join(str(c.event) for c in alike[:4]) + (
                f" and {len(alike) - 4} more" * (len(alike) > 4)
            )
            together = f" ({percent(sum(c.probability for c in alike))} together)" * self.calibrated
            return f"One of {names}{together}: these PMUs cannot tell them apart."
        sure = percent(best.probability) if self.calibrated else "best score"
        carried = f", {best.mw:,.1f} MW" if best.mw is not None else ""
        label = f"{best.label}, " if best.label else ""
        return f"{label}{best.event} ({sure}): {best.event.description}{carried}."

    def remarks(self) -> list[str]:
        """What a reader should know beside the candidates."""
        remarks = [
            f"Substation {odds.bus}: {percent(odds.probability)}, most likely {odds.likeliest}."
            for odds in self.substations
            if odds.probability >= 0.05
        ]
        if self.fault_buses:
            places = ", ".join(f"{one.bus} ({percent(one.probability)})" for one in self.fault_buses[:3])
            lasted = f" lasted {1e3 * self.fault_duration_s:.0f} ms and" if self.fault_duration_s else ""
            remarks.append(f"The fault{lasted} was nearest to bus {places}.")
        if 0.05 <= self.other_probability <= 0.5:
            remarks.append(f"It may be something that is not listed ({percent(self.other_probability)}).")
        remarks += [
            f"The model was corrected by {one.event} ({percent(one.probability)}): {one.event.description}."
            for one in self.model_corrections
        ]
        if not self.calibrated:
            remarks.append(f"The {self.method} method gives scores, not probabilities; lower is better.")
        return remarks + [f"Left out: {entry}." for entry in self.distrusted] + list(self.notes)

    def to_dict(self, evidence: bool = True) -> dict[str, Any]:
        return {
            "case": self.case,
            "explained": self.explained,
            "candidates": [candidate.to_dict() for candidate in self.candidates],
            "other_probability": self.other_probability,
            "model_corrections": [one.to_dict() for one in self.model_corrections],
            "fault_buses": [asdict(one) for one in self.fault_buses],
            "fault_duration_s": self.fault_duration_s,
            "method": self.method,
            "calibrated": self.calibrated,
            "region": asdict(self.region) if self.region else None,
            "substations": [asdict(odds) for odds in self.substations],
            "distrusted": [asdict(entry) for entry in self.distrusted],
            "notes": list(self.notes),
            "details": dict(self.details),
        } | ({"evidence": self.evidence.columns()} if evidence and self.evidence else {})

    def to_frame(self) -> "pd.DataFrame":
        columns = ["event", "probability", "description", "mw", "group"] + ["score"] * (not self.calibrated)
        columns += [
            key for key in ("size", "size_sd", "label") if any(getattr(c, key) for c in self.candidates)
        ]
        return data_frame([candidate.to_dict() for candidate in self.candidates], columns)

    def as_arguments(self) -> dict[str, Any]:
        """For building a subclass around this diagnosis."""
        return {column.name: getattr(self, column.name) for column in fields(Diagnosis)}

    def __repr__(self) -> str:
        rows = [
            f"  {percent(c.probability) if self.calibrated else format(c.score or 0.0, '.4g'):>9}  {c.event}"
            for c in self.candidates[:10]
        ]
        return "\n".join([self.headline(), *rows, *self.remarks()])


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The readings around a disturbance, as recorded, and the windows that were averaged."""

    channels: tuple[str, ...]
    frames: Frames
    before_s: tuple[float, float]
    after_s: tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Finding(Diagnosis):
    """One disturbance in a recording."""

    time: datetime | None  # None where the recording has only relative times
    offset_s: float  # from the first frame to the switching
    fault: bool = False  # whether a fault came before the switching
    final: bool = True  # False: from the first frames only
    revised_from: str | None = None  # the earlier answer, where later evidence overturned it
    state: GridState | None = None  # as estimated after the event
    excerpt: Excerpt | None = None
    earlier_events: tuple[Event, ...] = ()  # that the model had been taken through by then

    @property
    def when(self) -> str:
        clock = f"{self.time.isoformat(' ', 'milliseconds')}, " if self.time else ""
        return f"{clock}{self.offset_s:.2f} s"

    def remarks(self) -> list[str]:
        revised = (
            [f"Later evidence overturned the first answer, {self.revised_from}."] if self.revised_from else []
        )
        return revised + super().remarks() + ([self.state.summary()] if self.state else [])

    def headline(self) -> str:
        return f"{self.when}{', after a fault' * self.fault}: {super().headline()}"

    def to_dict(self, evidence: bool = True) -> dict[str, Any]:
        time = self.time.isoformat(timespec="microseconds") if self.time else None
        record = {"time": time, "offset_s": self.offset_s, "fault": self.fault} | super().to_dict(evidence)
        del record["case"]
        record |= {"final": self.final, "revised_from": self.revised_from}
        if self.state:
            record["overloads"] = [asdict(overload) for overload in self.state.overloads]
        return record | ({"state": self.state.to_dict()} if evidence and self.state else {})

    def to_frame(self) -> "pd.DataFrame":
        return super().to_frame().assign(time=self.time, offset_s=self.offset_s)


Result = TypeVar("Result", bound=Diagnosis)


class Diagnoses(list[Result]):
    """A list of diagnoses or findings."""

    def to_frame(self) -> "pd.DataFrame":
        """A row for each, with its best candidate."""
        shown = ("case", "step", "time", "offset_s", "explained")
        return data_frame(
            [
                {key: getattr(item, key) for key in shown if key in item.to_dict(False)}
                | item.candidates[0].to_dict()
                for item in self
            ]
        )

    def __repr__(self) -> str:
        return "\n".join(item.headline() for item in self) or "Nothing was found."
