"""What the tracker stores and what it lets go of. No socket is needed."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
from c37118_tools import follow
from oracle import case

import gridsleuth
from gridsleuth.identify.reconcile import Reconciler
from gridsleuth.identify.response import Response
from gridsleuth.identify.search.fingerprints import LinearPrints
from gridsleuth.live import tracker
from gridsleuth.live.store import Store
from gridsleuth.model.elements import Shunts
from gridsleuth.model.recording import Frames
from gridsleuth.tracking import excerpts, revisions
from gridsleuth.tracking.beam import Node
from gridsleuth.tracking.scanner import Scanner


def assert_alike(one, other):
    if isinstance(one, dict):
        assert one.keys() == other.keys()
        one, other = list(one.values()), list(other.values())
    if isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_alike(*pair)
    else:
        assert one == pytest.approx(other, abs=2e-4)


def test_a_stored_finding_gives_the_report_of_a_fresh_one(scene, tmp_path):
    pairs = []

    def hear(finding, record, _):
        pairs.append((finding, gridsleuth.stored_finding(tmp_path / "s.db", record["id"])))

    with Store(tmp_path / "s.db", write=True) as store:
        follow(scene.network, scene.recording, store, hear)
    assert [stored.final for _, stored in pairs] == [False, True] * 2
    for fresh, stored in pairs:
        (one,), (other,) = (gridsleuth.report(each, scene.network).sections for each in (fresh, stored))
        assert replace(one, panels=[]) == replace(other, panels=[])
        assert "traces" in [panel.name for panel in other.panels]
        for panel, its in zip(one.panels, other.panels, strict=True):
            assert replace(panel, figure=None) == replace(its, figure=None)
            assert_alike(panel.figure, its.figure)
        np.testing.assert_equal(stored.to_dict(), fresh.to_dict())
        assert repr(stored) == repr(fresh)
        for kept, own in zip(stored.candidates, fresh.candidates, strict=True):
            facts = [(e, hash(e), e.kind, e.buses, e.parts) for e in (kept.event, own.event)]
            assert facts[0] == facts[1]
        one, other = (each.candidates[0].event.apply(scene.network) for each in (stored, fresh))
        assert one.branches.in_service.tolist() == other.branches.in_service.tolist()
        assert (~one.branches.in_service).sum() == 1
    assert stored.state.flows_frame().equals(fresh.state.flows_frame())


def alive(kind):
    gc.collect()
    return sum(type(thing) is kind for thing in gc.get_objects())


def test_what_is_held_does_not_grow_with_the_findings(monkeypatch):
    monkeypatch.setattr(revisions, "REVISABLE", 2)
    monkeypatch.setattr(tracker, "_REMEMBERED", 3)
    monkeypatch.setattr(excerpts, "MOST_READINGS", 1000)
    network, held, whole, lighten = case("case14"), [], [], excerpts.lightened

    def spy(finding):
        if finding.excerpt.frames.values.size > 2000:
            whole.append(weakref.ref(finding.excerpt.frames.values))
        return lighten(finding)

    monkeypatch.setattr(tracker, "lightened", spy)
    views = alive(Response)
    for count in (5, 9):
        events = [(4.0 + 10 * k, ("line:2-4", "close:2-4")[k % 2]) for k in range(count)]
        channels = gridsleuth.pmu_channels(network, [2, 6, 9])
        follower = follow(
            network, gridsleuth.simulate_recording(network, channels, events, seconds=10 * count + 5)
        )
        assert follower.events == ["line:2-4#1"]
        assert len(follower._told) == 3
        assert alive(Response) == views + 1  # the one on standby, and none of any identification
        assert len(whole) >= count
        assert not any(readings() is not None for readings in whole)
        held.append([alive(kind) for kind in (gridsleuth.Finding, gridsleuth.Network, Frames, Node)])
    assert held[1][:3] == held[0][:3]
    assert held[1][3] <= 1.5 * held[0][3]


def test_a_light_excerpt_has_the_phasors_that_moved_most(scene, monkeypatch):
    monkeypatch.setattr(excerpts, "MOST_READINGS", 4000)
    finding = gridsleuth.scan(scene.network, scene.recording)[1]
    whole, light = finding.excerpt, excerpts.lightened(finding).excerpt
    assert whole.channels == tuple(scene.names)
    assert light.frames.values.size < 4400 < whole.frames.values.size
    assert {"im_16_21_1", "ia_16_21_1", "vm_23", "va_23"} <= set(light.channels)
    columns = [whole.channels.index(name) for name in light.channels]
    np.testing.assert_allclose(light.frames.values, whole.frames.values[:, columns], 1e-6)


@pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
def test_a_revision_keeps_its_readings_and_its_predictions_follow_their_candidates(tmp_path, monkeypatch):
    monkeypatch.setattr(excerpts, "MOST_READINGS", 1000)
    network = case("case118")
    channels = [*gridsleuth.pmu_channels(network, [37, 40, 45, 54, 65], False), "im_42_49_1", "ia_42_49_1"]
    overturned = 0
    for circuit in "12":
        events, heard = [(8.0, f"line:42-49#{circuit}"), (22.0, "line:38-65")], []
        recording = gridsleuth.simulate_recording(network, channels, events, seconds=32, lost=0)
        frames = recording.read()
        frames.values[frames.offsets < 17, -2:] = np.nan
        recording = replace(recording, blocks=lambda frames=frames: iter([frames]))
        with Store(tmp_path / circuit, write=True) as store:
            follow(network, recording, store, lambda finding, *_, heard=heard: heard.append(finding))
        first, stored = next(f for f in heard if f.final), gridsleuth.stored_finding(tmp_path / circuit, 1)
        assert stored.excerpt.channels == gridsleuth.scan(network, recording)[0].excerpt.channels
        assert (len(stored.excerpt.channels), str(stored.candidates[0].event)) == (12, events[0][1])
        overturned += bool(stored.revised_from)
        expected = first.evidence.runner_up if stored.revised_from else first.evidence.predicted
        np.testing.assert_equal(stored.evidence.predicted, expected)
    assert overturned


@pytest.mark.parametrize("rate", [10, 12, 15, 20, 25, 50, 120])
def test_a_provisional_finding_comes_within_half_a_second_at_every_rate(rate):
    network, heard = case("case39"), []
    channels = gridsleuth.pmu_channels(network, [2, 6, 10, 16, 23])
    recording = gridsleuth.simulate_recording(
        network, channels, [(5.01, "line:3-4")], seconds=20, rate_hz=rate
    )
    follow(network, recording, hear=lambda finding, record, _: heard.append(record))
    assert [(one["candidates"][0]["event"], one["explained"]) for one in heard] == [("line:3-4#1", True)] * 2
    assert heard[0]["offset_s"] + heard[0]["delay_s"] - 5.01 <= 0.5
    (scanned,) = gridsleuth.scan(network, recording)
    assert [one["offset_s"] for one in heard] == [scanned.offset_s] * 2


@pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
def test_a_finding_is_judged_again_with_a_corrected_model(scene, tmp_path):
    wrong = gridsleuth.parse_event(scene.network, scene.events[0]).apply(scene.network)
    with Store(tmp_path / "s.db", write=True) as store:
        follow(wrong, scene.recording, store, end_s=15)
    first = gridsleuth.stored_finding(tmp_path / "s.db", 1)  # is right only by correcting the model itself
    assert [str(one.event) for one in first.model_corrections] == ["close:3-4#1"]
    (again,) = gridsleuth.reexamine(tmp_path / "s.db", 1, scene.network)
    assert (str(again.candidates[0].event), again.explained) == (scene.events[0], True)
    assert again.model_corrections == ()


def two_banks():
    network = case("case14")
    banks = Shunts(bus=np.full(2, network.bus_index(9)), admittance=np.array([0.19j, 0.08j]))
    return replace(network, shunts=banks)


def test_two_banks_at_a_bus_have_names_of_their_own_and_the_second_does_not_undo_the_first():
    network = two_banks()
    assert len(gridsleuth.parse_event(network, "shunt:9").moves) == 2
    events = [(5.0, "shunt:9#2"), (15.0, "shunt:9#1"), (30.0, "shunt:9#2")]
    recording = gridsleuth.simulate_recording(
        network, gridsleuth.pmu_channels(network, [4, 9]), events, seconds=42
    )
    assert follow(network, recording, end_s=29).events == ["shunt:9#2", "shunt:9#1"]
    assert follow(network, recording).events == ["shunt:9#1"]


def test_a_split_that_takes_the_pmu_survives_a_restart(tmp_path):
    network = case("case39")
    channels, heard = gridsleuth.pmu_channels(network, [3, 6, 16, 22, 26]), []
    events = [(5.0, "split:6/7#1,11#1,pmu"), (32.0, "line:26-28")]
    recording = gridsleuth.simulate_recording(network, channels, events, seconds=42)
    with Store(tmp_path / "s.db", write=True) as store:
        first = follow(network, recording, store, end_s=20)
    with Store(tmp_path / "s.db", write=True) as store:
        second = follow(network, recording, store, lambda finding, *_: heard.append(finding), start_s=21)
    assert first.events == second.events[:1] == ["split:6/7#1,11#1"]
    assert second._scanner.belief.probes.terminal.tolist() == first._scanner.belief.probes.terminal.tolist()
    assert first._scanner.belief.probes.terminal.tolist() != first._scanner.probes.terminal.tolist()
    (again,) = gridsleuth.reexamine(tmp_path / "s.db", 2, network)
    for finding in (heard[-1], again):
        assert (str(finding.candidates[0].event), finding.explained) == ("line:26-28#1", True)
        assert not any("No state of the model fits" in note for note in finding.notes)


def test_after_an_unexplained_step_the_scanner_and_the_monitor_hold_one_topology():
    network, settings = case("case39"), gridsleuth.Settings(kinds="line", max_events=1)
    channels = gridsleuth.pmu_channels(network, [2, 6, 10, 16, 23, 26])
    recording = gridsleuth.simulate_recording(network, channels, [(5.0, "load:20")], seconds=15)
    scanner = gridsleuth.Scanner(network, recording.columns, settings)
    (finding,) = scanner.feed(recording.read())
    assert not finding.explained
    assert (scanner.events, scanner.network.branches.in_service.all()) == ((), True)
    assert follow(network, recording, settings=settings).events == []


@pytest.mark.parametrize("dropped", [0, 1, 3])
def test_a_provisional_answer_uses_what_was_made_in_quiet_time_whatever_drops_out(monkeypatch, dropped):
    grid, made = case("case57"), []
    model = replace(grid, loads=replace(grid.loads, power=1.1 * grid.loads.power))
    recording = gridsleuth.simulate_recording(
        grid, gridsleuth.pmu_channels(grid, [4, 13, 34, 41]), [(6.0, "line:9-13")], seconds=7
    )
    frames, scanner = recording.read(), Scanner(model, recording.columns, provisional=True)
    frames.values[frames.offsets > 5.2, 1 : 1 + dropped] = np.nan
    quiet = frames.offsets < 5.2
    assert scanner.feed(Frames(frames.offsets[quiet], frames.values[quiet])) == []
    for kind in (Reconciler, Response, LinearPrints):
        monkeypatch.setattr(
            kind, "__init__", lambda *given, make=kind.__init__: made.append(given) or make(*given)
        )
    (finding,) = scanner.feed(Frames(frames.offsets[~quiet], frames.values[~quiet]))
    assert (str(finding.candidates[0].event), finding.final, made) == ("line:9-13#1", False, [])
    assert finding.details["state_moved_degrees"] > 0.1
