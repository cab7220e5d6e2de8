import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracle import case, edited, pypower_case, pypower_voltages
from pypower.api import dSbus_dV, makeSbus, makeYbus
from scipy.optimize import minimize
from simulated import events, readings, textbook, voltages

from gridsleuth import Arrangement, DcModel, InputError, Layouts, build_method, parse_event, pmu_channels
from gridsleuth.methods.flier import method as flier_module
from gridsleuth.methods.loss import Loss, orthonormal
from gridsleuth.model.moves import NEW_SECTION
from gridsleuth.model.network import Port
from gridsleuth.physics.admittance import find_islands

NEAR_THREE_PMUS = [3, 4, 5, 6, 9, 11, 12, 13, 14, 15, 18, 32, 34, 35, 49]


def fingerprint(method, event, more_moves=()):
    return method.fingerprints.fingerprint(method.fingerprints.update(event.kind, event.moves + more_moves))


def newton_step(network, voltage):
    """One dense Newton step of PYPOWER's equations for this network: the changes in (v, θ) by bus."""
    data = pypower_case(network)
    admittance = makeYbus(network.base_mva, data["bus"], data["branch"])[0]
    wanted = makeSbus(network.base_mva, data["bus"], data["gen"])
    by_v, by_angle = (part.toarray() for part in dSbus_dV(admittance, voltage))
    error, kind = voltage * (admittance @ voltage).conj() - wanted, data["bus"][:, 1]
    free = np.concatenate([kind < 3, kind == 1])
    jacobian = np.block([[by_angle.real, by_v.real], [by_angle.imag, by_v.imag]])[free][:, free]
    step = np.zeros(len(free))
    step[free] = -np.linalg.solve(jacobian, np.concatenate([error.real, error.imag])[free])
    return step.reshape(2, -1)[::-1].T


@pytest.mark.parametrize("kind", ["line", "close", "gen", "load", "shunt", "split"])
def test_a_fingerprint_is_one_newton_step_of_the_changed_network(kind):
    network = edited(edited(case("case14"), "branches", 7, shift=0.05), "branches", 4, in_service=False)
    method, voltage = build_method("flier", network, voltages(network), textbook()), pypower_voltages(network)
    checked = 0
    for event in events(network, kind):
        after = event.apply(network)
        if find_islands(after).any() or event.name == "gen:1#1":
            continue
        bus = network.bus_index(event.buses[0])
        start = np.append(voltage, voltage[bus])[: len(after.buses)]
        expected = newton_step(after, start)[: len(voltage)].ravel()
        np.testing.assert_allclose(fingerprint(method, event), expected, atol=2e-6, err_msg=event.name)
        checked += 1
    assert checked >= {"line": 18, "close": 1, "gen": 4, "load": 11, "shunt": 1, "split": 30}[kind]


def sectioned14():
    """Bus 4 in two sections, with almost the same voltage."""
    network = parse_event(case("case14"), "split:4/5,7").apply(case("case14"))
    coupled = replace(
        network.branches.take(np.array([0])), from_bus=[3], to_bus=[14], impedance=0.01j, charging=0.0
    )
    return replace(network, branches=network.branches.extended(coupled))


@pytest.mark.parametrize("response", ["textbook", "field"])
@pytest.mark.parametrize(
    "name",
    ["merge:4&15", "line:7-8", "gen:1", "split:1/5,gen", "split:6/11,gen", "line:6-12", "split:6/gen,load"],
)
def test_fingerprints_of_mild_events_match_the_exact_change(name, response):
    """Merges, dark buses, a lost or moved slack, and currents through an opened or parted branch."""
    network = sectioned14()
    network = replace(
        network,
        loads=replace(network.loads, power=network.loads.power / 20),
        generators=replace(
            network.generators, power=network.generators.power / 20, setpoint=1.0, q_min=-9.0, q_max=9.0
        ),
        branches=replace(network.branches, tap=1.0, charging=0.0),
        shunts=replace(network.shunts, in_service=False),
    )
    channels = pmu_channels(network, [1, 6, 7, 8, 15])
    method, event = (
        build_method("flier", network, channels, textbook(response=response)),
        parse_event(network, name),
    )
    meter = ((network.terminal(Port.METER, network.bus_index(event.buses[0])), NEW_SECTION),)
    for more in [(), meter] if event.kind == "split" else [()]:
        observed = method.observer.observe(*readings(network, channels, name, response, more))
        misfit = fingerprint(method, event, more)[observed.rows] - observed.change
        assert (
            np.linalg.norm(misfit)
            < 0.05 * np.linalg.norm(observed.change[np.abs(observed.change) < 0.5]) + 1e-9
        )


def test_dc_fingerprints_are_the_dc_power_flow_of_the_changed_network():
    network = edited(edited(case("case14"), "branches", 7, shift=0.05), "branches", 4, in_service=False)
    method = build_method("dc", network, voltages(network), textbook())
    for kind, least in {"line": 18, "close": 1, "load": 11, "split": 30}.items():
        whole = [event for event in events(network, kind) if not find_islands(event.apply(network)).any()]
        assert len(whole) >= least
        for event in whole:
            expected = DcModel(event.apply(network)).angles[:14] - DcModel(network).angles
            np.testing.assert_allclose(fingerprint(method, event), expected, atol=1e-9, err_msg=event.name)


def test_the_papers_dc_baseline_gives_its_table():
    network = case("case57")
    channels = [f"va_{bus}" for bus in NEAR_THREE_PMUS]
    method = build_method("dc", network, channels, textbook(kinds="line"), dc_model="paper")
    lines = [event for event in events(network, "line") if event.name not in ("line:32-33#1", "line:35-36#1")]
    assert (
        sum(method.identify(*readings(network, channels, line)).candidates[0].event == line for line in lines)
        == 52
    )
    for name, value in ("flier", "paper"), ("dc", "ac"):
        with pytest.raises(InputError, match="--dc-model"):
            build_method(name, network, channels, dc_model=value)


@pytest.mark.parametrize("loss", ["l2", "huber"])
@pytest.mark.parametrize("name, reference", [("flier", "free"), ("flier", "slack"), ("dc", "slack")])
def test_no_filter_changes_the_best_scores(name, reference, loss):
    network = case("case39")
    channels = pmu_channels(network, [2, 6, 16, 20, 29, 31, 34])
    settings = textbook(reference=reference, top=3, layouts=Layouts(Arrangement("ring")))
    methods = [
        build_method(name, network, channels, settings, loss=loss, filter_keep=3, **options)
        for options in ({"filter": "off"}, {}, {"filter": "fine"}, {"filter_rows": 12})
    ]
    computed = np.zeros(4)
    for event in ["line:16-17", "line:19-20", "gen:31", "split:6/7,31", "split:16/19,load", "load:8"]:
        before, after = readings(network, channels, event)
        unfiltered, *filtered = (method.identify(before, after) for method in methods)
        for diagnosis in filtered:
            assert diagnosis.to_frame().equals(unfiltered.to_frame())
        computed += [diagnosis.details["fingerprints_computed"] for diagnosis in (unfiltered, *filtered)]
    assert 6 * 3 <= computed[1] <= computed[2] < 0.7 * computed[0]
    assert 6 * 3 <= computed[3] < computed[0]


@pytest.mark.parametrize("name", ["case14", "case39"])
def test_every_fingerprint_lies_in_its_subspace_and_in_its_substations(name):
    network = case(name)
    method = build_method(
        "flier", network, pmu_channels(network, network.buses.number[::2].tolist()), textbook()
    )
    prints, model = method.fingerprints, method.fingerprints.model
    effects = np.vstack([-model.sensitivities(np.arange(len(method.observer))), np.eye(len(method.observer))])
    for kind in ("line", "gen", "load", "split", *["shunt"] * (name == "case14")):  # case39 has none
        assert events(network, kind)
        for event in events(network, kind):
            update, bus = prints.update(kind, event.moves), network.bus_index(event.buses[0])
            spaces = [prints.subspace(update)]
            if kind == "split":
                spaces.append(
                    prints.coarse_subspace(bus, [], [[t] for t in network.terminals_at(bus).tolist()])
                )
            change = prints.fingerprint(update)
            for blocks in spaces:
                basis = orthonormal(np.hstack([effects[rows].T @ values for rows, values in blocks]))
                assert np.linalg.norm(change - basis @ (change @ basis)) < 1e-7, event


def test_huber_bounds_are_tight_and_never_too_high():
    random, loss = np.random.default_rng(1), Loss(0.3)
    target, bases = random.standard_cauchy(25), orthonormal(random.standard_normal((20, 25, 3)))
    for basis, bound in zip(bases, loss.bounds(target, bases), strict=True):
        best = minimize(lambda w, basis=basis: loss.norm(target - basis @ w), np.zeros(3), tol=1e-10).fun
        assert 0.85 * best < bound <= best + 1e-9


def test_table_one_without_noise():
    network = case("case57")
    lines = [event for event in events(network, "line") if event.name not in ("line:32-33#1", "line:35-36#1")]
    for buses, published in (([34, 35, 36], 55), (NEAR_THREE_PMUS, 68), (range(1, 58), 78)):
        channels = [f"{part}_{bus}" for bus in buses for part in ("vm", "va")]
        method = build_method("flier", network, channels, textbook(kinds="line,none"))
        found = [method.identify(*readings(network, channels, line)).candidates[0].event for line in lines]
        assert abs(sum(a == b for a, b in zip(found, lines, strict=True)) - published) <= 2


def test_huber_loss_survives_a_bad_angle_and_slack_scores_more():
    network = case("case57")
    channels = [f"{part}_{bus}" for bus in NEAR_THREE_PMUS for part in ("vm", "va")]
    settings = textbook(kinds="line,none", noise_magnitude=0.0017)
    before, after = readings(network, channels, "line:9-11")
    after["va_18"] += 5
    plain, robust, lenient = (
        build_method("flier", network, channels, settings, **options).identify(before, after)
        for options in ({}, {"loss": "huber"}, {"loss": "huber", "filter_slack": 0.01})
    )
    assert str(plain.candidates[0].event) != "line:9-11#1"
    assert str(robust.candidates[0].event) == "line:9-11#1"
    assert lenient.details["fingerprints_computed"] > robust.details["fingerprints_computed"]


def test_a_bus_with_too_many_splits_to_list_is_searched_or_named(monkeypatch):
    network, name = case("case118"), "split:49/45#1,48#1,50#1,66#1,load"
    channels = voltages(network)
    method = build_method("flier", network, channels, textbook(kinds="split,none"))
    diagnosis = method.identify(*readings(network, channels, name))
    assert str(diagnosis.candidates[0].event) == name
    assert 0 < diagnosis.details["fingerprints_computed"] < 100
    monkeypatch.setattr(flier_module, "MOST_TREE_NODES", 0)
    assert "bus 49" in method.identify(*readings(network, channels, name)).notes[-1]


def test_layouts_limit_the_splits():
    network = case("case14")
    settings = textbook(
        kinds="split", top=999, layouts=Layouts(Arrangement("single-bus"), {4: Arrangement("ring")})
    )
    method = build_method("flier", network, voltages(network), settings, filter="off")
    found = method.identify(*readings(network, voltages(network), "split:4/5,7")).candidates
    assert len(found) == 9  # two breakers of six that are not neighbours
    assert str(found[0].event) == "split:4/5#1,7#1"


def test_events_with_no_linearisation_are_counted():
    network = edited(case("case14"), "branches", 13, in_service=False)
    diagnosis = build_method("flier", network, voltages(network), textbook()).identify(
        *readings(network, voltages(network), "line:2-3")
    )
    assert str(diagnosis.candidates[0].event) == "line:2-3#1"
    assert "1 close, 1 gen" in diagnosis.notes[-1]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"loss": "l3"}, "--loss"),
        ({"huber_delta": 0.1}, "--loss huber"),
        ({"loss": "huber", "huber_delta": 0}, "--huber-delta"),
        ({"filter": "some"}, "--filter"),
        ({"filter_slack": float("nan")}, "--filter-slack"),
        ({"filter_keep": 0}, "--filter-keep"),
        ({"filter_rows": 1.5}, "--filter-rows"),
        ({"candidate_buses": 3}, "no such option"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        build_method("flier", case("case14"), ["va_2", "va_3"], **options)


def test_the_command_passes_options_on(run, tmp_path):
    network, path = case("case14"), tmp_path / "pair.csv"
    pair = readings(network, pmu_channels(network, [2, 9]), "line:4-5", "field")
    pd.DataFrame(pair).assign(state=["before", "after"]).to_csv(path, index=False)
    code, output, _ = run(
        "identify", "case14", path, "--method=flier", "--loss=huber", "--filter-keep=4", "--json"
    )
    record = json.loads(output)
    assert (code, record["method"], record["calibrated"]) == (0, "flier", False)
    assert record["candidates"][0]["event"] == "line:4-5#1"
    assert len(record["candidates"]) >= 4
    assert "scores, not probabilities" in run("identify", "case14", path, "--method", "dc")[1]
    code, _, error = run("identify", "case14", path, "--loss", "huber")
    assert code == 2
    assert "--loss" in error
