"""Channel names, and where in a network each one measures."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network, Port

QUANTITIES = ("vm", "va", "im", "ia", "p", "q", "f")
ANGLES = ("va", "ia")

_AT_BUS = re.compile(r"(vm|va|f)_([0-9]{1,18})", re.IGNORECASE)
_AT_TERMINAL = re.compile(r"(im|ia|p|q)_([0-9]{1,18})_([0-9]{1,18}|gen)(?:_([a-z0-9]+))?", re.IGNORECASE)
# The circuit is not optional here: `va_4_5` could as well be the angle between two buses.
_IN_BAY = re.compile(r"(vm|va)_([0-9]{1,18})_([0-9]{1,18})_([a-z0-9]+)", re.IGNORECASE)


@dataclass(frozen=True)
class Channel:
    """One measured quantity. Buses are the file's numbers.

    A voltage with a `to_bus` is a bay voltage, taken on the line's side of the breaker.
    """

    quantity: str
    bus: int
    to_bus: int | None = None  # None with a circuit: a generator
    circuit: str | None = None  # None: a quantity of the bus itself

    @staticmethod
    @lru_cache(maxsize=1 << 15)
    def parse(name: str) -> "Channel | None":
        """The channel that a column name stands for, or None if it is not a channel name."""
        if match := _AT_BUS.fullmatch(name.strip()):
            return Channel(match[1].lower(), int(match[2]))
        if match := _AT_TERMINAL.fullmatch(name.strip()) or _IN_BAY.fullmatch(name.strip()):
            to_bus = int(match[3]) if match[3].isdigit() else None
            return Channel(match[1].lower(), int(match[2]), to_bus, match[4] or "1")
        return None

    @property
    def place(self) -> str:
        """The name without its quantity: `4`, `4_5_1` or `4_gen_1`."""
        if self.circuit is None:
            return str(self.bus)
        return f"{self.bus}_{'gen' if self.to_bus is None else self.to_bus}_{self.circuit}"

    def __str__(self) -> str:
        return f"{self.quantity}_{self.place}"

    def terminal(self, network: Network) -> int:
        """The terminal at which this channel measures; a bus's own quantities are taken at its meter."""
        try:
            bus = network.bus_index(self.bus)
            if self.circuit is None:
                return network.terminal(Port.METER, bus)
            if self.to_bus is None:
                return network.terminal(Port.GENERATOR, network.generator_index(self.bus, self.circuit))
            branch = network.branch_index(self.bus, self.to_bus, self.circuit)
        except InputError as error:
            raise error.within("", f"channel {self}") from None
        return network.terminal(Port.FROM if network.branches.from_bus[branch] == bus else Port.TO, branch)


def pmu_channels(
    network: Network, buses: Iterable[int], currents: bool = True, bays: bool = False
) -> list[str]:
    """The channels of PMUs at these bus numbers: the voltage, and the current in each branch.

    With `bays`, the voltage is read in each branch's bay instead of on the busbar.
    """
    channels, parts = [], ("vm", "va") * bays + ("im", "ia") * currents
    for number in dict.fromkeys(buses):
        bus = network.bus_index(number)
        channels += [Channel("vm", number), Channel("va", number)] * (not bays)
        for branch in network.branches_at(bus):
            far = int(network.buses.number[network.far_bus(branch, bus)])
            channels += [Channel(part, number, far, network.circuit_ids[branch]) for part in parts]
    return [str(channel) for channel in channels]
