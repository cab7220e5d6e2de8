"""The kinds with a size, bus outages and reclosings, from `simulate` to the answer; and `check`."""

import json
from pathlib import Path

import numpy as np
import pytest
from oracle import case

import gridsleuth

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
DATA = Path(__file__).parents[1] / "data"
SIMULATE = ["simulate", "case14", "--pmus", "2,4,6,9"]
LASTING = {"injection:9": -15, "tap:4-7#1": 0.025, "impedance:4-5#1": 2, "bus:10": None}


def spelled(name, size):
    return name if size is None else f"{name}={size}"


def answers(run, *arguments):
    code, out, err = run(*arguments, "--json")
    assert code == 0, err
    return [json.loads(line) for line in out.splitlines()]


@pytest.mark.parametrize(
    ("command", "events"), [("identify", LASTING), ("scan", LASTING | {"reclose:2-3#1": 0.5})]
)
def test_what_is_simulated_is_named_with_its_size(run, tmp_path, command, events):
    flags = [f"--event={spelled(*pair)}" for pair in events.items()] + ["--recording"] * (command == "scan")
    assert run(*SIMULATE, *flags, "--out", tmp_path / "a.csv")[0] == 0
    found = answers(run, command, "case14", tmp_path / "a.csv")
    assert [(one["candidates"][0]["event"], one["explained"]) for one in found] == [(e, True) for e in events]
    for one, size in zip(found, events.values(), strict=True):
        assert one["candidates"][0].get("size") == (size and pytest.approx(size, rel=0.1))
        assert ("size_sd" in one["candidates"][0]) == bool(size)
    assert command != "scan" or found[-1]["offset_s"] == pytest.approx(50, abs=0.04)


def test_a_reclosing_is_an_opening_for_its_dead_time_and_leaves_nothing():
    network, channels = case("case14"), ["im_2_3_1", "ia_2_3_1", "vm_4", "im_4_3_1", "ia_4_3_1", "f_4"]
    reclosed, opened, calm = (
        gridsleuth.simulate_recording(network, channels, events, seconds=25, lost=0).read()
        for events in ([(5, "reclose:2-3=1.2")], [(5, "line:2-3")], [])
    )
    assert reclosed.offsets[reclosed.values[:, 0] < 0.01][[0, -1]] == pytest.approx([5, 6.2], abs=0.04)
    np.testing.assert_array_equal(reclosed.values[:180], opened.values[:180])
    np.testing.assert_allclose(
        reclosed.values[-30:, [0, 2, 3, 5]], calm.values[-30:, [0, 2, 3, 5]], atol=1e-4
    )


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (["injection:9"], "size is missing. Write it like injection:9=-50"),
        (["line:2-5+tap:4-7@5"], "size is missing"),
        (["impedance:4-5"], "size is missing"),
        (["reclose:4-5@5"], "size is missing"),
        (["reclose:4-5=0.5"], "--recording"),
        (["reclose:4-5=3@5"], "0.01 to 2"),
        (["reclose:4-5=1@5", "gen:2@5.5"], "reaches the next event"),
        (["reclose:4-5=1+gen:2@5"], "a time of their own"),
        (["gen:2@5", "start:2=10@15"], "no event to simulate"),
    ],
)
def test_what_cannot_be_simulated_is_one_clear_error(run, events, words):
    code, out, err = run(*SIMULATE, *(f"--event={one}" for one in events))
    assert (code, out, words in err) == (2, "", True), err


def test_a_start_is_no_kind_of_event():
    with pytest.raises(gridsleuth.InputError, match=r"'start' is not a kind of event\..* reclose\.$"):
        gridsleuth.Settings(kinds="line,start")


def test_the_sequence_says_something_else(run, tmp_path):
    run(*SIMULATE, "--event=line:2-5", "--event=load:14", "--recording", "--out", tmp_path / "a.csv")
    out = run("scan", "case14", tmp_path / "a.csv", "--kinds", "line,none")[1]
    assert "line:2-5#1 at 10.00 s, then something else near bus 14 at 20.00 s." in out


@pytest.mark.parametrize("flags", [[], ["--seconds", "8"]])
def test_check_exits_with_zero_whether_or_not_the_model_is_right(run, tmp_path, flags):
    rows = (right := DATA / "ieee14.m").read_text().splitlines()
    (row,) = (k for k, one in enumerate(rows) if one.split()[:2] == ["2", "5"] and "360" in one)
    rows[row] = rows[row].replace("\t1\t-360", "\t0\t-360")
    (stale := tmp_path / "stale.m").write_text("\n".join(rows))
    run("simulate", right, "--pmus", "4,6,9", *flags, "--out", tmp_path / "a.csv")
    for model, expected in ((right, (True, "none")), (stale, (False, "close:2-5#1"))):
        (one,) = answers(run, "check", model, tmp_path / "a.csv")
        assert (one["consistent"], one["candidates"][0]["event"]) == expected
        code, out, _ = run("check", model, tmp_path / "a.csv")
        assert (code, "consistent with" in out) == (0, expected[0])
