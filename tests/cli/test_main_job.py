import json
import subprocess
import sys
from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "data"


def lines(out):
    return [json.loads(line) for line in out.splitlines()]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_simulated_snapshots_are_identified(run, tmp_path, suffix):
    path = tmp_path / f"pairs.{suffix}"
    assert (
        run(
            "simulate", "case14", "--pmus", "2,6,9", "--event", "line:5-4", "--event", "gen:2", "--out", path
        )[0]
        == 0
    )
    answers = lines(run("identify", "case14", path, "--json", "--top", 3)[1])
    assert [(a["case"], a["candidates"][0]["event"], len(a["candidates"])) for a in answers] == [
        (1, "line:4-5#1", 3),
        (2, "gen:2#1", 3),
    ]
    text = run("identify", "case14", path, "--evidence")[1]
    assert "Case 1: line:4-5#1 (>99.9 %)" in text
    assert "ia_9_14_1" in text


def test_a_simulated_recording_is_scanned(run, tmp_path):
    path = tmp_path / "recording.csv"
    run(
        "simulate",
        "case14",
        "--pmus",
        "2,6,9",
        "--event",
        "line:2-4@6",
        "--event",
        "load:14@16",
        "--seconds",
        25,
        "-o",
        path,
    )
    code, out, _ = run("scan", "case14", path, "--state")
    assert code == 0
    assert "Sequence of events: line:2-4#1 at 6.00 s, then load:14 at 16.00 s." in out
    assert "Mvar" in out


def test_the_same_seed_gives_the_same_output(run):
    outputs = [run("simulate", "case14", "--pmus", "4", "--seed", seed)[1] for seed in (1, 1, 2)]
    assert outputs[0] == outputs[1] != outputs[2]


def test_bad_input_is_one_clear_error(run, tmp_path):
    network, unknown, useless, heavy = (
        DATA / "ieee14.m",
        tmp_path / "a.csv",
        tmp_path / "b.csv",
        tmp_path / "heavy.m",
    )
    unknown.write_text("time,vm_99\n0,1\n0.1,1\n")
    useless.write_text("time,temperature\n0,20\n0.1,20\n")
    heavy.write_text(network.read_text().replace("\t14\t1\t20\t", "\t14\t1\t9000\t"))
    for arguments, words in (
        ([network, tmp_path / "absent.csv"], ["absent.csv"]),
        ([network, unknown], ["a.csv", "vm_99", "no bus 99"]),
        ([network, useless], ["b.csv", "no column is a channel"]),
        ([heavy, DATA / "gen-2.parquet"], ["heavy.m", "bus 14", "does not converge"]),
        ([network, DATA / "gen-2.parquet", "--kinds", "lines"], ["--kinds", "'lines'"]),
        ([network, DATA / "gen-2.parquet", "--arrangement", "star"], ["--arrangement", "ring"]),
    ):
        code, out, err = run("scan", *arguments, "--json")
        assert (code, out, err.count("error:")) == (2, "", 1)
        assert all(word in err for word in words), err


def test_help_loads_no_numerical_library():
    script = "import sys, gridsleuth.cli; print(sorted({'numpy', 'numba', 'pandas'} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )
