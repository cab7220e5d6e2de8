import json

import pandas as pd
import pytest

import gridsleuth
from gridsleuth.examples import NETWORK, RECORDING


@pytest.fixture
def archive(tmp_path):
    """Two copies of the demo's first trip, which overlap in time and so could not be joined, and a damaged file."""
    table = pd.read_parquet(RECORDING)
    folder = tmp_path / "archive"
    (folder / "later").mkdir(parents=True)
    for name in ("a.parquet", "later/c.parquet"):
        table.iloc[: int(0.4 * len(table))].to_parquet(folder / name)
    (folder / "b.parquet").write_bytes(RECORDING.read_bytes()[:500])
    (folder / ".hidden").write_text("not a recording")
    return folder


def test_an_unreadable_recording_does_not_end_the_run(run, archive):
    code, out, error = run("scan", NETWORK, archive, "--each", "--json", "--jobs", 1, "--no-resume")
    records = [json.loads(line) for line in out.splitlines()]
    assert code == 1 and "b.parquet" in error and "1 of 3" in error
    assert [record.pop("recording") for record in records] == [
        str(archive / "a.parquet"),
        str(archive / "later/c.parquet"),
    ]
    assert records[0] == records[1] == json.loads(run("scan", NETWORK, archive / "a.parquet", "--json")[1])
    assert records[0]["candidates"][0]["event"] == "line:2-3#1"


def test_an_interrupted_scan_resumes(archive, tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    network = gridsleuth.read_network(NETWORK)
    with pytest.raises(KeyboardInterrupt), gridsleuth.Executor(resume=tmp_path / "kept") as executor:
        gridsleuth.scan_archive(network, archive / "*.parquet", executor=executor, on_recording=interrupt)
    with (
        pytest.warns(gridsleuth.GridsleuthWarning, match="1 of 2 tasks"),
        gridsleuth.Executor(resume=tmp_path / "kept") as executor,
    ):
        frame = gridsleuth.scan_archive(network, archive / "*.parquet", executor=executor).to_frame()
    assert frame.event[0] == "line:2-3#1" and "b.parquet" in frame.error[1]


def test_flags_that_do_not_apply_are_refused(run, archive):
    assert "needs --each" in run("scan", NETWORK, RECORDING, "--jobs", 2)[2]
    assert "--state" in run("scan", NETWORK, RECORDING, "--each", "--state")[2]
    assert run("scan", NETWORK, archive / "b.parquet", "--each", "--no-resume")[0] == 2
