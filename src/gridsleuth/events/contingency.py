"""The user's own list of what trips together."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridsleuth.events.bus import BUS
from gridsleuth.events.close import CLOSE
from gridsleuth.events.family import Family, Hypotheses, Scope
from gridsleuth.events.gen import GEN
from gridsleuth.events.line import LINE
from gridsleuth.events.load import LOAD, demands
from gridsleuth.events.shunt import SHUNT
from gridsleuth.model.arrays import Bools, Floats, Ints, data_frame
from gridsleuth.model.errors import warn
from gridsleuth.model.events import Event, simultaneous
from gridsleuth.model.identities import Identity, arrangement_of, terminals_of
from gridsleuth.model.moves import OFF, Moves, MoveTable
from gridsleuth.model.network import Network, Port
from gridsleuth.model.recording import some_of

if TYPE_CHECKING:
    import pandas as pd

REMEMBERED = 8  # arrangements of the network in which the elements have been found


class Contingency(NamedTuple):
    label: str
    weight: float = 1.0  # against the others of its list
    opens: tuple[Identity, ...] = ()
    closes: tuple[Identity, ...] = ()
    buses: tuple[int, ...] = ()  # the numbers of those that it clears; their elements are among `opens`
    name: str = ""  # of a single event that is no plain switching, and that the list only labels


class Skipped(NamedTuple):
    """A statement that could not be used. Its contingency, if it is in one, is left out whole."""

    place: str
    label: str
    reason: str

    def __str__(self) -> str:
        return f"{self.place}{f' ({self.label})' * bool(self.label)}: {self.reason}"


@dataclass(frozen=True, eq=False, repr=False)
class Contingencies(Family):
    """What `read_contingencies` returns, for `Settings.contingencies`."""

    listed: tuple[Contingency, ...]
    skipped: tuple[Skipped, ...]
    branches: int  # in service in the network
    source: str = ""

    kind, syntax, example, weight, fault_odds = "contingency", "", "", 0, LINE.fault_odds

    def __len__(self) -> int:
        return len(self.listed)

    def __repr__(self) -> str:
        return (
            f"<Contingencies {self.source}: {len(self):,} listed, {len(self.skipped):,} statements skipped>"
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row for each contingency, and then one for each skipped statement."""
        rows: list[dict[str, object]] = [
            {"label": one.label, "weight": one.weight, "elements": len(one.opens + one.closes)}
            for one in self.listed
        ]
        rows += [{"label": one.label, "place": one.place, "skipped": one.reason} for one in self.skipped]
        return data_frame(rows, ["label", "weight", "elements", "place", "skipped"])

    def mass(self, of_lines: float) -> float:
        """Each is as likely as one line's trip, so that a short list outbids nothing. All are no likelier than any."""
        return of_lines * min(np.count_nonzero(self._weights).item() / max(self.branches, 1), 1.0)

    @cached_property
    def _weights(self) -> Floats:
        return np.array([one.weight * bool(one.opens or one.closes) for one in self.listed], float)

    @cached_property
    def _members(self) -> tuple[list[Identity], Ints, Bools]:
        """Each element of each contingency, the place of that in the list, and whether it closes."""
        counts = [len(side) for one in self.listed for side in (one.opens, one.closes)]
        owner, closes = np.divmod(np.repeat(np.arange(len(counts)), counts), 2)
        return [element for one in self.listed for element in one.opens + one.closes], owner, closes == 1

    @cached_property
    def _found(self) -> dict[int, Ints]:
        return {}

    @cached_property
    def _by_name(self) -> dict[str, str]:
        names = ((one.name, one.label) for one in reversed(self.listed))
        return {name: label for name, label in names if name}

    @cached_property
    def _cleared(self) -> set[int]:
        return {number for one in self.listed for number in one.buses}

    def _terminals(self, network: Network) -> Ints:
        """Of each member. It is -1 for all of a contingency of which this model lacks any."""
        if (terminals := self._found.get(key := arrangement_of(network))) is None:
            elements, owner, _ = self._members
            terminals = terminals_of(network, elements)
            if len(lacking := np.unique(owner[terminals < 0])):
                labels = some_of([self.listed[k].label for k in lacking.tolist()])
                warn(f"these contingencies are left out while the model lacks an element of theirs: {labels}")
            if len(self._found) >= REMEMBERED:
                self._found.clear()
            self._found[key] = terminals = np.where(np.isin(owner, lacking), -1, terminals)
        return terminals

    def _pending(self, network: Network) -> tuple[MoveTable, Bools]:
        """For each contingency, those of its switchings that have not happened yet; and whether that is all."""
        (_, owner, closes), terminal = self._members, self._terminals(network)
        count, home = len(network.branches), network.terminal_bus
        counts = (terminal >= 0) & _nameable(network)[terminal]
        usable = np.zeros(len(terminal), bool)
        usable[counts & closes] = CLOSE.possible(network)[terminal[counts & closes]]
        usable |= counts & ~closes & network.terminal_connected[terminal]
        is_whole = np.bincount(owner[counts & ~usable], minlength=len(self)) == 0
        rows = np.repeat(np.flatnonzero(usable), 1 + (terminal[usable] < count))
        moved = terminal[rows] + count * (np.diff(rows, prepend=-1) == 0)  # a branch's far end follows it
        start = owner[rows].searchsorted(np.arange(len(self) + 1))
        return MoveTable(start, moved, np.where(closes[rows], home[moved], OFF)), is_whole

    def _possible(self, network: Network, energised: Bools) -> tuple[MoveTable, Floats]:
        table = self._pending(network)[0]
        live = _count_by_row(table, energised[network.terminal_bus[table.terminal]])
        rows = np.flatnonzero(live * self._weights)
        return table.take(rows), self._weights[rows]

    def table(self, network: Network, energised: Bools) -> MoveTable:
        return self._possible(network, energised)[0]

    def hypotheses(self, scope: Scope) -> Hypotheses:
        table, weights = self._possible(scope.network, scope.energised)
        return Hypotheses(table, np.log(weights) - np.log(self._weights.sum() or 1.0))

    def of(self, network: Network, moves: Moves) -> Event:
        """Named by its parts, like any events at once."""
        left, parts, home, nameable = dict(moves), list[Event](), network.terminal_bus, _nameable(network)
        for bus in dict.fromkeys(home[list(left)].tolist()):
            if network.buses.number[bus] in self._cleared:
                table = BUS.table(network, np.arange(len(network.buses)) == bus)
                own = table.terminal[nameable[table.terminal]].tolist()
                if own and all(left.get(terminal) == OFF for terminal in own):
                    parts.append(BUS.of(network, table.moves(0)))
                    left = {terminal: to for terminal, to in left.items() if terminal not in own}
        by_bus: dict[tuple[Port, int], Moves] = {}
        for terminal, to in sorted(left.items()):
            port, row = network.element_of(terminal)
            if port == Port.FROM:
                parts.append((LINE if to == OFF else CLOSE).at(network, row))
            elif port == Port.GENERATOR:
                parts.append(GEN.of(network, ((terminal, to),)))
            elif port != Port.TO:
                key = port, int(home[terminal])
                by_bus[key] = (*by_bus.get(key, ()), (terminal, to))
        parts += [
            (LOAD if port == Port.LOAD else SHUNT).of(network, own) for (port, _), own in by_bus.items()
        ]
        return simultaneous(parts)

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        raise NotImplementedError  # its events are named, and so parsed, by their parts

    def label_of(self, network: Network, event: Event) -> str | None:
        """That of the first contingency that makes this change. One that applies whole goes before one that is left."""
        if event.name in self._by_name:
            return self._by_name[event.name]
        home, nameable = network.terminal_bus, _nameable(network)
        is_plain = all(terminal < len(home) and to in (OFF, home[terminal]) for terminal, to in event.moves)
        if not (is_plain and event.lasts and event.moves) or event.edits:
            return None
        moved = [terminal for terminal, _ in event.moves if nameable[terminal]]
        table, is_whole = self._pending(network)
        shared = _count_by_row(table, np.isin(table.terminal, moved))
        rows = np.flatnonzero((shared == len(moved)) & (shared == np.diff(table.start)) & (shared > 0))
        return self.listed[rows[is_whole[rows].argmax()]].label if len(rows) else None


def _count_by_row(table: MoveTable, chosen: Bools) -> Ints:
    return np.diff(np.concatenate([[0], np.cumsum(chosen)])[table.start])


def _nameable(network: Network) -> Bools:
    """The terminals that an event of their own can switch. The others draw nothing, or go with their bus."""
    rest = np.ones(network.port_start[Port.LOAD], bool)
    return np.concatenate([rest, demands(network), network.shunts.admittance != 0])
