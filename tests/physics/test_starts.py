"""A solvable case solves, whatever voltages its file stores."""

from dataclasses import replace

import numpy as np
import pytest

from gridsleuth import read_network
from gridsleuth.model.errors import PowerFlowError
from gridsleuth.physics.power_flow import solve_power_flow

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")


@pytest.mark.parametrize("response", ["textbook", "field"])
@pytest.mark.parametrize("case", ["case14", "case118", "case300"])
def test_stale_voltages(case, response):
    network, rng = read_network(case), np.random.default_rng(0)
    buses, right = network.buses, solve_power_flow(network, response)
    for spread in (0.3, 1, 3):
        va = buses.va + rng.normal(0, spread, len(buses)) * ~buses.is_slack
        stale = replace(network, buses=replace(buses, vm=rng.uniform(0.5, 1.2, len(buses)), va=va))
        point = solve_power_flow(stale, response)
        np.testing.assert_allclose(
            point.vm * np.exp(1j * point.va), right.vm * np.exp(1j * right.va), atol=1e-6
        )


@pytest.mark.parametrize("shifts", [(150, 150, 150), (150, -210, 150), (-330, 30, 30), (180, 180, -180)])
def test_vector_groups_from_flat_voltages(shifts):
    """Three transformers and bus 7's lines part the 14-bus system's two voltage levels."""
    network = read_network("case14")
    right, shift = solve_power_flow(network, "textbook"), np.zeros(20)
    shift[network.branches.is_transformer] = np.radians(shifts)
    flat = replace(network.buses, vm=np.ones(14), va=np.zeros(14))
    point = solve_power_flow(
        replace(network, buses=flat, branches=replace(network.branches, shift=shift)), "textbook"
    )
    turn = np.radians(shifts[0]) * (network.buses.number > 5)
    np.testing.assert_allclose(
        point.vm * np.exp(1j * (point.va + turn)), right.vm * np.exp(1j * right.va), atol=1e-7
    )


def test_the_lower_of_the_two_solutions_is_not_taken():
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 230], [2, 1, 300, 0, 0, 0, 1, 0.3, -60, 230]]
    case = {
        "baseMVA": 100,
        "bus": bus,
        "gen": [[1, 300, 0, 0, 0, 1, 100, 1, 999]],
        "branch": [[1, 2, 0, 0.1, *[0] * 6, 1]],
    }
    assert solve_power_flow(read_network(case), "textbook").vm[1] == pytest.approx(
        np.sqrt(0.9)
    )  # V⁴ − V² + (PX)² = 0
    bus[1][2] = 501
    with pytest.raises(PowerFlowError, match="or from a fresh start"):
        solve_power_flow(read_network(case), "textbook")
