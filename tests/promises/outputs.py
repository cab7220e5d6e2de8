"""Run each command and fetch each route, and note the fields of the JSON that comes back."""

import io
import json
import re
import subprocess
import sys
import threading
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pandas as pd

import gridsleuth
from gridsleuth.cli import main

# The first is one of two twin circuits, and is revised once the other's meter has come up.
EVENTS = [
    (8.0, "line:42-49#2"),
    (22.0, "line:38-65#1"),
    (36.0, "gen:49#1"),
    (50.0, "split:54/55#1,56#1,59#1"),
    (64.0, "close:38-65#1"),
]
METER_UP_S, UNEXPLAINED_S, LENGTH_S = 17, 78, 90

# In order: later ones read what earlier ones wrote. SOURCE stands for a replay of the eventful recording.
COMMANDS = [
    "demo",
    "simulate case39 --pmus 2,6,16,23 --event line:21-22 --event split:16/21,24 --out pairs.csv",
    "simulate case39 --pmus 2,6,16,23 --event line:21-22@6 --seconds 16 --out trip.csv",
    "simulate case9 --pmus 4 --event line:4-5",
    "inspect case39",
    "inspect trip.csv",
    "inspect trip.csv --network case39",
    "inspect pairs.csv",
    "identify case39 pairs.csv",
    "identify case39 bad-pmu.csv",
    "identify case39 pairs.csv --method flier",
    "identify case39 pairs.csv --method dc",
    "scan case39 trip.csv",
    "scan case39 trip.csv --each --jobs 1",
    "scan case118 eventful.parquet",
    "track case39 steps.csv --kinds line,none",
    "track case39 steps.csv --physics dc",
    "study case9 --pmus 4,8 --kinds line --samples 2 --jobs 1",
    "study case9 --pmus 4,8 --kinds line --method bank --samples 200 --jobs 1",
    "place case9 --count 2 --kinds line --samples 2 --jobs 1",
    "place case9 --count 2 --method bank --samples 200 --jobs 1",
    "place case9 --method lp --count 2",
    "certify case9 --measure generator-currents",
    "train case9 --pmus 4 --method bank --samples 200 --jobs 1 --out bank.model",
    "train case9 --measure generator-currents --method separation --out separation.model",
    "train case9 --measure generator-currents --method svc --samples 100 --out svc.model",
    "replay case39 trip.csv --port 0",
    "monitor case118 --source SOURCE --once --store events.db",
    "events events.db",
    "events events.db --id 2 --network case118",
]
ROUTES = [
    *(
        "/",
        "/view",
        "/view/picture",
        "/findings/2",
        "/findings/2?download",
        "/findings/99",
        "/health",
        "/metrics",
    ),
    *("/api/status", "/api/findings", "/api/findings/2", "/api/findings/99"),
]
FREE_FORM = ("details", "answers", "relaxed")  # a method's own figures, and tables by event or by bus
PAGE_DATA = ("/view", "/view/picture")  # for the dashboard's own script, which ships with them


def eventful_recording():
    network = gridsleuth.read_network("case118")
    channels = gridsleuth.pmu_channels(network, [37, 40, 45, 65], currents=False)
    channels += [
        "vm_54",
        "va_54",
        "im_54_55_1",
        "ia_54_55_1",
        "im_54_59_1",
        "ia_54_59_1",
        "im_42_49_1",
        "ia_42_49_1",
    ]
    recording = gridsleuth.simulate_recording(network, channels, EVENTS, seconds=LENGTH_S, lost=0)
    frames = recording.read()
    frames.values[frames.offsets < METER_UP_S, -2:] = np.nan
    frames.values[frames.offsets >= UNEXPLAINED_S, :10] += [0.03, 2, -0.03, -2, 0.02, -3, -0.02, 1, 0.04, 3]
    return network, replace(recording, blocks=lambda: iter([frames]))


@contextmanager
def replayed(network, recording):
    """The address of a stream."""
    replay = gridsleuth.Replay(network, recording, 0, speed=0)
    thread = threading.Thread(target=replay.run, daemon=True)
    thread.start()
    try:
        yield replay.url
    finally:
        replay.stop()
        thread.join(30)


def fields(value, path="", found=None):
    """The JSON type at each path, like `candidates[].event`; "null" only where there is never another."""
    found = {} if found is None else found
    kinds = {dict: "object", list: "array", str: "string", bool: "boolean", type(None): "null"}
    if path and found.get(path, "null") == "null":
        found[path] = kinds.get(type(value), "number")
    if isinstance(value, list):
        for item in value:
            fields(item, f"{path}[]", found)
    elif isinstance(value, dict) and not path.endswith(FREE_FORM):
        for key, item in value.items():
            fields(item, f"{path}.{key}".lstrip("."), found)
    return found


def fields_of_lines(lines):
    found = {}
    for line in lines:
        fields(line, "", found)
    return dict(sorted(found.items()))


def run(command):
    """The lines of standard output, and the log's."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as errors:
        try:
            main([*command.split(), "--json"])
        except SystemExit as stop:
            assert not stop.code, f"gridsleuth {command}\n{errors.getvalue()}"
    logged = [json.loads(line) for line in errors.getvalue().splitlines() if line.startswith("{")]
    return [json.loads(line) for line in out.getvalue().splitlines()], logged


def greeting(command):
    """The first line of a command that then waits for a client."""
    arguments = [sys.executable, "-m", "gridsleuth", *command.split(), "--json"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            return json.loads(server.stdout.readline())
        finally:
            server.kill()


def derive_tables():
    pair = pd.read_csv("pairs.csv").head(2)
    pair.drop(columns="state").assign(case=1, step=[1, 2]).to_csv("steps.csv", index=False)
    pair.loc[1, pair.filter(regex="^.m_6(_|$)").columns] *= 1.3
    pair.to_csv("bad-pmu.csv", index=False)


def command_outputs(folder):
    """The fields of each command's lines, and of each entry that the monitor logs on an ordinary run."""
    network, recording = eventful_recording()
    printed, log = {}, []
    with chdir(folder):
        gridsleuth.write_table(recording.to_frame(), "eventful.parquet")
        for command in COMMANDS:
            if "SOURCE" in command:
                with replayed(network, recording) as url:
                    lines, log = run(command.replace("SOURCE", url))
            elif command.startswith("replay"):
                lines = [greeting(command)]
            else:
                lines = run(command)[0]
            printed[command] = fields_of_lines(lines)
            if command.endswith("--out pairs.csv"):
                derive_tables()
    ordinary = ("starting", "started", "source_up", "configuration", "channels", "finding", "stopped")
    return printed, {
        name: fields_of_lines(line for line in log if line["event"] == name) for name in ordinary
    }


def fetch(url):
    try:
        response = build_opener(ProxyHandler({})).open(url, timeout=60)
    except HTTPError as refusal:
        response = refusal
    with response:
        return response.status, response.headers.get_content_type(), response.read().decode()


def route_outputs(store):
    """The status, type and fields of each route, once a monitor has seen two events."""
    network = gridsleuth.read_network("case39")
    channels = gridsleuth.pmu_channels(network, [2, 6, 16, 23])
    recording = gridsleuth.simulate_recording(
        network, channels, [(5, "line:3-4"), (16, "line:21-22")], seconds=26
    )
    routes = {}
    with replayed(network, recording) as url:
        monitor = gridsleuth.Monitor(network, [url], store=store, once=True)
        with gridsleuth.Dashboard(monitor) as dashboard:
            monitor.run()
            for route in ROUTES:
                status, kind, text = fetch(dashboard.url + route[1:])
                routes[route] = {"status": status, "type": kind, "fields": {}}
                if route == "/metrics":
                    routes[route]["fields"] = dict(re.findall(r"^# TYPE (\w+) (\w+)", text, re.M))
                elif kind == "application/json" and route not in PAGE_DATA:
                    routes[route]["fields"] = fields_of_lines([json.loads(text)])
                elif route == "/":
                    script = re.search(r'src="/?(static/[^"]+)"', text)[1]
            status, kind, _ = fetch(dashboard.url + script)
    return routes | {"/static/NAME": {"status": status, "type": kind, "fields": {}}}
