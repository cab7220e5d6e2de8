"""What a set of PMUs can and cannot tell apart, by simulation."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike
from statistics import NormalDist
from typing import Any

import numpy as np

from gridsleuth.identify.tuning import TUNING
from gridsleuth.methods.registry import build_method
from gridsleuth.methods.training import TRAINERS, measured_channels, train
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of
from gridsleuth.parallel.executor import Executor, Progress
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.physics.probes import Probes
from gridsleuth.planning.placement_surrogate import Selection, Surrogate
from gridsleuth.planning.study_events import EventSet, Fingerprints, list_events, squared_distances
from gridsleuth.planning.study_results import Estimate, PmuLoss, Study
from gridsleuth.planning.study_tally import Tally
from gridsleuth.planning.study_trials import Trials
from gridsleuth.settings import Settings

USUAL_TRIALS = 3000  # in all, shared out by prior
USUAL_MOST_SAMPLES = 100  # of one event
MOST_SAMPLES, MOST_EVENTS = 100_000, 10_000
TRIALS_PER_TASK = 50
FALSE_ALARMS = 0.01  # of the matched filters together
# Past either of the first two, simulating each PMU's loss is too slow or too coarse.
SIMULATED_LOSS_PMUS, LARGE_BUSES, SURROGATE_CHANNELS = 12, 500, 4000
LOSSES = ("auto", "simulation", "surrogate", "off")


def study(
    network: Network,
    pmus: Iterable[int] | None = None,
    settings: Settings | None = None,
    method: str = "default",
    *,
    measure: str = "all",
    channels: Sequence[str] | None = None,
    samples: int | None = None,
    most_events: int | None = None,
    pmu_loss: str = "auto",
    model: Any = None,
    training: Mapping[str, Any] | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Study:
    """Simulate each event `samples` times, and see what the method makes of it.

    The PMUs are bus numbers, or else `channels` names what is measured. A trained method takes a `model` or its
    file; with none it is trained first, with the keywords in `training`. Other options are the method's own.
    """
    settings, executor = settings or Settings(), executor or Executor()
    settings.switching_weights("study")
    check_sizes(samples, most_events)
    if pmu_loss not in LOSSES:
        raise InputError(
            f"{pmu_loss!r} is not a choice", f"Use one of: {', '.join(LOSSES)}.", place="--pmu-loss"
        )
    if (pmus is not None and channels is None) or (model is None and channels is None):
        channels = measured_channels(network, pmus, measure)
    if model is None and method in TRAINERS:
        given = _training_settings(method, settings) | dict(training or {})
        model = train(
            network, None, method, channels=channels, seed=seed, executor=executor, progress=progress, **given
        )
    elif training:
        place = f"--{next(iter(training)).replace('_', '-')}"
        raise InputError("nothing is trained in this study", "Leave it out.", place=place)
    events = None
    if model is not None:
        method, model, channels, settings, events = _trained(
            network, method, model, channels, settings, options
        )
        options = {"model": model}
    probes = Probes.of(network, channels or ())
    point = solve_power_flow(network, settings.response)
    events = events or list_events(point, probes, settings, most_events, seed)
    fingerprints, drawn = Fingerprints(point, probes, settings), events
    prints, solved = fingerprints.of(drawn.events)
    events = drawn.take(solved)
    if not events.events:
        raise InputError(
            "no event leaves a power flow that has a solution", "Add other --kinds.", network.source
        )

    sites = tuple(dict.fromkeys(probes.pmu.tolist()))
    if pmu_loss == "auto":
        large = len(sites) > SIMULATED_LOSS_PMUS or len(network.buses) > LARGE_BUSES
        fits = method in ("default", "exhaustive") and len(probes) <= SURROGATE_CHANNELS
        pmu_loss = "surrogate" if large and fits else "simulation"
    if pmu_loss == "surrogate" and len(probes) > SURROGATE_CHANNELS:
        cause = f"the surrogate takes at most {SURROGATE_CHANNELS:,} channels"
        raise InputError(cause, "Use simulation or off.", place="--pmu-loss")
    quiet = any(not event.moves for event in events.events)
    threshold = None if quiet else NormalDist().inv_cdf(1 - FALSE_ALARMS / events.listed)
    lose = pmu_loss == "simulation"
    reconcile_once = method == "default" and len(network.buses) > LARGE_BUSES and not lose
    job = Trials(network, probes.names, settings, method, options, threshold, lose, reconcile_once)
    trials = []
    for outcome in executor.stream(job, _tasks(events, samples), seed, progress):
        if outcome.error and outcome.error.place.startswith("--"):
            raise InputError(outcome.error.cause, outcome.error.remedy, place=outcome.error.place)
        trials += outcome.result()
    if not trials:
        raise InputError("no simulation has a power flow", "Lower it.", network.source, "--load-drift")

    tally, groups = Tally(events, trials, settings.top), _groups(fingerprints, events, prints)
    losses = tally.pmu_losses() if job.lose else []
    if pmu_loss == "surrogate":
        losses = _estimated_losses(Surrogate(fingerprints, events, prints, events.weights), sites)
    results = tally.by_event(point, {e.name: k for k, group in enumerate(groups, 1) for e in group})
    tried = {row.event for row in results}
    unsolved = tuple(event for event in dict.fromkeys(drawn.events) if event not in tried)
    return Study(
        method=method,
        pmus=sites,
        channels=probes.names,
        events=results,
        sensitivity=tally.mean(tally.named),
        detected=tally.mean(tally.detected, np.array([bool(e.moves) for e in events.events])[tally.row]),
        explained=tally.mean(tally.column("explained")),
        groups=groups,
        ranks=tally.ranks(),
        calibration=tally.calibration(),
        pmu_losses=tuple(sorted(losses, key=lambda one: -one.loss.value)),
        unsolved=unsolved,
        notes=_notes(drawn, unsolved, tally),
    )


def check_sizes(samples: int | None, most_events: int | None = None) -> None:
    for flag, value, most in (
        ("--samples", samples, MOST_SAMPLES),
        ("--most-events", most_events, MOST_EVENTS),
    ):
        if value is not None and not (isinstance(value, Integral) and 1 <= value <= most):
            raise InputError(f"{value!r} is out of range", f"Give 1 to {most:,}.", place=flag)


def bank_settings(settings: Settings) -> dict[str, Any]:
    """Those that were changed. For the others a bank has its paper's defaults."""
    names = ("kinds", "response", "reference", "noise_angle", "noise_magnitude", "noise_current", "layouts")
    usual = Settings()
    return {
        name: getattr(settings, name) for name in names if getattr(settings, name) != getattr(usual, name)
    }


def _training_settings(method: str, settings: Settings) -> dict[str, Any]:
    if method == "bank":
        return bank_settings(settings) | {"test_samples": 30}
    return {"response": settings.response, "reference": settings.reference}


def _trained(
    network: Network,
    method: str,
    model: Any,
    channels: Sequence[str] | None,
    settings: Settings,
    options: Mapping[str, Any],
) -> tuple[str, Any, Sequence[str], Settings, EventSet]:
    """A trained model decides the method, the channels and the events, and some of the settings."""
    from gridsleuth.formats.detectors import read_detector
    from gridsleuth.methods.bank.bank import ModelBank

    is_file = isinstance(model, str | PathLike)
    if method == "default":
        method = read_detector(model, network).method if is_file else getattr(model, "method", "bank")
    if method == "bank" and is_file:
        model = ModelBank.load(model, network)
    own = model.channels if isinstance(model, ModelBank) else ()
    built: Any = build_method(method, network, own, settings, model=model, **options)
    if method == "bank":
        model, topologies = built.bank, built.bank.topologies.take(built.bank.topologies.prior > 0)
        if model.from_history and model.sampler.loads.history is None:
            cause = "a saved bank does not hold the load history that a study would draw from"
            raise InputError(cause, "Study the bank that `train` returns in Python.", place="--model")
        settings = replace(model.sampler.settings, kinds=None, top=settings.top)
        events, own = EventSet.given(topologies.events, topologies.prior), model.sampler.probes.names
    else:
        model, own = built, built.phasors.probes.names
        settings = replace(settings, reference=model.reference, kinds=None, max_events=None)
        events = EventSet.given([event for members in model.classes for event in members])
    if channels is not None and set(channels) != set(own):
        cause = f"the model was built for other channels ({some_of(own)})"
        raise InputError(cause, "Leave out --pmus, or train a model for these.", place="--model")
    return method, model, own, settings, events


def _tasks(events: EventSet, samples: int | None) -> dict[str, list[tuple[int, Event, int]]]:
    usual = np.clip(np.rint(USUAL_TRIALS * events.weights), 1, USUAL_MOST_SAMPLES)
    counts: Ints = np.full(len(usual), samples) if samples else usual.astype(np.int64)
    tasks: dict[str, list[tuple[int, Event, int]]] = {}
    done = 0
    for row, (event, left) in enumerate(zip(events.events, counts.tolist(), strict=True)):
        while left:
            count = min(left, TRIALS_PER_TASK - done % TRIALS_PER_TASK)
            tasks.setdefault(f"trials {done // TRIALS_PER_TASK + 1}", []).append((row, event, count))
            done, left = done + count, left - count
    return tasks


def _groups(model: Fingerprints, events: EventSet, prints: Floats) -> tuple[tuple[Event, ...], ...]:
    """Each group is within one σ of its first member. Starting from the faintest keeps the invisible together."""
    prints = prints.astype(float)
    whitened = model.covariance.whiten(np.ascontiguousarray(prints.T)).T
    alike, groups = squared_distances(prints, whitened) <= TUNING.alike**2, []
    free = np.ones(len(alike), bool)
    for head in np.argsort(np.einsum("ce,ce->e", prints, whitened).round(3), kind="stable"):
        if free[head]:
            members = np.flatnonzero(alike[head] & free)
            groups.append(tuple(dict.fromkeys(events.events[k] for k in members)))
            free &= ~np.isin(events.name_of, events.name_of[members])
    return tuple(sorted((group for group in groups if len(group) > 1), key=len, reverse=True))


def _estimated_losses(surrogate: Surrogate, sites: Sequence[int]) -> list[PmuLoss]:
    usable, pmu = surrogate.model.features.valid, surrogate.model.probes.pmu
    whole = Selection(surrogate, np.flatnonzero(usable))
    drops = {bus: whole.merit - whole.merit_without(np.flatnonzero(pmu == bus)) for bus in sites}
    return [PmuLoss(bus, Estimate(drop, math.nan, math.nan), "surrogate") for bus, drop in drops.items()]


def _notes(drawn: EventSet, unsolved: Sequence[Event], tally: Tally) -> tuple[str, ...]:
    notes = []
    if len(drawn.events) < drawn.listed:
        notes.append(
            f"{len(drawn.events):,} of {drawn.listed:,} events were drawn, by their priors; see --most-events."
        )
    if unsolved:
        notes.append(f"Left out, as no power flow exists after them: {some_of(list(map(str, unsolved)))}.")
    if np.median(tally.counts) < 5:
        notes.append("Most events had under 5 trials, so their own figures are rough; raise --samples.")
    return tuple(notes)
