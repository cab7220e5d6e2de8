"""All load at a bus trips."""

import re

import numpy as np

from gridsleuth.events.family import NUMBER, Family, off_by_bus
from gridsleuth.model.arrays import Bools
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, station
from gridsleuth.model.moves import Moves, MoveTable
from gridsleuth.model.network import Network, Port


def demands(network: Network) -> Bools:
    """The loads that such a trip takes, if they are in service."""
    loads = network.loads
    return np.asarray(loads.is_demand & ((loads.power != 0) | (loads.current != 0) | (loads.admittance != 0)))


class LoadTrip(Family):
    kind, syntax, example, weight = "load", NUMBER, "load:9", 12

    def table(self, network: Network, energised: Bools) -> MoveTable:
        chosen = network.connected(Port.LOAD) & demands(network) & energised[network.loads.bus]
        return off_by_bus(network, Port.LOAD, chosen)

    def of(self, network: Network, moves: Moves) -> Event:
        bus = int(network.terminal_bus[moves[0][0]])
        number = int(network.buses.number[bus])
        return Event(f"load:{number}", f"load at bus {station(network, bus)}, tripped", moves, (number,))

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        table = self.table(network, np.arange(len(network.buses)) == network.bus_index(int(match[1])))
        if not table.size:
            raise InputError(f"bus {match[1]} has no load", "Choose another bus.")
        return self.of(network, table.moves(0))


LOAD = LoadTrip()
