"""No lasting change."""

import re
from collections.abc import Callable

from gridsleuth.events.family import Family
from gridsleuth.model.arrays import Bools, Complexes
from gridsleuth.model.events import NO_CHANGE, Event
from gridsleuth.model.moves import Moves, MoveTable
from gridsleuth.model.network import Network


class NoChange(Family):
    kind, syntax, example, weight = "none", "", "none", 15
    fault_odds, slow_fault_odds = 3.0, 0.3

    def table(self, network: Network, energised: Bools) -> MoveTable:
        return MoveTable.of([()])

    def of(self, network: Network, moves: Moves) -> Event:
        return NO_CHANGE

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        return NO_CHANGE

    def power(self, event: Event, before: Complexes, after: Callable[[], Complexes | None]) -> None:
        return None


NONE = NoChange()
