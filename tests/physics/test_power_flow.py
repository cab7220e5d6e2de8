from dataclasses import replace

import numpy as np
import pytest
from oracle import case, edited, pypower_voltages

from gridsleuth.model.errors import GridsleuthWarning, PowerFlowError
from gridsleuth.model.network import Port
from gridsleuth.physics.balance import jacobian, surplus
from gridsleuth.physics.circuit import GROUND, copy_flow
from gridsleuth.physics.power_flow import solve_power_flow, stored_in_network
from gridsleuth.physics.responses import response_circuit
from gridsleuth.physics.stored import stored_mismatch
from gridsleuth.sparse.pattern import slots_of


def voltages(point):
    return point.vm * np.exp(1j * point.va)


@pytest.mark.parametrize(
    "name", ["case14", "case24_ieee_rts", "case57", "case118", "case300", "case2383wp", "case9241pegase"]
)
def test_textbook_agrees_with_pypower(name):
    assert (
        np.abs(voltages(solve_power_flow(case(name), "textbook")) - pypower_voltages(case(name))).max() < 1e-8
    )


def test_end_shunts_act_like_bus_shunts_at_those_ends():
    network = case("case14")
    ends = edited(network, "branches", 7, from_shunt=0.01 + 0.05j, to_shunt=-0.02j, shift=0.03)
    buses = [network.branches.from_bus[7], network.branches.to_bus[7]]
    added = type(network.shunts)(bus=buses, admittance=[0.01 + 0.05j, -0.02j])
    plain = replace(edited(network, "branches", 7, shift=0.03), shunts=network.shunts.extended(added))
    assert np.abs(voltages(solve_power_flow(ends, "textbook")) - pypower_voltages(plain)).max() < 1e-8


@pytest.mark.parametrize("response", ["textbook", "field", "jump"])
def test_jacobian_matches_finite_differences(response):
    circuit, flow = response_circuit(solve_power_flow(case("case14")), response)
    buses, pattern = 14, circuit.wiring.pattern

    def drawn(column, step):
        moved, out = copy_flow(flow), np.empty(len(flow.island), complex)
        moved.x[column] += step
        surplus(circuit, moved, np.empty_like(out), out)
        return -out[:buses].view(float)

    assert np.abs(drawn(0, 0)).max() < 1e-8
    numeric = np.column_stack([(drawn(k, 1e-6) - drawn(k, -1e-6)) / 2e-6 for k in range(2 * buses)])
    numeric[0, 0] += GROUND * (response != "jump")
    slots = slots_of(pattern, *np.indices((buses, buses)).reshape(2, -1))
    blocks = (
        jacobian(circuit, flow, np.zeros(buses, bool)).reshape(-1, 2, 2)[slots] * (slots >= 0)[:, None, None]
    )
    dense = blocks.reshape(buses, buses, 2, 2).transpose(0, 2, 1, 3).reshape(2 * buses, -1)
    np.testing.assert_allclose(dense, numeric, rtol=1e-6, atol=1e-6)


def test_field_stays_on_a_state_estimate_with_units_at_their_limits():
    network = case("case2383wp")
    assert np.abs(solve_power_flow(network, "field").vm - network.buses.vm).max() < 1e-6
    assert np.abs(solve_power_flow(network, "textbook").vm - network.buses.vm).max() > 1e-2


def test_field_shares_an_imbalance_and_keeps_reactive_limits():
    network = edited(case("case118"), "loads", 50, power=6 + 1j)
    point, units = solve_power_flow(network, "field"), network.generators
    output = point.power(Port.GENERATOR)
    pickup = ((output - units.power).real / point.sizes)[units.power.real > 0]
    extra = (network.loads.power - case("case118").loads.power).real.sum()
    assert extra < (output - units.power).real.sum() < 1.3 * extra  # with more losses
    assert np.ptp(pickup) < 1e-9
    assert (output.imag <= units.q_max + 1e-3)[point.limited].all()
    assert np.isclose(output.imag, units.q_max)[point.limited].any()
    assert stored_mismatch(stored_in_network(point)).max() < 1e-8


def test_a_unit_can_regulate_another_bus():
    network = edited(case("case14"), "generators", 4, regulated_bus=6, setpoint=1.05)
    assert solve_power_flow(network, "textbook").vm[6] == pytest.approx(1.05, abs=1e-7)


def test_islands_solve_apart_and_an_unfed_one_is_dark():
    network = case("case14")
    cuts = [network.branch_index(*ends) for ends in [(4, 7), (4, 9), (5, 6), (9, 14), (13, 14)]]
    network = edited(network, "branches", cuts, in_service=False)
    point = solve_power_flow(network, "textbook")
    assert point.island.tolist() == [0] * 5 + [1] * 8 + [-1]
    assert point.vm[13] == 0
    second_slack = network.generators.bus[point.slack[1]]
    reference = edited(edited(network, "buses", second_slack, is_slack=True), "buses", 13, in_service=False)
    assert np.abs(voltages(point) - pypower_voltages(reference))[:13].max() < 1e-8


def test_a_large_stored_mismatch_names_the_worst_bus():
    with pytest.warns(GridsleuthWarning, match="worst at bus 14"):
        solve_power_flow(edited(case("case14"), "loads", -1, power=0.6))


def test_a_case_with_no_solution_is_a_clear_error():
    with pytest.raises(PowerFlowError, match=r"bus 14.*does not converge"):
        solve_power_flow(edited(case("case14"), "loads", -1, power=40.0))
