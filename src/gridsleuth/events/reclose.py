"""A line opens, and closes again within two seconds."""

import re

from gridsleuth.events.branch import BranchFamily
from gridsleuth.events.family import SIZE, size_in
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network

LONGEST_DEAD_TIME_S = 2.0


class Reclosing(BranchFamily):
    kind, example, weight, action = "reclose", "reclose:4-5#1=0.5", 4, "opened and reclosed"
    syntax = rf"{BranchFamily.syntax}(?:={SIZE})?"
    lasts, field_only, fault_odds, slow_fault_odds = False, True, 10.0, 0.3

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        event = super().parse(network, match)
        return with_dead_time(event, size_in(match[4], 0.01, LONGEST_DEAD_TIME_S)) if match[4] else event


def with_dead_time(event: Event, seconds: float, sd: float | None = None) -> Event:
    return event.with_size(seconds, sd, f"{event.description} after {seconds:.2f} s", f"={seconds:.3f}")


RECLOSE = Reclosing()
