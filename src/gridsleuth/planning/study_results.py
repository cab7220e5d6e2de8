"""What a study returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from gridsleuth.formats.writing import write_table
from gridsleuth.model.events import Event
from gridsleuth.model.results import data_frame

if TYPE_CHECKING:
    import pandas as pd

BLIND_BELOW = 0.5  # chance of detection
VISIBLE_FROM = 0.9
TABLES = ("events", "blind_spots", "groups", "areas", "ranks", "confusion", "calibration", "pmu_losses")


class Estimate(NamedTuple):
    """With its 95 % confidence interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if self.value != self.value:
            return "unknown"
        return f"{self.value:.3f}" + f" ({self.low:.3f} to {self.high:.3f})" * (self.low == self.low)


@dataclass(frozen=True)
class EventResult:
    event: Event  # its `buses` say where it is
    mw: float | None
    area: int | None
    weight: float  # its share in the means
    trials: int
    detected: Estimate
    sensitivity: Estimate  # the chance of being named first; a tie of n counts 1/n
    group: int | None  # its place in `Study.groups`, from 1
    ranks: tuple[float, ...]  # the share of trials in which it came first, second, ...
    answers: Mapping[str, float]  # the share in which each event was named, the commonest first

    @property
    def confused_with(self) -> str | None:
        return next((name for name in self.answers if name != self.event.name), None)

    def to_dict(self) -> dict[str, Any]:
        event = self.event
        what = {"kind": event.kind, "description": event.description, "buses": list(event.buses)}
        rest = {"confused_with": self.confused_with, "ranks": list(self.ranks), "answers": dict(self.answers)}
        return {"event": event.name} | what | _flat(self) | rest | {"event": event.name}


@dataclass(frozen=True)
class AreaLimit:
    """Of the trips of one kind in one area."""

    area: int
    kind: str
    smallest_visible: str | None
    smallest_visible_mw: float | None
    largest_missed_mw: float | None  # a larger trip can still be hidden, further from the PMUs


@dataclass(frozen=True)
class RankShare:
    rank: int
    share: Estimate
    within: Estimate  # this rank or a better one


@dataclass(frozen=True)
class CalibrationBin:
    """Answers that were given with about the same probability."""

    stated: float
    right: Estimate
    trials: int


@dataclass(frozen=True)
class PmuLoss:
    bus: int
    loss: Estimate  # of mean sensitivity
    basis: str  # "simulation", or "surrogate", which has no interval


def _flat(row: Any) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for name in (column.name for column in fields(row)):
        if isinstance(value := getattr(row, name), Estimate):
            record |= {name: value.value, f"{name}_low": value.low, f"{name}_high": value.high}
        else:
            record[name] = value
    return record


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """All from simulation. Means weigh each event by its prior."""

    method: str
    pmus: tuple[int, ...]
    channels: tuple[str, ...]
    events: tuple[EventResult, ...]
    sensitivity: Estimate
    detected: Estimate  # of the events other than `none`
    explained: Estimate
    groups: tuple[tuple[Event, ...], ...]  # that these channels cannot tell apart, the largest first
    ranks: tuple[RankShare, ...]
    calibration: tuple[CalibrationBin, ...]  # empty for a method that gives only scores
    pmu_losses: tuple[PmuLoss, ...]  # the costliest first
    unsolved: tuple[Event, ...]  # left out, for want of a power flow
    notes: tuple[str, ...]

    @property
    def mean_sensitivity(self) -> float:
        return self.sensitivity.value

    @property
    def trials(self) -> int:
        return sum(row.trials for row in self.events)

    @property
    def blind_spots(self) -> list[EventResult]:
        """Events that are more often missed than detected, by falling MW."""
        blind = [row for row in self.events if row.event.moves and row.detected.value < BLIND_BELOW]
        return sorted(blind, key=lambda row: -(row.mw or 0.0))

    @property
    def areas(self) -> list[AreaLimit]:
        trips: dict[tuple[int, str], list[EventResult]] = {}
        for row in sorted(self.events, key=lambda row: row.mw or 0.0):
            if row.area is not None and row.event.kind in ("line", "gen", "load"):
                trips.setdefault((row.area, row.event.kind), []).append(row)
        limits = []
        for (area, kind), rows in sorted(trips.items()):
            seen = next((row for row in rows if row.detected.value >= VISIBLE_FROM), None)
            missed = next((row.mw for row in reversed(rows) if row.detected.value < BLIND_BELOW), None)
            name, mw = (seen.event.name, seen.mw) if seen else (None, None)
            limits.append(AreaLimit(area, kind, name, mw, missed))
        return limits

    def _records(self, table: str) -> list[dict[str, Any]]:
        if table in ("events", "blind_spots"):
            return [row.to_dict() for row in getattr(self, table)]
        if table == "groups":
            return [{"group": k, "event": e.name} for k, group in enumerate(self.groups, 1) for e in group]
        if table == "confusion":
            return [
                {"event": row.event.name, "named": name, "share": share}
                for row in self.events
                for name, share in row.answers.items()
            ]
        return [_flat(row) for row in getattr(self, table)]

    def to_frame(self, table: str = "events") -> "pd.DataFrame":
        """One of `TABLES`. The confusion has a row for each cell that is not zero."""
        if table not in TABLES:
            raise ValueError(f"{table!r} is not one of {', '.join(TABLES)}")
        records = self._records(table)
        if table not in ("events", "blind_spots"):
            return data_frame(records, None if records else _EMPTY[table])
        for record in records:
            record["buses"] = " ".join(map(str, record["buses"]))
            record |= {f"rank_{k}": share for k, share in enumerate(record.pop("ranks"), 1)}
            del record["answers"]
        return data_frame(records) if records else self.to_frame().iloc[:0]

    def confusion_matrix(self) -> "pd.DataFrame":
        """True events down and named ones across. Each row adds up to 1."""
        cells = self.to_frame("confusion")
        true = [row.event.name for row in self.events]
        matrix = cells.pivot(index="event", columns="named", values="share")
        return matrix.reindex(index=true, columns=list(dict.fromkeys([*true, *cells.named]))).fillna(0.0)

    def save(self, path: str | PathLike[str]) -> list[Path]:
        """Write the events to `study.csv` or `study.parquet`, and each other table beside it, as `study-areas.csv`."""
        first = Path(path)
        paths = [first, *(first.with_name(f"{first.stem}-{name}{first.suffix}") for name in TABLES[1:])]
        for table, target in zip(TABLES, paths, strict=True):
            write_table(self.to_frame(table), target)
        return paths

    def to_dict(self) -> dict[str, Any]:
        return {
            "mean_sensitivity": self.mean_sensitivity,
            "interval": [self.sensitivity.low, self.sensitivity.high],
            "detected": self.detected._asdict(),
            "explained": self.explained._asdict(),
            "method": self.method,
            "pmus": list(self.pmus),
            "trials": self.trials,
            "events": self._records("events"),
            "blind_spots": [{"event": row.event.name, "mw": row.mw} for row in self.blind_spots],
            "groups": [list(map(str, group)) for group in self.groups],
            "areas": [asdict(limit) for limit in self.areas],
            **{table: self._records(table) for table in ("ranks", "calibration", "pmu_losses")},
            "unsolved": list(map(str, self.unsolved)),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        return "\n".join(
            [
                f"In {self.trials:,} simulations of {len(self.events):,} events, with {len(self.pmus)} "
                f"PMU{'s' * (len(self.pmus) > 1)} and the {self.method} method (95 % intervals):",
                f"  mean sensitivity  {self.sensitivity}",
                f"  detected          {self.detected}",
                f"  explained         {self.explained}",
                f"Blind spots: {len(self.blind_spots):,}. Groups that cannot be told apart: {len(self.groups):,}.",
                *self.notes,
            ]
        )


_EMPTY = {
    "groups": ["group", "event"],
    "areas": [column.name for column in fields(AreaLimit)],
    "calibration": ["stated", "right", "right_low", "right_high", "trials"],
    "pmu_losses": ["bus", "loss", "loss_low", "loss_high", "basis"],
}
