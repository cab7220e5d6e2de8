"""Placing PMUs for a target identifiability: equation (8) of Piaquadio, Wu and Zhou, and the exact program.

A PMU adds a fixed amount to the squared distance between each two topologies' nominal readings. So with σ
saying which sites are taken, the target is one linear constraint per pair: has + adds·σ ≥ ε².
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import pdist

from gridsleuth.methods.separation.circuit import CircuitModel, Machines
from gridsleuth.methods.separation.phasors import Phasors, stacked
from gridsleuth.methods.separation.problem import Selection
from gridsleuth.methods.separation.topologies import Outages, group_twins
from gridsleuth.methods.separation.uncertainty import check_number
from gridsleuth.methods.separation.wording import twin_remarks
from gridsleuth.model.arrays import Bools, Complexes, Floats
from gridsleuth.model.channels import pmu_channels
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of
from gridsleuth.model.results import data_frame

if TYPE_CHECKING:
    import pandas as pd

ROUND_ABOVE = 0.3  # the paper's
MAX_ENTRIES = 50_000_000  # pairs times sites
ROWS_AT_ONCE = 200
MILP_SECONDS = 60.0
SLACK = 1e-6  # of ε², so that a solver's tolerance cannot leave a pair just short


@dataclass(frozen=True)
class Sites:
    """New PMUs, and the identifiability that they and the existing measurements give."""

    added: tuple[int, ...]
    cost: float
    identifiability: float


@dataclass(frozen=True)
class BlockingPair:
    pair: tuple[Event, Event]
    at_most: float  # their distance with a PMU at every allowed site


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LpPlacement:
    target: float | None
    existing: tuple[int, ...]
    start: float  # the identifiability before any PMU is added
    ceiling: float  # and with one at every allowed site
    relaxed: Mapping[int, float]  # the linear program's σ, where it is above 0
    rounded: Sites  # the paper's rule, which can miss the target
    repaired: Sites  # after re-checking: sites added until the target is met, and needless ones dropped
    exact: Sites  # by the mixed-integer program, in order of falling gain
    optimal: bool  # False if that ran out of time, and `exact` is only the best known
    gains: tuple[float, ...]  # the identifiability after each site of `exact`
    blocking: tuple[BlockingPair, ...]  # the placements meet the target for every other pair
    classes: tuple[tuple[Event, ...], ...]
    set_aside: tuple[Event, ...]

    @property
    def pmus(self) -> tuple[int, ...]:
        return self.existing + self.exact.added

    @property
    def reachable(self) -> bool:
        return not self.blocking

    def to_dict(self) -> dict[str, Any]:
        return {
            "pmus": list(self.pmus),
            "identifiability": self.exact.identifiability,
            "target": self.target,
            "reachable": self.reachable,
            "start": self.start,
            "ceiling": self.ceiling,
            "relaxed": {str(bus): share for bus, share in self.relaxed.items()},
            **{name: asdict(getattr(self, name)) for name in ("rounded", "repaired", "exact")},
            "optimal": self.optimal,
            "gains": list(self.gains),
            "blocking_pairs": [{"pair": list(map(str, b.pair)), "at_most": b.at_most} for b in self.blocking],
            "indistinguishable": [list(map(str, members)) for members in self.classes if len(members) > 1],
            "set_aside": list(map(str, self.set_aside)),
        }

    def to_frame(self) -> "pd.DataFrame":
        """The added PMUs of the exact placement, each with the identifiability so far."""
        gain = np.diff([self.start, *self.gains])
        return data_frame({"bus": self.exact.added, "identifiability": self.gains, "gain": gain})

    def __repr__(self) -> str:
        lines = [
            f"Identifiability is {self.start:.4g} pu now, and {self.ceiling:.4g} pu with every allowed site."
        ]
        if self.blocking:
            pairs = [f"{b.pair[0]} and {b.pair[1]} ({b.at_most:.3g})" for b in self.blocking]
            lines.append(f"The target of {self.target:g} pu is out of reach for {some_of(pairs, 10)}.")
            lines.append("The placements below meet it for every other pair.")
        names = "Rounded LP", "Re-checked", "Exact MILP" if self.optimal else "Best found in the time allowed"
        for name, sites in zip(names, (self.rounded, self.repaired, self.exact), strict=True):
            added = ", ".join(map(str, sites.added)) or "nothing"
            lines.append(f"{name}: add {added} (cost {sites.cost:g}), for {sites.identifiability:.4g} pu.")
        return "\n".join(lines + twin_remarks(self.classes, self.set_aside))


def place_lp(
    network: Network,
    target: float | None = None,
    *,
    count: int | None = None,
    existing: Iterable[int] = (),
    channels: Sequence[str] = (),
    currents: bool = False,
    site_channels: Mapping[int, Sequence[str]] | None = None,
    forbidden: Iterable[int] = (),
    costs: Mapping[int, float] | None = None,
    machines: Machines | None = None,
    response: str = "textbook",
    events: Outages | None = None,
    set_aside: Outages | None = None,
    weak_below: float | None = None,
) -> LpPlacement:
    """The cheapest PMUs that reach an identifiability of `target` pu, or the best `count` PMUs in all.

    `existing` are buses with a PMU, and `channels` anything else that is measured, such as generator currents.
    A PMU reads its bus's voltage and, with `currents`, its branches' currents, unless `site_channels` says
    otherwise for that bus. A site costs 1 unless `costs` lists it. Lines are weak as the present measurements
    see them, or as all sites would if there are none.
    """
    check_number("--target", target)
    existing, forbidden, costs = tuple(dict.fromkeys(existing)), set(forbidden), dict(costs or {})
    if (target is None) == (count is None):
        raise InputError("the lp method needs one goal", "Give either --target or --count.", place="--method")
    if count is not None and not (isinstance(count, Integral) and count >= max(len(existing), 1)):
        remedy = f"Give {max(len(existing), 1)} or more: it includes the existing PMUs."
        raise InputError(f"{count!r} is too few", remedy, place="--count")
    for number in (*existing, *forbidden, *costs):
        network.bus_index(number)
        check_number("--costs", costs.get(number), zero=True, below=1e12)
    buses = network.buses
    every = list(dict.fromkeys([*buses.number[buses.in_service & ~buses.is_star].tolist(), *existing]))
    reads = {bus: pmu_channels(network, [bus], currents) for bus in every} | dict(site_channels or {})
    present = list(dict.fromkeys([*channels, *(name for bus in existing for name in reads[bus])]))
    phasors = Phasors.of(network, [*present, *(name for bus in every for name in reads[bus])])
    circuit = CircuitModel(network, machines, response)
    selection = Selection.of(
        circuit, Phasors.of(network, present) if present else phasors, events, set_aside, weak_below
    )
    sites = [bus for bus in every if bus not in forbidden and bus not in existing]
    if math.comb(len(selection.topologies), 2) * len(sites) > MAX_ENTRIES:
        cause = f"pairs of topologies times sites pass the limit of {MAX_ENTRIES:,}"
        raise InputError(cause, "List fewer --events, or forbid more sites.", network.source)
    nominal = circuit.nominal(phasors, selection.topologies)
    classes = group_twins(nominal)
    nominal = nominal[[members[0] for members in classes]]
    column = {name: k for k, name in enumerate(phasors.probes.names[::2])}

    def squared(names: Iterable[str]) -> Floats:
        return _squared_distances(nominal[:, [column[name] for name in names if name in column]])

    adds = np.zeros((math.comb(len(classes), 2), len(sites)))
    for k, bus in enumerate(sites):
        adds[:, k] = squared(name for name in reads[bus] if name not in present)
    cover = _Cover(squared(present), adds, np.array([float(costs.get(bus, 1.0)) for bus in sites]))
    ceiling = cover.has + adds.sum(axis=1)
    blocked = np.zeros(len(ceiling), bool) if target is None else ceiling < target**2
    if target is None:
        relaxed, rounded, repaired, exact, optimal = cover.best(min((count or 0) - len(existing), len(sites)))
    else:
        relaxed, rounded, repaired, exact, optimal = cover.cheapest(target**2, ~blocked)

    def described(rows: Sequence[int]) -> Sites:
        return Sites(tuple(sites[k] for k in rows), float(cover.cost[list(rows)].sum()), cover.reached(rows))

    order = cover.by_gain(exact, ~blocked)
    named = tuple(tuple(selection.topologies[k] for k in members) for members in classes)
    first, second = np.triu_indices(len(classes), 1)
    return LpPlacement(
        target=target,
        existing=existing,
        start=cover.reached([]),
        ceiling=math.sqrt(ceiling.min()),
        relaxed={sites[k]: float(relaxed[k]) for k in np.flatnonzero(relaxed > 1e-9)},
        rounded=described(np.flatnonzero(rounded).tolist()),
        repaired=described(np.flatnonzero(repaired).tolist()),
        exact=described(order),
        optimal=optimal,
        gains=tuple(cover.reached(order[: k + 1]) for k in range(len(order))),
        blocking=tuple(
            BlockingPair((named[first[p]][0], named[second[p]][0]), math.sqrt(ceiling[p]))
            for p in np.argsort(ceiling, kind="stable")[: blocked.sum()]
        ),
        classes=named,
        set_aside=tuple(selection.set_aside),
    )


def _squared_distances(readings: Complexes) -> Floats:
    if not readings.shape[1]:
        return np.zeros(math.comb(len(readings), 2))
    return np.asarray(pdist(stacked(readings), "sqeuclidean"))


@dataclass(frozen=True)
class _Cover:
    """Both goals return σ, its rounding, the repaired rounding, the exact choice, and whether that is proven."""

    has: Floats
    adds: Floats
    cost: Floats

    def reached(self, rows: Sequence[int]) -> float:
        return round(math.sqrt((self.has + self.adds[:, list(rows)].sum(axis=1)).min()), 12)

    def by_gain(self, taken: Bools, pairs: Bools) -> list[int]:
        left, order, level, adds = np.flatnonzero(taken).tolist(), [], self.has[pairs], self.adds[pairs]
        while left:
            order.append(left.pop(int((level[:, None] + adds[:, left]).min(axis=0, initial=np.inf).argmax())))
            level = level + adds[:, order[-1]]
        return order

    def cheapest(self, level: float, pairs: Bools) -> tuple[Floats, Bools, Bools, Bools, bool]:
        short = pairs & (self.has < level)
        # Each pair's constraint, scaled to share·σ ≥ 1.
        share = self.adds[short] / (level - self.has[short])[:, None]
        if not len(share):
            nothing = np.zeros(len(self.cost), bool)
            return nothing * 0.0, nothing, nothing, nothing, True
        relaxed, _ = _solve(self.cost, share, np.ones(len(share)), False)
        rounded = relaxed > ROUND_ABOVE
        repaired = self._repaired(share, rounded)
        # For whole sites nothing above 1 counts, and saying so tightens the program's bounds.
        capped = np.minimum(share, 1 + SLACK)
        choice, optimal = _solve(self.cost, capped, np.minimum(1 + SLACK, capped.sum(axis=1)), True)
        exact = self._repaired(share, choice > 0.5)
        return relaxed, rounded, repaired, min(exact, repaired, key=lambda taken: self.cost @ taken), optimal

    def _repaired(self, share: Floats, taken: Bools) -> Bools:
        taken = taken.copy()
        while not taken.all() and (lacking := np.maximum(1 - share @ taken, 0)).any():
            worth = np.minimum(share, lacking[:, None]).sum(axis=0) / np.maximum(self.cost, 1e-12)
            taken[np.where(taken, -1, worth).argmax()] = True
        for site in sorted(np.flatnonzero(taken), key=lambda site: -self.cost[site]):
            taken[site] = (share @ taken - share[:, site]).min() < 1
        return taken

    def best(self, count: int) -> tuple[Floats, Bools, Bools, Bools, bool]:
        """The last variable is ε², as a share of its ceiling. Costs play no part."""
        sites, top = len(self.cost), max((self.has + self.adds.sum(axis=1)).min(), 1e-18)
        short = self.has <= top
        has, adds = self.has[short] / top, self.adds[short] / top
        objective, budget = (
            np.append(np.zeros(sites), -1.0),
            LinearConstraint([[1] * sites + [0]], count, count),
        )

        def solved(gains: Floats, whole: bool) -> tuple[Floats, Bools, bool]:
            rows = np.column_stack([gains, -np.ones(len(has))])
            choice, optimal = _solve(objective, rows, -has, np.arange(sites + 1) < sites * whole, budget)
            return choice[:-1], np.argsort(np.argsort(-choice[:-1], kind="stable")) < count, optimal

        relaxed, rounded, _ = solved(adds, False)
        repaired = _swapped(has, adds, rounded)
        _, exact, optimal = solved(np.minimum(adds, (has + adds @ relaxed).min() + SLACK), True)
        return relaxed, rounded, repaired, max(exact, repaired, key=lambda s: (has + adds @ s).min()), optimal


def _swapped(has: Floats, adds: Floats, taken: Bools) -> Bools:
    """Exchange one site for another, for as long as that helps the closest pair."""
    taken, improved = taken.copy(), not taken.all()
    while improved:
        improved = False
        for site in np.flatnonzero(taken):
            level = has + adds @ taken
            after = np.where(taken, -1, ((level - adds[:, site])[:, None] + adds).min(axis=0))
            if after.max() > level.min() * (1 + SLACK):
                taken[site], taken[after.argmax()], improved = False, True, True
    return taken


def _solve(
    cost: Floats, rows: Floats, least: Floats, whole: bool | Bools, *further: LinearConstraint
) -> tuple[Floats, bool]:
    """Minimise cost·x over 0 ≤ x ≤ 1 with rows x ≥ least, taking in the rows as they turn out to bind."""
    active = np.argsort(rows.sum(axis=1) - least, kind="stable")[:ROWS_AT_ONCE]
    choice, deadline = np.zeros(len(cost)), monotonic() + MILP_SECONDS
    while True:
        result = milp(
            cost,
            integrality=np.broadcast_to(whole, len(cost)).astype(int),
            bounds=Bounds(0, 1),
            constraints=[LinearConstraint(rows[active], least[active]), *further],
            options={"time_limit": max(deadline - monotonic(), 0.01)},
        )
        choice = choice if result.x is None else np.asarray(result.x)
        spare = rows @ choice - least
        spare[active] = 0.0
        if not result.success or spare.min() > -1e-9:
            return choice, bool(result.success)
        active = np.append(active, np.argsort(spare, kind="stable")[: min((spare < 0).sum(), ROWS_AT_ONCE)])
