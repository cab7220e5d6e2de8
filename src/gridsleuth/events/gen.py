"""A generator trips."""

import re

import numpy as np

from gridsleuth.events.family import ID, NUMBER, Family
from gridsleuth.model.arrays import Bools
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, station
from gridsleuth.model.moves import OFF, Moves, MoveTable
from gridsleuth.model.network import Network, Port


class GeneratorTrip(Family):
    kind, syntax, example, weight = "gen", NUMBER + ID, "gen:8#1", 12

    def table(self, network: Network, energised: Bools) -> MoveTable:
        rows = np.flatnonzero(network.connected(Port.GENERATOR) & energised[network.generators.bus])
        return MoveTable.regular(rows[:, None] + network.port_start[Port.GENERATOR], OFF)

    def of(self, network: Network, moves: Moves) -> Event:
        row = network.element_of(moves[0][0])[1]
        bus, unit = int(network.generators.bus[row]), network.unit_ids[row]
        number = int(network.buses.number[bus])
        description = f"generator {unit} at bus {station(network, bus)}, tripped"
        return Event(f"gen:{number}#{unit}", description, moves, (number,))

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        row = network.generator_index(int(match[1]), match[2] or "1")
        if not network.connected(Port.GENERATOR)[row]:
            raise InputError("that generator is out of service in the network", "Choose another generator.")
        return self.of(network, ((network.terminal(Port.GENERATOR, row), OFF),))


GEN = GeneratorTrip()
