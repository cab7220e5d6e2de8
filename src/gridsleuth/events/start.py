"""A generator that was out of service runs. No step is taken for this, but a model may lack it."""

import re
from collections.abc import Callable

import numpy as np

from gridsleuth.events.family import ID, NUMBER, SIZE, Hypotheses, Scope, Sized, Sizes, size_in
from gridsleuth.model.arrays import Bools, Complexes
from gridsleuth.model.change import Edit
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, station
from gridsleuth.model.moves import OFF, MoveTable
from gridsleuth.model.network import Network, Port

LOADING = np.array([0.7, 0.2j])  # of its capacity: the standard deviations of its P and Q
PLACEHOLDER = 90.0  # pu; a larger capacity is none


class Start(Sized):
    kind, example, weight = "start", "start:8#1=120", 0
    parameter = "power"
    reach = (0.0, np.inf)
    syntax = rf"{NUMBER}{ID}(?:={SIZE}(?:/{SIZE})?)?"

    def table(self, network: Network, energised: Bools) -> MoveTable:
        rows = np.flatnonzero(~network.generators.in_service & energised[network.generators.bus])
        return MoveTable.regular(rows[:, None] + network.port_start[Port.GENERATOR], OFF)

    def hypotheses(self, scope: Scope) -> Hypotheses:
        table = self.table(scope.network, scope.energised)
        units = scope.network.generators.take(table.terminal - scope.network.port_start[Port.GENERATOR])
        capacity = np.where(
            units.p_max < PLACEHOLDER, units.p_max, np.maximum(np.abs(units.power), units.rating)
        )
        return Hypotheses.even(table)._replace(sizes=Sizes(table.terminal, capacity[:, None] * LOADING))

    def sized(
        self, network: Network, terminal: int, amount: complex | None, sd: float | None = None
    ) -> Event:
        row, base = network.element_of(terminal)[1], network.base_mva
        bus, unit = int(network.generators.bus[row]), network.unit_ids[row]
        number, what = (
            int(network.buses.number[bus]),
            f"generator {unit} at bus {station(network, bus)}, running",
        )
        edit = Edit("power", terminal, complex(network.generators.power[row]) if amount is None else amount)
        mva = edit.amount * base
        named = Event(f"start:{number}#{unit}", what, (), (number,), edits=(edit,))
        return named.with_size(
            mva.real, sd and sd * base, f"{what} at {mva.real:,.1f} MW", f"={mva.real:.4f}/{mva.imag:.4f}"
        )

    def parse(self, network: Network, match: re.Match[str]) -> Event:
        row = network.generator_index(int(match[1]), match[2] or "1")
        if network.generators.in_service[row]:
            raise InputError("that generator is in service in the network", "Choose another generator.")
        mva = match[3] and complex(*(size_in(part or "0", -1e6, 1e6) for part in (match[3], match[4])))
        amount = mva / network.base_mva if isinstance(mva, complex) else None
        return self.sized(network, network.terminal(Port.GENERATOR, row), amount)

    def power(self, event: Event, before: Complexes, after: Callable[[], Complexes | None]) -> None:
        return None


START = Start()
