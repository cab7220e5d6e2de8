"""Faults, reclosings, bad clocks and other people's simulations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import case

import gridsleuth
from gridsleuth import read_network, read_recording, scan

DATA = Path(__file__).parents[1] / "data"


def best(finding):
    return str(finding.candidates[0].event)


def field(shared, system, scenario):
    folder = shared / "field" / system
    rows = pd.read_csv(folder / "truth.csv").merge(pd.read_csv(folder / "details.csv"), on="recording")
    row = rows[rows.scenario == scenario].iloc[0]
    return row, scan(read_network(folder / "network.m"), read_recording(folder / row.recording))


@pytest.mark.parametrize(("file", "buses"), [("fault-trip-2-5", {2, 5}), ("fault-only", None)])
def test_a_fault_is_placed_and_timed_whether_or_not_anything_opens(file, buses):
    (finding,) = scan(read_network(DATA / "ieee14.m"), read_recording(DATA / f"{file}.parquet"))
    assert 0.04 < finding.fault_duration_s < 0.14
    assert finding.fault_buses[0].probability > 0.5
    assert finding.fault_buses[0].bus in (buses or range(1, 15))
    assert sum(one.probability for one in finding.fault_buses) <= 1 + 1e-9


def test_a_fault_that_clears_itself_is_none_with_its_place(shared):
    row, (finding,) = field(shared, "sc500", "fault-only")
    assert best(finding) == "none"
    assert row.fault_bus in [one.bus for one in finding.fault_buses[:3]]
    assert finding.fault_duration_s == pytest.approx(row.fault_end_s - row.start_s, abs=0.02)


def test_a_reclosing_is_one_finding_with_its_dead_time(shared):
    row, (finding,) = field(shared, "nordic44", "reclose-fast")
    assert (best(finding), finding.offset_s) == (row.event, pytest.approx(row.time_s, abs=0.05))
    assert finding.candidates[0].size == pytest.approx(row["size"], abs=0.05)


def test_a_failed_reclosing_is_one_line_finding_that_mentions_the_attempt(shared):
    row, (finding,) = field(shared, "nordic44", "reclose-failed")
    assert best(finding) == row.event
    assert any("reclosing" in note and "failed" in note for note in finding.notes)


@pytest.mark.parametrize("scenario", ["oscillation", "ramp"])
def test_an_oscillation_or_a_ramp_names_no_switching(shared, scenario):
    assert {one.candidates[0].event.kind for one in field(shared, "nordic44", scenario)[1]} <= {
        "none",
        "injection",
    }


def with_clock_error(error, events=()):
    network = case("case39")
    channels = gridsleuth.pmu_channels(network, [2, 6, 10, 16, 23, 26])
    table = gridsleuth.simulate_recording(network, channels, events, seconds=30).to_frame()
    seconds = np.arange(len(table)) / 30
    for name in table.filter(regex="^[vi]a_16(_|$)"):
        table[name] += error(seconds)
    return scan(network, read_recording(table))


@pytest.mark.parametrize("degrees", [-0.5, 4.0, 21.6, 150.0])
def test_a_clock_that_jumps_is_no_event_and_its_pmu_is_distrusted(degrees):
    (finding,) = with_clock_error(lambda seconds: degrees * (seconds > 10))
    assert (best(finding), finding.explained) == ("none", True)
    assert [(one.pmu, "clock" in one.reason) for one in finding.distrusted] == [(16, True)]


def test_a_sawtooth_is_told_once_and_hides_no_trip():
    findings = with_clock_error(lambda seconds: 0.5 * (seconds % 1), [(18.4, "line:4-14")])
    assert [best(one) for one in findings] == ["none", "line:4-14#1"]
    for finding in findings:
        assert [(one.pmu, "sawtooth" in one.reason) for one in finding.distrusted] == [(16, True)]


def test_the_measured_sawtooth_names_no_switching(shared):
    network = read_network(shared / "recordings/ieee14/network.m")
    (finding,) = scan(network, read_recording(shared / "inputs/recordings/gps-sawtooth.csv"))
    assert (best(finding), "sawtooth" in finding.distrusted[0].reason) == ("none", True)


@pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
@pytest.mark.parametrize(
    ("file", "event", "near"),
    [
        ("psse4-gen/recording", "gen:102#SW", {102}),
        ("psse3-constp/recording", "line:101-102#1", {101, 102}),
        ("dynawo14-line/recording", "line:1-5#1", {1, 5}),
        ("dynaflow14-line/recording", "line:1-5#1", {1, 5}),
        ("dynawo14-loadstep/recording", "injection:2", {2}),
        ("naspi-12/recording", "none", {6335}),
        ("ieee68/swinging", "bus:52", {52}),
        ("ieee68/pole-slip", "bus:25", {25}),
        ("ieee68/frozen-angle", "gen:10#1", {10}),
    ],
)
def test_other_simulators_give_the_event_or_its_place_and_no_confident_error(shared, file, event, near):
    path = shared / "samples/events" / f"{file}.parquet"
    (finding,) = scan(read_network(next(path.parent.glob("network.*"))), read_recording(path, time_unit="s"))
    first = finding.candidates[0]
    if best(finding) != event:
        place = first.event.buses if finding.explained else finding.region.buses
        if finding.explained and first.probability < 0.05:  # it cannot tell, and only the fault has a place
            place = [finding.fault_buses[0].bus]
        assert near & set(place), finding
        assert first.probability < 0.95, finding
    parted = finding.details.get("separation")
    assert (parted and parted["kind"]) == ("pole slipping" if "pole-slip" in file else None)
    assert any("lost synchronism" in note for note in finding.notes) == bool(parted)


def test_naspi_case_6_is_one_line_and_nothing_else(shared):
    folder = shared / "samples/pmu"
    findings = scan(read_network(folder / "wecc240.raw"), read_recording(folder / "naspi-case6-*.txt"))
    assert [(best(one), one.explained) for one in findings] == [("line:2604-6404#1", True)]
