"""Part of the load or of the output at a bus comes or goes."""

import re
from collections.abc import Callable

import numpy as np

from gridsleuth.events.family import NUMBER, SIZE, Hypotheses, Scope, Sized, Sizes, off_by_bus, size_in
from gridsleuth.model.arrays import Bools, Complexes, sum_by
from gridsleuth.model.change import Edit
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, station
from gridsleuth.model.moves import MoveTable
from gridsleuth.model.network import Network, Port

SHARE = 0.45  # of what is there: the standard deviation of the part that comes or goes
ACROSS = 0.05  # and of what is not at its power factor


class Injection(Sized):
    kind, example, weight = "injection", "injection:9=-50", 12
    parameter = "power"
    syntax = rf"{NUMBER}(?:={SIZE}(?:/{SIZE})?)?"  # MW, and Mvar
    fault_odds, reach = 0.1, (-np.inf, 0.92 / SHARE)  # to lose more is a trip

    def table(self, network: Network, energised: Bools) -> MoveTable:
        """For each bus, its generators; and then for each, its loads."""
        units, loads = network.generators, network.loads
        running = network.connected(Port.GENERATOR) & energised[units.bus] & (units.power.real != 0)
        drawing = (
            network.connected(Port.LOAD) & energised[loads.bus] & (loads.consumption(network.buses.vm) != 0)
        )
        return MoveTable.joined(
            [off_by_bus(network, Port.GENERATOR, running), off_by_bus(network, Port.LOAD, drawing)]
        )

    def hypotheses(self, scope: Scope) -> Hypotheses:
        table = self.table(scope.network, scope.energised)
        first = table.terminal[table.start[:-1]]
        power = sum_by(
            np.repeat(np.arange(table.size), np.diff(table.start)), scope.drawn[table.terminal], table.size
        )
        power = np.where(
            first < scope.network.port_start[Port.LOAD], power.real, power
        )  # a plant loses P alone
        return Hypotheses.even(table)._replace(
            sizes=Sizes(first, power[:, None] * np.array([SHARE, 1j * ACROSS]))
        )

    def sized(
        self, network: Network, terminal: int, amount: complex | None, sd: float | None = None
    ) -> Event:
        bus, base = int(network.terminal_bus[terminal]), network.base_mva
        number, what = int(network.buses.number[bus]), f"load or output at bus {station(network, bus)}"
        named = Event(
            f"injection:{number}",
            f"{what}, changed",
            (),
            (number,),
            edits=(Edit("power", terminal, amount or 0j),),
        )
        if amount is None:
            return named
        mva = amount * base
        description = f"{what}, {abs(mva.real):,.1f} MW {'more' if mva.real > 0 else 'less'} injected"
        return named.with_size(mva.real, sd and sd * base, description, f"={mva.real:.4f}/{mva.imag:.4f}")

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        table = self.table(network, np.arange(len(network.buses)) == network.bus_index(int(match[1])))
        if not table.size:
            raise InputError(f"bus {match[1]} has no load and no running generator", "Choose another bus.")
        stated = np.concatenate([network.generators.power.real, network.loads.consumption(network.buses.vm)])
        powers = stated[table.terminal - network.port_start[Port.GENERATOR]]
        largest = int(np.abs(powers).argmax())
        if match[2] is None:
            return self.sized(network, int(table.terminal[largest]), None)
        mw, own = size_in(match[2], -1e6, 1e6), complex(powers[largest])
        mvar = size_in(match[3], -1e6, 1e6) if match[3] else mw * own.imag / own.real if own.real else 0.0
        return self.sized(network, int(table.terminal[largest]), complex(mw, mvar) / network.base_mva)

    def power(self, event: Event, before: Complexes, after: Callable[[], Complexes | None]) -> None:
        return None


INJECTION = Injection()
