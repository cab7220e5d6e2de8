"""What `inspect` found in a file."""

from dataclasses import asdict, dataclass, field
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

from gridsleuth.model.recording import some_of
from gridsleuth.model.results import data_frame

if TYPE_CHECKING:
    import pandas as pd

_MOST_LINES = 40


@dataclass(frozen=True)
class Problem:
    """A way in which a channel disagrees with the network."""

    channel: str
    column: str
    kind: str  # wrong-bus, wrong-branch, reversed, root-three, offset-30 or offset-120
    message: str

    def __str__(self) -> str:
        return f"{self.channel}{'' if self.column == self.channel else f' ({self.column})'}: {self.message}"


@dataclass(frozen=True)
class ColumnSummary:
    name: str
    header: str
    quantity: str
    unit: str
    first: float  # the first reading that is there
    missing: int


@dataclass(frozen=True)
class MapRow:
    """A row of a drafted channel map. One that could not be placed has no bus."""

    column: str
    quantity: str
    bus: str = ""
    to_bus: str = ""
    circuit: str = ""
    unit: str = ""
    phase: str = ""
    note: str = ""


@dataclass(frozen=True, repr=False)
class Draft:
    rows: tuple[MapRow, ...]

    @property
    def placed(self) -> int:
        return sum(bool(row.bus) for row in self.rows)

    def remarks(self) -> list[str]:
        """How far it got, and what is left to the user."""
        left = [row for row in self.rows if not row.bus]
        to_do = {
            "to fill in, marked UNPLACED": [row for row in left if row.quantity],
            "to confirm, marked CHECK": [row for row in self.rows if row.note.startswith("CHECK")],
            "of no known quantity, ignored unless you fill them in": [
                row for row in left if not row.quantity
            ],
        }
        return [f"placed {self.placed:,} of {len(self.rows):,} columns"] + [
            f"{len(rows):,} {what}: {some_of([row.column for row in rows], 3)}"
            for what, rows in to_do.items()
            if rows
        ]

    def to_frame(self) -> "pd.DataFrame":
        return data_frame([asdict(row) for row in self.rows])

    def __repr__(self) -> str:
        return f"<Draft of a channel map: {self.placed} of {len(self.rows)} columns placed>"


def _section(title: str, lines: list[str]) -> list[str]:
    return ["", f"{title}:", *(f"  {line}" for line in lines)] if lines else []


@dataclass(frozen=True, repr=False, kw_only=True)
class NetworkSummary:
    source: str
    format: str
    buses: int  # without star points
    branches: int  # lines and two-winding transformers, in service or not
    three_winding_transformers: int
    generators: int
    load_mw: float
    base_mva: float
    mismatch_mva: float | None  # at the worst bus without a generator; None: no such bus checks anything
    mismatch_bus: str
    has_switchgear: bool
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"type": "network", **asdict(self)}

    def to_frame(self) -> "pd.DataFrame":
        return data_frame([self.to_dict()])

    def __repr__(self) -> str:
        stars = self.three_winding_transformers
        lines = [
            f"{self.source}: a network ({self.format})",
            f"  {self.buses:,} buses, {self.branches:,} branches, "
            + (f"{stars:,} three-winding transformers, " if stars else "")
            + f"{self.generators:,} generators"
            + (", with node-breaker detail" if self.has_switchgear else ""),
            f"  {self.load_mw:,.6g} MW of load, on a base of {self.base_mva:g} MVA",
            "  the stored voltages cannot be checked: no power flows at a bus without a generator"
            if self.mismatch_mva is None
            else f"  worst mismatch at the stored voltages: {self.mismatch_mva:,.3f} MVA, at bus {self.mismatch_bus}",
        ]
        return "\n".join(lines + _section("Notes", list(self.notes)))


@dataclass(frozen=True, repr=False, kw_only=True)
class RecordingSummary:
    source: str
    format: str
    frames: int  # the rows of a single wide table, and otherwise the distinct times
    rate_hz: float | None
    start: datetime | None
    duration_s: float
    gaps: int
    longest_gap_s: float
    steps: tuple[float, ...]  # seconds from the first frame
    columns: tuple[ColumnSummary, ...]
    notes: tuple[str, ...]
    problems: tuple[Problem, ...] | None = None  # None: not checked against a network
    draft: Draft | None = field(default=None, compare=False)

    def time_of(self, offset_s: float) -> str | None:
        if self.start is None:
            return None
        # Half a millisecond more, since `isoformat` cuts digits off.
        return (self.start + timedelta(seconds=offset_s + 5e-4)).isoformat(timespec="milliseconds")

    def to_dict(self) -> dict[str, Any]:
        record = {"type": "recording", **asdict(self)}
        del record["draft"]
        start = None if self.start is None else self.start.isoformat()
        return record | {"start": start, "step_times": [self.time_of(step) for step in self.steps]}

    def to_frame(self) -> "pd.DataFrame":
        """One row per column."""
        return data_frame([asdict(column) for column in self.columns])

    def __repr__(self) -> str:
        rate = f" at {self.rate_hz:g} per second" if self.rate_hz else ""
        start = f"from {self.time_of(0)}" if self.start else "with no date"
        lines = [
            f"{self.source}: a recording ({self.format})",
            f"  {self.frames:,} frames{rate}, {self.duration_s:,.3f} s {start}",
        ]
        if self.gaps:
            lines.append(f"  gaps: {self.gaps:,}, the longest {self.longest_gap_s:,.3f} s")
        lines += _section(f"Columns ({len(self.columns)})", self._column_lines())
        steps = [f"{step:10.3f} s  {self.time_of(step) or ''}".rstrip() for step in self.steps]
        lines += _section("Steps", steps or ["none"])
        if self.problems is not None:
            lines += _section("Against the network", list(map(str, self.problems)) or ["nothing looks wrong"])
        return "\n".join(lines + _section("Notes", list(self.notes)))

    def _column_lines(self) -> list[str]:
        """Of the columns that were understood, if any were. A header is given only where it is not the name."""
        listed = [column for column in self.columns if column.quantity] or list(self.columns)
        rows = [("name", "quantity", "first reading", "missing", "in the file")]
        for column in listed[:_MOST_LINES]:
            first = f"{column.first:.8g} {column.unit.strip('?')}".strip()
            header = "" if column.header == column.name else column.header
            rows.append((column.name, column.quantity or "unknown", first, f"{column.missing:,}", header))
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True) if any(cells[1:])]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if (more := len(listed) - _MOST_LINES) > 0:
            lines.append(f"and {more:,} more, which --json lists")
        if len(listed) < len(self.columns):
            unknown = [column.name for column in self.columns if not column.quantity]
            lines.append(f"and {len(unknown):,} of no known quantity: {some_of(unknown, 3)}")
        return lines


@dataclass(frozen=True, repr=False, kw_only=True)
class CasesSummary:
    """A table of snapshots or of sequences."""

    type: str
    source: str
    cases: int
    rows: int
    channels: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def to_frame(self) -> "pd.DataFrame":
        return data_frame({"channel": list(self.channels)})

    def __repr__(self) -> str:
        more = len(self.channels) - _MOST_LINES
        names = ", ".join(self.channels[:_MOST_LINES]) + (f" and {more} more" if more > 0 else "")
        return (
            f"{self.source}: {self.type}\n  {self.cases:,} cases in {self.rows:,} rows\n  channels: {names}"
        )
