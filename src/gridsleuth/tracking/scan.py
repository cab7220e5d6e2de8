"""Find and name every change in a recording."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Recording
from gridsleuth.model.results import Diagnoses, Finding
from gridsleuth.settings import Settings
from gridsleuth.sparse.threads import read_ahead
from gridsleuth.tracking.excerpts import keep_latest
from gridsleuth.tracking.scanner import BEAM, Scanner


def scan(
    network: Network,
    recording: Recording,
    settings: Settings | None = None,
    *,
    beam: int = BEAM,
    updates: Mapping[float, Network] | None = None,
    progress: Callable[[int, int | None], None] | None = None,
    on_finding: Callable[[Finding], None] | None = None,
) -> Diagnoses[Finding]:
    """Every disturbance in a recording, in its final, revised form.

    `updates` holds newer state estimates by their offset in seconds. `on_finding` hears of each finding, and of
    each revision, as it arises.
    """
    recording = recording.on(network)
    try:
        scanner = Scanner(network, recording.columns, settings, recording.start, beam)
        for offset_s, newer in (updates or {}).items():
            scanner.replace_network(newer, offset_s)
    except InputError as error:
        raise error if error.place.startswith("--") else error.within(recording.source) from None
    findings: dict[float, Finding] = {}

    def keep(arisen: Sequence[Finding]) -> None:
        for finding in arisen:
            whole = keep_latest(findings, finding)
            if on_finding:
                on_finding(whole)

    frames = readings = 0
    for block in read_ahead(recording.blocks()):
        keep(scanner.feed(block))
        frames += len(block.offsets)
        readings = readings or int(np.isfinite(block.values[:, scanner.probes.informative]).sum())
        if progress:
            progress(frames, recording.frame_count)
    if not readings:
        raise InputError(
            "there is no usable channel: every reading is missing", "Check the export.", recording.source
        )
    if frames < 2 * scanner.tuning.steps.side + scanner.tuning.steps.smear:
        warn(
            f"{recording.source}: {frames} frames are too few to find a step in; use `identify` for a before/after pair"
        )
    keep(scanner.finish())
    return Diagnoses(findings.values())
