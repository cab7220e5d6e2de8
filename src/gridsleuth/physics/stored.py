"""How well the voltages stored in a file balance."""

import numpy as np

from gridsleuth.model.arrays import Bools, Complexes, Floats, sum_by
from gridsleuth.model.network import Network, Port
from gridsleuth.physics.admittance import branch_admittances

LARGE_MISMATCH = 0.1  # pu


def needed_generation(network: Network) -> Complexes:
    """What generators would have to give at each bus, for the stored voltages to hold."""
    buses, ends = network.buses, branch_admittances(network)
    voltage = buses.vm * np.exp(1j * buses.va)
    own = voltage[network.terminal_bus[: len(ends)]]
    flows = own * (ends[:, 0] * own + ends[:, 1] * np.roll(own, len(network.branches))).conj()
    shunts = network.shunts.admittance.conj() * buses.vm[network.shunts.bus] ** 2
    drawn = np.concatenate(
        [flows, np.zeros(len(network.generators)), network.loads.consumption(buses.vm), shunts]
    )
    return sum_by(network.terminal_bus, np.where(network.terminal_connected, drawn, 0), len(buses))


def stored_mismatch(network: Network) -> Floats:
    """Each bus's imbalance in pu at the stored voltages; 0 at buses with a generator in service."""
    mismatch = np.abs(needed_generation(network))
    mismatch[network.generators.bus[network.connected(Port.GENERATOR)]] = 0.0
    return mismatch


def checked_buses(network: Network) -> Bools:
    """The buses at which a mismatch of zero means something.

    They have no generator, nor a converter whose power may have been fitted to the voltages, and power
    flows there: flat voltages balance at a bus with nothing on it, whatever its branches are.
    """
    buses, branches, loads, on = network.buses, network.branches, network.loads, network.connected(Port.FROM)
    voltage = buses.vm * np.exp(1j * buses.va)
    carries = on & (voltage[branches.from_bus] != voltage[branches.to_bus])
    checked = np.zeros(len(buses), bool)
    checked[branches.from_bus[carries]] = checked[branches.to_bus[carries]] = True
    checked[network.generators.bus[network.connected(Port.GENERATOR)]] = False
    checked[loads.bus[network.connected(Port.LOAD) & ~loads.is_demand]] = False
    return checked & ~buses.is_star
