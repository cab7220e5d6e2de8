"""All that the physics needs of an event."""

from dataclasses import replace
from typing import Literal, NamedTuple

from gridsleuth.model.breakers import switched
from gridsleuth.model.moves import Moves
from gridsleuth.model.network import Network, Port

Parameter = Literal["power", "ratio", "admittance"]


class Edit(NamedTuple):
    """A parameter that changes by `amount`.

    `power` is P + jQ more injected by a generator or load, which is in service afterwards. `ratio` and `admittance`
    are relative changes of a branch's tap and of its series admittance, and `terminal` is its from end.
    """

    parameter: Parameter
    terminal: int
    amount: complex


class Change(NamedTuple):
    moves: Moves = ()  # a PMU's voltage is taken at a terminal too, and can move
    edits: tuple[Edit, ...] = ()
    lasts: bool = True  # False: undone within seconds, so that only the first frames show it

    @property
    def is_empty(self) -> bool:
        return not (self.moves or self.edits)

    @property
    def lasting(self) -> "Change":
        return self if self.lasts else Change()

    def apply(self, network: Network) -> Network:
        """The network that it leaves."""
        moves, edits, _ = self.lasting
        return switched(edited(network, edits), moves)


def edited(network: Network, edits: tuple[Edit, ...]) -> Network:
    for parameter, terminal, amount in edits:
        port, row = network.element_of(terminal)
        if parameter == "power":
            name, sign = ("generators", 1) if port == Port.GENERATOR else ("loads", -1)
            devices = getattr(network, name)
            power, in_service = devices.power.copy(), devices.in_service.copy()
            power[row], in_service[row] = in_service[row] * power[row] + sign * amount, True
            network = replace(network, **{name: replace(devices, power=power, in_service=in_service)})
        else:
            tap, impedance = network.branches.tap.copy(), network.branches.impedance.copy()
            if parameter == "ratio":
                tap[row] *= 1 + amount.real
            else:
                impedance[row] /= 1 + amount
            network = replace(network, branches=replace(network.branches, tap=tap, impedance=impedance))
    return network
