"""A transformer's ratio changes."""

from gridsleuth.events.branch import SizedBranchFamily
from gridsleuth.model.arrays import Bools
from gridsleuth.model.network import Network


class TapChange(SizedBranchFamily):
    kind, example, weight, action = "tap", "tap:4-7#1=0.0125", 5, "ratio changed"
    parameter = "ratio"
    fault_odds, spread, limits = 0.02, (0.018, 0j), (-0.5, 0.5)

    def possible(self, network: Network) -> Bools:
        return super().possible(network) & network.branches.is_transformer

    def size_of(self, amount: float) -> tuple[float, float, str]:
        return amount, 1.0, f"by {100 * amount:+.2f} %"

    def amount_of(self, size: float) -> float:
        return size


TAP = TapChange()
