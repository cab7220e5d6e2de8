"""How the grid answers an event, as device coefficients around an operating point."""

import numpy as np

from gridsleuth.model.network import Port
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.circuit import DEVICE, IDEAL_GAIN, Circuit, Flow, places
from gridsleuth.physics.machines import source_reactances
from gridsleuth.physics.power_flow import OperatingPoint, shares

VOLTAGE_GAIN = 20.0  # reactive power per voltage error, on the machine's base: a droop of 5 %
LEVEL_GAIN = 500.0  # the same for a model, which holds its set-points whatever else is wrong in it
FREQUENCY_DROOP = 0.05
SPARE_SECTIONS = 6  # the most splits in one event


def response_circuit(point: OperatingPoint, response: str) -> tuple[Circuit, Flow]:
    """A circuit that `point` solves.

    `textbook`: constant-power loads, one slack, fixed generator voltages.
    `field`: governors share an imbalance, loads follow P ~ V and Q ~ V², voltage control has a finite gain
    and limits.
    `level`: how a solved model answers an error in it: loads and voltages hold, and machines share an imbalance.
    `relaxed`: `field` with no limits and with loads as admittances, for an event that `field` cannot solve.
    `jump`: the first frames, in which machines are sources behind their reactances and loads are admittances.
    """
    network, units, count = point.network, point.network.generators, len(point.network.generators)
    vm = np.where(point.island != DEAD, point.vm, 1.0)
    devices = np.zeros(len(network.terminal_bus) - len(point.wiring.ends), DEVICE)
    machines, loads, shunts = np.split(devices, [count, count + len(network.loads)])
    output, terminal_vm = point.power(Port.GENERATOR), vm[units.bus]
    machines["size"], shunts["quadratic"] = point.sizes, network.shunts.admittance.conj()
    share, held = np.zeros(len(devices)), np.zeros(len(devices), np.int64)
    reference = units.bus[point.slack]

    if response == "jump":
        admittance = -1j / source_reactances(network, point.sizes)
        voltage = terminal_vm * np.exp(1j * point.va[units.bus])
        machines["quadratic"], machines["source"] = (
            admittance.conj(),
            (output / voltage).conj() + admittance * voltage,
        )
        reference = np.full(len(reference), -1)
    else:
        regulates, field = np.isfinite(point.setpoint), response != "textbook"
        ideal = IDEAL_GAIN * point.sizes / np.bincount(units.bus, point.sizes)[units.bus]
        machines["constant"], machines["gain"] = (
            -output,
            regulates
            * ((LEVEL_GAIN if response == "level" else VOLTAGE_GAIN) * point.sizes if field else ideal),
        )
        limited = point.limited & (response == "field")
        machines["q_low"] = np.where(limited, np.minimum(units.q_min - output.imag, 0.0), -np.inf)
        machines["q_high"] = np.where(limited, np.maximum(units.q_max - output.imag, 0.0), np.inf)
        wish = np.where(regulates, point.setpoint - terminal_vm, 0.0)
        pressed = (np.where(wish > 0, machines["q_high"], -machines["q_low"]) < 2e-3) & (np.abs(wish) > 1e-6)
        held[:count] = np.sign(wish) * pressed
        machines["q_high"][held[:count] > 0] = machines["q_low"][held[:count] < 0] = 0.0
        machines["setpoint"] = terminal_vm + wish * pressed
        share[:count] = shares(point.sizes, output, point.slack, field)

    stated, v = network.loads, vm[network.loads.bus]
    live = network.connected(Port.LOAD) & (point.island[stated.bus] != DEAD)
    drawn = np.where(live, point.power(Port.LOAD), stated.consumption(vm))
    follows = stated.is_demand & (response not in ("textbook", "level"))
    loads["constant"] = drawn * ~follows
    if response in ("jump", "relaxed"):
        loads["quadratic"] = follows * drawn / v**2
    else:
        steady = drawn - v * (stated.current + v * stated.admittance)
        loads["linear"] = follows * (stated.current + steady.real / v)
        loads["quadratic"] = follows * (stated.admittance + 1j * steady.imag / v**2)

    x = np.concatenate(
        [np.column_stack([point.va, point.vm]).ravel(), np.zeros(2 * SPARE_SECTIONS + len(reference))]
    )
    island = np.concatenate([point.island, np.full(SPARE_SECTIONS, DEAD)])
    return Circuit(point.wiring, devices, point.slack), Flow(
        x, places(network), island, reference, share, held
    )
