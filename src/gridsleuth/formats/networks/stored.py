"""Recovers from a solved case's voltages what its file does not store: converter powers and jumper flows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridsleuth.formats.networks.groups import join_groups
from gridsleuth.model.arrays import Bools, Complexes, Ints, sum_by
from gridsleuth.model.network import Network, Port

SOLVED_MVA = 2.0  # a case counts as solved if four buses in five balance this well


def complete_state(network: Network, jumpers: Bools, estimated: Mapping[str, list[int]]) -> Network:
    branches = network.branches
    is_plain = (branches.tap == 1) & (branches.shift == 0)
    links = np.flatnonzero(jumpers & is_plain & network.connected(Port.FROM))
    loads, generators = (
        np.array([row for row in estimated.get(table, []) if network.connected(port)[row]], dtype=int)
        for table, port in (("loads", Port.LOAD), ("generators", Port.GENERATOR))
    )
    if not len(links) + len(loads) + len(generators):
        return network
    ends = zip(branches.from_bus[links].tolist(), branches.to_bus[links].tolist(), strict=True)
    group = np.array(join_groups(len(network.buses), ends))
    network = _with_common_setpoints(network, group, links)
    surplus = sum_by(group, surplus_power(network), len(group))
    judged = (group == np.arange(len(group))) & network.buses.in_service
    judged[group[network.loads.bus[loads]]] = judged[group[network.generators.bus[generators]]] = False
    if not is_solved(network, surplus[judged]):
        return network
    if len(loads) + len(generators):
        network = _with_balancing_devices(network, group, surplus, loads, generators)
    return _with_jumper_flows(network, group, links) if len(links) else network


def is_solved(network: Network, surplus: Complexes) -> bool:
    """Whether the stored voltages are a solution, going by the surplus at the buses that can tell."""
    if not (len(surplus) and np.ptp(network.buses.va) > 0 and np.ptp(network.buses.vm) > 0):
        return False
    return bool(np.mean(np.abs(surplus) * network.base_mva < SOLVED_MVA) >= 0.8)


def surplus_power(network: Network) -> Complexes:
    """The power that arrives at each bus and is not accounted for, at the stored voltages."""
    from gridsleuth.physics.stored import needed_generation  # it needs SciPy, which telling a format does not

    units = network.generators
    made = sum_by(units.bus, units.power * network.connected(Port.GENERATOR), len(network.buses))
    return made - needed_generation(network)


def _with_common_setpoints(network: Network, group: Ints, links: Ints) -> Network:
    """Two set-points across a jumper would drive an unbounded current through it."""
    units = network.generators
    held = group[np.where(units.regulated_bus < 0, units.bus, units.regulated_bus)]
    joined = np.isin(held, group[network.branches.from_bus[links]])
    setpoint = units.setpoint.copy()
    first: dict[int, float] = {}
    for row in np.flatnonzero(joined & units.regulates & network.connected(Port.GENERATOR)):
        setpoint[row] = first.setdefault(held[row], setpoint[row])
    if np.array_equal(setpoint, units.setpoint):
        return network
    note = "Generators that a zero-impedance branch joins were given the first one's voltage set-point."
    return replace(network, generators=replace(units, setpoint=setpoint), notes=(*network.notes, note))


def _with_balancing_devices(
    network: Network, group: Ints, surplus: Complexes, loads: Ints, generators: Ints
) -> Network:
    """A bus's devices share its surplus equally; reactive power goes to those that regulate, if any do."""
    load_at, unit_at = group[network.loads.bus[loads]], group[network.generators.bus[generators]]
    load_count, unit_count = (np.bincount(at, minlength=len(group)) for at in (load_at, unit_at))
    consumed, produced = network.loads.power.copy(), network.generators.power.copy()
    share = surplus[load_at] / load_count[load_at]
    consumed[loads] += np.where(unit_count[load_at] > 0, share.real, share)
    produced[generators] -= 1j * surplus[unit_at].imag / unit_count[unit_at]
    largest = np.abs(share.real).max(initial=0) * network.base_mva
    note = "Where the file does not store a device's power, it is that which balances the stored voltages"
    note += f", within {largest:.1f} MW of its schedule." if len(loads) else "."
    return replace(
        network,
        loads=replace(network.loads, power=consumed),
        generators=replace(network.generators, power=produced),
        notes=(*network.notes, note),
    )


def _with_jumper_flows(network: Network, group: Ints, links: Ints) -> Network:
    """Files give a jumper's ends one voltage. Part them by the tiny drop that carries its current."""
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import spsolve

    buses, branches = network.buses, network.branches
    one, other = branches.from_bus[links], branches.to_bus[links]
    voltage = buses.vm * np.exp(1j * buses.va)
    y = 1 / branches.impedance[links]
    entries = np.concatenate([y, y, -y, -y]), (np.r_[one, other, one, other], np.r_[one, other, other, one])
    free = np.flatnonzero(group != np.arange(len(group)))  # each group's first bus keeps its voltage
    laplacian = coo_array(entries, shape=(len(group), len(group))).tocsr()[free][:, free]
    change = np.ones(len(group), complex)
    change[free] += spsolve(laplacian, np.conj(surplus_power(network) / voltage)[free]) / voltage[free]
    return replace(
        network, buses=replace(buses, vm=buses.vm * np.abs(change), va=buses.va + np.angle(change))
    )
