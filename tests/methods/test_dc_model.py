import numpy as np
import pytest
from oracle import case, edited, pypower_case
from pypower.api import ppoption, rundcpf
from simulated import events

from gridsleuth import DcModel, InputError, parse_event, split_equivalent, split_sensitivity
from gridsleuth.physics.admittance import find_islands

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def reference(network):
    """PYPOWER's DC angles and flows."""
    result, _ = rundcpf(pypower_case(network), ppoption(VERBOSE=0, OUT_ALL=0))
    return np.radians(result["bus"][:, 8]), result["branch"][:, 13] / network.base_mva


def shifted14():
    return edited(case("case14"), "branches", 7, shift=0.1)


@pytest.mark.parametrize("name", ["case14", "case118", "case300", "case2383wp"])
def test_power_flow_agrees_with_pypower(name):
    model, (angles, flows) = DcModel(case(name)), reference(case(name))
    np.testing.assert_allclose(model.angles, angles, atol=1e-9)
    np.testing.assert_allclose(model.flows, flows, atol=1e-8)
    assert np.abs(np.bincount(case(name).terminal_bus, model.drawn)).max() < 1e-8


@pytest.mark.parametrize("rows", [[2], [7], [0, 9, 15]])
def test_outages_agree_with_a_new_solve(rows):
    network = shifted14()
    model, (angles, flows) = DcModel(network), reference(edited(network, "branches", rows, in_service=False))
    np.testing.assert_allclose(model.angles + model.outage_angles(rows), angles, atol=1e-10)
    np.testing.assert_allclose(
        model.flows + model.outage_factors(rows) @ model.flows[rows], flows, atol=1e-10
    )


def test_a_transfer_takes_all_paths_and_an_island_has_no_factors():
    network = case("case14")
    model, radial = DcModel(network), network.branch_index(7, 8)
    sent = model.incidence.T @ model.transfer_flows([3])
    np.testing.assert_allclose(sent[:, 0], model.incidence[[3]].toarray()[0], atol=1e-12)
    assert model.outage_angles([radial]) is None
    assert model.outage_factors([0, 1]) is None


@pytest.mark.parametrize("name, stride", [("shifted", 3), ("case300", 100)])
def test_split_sensitivities_and_the_equivalent_agree_with_a_new_solve(name, stride):
    network = shifted14() if name == "shifted" else case(name)
    model, checked = DcModel(network), 0
    for event in events(network, "split")[::stride]:
        after = event.apply(network)
        if find_islands(after).any():
            with pytest.raises(InputError, match="island"):
                split_sensitivity(model, event)
            continue
        (angles, flows), found = reference(after), split_sensitivity(model, event)
        before = np.append(model.angles, model.angles[network.bus_index(event.buses[0])])
        np.testing.assert_allclose(before + found.angle_change, angles, atol=1e-8)
        np.testing.assert_allclose(model.flows + found.flow_change, flows, atol=1e-7)
        equivalent = split_equivalent(model, event)
        np.testing.assert_allclose(equivalent.matrix @ angles[:-1], equivalent.injections, atol=1e-7)
        checked += 1
    assert checked > 20


def test_a_line_is_a_split_too_and_results_print():
    network = case("case14")
    opened = split_sensitivity(network, "line:2-4")
    np.testing.assert_allclose(opened.angle_change[:-1], DcModel(network).outage_angles([3]), atol=1e-12)
    assert opened.flows_frame().flow_change[3] == pytest.approx(-100 * reference(network)[1][3])
    assert opened.to_frame().bus.iloc[-1] == 15
    assert "line:2-4#1" in repr(opened)
    equivalent = split_equivalent(network, parse_event(network, "split:2/3,4"))
    assert equivalent.to_frame().to_numpy().tolist() == [[3, 4, pytest.approx(1 / (0.19797 + 0.17632))]]
    with pytest.raises(InputError, match="not a split"):
        split_sensitivity(network, "gen:2")
