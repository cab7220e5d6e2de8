"""How well the voltages stored in a file balance."""

import numpy as np

from gridsleuth.model.arrays import Complexes, Floats, sum_by
from gridsleuth.model.network import Network, Port
from gridsleuth.physics.admittance import branch_admittances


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
