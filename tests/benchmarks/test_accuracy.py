"""The scorer of `make accuracy`, on answers whose right score is plain. The simulator is not run."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import gridsleuth
from benchmarks.accuracy import Fault, Truth, cases, labelled, plan, tables
from benchmarks.accuracy.scoring import fault_buses, score_check, score_scan
from benchmarks.accuracy.trials import Trial, run_trial

ROOT = Path(__file__).parents[2]
LINE, OTHER = "line:1-2#1", "line:3-4#1"
TRIP = [Truth(8.0, LINE)]


def finding(chances, at=8.0, explained=True, size=None, **fields):
    sized = {} if size is None else {"size": size}
    candidates = [{"event": event, "probability": p} | sized for event, p in chances.items()]
    return {"offset_s": at, "explained": explained, "candidates": candidates} | fields


def counts(findings, truth=TRIP, scenario="trip"):
    """Named, confident errors, false alarms."""
    outcomes = score_scan(findings, truth, scenario)
    named = sum(o.named for o in outcomes if o.truth != "none")
    return named, sum(o.confident_error for o in outcomes), sum(o.false_alarm for o in outcomes)


@pytest.mark.parametrize(
    ("findings", "expected"),
    [
        ([finding({LINE: 0.99})], (1, 0, 0)),
        ([finding({OTHER: 0.6, LINE: 0.3})], (1, 0, 0)),
        ([finding({OTHER: 0.7, LINE: 0.3})], (0, 0, 0)),
        ([finding({LINE: 0.19, OTHER: 0.1})], (0, 0, 0)),
        ([finding({OTHER: 0.95, LINE: 0.05})], (0, 1, 0)),
        ([finding({OTHER: 0.94})], (0, 0, 0)),
        ([finding({OTHER: 0.99}, explained=False)], (0, 0, 0)),
        ([], (0, 0, 0)),
        ([finding({"none": 0.99})], (0, 0, 0)),
        ([finding({"none": 0.55, LINE: 0.45})], (0, 0, 0)),
        ([finding({LINE: 0.99}, at=8.6)], (0, 0, 1)),
        ([finding({"none": 0.99}), finding({LINE: 0.99}, at=8.4)], (1, 0, 0)),
        ([finding({OTHER: 0.99}, at=7.6), finding({LINE: 0.99})], (1, 0, 1)),
    ],
)
def test_answers_to_a_trip(findings, expected):
    assert counts(findings) == expected


def test_a_reclosing_may_be_one_finding_or_two():
    truth = [Truth(8.0, "reclose:1-2#1", size=0.8)]
    opening, closing = finding({LINE: 0.99}), finding({"close:1-2#1": 0.99}, at=8.8)
    assert counts([finding({"reclose:1-2#1": 0.99})], truth) == (1, 0, 0)
    assert counts([opening, closing], truth) == (1, 0, 0)
    assert counts([opening], truth) == (0, 1, 0)


def test_only_a_turbine_that_moves_excuses_an_injection():
    found = [finding({"injection:9": 0.99})]
    assert counts(found, [], "ramp") == (0, 0, 0)
    assert counts(found, [], "clock") == (0, 0, 1)
    assert counts([finding({LINE: 0.99})], [], "ramp") == (0, 0, 1)


@pytest.mark.parametrize(
    ("stated", "right"), [(-71, True), (-129, True), (-131, False), (100, False), (None, False)]
)
def test_sizes(stated, right):
    (outcome,) = score_scan(
        [finding({"injection:9": 1}, size=stated)], [Truth(8, "injection:9", size=-100)], ""
    )
    assert outcome.sized is right


def test_only_the_first_three_fault_buses_count():
    fault, places = Fault(4, 7.9, 8.0), [{"bus": bus} for bus in (1, 2, 3, 4)]
    assert fault_buses([finding({"none": 1}, fault_buses=places)], fault) == [1, 2, 3]
    assert fault_buses([finding({"none": 1}, at=12, fault_buses=places)], fault) == []
    assert fault_buses([finding({"none": 1})], fault) == []


def test_statuses():
    def check(event, corrections):
        return score_check(finding({event: 0.99}, consistent=event == "none"), corrections)

    outcomes = [check("line:1-2#2", [LINE]), check(OTHER, [LINE]), check("none", [LINE]), check(LINE, [])]
    table = tables.statuses([Trial(None, "status", [*outcomes, check("none", [])], [])])
    assert table.splitlines()[-1] == "| 1 of 3 (33 %) | 1 | 1 of 2 (50 %) |"


def test_tables():
    scans = [
        ([finding({LINE: 1.0})], TRIP),
        ([finding({"gen:2#1": 0.96})], TRIP),
        ([finding({OTHER: 0.5, LINE: 0.5})], TRIP),
        (
            [finding({OTHER: 0.3}, explained=False, other_probability=0.7)],
            [Truth(8.0, "tap:1-2#1", size=0.02)],
        ),
        ([finding({LINE: 0.98})], []),
        ([], []),
    ]
    case = SimpleNamespace(fault=None)
    trials = [Trial(case, "exact", score_scan(found, truth, ""), []) for found, truth in scans]

    def rows(table):
        return table.splitlines()[4:]

    assert rows(tables.by_condition({"exact": trials})) == ["| exact | 2 of 4 (50 %) | 1 | 1 | - | - |"]
    assert rows(tables.by_kind({"exact": trials}))[:2] == ["| line | 3 | 2 (1) |", "| tap | 1 | 0 (0) |"]
    assert (
        tables.confusion("exact", trials).splitlines()[2]
        == "| truth | line | gen | silent | something else |"
    )
    assert rows(tables.confusion("exact", trials)) == [
        "| line | 2 | 1 |  |  |",
        "| tap |  |  |  | 1 |",
        "| none | 1 |  | 1 |  |",
    ]
    assert rows(tables.reliability({"exact": trials})) == [
        "| 0 to 50 % | - |",
        "| 50 to 80 % | 50.0 % of 1 (50.0) |",
        "| 80 to 95 % | - |",
        "| 95 % or more | 33.3 % of 3 (98.0) |",
        "| unexplained | 1 |",
    ]


@pytest.mark.parametrize("system", plan.SYSTEMS)
def test_a_standard_set_covers_every_scenario(system):
    drawn = {plan.slot_of(system, number)[0] for number in plan.numbers(system)}
    assert drawn == set(plan.SCENARIOS) - set(plan.SYSTEMS[system].lacks)
    assert [plan.slot_of(system, n)[0] for n in plan.numbers(system, ["tap"], 9)] == ["tap"] * 9
    assert plan.numbers("nordic44", ["shunt"], 9) == []


@pytest.fixture
def cache(tmp_path):
    """A recording of the test data, laid out as the simulator would."""
    folder = plan.recording_folder(tmp_path, 7, "nordic44", 1)
    folder.mkdir(parents=True)
    shutil.copy(ROOT / "tests/data/fault-trip-2-5.parquet", folder / "recording.parquet")
    shutil.copy(ROOT / "tests/data/ieee14.m", folder.with_name("network.m"))
    labels = {"scenario": "fault-trip", "truth": [{"time_s": 9.351, "event": "line:2-5#1"}], "pmus": []}
    labels |= {"corrections": {}, "note": ""} | dict.fromkeys(["fault", "start_s", "bad_clock"])
    (folder / "labels.json").write_text(json.dumps(labels))
    return tmp_path


def test_the_command_scores_the_product_and_owns_up_to_its_failures(cache):
    options = "--seed 7 --networks nordic44 --count 1 --jobs 1 --misses --conditions exact rough --cache"
    command = [sys.executable, "-m", "benchmarks.accuracy", *options.split(), cache]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "| exact | 1 of 1 (100 %) | 0 | 0 |" in done.stdout
    assert "| rough | 0 of 1 (0 %) | 0 | 0 |" in done.stdout  # that model's file is missing
    assert "rough nordic44/r001: FAILED with InputError" in done.stderr
    assert done.returncode == 1


def test_voltage_only_drops_the_currents_and_nothing_else(cache):
    (case,) = cases(7, ["nordic44"], count=1, cache=cache)
    every, kept = (
        [c.name for c in case.read(condition)[1].columns] for condition in ("exact", "voltage-only")
    )
    assert 0 < len(kept) < len(every)
    assert kept == [name for name in every if name.startswith(("v", "f"))]
    assert run_trial(case, "voltage-only").failure is None


def test_check_model_is_asked_about_the_model_with_the_wrong_status(cache, monkeypatch):
    def check_model(network, recording):
        asked.append(Path(network.source).name)
        return SimpleNamespace(to_dict=lambda: finding({LINE: 0.99}, consistent=False))

    asked, (case,) = [], cases(7, ["nordic44"], count=1, cache=cache)
    shutil.copy(case.networks["exact"], case.networks["status"])
    monkeypatch.setitem(vars(gridsleuth), "check_model", check_model)
    (outcome,) = run_trial(case, "status").outcomes
    assert (asked, outcome.answer, outcome.false_alarm) == (["status.m"], LINE, True)


def test_missing_recordings_need_the_simulator(tmp_path, monkeypatch):
    monkeypatch.setattr(labelled, "TOPS_PYTHON", tmp_path / "absent")
    with pytest.raises(labelled.SimulationError, match=r"lacks 2 recordings of sc500.*make simulator"):
        list(cases(7, ["sc500"], count=2, cache=tmp_path))
