"""Events with a size, events that are not listed, and readings that were hard for the screen."""

import numpy as np
import pytest
from oracle import case, edited, pypower_voltages
from scipy.special import logsumexp

import gridsleuth
from gridsleuth import Identifier, Settings, pmu_channels, simulate_snapshots
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.faults import ALONG, FaultPlaces
from gridsleuth.identify.search.sizes import integrate_size, misfit_at
from gridsleuth.identify.student import StudentT
from gridsleuth.identify.tuning import TUNING

PMUS = [5, 12, 17, 25, 37, 49, 59, 69, 80, 85, 100, 105]


def diagnose(event, settings=None, network=None):
    network = network or case("case118")
    channels = pmu_channels(network, PMUS)
    (pair,) = simulate_snapshots(network, channels, [event])
    return Identifier(network, channels, settings).identify(pair.before, pair.after)


@pytest.mark.parametrize("kind", ["tap", "impedance", "injection"])
def test_a_size_that_pypower_solved_is_found(kind):
    network = case("case57")
    tap, line = network.branch_index(7, 29), network.branch_index(8, 9)
    load = int(np.flatnonzero(network.loads.bus == network.bus_index(16))[0])
    name, size, grid = {
        "tap": ("tap:7-29#1", 0.02, edited(network, "branches", tap, tap=1.02 * network.branches.tap[tap])),
        "impedance": (
            "impedance:8-9#1",
            2.0,
            edited(network, "branches", line, impedance=2 * network.branches.impedance[line]),
        ),
        "injection": (
            "injection:16",
            21.5,
            edited(network, "loads", load, power=0.5 * network.loads.power[load]),
        ),
    }[kind]
    channels = pmu_channels(network, network.buses.number[::2].tolist(), currents=False)
    voltages = (pypower_voltages(one)[::2] for one in (network, grid))
    pair = [
        dict(zip(channels, np.column_stack([abs(v), np.angle(v, True)]).ravel(), strict=True))
        for v in voltages
    ]
    settings = Settings(
        kinds="line,load,tap,impedance,injection",
        response="textbook",
        load_drift=0,
        noise_angle=0.002,
        noise_magnitude=2e-5,
    )
    best = Identifier(network, channels, settings).identify(*pair).candidates[0]
    assert (str(best.event), best.size) == (name, pytest.approx(size, rel=0.02))
    assert 0 < best.size_sd < 0.05 * size


def test_integrating_a_size_out_matches_a_sum_over_a_grid():
    view = StudentT(1e7, 10, TUNING.least_scale)
    view.weight, rng = 0.7, np.random.default_rng(0)
    rows = rng.normal(size=(3, 10)) * [[2.0], [1.0], [0.3]]
    terms = (rows @ rows.T)[[0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2]][:, None]
    fit = integrate_size({view: terms}, np.zeros((2, 1)), (-np.inf, np.inf), TUNING)
    grid = np.array(np.meshgrid(*[np.arange(-15, 15, 0.05)] * 2)).reshape(2, -1)
    pairs = zip(TUNING.size_scales, TUNING.size_chances, strict=True)
    prior = sum(p * np.exp(-0.5 * (grid**2).sum(axis=0) / s**2) / (2 * np.pi * s**2) for s, p in pairs)
    summed = logsumexp(-view.weight * view.cost(misfit_at(terms, grid)), b=prior * 0.05**2)
    assert -view.weight * view.cost(fit.misfits[0]) + fit.log_occam == pytest.approx(summed, abs=1e-2)


@pytest.mark.parametrize("event", ["load:59", "gen:26#1", "line:38-65#1"])
def test_the_kinds_with_a_size_do_not_take_a_whole_trip(event):
    diagnosis = diagnose(event)
    assert (str(diagnosis.candidates[0].event), diagnosis.candidates[0].size) == (event, None)
    assert diagnosis.other_probability < 0.05


@pytest.mark.parametrize(("event", "bus"), [("load:45", 45), ("injection:54=-60", 54), ("shunt:34", 34)])
def test_what_is_not_listed_is_something_else_at_the_right_place(event, bus):
    diagnosis = diagnose(event, Settings(kinds="line,none"))
    assert (diagnosis.other_probability > 0.9, diagnosis.explained) == (True, False)
    assert bus in diagnosis.region.buses[:3]
    assert diagnosis.other_probability + sum(one.probability for one in diagnosis.candidates) <= 1 + 1e-9
    assert "Something else" in diagnosis.headline()


def test_a_large_unlisted_event_is_at_worst_taken_for_lines_at_its_own_bus():
    diagnosis = diagnose("load:90", Settings(kinds="line,none"))
    assert 90 in (diagnosis.candidates[0].event.buses if diagnosis.explained else diagnosis.region.buses)


def test_a_textbook_world_holds_nothing_else_and_only_the_switchings():
    settings = Settings(response="textbook")
    assert diagnose("load:90", Settings(kinds="line", response="textbook")).other_probability == 0
    assert [family.kind for family in settings.prior()] == [*Settings().kind_weights()]
    assert {"bus", "injection", "tap", "impedance", "reclose"} <= {one.kind for one in Settings().prior()}


def test_the_opening_of_a_breaker_of_almost_no_impedance_is_not_screened_out(shared):
    network = gridsleuth.read_network(shared / "inputs/networks/breaker_opens.raw")
    pairs = gridsleuth.read_snapshots(shared / "inputs/networks/breaker_opens_pair.csv", network)
    (diagnosis,) = gridsleuth.identify_snapshots(network, pairs)
    best = diagnosis.candidates[0]
    assert (str(best.event), round(best.mw, 1), best.probability > 0.99) == ("line:2-7#1", 201.1, True)
    assert best.probability > 0.999 * (1 - diagnosis.other_probability)


@pytest.mark.parametrize("reactance", [1e-7, 1e-6, 1e-5, 1e-4])
def test_the_screen_keeps_a_metered_branch_of_any_small_impedance(reactance):
    network = case("case118")
    network = edited(network, "branches", network.branch_index(4, 5), impedance=1j * reactance)
    assert str(diagnose("line:4-5", network=network).candidates[0].event) == "line:4-5#1"


def test_a_line_is_not_beaten_by_the_split_that_mimics_it(shared):
    network = case("case_ACTIVSg2000")
    pairs = gridsleuth.read_snapshots(shared / "inputs/networks/activsg2000_line_pair.csv", network)
    (diagnosis,) = gridsleuth.identify_snapshots(network, pairs)
    line, split = diagnosis.candidates[:2]
    assert (str(line.event), round(line.mw, 1), split.event.kind) == ("line:5317-5260#1", 2432.9, "split")
    assert line.probability > 0.9


def test_a_fault_has_a_place_under_any_listed_event():
    """Two terminals of a split can be as far apart as a branch's two ends."""
    network = case("case14")
    places = FaultPlaces(network, np.ones(14), np.ones((20, len(ALONG))), np.ones(14), TUNING)
    belief = Belief.filed(network, pmu_channels(network, [2, 9]), Settings())
    catalog = belief.catalog(Settings(response="textbook").prior())
    for row in range(len(catalog.family)):
        event = catalog.event(row)
        first = places.buses((gridsleuth.Candidate(event, 1.0),))[0]
        assert first.bus in event.buses or not event.buses


def test_two_lines_of_one_bus_are_not_taken_for_the_split_that_moves_both():
    event = "line:80-96#1+line:80-97#1"
    assert str(diagnose(event).candidates[0].event) == event


def test_a_metered_line_that_carries_current_is_not_said_to_have_opened():
    network, settings = case("case39"), Settings(kinds="line", max_events=1)
    channels = pmu_channels(network, [2, 6, 10, 16, 23, 26])
    recording = gridsleuth.simulate_recording(network, channels, [(5.0, "load:20")], seconds=15)
    (finding,) = gridsleuth.scan(network, recording, settings)
    assert 20 in finding.region.buses
    assert sum(one.probability for one in finding.candidates if str(one.event) == "line:16-19#1") < 0.01
