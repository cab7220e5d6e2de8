"""The set-up of a bank, and the fit of a copula to each topology's samples."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from gridsleuth.methods.bank.copulas import Copulas
from gridsleuth.methods.bank.features import Features
from gridsleuth.methods.bank.loads import History, LoadModel
from gridsleuth.methods.bank.sampling import Sampler
from gridsleuth.methods.bank.topologies import Topologies, list_topologies
from gridsleuth.model.arrays import Bools, Ints
from gridsleuth.model.channels import Channel
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network, Port
from gridsleuth.model.recording import some_of
from gridsleuth.parallel.executor import Executor, Progress
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.physics.probes import IA, VA, VM, F, Probes
from gridsleuth.settings import Settings

PAPER_SAMPLES, PAPER_NOISE_ANGLE, PAPER_NOISE_MAGNITUDE = 4600, 0.01, 1e-3
LEAST_SAMPLES, MOST_SAMPLES = 100, 200_000
MOST_MARGINALS = 150_000  # each has a table of 6 kB
MOST_CELLS = 100_000_000  # in all covariances together, and in one topology's samples


def check_samples(count: Any, flag: str, least: int) -> int:
    if not (isinstance(count, Integral) and least <= int(count) <= MOST_SAMPLES):
        raise InputError(f"{count!r} is out of range", f"Give {least} to {MOST_SAMPLES:,}.", place=flag)
    return int(count)


@dataclass(frozen=True, eq=False)
class Design:
    """All that decides a bank, except its samples."""

    sampler: Sampler
    features: Features
    topologies: Topologies

    def fit(
        self, samples: int, seed: int, executor: Executor, progress: Progress | None, used: int = 0
    ) -> tuple["Design", Copulas, Ints]:
        """The design without the topologies that mostly have no power flow, its copulas, and failure counts.

        `used` is how many features will be used together, if not all.
        """
        samples, size, events = (
            check_samples(samples, "--samples", LEAST_SAMPLES),
            len(self.features),
            self.topologies.events,
        )
        if len(events) * size > MOST_MARGINALS or max(len(events) * size, samples) * size > MOST_CELLS:
            cause = f"{len(events):,} topologies by {size:,} fitted quantities is past the limit of a bank"
            raise InputError(cause, "Use --measure voltages, fewer PMU sites, or fewer --events.")
        used = used or len(self.features.chosen(np.ones(len(self.features.probes), bool)))
        if samples < 4 * used:
            cause = f"{samples} samples are too few for the covariance of {used} quantities"
            raise InputError(cause, f"Give {4 * used} or more.", place="--samples")
        job = _Fit(self.sampler, self.features, samples, seed)
        items = {f"fit {row}, {event}": event for row, event in enumerate(events)}
        results = [outcome.result() for outcome in executor.run(job, items, seed, progress)]
        failed, kept = (np.array([result.pop(key) for result in results]) for key in ("failed", "kept"))
        if not (kept * self.topologies.prior).any():
            remedy = "Lower --injection-spread, or check the load history."
            raise InputError("under these loads, most power flows have no solution", remedy)
        design = replace(self, topologies=self.topologies.take(kept))
        if not kept.all():
            gone = some_of([str(event) for event in self.topologies.take(~kept).events])
            warn(f"left out topologies for which most power flows have no solution: {gone}")
        return design, Copulas.joined([result for result in results if result]), failed


@dataclass(frozen=True, eq=False)
class _Fit:
    sampler: Sampler
    features: Features
    count: int
    seed: int

    def __call__(self, event: Event, _: np.random.Generator) -> dict[str, Any]:
        """Every topology gets the same loads and noise, so that two fits differ only as the physics does."""
        readings = self.sampler.draw(event.moves, self.count, np.random.default_rng(self.seed))
        counts = {"failed": self.count - len(readings), "kept": 2 * len(readings) >= self.count}
        if not counts["kept"]:
            return counts
        return counts | Copulas.fit(self.features.values(readings, np.arange(len(self.features)))).arrays()


def design_bank(
    network: Network,
    channels: Sequence[str],
    *,
    injection_spread: float = 0.2,
    load_correlation: float = 0.0,
    load_history: Any = None,
    events: str | Iterable[str] | None = None,
    priors: Any = None,
    reference_pmu: int | None = None,
    lone_parts: bool = True,
    **settings: Any,
) -> Design:
    """`settings` are those of `Settings`, with the paper's response and noise by default."""
    paper: dict[str, Any] = {
        "response": "textbook",
        "noise_angle": PAPER_NOISE_ANGLE,
        "noise_magnitude": PAPER_NOISE_MAGNITUDE,
    }
    stated = Settings(**paper | {name: value for name, value in settings.items() if value is not None})
    if unknown := [name for name in channels if not Channel.parse(name)]:
        raise InputError(f"not a channel: {some_of(unknown)}", "Name channels like vm_4, va_4 and im_4_5_1.")
    loads, point = LoadModel(injection_spread, load_correlation), solve_power_flow(network, stated.response)
    if load_history is not None:
        from gridsleuth.formats.training_tables import read_load_history

        loads = replace(loads, history=History.of(point, read_load_history(load_history, network)))
    sampler = Sampler(
        point, Probes.of(network, [str(Channel.parse(name)) for name in channels]), stated, loads
    )
    topologies = list_topologies(sampler, events)
    if stated.kinds is not None:
        topologies = topologies.with_kinds(stated.kind_weights())
    if priors is not None:
        from gridsleuth.formats.training_tables import event_weights

        topologies = topologies.reweighted(event_weights(priors, network))
    names = [sampler.probes.names[k] for k in np.flatnonzero(_informative(sampler, topologies))]
    sampler = replace(sampler, probes=Probes.of(network, names))
    features = _features(sampler, reference_pmu, lone_parts)
    if not len(features):
        remedy = "Add a PMU, or measure currents too."
        raise InputError("these channels read the same under every topology", remedy, place="--pmus")
    return Design(sampler, features, topologies)


def _informative(sampler: Sampler, topologies: Topologies) -> Bools:
    """Not frequencies, and not a magnitude that a generator holds in every topology."""
    point, probes = sampler.point, sampler.probes
    network, held = point.network, np.zeros(len(point.vm), bool)
    moved = {terminal for event in topologies.events for terminal, _ in event.moves}
    for row in np.flatnonzero(
        np.isfinite(point.setpoint) & (sampler.settings.response == "textbook")
    ).tolist():
        bus = network.generators.bus[row]
        held[bus] |= not moved & {network.terminal(Port.GENERATOR, row), network.terminal(Port.METER, bus)}
    if not all(sampler.keeps_whole(event.moves) for event in topologies.events):
        held[:] = False
    is_held = (probes.quantity == VM) & ~probes.in_bay & held[point.wiring.home[probes.terminal]]
    return np.asarray((probes.quantity != F) & ~is_held)


def _features(sampler: Sampler, reference_pmu: int | None, lone_parts: bool) -> Features:
    """The reference is a voltage angle, at the slack if it has a PMU; failing that, the largest current's.

    A busbar's goes before a bay's, which has no angle while its branch is open.
    """
    point, probes = sampler.point, sampler.probes
    base, bus = sampler.solver.readings(probes), point.wiring.home[probes.terminal]
    is_angle = np.isin(probes.quantity, (VA, IA))
    usable, reference = is_angle & np.isfinite(base), -1
    if len(set(point.island[bus[usable]])) > 1:
        raise InputError("the PMUs are in separate islands", "Train a bank for each island.", place="--pmus")
    if reference_pmu is not None:
        usable &= probes.pmu == reference_pmu
        if sampler.settings.reference == "slack":
            raise InputError("this contradicts --reference slack", "Leave it out.", place="--reference-pmu")
        if not usable.any():
            cause = f"no angle is measured at bus {reference_pmu}"
            raise InputError(cause, "Name one of the PMUs.", place="--reference-pmu")
    if usable.any() and sampler.settings.reference == "free":
        size = np.abs(point.drawn).take(probes.terminal, mode="clip")
        merit = np.where(
            probes.quantity == VA, 1e9 + point.network.buses.is_slack[bus] - 2 * probes.in_bay, size
        )
        reference = int(np.where(usable, merit, -1).argmax())
        base = base - base[reference] * is_angle
    return Features(probes, reference, np.nan_to_num(base), lone_parts)
