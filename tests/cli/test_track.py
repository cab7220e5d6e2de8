import json

import pandas as pd
import pytest
from oracle import case, edited, pypower_solution

import gridsleuth

DC = ("--physics", "dc")


@pytest.fixture
def table(tmp_path):
    """Lines 2-3 and then 2-4 open."""
    rows = []
    for step, opened in enumerate(([2], [2, 3]), 1):
        buses = pypower_solution(edited(case("case14"), "branches", opened, in_service=False))["bus"]
        rows.append(
            {"case": "a", "step": step} | {f"va_{bus}": buses[bus - 1, 8] for bus in (1, 2, 3, 7, 12, 14)}
        )
    pd.DataFrame(rows).to_csv(tmp_path / "steps.csv", index=False)
    return tmp_path / "steps.csv"


@pytest.mark.parametrize("flags", [(), ("--response", "textbook"), (*DC, "--noise-angle", 1)])
def test_each_line_has_the_pattern_the_history_and_the_state(run, table, flags):
    code, out, _ = run("track", "case14", table, "--json", *flags)
    first, last = map(json.loads, out.splitlines())
    assert code == 0 and (first["case"], first["step"], last["step"]) == ("a", 1, 2)
    assert last["candidates"][0]["event"] == "line:2-3#1+line:2-4#1"
    assert last["history"] == ["line:2-3#1", "line:2-4#1"]
    voltages, flows = last["state"]["voltages"], last["state"]["flows"]
    assert len(voltages["va"]) == 14 and min(voltages["va_sd"][1:]) > 0
    assert flows["mw"][2:4] == pytest.approx([0, 0], abs=0.5) and flows["mw_sd"][0] > 0


def test_people_get_the_history_and_python_a_frame(run, table):
    assert "line:2-3#1, then line:2-4#1" in run("track", "case14", table)[1]
    steps = gridsleuth.track(case("case14"), gridsleuth.read_sequences(table))
    assert steps.to_frame()[["step", "event"]].values.tolist() == [
        [1, "line:2-3#1"],
        [2, "line:2-3#1+line:2-4#1"],
    ]
    assert repr(steps).startswith("Step 1: line:2-3#1")


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (("--physics", "quantum"), "--physics"),
        (("--beam", 0), "--beam"),
        (("--beam", 10**9), "--beam"),
        (("--injection-spread", 0.1), "--physics dc"),
        (("--transitions", "loading"), "rating"),
        ((*DC, "--injection-spread", "nan"), "--injection-spread"),
        ((*DC, "--process-noise", -1), "--process-noise"),
        ((*DC, "--kinds", "line,gen"), "--kinds"),
        ((*DC, "--max-events", 2), "--max-events"),
    ],
)
def test_bad_flags_get_one_message(run, table, flags, named):
    code, out, err = run("track", "case14", table, *flags)
    assert (code, out) == (2, "") and named in err and len(err.splitlines()) == 1


def test_a_missing_step_is_refused_only_where_each_step_is_an_outage(run, table):
    table.write_text(table.read_text().replace("a,2,", "a,4,"))
    code, out, err = run("track", "case14", table, *DC)
    assert (code, out) == (2, "") and "steps.csv, case a, step 4: step 2 is missing" in err
    assert json.loads(run("track", "case14", table, "--json")[1].splitlines()[-1])["step"] == 4
