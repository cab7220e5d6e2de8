"""Branch admittances and islands."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridsleuth.model.arrays import Complexes, Ints
from gridsleuth.model.network import Network, Port

DEAD = -1


def branch_admittances(network: Network) -> Complexes:
    """A row per branch end, from ends first: the current into it is row[0]·V_own + row[1]·V_far."""
    branches = network.branches
    series, ratio = 1 / branches.impedance, branches.tap * np.exp(1j * branches.shift)
    inner = series + 0.5j * branches.charging
    own = np.concatenate([inner / branches.tap**2 + branches.from_shunt, inner + branches.to_shunt])
    return np.column_stack([own, np.concatenate([-series / ratio.conj(), -series / ratio])])


def find_islands(network: Network) -> Ints:
    """Each bus's island, counted from 0; `DEAD` where no generator feeds it."""
    on, buses = network.connected(Port.FROM), len(network.buses)
    edges = (network.branches.from_bus[on], network.branches.to_bus[on])
    count, piece = connected_components(coo_array((np.ones(on.sum()), edges), (buses, buses)), directed=False)
    fed = np.unique(piece[network.generators.bus[network.connected(Port.GENERATOR)]])
    labels = np.full(count, DEAD)
    labels[fed] = np.arange(len(fed))
    return labels[piece]
