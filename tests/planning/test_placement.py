import json
from itertools import combinations

import numpy as np
import pytest
from oracle import case
from scipy.stats import norm
from simulated import textbook

import gridsleuth
from gridsleuth.physics.probes import Probes
from gridsleuth.planning import placement_surrogate
from gridsleuth.planning.placement_surrogate import Selection, Surrogate
from gridsleuth.planning.study_events import Fingerprints, list_events

NOISY = textbook(kinds="line", noise_angle=0.2, noise_magnitude=0.004, max_events=1)


def surrogate_of(name, settings, currents):
    network = case(name)
    point = gridsleuth.solve_power_flow(network, settings.response)
    probes = Probes.of(network, gridsleuth.pmu_channels(network, network.buses.number.tolist(), currents))
    model, events = Fingerprints(point, probes, settings), list_events(point, None, settings, None, 0)
    prints, solved = model.of(events.events)
    events = events.take(solved)
    return Surrogate(model, events, prints, events.weights), lambda *buses: np.flatnonzero(
        np.isin(probes.pmu, buses)
    )


def place(count, *existing, **options):
    options = {"settings": NOISY, "measure": "voltages", "confirm": False} | options
    return gridsleuth.place(case("case14"), count, existing, **options)


def test_updates_match_a_dense_covariance():
    surrogate, at = surrogate_of("case14", gridsleuth.Settings(kinds="line,gen"), True)
    updated = Selection(surrogate, at(2)).adding(at(9)).adding(at(6)).removing(at(9)).adding(at(14))
    model, rows, pairs = surrogate.model, updated.channels, updated.pairs
    g = np.column_stack([model.sensitivity.response(unit) for unit in np.eye(28)])[rows]
    turn = placement_surrogate.FREE_ANGLE * model.turns[0, rows]
    sigma = np.diag(model.noise[rows]) + g * model.injections @ g.T + np.outer(turn, turn)
    prints = surrogate.prints[rows].astype(float)
    apart = prints[:, pairs.event] - prints[:, pairs.rival]
    np.testing.assert_allclose(
        updated.squares, (apart * np.linalg.solve(sigma, apart)).sum(axis=0), rtol=1e-5, atol=1e-6
    )
    assert updated.merit_without(at(6)) == pytest.approx(Selection(surrogate, at(2, 14)).full_merit, abs=1e-5)


def test_the_odds_are_those_of_two_gaussians():
    d = np.linspace(0, 8, 30)
    odds = surrogate_of("case9", NOISY, False)[0].odds(d**2, 0.0, 0.0)
    np.testing.assert_allclose(1 / (1 + odds), norm.cdf(d / 2), atol=2e-4)


def test_the_search_finds_the_surrogates_best_set_and_a_study_agrees():
    surrogate, at = surrogate_of("case14", NOISY, False)
    merits = {buses: Selection(surrogate, at(*buses)).full_merit for buses in combinations(range(1, 15), 3)}
    placed = place(3, confirm=True, samples=15)
    assert tuple(sorted(placed.pmus)) == max(merits, key=merits.get)
    assert placed.steps[-1].reached == pytest.approx(max(merits.values()), abs=1e-5)
    assert placed.mean_sensitivity == pytest.approx(placed.steps[-1].reached, abs=0.08)


def test_following_few_pairs_loses_little(monkeypatch):
    def reached():
        return (
            gridsleuth.place(case("case57"), 4, settings=NOISY, measure="voltages", confirm=False)
            .steps[-1]
            .reached
        )

    monkeypatch.setattr("gridsleuth.planning.placement_search.MOST_STARTS", 1)
    every_pair = reached()
    monkeypatch.setattr(placement_surrogate, "ALL_PAIRS_UP_TO", 0)
    assert reached() == pytest.approx(every_pair, abs=0.02)


def test_constraints():
    free = place(3).pmus
    placed = place(3, 1, forbidden=free)
    assert placed.pmus[0] == 1 and placed.steps[0].existing and not set(placed.pmus[1:]) & set(free)
    assert not set(place(3, costs=dict.fromkeys(free, 100.0)).pmus) & set(free)
    with pytest.warns(gridsleuth.GridsleuthWarning, match="only 2 of the 4"):
        assert len(place(4, budget=2.5).pmus) == 2
    assert [len(step.channels) for step in place(2, 4, measure="all", max_channels=2).steps] == [4, 4]
    assert place(2, 4, 5).pmus == [4, 5]


def test_weights_draw_a_pmu_to_the_event():
    assert place(1).pmus != place(1, weights={"line:7-8": 1000}).pmus == [8]


@pytest.mark.parametrize(
    "flags",
    [
        ("default", "--count", 3, "--kinds", "line", "--samples", 2),
        ("bank", "--count", 3, "--training-samples", 200, "--samples", 20),
        ("lp", "--count", 3, "--kinds", "line", "--samples", 2),
        ("lp", "--target", 0.05, "--kinds", "line", "--samples", 2),
    ],
)
def test_the_command(run, tmp_path, flags):
    (tmp_path / "costs.csv").write_text("\ufeffBus;Cost\r\n4;2,5\r\n", encoding="utf-8")
    common = "--existing", 1, "--forbidden", "5,6", "--costs", tmp_path / "costs.csv", "--measure", "voltages"
    code, out, error = run(
        "place", "case9", *common, "--no-resume", "--jobs", 1, "--json", "--method", *flags
    )
    assert not code, error
    record = json.loads(out)
    assert (
        record["pmus"][0] == 1 and not {5, 6} & set(record["pmus"]) and 0.3 < record["mean_sensitivity"] <= 1
    )
    assert [step["bus"] for step in record["steps"]] == record["pmus"]
    added = record["steps"][1:]
    assert len(added) == 2 if "--count" in flags else added
    assert [step["cost"] for step in added] == [2.5 if step["bus"] == 4 else 1 for step in added]


def test_an_unreachable_target_names_its_pairs(run):
    code, out, _ = run("place", "case9", "--method", "lp", "--target", 50, "--no-confirm", "--no-resume")
    assert not code and "out of reach for" in out and "line:" in out


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ((), "--count"),
        (("--count", 10), "Give 1 to 9"),
        (("--count", 1, "--existing", "4,5"), "--count"),
        (("--count", 1, "--forbidden", 77), "--forbidden"),
        (("--count", 1, "--target", 0.1), "--target"),
        (("--count", 1, "--method", "bank", "--target", 0.1), "--target"),
        (("--count", 1, "--method", "lp", "--budget", 3), "--budget"),
        (("--count", 1, "--method", "best"), "--method"),
    ],
)
def test_bad_input(run, flags, said):
    code, out, error = run("place", "case9", "--no-resume", *flags)
    assert code == 2 and not out and said in error


@pytest.mark.parametrize("row", ["77,1", "4,-1", "4.5,1", "5,2", "4,"])
def test_a_bad_cost_names_its_line(tmp_path, row):
    (tmp_path / "costs.csv").write_text(f"bus,cost\n5,1\n{row}\n")
    with pytest.raises(gridsleuth.InputError, match=r"costs\.csv, \w+ 3"):
        place(1, costs=tmp_path / "costs.csv")
