import json
import re
import signal
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from dataclasses import replace
from http.client import HTTPConnection

import pytest

import gridsleuth
from gridsleuth.examples import NETWORK
from gridsleuth.model.recording import Frames
from gridsleuth.web.board import Board, staleness
from gridsleuth.web.metrics import metrics

TOKEN = "correct-horse-battery"


def ask(port, path, method="GET", **headers):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode(), response.headers


@contextmanager
def running(*jobs):
    threads = [threading.Thread(target=job.run, daemon=True) for job in jobs]
    for thread in threads:
        thread.start()
    try:
        yield threads
    finally:
        for job, thread in zip(jobs, threads, strict=True):
            job.stop()
            thread.join(60)


@pytest.fixture
def idle(demo):
    """A monitor that is never run."""
    with gridsleuth.Replay(*demo[:2], 0) as replay:
        yield gridsleuth.Monitor(demo[0], replay.url)


def test_an_event_arrives_without_a_reload_and_the_page_admits_staleness(demo, markup, page):
    network, recording, _ = demo
    frames, carry_on = recording.read(), threading.Event()

    def blocks():
        """The stream pauses just after the first trip, so that the provisional finding can be seen."""
        yield Frames(frames.offsets[:330], frames.values[:330])
        if threading.current_thread() is not threading.main_thread():
            carry_on.wait(90)
        yield Frames(frames.offsets[330:570], frames.values[330:570])

    with gridsleuth.Replay(network, replace(recording, blocks=blocks), 0, speed=10) as replay:
        monitor = gridsleuth.Monitor(network, replay.url, once=True, timeout_s=90)
        with gridsleuth.Dashboard(monitor) as dashboard:
            page.goto(dashboard.url)
            page.wait_for_selector("#banner:has-text('STALE. The monitor is starting')")
            with running(replay, monitor):
                page.wait_for_selector("body:not(.stale) .finding.provisional:has-text('line:2-3#1')")
                carry_on.set()
                page.wait_for_selector(".finding.final")
                page.wait_for_selector("#banner:has-text('has stopped')")
            page.wait_for_selector("body:not(.redrawing)")
            assert page.locator(".finding").count() == 1
            assert "days behind this computer's" in page.inner_text("#tiles")
            assert page.inner_text(".finding b").startswith(f"Line 2 ({markup}) to 3")
            assert "line:2-3#1" in page.text_content("#diagram .annotation")
            assert page.locator("#pmus tr").count() == 1 + 7
            assert page.asked.count(dashboard.url) == 1 and page.evaluate("window.ran") is None
            page.goto(dashboard.url + page.get_attribute(".finding", "href")[1:])
            page.wait_for_selector("body[data-drawn]")
            assert page.inner_text(".badges code") == "line:2-3#1"
            assert "after window" in page.text_content("#traces")
            page.goto(dashboard.url)
            page.wait_for_selector("#diagram svg")
            assert page.faults == []
    page.wait_for_selector(".stale #banner:has-text('No answer from the monitor')")
    assert {url[: len(dashboard.url)] for url in page.asked} == {dashboard.url}


def test_a_slow_diagram_holds_up_nothing_and_is_dimmed_meanwhile(idle, page, monkeypatch):
    ready, picture = threading.Event(), Board.picture
    monkeypatch.setattr(Board, "picture", lambda board: ready.wait(90) and picture(board))
    with gridsleuth.Dashboard(idle) as dashboard:
        try:
            page.goto(dashboard.url)
            page.wait_for_selector("body.redrawing #banner:has-text('The monitor is starting')")
            monkeypatch.setattr("gridsleuth.web.board.staleness", lambda _: "")
            page.wait_for_selector("body.redrawing #banner:has-text('Live')")
        finally:
            ready.set()
        page.wait_for_selector("body:not(.redrawing) #diagram svg")


def test_the_api_and_the_reports_of_an_earlier_run(demo, tmp_path):
    network, recording, _ = demo
    with gridsleuth.Replay(network, recording, 0, speed=0) as replay:
        first, second = (
            gridsleuth.Monitor(network, replay.url, store=tmp_path / "events.db", once=True) for _ in range(2)
        )
        with running(replay):
            first.run()
        second.stop()
        second.run()
    with gridsleuth.Dashboard(second) as dashboard:
        port = dashboard.port
        listed = json.loads(ask(port, "/api/findings")[1])
        assert [one["candidates"][0]["event"] for one in listed] == [
            "line:2-3#1",
            "line:3-4#1",
            "line:6-11#1",
        ]
        assert "va_2" in json.loads(ask(port, "/api/findings/2")[1])["evidence"]["channel"]
        assert json.loads(ask(port, "/api/status")[1])["state"] == "stopped"
        _, text, headers = ask(port, "/findings/2?download")
        assert "attachment" in headers["Content-Disposition"] and 'src="/static' not in text
        assert re.findall('data-figure="(.*?)"', text) == ["diagram", "traces", "evidence"]
        assert "after window" in text and "Now: voltages from" in text
        for absent in ("/findings/9", f"/api/findings/{10**30}", "/static/page.py"):
            assert ask(port, absent)[0] == 404
        assert ask(port, "/health")[0] == 503
        assert "\ngridsleuth_stale 1.0\n" in ask(port, "/metrics")[1]
    assert "\ngridsleuth_findings_total 3.0\n" in metrics(first.status())


def test_what_counts_as_stale(idle):
    source = {"source": 'a"b\\', "state": "streaming", "frames": 5, "connections": 1}
    live = replace(idle.status(), state="running", sources=[source], data_age_s=0.1)
    assert staleness(live) == ""
    assert "12 s ago" in staleness(replace(live, data_age_s=12.0))
    assert "No usable frame" in staleness(replace(live, data_age_s=None))
    assert "No PMU" in staleness(replace(live, pmus=[{"state": "frozen"}]))
    assert "No stream" in staleness(replace(live, sources=[source | {"state": "waiting"}]))
    assert '\ngridsleuth_source_up{source="a\\"b\\\\"} 1.0\n' in metrics(live)
    for line in metrics(live).splitlines():
        assert re.fullmatch(r'# (HELP|TYPE) gridsleuth_\w+ .+|gridsleuth_\w+(\{\w+=".*"\})? [0-9.]+', line)


def test_only_this_computers_names_are_answered_and_nothing_is_written(idle):
    with gridsleuth.Dashboard(idle) as dashboard:
        port = dashboard.port
        for host in (f"localhost:{port}", "127.0.0.1", f"[::1]:{port}"):
            assert ask(port, "/api/status", Host=host)[0] == 200
        for host in ("elsewhere.invalid", "localhost.invalid", "127.0.0.1.invalid:80", ""):
            assert ask(port, "/api/status", Host=host)[0] == 400
        assert [ask(port, "/api/findings", method)[0] for method in ("POST", "PUT", "DELETE")] == [405] * 3
        with pytest.raises(gridsleuth.InputError, match="cannot listen"), gridsleuth.Dashboard(idle, port):
            pass


def test_a_token_guards_every_route(idle):
    with gridsleuth.Dashboard(idle, token=TOKEN) as dashboard:
        port = dashboard.port
        for path in ("/", "/view", "/api/status", "/metrics", "/health", "/?token=%C3%A9"):
            assert ask(port, path)[0] == ask(port, path, Authorization="Bearer wrong")[0] == 401
        assert ask(port, "/metrics", Authorization=f"Bearer {TOKEN}")[0] == 200
        code, _, headers = ask(port, f"/?token={TOKEN}")
        assert (code, headers["Location"]) == (303, "/")
        assert ask(port, "/view", Cookie=headers["Set-Cookie"].partition(";")[0])[0] == 200


def test_another_address_is_refused_without_a_good_token(idle):
    for options, cause in (({}, "other computers"), ({"token": ""}, "16 or more"), ({"token": "abc"}, "16")):
        with pytest.raises(gridsleuth.InputError, match=cause):
            gridsleuth.Dashboard(idle, host="0.0.0.0", **options)  # nothing listens before `with`


def test_monitor_serves_the_dashboard(run, demo):
    with gridsleuth.Replay(*demo[:2], 0, speed=0) as replay, running(replay):
        arguments = "monitor", NETWORK, "--source", replay.url, "--once", "--web"
        assert run(*arguments, 70000)[0] == 2
        code, out, err = run(*arguments, 0)
    assert code == 0 and "line:6-11#1" in out and "the dashboard is at http://127.0.0.1:" in err


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_the_live_demo_is_one_command():
    command = [sys.executable, "-m", "gridsleuth", "demo", "--live", "--speed", "0", "--json"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            said = ""
            while "is over" not in said and (line := process.stderr.readline()):
                said += line
            port = int(re.search(r"http://127.0.0.1:(\d+)/", said)[1])
            shown = json.loads(ask(port, "/view")[1])["parts"]["findings"]
            assert shown.count("finding final") == 3
            assert "near bus 3100" in shown and "corrected by close:5101-5501#1" in shown
            process.send_signal(signal.SIGTERM)
            assert process.wait(30) == 0
        finally:
            process.kill()
