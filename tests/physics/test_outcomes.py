import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import case, edited, pypower_solution, pypower_voltages

from gridsleuth.events import FAMILIES, parse_event
from gridsleuth.model.channels import pmu_channels
from gridsleuth.model.errors import PowerFlowError
from gridsleuth.model.moves import MoveTable
from gridsleuth.model.network import Port
from gridsleuth.physics.admittance import branch_admittances, find_islands
from gridsleuth.physics.circuit import phasors
from gridsleuth.physics.machines import source_reactances
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.physics.probes import Probes


def solver_for(network, response="textbook"):
    return EventSolver(solve_power_flow(network, "textbook" if response == "textbook" else "field"), response)


def assert_as_pypower(solver, event):
    after = event.apply(solver.point.network)
    flow = solver.after(event)[1]
    live = flow.island[: len(after.buses)] >= 0
    expected = pypower_voltages(edited(after, "buses", ~live, in_service=False))
    assert np.abs(phasors(flow)[: len(live)] - expected)[live].max() < 1e-7, event
    return live


@pytest.mark.parametrize("kind", ["line", "gen", "load", "shunt", "split"])
def test_every_kind_agrees_with_pypower(kind):
    network = case("case118")
    solver = solver_for(network)
    table = FAMILIES[kind].table(network, solver.point.island >= 0)
    assert table.size >= 14
    for row in np.random.default_rng(0).permutation(table.size)[:14]:
        event = FAMILIES[kind].of(network, table.moves(row))
        if str(event) != "gen:69#1":
            assert_as_pypower(solver, event)


@pytest.mark.parametrize(
    "name",
    ["split:69/49#1,70#1,gen#1", "line:4-5+line:5-6+gen:10", "split:12/3#1,7#1+split:49/45#1,47#1,load"],
)
def test_slack_splits_and_combinations_agree_with_pypower(name):
    assert assert_as_pypower(solver_for(case("case118")), parse_event(case("case118"), name)).all()


def test_a_radial_trip_drops_what_is_behind_it_and_closing_brings_it_back():
    network = case("case118")
    solver, trip = solver_for(network), parse_event(network, "line:8-9")
    assert network.buses.number[~assert_as_pypower(solver, trip)].tolist() == [9, 10]

    feeder = case("case57")
    opened = parse_event(feeder, "line:32-33").apply(feeder)
    flow = solver_for(opened).after(parse_event(opened, "close:32-33"))[1]
    assert np.abs(phasors(flow)[:57] - pypower_voltages(feeder)).max() < 1e-7


def test_a_feeder_keeps_the_side_with_the_source():
    network = case("case18")
    live = assert_as_pypower(solver_for(network), parse_event(network, "line:1-2"))
    assert network.buses.number[live].tolist() == [1, 20, 21, 22, 23, 24, 25, 26, 50, 51]


def test_a_merge_undoes_a_split():
    network = case("case14")
    point = solver_for(network).point_after(parse_event(network, "split:4/5#1,9#1,load"))
    merges = FAMILIES["merge"].table(point.network, point.island >= 0)
    event = FAMILIES["merge"].of(point.network, merges.moves(0))
    assert str(event) == "merge:4&15"
    merged = EventSolver(point, "textbook").point_after(event)
    assert np.abs((merged.vm * np.exp(1j * merged.va))[:14] - pypower_voltages(network)).max() < 1e-7


def test_closing_a_tie_joins_two_islands():
    network = case("case14")
    cuts = [network.branch_index(*ends) for ends in [(4, 7), (4, 9), (5, 6)]]
    apart = edited(network, "branches", cuts, in_service=False)
    joined = solver_for(apart, "field").point_after(parse_event(apart, "close:5-6"))
    assert (joined.island == 0).all()


@pytest.mark.parametrize("response", ["textbook", "field"])
def test_others_take_over_when_the_slack_trips(response):
    network = case("case39")
    solver = solver_for(network, response)
    before, after = (
        p.power(Port.GENERATOR).real
        for p in (solver.point, solver.point_after(parse_event(network, "gen:31")))
    )
    assert after[solver.point.slack[0]] == 0
    assert (after > before + 1e-6).sum() == (1 if response == "textbook" else 9)


def test_field_loads_follow_the_voltage():
    network = case("case57")
    solver = solver_for(network, "field")
    before, after = solver.point, solver.point_after(parse_event(network, "line:8-9"))
    ratio = (after.vm / before.vm)[network.loads.bus]
    old = before.power(Port.LOAD)
    assert np.abs(ratio - 1).max() > 0.01
    np.testing.assert_allclose(after.power(Port.LOAD), old.real * ratio + 1j * old.imag * ratio**2, atol=1e-7)


def test_the_jump_is_the_linear_circuit():
    network = case("case39")
    solver, event = solver_for(network, "jump"), parse_event(network, "line:16-17")
    point, voltage = solver.point, phasors(solver.flow)[:39]
    matrix, ends, bus = np.zeros((39, 39), complex), branch_admittances(network), network.terminal_bus
    for terminal in np.flatnonzero(event.apply(network).terminal_connected[: len(ends)]):
        matrix[
            bus[terminal],
            [bus[terminal], bus[terminal - len(ends) // 2 if terminal >= 46 else terminal + 46]],
        ] += ends[terminal]
    at, machine = network.generators.bus, 1 / (1j * source_reactances(network, point.sizes))
    matrix[at, at] += machine
    matrix[network.loads.bus, network.loads.bus] += (
        point.power(Port.LOAD).conj() / point.vm[network.loads.bus] ** 2
    )
    source = np.zeros(39, complex)
    source[at] = (point.power(Port.GENERATOR) / voltage[at]).conj() + machine * voltage[at]
    np.testing.assert_allclose(
        phasors(solver.after(event)[1])[:39], np.linalg.solve(matrix, source), atol=1e-8
    )


def test_every_channel_type_reads_as_pypower():
    network = case("case14")
    names = ["vm_4", "va_4", "im_5_4_1", "ia_5_4_1", "p_4_5_1", "q_4_5_1", "im_2_gen_1", "ia_2_gen_1"]
    probes, solved = Probes.of(network, names), pypower_solution(network)
    voltage, row = pypower_voltages(network), solved["branch"][6]
    branch = np.conj((row[15] + 1j * row[16]) / 100 / voltage[4])
    unit = np.conj((solved["gen"][1, 1] + 1j * solved["gen"][1, 2]) / 100 / voltage[1])
    polar = [part for z in (voltage[3], branch, unit) for part in (abs(z), np.angle(z, deg=True))]
    got = probes.mapping(solver_for(network).readings(probes))
    np.testing.assert_allclose(list(got.values()), [*polar[:4], row[13], row[14], *polar[4:]], atol=1e-6)


def test_an_event_with_no_solution_says_so():
    with pytest.raises(PowerFlowError, match="no solution"):
        solver_for(case("case57")).after(parse_event(case("case57"), "line:35-36"))[1]


@given(seed=st.integers(0, 10**6))
def test_random_outages_darken_exactly_the_cut_off_buses(seed):
    network = case("case30")
    rows = np.random.default_rng(seed).permutation(41)[:7].tolist()
    moves = tuple((row + side, -1) for row in rows for side in (0, 41))
    probes = Probes.of(network, pmu_channels(network, range(1, 31), currents=False))
    out = solver_for(network, "jump").solve(MoveTable.of([moves]), np.array([0]), probes)
    island, live = find_islands(edited(network, "branches", rows, in_service=False)), out.readings[0, ::2] > 0
    assert out.solved[0]
    assert live.tolist() == (island == island[live.argmax()]).tolist()
