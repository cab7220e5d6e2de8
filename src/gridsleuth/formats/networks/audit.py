"""The last check of every reader: does the network agree with what its file says of itself?"""

from dataclasses import dataclass, field, replace

import numpy as np

from gridsleuth.formats.networks.notes import listed, printable
from gridsleuth.formats.networks.stored import is_solved, surplus_power
from gridsleuth.model.arrays import largest_first
from gridsleuth.model.errors import warn
from gridsleuth.model.network import Network, Port

LOAD_TOLERANCE = 0.02  # of the total; solved loads differ a little from scheduled ones
UNEXPLAINED_MVA = 10.0  # what a solved case may leave at one bus, beyond the rounding of its voltages
VOLTAGE_ROUNDING = 1e-4  # pu or radians: files print four decimals, and angles to 0.01 degrees


@dataclass
class Stated:
    """What a file says of itself, found apart from the conversion."""

    counts: dict[str, int] = field(default_factory=dict)  # of the network's tables, by name
    load_mw: dict[int, float] = field(default_factory=dict)  # what each row of the loads draws
    left_out: list[str] = field(default_factory=list)  # equipment that can carry power, and has no row


def audited(network: Network, stated: Stated) -> Network:
    """The network with each disagreement as its first notes, and as a warning."""
    from gridsleuth.physics.stored import LARGE_MISMATCH, stored_mismatch  # telling a format needs no SciPy

    doubts = _of_counts(network, stated) + _of_loads(network, stated)
    unbalanced = _of_solution(network)
    is_told_later = stored_mismatch(network).max() > LARGE_MISMATCH  # by the power flow
    for doubt in doubts + ([] if is_told_later else unbalanced):
        warn(printable(f"{network.source or 'the network'}: {doubt[0].lower()}{doubt[1:-1]}"))
    return replace(network, notes=tuple(map(printable, (*doubts, *unbalanced, *network.notes))))


def _of_counts(network: Network, stated: Stated) -> list[str]:
    found = [
        f"The file says that it has {count:,} {table}, and {len(getattr(network, table)):,} were read."
        for table, count in stated.counts.items()
        if count > len(getattr(network, table))  # published files often keep a smaller case's heading
    ]
    if stated.left_out:
        found.append(f"Equipment that may carry power was left out: {listed(stated.left_out)}.")
    return found


def _of_loads(network: Network, stated: Stated) -> list[str]:
    loads, on = network.loads, network.connected(Port.LOAD)
    drawn = loads.consumption(network.buses.vm) * network.base_mva
    rows = [row for row in stated.load_mw if on[row]]
    theirs, ours = sum(stated.load_mw[row] for row in rows), drawn.real[rows].sum()
    if abs(ours - theirs) > LOAD_TOLERANCE * max(abs(ours), abs(theirs)) + 1e-6:
        return [f"The file says that its loads draw {theirs:,.6g} MW, and they were read as {ours:,.6g} MW."]
    made = network.generators.power.real[network.connected(Port.GENERATOR)]
    if not (drawn[on].any() or (made < 0).any() or network.shunts.admittance.real.any()):
        return ["Nothing in the network draws power."]
    return []


def _of_solution(network: Network) -> list[str]:
    """In a case that is solved elsewhere, power that does not add up at a bus was lost or changed there."""
    buses, branches, units = network.buses, network.branches, network.generators
    surplus = surplus_power(network)
    # Many files keep a schedule, not a result, for the slack's power and for regulators' reactive power.
    surplus.imag[units.bus[network.connected(Port.GENERATOR) & units.regulates]] = 0.0
    judged = buses.in_service & ~buses.is_slack
    if not is_solved(network, surplus[judged]):
        return []
    admittance = np.tile(network.connected(Port.FROM) / np.abs(branches.impedance), 2)
    stiffness = np.bincount(network.terminal_bus[: len(admittance)], admittance, len(buses))
    excess = np.abs(surplus) - UNEXPLAINED_MVA / network.base_mva - VOLTAGE_ROUNDING * stiffness
    excess = np.where(judged & (stiffness > 0), excess, 0.0)
    if not (count := int((excess > 0).sum())):
        return []
    worst = listed(
        f"{network.bus_label(bus)} by {abs(surplus[bus]) * network.base_mva:,.1f} MVA"
        for bus in largest_first(excess, count).tolist()
    )
    return [
        f"The stored voltages do not balance at some buses, where equipment is missing or changed: {worst}."
    ]
