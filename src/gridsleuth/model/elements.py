"""The tables of a network: per unit on the system base, radians, and bus indices counted from 0."""

from dataclasses import dataclass

import numpy as np

from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints, Strings, Table, optional, required


@dataclass(frozen=True, eq=False, kw_only=True)
class Buses(Table):
    number: Ints = required(int)
    name: Strings = optional("")
    base_kv: Floats = optional(0.0)  # line to line; 0 where the file gives none
    vm: Floats = optional(1.0)  # as stored in the file
    va: Floats = optional(0.0)
    is_slack: Bools = optional(False)
    in_service: Bools = optional(True)
    is_star: Bools = optional(False)  # the fictitious centre of a three-winding transformer
    area: Ints = optional(1)
    substation: Ints = optional(-1)  # sections that a coupler can join share a label; -1: none
    longitude: Floats = optional(np.nan)
    latitude: Floats = optional(np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class Branches(Table):
    """A pi section behind an ideal transformer of ratio tap·exp(j·shift) at the from end.

    Half the charging lies at each end of the pi section. The end shunts lie directly at the buses, outside
    the ideal transformer, and open with the branch.
    """

    from_bus: Ints = required(int)
    to_bus: Ints = required(int)
    impedance: Complexes = required(complex)
    charging: Floats = optional(0.0)
    from_shunt: Complexes = optional(0j)
    to_shunt: Complexes = optional(0j)
    tap: Floats = optional(1.0)
    shift: Floats = optional(0.0)
    in_service: Bools = optional(True)
    is_transformer: Bools = optional(False)
    rating: Floats = optional(0.0)  # apparent power; 0: unknown
    circuit: Strings = optional("")  # the file's id; see `Network.circuit_ids`
    section_group: Ints = optional(-1)  # the sections of one multi-section line share a number; -1: none
    name: Strings = optional("")


@dataclass(frozen=True, eq=False, kw_only=True)
class Generators(Table):
    bus: Ints = required(int)
    power: Complexes = required(complex)
    setpoint: Floats = optional(1.0)  # voltage magnitude at the regulated bus
    regulates: Bools = optional(True)  # False: a fixed reactive output
    regulated_bus: Ints = optional(-1)  # -1: its own
    q_min: Floats = optional(-np.inf)
    q_max: Floats = optional(np.inf)
    p_max: Floats = optional(np.inf)
    rating: Floats = optional(0.0)  # the machine's own base; 0: unknown
    reactance: Floats = optional(0.0)  # source reactance on the machine's own base; 0: unknown
    in_service: Bools = optional(True)
    unit: Strings = optional("")  # the file's id; see `Network.unit_ids`
    name: Strings = optional("")


@dataclass(frozen=True, eq=False, kw_only=True)
class Loads(Table):
    """Each consumes power + current·|V| + admittance·|V|², all three given as P + jQ at 1 pu."""

    bus: Ints = required(int)
    power: Complexes = required(complex)
    current: Complexes = optional(0j)
    admittance: Complexes = optional(0j)
    in_service: Bools = optional(True)
    is_demand: Bools = optional(True)  # False: an HVDC, FACTS or boundary injection, which holds its power
    name: Strings = optional("")

    def consumption(self, bus_vm: Floats) -> Complexes:
        vm = bus_vm[self.bus]
        return np.asarray(self.power + vm * (self.current + vm * self.admittance), dtype=complex)


@dataclass(frozen=True, eq=False, kw_only=True)
class Shunts(Table):
    bus: Ints = required(int)
    admittance: Complexes = required(complex)  # G + jB; a capacitor has B > 0
    in_service: Bools = optional(True)
    name: Strings = optional("")
