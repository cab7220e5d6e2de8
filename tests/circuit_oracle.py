"""Equation (1) of the separation paper, solved densely on PYPOWER's admittances and power flow."""

import numpy as np
from oracle import pypower_case, pypower_solution
from pypower.makeYbus import makeYbus

from gridsleuth.model.channels import Channel


def paper_system(shared, name):
    import gridsleuth

    folder = shared / "networks"
    return gridsleuth.read_network(folder / f"{name}.m"), folder / f"{name}-machines.csv"


class DenseCircuit:
    def __init__(self, network, reactances):
        self.network, solved = network, pypower_solution(network)
        bus, self.at, self.y = solved["bus"], network.generators.bus, 1 / (1j * np.asarray(reactances))
        self.voltage = bus[:, 7] * np.exp(1j * np.radians(bus[:, 8]))
        load = (bus[:, 2] + 1j * bus[:, 3]) / network.base_mva
        output = (solved["gen"][:, 1] + 1j * solved["gen"][:, 2]) / network.base_mva
        self.load_bus, self.load_admittance = np.flatnonzero(load), load.conj() / bus[:, 7] ** 2
        self.emf = self.voltage[self.at] + (output / self.voltage[self.at]).conj() / self.y

    def phasors(self, event, channels, injected):
        """`injected` has a current per load bus, or rows of them."""
        network, units = self.network, len(self.at)
        case = pypower_case(event.apply(network))
        grid, at_from, at_to = (m.toarray() for m in makeYbus(network.base_mva, case["bus"], case["branch"]))
        terminals = np.eye(len(grid))[self.at]
        grid = grid + np.diag(self.load_admittance + self.y @ terminals)
        matrix = np.block(
            [[np.eye(units), self.y[:, None] * terminals], [np.zeros((len(grid), units)), grid]]
        )
        sources = np.concatenate([self.y * self.emf, (self.y * self.emf) @ terminals])
        errors = np.asarray(injected) @ np.eye(len(matrix))[units + self.load_bus]
        state = np.linalg.solve(matrix, (sources + errors).T).T
        current, voltage, read = state[..., :units], state[..., units:], []
        for channel in map(Channel.parse, channels[::2]):
            if channel.circuit is None:
                read.append(voltage[..., network.bus_index(channel.bus)])
            elif channel.to_bus is None:
                read.append(current[..., network.generator_index(channel.bus, channel.circuit)])
            else:
                row = network.branch_index(channel.bus, channel.to_bus, channel.circuit)
                forward = network.branches.from_bus[row] == network.bus_index(channel.bus)
                read.append(voltage @ (at_from if forward else at_to)[row])
        return np.stack(read, axis=-1)

    def reading(self, event, channels, injected):
        return as_channels(channels, self.phasors(event, channels, injected))


def as_channels(channels, phasors):
    values = np.column_stack([np.abs(phasors), np.angle(phasors, deg=True)]).ravel()
    return dict(zip(channels, values.tolist(), strict=True))


def corners(random, count, loads):
    """Load errors at vertices of the unit box."""
    return random.choice([-1, 1], (count, loads)) + 1j * random.choice([-1, 1], (count, loads))
