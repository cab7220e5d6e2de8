"""The elements that a contingency names, whether or not they are in service now."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsleuth.events.contingency import Contingency
from gridsleuth.events.load import demands
from gridsleuth.model.arrays import Bools, Ints
from gridsleuth.model.errors import InputError
from gridsleuth.model.identities import identities
from gridsleuth.model.network import Network, Port

MOST_ELEMENTS = 60  # of one contingency
LONGEST_LABEL = 200
SWITCHED = "switched"  # the name that the RAW reader gives a switched shunt


class Switching(NamedTuple):
    terminals: Ints  # of a branch, its from end
    closes: bool = False
    bus: int | None = None  # the number of the bus that this clears


class Elements:
    """Each method raises `InputError` for what the network lacks."""

    def __init__(self, network: Network, by_file_ids: bool = False) -> None:
        self.by_file_ids = by_file_ids  # as in a `.con` file, and not as in events' names
        self.network, self._identities, self._demands = network, identities(network), demands(network)

    def bus_named(self, text: str) -> int:
        """The number of a bus, given that, or its name and base voltage."""
        if text.isascii() and text.isdigit() and len(text) < 19:
            return int(text)
        name, _, kv = " ".join(text.upper().split()).rpartition(" ")
        key = name, kv.rstrip("0").rstrip(".") if "." in kv else kv
        if len(numbers := self._by_name.get(key, [])) != 1:
            raise InputError(
                f"the network has {'several buses' if numbers else 'no bus'} named {text[:40]!r}"
            )
        return numbers[0]

    @cached_property
    def _by_name(self) -> dict[tuple[str, str], list[int]]:
        buses, numbers = self.network.buses, defaultdict[tuple[str, str], list[int]](list)
        for number, name, kv in zip(buses.number.tolist(), buses.name, buses.base_kv.tolist(), strict=True):
            numbers[" ".join(name.upper().split()), f"{kv:g}"].append(number)
        return numbers

    def branch(self, one_end: int, other_end: int, circuit: str) -> Ints:
        """With the other sections of its line, which have no breaker. `&1` is a whole multi-section line."""
        network, groups = self.network, self.network.branches.section_group
        if not circuit.startswith("&"):
            row = network.branch_index(one_end, other_end, self._counted(one_end, other_end, circuit))
            return np.flatnonzero(groups == groups[row]) if groups[row] >= 0 else np.array([row])
        near, far = (groups[network.branches_at(network.bus_index(end))] for end in (one_end, other_end))
        if len(shared := np.intersect1d(near[near >= 0], far)) != 1:
            count = "several multi-section lines" if len(shared) else "no multi-section line"
            raise InputError(f"the network has {count} between buses {one_end} and {other_end}")
        return np.flatnonzero(groups == shared[0])

    def _counted(self, one_end: int, other_end: int, circuit: str) -> str:
        """The `k` of `#k` for the file's id. They differ where an id cannot stand in a name, like a breaker's `@1`."""
        network = self.network
        near, far = (network.branches_at(network.bus_index(end)) for end in (one_end, other_end))
        rows = np.intersect1d(near, far)
        filed = [row for row in rows.tolist() if network.branches.circuit[row].upper() == circuit.upper()]
        return network.circuit_ids[filed[0]] if len(filed) == 1 and self.by_file_ids else circuit

    def windings(self, buses: list[int], circuit: str) -> Ints:
        """Of a three-winding transformer, that at the first bus first."""
        network, bus = self.network, self.network.bus_index(buses[0])
        for row in network.branches_at(bus).tolist():
            own = self._identities[row]
            if own.winding >= 0 and (own.buses, own.id) == (tuple(sorted(buses)), circuit.upper()):
                legs = network.branches_at(network.far_bus(row, bus))
                return np.append(row, legs[legs != row])
        between = ", ".join(map(str, buses))
        raise InputError(f"the network has no three-winding transformer {circuit} between buses {between}")

    def unit(self, bus: int, unit: str) -> Ints:
        return np.array([self.network.terminal(Port.GENERATOR, self.network.generator_index(bus, unit))])

    def loads(self, bus: int, which: str = "") -> Ints:
        terminals, rows = self._devices(bus, Port.LOAD)
        loads = self.network.loads
        chosen = loads.is_demand[rows] & _have_id(loads.name[rows].tolist(), which)
        return _some(terminals[chosen], f"load {which}", bus)

    def shunts(self, bus: int, which: str = "", switched: bool | None = None) -> Ints:
        """The model keeps no id of a switched shunt, so there `which` fits only a bus's single one."""
        terminals, rows = self._devices(bus, Port.SHUNT)
        names = self.network.shunts.name[rows]
        if switched is not None:
            terminals, names = (one[(names == SWITCHED) == switched] for one in (terminals, names))
        chosen = _have_id(
            [""] * len(names) if switched else names.tolist(), which and ("1" if switched else which)
        )
        if switched and which and len(terminals) > 1:
            raise InputError(f"the model does not say which switched shunt at bus {bus} is {which}")
        return _some(terminals[chosen], f"{'switched ' * bool(switched)}shunt {which}", bus)

    def bank(self, bus: int, position: int) -> Ints:
        """As in `shunt:9#2`."""
        terminals, rows = self._devices(bus, Port.SHUNT)
        banks = terminals[self.network.shunts.admittance[rows] != 0]
        return _some(
            banks[np.arange(1, len(banks) + 1) == min(position, len(banks) + 1)], f"shunt {position}", bus
        )

    def cleared(self, number: int) -> Switching:
        """A bus with one branch is lost with that line."""
        network, bus = self.network, self.network.bus_index(number)
        branches, terminals = network.branches_at(bus), network.terminals_at(bus)
        devices = terminals[terminals >= network.port_start[Port.GENERATOR]]
        everything = branches if len(branches) == 1 else np.append(branches, devices)
        return Switching(_some(everything, "element", number), bus=number)

    def _devices(self, bus: int, port: Port) -> tuple[Ints, Ints]:
        terminals = self.network.terminals_at(self.network.bus_index(bus), port)
        return terminals, terminals - self.network.port_start[port]

    def contingency(self, label: str, switchings: Iterable[Switching], weight: float = 1.0) -> Contingency:
        closes: dict[int, bool] = {}
        buses = []
        for switching in switchings:
            buses += [] if switching.bus is None else [switching.bus]
            for terminal in switching.terminals.tolist():
                if closes.setdefault(terminal, switching.closes) != switching.closes:
                    raise InputError("it both opens and closes a branch")
        if not 0 < len(closes) <= MOST_ELEMENTS:
            raise InputError(f"it switches {len(closes):,} elements, and 1 to {MOST_ELEMENTS} are possible")
        self._check_loads(set(closes))
        opened, closed = (
            tuple(self._identities[terminal] for terminal in sorted(closes) if closes[terminal] == side)
            for side in (False, True)
        )
        return Contingency(label, weight, opened, closed, tuple(buses))

    def _check_loads(self, terminals: set[int]) -> None:
        """The event `load:9` is all of a bus's load, and none has a name for one of several."""
        network = self.network
        for terminal in (one for one in terminals if network.element_of(one)[0] == Port.LOAD):
            number = int(network.buses.number[network.terminal_bus[terminal]])
            there, rows = self._devices(number, Port.LOAD)
            if not terminals.issuperset(
                there[self._demands[rows] & network.terminal_connected[there]].tolist()
            ):
                raise InputError(f"it trips only some of the loads at bus {number}")


def as_label(text: str) -> str:
    """On one line, and with nothing that a terminal would act on."""
    return " ".join("".join(one if one.isprintable() else " " for one in text[:LONGEST_LABEL]).split())


def _have_id(names: list[str], wanted: str) -> Bools:
    """Devices with no id of their own count from 1."""
    ids = [name.strip().upper() or str(position) for position, name in enumerate(names, 1)]
    return np.array([wanted.upper() in ("", one) for one in ids], bool)


def _some(terminals: Ints, what: str, bus: int) -> Ints:
    if not len(terminals):
        raise InputError(f"the network has no {what.strip()} at bus {bus}")
    return terminals
