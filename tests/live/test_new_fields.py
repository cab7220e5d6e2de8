"""Sizes, labels and the fields of a fault, through the monitor, its store and a restart."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from c37118_tools import device, follow, sends
from oracle import case

import gridsleuth
from gridsleuth.live.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
DATA = Path(__file__).parents[1] / "data"


def test_a_size_is_carried_into_the_next_finding_and_through_a_restart(tmp_path):
    network, heard, path = case("case14"), [], tmp_path / "s.db"
    events = [
        (5.0, "impedance:4-5=2"),
        (15.0, "injection:9=-15"),
        (25.0, "tap:4-7=0.025"),
        (45.0, "line:4-5"),
    ]
    channels = gridsleuth.pmu_channels(network, [2, 4, 6, 9])
    recording = gridsleuth.simulate_recording(network, channels, events, seconds=55)
    with Store(path, write=True) as store:
        first = follow(network, recording, store, end_s=36)._scanner.network
    with Store(path, write=True) as store:
        second = follow(network, recording, store, lambda one, *_: heard.append(one), start_s=37)
    assert second.events == ["impedance:4-5#1", "injection:9", "tap:4-7#1", "line:4-5#1"]
    line, transformer = network.branch_index(4, 5), network.branch_index(4, 7)
    for now in (first, second._scanner.network):
        assert abs(now.branches.impedance[line] / network.branches.impedance[line]) == pytest.approx(
            2, rel=0.05
        )
        assert now.branches.tap[transformer] / network.branches.tap[transformer] == pytest.approx(
            1.025, abs=2e-3
        )
        assert now.load_mw - network.load_mw == pytest.approx(15, abs=5)
    scanned = gridsleuth.scan(network, recording)[-1]
    for finding in (heard[-1], scanned):
        assert (finding.explained, finding.model_corrections, finding.distrusted) == (True, (), ())
        assert not any("No state of the model fits" in note for note in finding.notes)
    (record,) = gridsleuth.read_events(path, kinds="injection", bus=9)
    stored = gridsleuth.stored_finding(path, record["id"]).candidates[0]
    assert (stored.size, stored.size_sd > 0) == (pytest.approx(-15, rel=0.1), True)
    assert stored.event.apply(network).load_mw - network.load_mw == pytest.approx(-stored.size)


def test_the_store_and_its_exports_keep_every_field(run, tmp_path):
    right, path, heard = gridsleuth.read_network(DATA / "ieee14.m"), tmp_path / "s.db", []
    wrong = gridsleuth.parse_event(right, "line:4-9").apply(right)
    listed = gridsleuth.read_contingencies(pd.DataFrame({"label": ["=Feeder"], "event": ["line:2-5"]}), wrong)
    recording = gridsleuth.read_recording(DATA / "fault-trip-2-5.parquet").on(wrong)
    with Store(path, write=True) as store:
        follow(
            wrong,
            recording,
            store,
            lambda one, *_: heard.append(one),
            settings=gridsleuth.Settings(contingencies=listed),
        )
    fresh, stored = heard[-1], gridsleuth.stored_finding(path, 1)
    assert (fresh.candidates[0].label, fresh.fault_buses[0].bus in (2, 5)) == ("=Feeder", True)
    assert [str(one.event) for one in fresh.model_corrections] == ["close:4-9#1"]
    assert fresh.fault_duration_s > 0 < fresh.other_probability
    np.testing.assert_equal(replace(stored, state=None).to_dict(), replace(fresh, state=None).to_dict())
    assert "=Feeder: " in run("events", path)[1]
    assert run("events", path, "--kinds", "line", "--out", tmp_path / "e.csv")[0] == 0
    (row,) = pd.read_csv(tmp_path / "e.csv", dtype={"fault_buses": str}).itertuples()
    assert (row.label, row.model_corrections) == ("'=Feeder", "close:4-9#1")
    assert row.fault_buses.split() == [str(one.bus) for one in fresh.fault_buses]
    assert (row.fault_duration_s, row.other_probability) == pytest.approx(
        (fresh.fault_duration_s, fresh.other_probability)
    )


def test_something_else_is_listed_as_that_and_found_by_its_region(run, tmp_path):
    network, path = case("case14"), tmp_path / "s.db"
    channels = gridsleuth.pmu_channels(network, [2, 4, 6, 9])
    recording = gridsleuth.simulate_recording(network, channels, [(5.0, "load:14")], seconds=16)
    with Store(path, write=True) as store:
        follow(network, recording, store, settings=gridsleuth.Settings(kinds="gen,none"))
    (record,) = gridsleuth.read_events(path, bus=14, explained=False)
    assert gridsleuth.stored_finding(path, 1).other_probability == record["other_probability"] > 0.5
    assert "something else" in " ".join(run("events", path)[1].split())


def test_the_monitor_takes_a_list_from_beside_its_configuration(run, scene, tmp_path):
    (tmp_path / "list.csv").write_text("label,event\nNorth,line:3-4\n")
    (tmp_path / "m.toml").write_text('contingencies = "list.csv"\n')
    with device(sends(*scene.stream(0, 15))) as url:
        out = run("monitor", "case39", "--source", url, "--once", "--json", "--config", tmp_path / "m.toml")[
            1
        ]
    assert [json.loads(line)["candidates"][0]["label"] for line in out.splitlines()] == ["North"] * 2
