"""A line or transformer opens."""

from gridsleuth.events.branch import BranchFamily


class LineTrip(BranchFamily):
    kind, example, weight, action = "line", "line:4-5#1", 45, "opened"
    fault_odds = 1.0


LINE = LineTrip()
