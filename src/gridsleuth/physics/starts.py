"""Voltages from which Newton's method can start when those stored in a file lead nowhere."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

from gridsleuth.model.arrays import Bools, Floats, Ints, wrap
from gridsleuth.model.network import Network, Port
from gridsleuth.physics.admittance import DEAD

Voltages = tuple[Floats, Floats]  # magnitudes and angles


def fresh_starts(
    network: Network, island: Ints, slack_buses: Ints, held: Bools, vm: Floats
) -> Iterator[Voltages]:
    """The DC power flow, and then the network at no load. The `held` buses keep their magnitudes `vm`.

    Both follow the transformers' ratios and vector groups, and give a tie's two ends one voltage.
    """
    branches, units, loads, buses = network.branches, network.generators, network.loads, len(island)
    live = branches.take(network.connected(Port.FROM) & (island[branches.from_bus] != DEAD))
    rows, ends = np.tile(np.arange(len(live)), 2), np.concatenate([live.from_bus, live.to_bus])
    incidence = coo_array((np.repeat([1.0, -1.0], len(live)), (rows, ends)), (len(live), buses)).tocsr()
    weight = 1 / np.abs(live.impedance)
    laplacian = (incidence.T @ diags_array(weight) @ incidence).tocsr()

    def settled(x: Floats, is_fixed: Bools, drop: Floats, injected: Floats | float = 0.0) -> Floats:
        """The x at which the flows weight·(x_from − x_to − drop) out of each free bus sum to its injection."""
        free, x = np.flatnonzero(~is_fixed & (island != DEAD)), x.copy()
        error = injected + incidence.T @ (weight * (drop - incidence @ x))
        if len(free):
            x[free] += spsolve(laplacian[free][:, free].tocsc(), error[free])
        return x

    magnitudes = np.exp(settled(np.log(vm), held, np.log(live.tap)))
    turned = _angles_along_a_tree(network, live.from_bus, live.to_bus, live.shift, slack_buses)
    shift = incidence @ turned - wrap(incidence @ turned - live.shift)  # a loop may turn by a whole 360°
    made = np.bincount(units.bus, units.power.real * network.connected(Port.GENERATOR), buses)
    drawn = np.bincount(
        loads.bus, loads.consumption(np.ones(buses)).real * network.connected(Port.LOAD), buses
    )
    # A surplus is mostly losses, which lie all over an island and not at its slack.
    surplus, demand = (np.bincount(island - DEAD, power) for power in (made - drawn, np.abs(drawn)))
    losses = (np.maximum(surplus, 0) / np.maximum(demand, 1e-9))[island - DEAD] * np.abs(drawn)
    is_slack = np.isin(np.arange(buses), slack_buses)
    yield magnitudes, settled(turned, is_slack, shift, made - drawn - losses)
    yield magnitudes, settled(turned, is_slack, shift)


def _angles_along_a_tree(
    network: Network, one: Ints, other: Ints, shift: Floats, slack_buses: Ints
) -> Floats:
    """Each slack's stored angle, turned by the phase shifts on one way from it to each bus."""
    buses = len(network.buses)
    pairs = list(zip(one.tolist(), other.tolist(), strict=True))
    turn = dict(zip(pairs, -shift, strict=True)) | dict(
        zip((pair[::-1] for pair in pairs), shift, strict=True)
    )
    turn |= {(buses, slack): network.buses.va[slack] for slack in slack_buses.tolist()}  # from a common root
    graph = coo_array((np.ones(len(turn)), tuple(np.array(list(turn)).T)), (buses + 1, buses + 1))
    order, parent = breadth_first_order(graph.tocsr(), buses)
    angles = np.zeros(buses + 1)
    for bus, source in zip(order[1:].tolist(), parent[order[1:]].tolist(), strict=True):
        angles[bus] = angles[source] + turn[source, bus]
    return angles[:buses]
