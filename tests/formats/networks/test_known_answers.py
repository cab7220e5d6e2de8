"""Small files that are easy to read wrongly, against the solutions of PYPOWER, pandapower and pypowsybl."""

import json
from pathlib import Path

import numpy as np
import pytest

from gridsleuth import inspect, read_network
from gridsleuth.model.network import Port
from gridsleuth.physics.power_flow import solve_power_flow

FILES = Path(__file__).parents[2] / "data" / "networks"


def solved(name):
    point = solve_power_flow(read_network(FILES / name), "textbook")
    return point, point.to_frame().set_index("bus")


def candidates(run, network, pair):
    code, output, _ = run("identify", FILES / network, FILES / pair, "--json")
    assert code == 0
    return {each["event"]: each["probability"] for each in json.loads(output)["candidates"]}


@pytest.mark.parametrize(
    ("name", "mismatch"),
    [
        ("title_repeats_header.raw", 0.005),
        ("revision36.raw", 0.005),
        ("revision29.raw", 0.005),
        ("title_base_shifted.cdf", 0.30),
        ("zone_three_digits.cdf", 0.15),
    ],
)
def test_six_buses(name, mismatch):
    summary = inspect(FILES / name)
    assert (summary.buses, summary.branches, summary.base_mva) == (6, 7, 100)
    assert (summary.load_mw, summary.mismatch_mva) == pytest.approx((340, mismatch), abs=0.005)
    if name.endswith("raw"):
        assert solved(name)[1].loc[5].tolist() == pytest.approx([0.9763, -11.072], abs=2e-4)


def test_a_zone_that_touches_its_area():
    network = read_network(FILES / "zone_three_digits.cdf")
    buses = network.buses
    assert (buses.base_kv[2], buses.area[2], buses.vm[2]) == (230, 1, 1)
    assert np.degrees(buses.va[2]) == pytest.approx(-7.91)
    assert (network.loads.power[1], network.generators.power[1].real) == pytest.approx((0.9 + 0.3j, 0.6))


@pytest.mark.parametrize("reactance", ["0.0001", "0"])
def test_a_tie_between_unequal_stored_voltages(read, run, tmp_path, reactance):
    network = read((FILES / "tie_unequal_voltages.raw").read_text().replace("0.0001", reactance))
    for response in ("textbook", "field"):
        point = solve_power_flow(network, response)
        assert point.vm[[1, 6, 4]] == pytest.approx([1.0244, 1.0244, 0.9763], abs=1e-4)
        assert np.degrees(point.va[[1, 6]]) == pytest.approx([-4.33, -4.33], abs=0.015)
    assert run("simulate", tmp_path / "model", "--pmus", 2, "--event", "line:1-2")[0] == 0


def test_a_closed_switch_joins_its_buses():
    voltages = solved("switch_table.m")[1]
    assert voltages.vm[[2, 3]].tolist() == pytest.approx([0.99131] * 2, abs=1e-5)
    assert voltages.va[[2, 3]].tolist() == pytest.approx([-3.243] * 2, abs=1e-3)


def test_a_tap_characteristic():
    pytest.importorskip("pandapower")
    voltages = solved("tap_characteristic.json.gz")[1]
    assert voltages.vm.tolist() == pytest.approx([1.02, 0.965229, 0.960022, 0.960805], abs=1e-6)
    assert voltages.va[1] == pytest.approx(-152.019, abs=1e-3)


def test_one_circuit_of_a_double_line(run):
    pytest.importorskip("pandapower")
    point = solved("double_circuit.json.gz")[0]
    assert len(point.network.branches) == 6
    assert point.power(Port.FROM)[0].real * point.network.base_mva == pytest.approx(39, abs=1)
    found = candidates(run, "double_circuit.json.gz", "double_circuit_pair.csv")
    assert (found["line:1-2#1"], found["line:1-2#2"]) == pytest.approx((0.5, 0.5), abs=0.02)


def test_cgmes_3(run):
    pytest.importorskip("pypowsybl")
    point = solved("cgmes3_three_bus.zip")[0]
    network = point.network
    assert network.load_mw == pytest.approx(150)
    assert network.buses.vm * network.buses.base_kv == pytest.approx([235, 228.219, 229.059], abs=1e-3)
    assert point.power(Port.FROM)[network.branch_index(1, 2)].real == pytest.approx(0.807, abs=1e-3)
    assert candidates(run, "cgmes3_three_bus.zip", "cgmes3_three_bus_pair.csv")["line:1-2#1"] > 0.999


def test_a_fictitious_injection():
    pytest.importorskip("pypowsybl", "1.17", "the file is XIIDM 1.18")
    point, voltages = solved("fictitious_injection.xiidm")
    loads = point.network.loads
    assert loads.power[loads.bus == 1].tolist() == pytest.approx([0.9 + 0.3j, 0.5 + 0.1j])
    assert inspect(point.network).mismatch_mva < 1e-6
    assert point.power(Port.GENERATOR).real == pytest.approx([2.0224], abs=1e-4)
    assert voltages.vm[2] == pytest.approx(0.982056, abs=1e-6)
