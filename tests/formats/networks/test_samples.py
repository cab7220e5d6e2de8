"""Third-party files, against the facts in their README."""

import zipfile

import numpy as np
import pytest
from formats.networks.network_files import imbalance_mva

from gridsleuth import is_network_file, read_network
from gridsleuth.formats.networks import draft, matpower
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.physics.stored import stored_mismatch

LIBRARIES = {"zip": "pypowsybl", "dgs": "pypowsybl", "xiidm": "pypowsybl", "json": "pandapower"}


@pytest.fixture
def sample(shared):
    def sample(name):
        if library := LIBRARIES.get(name.rpartition(".")[2]):
            pytest.importorskip(library)
        path = shared / "samples" / "networks" / name
        assert is_network_file(path)
        return read_network(path)

    return sample


@pytest.mark.parametrize(
    ("name", "buses", "branches", "mismatch"),
    [
        ("sample42_v30.raw", 42, 44, "0.7"),
        ("texas2007_v32.raw", 2007, 3043, "8.3"),
        ("illinois200_v33.raw", 200, 245, "0.003"),
        ("ieee118_v33.raw", 118, 186, "0.09"),
        ("ieee14_v23.raw", 14, 20, "4.2"),
        ("ieee14.dgs", 14, 20, None),
        ("ieee14_v34.raw", 14, 20, "0.012"),
        ("ieee14_substations_v35.raw", 19, 24, "0.1"),
        ("ieee14_nodebreaker_v35.raw", 14, 20, "0.013"),
        ("ieee14_v35.rawx", 14, 20, "0.013"),
        ("minigrid_nodebreaker_cgmes.zip", 11, 11, "0.009"),
        ("three_winding_nodebreaker.xiidm", 7, 4, "0.08"),
        ("six_bus_double_busbar.xiidm", 6, 13, None),
        (
            "multivoltage_pandapower.json",
            57 - 30,
            26 + 2 + 1,
            "0.000000",
        ),  # 30 closed switches; a double line
        ("case24_ieee_rts.mat", 24, 38, None),
        ("../pmu/wecc240.raw", 243, 329 + 122, "3.9"),
        ("../pmu/psse-fourbus.raw", 4, 4, "0.6"),
    ],
)
def test_counts_mismatch_and_solution(sample, name, buses, branches, mismatch):
    network = sample(name)
    real = ~network.buses.is_star
    assert real.sum() == buses
    assert (real[network.branches.from_bus] & real[network.branches.to_bus]).sum() == branches
    point = solve_power_flow(network)
    if mismatch:
        digits = len(mismatch.partition(".")[2])
        assert round(stored_mismatch(network).max() * network.base_mva, digits) <= float(mismatch)
        assert np.abs(point.vm - network.buses.vm)[point.vm > 0].max() < 0.002


@pytest.mark.parametrize(
    ("name", "switches", "busbars"),
    [
        ("ieee14_substations_v35.raw", 74, None),
        ("ieee14_nodebreaker_v35.raw", 11, 4),
        ("minigrid_nodebreaker_cgmes.zip", 90 + 2 + 8, 11),  # 2 fictitious, and 8 plain links
        ("three_winding_nodebreaker.xiidm", 21, 7),
        ("six_bus_double_busbar.xiidm", 43 + 98, 12),
    ],
)
def test_switchgear(sample, name, switches, busbars):
    network = sample(name)
    gear = network.switchgear
    assert len(gear.switches) == switches
    assert busbars in (None, gear.nodes.is_busbar.sum())
    placed = network.terminal_connected & (gear.terminal_node >= 0)
    assert (gear.nodes.bus[gear.terminal_node[placed]] == network.terminal_bus[placed]).all()


def test_converter_schedules_alone_come_close_to_the_stored_solution(sample, monkeypatch):
    recovered = sample("sample42_v30.raw")
    assert imbalance_mva(recovered).max() < 0.7
    monkeypatch.setattr(draft, "complete_state", lambda network, *_: network)
    scheduled = sample("sample42_v30.raw").loads
    errors = np.abs(scheduled.power - recovered.loads.power) / np.abs(scheduled.power)
    assert errors[[not name.startswith("multi") for name in scheduled.name]].max() < 0.03


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("ieee14_v35.rawx", "case14"),
        ("ieee14_v23.raw", "case14"),
        ("ieee14_nodebreaker_v35.raw", "case14"),
        ("case24_ieee_rts.mat", "case24_ieee_rts"),
    ],
)
@pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
def test_two_formats_solve_alike(sample, name, other):
    one, two = (solve_power_flow(network, "textbook") for network in (sample(name), read_network(other)))
    assert np.abs(one.vm - two.vm).max() < 1e-8 and np.abs(one.va - two.va).max() < 1e-8


def test_cgmes_from_a_folder(sample, shared, tmp_path):
    name = "minigrid_nodebreaker_cgmes.zip"
    packed = sample(name)
    zipfile.ZipFile(shared / "samples" / "networks" / name).extractall(tmp_path)
    assert is_network_file(tmp_path)
    assert read_network(tmp_path).to_frame().equals(packed.to_frame())
    next(tmp_path.glob("*_SSH_*")).unlink()
    missing = set(read_network(tmp_path).notes) - set(packed.notes)
    assert any("no SSH file" in note for note in missing)


def test_no_recording_is_taken_for_a_network(shared):
    paths = [path for path in (shared / "samples" / "pmu").iterdir() if path.suffix != ".md"]
    assert {path.suffix for path in paths if is_network_file(path)} == {".raw"}


def test_dgs_solves_to_the_published_voltages(sample):
    network = sample("ieee14.dgs")
    point, published = (
        solve_power_flow(network, "textbook"),
        solve_power_flow(read_network("case14"), "textbook"),
    )
    order = np.argsort(network.buses.number)
    assert network.load_mw == pytest.approx(259)
    assert np.abs(point.vm[order] - published.vm).max() < 1e-5
    assert np.abs(point.va[order] - published.va).max() < 1e-5


def test_a_revision_29_file_that_powerfactory_wrote():
    path = matpower.case_folder().parent / "lib" / "t" / "t_psse_case2.raw"
    network = read_network(path)
    assert (network.file_format, len(network.buses), network.load_mw) == (
        "PSS/E RAW 29",
        10,
        pytest.approx(315),
    )
    assert stored_mismatch(network).max() * network.base_mva < 0.04
