"""How the power that each branch end draws changes with the branch's parameters, at fixed voltages."""

import numpy as np

from gridsleuth.model.arrays import Complexes, Floats
from gridsleuth.physics.power_flow import OperatingPoint


def branch_slopes(point: OperatingPoint, drawn: Complexes, vm: Floats) -> dict[str, Complexes]:
    """∂S for a relative change of each parameter, from ends first, in a state of the point's network.

    A complex change a of the series admittance draws conj(a) times its slope. An open branch has no slopes.
    """
    branches, ends = point.network.branches, point.wiring.ends
    drawn = drawn[: len(ends)]
    squares = vm[point.wiring.home[: len(ends)]] ** 2 * (drawn != 0)
    charging = -0.5j * np.concatenate([branches.charging / branches.tap**2, branches.charging]) * squares
    through = drawn - np.concatenate([branches.from_shunt, branches.to_shunt]).conj() * squares
    mutual = drawn - ends[:, 0].conj() * squares  # goes as 1/ratio, and the rest at the from end as 1/ratio²
    ratio = -mutual
    ratio[: len(branches)] -= 2 * (through - mutual)[: len(branches)]
    return {"admittance": through - charging, "charging": charging, "ratio": ratio}
