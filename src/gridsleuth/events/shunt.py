"""A shunt is switched out or in. Where a bus has several banks, `shunt:9#2` is the second and `shunt:9` is all."""

import re
from collections.abc import Callable

import numpy as np

from gridsleuth.events.family import NUMBER, Family, off_by_bus
from gridsleuth.model.arrays import Bools, Complexes
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, simultaneous, station
from gridsleuth.model.moves import OFF, Moves, MoveTable
from gridsleuth.model.network import Network, Port


def _banks(network: Network, bus: int) -> Moves:
    """The switching of each bank at a bus, in file order."""
    terminals = network.terminals_at(bus, Port.SHUNT)
    terminals = terminals[network.shunts.admittance[terminals - network.port_start[Port.SHUNT]] != 0]
    return tuple((t, OFF if network.terminal_connected[t] else bus) for t in terminals.tolist())


def _all_of(banks: Moves) -> Moves:
    """Those in service go out. If there are none, all come in."""
    return tuple(bank for bank in banks if bank[1] == OFF) or banks


class ShuntSwitch(Family):
    kind, syntax, example, weight = "shunt", rf"{NUMBER}(?:#{NUMBER})?", "shunt:9", 4

    def table(self, network: Network, energised: Bools) -> MoveTable:
        shunts = network.shunts
        usable = (energised & network.buses.in_service)[shunts.bus] & (shunts.admittance != 0)
        on = usable & shunts.in_service
        several = np.bincount(shunts.bus[on], minlength=len(energised))[shunts.bus] > 1
        singly = np.flatnonzero((on & several) | (usable & ~on))[:, None]
        destination = np.where(on[singly], OFF, shunts.bus[singly])
        one_of_them = MoveTable.regular(singly + network.port_start[Port.SHUNT], destination)
        return MoveTable.joined([off_by_bus(network, Port.SHUNT, on), one_of_them])

    def of(self, network: Network, moves: Moves) -> Event:
        bus = int(network.terminal_bus[moves[0][0]])
        number, banks = int(network.buses.number[bus]), _banks(network, bus)
        switched = [bank for bank in banks if bank in moves]
        if len(switched) > 1 and tuple(switched) != _all_of(banks):
            return simultaneous(self.of(network, (bank,)) for bank in switched)
        which = banks.index(switched[0]) + 1 if len(switched) == 1 < len(banks) else None
        name, what = (f"shunt:{number}#{which}", f"shunt {which}") if which else (f"shunt:{number}", "shunt")
        action = "out" if moves[0][1] == OFF else "in"
        return Event(name, f"{what} at bus {station(network, bus)}, switched {action}", moves, (number,))

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        bus = network.bus_index(int(match[1]))
        banks = _banks(network, bus)
        if not banks or not network.buses.in_service[bus]:
            raise InputError(f"bus {match[1]} has no shunt", "Choose another bus.")
        if match[2] and not 1 <= int(match[2]) <= len(banks):
            raise InputError(f"bus {match[1]} has no shunt {match[2]}", f"Give 1 to {len(banks)}.")
        return self.of(network, (banks[int(match[2]) - 1],) if match[2] else _all_of(banks))

    def power(self, event: Event, before: Complexes, after: Callable[[], Complexes | None]) -> None:
        return None


SHUNT = ShuntSwitch()
