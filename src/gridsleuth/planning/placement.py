"""Choosing PMU sites, by any of the three methods."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from inspect import signature
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from gridsleuth.events import parse_switching
from gridsleuth.methods.bank.method import stage
from gridsleuth.methods.training import measured_channels
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of
from gridsleuth.parallel.executor import Executor, Progress
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.physics.probes import Probes
from gridsleuth.planning.placement_search import SiteSearch
from gridsleuth.planning.placement_sites import ChosenSites, Site, check_request, site_prices
from gridsleuth.planning.placement_surrogate import Surrogate
from gridsleuth.planning.study import bank_settings, check_sizes, study
from gridsleuth.planning.study_events import MOST_EVENTS, Fingerprints, list_events
from gridsleuth.planning.study_results import Study
from gridsleuth.settings import Settings

if TYPE_CHECKING:
    from gridsleuth.planning.bank_placement import BankPlacement
    from gridsleuth.planning.lp_placement import LpPlacement

MOST_CELLS = 80_000_000  # candidate channels times events, and times chosen channels
FEWEST_EVENTS = 500
QUANTITIES = {
    "default": "estimated sensitivity",
    "bank": "sensitivity",
    "lp": "identifiability, pu",
}


@dataclass(frozen=True)
class Step(Site):
    reached: float  # `Placement.quantity`, with this PMU and all before it
    gain: float


@dataclass(frozen=True, eq=False, repr=False)
class Placement(ChosenSites):
    method: str
    steps: tuple[Step, ...]  # the gain curve: existing PMUs, and then the new ones by falling worth
    study: Study | None = None  # of the default identifier with these PMUs; a bank tests its own
    details: "BankPlacement | LpPlacement | None" = None

    @property
    def quantity(self) -> str:
        return QUANTITIES[self.method]

    @property
    def mean_sensitivity(self) -> float:
        """From simulations that played no part in the choice; NaN if there were none."""
        return float(getattr(self.study or self.details, "mean_sensitivity", np.nan))

    def to_dict(self) -> dict[str, Any]:
        return (self.details.to_dict() if self.details else {}) | {
            "pmus": self.pmus,
            "mean_sensitivity": self.mean_sensitivity,
            "interval": list(self.study.sensitivity[1:]) if self.study else None,
            "method": self.method,
            "cost": sum(step.cost for step in self.steps),
            "quantity": self.quantity,
            "steps": [asdict(step) for step in self.steps],
        }

    def __repr__(self) -> str:
        lines = [f"PMUs at {','.join(map(str, self.pmus))}."]
        if self.study:
            lines += [f"Mean sensitivity in simulation: {self.study.sensitivity}."]
        elif self.method == "bank":
            lines += [f"The bank's mean sensitivity in simulation: {self.mean_sensitivity:.3f}."]
        lines += [repr(self.details)] if self.method == "lp" else []
        lines += ["", f"  PMU      bus      cost  phasors  {self.quantity:>21}       gain"]
        digits = "3g" if self.method == "lp" else "4f"
        for k, step in enumerate(self.steps, 1):
            cost = "existing" if step.existing else f"{step.cost:g}"
            reached = f"{step.reached:21.{digits}}  {step.gain:+9.{digits}}".replace("+nan", "").replace(
                "nan", ""
            )
            lines.append(f"{k:5}  {step.bus:7}  {cost:>8}  {len(step.channels) // 2:7}  {reached}".rstrip())
        return "\n".join(lines)


@dataclass(frozen=True)
class _Request:
    """What every method is told. Each field is the argument of `place` with the same name."""

    existing: list[int]
    forbidden: list[int]
    costs: Mapping[int, float]
    budget: float | None
    weights: Any
    measure: str
    max_channels: int | None


def place(
    network: Network,
    count: int | None = None,
    existing: Iterable[int] = (),
    settings: Settings | None = None,
    method: str = "default",
    *,
    forbidden: Iterable[int] = (),
    costs: Any = None,
    budget: float | None = None,
    weights: Any = None,
    measure: str = "all",
    max_channels: int | None = None,
    samples: int | None = None,
    confirm: bool = True,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Placement:
    """Choose `count` sites in all, and confirm them by a study with `samples` simulations of each event.

    `costs` is a mapping or a table of bus and cost, and `weights` one of event and weight; both default to 1.
    `max_channels` counts a PMU's phasors, its voltage included. Other options go to `place_by_bank`, or to
    `place_lp`, which takes a `target` in place of the count.
    """
    from gridsleuth.formats.site_costs import site_costs

    if method not in QUANTITIES:
        remedy = f"Use one of: {', '.join(QUANTITIES)}."
        raise InputError(f"{method!r} is not a method of placement", remedy, place="--method")
    check_sizes(samples)
    settings, installed = settings or Settings(), list(dict.fromkeys(map(int, existing)))
    settings.switching_weights("place")
    prices = {} if costs is None else site_costs(costs, network)
    request = _Request(installed, list(forbidden), prices, budget, weights, measure, max_channels)
    if method == "lp":
        placement = _by_lp(network, count, request, settings, options)
    elif count is None:
        raise InputError("the number of PMUs is missing", "Give it, existing ones included.", place="--count")
    elif method == "bank":
        running = {"test_samples": samples, "seed": seed, "executor": executor, "progress": progress}
        return _by_bank(network, count, request, bank_settings(settings) | running, options)
    else:
        _refuse(method, options)
        placement = _by_surrogate(network, count, request, settings, seed, stage(progress, 0, 1 + confirm))
    if not confirm or not placement.steps:
        return placement
    confirmed = study(
        network,
        settings=settings,
        channels=placement.channels,
        samples=samples,
        pmu_loss="off",
        seed=seed,
        executor=executor,
        progress=stage(progress, 1, 2),
    )
    return replace(placement, study=confirmed)


def _refuse(method: str, options: Iterable[str]) -> None:
    for option in options:
        flag = f"--{option.replace('_', '-')}"
        raise InputError(f"the {method} method has no such option", "Leave it out.", place=flag)


def _by_surrogate(
    network: Network, count: int, request: _Request, settings: Settings, seed: int, progress: Progress | None
) -> Placement:
    from gridsleuth.formats.training_tables import event_weights

    price = site_prices(network, request.existing, request.forbidden, request.costs)
    funds = check_request(
        price, request.existing, count, request.budget, request.measure, request.max_channels
    )
    by_name = {} if request.weights is None else event_weights(request.weights, network)
    channels = measured_channels(network, price, request.measure)
    held = count * min(len(channels) / len(price), 2 * (request.max_channels or np.inf))
    if len(channels) * max(FEWEST_EVENTS, held) > MOST_CELLS:
        cause = f"{count} PMUs among {len(channels):,} candidate channels is past the limit of placement"
        raise InputError(cause, "Forbid more sites, or place fewer PMUs.", network.source)
    point, probes = solve_power_flow(network, settings.response), Probes.of(network, channels)
    most = MOST_CELLS // len(channels)
    wanted = [parse_switching(network, name, "place") for name, weight in by_name.items() if weight > 1]
    events = list_events(point, None, settings, most if most < MOST_EVENTS else None, seed, wanted)
    model = Fingerprints(point, probes, settings)
    prints, solved = model.of(events.events)
    events = events.take(solved)
    if absent := sorted({event.name for event in wanted} - {event.name for event in events.events}):
        warn(f"--weights: {some_of(absent)} cannot count, being of another kind or without a power flow")
    weights = events.weights * [by_name.get(event.name, 1.0) for event in events.events]
    if not weights.sum():
        raise InputError("no event that has a power flow has any weight", "Check --kinds and --weights.")

    def report(done: int) -> None:
        if progress:
            progress(done, 2 * count)

    surrogate = Surrogate(model, events, prints, weights / weights.sum())
    currents = None if request.max_channels is None else request.max_channels - 1
    search = SiteSearch(network, surrogate, price, request.existing, funds, currents, report)
    chosen = search.run(count)
    if len(chosen) < count:
        warn(f"the budget pays for only {len(chosen)} of the {count} PMUs")
    start, order = search.in_order(chosen)
    steps = [
        Step(
            bus,
            bus in request.existing,
            price[bus],
            tuple(probes.names[k] for k in chosen[bus]),
            now,
            now - last,
        )
        for (_, last), (bus, now) in pairwise([(0, start), *order])
    ]
    return Placement("default", tuple(steps))


def _by_bank(
    network: Network, count: int, request: _Request, given: dict[str, Any], options: dict[str, Any]
) -> Placement:
    from gridsleuth.methods.bank.method import train_bank
    from gridsleuth.planning.bank_placement import place_by_bank

    if "training_samples" in options:
        options["samples"] = options.pop("training_samples")
    _refuse("bank", sorted(options.keys() - signature(train_bank).parameters.keys()))
    placed = place_by_bank(network, count, **vars(request), **given | options)
    steps = (
        Step(s.bus, s.existing, s.cost, s.channels, s.weighted_sensitivity, s.gain) for s in placed.steps
    )
    return Placement("bank", tuple(steps), details=placed)


def _by_lp(
    network: Network, count: int | None, request: _Request, settings: Settings, options: dict[str, Any]
) -> Placement:
    from gridsleuth.planning.lp_placement import place_lp

    _refuse("lp", [name for name in ("budget", "weights", "max_channels") if vars(request)[name] is not None])
    _refuse("lp", sorted(options.keys() - {"target", "machines", "events", "set_aside", "weak_below"}))
    price = site_prices(network, request.existing, request.forbidden, request.costs)
    check_request(
        price, request.existing, len(price) if count is None else count, None, request.measure, None
    )
    placed = place_lp(
        network,
        count=count,
        existing=request.existing,
        currents=request.measure == "all",
        forbidden=request.forbidden,
        costs=request.costs,
        **options,
    )
    # The program does not say what each existing PMU gives, only what they reach together.
    reached = [*[np.nan] * len(placed.existing), placed.start, *placed.gains]
    steps = []
    for bus, (last, now) in zip(placed.pmus, pairwise(reached), strict=True):
        channels = tuple(measured_channels(network, [bus], request.measure))
        steps.append(Step(bus, bus in placed.existing, price.get(bus, 1.0), channels, now, now - last))
    return Placement("lp", tuple(steps), details=placed)
