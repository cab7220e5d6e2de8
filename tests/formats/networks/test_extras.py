"""Formats read through other libraries: their own solutions must balance in our model."""

import gzip
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from formats.networks.fuzzing import fuzz
from formats.networks.network_files import imbalance_mva

from gridsleuth import GridsleuthWarning, InputError, read_network
from gridsleuth.model.network import Port
from gridsleuth.physics.power_flow import solve_power_flow

XIIDM = '<iidm:network xmlns:iidm="http://www.powsybl.org/schema/iidm/1_0" id="a">{}</iidm:network>'
UCTE = """##C 2007.05.01
##N
##ZFR
FNORTH11 North        0 3 400.00 0.00000 0.00000 -100.00 0.00000 0.00000 -500.00 300.000 -300.00
FSOUTH11 South        0 0        0.00000 0.00000 0.00000 0.00000
FSOUTH21 Town         0 0        100.000 20.0000 0.00000 0.00000
##L
FNORTH11 FSOUTH11 1 0 1.6000 16.000 100.0000   2000
##T
FSOUTH11 FSOUTH21 1 0 400.0 220.0 500.0 0.1000 10.000 0.000000 0.0000   1000
"""


def solved_by_powsybl(read, net):
    from pypowsybl import loadflow

    tight = {"newtonRaphsonConvEpsPerEq": "1e-10", "slackBusPMaxMismatch": "1e-4"}
    loadflow.run_ac(
        net,
        loadflow.Parameters(component_mode=loadflow.ComponentMode.ALL_CONNECTED, provider_parameters=tight),
    )
    return read(net.save_to_string("XIIDM"))


@pytest.mark.parametrize(
    "name",
    [
        "ieee300",
        "eurostag_tutorial_example1_with_tie_lines_and_areas",
        "four_substations_node_breaker_network",
        "micro_grid_be_network",
        "metrix_tutorial_six_buses_network",
    ],
)
def test_powsybl_solutions_balance(read, name):
    net = getattr(pytest.importorskip("pypowsybl").network, f"create_{name}")()
    network = solved_by_powsybl(read, net)
    assert (~network.buses.is_star).sum() == len(net.get_buses())
    assert imbalance_mva(network).max() < 0.001


def test_powsybl_open_switches_and_coordinates(read):
    net = pytest.importorskip("pypowsybl").network.create_four_substations_node_breaker_network()
    net.update_switches(id=["S1VL2_COUPLER", "S1VL2_LD2_BREAKER"], open=[True, True])
    net.create_extensions("substationPosition", id="S1", latitude=48.0, longitude=2.0)
    network = solved_by_powsybl(read, net)
    sections = np.flatnonzero(network.buses.substation >= 0)
    assert network.buses.name[sections].tolist() == ["S1VL2_BBS1", "S1VL2_BBS2"]
    assert network.buses.latitude[sections].tolist() == [48, 48]
    assert network.loads.name[~network.loads.in_service].tolist() == ["LD2"]
    gear, on = network.switchgear, network.terminal_connected
    assert (gear.nodes.bus[gear.terminal_node[on]] == network.terminal_bus[on]).all()
    assert not network.generators.p_max[network.generators.bus == sections[1]].any()  # nothing to balance it
    assert np.delete(imbalance_mva(network), sections[1]).max() < 0.001


def test_cgmes_converters_whose_flows_are_not_stored(read):
    pypowsybl = pytest.importorskip("pypowsybl")
    net = pypowsybl.network.create_four_substations_node_breaker_network()
    pypowsybl.loadflow.run_ac(net)
    assert imbalance_mva(read(net.save_to_binary_buffer("CGMES").getvalue())).max() < 1


def test_powsybl_line_open_at_one_end(read):
    net = pytest.importorskip("pypowsybl").network.create_ieee14()
    net.update_lines(id="L2-4-1", connected1=False)
    network = solved_by_powsybl(read, net)
    assert network.branches.name[~network.branches.in_service].tolist() == ["L2-4-1"]
    assert imbalance_mva(network).max() < 0.001


def test_ucte(read):
    pytest.importorskip("pypowsybl")
    network = read(UCTE)
    assert network.load_mw == pytest.approx(100)
    assert network.branches.impedance[0] == pytest.approx((1.6 + 16j) * 100 / 380**2)
    assert network.buses.base_kv[network.buses.is_slack].tolist() == [380]


def test_xml_entities_are_refused(read):
    with pytest.raises(InputError, match="document type or entities"):
        read('<!DOCTYPE a [<!ENTITY b "c">]>' + XIIDM.format("&b;"))


def test_broken_xml_is_our_error(read):
    pytest.importorskip("pypowsybl")
    with pytest.raises(InputError, match="this XIIDM model cannot be read"):
        read(XIIDM.format("<iidm:substation"))


@pytest.mark.parametrize(
    ("library", "content"),
    [("pypowsybl", UCTE), ("pandapower", '{"_class": "pandapowerNet"}')],
    ids=range(2),
)
def test_missing_extra_gives_the_command(read, monkeypatch, library, content):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"pip install \"(\.|gridsleuth)\[{library}\]\""):
        read(content)


def test_pwb_is_refused_with_the_way_out(read):
    with pytest.raises(InputError, match=r"Save Case As.*PTI Raw Data"):
        read((15000).to_bytes(8, "little") + bytes(range(256)))


@pytest.mark.parametrize("topology", ["BUS_BREAKER", "NODE_BREAKER"])
def test_fictitious_injections_draw_power(read, topology):
    networks = pytest.importorskip("pypowsybl").network
    net = (
        networks.create_ieee14()
        if topology == "BUS_BREAKER"
        else networks.create_four_substations_node_breaker_network()
    )
    before = read(net.save_to_string("XIIDM")).load_mw
    net.update_buses(id=net.get_buses().index[-1], fictitious_p0=25.0, fictitious_q0=5.0)
    network = solved_by_powsybl(read, net)
    assert network.load_mw == pytest.approx(before + 25)
    assert imbalance_mva(network).max() < 0.001


def test_equipment_that_pypowsybl_has_no_table_for_is_named(read):
    net = pytest.importorskip("pypowsybl").network.create_dc_detailed_lcc_bipole_ground_return_network()
    with pytest.warns(GridsleuthWarning, match="left out: line commutated converter"):
        read(net.save_to_string("XIIDM"))


@pytest.fixture
def net():
    pandapower = pytest.importorskip("pandapower")
    from pandapower.networks import example_multivoltage

    net = example_multivoltage()
    pandapower.create_motor(net, 35, 2.0, 0.85, efficiency_percent=90)
    pandapower.create_storage(net, 35, 1.0, 5.0)
    pandapower.create_ward(net, 33, 1.0, 0.5, 0.7, 0.2)
    pandapower.create_dcline(net, 32, 33, 5.0, 1.0, 0.1, 1.03, 1.03)
    beyond = pandapower.create_bus(net, 110)
    pandapower.create_switch(net, 35, beyond, "b", z_ohm=0.5)
    pandapower.create_load(net, beyond, 3.0, 1.0, const_z_p_percent=30, const_i_q_percent=50)
    pandapower.create_transformer(net, 35, 41, "25 MVA 110/10 kV")
    pandapower.create_switch(net, 41, net.trafo.index[-1], "t", closed=False)
    net.trafo3w["tap_pos"] = 2
    net.sgen["scaling"] = 0.9
    net.bus.loc[32, "geo"] = '{"coordinates": [9.5, 51.3], "type": "Point"}'
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    return net


def test_pandapower_solution_balances_live_and_saved(read, net):
    import pandapower

    before = pandapower.to_json(net)
    for network in (read_network(net), read(before)):
        assert imbalance_mva(network).max() < 1e-5
        assert network.buses.latitude[network.bus_index(32)] == 51.3
        assert (
            len(network.switchgear.switches) == len(net.switch) - 1 + 2
        )  # one is a branch; two serve two circuits
    assert pandapower.to_json(net) == before


def test_pandapower_saved_options_apply(net):
    import pandapower

    net.line["temperature_degree_celsius"] = 80.0
    net.trafo3w["i0_percent"] = 3.0
    net.line["alpha"] = 0.0039
    net.switch.loc[net.switch.z_ohm > 0, "z_ohm"] = 20.0
    options = {"consider_line_temperature": True, "switch_rx_ratio": 0.5, "voltage_depend_loads": False}
    pandapower.set_user_pf_options(net, trafo3w_losses="star", **options)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    assert imbalance_mva(read_network(net)).max() < 1e-5


def test_pandapower_open_coupler_keeps_both_sections(net):
    import pandapower

    spare = pandapower.create_bus(net, 110, name="Spare")
    pandapower.create_switch(net, 32, spare, "b", closed=False)
    network = read_network(net)
    labels = network.buses.substation[[network.bus_index(32), network.bus_index(spare)]]
    assert labels[0] == labels[1] >= 0


def test_pandapower_file_cannot_import_anything(read, net, tmp_path, monkeypatch):
    import pandapower

    (tmp_path / "named_in_the_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_in_the_file", "_class": "Thing", "_object": "{}"}
    document = json.loads(pandapower.to_json(net))
    table = {"columns": ["object"], "index": [0], "data": [[thing]]}
    document["_object"]["name"] = thing
    document["_object"]["controller"]["_object"] = json.dumps(table)
    assert "The `controller` table was left out." in read(json.dumps(document)).notes
    assert "named_in_the_file" not in sys.modules


@pytest.mark.parametrize("closed", [True, False])
def test_pandapower_parallel_circuits_are_branches(net, closed):
    import pandapower

    before = len(read_network(net).branches)
    net.line.loc[1, "parallel"], net.trafo.loc[0, "parallel"] = 3, 2
    net.switch.loc[net.switch.index[(net.switch.et == "l") & (net.switch.element == 1)][0], "closed"] = closed
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    network = read_network(net)
    assert len(network.branches) == before + 3
    assert network.branches.in_service[1:4].tolist() == [closed] * 3
    assert network.circuit_ids[1:4] == ["1", "2", "3"]
    assert imbalance_mva(network).max() < 1e-5
    net.line.loc[1, "parallel"] = 101
    with pytest.raises(InputError, match="`line` index 1: `parallel` is 101"):
        read_network(net)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "error::gridsleuth.GridsleuthWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("Characteristic", {}),
        ("SplineCharacteristic", {}),
        ("SplineCharacteristic", {"kind": "linear", "fill_value": (9.0, 14.0)}),
        ("SplineCharacteristic", {"interpolator_kind": "Pchip"}),
        ("LogSplineCharacteristic", {}),
    ],
)
def test_pandapower_tap_characteristics(read, net, kind, options):
    import pandapower
    from pandapower.control.util import characteristic

    curve = getattr(characteristic, kind)(net, np.array([1, 3, 9]), [9.0, 13.0, 14.0], **options)
    for name, column in (("trafo", "vk_percent"), ("trafo3w", "vk_hv_percent")):
        net[name] = net[name].drop(
            columns=["tap_dependency_table", "id_characteristic_table"], errors="ignore"
        )
        net[name]["tap_dependent_impedance"] = net[name].index == 0
        net[name][f"{column}_characteristic"] = curve.index
        net[name].loc[0, "tap_pos"] = 2
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    for network in (read_network(net), read(pandapower.to_json(net))):
        assert imbalance_mva(network).max() < 1e-5


def test_pandapower_stale_results_and_unknown_equipment_are_told(net):
    net.load["scaling"] = 1.5
    net["flywheel"] = net.storage.copy()
    with pytest.warns(GridsleuthWarning) as caught:
        read_network(net)
    assert "the `flywheel` table (1)" in str(caught[0].message)
    assert f"its loads draw {net.res_load.p_mw.sum():.6g} MW" in str(caught[1].message)


def test_pandapower_unsolved_net_leaves_the_balance_to_its_external_grid(net):
    import pandapower

    solved = net.res_ext_grid.p_mw[0]
    pandapower.reset_results(net)
    with pytest.warns(GridsleuthWarning, match="solved anew"):
        point = solve_power_flow(read_network(net))
    assert point.power(Port.GENERATOR)[0].real * net.sn_mva == pytest.approx(
        solved, abs=net.load.p_mw.sum() / 20
    )


@pytest.mark.parametrize("kind", ["UCTE", "XIIDM", "pandapower"])
def test_only_our_own_error_escapes(read, kind):
    library = pytest.importorskip("pandapower" if kind == "pandapower" else "pypowsybl")
    if kind == "pandapower":  # its tables that hold something, so that the damage falls on them
        path = Path(__file__).parents[2] / "data" / "networks" / "tap_characteristic.json.gz"
        document = json.loads(gzip.decompress(path.read_bytes()))
        kept = ("version", "format_version", "bus", "load", "ext_grid", "line", "trafo", "characteristic")
        text = json.dumps(document | {"_object": {name: document["_object"][name] for name in kept}})
    else:
        text = UCTE if kind == "UCTE" else library.network.create_ieee9().save_to_string("XIIDM")
    fuzz(read, text, 40)
