"""The summary of a network, a recording, or a table of snapshots or sequences."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from gridsleuth.formats.networks import is_network_file, read_network
from gridsleuth.formats.recordings import read_recording, read_sequences, read_snapshots
from gridsleuth.formats.recordings.cases import kind_of_table
from gridsleuth.formats.recordings.opening import expand
from gridsleuth.inspection.checking import check_channels
from gridsleuth.inspection.drafting import draft_map
from gridsleuth.inspection.results import CasesSummary, ColumnSummary, NetworkSummary, RecordingSummary
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Frames, Recording
from gridsleuth.model.units import spell_unit
from gridsleuth.physics.stored import checked_buses, stored_mismatch

Progress = Callable[[int, int | None], None]
_GAP = 1.5  # periods


def inspect(
    *sources: Any,
    network: "Network | str | PathLike[str] | None" = None,
    channels: Any = None,
    draft: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> NetworkSummary | RecordingSummary | CasesSummary:
    """Say how a network, a recording, or a table of snapshots or sequences was understood.

    Args:
        sources: Paths, a MATPOWER case's name, a DataFrame, a `Network` or a `Recording`.
        network: The model against which a recording's channels are checked.
        channels: A channel map.
        draft: Also draft a channel map, as the result's `draft`.
        progress: Hears how many frames have been read, and of how many.
        options: Those of `read_recording`.
    """
    first = sources[0] if len(sources) == 1 else None
    if not isinstance(first, Network | Recording | Mapping):
        sources = tuple(expand(sources))
        first = sources[0]
    if isinstance(first, Network | Mapping) or (isinstance(first, str) and is_network_file(first)):
        if len(sources) > 1 or network is not None or channels is not None or draft:
            raise InputError(
                "this is a network, which is inspected alone",
                "To check a recording against it, run: gridsleuth inspect RECORDING --network NETWORK",
                first if isinstance(first, str) else "",
            )
        return _of_network(first if isinstance(first, Network) else read_network(first))
    model = network if network is None or isinstance(network, Network) else read_network(network)
    if isinstance(first, Recording):
        return _of_recording(first, model, draft, progress)
    if len(sources) == 1 and not draft and (kind := kind_of_table(first, **options)):
        return _of_cases(kind, first, model, channels, options)
    recording = read_recording(*sources, channels=channels, progress=progress, **options)
    return _of_recording(recording, model, draft, progress)


def _of_network(network: Network) -> NetworkSummary:
    is_star, branches = network.buses.is_star, network.branches
    mismatch = np.where(network.buses.in_service & ~is_star, stored_mismatch(network), 0.0)
    worst = float(mismatch.max() * network.base_mva)
    is_known = round(worst, 3) > 0 or checked_buses(network).any()
    return NetworkSummary(
        source=network.source,
        format=network.file_format,
        buses=int((~is_star).sum()),
        branches=int((~is_star[branches.from_bus] & ~is_star[branches.to_bus]).sum()),
        three_winding_transformers=int(is_star.sum()),
        generators=len(network.generators),
        load_mw=network.load_mw,
        base_mva=network.base_mva,
        mismatch_mva=worst if is_known else None,
        mismatch_bus=network.bus_label(int(mismatch.argmax())) if is_known else "",
        has_switchgear=network.switchgear is not None,
        notes=network.notes,
    )


def _of_cases(kind: str, source: Any, network: Network | None, channels: Any, options: Any) -> CasesSummary:
    if kind == "snapshots":
        pairs = read_snapshots(source, network, channels, **options)
        cases = [[row for row in (pair.before, pair.after) if row is not None] for pair in pairs]
    else:
        cases = [list(case.steps) for case in read_sequences(source, network, channels, **options)]
    name = source if isinstance(source, str) else "the DataFrame"
    return CasesSummary(
        type=kind, source=name, cases=len(cases), rows=sum(map(len, cases)), channels=tuple(cases[0][0])
    )


class _Tally:
    """Counts frames, gaps and missing readings as blocks go by."""

    def __init__(self, columns: int) -> None:
        self.frames, self.end = 0, 0.0
        self.firsts, self.missing = np.full(columns, np.nan), np.zeros(columns, np.int64)
        self.period = 0.0
        self.gaps, self.longest_gap = 0, 0.0
        self.regular_steps, self.regular_time = 0, 0.0

    def add(self, block: Frames) -> None:
        steps = np.diff(block.offsets, prepend=self.end) if self.frames else np.diff(block.offsets)
        self.frames, self.end = self.frames + len(block.offsets), float(block.offsets[-1])
        absent = np.isnan(block.values)
        self.missing += absent.sum(axis=0)
        if np.isnan(self.firsts).any():
            found = block.values[absent.argmin(axis=0), np.arange(absent.shape[1])]
            self.firsts = np.where(np.isnan(self.firsts), found, self.firsts)
        if len(steps):
            self.period = self.period or float(np.quantile(steps, 0.5, method="lower"))
            is_gap = steps > _GAP * self.period
            self.gaps += int(is_gap.sum())
            self.longest_gap = max(self.longest_gap, float(steps[is_gap].max(initial=0)))
            regular = steps[~is_gap & (steps > self.period / _GAP)]
            self.regular_steps += len(regular)
            self.regular_time += float(regular.sum())

    @property
    def rate_hz(self) -> float | None:
        """From the mean step, as the median of rounded times is 33 ms where the truth is a third more."""
        if not self.regular_steps:
            return None
        rate = self.regular_steps / self.regular_time
        rounding = max(1e-3, 1e-3 / self.regular_time) * rate
        return float(round(rate)) if abs(rate - round(rate)) < rounding < rate / 20 else float(f"{rate:.5g}")


def _of_recording(
    recording: Recording, network: Network | None, draft: bool, progress: Progress | None
) -> RecordingSummary:
    from gridsleuth.tracking.steps import find_steps

    tallies: list[_Tally] = []

    def counted() -> Iterator[Frames]:
        tally = _Tally(len(recording.columns))
        for block in recording.blocks():
            tally.add(block)
            if progress:
                progress(tally.frames, recording.frame_count)
            yield block
        tallies.append(tally)

    notes = []
    if any(column.quantity for column in recording.columns):
        steps = find_steps(replace(recording, blocks=counted))
    else:
        steps = []
        notes.append("no header says what it measures, so no steps were looked for; give a channel map")
    for _ in () if tallies else counted():
        pass
    tally = tallies[0]
    problems = None
    if network and any(column.channel for column in recording.columns):
        problems = tuple(check_channels(recording, network, min(steps, default=np.inf)))
    elif network and not draft:
        notes.append("no column names a channel of the network; --draft-map drafts a channel map")
    columns = [
        ColumnSummary(
            column.name, column.header, column.quantity, spell_unit(column.quantity, column.unit), *counts
        )
        for column, *counts in zip(
            recording.columns, tally.firsts.tolist(), tally.missing.tolist(), strict=True
        )
    ]
    return RecordingSummary(
        source=recording.source,
        format=recording.file_format,
        frames=recording.row_count or tally.frames,
        rate_hz=tally.rate_hz,
        start=recording.start,
        duration_s=tally.end,
        gaps=tally.gaps,
        longest_gap_s=round(tally.longest_gap, 6),
        steps=tuple(round(step, 6) for step in steps),
        columns=tuple(columns),
        notes=(*recording.notes, *recording.late_notes, *notes),
        problems=problems,
        draft=draft_map(recording, network) if draft else None,
    )
