"""The AC tracker, on readings from PYPOWER."""

from dataclasses import replace

import numpy as np
import pytest
from oracle import case, edited, pypower_solution

from gridsleuth import AcTracker, Settings, parse_event
from gridsleuth.tracking.cascades.patterns import Pattern

TEXTBOOK = Settings(response="textbook", load_drift=0, noise_angle=0.005, noise_magnitude=5e-5)
PMUS = (1, 3, 7, 11, 12, 14)


def walk(network, names):
    """Each event is named in the network that the ones before it leave."""
    for name in names:
        event = parse_event(network, name)
        network = event.apply(network)
        yield event, network


def read(network, settings, rng, pmus=PMUS):
    """With an unknown common angle."""
    solution, turn, readings = pypower_solution(network), rng.uniform(-180, 180), {}
    for bus in pmus:
        vm, va = solution["bus"][network.bus_index(bus), 7:9]
        readings[f"vm_{bus}"] = rng.normal(vm, settings.noise_magnitude)
        readings[f"va_{bus}"] = (rng.normal(va + turn, settings.noise_angle) + 180) % 360 - 180
    return readings


def follow(network, names, settings, pmus=PMUS, seed=0, **options):
    rng = np.random.default_rng(seed)
    rows = [read(after, settings, rng, pmus) for _, after in walk(network, names)]
    tracker = AcTracker(network, list(rows[0]), settings, **options)
    return [tracker.step(row) for row in rows]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["line:9-10", "line:2-3"], "line:2-3#1+line:9-10#1"),
        (["line:2-3", "none", "close:2-3"], "none"),
        (["load:9", "gen:6", "line:4-5", "shunt:9"], "line:4-5#1+gen:6#1+load:9+shunt:9"),
        (["shunt:9", "shunt:9"], "none"),
        (["split:4/7,9", "line:7-15"], "line:4-7#1+line:4-9#1"),
        (["split:4/7,9,load", "line:7-15"], "line:4-7#1+split:4/9#1,load"),
        (["split:4/7,9,load", "line:7-15", "close:7-15"], "split:4/7#1,9#1,load"),
        (["split:4/7,9,load", "load:15"], "load:4+split:4/7#1,9#1"),
        (["split:4/7,9", "split:9/15,7"], "split:4/7#1,9#1+split:9/10#1,14#1,load,shunt"),
        (["line:2-4", "split:4/3,5"], "line:2-4#1+split:4/7#1,9#1,load"),
        (["split:4/7,9", "line:7-15", "merge:4&15", "close:4-7"], "none"),
    ],
)
def test_a_pattern_is_named_in_the_filed_networks_terms(names, expected):
    pattern = Pattern(case("case14"))
    for event, _ in walk(case("case14"), names):
        pattern = pattern.after(event)
    assert str(pattern.event) == expected == str(parse_event(case("case14"), expected))


def test_a_pattern_holds_closings_and_merges_of_the_filed_network():
    network = edited(case("case14"), "branches", 2, in_service=False)
    pattern = Pattern(network)
    for event, _ in walk(network, ["merge:10&11", "close:2-3", "line:6-10"]):
        pattern = pattern.after(event)
    assert str(pattern.event) == "close:2-3#1+line:6-11#1+merge:10&11"


@pytest.mark.parametrize("drift", [0, 0.004])
def test_every_kind_of_step_is_followed(drift):
    names = ["line:2-4", "none", "load:9", "close:2-4", "gen:3", "split:4/7,9", "line:2-5"]
    steps = follow(case("case14"), names, replace(TEXTBOOK, load_drift=drift), (1, 3, 5, 7, 11, 12, 14))
    assert [str(step.candidates[0].event) for step in steps] == [
        "line:2-4#1",
        "line:2-4#1",
        "line:2-4#1+load:9",
        "load:9",
        "gen:3#1+load:9",
        "gen:3#1+load:9+split:4/7#1,9#1",
        "line:2-5#1+gen:3#1+load:9+split:4/7#1,9#1",
    ]
    assert all(step.explained for step in steps)
    assert [str(event) for event in steps[3].history] == ["line:2-4#1", "none", "load:9", "close:2-4#1"]
    for step in steps:
        assert step.history_probability <= step.candidates[0].probability + 1e-9
        assert sum(candidate.probability for candidate in step.candidates) <= 1 + 1e-9
    flows = steps[-1].state.flows_frame().set_index("branch")
    *_, (_, final) = walk(case("case14"), names)
    assert flows.mw.tolist() == pytest.approx(pypower_solution(final)["branch"][:, 13], abs=0.1)
    assert flows.mw["2-5#1"] == 0 and flows.mvar["4-7#1"] != 0


def test_later_steps_overturn_a_wrong_guess_only_with_a_beam():
    settings = replace(TEXTBOOK, noise_angle=0.3, noise_magnitude=5e-3, kinds="line")
    names, truth = ["line:10-11", "line:6-13", "line:4-9"], "line:4-9#1+line:6-13#1+line:10-11#1"
    right = {
        beam: sum(
            str(
                follow(case("case14"), names, settings, (1, 3, 9, 13), seed, beam=beam)[-1]
                .candidates[0]
                .event
            )
            == truth
            for seed in range(12)
        )
        for beam in (1, 5)
    }
    assert right[5] >= right[1] + 3


def test_a_stale_model_is_reconciled_and_its_error_stated():
    filed = edited(case("case14"), "generators", slice(None), q_min=-np.inf, q_max=np.inf)  # as in PYPOWER
    rng = np.random.default_rng(1)
    settings, errors = Settings(noise_angle=0.02, noise_magnitude=2e-4), []
    tracker = AcTracker(filed, list(read(filed, settings, rng)), settings, 3)
    for _ in range(8):
        actual = replace(
            filed, loads=replace(filed.loads, power=filed.loads.power * rng.normal(1, 0.1, len(filed.loads)))
        )
        tracker.reset()
        for _, network in walk(actual, ["line:2-3", "line:2-4"]):
            step = tracker.step(read(network, settings, rng))
        assert step.explained
        if str(step.candidates[0].event) != "line:2-3#1+line:2-4#1":
            continue  # with a load far from the file's, a split of bus 2 can look the same
        buses, truth = step.state.to_frame()[1:], pypower_solution(network)["bus"][1:, 8]
        errors.append((buses.va - step.state.to_frame().va[0] - truth) / buses.va_sd)
    assert len(errors) >= 7
    # The stated error allows for instrument errors, which these readings lack.
    assert 0.25 < np.sqrt(np.mean(np.square(errors))) < 1.5


def test_loading_decides_between_twin_circuits():
    network = case("case118")
    row = parse_event(network, "line:49-66#1").moves[0][0]
    network = edited(network, "branches", [row, row + 1], rating=[5.0, 1.3])
    ties, rated = (
        follow(network, ["line:49-66#1"], TEXTBOOK, (45, 49, 66, 69), transitions=transitions)[0]
        for transitions in ("uniform", "loading")
    )
    assert (
        len(ties.indistinguishable) == 2 and ties.candidates[0].probability == ties.candidates[1].probability
    )
    assert str(rated.candidates[0].event) == "line:49-66#2" and rated.candidates[0].probability > 0.9


def test_twin_circuits_stay_tied_at_later_steps():
    settings = Settings(noise_angle=0.02, noise_magnitude=2e-4, kinds="line")
    step = follow(case("case118"), ["line:49-66#1", "line:65-68"], settings, (45, 49, 65, 66, 69), beam=4)[-1]
    assert {str(c.event) for c in step.indistinguishable} == {f"line:49-66#{k}+line:65-68#1" for k in (1, 2)}
    assert step.candidates[0].probability == step.candidates[1].probability


def test_a_beam_too_narrow_for_both_twins_does_not_become_sure():
    step = follow(case("case118"), ["line:49-66#1", "line:65-68"], TEXTBOOK, (45, 49, 65, 66, 69), beam=1)[-1]
    assert step.candidates[0].probability == pytest.approx(0.5, abs=0.02)


def test_an_unexplained_step_is_not_forgotten():
    network, rng, settings = (
        case("case14"),
        np.random.default_rng(2),
        replace(TEXTBOOK, load_drift=0.01, kinds="line,none"),
    )
    *_, (_, wrecked) = walk(network, ["load:9", "load:3", "gen:6"])
    tracker = AcTracker(network, list(read(network, settings, rng)), settings)
    steps = [tracker.step(read(one, settings, rng)) for one in (network, wrecked, wrecked)]
    assert [step.explained for step in steps] == [True, False, False]
    assert "Nothing explained step 2" in " ".join(steps[2].remarks())


def test_two_outages_are_found_across_a_step_without_readings():
    network, rng = case("case14"), np.random.default_rng(3)
    *_, (_, after) = walk(network, ["line:2-4", "line:6-13"])
    tracker = AcTracker(network, list(read(network, TEXTBOOK, rng)), TEXTBOOK)
    blank, step = tracker.step({}), tracker.step(read(after, TEXTBOOK, rng))
    assert not blank.explained and step.explained and step.step == 2
    assert str(step.candidates[0].event) == "line:2-4#1+line:6-13#1"
