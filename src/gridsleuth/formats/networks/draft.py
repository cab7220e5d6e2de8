"""What every reader hands over, and the one step that checks it and makes it a network."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from gridsleuth.formats.networks.audit import Stated, audited
from gridsleuth.formats.networks.notes import listed
from gridsleuth.formats.networks.stored import complete_state
from gridsleuth.model.arrays import Bools, Ints
from gridsleuth.model.elements import Branches, Buses, Generators, Loads, Shunts
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.switchgear import Switchgear

MAX_BUSES = 2_000_000
MAX_BUS_NUMBER = 10**15
MAX_PARALLEL = 100  # circuits that one record may stand for
LEAST_IMPEDANCE = 1e-7  # pu; below this the admittance matrix loses too many digits
JUMPER_REACTANCE = 1e-6  # pu; its voltage drop is below the last digit that files print

_TABLES = ("buses", "branches", "generators", "loads", "shunts")
_UNBOUNDED = {"q_min", "q_max", "p_max"}
_UNCHECKED = {"longitude", "latitude"}
_FIX = "Correct it in the file, or export the case again."


@dataclass(kw_only=True)
class Draft:
    """A network as read: unchecked, and with bus numbers wherever the model has bus indices."""

    buses: Buses
    branches: Branches
    generators: Generators
    loads: Loads
    shunts: Shunts
    file_format: str
    base_mva: float = 100.0
    switchgear: Switchgear | None = None
    notes: list[str] = field(default_factory=list)
    places: dict[str, Sequence[str]] = field(default_factory=dict)  # by table, where each row was
    jumper_threshold: float = 0.0  # lossless lines up to this reactance were solved as having none
    estimated: dict[str, list[int]] = field(default_factory=dict)  # by table, rows whose power is not stored
    stated: Stated = field(default_factory=Stated)

    def refuse(self, table: str, faulty: Bools, cause: str, values: ArrayLike | None = None) -> None:
        """Stop at the first faulty row; `{}` in the cause stands for its value."""
        if faulty.any():
            row = int(faulty.argmax())
            place = self.places[table][row] if table in self.places else f"row {row + 1} of the {table}"
            value = "" if values is None else np.asarray(values)[row]
            raise InputError(cause.format(value), _FIX, place=place)


def check_base(base_mva: float, place: str = "") -> float:
    if not 1e-9 < base_mva < 1e9:
        raise InputError(f"the system base is {base_mva:g} MVA", "Give a positive one.", place=place)
    return base_mva


def finish(draft: Draft, source: str) -> Network:
    """Check a draft, and turn its bus numbers into indices."""
    check_base(draft.base_mva)
    _check_buses(draft)
    for table in _TABLES:
        _check_numbers(draft, table)
    _index_buses(draft)
    _settle_voltages(draft)
    jumpers = _settle_branches(draft)
    network = Network(
        **{table: getattr(draft, table) for table in _TABLES},
        base_mva=draft.base_mva,
        source=source,
        file_format=draft.file_format,
        switchgear=draft.switchgear,
        notes=tuple(dict.fromkeys(draft.notes)),
    )
    return audited(complete_state(network, jumpers, draft.estimated), draft.stated)


def _check_buses(draft: Draft) -> None:
    number = draft.buses.number
    if not len(number):
        raise InputError("the network has no buses", "Check that the whole case was exported.")
    if len(number) > MAX_BUSES:
        raise InputError(
            f"the network has more than {MAX_BUSES:,} buses, the limit", "Export a smaller part."
        )
    draft.refuse("buses", number < 0, "the bus number {} is negative", number)
    repeated = np.ones(len(number), bool)
    repeated[np.unique(number, return_index=True)[1]] = False
    draft.refuse("buses", repeated, "bus {} is defined twice", number)
    draft.refuse("buses", draft.buses.base_kv < 0, "the base voltage is {} kV", draft.buses.base_kv)


def _check_numbers(draft: Draft, table: str) -> None:
    for name, values in getattr(draft, table).columns().items():
        if values.dtype.kind in "fc" and name not in _UNCHECKED:
            faulty = np.isnan(values) if name in _UNBOUNDED else ~np.isfinite(values)
            draft.refuse(table, faulty, f"`{name}` in the {table} is not a finite number")


def _index_buses(draft: Draft) -> None:
    order = np.argsort(draft.buses.number)
    known = draft.buses.number[order]

    def indices(table: str, numbers: Ints, optional: bool = False) -> Ints:
        at = np.minimum(known.searchsorted(numbers), len(known) - 1)
        absent = (numbers == -1) & optional
        draft.refuse(table, (known[at] != numbers) & ~absent, "bus {} is not among the buses", numbers)
        return np.where(absent, -1, order[at])

    branches, generators = draft.branches, draft.generators
    draft.branches = replace(
        branches, from_bus=indices("branches", branches.from_bus), to_bus=indices("branches", branches.to_bus)
    )
    own, regulated = (
        indices("generators", generators.bus),
        indices("generators", generators.regulated_bus, True),
    )
    draft.generators = replace(generators, bus=own, regulated_bus=np.where(regulated == own, -1, regulated))
    draft.loads = replace(draft.loads, bus=indices("loads", draft.loads.bus))
    draft.shunts = replace(draft.shunts, bus=indices("shunts", draft.shunts.bus))
    if gear := draft.switchgear:
        nodes = replace(gear.nodes, bus=indices("nodes", gear.nodes.bus, optional=True))
        draft.switchgear = replace(gear, nodes=nodes)


def _settle_branches(draft: Draft) -> Bools:
    """Check the branches, and return those of zero impedance."""
    branches, buses = draft.branches, draft.buses
    one, other = buses.number[branches.from_bus], buses.number[branches.to_bus]
    draft.refuse("branches", one == other, "this branch runs from bus {} to itself", one)
    draft.refuse("branches", branches.tap <= 0, "the turns ratio is {}", branches.tap)
    size, voltage = np.abs(branches.impedance), buses.vm * np.exp(1j * buses.va)
    jumpers = (size <= draft.jumper_threshold) & (branches.impedance.real == 0) & ~branches.is_transformer
    jumpers = (jumpers & (voltage[branches.from_bus] == voltage[branches.to_bus])) | (size < LEAST_IMPEDANCE)
    if jumpers.any():
        impedance = np.where(jumpers, 1j * JUMPER_REACTANCE, branches.impedance)
        draft.branches = replace(branches, impedance=impedance)
        names = listed(f"{a}-{b}" for a, b in zip(one[jumpers], other[jumpers], strict=True))
        draft.notes.append(f"Branches of zero impedance were given {JUMPER_REACTANCE:g} pu: {names}.")
    return np.asarray(jumpers)


def _settle_voltages(draft: Draft) -> None:
    buses, generators = draft.buses, draft.generators
    unset = buses.vm <= 0
    if (unset & buses.in_service).any():
        names = listed(buses.number[unset & buses.in_service])
        draft.notes.append(f"Buses with no stored voltage start from 1 pu: {names}.")
    draft.buses = replace(buses, vm=np.where(unset, 1.0, buses.vm))
    active = generators.regulates & generators.in_service & buses.in_service[generators.bus]
    unusable = generators.setpoint <= 0
    draft.refuse("generators", active & unusable, "the voltage set-point is {} pu", generators.setpoint)
    draft.generators = replace(generators, setpoint=np.where(unusable, 1.0, generators.setpoint))
