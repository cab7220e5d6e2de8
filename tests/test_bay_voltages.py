"""Voltages in a line's bay, from their names to each method's answer."""

import json

import numpy as np
import pandas as pd
import pytest
from oracle import case, edited, pypower_voltages
from simulated import readings, textbook

import gridsleuth
from gridsleuth import GridsleuthWarning, InputError, build_method, parse_event, pmu_channels
from gridsleuth.methods.separation.circuit import CircuitModel
from gridsleuth.methods.separation.phasors import Phasors
from gridsleuth.model.channels import Channel

SPLIT, TRIP = "split:13/14#1,load", "line:13-14#1"
PMUS_39 = [2, 6, 16, 26]


def first(answer):
    return str(answer.candidates[0].event)


def in_bays(network, pmus, currents=False):
    return pmu_channels(network, pmus, currents, bays=True)


def test_names():
    assert Channel.parse("VM_13_14_1") == Channel("vm", 13, 14, "1")
    assert [Channel.parse(name) for name in ("va_13_14", "vm_2_gen_1", "f_13_14_1")] == [None] * 3
    assert in_bays(case("case14"), [8], True) == ["vm_8_7_1", "va_8_7_1", "im_8_7_1", "ia_8_7_1"]
    with pytest.raises(InputError, match="vm_13_2_1"):
        gridsleuth.Identifier(case("case14"), ["vm_13_2_1"])


def test_a_bay_follows_its_section_and_is_zero_once_open():
    network = case("case14")
    channels = in_bays(network, [13, 14])
    voltage = pypower_voltages(parse_event(network, SPLIT).apply(network))
    after = readings(network, channels, SPLIT)[1]
    for bay, bus in ("13_14_1", -1), ("13_12_1", 12), ("14_13_1", 13):
        read = after[f"vm_{bay}"] * np.exp(1j * np.radians(after[f"va_{bay}"]))
        assert read == pytest.approx(voltage[bus], abs=1e-6)
    after = readings(network, channels, TRIP)[1]
    assert {name for name in channels if after[name] == 0} == {"vm_13_14_1", "vm_14_13_1"}


def test_a_channel_map_places_a_voltage_in_a_bay(tmp_path):
    (tmp_path / "map.csv").write_text(
        "column,quantity,bus,to_bus,circuit,unit\n"
        "A,vm,13,14,,pu\nB,va,13,14,1,deg\nC,vm,13,,,pu\nD,vm,2,gen,1,pu\nE,vm,4,-,,pu\nF,f,13,14,1,Hz\n"
    )
    rows = "".join(f"{k / 30},1.05,-15,1.04,1.03,1.02,60\n" for k in range(30))
    (tmp_path / "export.csv").write_text("time,A,B,C,D,E,F\n" + rows)
    recording = gridsleuth.read_recording(tmp_path / "export.csv", channels=tmp_path / "map.csv")
    expected = {"vm_13_14_1": 1.05, "va_13_14_1": -15, "vm_13": 1.04, "vm_2": 1.03, "vm_4": 1.02, "f_13": 60}
    table = recording.on(case("case14")).to_frame()
    assert table.drop(columns="time").iloc[0].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("currents", [False, True])
@pytest.mark.parametrize("response", ["textbook", "field"])
def test_the_default_method_names_snapshots(response, currents):
    network, settings = case("case39"), gridsleuth.Settings(response=response)
    channels = in_bays(network, PMUS_39, currents)
    events = ["split:16/19#1,21#1,load", "line:16-17#1", "line:4-14#1", "none"]
    pairs = gridsleuth.simulate_snapshots(network, channels, events, settings)
    answers = gridsleuth.identify_snapshots(network, pairs, settings)
    assert [first(answer) for answer in answers] == events
    assert all(answer.explained for answer in answers)


@pytest.mark.parametrize("currents", [False, True])
def test_the_default_method_names_a_recording(currents):
    network = case("case39")
    events = [(8, "line:26-28#1"), (20, "split:16/19#1,21#1,load"), (32, "close:26-28#1")]
    recording = gridsleuth.simulate_recording(
        network, in_bays(network, PMUS_39, currents), events, seconds=44
    )
    findings = list(gridsleuth.scan(network, recording))
    assert [first(finding) for finding in findings] == [name for _, name in events]
    assert all(finding.explained and not finding.distrusted for finding in findings)


def test_a_dead_bay_names_its_line_however_little_it_carried():
    network = case("case118")
    events = ["line:100-101#1", "line:100-106#1", "line:47-49#1", "line:49-51#1"]
    pairs = gridsleuth.simulate_snapshots(network, in_bays(network, [49, 100]), events)
    for event, answer in zip(events, gridsleuth.identify_snapshots(network, pairs), strict=True):
        assert first(answer) == event and answer.candidates[0].probability > 0.9


def test_a_bay_that_is_open_from_the_start_disturbs_nothing():
    network = case("case39")
    channels = in_bays(network, [16, 26])
    network = parse_event(network, "line:26-28").apply(network)
    recording = gridsleuth.simulate_recording(network, channels, [(10, "line:17-18")], seconds=20)
    assert [first(finding) for finding in gridsleuth.scan(network, recording)] == ["line:17-18#1"]


@pytest.mark.parametrize("currents", [False, True])
@pytest.mark.parametrize("method", ["flier", "dc", "split-milp"])
def test_the_published_methods_name_snapshots(method, currents):
    network, settings = case("case14"), textbook(kinds="line,split", noise_angle=1e-3, noise_magnitude=1e-5)
    channels = in_bays(network, [4, 9, 13], currents) + pmu_channels(network, [2, 14], False)
    pairs = gridsleuth.simulate_snapshots(network, channels, [SPLIT, TRIP], settings)
    answers = gridsleuth.identify_snapshots(network, pairs, settings, method)
    assert [first(answer) for answer in answers] == [SPLIT, TRIP]
    assert all(answer.explained for answer in answers)


def test_fliers_filter_keeps_the_best_score():
    network = case("case14")
    channels, settings = in_bays(network, [4, 7, 13], True), textbook(kinds="line,split")
    filtered, whole = (
        build_method("flier", network, channels, settings, filter=f) for f in ("coarse", "off")
    )
    for event in SPLIT, TRIP, "line:7-8#1", "line:4-5#1", "split:4/7#1,9#1":
        pair = readings(network, channels, event)
        best = whole.identify(*pair).candidates[0]
        assert str(best.event) == event
        assert filtered.identify(*pair).candidates[0].score == pytest.approx(best.score)


def test_the_bank_keeps_a_bay_at_a_generator_and_counts_angles_from_a_busbar():
    network, events = case("case14"), ["none", "line:1-5#1", "line:2-5#1"]
    channels = ["vm_1_5_1", "va_1_5_1", "vm_2_5_1", "va_2_5_1", "va_4"]
    bank = gridsleuth.train(network, None, channels=channels, events=",".join(events), samples=200)
    assert bank.features.probes.names[bank.features.reference] == "va_4"
    pairs = gridsleuth.simulate_snapshots(network, channels, events, textbook())
    assert [first(bank.identify(None, pair.after)) for pair in pairs] == events


def test_the_circuit_model_reads_the_bus_until_the_branch_opens():
    network = case("case14")
    phasors = Phasors.of(network, ["vm_13", "va_13", "vm_13_14_1", "va_13_14_1"])
    topologies = [parse_event(network, name) for name in ("none", "line:4-5", TRIP)]
    nominal, gain = CircuitModel(network).maps(phasors, topologies)
    assert nominal[0, 1] == pytest.approx(pypower_voltages(network)[12], abs=1e-6)
    assert nominal[:, 1] == pytest.approx(nominal[:, 0] * [1, 1, 0])
    assert gain[:, 1] == pytest.approx(gain[:, 0] * [[1], [1], [0]])


def test_the_dc_tracker_takes_a_live_bay_for_its_bus_and_passes_over_a_dead_one():
    network = edited(case("case14"), "branches", 4, in_service=False)  # 2-5
    bays = {"va_13_12_1": -17.0, "vm_13_14_1": 0.001, "va_13_14_1": 111.0, "va_2_5_1": -70.0}
    with pytest.warns(GridsleuthWarning, match="vm_13_14_1"):
        found = gridsleuth.DcTracker(network, ["va_4", *bays]).step({"va_4": -11.9} | bays)
    expected = gridsleuth.DcTracker(network, ["va_4", "va_13"]).step({"va_4": -11.9, "va_13": -17.0})
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


def test_simulate_inspect_and_scan(run, tmp_path):
    path = tmp_path / "bays.csv"
    flags = "--pmus", "4,13", "--measure", "bays", "--event", f"{TRIP}@6", "--seconds", 14
    assert not run("simulate", "case14", *flags, "--out", path)[0]
    table = pd.read_csv(path)
    assert {"f_13", "ia_13_14_1"} <= set(table) and "vm_13" not in table
    assert table["vm_13_14_1"][:150].min() > 1 and table["vm_13_14_1"][200:].max() < 0.01
    assert json.loads(run("inspect", path, "--json")[1])["steps"] == pytest.approx([6], abs=0.1)
    (line,) = run("scan", "case14", path, "--json")[1].splitlines()
    assert json.loads(line)["candidates"][0]["event"] == TRIP
