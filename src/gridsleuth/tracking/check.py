"""Is the model's switching state right? From steady readings, with no step in them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from gridsleuth.events import megawatts
from gridsleuth.events.close import CLOSE
from gridsleuth.events.gen import GEN
from gridsleuth.events.line import LINE
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.features import Features, valid_channels
from gridsleuth.identify.search.linear import STIFF
from gridsleuth.identify.standing import standing_for
from gridsleuth.identify.statuses import Statuses, at_level, status_prior, weigh_statuses
from gridsleuth.identify.tuning import TUNING
from gridsleuth.identify.views import LEVEL
from gridsleuth.model.arrays import Floats, wrap
from gridsleuth.model.checks import ModelCheck, Residuals, Unseen
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import NO_CHANGE
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Frames, Recording, Snapshot
from gridsleuth.model.results import Distrusted
from gridsleuth.settings import Settings
from gridsleuth.tracking.judge import Judge
from gridsleuth.tracking.signals import History
from gridsleuth.tracking.steps import Step, StepDetector

MISWIRED = (
    "no state of the model fits its level; if it is wired or mapped wrongly, `gridsleuth inspect` shows how"
)


def check_model(
    network: Network, readings: Recording | Snapshot | Mapping[str, Any], settings: Settings | None = None
) -> ModelCheck:
    """`readings` is a recording, whose first quiet stretch is used, a snapshot, or a mapping by channel name.

    Of a snapshot, `before` is used if it has one.
    """
    settings = replace(settings or Settings(), response="field", reference="free")
    settings.refuse_contingencies("check")
    if isinstance(readings, Recording):
        recording = readings.on(network)
        try:
            model = Belief.filed(network, [column.name for column in recording.columns], settings)
            levels, span = _first_quiet(recording, model)
            return replace(checked(model, levels), quiet_s=span)
        except InputError as error:
            raise error.within(recording.source) from None
    case = readings.case if isinstance(readings, Snapshot) else None
    if isinstance(readings, Snapshot):
        readings = readings.after if readings.before is None else readings.before
    model = Belief.filed(network, list(readings.keys()), settings)
    return replace(checked(model, model.probes.vector(readings)), case=case)


def statuses_of(model: Belief, levels: Floats) -> Statuses:
    if not (np.isfinite(levels) & model.probes.informative).any():
        raise InputError("there is no usable channel: every reading is missing", "Check the export.")
    return weigh_statuses(model, model.brought_to(levels, TUNING), levels, TUNING)


def checked(model: Belief, levels: Floats) -> ModelCheck:
    statuses, probes = statuses_of(model, levels), model.probes
    best, as_filed = statuses.candidates[0], statuses.beliefs[NO_CHANGE][1]
    corrected, fitted = statuses.beliefs.get(best.event, statuses.beliefs[NO_CHANGE])
    right = sum(one.probability for one in statuses.candidates if one.event == NO_CHANGE)
    explained = statuses.other_probability <= 0.5
    return ModelCheck(
        candidates=statuses.candidates[: model.settings.top],
        explained=explained,
        consistent=explained and best.event == NO_CHANGE and right >= TUNING.consistent,
        other_probability=statuses.other_probability,
        region=None if explained else statuses.level.region,
        distrusted=tuple(
            Distrusted(
                pmu,
                tuple(probes.names[k] for k in np.flatnonzero(fitted.offset & (probes.pmu == pmu))),
                MISWIRED,
            )
            for pmu in dict.fromkeys(probes.pmu[fitted.offset].tolist())
        ),
        unseen=_unseen(at_level(as_filed, TUNING), np.where(fitted.offset, np.nan, levels)),
        residuals=Residuals(probes.names, *(_residuals(one, levels) for one in (model, corrected))),
        details={
            "dispatch_error": fitted.doubt.staleness * TUNING.stale_injection,
            "impedance_error": fitted.doubt.roughness,
            "channels": statuses.level.channels,
        },
    )


def _residuals(model: Belief, levels: Floats) -> Floats:
    """The readings less the model's, without the common rotation, in the interface's units."""
    sensitivity = model.response("level", TUNING).sensitivity
    features = Features(sensitivity, valid_channels(sensitivity, levels, levels))
    apart = levels - features.rotation(sensitivity.base, levels) - sensitivity.base
    return (
        np.where(features.valid, np.where(features.is_angle, wrap(apart), apart), np.nan)
        * model.probes.to_file_units
    )


def _unseen(belief: Belief, levels: Floats) -> Unseen:
    """The switchings whose fingerprints would be lost among the model's other errors."""
    catalog, sensitivity = belief.catalog(status_prior(TUNING)), belief.response("level", TUNING).sensitivity
    valid = valid_channels(sensitivity, sensitivity.base, levels)
    rows = np.flatnonzero(
        np.isin(catalog.family, [catalog.families.index(one) for one in (LINE, CLOSE, GEN)])
    )
    faint = rows
    if valid.any():
        screen = standing_for(belief, LEVEL, catalog.sites, valid, True, False, TUNING).screen
        screen.prepare(np.arange(catalog.sites.singles))
        prints, switching = screen.prints.table, catalog.switching[rows]
        is_linear = (prints.standing[switching] <= STIFF) & (prints.witness[switching] < 0)
        faint = rows[is_linear & (screen.lengths.whole[switching] < TUNING.seen)]
    events = [catalog.event(row) for row in faint.tolist()]
    carried = [megawatts(event, belief.network, belief.point.drawn) or 0.0 for event in events]
    order = np.argsort(np.negative(carried), kind="stable").tolist()
    return Unseen(len(rows), tuple(events[k].name for k in order), tuple(round(carried[k], 1) for k in order))


def _first_quiet(recording: Recording, model: Belief) -> tuple[Floats, tuple[float, float]]:
    """Its mean readings and its span. The recording is read no further than that."""
    detector, raw, steps = StepDetector(recording.columns, TUNING.steps), History(), list[Step]()
    judge, first_s = Judge(model.probes, model.settings, TUNING, detector, raw), math.nan
    nothing = Frames(np.empty(0), np.empty((0, len(recording.columns))))
    for block in chain(recording.blocks(), [nothing]):
        if len(block.offsets):
            raw.append(block)
            first_s = float(np.fmin(first_s, block.offsets[0]))
        steps += detector.feed(block, last=block is nothing)
        known_s = detector.now_s - (0.0 if block is nothing else detector.lag_s)
        for start_s, end_s in _stretches(first_s, steps, known_s):
            end_s = min(end_s, start_s + TUNING.quiet_s[1] * judge.windows.stretch)
            is_whole = end_s < known_s or block is nothing
            if is_whole and (end_s - start_s >= TUNING.quiet_s[0] or not steps):
                levels = judge.level(start_s, end_s)
                if (np.isfinite(levels) & model.probes.informative).any():
                    return levels, (start_s, end_s)
    raise InputError(
        "no stretch of it has steady readings", "Give a recording with a second or more of them."
    )


def _stretches(first_s: float, steps: Sequence[Step], last_s: float) -> list[tuple[float, float]]:
    starts = [first_s, *(step.end_s + TUNING.settled_s[1] * (not step.gap) for step in steps)]
    return list(zip(starts, [*(step.start_s for step in steps), last_s], strict=True))
