"""What a kind of event must say of itself."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints, group_rows
from gridsleuth.model.change import Parameter
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
from gridsleuth.model.moves import OFF, Moves, MoveTable
from gridsleuth.model.network import Network, Port
from gridsleuth.model.substations import Layouts

NUMBER = r"([0-9]{1,18})"
ID = r"(?:#([A-Za-z0-9]+))?"
SIZE = r"([-+]?[0-9.]{1,20}(?:e[-+]?[0-9]{1,2})?)"


class Scope(NamedTuple):
    """The state of the grid for which hypotheses are listed."""

    network: Network
    energised: Bools
    drawn: Complexes  # by each terminal
    metered: Bools  # the buses whose voltage is read
    layouts: Layouts
    slacks: Ints  # generators that must stay on their buses' numbers
    practical: bool = False  # whether priors follow how protection works, or are even as in the papers


class Sizes(NamedTuple):
    """What hypotheses edit. An amount is spread[0]·a + spread[1]·b, with a and b of unit variance."""

    terminal: Ints
    spread: Complexes


class Hypotheses(NamedTuple):
    """Every event of a family, as arrays."""

    moves: MoveTable
    log_share: Floats  # of the family's prior mass
    bus: Ints | None = None  # where given, those of one bus are looked at only if the bus could matter
    unlisted: Ints = np.empty(0, np.int64)  # buses with too many to list, for `Family.partitions`
    log_unlisted_share: float = -np.inf  # of each of those
    sizes: Sizes | None = None  # where given, `moves` only says where each acts

    @staticmethod
    def even(moves: MoveTable, bus: Ints | None = None) -> "Hypotheses":
        return Hypotheses(moves, np.full(moves.size, -np.log(max(moves.size, 1))), bus)


class Family(ABC):
    """One kind of event: its hypotheses and their priors, its name, its parser and its MW."""

    kind: str
    syntax: str  # what follows the colon
    example: str
    weight: float  # its prior mass by default, in events of a hundred
    fault_odds = 0.2  # how many times likelier it is after a fault
    slow_fault_odds = 1.0  # and again, where that outlasted the first protection
    field_only = False  # whether only the default method with a field response considers it unasked
    lasts = True

    @abstractmethod
    def table(self, network: Network, energised: Bools) -> MoveTable:
        """Every event of this kind, given which buses have a voltage."""

    @abstractmethod
    def of(self, network: Network, moves: Moves) -> Event:
        """The named event for one row of `table` or of `hypotheses`."""

    @abstractmethod
    def parse(self, network: Network, match: re.Match[str]) -> Event:
        """The event for a name that matched `syntax`."""

    def hypotheses(self, scope: Scope) -> Hypotheses:
        return Hypotheses.even(self.table(scope.network, scope.energised))

    def partitions(self, scope: Scope, bus: int, sections: Bools) -> Hypotheses:
        """At an unlisted bus, the events that part its bays in these ways. Their shares are of that bus's."""
        raise NotImplementedError

    def power(self, event: Event, before: Complexes, after: Callable[[], Complexes | None]) -> float | None:
        """The real power that the event switches, from what each terminal draws."""
        return abs(
            float(before[[terminal for terminal, _ in event.moves if terminal < len(before)]].real.sum())
        )

    def joint_power(
        self, network: Network, event: Event, before: Complexes, after: Callable[[], Complexes | None]
    ) -> float | None:
        """The same for several events of this kind, if they switch one piece of equipment."""
        return None


class Sized(Family):
    """A kind of event that changes one parameter by an unknown amount."""

    parameter: Parameter
    reach = (-np.inf, np.inf)  # of the first amplitude in `Sizes`
    field_only = True

    @abstractmethod
    def sized(
        self, network: Network, terminal: int, amount: complex | None, sd: float | None = None
    ) -> Event:
        """The named event for an edit, where `sd` is that of the amount's real part."""

    def of(self, network: Network, moves: Moves) -> Event:
        return self.sized(network, moves[0][0], None)


def size_in(text: str, least: float, most: float) -> float:
    with suppress(ValueError):
        if least <= float(text) <= most:
            return float(text)
    raise InputError(f"{text} is not a size of such an event", f"Give a number from {least:g} to {most:g}.")


def off_by_bus(network: Network, port: Port, chosen: Bools) -> MoveTable:
    """For each bus that has any, its chosen devices of one sort switched off."""
    first = network.port_start[port]
    bus = network.terminal_bus[first : first + len(chosen)]
    start, rows = group_rows(np.where(chosen, bus, -1), len(network.buses))
    return MoveTable(np.unique(start), rows + first, np.full(len(rows), OFF))
