"""The screen against solving everything, and the budget of work."""

from dataclasses import replace

import numpy as np
import pytest
from oracle import case
from wrong_models import rough

import gridsleuth
from gridsleuth import Identifier, Settings, pmu_channels, simulate_snapshots
from gridsleuth.identify.tuning import TUNING

PMUS = [4, 13, 24, 34, 41, 53]
EVENTS = [
    "line:9-13",
    "line:38-48",
    "gen:8",
    "gen:3",
    "load:16",
    "shunt:25",
    "bus:15",
    "split:12/13#1,16#1,load",
    "tap:7-29=0.025",
    "impedance:8-9=1.6",
    "injection:17=-18",
    "none",
]


def chances(answer):
    return {str(one.event): one.probability for one in answer.candidates} | {
        "other": answer.other_probability
    }


@pytest.mark.parametrize("roughness", [0.0, 0.05, 0.1])
def test_the_screen_changes_no_answer_for_any_family_on_a_rough_model(roughness):
    grid, settings = case("case57"), Settings(max_events=1, top=200)
    model, channels = rough(grid, roughness, 2 * roughness), pmu_channels(grid, PMUS)
    methods = [gridsleuth.build_method(name, model, channels, settings) for name in ("default", "exhaustive")]
    events, work = EVENTS[round(20 * roughness) :: 3] if roughness != 0.05 else EVENTS, np.zeros(2)
    for pair in simulate_snapshots(grid, channels, events):
        answers = [method.identify(pair.before, pair.after) for method in methods]
        ours, theirs = map(chances, answers)
        assert max(abs(ours.get(name, 0) - theirs.get(name, 0)) for name in ours | theirs) < 0.03, answers
        work += [answer.details["solved"] for answer in answers]
    assert work[0] < 0.15 * work[1]


def faint_answer():
    network = case("case300")
    channels = pmu_channels(network, [3, 133, 231], currents=False)
    (pair,) = simulate_snapshots(network, channels, ["load:9"])
    return Identifier(network, channels, Settings(top=5000, max_events=1)).identify(pair.before, pair.after)


def test_what_the_budget_leaves_unexplored_is_something_else_and_the_answer_says_so(monkeypatch):
    monkeypatch.setattr(Identifier, "tuning", replace(TUNING, search_work=1e8))
    whole = faint_answer()
    monkeypatch.setattr(Identifier, "tuning", replace(TUNING, search_work=0.0, least_share=4))
    short, again = faint_answer(), faint_answer()
    assert short.details["solved"] < 0.5 * whole.details["solved"]
    assert short.other_probability > whole.other_probability + 0.05
    assert sum(chances(short).values()) == pytest.approx(1, abs=0.01)
    assert [any("limit of work" in note for note in one.notes) for one in (whole, short)] == [False, True]
    np.testing.assert_equal(short.to_dict(), again.to_dict())


def test_readings_that_nothing_explains_take_bounded_work(monkeypatch):
    network, solved = case("case300"), []
    channels, rng = pmu_channels(network, network.buses.number[::10].tolist()), np.random.default_rng(0)
    (pair,) = simulate_snapshots(network, channels, ["none"])
    after = {name: value * rng.normal(1, 0.02) for name, value in pair.after.items()}
    solve = gridsleuth.identify.search.pool.Pool.outcomes
    monkeypatch.setattr(
        "gridsleuth.identify.search.pool.Pool.outcomes",
        lambda pool, some: solved.extend(some) or solve(pool, some),
    )
    assert not Identifier(network, channels).identify(pair.before, after).explained
    share = TUNING.search_work / (len(network.buses) + TUNING.overhead_buses)
    assert share < len(solved) < (TUNING.step_work[0] + 2) * share


def test_a_bus_that_does_what_no_event_does_is_not_named_as_a_second_event():
    network = case("case118")
    channels = pmu_channels(network, [5, 12, 17, 25, 37, 49, 59, 69, 80, 85, 100, 105])
    drawn = network.loads.power + (0.03 + 0.45j) * (network.loads.bus == network.bus_index(95))
    (trip,), (moved,) = (
        simulate_snapshots(grid, channels, ["line:23-25"])
        for grid in (network, replace(network, loads=replace(network.loads, power=drawn)))
    )
    answer = Identifier(network, channels).identify(trip.before, moved.after)
    assert (str(answer.candidates[0].event), answer.explained) == ("line:23-25#1", True)
    assert any(note.startswith("Near bus 95 ") for note in answer.notes)


def test_two_events_far_apart_are_still_named_together():
    network, event = case("case118"), "line:23-25#1+line:89-92#1"
    channels = pmu_channels(network, [5, 12, 17, 25, 37, 49, 59, 69, 80, 85, 100, 105])
    (pair,) = simulate_snapshots(network, channels, [event])
    answer = Identifier(rough(network), channels).identify(pair.before, pair.after)
    assert (str(answer.candidates[0].event), answer.explained) == (event, True)
