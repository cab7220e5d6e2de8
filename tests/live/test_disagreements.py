"""Unmetered branches. Metered ones are in test_monitor."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from c37118_tools import feed, follow
from oracle import case, edited

import gridsleuth
from gridsleuth.live import disagreements
from gridsleuth.live.disagreements import topology_corrections
from gridsleuth.model.recording import Frames
from gridsleuth.tracking.scanner import Scanner

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
PMUS = [2, 6, 9, 13, 16, 22, 26]


def stale(network, seed=0):
    rng, loads, units = np.random.default_rng(seed), network.loads, network.generators
    return replace(
        network,
        loads=replace(loads, power=loads.power * rng.normal(1, 0.1, len(loads))),
        generators=replace(units, power=units.power * rng.normal(1, 0.1, len(units))),
    )


def recorded(grid, events=(), seconds=42):
    return gridsleuth.simulate_recording(grid, gridsleuth.pmu_channels(grid, PMUS), events, seconds=seconds)


def without(name):
    return gridsleuth.parse_event(case("case39"), name).apply(case("case39"))


@pytest.mark.parametrize("kind", ["line", "close"])
def test_a_wrong_status_is_reported_once_it_has_lasted_and_until_the_model_is_mended(logged, kind):
    grid, model = (without("line:4-14"), case("case39"))[:: 1 if kind == "line" else -1]
    recording = recorded(grid, seconds=75)
    tracker = follow(stale(model), recording, end_s=29)
    assert not logged("topology_disagreement")
    feed(tracker, recording, 29, 42)
    (sentence,) = tracker.disagreements.lasting
    assert f"far better after {kind}:4-14#1" in sentence
    tracker.replace_network(stale(grid))
    feed(tracker, recording, 42)
    assert (len(logged("topology_disagreement")), len(logged("topology_agrees"))) == (1, 1)
    assert not tracker.disagreements.lasting


def test_a_report_outlives_a_finding_elsewhere(logged):
    tracker = follow(stale(case("case39")), recorded(without("line:4-14"), [(45.0, "line:26-28")], 75))
    assert (tracker.events, tracker.disagreements.audited_s > 60) == (["line:26-28#1"], True)
    assert (len(logged("topology_disagreement")), logged("topology_agrees")) == (1, [])


def test_a_change_that_was_found_is_none_and_the_search_is_rare(logged, monkeypatch):
    calls = []
    monkeypatch.setattr(
        disagreements, "topology_corrections", lambda *given: calls.append(1) or topology_corrections(*given)
    )
    tracker = follow(stale(case("case39")), recorded(case("case39"), [(8.0, "line:4-14")], 80))
    assert (tracker.events, len(calls)) == (["line:4-14#1"], 2)
    assert logged("topology_disagreement") + logged("topology_unchecked") == []


def corrections(model, recording, start_s=0, change=lambda level: level):
    scanner, frames = Scanner(model, recording.columns), recording.read()
    rows = (frames.offsets >= start_s) & (frames.offsets <= start_s + 1)
    scanner.feed(Frames(frames.offsets[rows], frames.values[rows]))
    return list(map(str, topology_corrections(scanner.filed, change(scanner.level(start_s, start_s + 1)))))


@pytest.mark.parametrize("seed", range(6))
def test_dispatch_and_wiring_are_not_blamed_on_the_topology(seed):
    model = case("case39")
    grid = edited(stale(model, seed), "generators", [0, 2, 4, 5, 6, 7][seed], power=0)
    recording = recorded(grid, seconds=2)
    names = pd.Series([column.name for column in recording.columns])
    wrong = 2.094 * names.str.match(f"[vi]a_{PMUS[seed]}(_|$)") + np.pi * (names == "ia_26_28_1")
    assert corrections(model, recording) == []
    assert corrections(model, recording, change=lambda level: level + wrong.to_numpy()) == []
    assert corrections(model, recording, change=lambda level: level * np.nan) == []


def test_time_domain_recordings_against_a_stale_model(shared):
    folder = shared / "recordings" / "ieee39"
    model = gridsleuth.read_network(folder / "network-stale.m")
    rows = pd.read_csv(folder / "truth.csv").query("scenario != 'cascade' and metered != 'yes'")
    for row in rows.query("network == 'network.m'").itertuples():
        found = corrections(model, gridsleuth.read_recording(folder / row.recording), 28)
        assert found[:1] == [row.event] * row.event.startswith("line"), row
