import numpy as np
import pytest
from circuit_oracle import DenseCircuit
from oracle import case, edited

import gridsleuth
from gridsleuth import InputError
from gridsleuth.methods.separation.circuit import CircuitModel
from gridsleuth.methods.separation.phasors import Phasors
from gridsleuth.methods.separation.topologies import list_topologies
from gridsleuth.methods.training import measured_channels
from gridsleuth.physics.admittance import find_islands


@pytest.mark.parametrize("name", ["case14", "case57"])
def test_maps_match_a_dense_solve(name):
    """Both cases have loads at generator terminals, taps and shunts; a phase shift is added."""
    network = edited(case(name), "branches", 7, shift=0.05)
    reactances = np.linspace(0.1, 0.4, len(network.generators))
    channels = gridsleuth.pmu_channels(network, [2, 4, 9]) + measured_channels(
        network, None, "generator-currents"
    )
    circuit, dense = CircuitModel(network, reactances), DenseCircuit(network, reactances)
    assert set(circuit.load_bus) & set(network.generators.bus)
    topologies = list_topologies(network)[:15]
    error = np.random.default_rng(0).normal(size=(len(dense.load_bus), 2)) @ [0.1, 0.1j]
    for event, nominal, gain in zip(
        topologies, *circuit.maps(Phasors.of(network, channels), topologies), strict=True
    ):
        np.testing.assert_allclose(nominal + gain @ error, dense.phasors(event, channels, error), atol=1e-7)


def test_the_intact_circuit_gives_the_power_flow():
    network = case("case14")
    phasors = Phasors.of(network, gridsleuth.pmu_channels(network, range(1, 15), currents=False))
    (voltage,) = CircuitModel(network).nominal(phasors, list_topologies(network)[:1])
    np.testing.assert_allclose(voltage, DenseCircuit(network, np.ones(5)).voltage, atol=1e-7)


def test_a_small_extra_load_acts_as_its_injection():
    network, reactances = case("case9"), np.full(3, 0.2)
    channels, topologies = ["vm_5", "va_5"], list_topologies(network)[:1]
    circuit, dense = CircuitModel(network, reactances), DenseCircuit(network, reactances)
    nominal, gain = circuit.maps(Phasors.of(network, channels), topologies)
    extra = np.array([1e-4 + 2e-4j, 0, -1e-4j])
    dense.load_admittance[dense.load_bus] += extra.conj() / np.abs(dense.voltage[dense.load_bus]) ** 2
    change = dense.phasors(topologies[0], channels, np.zeros(3)) - nominal[0]
    np.testing.assert_allclose(gain[0] @ circuit.injection(extra), change, rtol=1e-2)


def test_default_topologies_keep_the_network_whole():
    network = case("case14")
    every = [gridsleuth.events.line.LINE.at(network, row) for row in range(len(network.branches))]
    whole = [event for event in every if not find_islands(event.apply(network)).any()]
    assert list_topologies(network)[1:] == whole and len(whole) == 19


@pytest.mark.parametrize(
    ("events", "message"),
    [("7-8", "cuts off"), ("gen:2", "one branch"), ("1-9", "no circuit"), ("none", "no outage")],
)
def test_bad_outages_are_refused(events, message):
    with pytest.raises(InputError, match=message):
        list_topologies(case("case14"), events)


def test_too_many_outages_are_refused():
    with pytest.raises(InputError, match="limit of 600"):
        list_topologies(case("case2383wp"))
