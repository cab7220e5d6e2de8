"""A branch's series impedance changes, as when a series capacitor is bypassed."""

from gridsleuth.events.branch import SizedBranchFamily


class ImpedanceChange(SizedBranchFamily):
    kind, example, weight = "impedance", "impedance:4-5#1=2", 2
    parameter = "admittance"
    action, fault_odds, spread, limits = "impedance changed", 0.2, (0.5, 0.04j), (0.01, 100.0)

    reach = (-1.5, 8.0)  # factors from 4 down to a fifth; a larger one is a trip

    def size_of(self, amount: float) -> tuple[float, float, str]:
        factor = 1 / (1 + amount)
        return factor, factor**2, f"by a factor of {factor:.2f}"

    def amount_of(self, size: float) -> float:
        return 1 / size - 1


IMPEDANCE = ImpedanceChange()
