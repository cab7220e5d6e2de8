"""What a bus split does in the DC model (Zhou and Zhu, section III)."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from gridsleuth.events import parse_event
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network
from gridsleuth.model.results import data_frame
from gridsleuth.physics.dc import LEAST_DETOUR, DcModel

if TYPE_CHECKING:
    import pandas as pd


class BusCoupling(NamedTuple):
    """How the grid answers when terminals of one bus run ahead of it in angle, by y each.

    The angles change by `angles @ y`, and the terminals then draw `drawn + stiffness @ y`. In a split, y is
    the gap between the sections for the terminals that move, and 0 for the others.
    """

    terminals: Ints
    susceptance: Floats  # 0 for a device
    far: Ints  # a device's is the bus itself
    angles: Floats
    drawn: Floats
    stiffness: Floats

    @staticmethod
    def of(model: DcModel, terminals: Iterable[int]) -> "BusCoupling":
        listed, count = np.array(list(terminals), np.int64), len(model.flows)
        home, is_end = model.network.terminal_bus, listed < 2 * count
        susceptance = np.where(is_end, model.susceptance[listed % count], 0.0)
        far = home[np.where(is_end, (listed + count) % (2 * count), listed)]
        pushed = np.zeros((len(model.angles), len(listed)))
        pushed[far, np.arange(len(listed))] += susceptance
        pushed[home[listed[0]]] -= susceptance
        angles = model.solve(pushed)
        stiffness = np.diag(susceptance) - pushed.T @ angles
        return BusCoupling(listed, susceptance, far, angles, model.drawn[listed], stiffness)

    def gap(self, moved: Floats) -> float | None:
        """The angle at which the terminals marked 1 balance among themselves; None if they form an island."""
        stiffness = float(moved @ self.stiffness @ moved)
        if abs(stiffness) <= LEAST_DETOUR * (np.abs(self.susceptance) @ moved):
            return None
        return -float(moved @ self.drawn) / stiffness


@dataclass(frozen=True, eq=False, repr=False)
class SplitSensitivity:
    """The DC changes that a split causes, in per unit and radians. The slack generator keeps its angle."""

    network: Network
    event: Event
    angle_change: Floats  # by bus, and last the new section's, counted from the bus's angle before
    flow_change: Floats  # by branch, at the from end

    def to_frame(self) -> "pd.DataFrame":
        """The change of each bus's angle, in degrees. The new section has the next free number."""
        numbers = self.network.buses.number
        return data_frame(
            {"bus": np.append(numbers, numbers.max() + 1), "angle_change": np.degrees(self.angle_change)}
        )

    def flows_frame(self) -> "pd.DataFrame":
        """The change of each branch's flow, in MW."""
        numbers, branches = self.network.buses.number, self.network.branches
        ends = {"from_bus": numbers[branches.from_bus], "to_bus": numbers[branches.to_bus]}
        change = self.flow_change * self.network.base_mva
        return data_frame(ends | {"circuit": self.network.circuit_ids, "flow_change": change})

    def __repr__(self) -> str:
        angle, flow = np.degrees(np.abs(self.angle_change).max()), np.abs(self.flow_change).max()
        return f"<{self.event} moves angles by up to {angle:.3g}° and flows by {flow * self.network.base_mva:.4g} MW>"


@dataclass(frozen=True, eq=False, repr=False)
class SplitEquivalent:
    """The grid after a split, on the old buses alone: matrix·θ = injections, in per unit."""

    event: Event
    matrix: "csc_array[np.float64]"
    injections: Floats  # with those that stand for phase shifters
    lines: tuple[tuple[int, int, float], ...]  # bus numbers and susceptance of what replaces the new section

    def to_frame(self) -> "pd.DataFrame":
        return data_frame(list(self.lines), ["from_bus", "to_bus", "susceptance"])

    def __repr__(self) -> str:
        return f"<Equivalent of {self.event} on {len(self.injections)} buses; new lines: {len(self.lines)}>"


def split_sensitivity(grid: Network | DcModel, event: Event | str) -> SplitSensitivity:
    """The changes in angles and flows, from the factors before the split. Pass a `DcModel` to reuse those."""
    model, event, section, gap = _resolve(grid, event)
    network, count = model.network, len(model.flows)
    bus, lead = network.terminal_bus[section.terminals[0]], np.full(len(section.terminals), gap)
    change = section.angles @ lead
    drawn = np.zeros(len(model.drawn))
    drawn[section.terminals] = section.susceptance * gap
    flows = model.flow_matrix @ change + drawn[:count] - drawn[count : 2 * count]
    change = np.append(change, change[bus] + gap)
    if 2 * count + model.slack[model.island[bus]] in section.terminals:
        change -= gap * np.append(model.island == model.island[bus], True)
    return SplitSensitivity(network, event, change, flows)


def split_equivalent(grid: Network | DcModel, event: Event | str) -> SplitEquivalent:
    """Kron's reduction of the new section: B − d·u·uᵀ, where u = e_bus − Σ (b/d)·e_far and d = Σ b."""
    model, event, section, _ = _resolve(grid, event)
    network, total = model.network, section.susceptance.sum()
    if abs(total) <= LEAST_DETOUR * np.abs(section.susceptance).sum():
        raise InputError("the section's reactances cancel, so it has no equivalent", place=f"event {event}")
    pull = np.bincount(section.far, section.susceptance, len(model.angles))
    u = -pull / total
    u[network.terminal_bus[section.terminals[0]]] += 1
    column = csc_array(u[:, None])
    moved_injection = total * (u @ model.angles) - section.drawn.sum()
    numbers = network.buses.number.tolist()
    lines = tuple(
        (numbers[one], numbers[other], float(pull[one] * pull[other] / total))
        for one, other in combinations(np.flatnonzero(pull).tolist(), 2)
    )
    matrix = csc_array(model.matrix - total * (column @ column.T))
    return SplitEquivalent(event, matrix, model.matrix @ model.angles - moved_injection * u, lines)


def _resolve(grid: Network | DcModel, given: Event | str) -> tuple[DcModel, Event, BusCoupling, float]:
    model = grid if isinstance(grid, DcModel) else DcModel(grid)
    event = parse_event(model.network, given) if isinstance(given, str) else given
    place = f"event {event}"
    if event.kind not in ("split", "line"):
        raise InputError("this is not a split of one bus", "Write it like split:13/14#1,load.", place=place)
    # An opened line is a section that holds one of its ends and nothing else.
    moves = event.moves[:1] if event.kind == "line" else event.moves
    section = BusCoupling.of(model, (terminal for terminal, _ in moves if terminal < len(model.drawn)))
    live = model.island[section.far[0]] >= 0
    gap = section.gap(np.ones(len(section.terminals))) if live else None
    if gap is None:
        remedy = "The DC sensitivities need both sections to stay joined to the grid."
        raise InputError("this leaves an island", remedy, place=place)
    return model, event, section, gap
