"""Scanning many separate recordings, each as a task of its own."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridsleuth.formats.recordings import read_recording
from gridsleuth.formats.recordings.opening import expand
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.results import data_frame
from gridsleuth.parallel.executor import Executor, Progress
from gridsleuth.settings import Settings
from gridsleuth.tracking.scan import scan
from gridsleuth.tracking.scanner import BEAM

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class ScannedRecording:
    recording: str
    findings: tuple[Mapping[str, Any], ...] = ()  # each as `Finding.to_dict()` gives it
    headlines: tuple[str, ...] = ()
    error: InputError | None = None

    def __repr__(self) -> str:
        lines = (
            [f"Not scanned: {self.error}"] if self.error else self.headlines or ["No disturbance was found."]
        )
        return "\n  ".join([self.recording, *lines])


class ArchiveScan(list[ScannedRecording]):
    @property
    def failed(self) -> list[ScannedRecording]:
        return [one for one in self if one.error]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each finding, with its best candidate, and for each recording that failed."""
        rows: list[dict[str, Any]] = []
        for one in self:
            rows += [
                {"recording": one.recording, **found, **found["candidates"][0]} for found in one.findings
            ]
            rows += [{"recording": one.recording, "error": str(one.error)}] if one.error else []
        return data_frame(
            rows, ["recording", "time", "offset_s", "explained", "event", "probability", "error"]
        )

    def __repr__(self) -> str:
        return "\n".join(map(repr, self))


@dataclass(frozen=True, eq=False)
class _Scan:
    network: Network
    settings: Settings | None
    beam: int
    reading: Mapping[str, Any]

    def __call__(self, files: tuple[Path, ...], _: np.random.Generator) -> list[Any]:
        findings = scan(self.network, read_recording(files[0], **self.reading), self.settings, beam=self.beam)
        return [[finding.to_dict() for finding in findings], [finding.headline() for finding in findings]]


def scan_archive(
    network: Network,
    recordings: "str | PathLike[str] | Iterable[str | PathLike[str]]",
    settings: Settings | None = None,
    *,
    beam: int = BEAM,
    executor: Executor | None = None,
    progress: Progress | None = None,
    on_recording: Callable[[ScannedRecording], None] | None = None,
    **reading: Any,
) -> ArchiveScan:
    """Scan each file on its own, starting from the network as given. One that fails has an `error`.

    `recordings` are files, wildcards or folders. The other keywords are those of `read_recording`.
    """
    if isinstance(channels := reading.get("channels"), str | PathLike):
        from gridsleuth.formats.recordings.channel_map import read_channel_map

        read_channel_map(channels)  # a bad map is one error, not one for each recording
        reading["channels"] = Path(channels).absolute()
    sources = [recordings] if isinstance(recordings, str | PathLike) else recordings
    files = [file for source in sources for path in expand([source]) for file in _files_in(Path(str(path)))]
    names = [str(name) for name in expand(files) if Path(str(name)).absolute() != reading.get("channels")]
    items, scanned = {name: _with_data(Path(name).absolute()) for name in names}, ArchiveScan()
    for outcome in (executor or Executor()).stream(
        _Scan(network, settings, beam, reading), items, 0, progress
    ):
        findings, headlines = outcome.value or ((), ())
        scanned.append(ScannedRecording(outcome.name, tuple(findings), tuple(headlines), outcome.error))
        if on_recording:
            on_recording(scanned[-1])
    return scanned


def _files_in(path: Path) -> list[Path]:
    """With its subfolders, but without hidden files."""
    if not path.is_dir():
        return [path]
    found = []
    for folder, folders, names in os.walk(path):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [Path(folder, name) for name in names if not name.startswith((".", "~$"))]
    return sorted(found)


def _with_data(path: Path) -> tuple[Path, ...]:
    """A resumed run must notice a change in a COMTRADE recording's second file too."""
    return (
        (path, path.with_suffix(".dat"), path.with_suffix(".DAT"))
        if path.suffix.lower() == ".cfg"
        else (path,)
    )
