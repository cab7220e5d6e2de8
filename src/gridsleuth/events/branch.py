"""What the families of events on one branch share."""

import re
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gridsleuth.events.family import ID, NUMBER, SIZE, Family, Hypotheses, Scope, Sized, Sizes, size_in
from gridsleuth.model.arrays import Bools, Complexes, Ints, group_rows
from gridsleuth.model.change import Edit
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, level, simultaneous
from gridsleuth.model.moves import OFF, Moves, MoveTable
from gridsleuth.model.network import Network, Port

LONE_WINDING = 0.1  # the odds that one winding switches, against the whole transformer


def _equipment(network: Network, rows: Ints) -> Ints:
    """A label that the windings of a transformer share, or the sections of a line. Other branches have -1."""
    branches, is_star = network.branches, network.buses.is_star
    near, far, sections = branches.from_bus[rows], branches.to_bus[rows], branches.section_group[rows]
    star = np.where(is_star[far], far, np.where(is_star[near], near, -1))
    return np.where(sections >= 0, len(is_star) + sections, star)


class BranchFamily(Family):
    syntax = rf"{NUMBER}-{NUMBER}{ID}"
    action: str
    closes = False

    def possible(self, network: Network) -> Bools:
        branches, bus_on = network.branches, network.buses.in_service
        usable = bus_on[branches.from_bus] & bus_on[branches.to_bus] & (branches.from_bus != branches.to_bus)
        return np.asarray(usable & (branches.in_service != self.closes))

    def switching(self, network: Network, rows: Ints) -> MoveTable:
        ends = np.column_stack([rows, rows + len(network.branches)])
        return MoveTable.regular(ends, network.terminal_bus[ends] if self.closes else OFF)

    def table(self, network: Network, energised: Bools) -> MoveTable:
        live = energised[network.branches.from_bus] | energised[network.branches.to_bus]
        return self.switching(network, np.flatnonzero(self.possible(network) & live))

    def hypotheses(self, scope: Scope) -> Hypotheses:
        """A three-winding transformer switches as one, mostly, and the sections of a line with no breaker always."""
        network, table = scope.network, self.table(scope.network, scope.energised)
        rows = table.terminal[table.start[:-1]]
        label, sections = _equipment(network, rows), network.branches.section_group[rows]
        if not scope.practical or (label < 0).all():
            return Hypotheses.even(table)
        start, members = group_rows(label, label.max() + 1)
        groups = [members[first:end] for first, end in pairwise(np.unique(start)) if end - first > 1]
        weights = np.ones(len(rows))
        for group in groups:
            weights[group] = np.where(sections[group] >= 0, 0.0, LONE_WINDING)
        alone = np.flatnonzero(weights)
        together = MoveTable.of(sum(map(table.moves, group), ()) for group in groups)
        weights = np.concatenate([weights[alone], np.ones(len(groups))])
        return Hypotheses(MoveTable.joined([table.take(alone), together]), np.log(weights / weights.sum()))

    def at(self, network: Network, branch: int) -> Event:
        return self.of(network, self.switching(network, np.array([branch])).moves(0))

    def of(self, network: Network, moves: Moves) -> Event:
        if len(moves) > 2:
            return simultaneous(self.of(network, moves[k : k + 2]) for k in range(0, len(moves), 2))
        row, branches = moves[0][0], network.branches
        near, far = int(branches.from_bus[row]), int(branches.to_bus[row])
        numbers = int(network.buses.number[near]), int(network.buses.number[far])
        circuit = network.circuit_ids[row]
        what = "transformer" if branches.is_transformer[row] else "line"
        description = (
            f"{what} {network.bus_label(near)} to {network.bus_label(far)}, circuit {circuit}"
            f"{level(network, near, far)}, {self.action}"
        )
        name = f"{self.kind}:{numbers[0]}-{numbers[1]}#{circuit}"
        return Event(name, description, moves, numbers, lasts=self.lasts)

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        row = network.branch_index(int(match[1]), int(match[2]), match[3] or "1")
        if not BranchFamily.possible(self, network)[row]:
            state = "in service" if network.connected(Port.FROM)[row] else "out of service"
            raise InputError(
                f"that branch, or a bus of it, is {state} in the network", "Choose another branch."
            )
        return self.at(network, row)

    def power(self, event: Event, before: Complexes, after: Callable[[], Complexes | None]) -> float | None:
        """At its from end, while it is closed."""
        drawn = after() if self.closes else before
        return None if drawn is None else abs(float(drawn[event.moves[0][0]].real))

    def joint_power(
        self, network: Network, event: Event, before: Complexes, after: Callable[[], Complexes | None]
    ) -> float | None:
        """All that enters a three-winding transformer or a multi-section line, while it is closed."""
        ends = np.array([terminal for terminal, _ in event.moves], np.int64)
        labels = np.unique(_equipment(network, ends[ends < len(network.branches)]))
        if len(labels) != 1 or labels[0] < 0 or (drawn := after() if self.closes else before) is None:
            return None
        # At a star point or between two sections, what leaves one branch enters the next.
        return float(np.maximum(np.bincount(network.terminal_bus[ends], drawn[ends].real), 0.0).sum())


class SizedBranchFamily(BranchFamily, Sized):
    syntax = rf"{BranchFamily.syntax}(?:={SIZE})?"
    spread: tuple[complex, complex]  # as in `Sizes`
    limits: tuple[float, float]  # of a size that is given

    @abstractmethod
    def size_of(self, amount: float) -> tuple[float, float, str]:
        """The size, how fast it grows with the amount, and words for it."""

    @abstractmethod
    def amount_of(self, size: float) -> float:
        """The inverse of that."""

    def hypotheses(self, scope: Scope) -> Hypotheses:
        table = self.table(scope.network, scope.energised)
        spread = np.tile(np.array(self.spread, complex), (table.size, 1))
        return Hypotheses.even(table)._replace(sizes=Sizes(table.terminal[table.start[:-1]], spread))

    def of(self, network: Network, moves: Moves) -> Event:
        return self.sized(network, moves[0][0], None)

    def sized(
        self, network: Network, terminal: int, amount: complex | None, sd: float | None = None
    ) -> Event:
        edit = Edit(self.parameter, terminal, amount or 0j)
        event = replace(super().of(network, ((terminal, OFF),)), moves=(), edits=(edit,))
        if amount is None:
            return event
        size, slope, words = self.size_of(amount.real)
        return event.with_size(size, sd and sd * slope, f"{event.description} {words}", f"={size:.6f}")

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        row = super().parse(network, match).edits[0].terminal
        if not self.possible(network)[row]:
            raise InputError("that branch is no transformer", "Choose a transformer.")
        return self.sized(network, row, self.amount_of(size_in(match[4], *self.limits)) if match[4] else None)

    def power(self, event: Event, before: Complexes, after: Callable[[], Complexes | None]) -> float:
        return abs(float(before[event.edits[0].terminal].real))
