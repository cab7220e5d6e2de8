"""The work that one step may take, counted in exact solutions, so that the same input gives the same answer."""

from gridsleuth.identify.tuning import Tuning


class Budget:
    """All the searches of a step draw on it. Each round of one gets a `share`, and a few solutions in any case."""

    def __init__(self, tuning: Tuning, buses: int, exact: bool, events: int, unlimited: bool = False) -> None:
        scale = float("inf") if unlimited else events * (tuning.textbook_work if exact else 1.0)
        self.tuning, self.listed = tuning, scale * tuning.listed_work
        self.share = max(
            scale * tuning.search_work / (buses + tuning.overhead_buses), events * tuning.least_share
        )
        self.left = max(tuning.step_work[0] * self.share, tuning.step_work[1])

    def spend(self, solutions: float) -> None:
        self.left -= solutions

    @property
    def is_spent(self) -> bool:
        return self.left <= 0

    @property
    def next_share(self) -> float:
        return max(min(self.share, self.left), 0.5 * self.tuning.least_share)
