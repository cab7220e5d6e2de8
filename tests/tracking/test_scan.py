import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import case, edited

import gridsleuth
from gridsleuth import (
    GridsleuthWarning,
    find_steps,
    pmu_channels,
    read_network,
    read_recording,
    scan,
    simulate_recording,
)
from gridsleuth.model.recording import Frames
from gridsleuth.tracking.steps import StepDetector

DATA = Path(__file__).parents[1] / "data"
PMUS_39 = [2, 6, 9, 13, 16, 22, 26]


def names(findings):
    return [str(finding.candidates[0].event) for finding in findings]


def simulated(events, network=None, pmus=PMUS_39, **options):
    network = network or case("case39")
    return simulate_recording(network, pmu_channels(network, pmus), events, **options)


def altered(recording, change):
    frames = recording.read()
    frames = change(Frames(frames.offsets, frames.values.astype(float)))
    return replace(recording, blocks=lambda: iter([frames]), frame_count=None)


def in_blocks(recording, size):
    frames = recording.read()
    parts = [
        Frames(frames.offsets[k : k + size], frames.values[k : k + size])
        for k in range(0, len(frames.offsets), size)
    ]
    return replace(recording, blocks=lambda: iter(parts))


def test_the_demo_cascade(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, out, _ = run("demo", "--cascade", "--json")
    findings = [json.loads(line) for line in out.splitlines()]
    assert code == 0
    assert [f["candidates"][0]["event"] for f in findings] == ["line:2-3#1", "line:3-4#1", "line:6-11#1"]
    assert [f["offset_s"] for f in findings] == pytest.approx([9.862, 20.106, 31.732], abs=0.05)
    assert all(f["explained"] and f["time"] and len(f["state"]["voltages"]["vm"]) == 39 for f in findings)


@pytest.mark.parametrize("network", ["ieee14.m", "ieee14-stale.m"])
@pytest.mark.parametrize(
    ("file", "event", "fault"),
    [("fault-trip-2-5", "line:2-5#1", True), ("fault-only", "none", True), ("gen-2", "gen:2#1", False)],
)
def test_time_domain_recordings(network, file, event, fault):
    (finding,) = scan(read_network(DATA / network), read_recording(DATA / f"{file}.parquet"))
    assert (names([finding]), finding.fault, finding.explained) == ([event], fault, True)


@settings(max_examples=6)
@given(size=st.integers(1, 700))
def test_how_the_frames_are_cut_does_not_matter(size):
    network, recording = gridsleuth.demo_data()
    whole, cut = scan(network, recording), scan(network, in_blocks(recording, size))
    assert [(f.offset_s, f.candidates[0]) for f in cut] == [(f.offset_s, f.candidates[0]) for f in whole]


@pytest.mark.parametrize("rate", [10, 25, 60, 120])
def test_other_rates(rate):
    (finding,) = scan(case("case39"), simulated([(10.01, "line:4-14")], seconds=20, rate_hz=rate))
    assert names([finding]) == ["line:4-14#1"]
    assert finding.offset_s == pytest.approx(10.01, abs=1.1 / rate)


def test_a_quiet_recording_with_rotation_and_losses_has_no_step():
    recording = simulated([], seconds=120, lost=0.05)
    assert find_steps(recording) == []
    assert scan(case("case39"), recording) == []


def test_after_a_split_the_scan_carries_on_with_the_new_bus():
    events = [(8.0, "split:4/5#1,14#1"), (18.0, "line:5-40#1"), (28.0, "merge:4&40")]
    found = names(scan(case("case39"), simulated(events, pmus=[3, 5, 9, 14, 16, 26], seconds=38)))
    assert found[0] == events[0][1]
    assert found[1] in ("line:40-5#1", "line:40-14#1")
    assert found[2] == "merge:4&40"


def test_a_change_during_a_gap_is_found_and_a_plain_gap_is_not():
    def lose(frames):
        kept = ~((np.abs(frames.offsets - 12) < 3) | (np.abs(frames.offsets - 32) < 3))
        return Frames(frames.offsets[kept], frames.values[kept])

    (finding,) = scan(case("case39"), altered(simulated([(31.0, "line:4-14")], seconds=45), lose))
    assert names([finding]) == ["line:4-14#1"]
    assert "gap" in finding.notes[0]


def test_a_frozen_pmu_is_named():
    recording = simulated([(10.0, "line:4-14")], seconds=20, lost=0)
    columns = [k for k, column in enumerate(recording.columns) if column.channel.bus == 13]

    def freeze(frames):
        frames.values[100:, columns] = frames.values[100, columns]
        return frames

    (finding,) = scan(case("case39"), altered(recording, freeze))
    assert names([finding]) == ["line:4-14#1"]
    assert [(entry.pmu, "frozen" in entry.reason) for entry in finding.distrusted] == [(13, True)]


@pytest.mark.parametrize("open_in_model", [True, False])
def test_a_wrong_status_in_the_model_gives_a_warning(open_in_model):
    networks = [
        case("case39"),
        edited(case("case39"), "branches", case("case39").branch_index(2, 3), in_service=False),
    ]
    with pytest.warns(GridsleuthWarning, match="2-3#1 is " + ("open" if open_in_model else "in service")):
        scan(networks[open_in_model], simulated([], networks[not open_in_model], seconds=6))


def test_later_evidence_overturns_an_earlier_answer():
    """Twin circuits look alike from afar, until the other one closes... which only an open one can."""
    network = case("case118")
    twins = [network.branch_index(42, 49, k) for k in "12"]
    network = edited(network, "branches", twins[1], impedance=1.02 * network.branches.impedance[twins[1]])
    channels = [*pmu_channels(network, [37, 40, 45, 54, 65], currents=False), "im_42_49_1", "ia_42_49_1"]
    for truth in ("line:42-49#1", "line:42-49#2"):
        recording = simulate_recording(
            network, channels, [(8.0, truth), (22.0, "line:38-65")], seconds=32, lost=0
        )

        def meter_comes_late(frames):
            frames.values[frames.offsets < 17, -2:] = np.nan
            return frames

        heard = []
        findings = scan(network, altered(recording, meter_comes_late), on_finding=heard.append)
        assert names(findings) == [truth, "line:38-65#1"]
        assert heard[0].candidates[0].probability < 0.7 < 0.95 < findings[0].candidates[0].probability
        assert (findings[0].revised_from is not None) == (names(heard)[0] != truth)


def test_the_state_after_an_event_lists_overloads():
    network = case("case39")
    (finding,) = scan(network, simulated([(8.0, "line:21-22")], seconds=16))
    truth = gridsleuth.physics.outcomes.EventSolver(gridsleuth.solve_power_flow(network), "field")
    expected = truth.point_after(gridsleuth.parse_event(network, "line:21-22"))
    np.testing.assert_allclose(finding.state.vm, expected.vm, atol=0.01)
    assert finding.state.overloads[0].branch == "23-24#1"
    assert "over their rating" in str(finding)


def test_a_newer_state_estimate_takes_over_part_way():
    network = case("case39")
    newer = gridsleuth.parse_event(network, "line:4-5").apply(network)
    recording = simulated([(15.0, "close:4-5")], newer, seconds=25)
    assert names(scan(network, recording, updates={5.0: newer})) == ["close:4-5#1"]


def test_naspi_line_trip_from_voltages_without_its_own_pmus(shared):
    folder = shared / "samples/pmu"
    network = read_network(folder / "wecc240.raw")
    table = read_recording(folder / "naspi-case6-Bus*.txt").on(network).to_frame()
    findings = scan(network, read_recording(table.drop(columns=table.filter(regex="_(2604|6404)$").columns)))
    assert [(round(f.offset_s), names([f])[0]) for f in findings if names([f]) != ["none"]] == [
        (70, "line:2604-6404#1")
    ]
    assert names(scan(network, read_recording(folder / "naspi-case4-*.txt"))) == ["none"]


def test_every_labelled_fault_is_one_disturbance(shared):
    checked = 0
    for details in sorted(shared.glob("recordings/*/details.csv")):
        for row in pd.read_csv(details).dropna().itertuples():
            checked += 1
            recording = read_recording(details.with_name(row.recording))
            steps = StepDetector(recording.columns).feed(recording.read(), last=True)
            near = [step for step in steps if abs(step.offset_s - row.fault_end_s) < 1.5]
            assert [(step.fault, abs(step.offset_s - row.fault_end_s) < 0.07) for step in near] == [
                (True, True)
            ], row
    assert checked >= 10


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kept", ["va_", "vm_", "im_", "i[ma]_", r"[a-z]+_2(_|$)"])
def test_any_one_sort_of_channel_or_a_single_pmu_is_enough(kept):
    network, recording = gridsleuth.demo_data()
    table = recording.to_frame().iloc[:560].filter(regex=f"^(time|{kept})")
    assert names(scan(network, read_recording(table))) == ["line:2-3#1"]


def test_simulated_loads_do_not_jump_at_an_event():
    """If they did, no event would explain the first frames on a grid with many PMUs."""
    recording = simulated([(15.0, "none")], settings=gridsleuth.Settings(load_drift=0.03), seconds=20)
    assert find_steps(recording) == []


@pytest.mark.parametrize("rate", [10, 20])
def test_at_a_low_rate_a_spike_is_no_step_and_the_cut_does_not_matter(rate):
    def spike(frames):
        frames.values[300, 2:8] *= 1.3
        return frames

    recording = altered(simulated([(50.01, "line:4-14")], seconds=200, rate_hz=rate, lost=0.05), spike)
    assert find_steps(recording) == find_steps(in_blocks(recording, 7)) == pytest.approx([50 + 1 / rate])
