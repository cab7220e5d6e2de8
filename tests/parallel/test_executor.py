import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from oracle import case, edited
from parallel_jobs import Stalling, contents, draw

from gridsleuth import GridsleuthWarning, InputError, Settings
from gridsleuth.parallel import Executor, cluster, executor
from gridsleuth.parallel.values import decode, digest, encode

ITEMS = {f"task {k}": "fine" for k in range(8)}
NUMBERED = {str(k): k for k in range(24)}
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}


def numbers(outcomes):
    return np.array([outcome.result()["numbers"] for outcome in outcomes])


def interrupt_at(count):
    def report(done, _):
        if done == count:
            raise KeyboardInterrupt

    return report


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_seeds_belong_to_tasks():
    alone = numbers(Executor().run(draw, ITEMS, seed=4))
    assert len(np.unique(alone)) == alone.size
    with Executor(2) as pool:
        np.testing.assert_array_equal(numbers(pool.run(draw, ITEMS, seed=4)), alone)
        backwards = dict(reversed(ITEMS.items()))
        np.testing.assert_array_equal(numbers(pool.run(draw, backwards, seed=4))[::-1], alone)
        assert not np.isin(numbers(pool.run(draw, ITEMS, seed=5)), alone).any()


def test_failures_are_reported_and_the_run_goes_on():
    items, seen = {"a.csv": "unreadable", "b.csv": "fatal", "c.csv": "", "d.csv": "odd", "e.csv": "fine"}, []
    with Executor(2) as pool, pytest.warns(GridsleuthWarning, match="a column was ignored"):
        a, b, c, d, e = pool.run(draw, items, progress=lambda *counts: seen.append(counts))
    assert str(a.error) == "a.csv, line 3: this is not a recording. Export it again."
    assert "died" in str(b.error)
    assert "ZeroDivisionError" in str(c.error)
    assert (d.result()["inverse"], e.result()["inverse"]) == (1 / 3, 1 / 4)
    assert seen == [(k, 5) for k in range(6)]


def test_short_work_stays_here_and_long_work_spreads(tmp_path, monkeypatch):
    def processes():
        with Executor(None) as pool:
            return {
                int(o.value[1].split()[0]) for o in pool.run(Stalling(str(tmp_path)), dict.fromkeys("abcde"))
            }

    monkeypatch.setattr(executor, "usable_cores", lambda: 2)
    assert processes() == {os.getpid()}
    monkeypatch.setattr(executor, "START_UP_S", 0.001)
    assert processes() > {os.getpid()}


def test_an_interrupted_run_resumes_and_then_tidies_up(tmp_path):
    (tmp_path / "notes.task").write_text("the user's own")
    with pytest.raises(KeyboardInterrupt), Executor(resume=tmp_path) as pool:
        pool.run(draw, ITEMS, progress=interrupt_at(5))
    damaged = min(tmp_path.glob("?" * 32 + ".task"))
    damaged.write_bytes(damaged.read_bytes()[:-8] + bytes(8))
    with Executor(resume=tmp_path) as pool:
        assert [outcome.resumed for outcome in pool.run(draw, ITEMS, seed=1)] == [False] * len(ITEMS)
        with pytest.warns(GridsleuthWarning, match="4 of 8"):
            outcomes = pool.run(draw, ITEMS)
    assert sum(outcome.resumed for outcome in outcomes) == 4
    np.testing.assert_array_equal(numbers(outcomes), numbers(Executor().run(draw, ITEMS)))
    assert [path.name for path in tmp_path.iterdir()] == ["notes.task"]


def test_a_file_that_changed_is_read_again(tmp_path):
    path = tmp_path / "input"
    for text in ("one", "three"):
        path.write_text(text)
        assert Executor(resume=tmp_path / "kept").run(contents, {"a": path})[0].value == text


def test_a_folder_that_cannot_be_written_costs_only_the_resuming(tmp_path):
    (tmp_path / "file").touch()
    with (
        pytest.warns(GridsleuthWarning, match="cannot write"),
        Executor(resume=tmp_path / "file" / "x") as pool,
    ):
        assert len(numbers(pool.run(draw, ITEMS))) == 8


def test_digests_follow_content():
    network = case("case9")
    first = digest(partial(draw, network, Settings()))
    assert network.circuit_ids  # what is merely cached does not count
    assert digest(partial(draw, network, Settings())) == first
    assert digest(partial(draw, network, Settings(top=3))) != first
    assert digest(partial(draw, edited(network, "loads", 0, power=1.0), Settings())) != first


def test_values_survive_as_bytes_and_objects_are_refused():
    value = {"a": [np.arange(6).reshape(2, 3).T, np.empty((0, 2)), np.array(1j)], "b": [np.nan, None, "é\n"]}
    np.testing.assert_equal(decode(encode(value)), value)
    with pytest.raises(TypeError):
        encode(np.array([object()]))


def test_a_script_with_no_main_guard_is_told_so(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from parallel_jobs import draw\nfrom gridsleuth.parallel import Executor\nExecutor(2).run(draw, {'a': 'b'})"
    )
    done = subprocess.run(
        [sys.executable, script], env=ENVIRONMENT, capture_output=True, text=True, timeout=120
    )
    assert "must start its work under" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize("arguments", [(0,), (1000,), (2, "never contacted"), (1, " ")])
def test_bad_options_are_refused(arguments):
    with pytest.raises(InputError):
        Executor(*arguments)


def test_dask_that_is_missing_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[dask\]"):
        Executor(scheduler="never contacted").run(draw, ITEMS)


@contextmanager
def dask_process(program, *arguments, folder):
    command = [
        sys.executable,
        "-m",
        f"distributed.cli.dask_{program}",
        "--host",
        "127.0.0.1",
        "--no-dashboard",
    ]
    command += ["--dashboard-address", "127.0.0.1:0", *map(str, arguments)]
    with subprocess.Popen(command, env=ENVIRONMENT, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.filterwarnings("ignore:.*has no workers yet")
def test_a_dask_cluster_survives_a_killed_worker_and_reports_a_lost_scheduler(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    card, marker = tmp_path / "scheduler.json", Path(tmp_path, "stalled")
    with ExitStack() as stack:
        start = partial(dask_process, folder=tmp_path)
        scheduler = stack.enter_context(start("scheduler", "--port", 0, "--scheduler-file", card))
        wait_for(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
        address = card.read_text().split('"address": "')[1].split('"')[0]
        workers = [stack.enter_context(start("worker", address, "--nthreads", 1, "--no-nanny")) for _ in "ab"]

        def kill_the_stalled_worker():
            wait_for(marker.exists)
            next(worker for worker in workers if worker.pid == int(marker.read_text())).kill()

        threading.Thread(target=kill_the_stalled_worker, daemon=True).start()
        job = Stalling(str(tmp_path))
        with Executor(scheduler=address) as pool:
            outcomes = pool.run(job, NUMBERED, seed=3)
            assert pool.run(draw, {"a": "unreadable"})[0].error.place == "line 3"
        assert sorted(worker.poll() is None for worker in workers) == [False, True]
        assert [o.result()[0] for o in outcomes] == [
            o.value[0] for o in Executor().run(job, NUMBERED, seed=3)
        ]
        assert len({outcome.value[1] for outcome in outcomes}) <= 2  # one set-up per worker

        monkeypatch.setattr(cluster, "CONNECT_S", 2)
        with pytest.raises(InputError, match="was lost"), Executor(1, address, tmp_path / "kept") as pool:
            pool.run(job, NUMBERED, progress=lambda done, _: done == 3 and scheduler.kill())
        with pytest.warns(GridsleuthWarning, match="resuming"):
            assert sum(o.resumed for o in Executor(resume=tmp_path / "kept").run(job, NUMBERED)) >= 3
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            Executor(scheduler=address).run(draw, ITEMS)
