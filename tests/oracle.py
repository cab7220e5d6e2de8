"""PYPOWER as the independent reference, and small networks for tests."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
from pypower.api import ppoption, runpf

import gridsleuth
from gridsleuth.model.network import Port


@cache
def case(name):
    return gridsleuth.read_network(name)


def edited(network, table, row, **values):
    """The network with some cells of one table changed."""
    columns = {name: getattr(getattr(network, table), name).copy() for name in values}
    for name, value in values.items():
        columns[name][row] = value
    return replace(network, **{table: replace(getattr(network, table), **columns)})


def pypower_case(network):
    buses, branches, units, base = network.buses, network.branches, network.generators, network.base_mva
    on = network.connected(Port.GENERATOR)
    bus = np.zeros((len(buses), 13))
    bus[:, 0], bus[:, 1], bus[:, 7], bus[:, 8] = np.arange(len(buses)), 1, buses.vm, np.degrees(buses.va)
    bus[units.bus[on & units.regulates], 1] = 2
    bus[buses.is_slack, 1], bus[~buses.in_service, 1] = 3, 4
    for column, table, values in (
        (2, network.loads, network.loads.power),
        (4, network.shunts, network.shunts.admittance),
    ):
        np.add.at(bus[:, column], table.bus, values.real * base * table.in_service)
        np.add.at(bus[:, column + 1], table.bus, values.imag * base * table.in_service)
    gen = np.zeros((len(units), 21))
    gen[:, 0], gen[:, 1], gen[:, 2] = units.bus, units.power.real * base, units.power.imag * base
    gen[:, 3], gen[:, 4], gen[:, 5], gen[:, 7] = 1e4, -1e4, units.setpoint, on
    branch = np.zeros((len(branches), 13))
    branch[:, 0], branch[:, 1], branch[:, 4] = branches.from_bus, branches.to_bus, branches.charging
    branch[:, 2], branch[:, 3] = branches.impedance.real, branches.impedance.imag
    branch[:, 8], branch[:, 9], branch[:, 10] = (
        branches.tap,
        np.degrees(branches.shift),
        network.connected(Port.FROM),
    )
    return {"version": "2", "baseMVA": base, "bus": bus, "gen": gen, "branch": branch}


def pypower_solution(network):
    """PYPOWER's result, or None if it does not converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result, success = runpf(
            pypower_case(network), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=20)
        )
    return result if success else None


def pypower_voltages(network):
    result = pypower_solution(network)
    return None if result is None else result["bus"][:, 7] * np.exp(1j * np.radians(result["bus"][:, 8]))
