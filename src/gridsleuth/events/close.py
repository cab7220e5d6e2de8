"""A line or transformer closes."""

from gridsleuth.events.branch import BranchFamily


class LineClosing(BranchFamily):
    kind, example, weight, action = "close", "close:4-5#1", 5, "closed"
    closes = True


CLOSE = LineClosing()
