"""The files that the manual's examples name: the IEEE 14-bus system as RAW, and simulated readings of it."""

import shutil
from pathlib import Path

import pandas as pd
from c37118_tools import START, tcp_capture
from pypower.api import ppoption, runpf
from pypower.case14 import case14

import gridsleuth
from gridsleuth.cli import main
from gridsleuth.formats.c37118.frames import Kind

KV = 138.0
STATIONS = "ASH BIRCH CEDAR DELTA ELM FIR GROVE HAZEL IVY JUNIPER KNOLL LARCH MAPLE NORTH"


def station(bus):
    return STATIONS.split()[int(bus) - 1]


def with_line_open(near, far):
    case = case14()
    case["branch"][(case["branch"][:, :2] == (near, far)).all(axis=1), 10] = 0
    return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]


def raw_text(case):
    bus, gen, branch = (case[table].tolist() for table in ("bus", "gen", "branch"))
    sections = [
        [f"{b[0]:.0f},'{station(b[0])}',{KV},{b[1]:.0f},1,1,1,{b[7]},{b[8]}" for b in bus],
        [f"{b[0]:.0f},'1',1,1,1,{b[2]},{b[3]}" for b in bus if b[2]],
        [f"{b[0]:.0f},'1',1,{b[4]},{b[5]}" for b in bus if b[5]],
        [f"{g[0]:.0f},'1',{g[1]},{g[2]},{g[3]},{g[4]},{g[5]},0,100,0,1,0,0,1,1,100,{g[8]},0" for g in gen],
        [
            f"{b[0]:.0f},{b[1]:.0f},'1',{b[2]},{b[3]},{b[4]},0,0,0,0,0,0,0,{b[10]:.0f}"
            for b in branch
            if not b[8]
        ],
        [
            f"{b[0]:.0f},{b[1]:.0f},0,'1',1,1,1,0,0,2,'',1\n{b[2]},{b[3]},100\n{b[8]},0,0\n1,0"
            for b in branch
            if b[8]
        ],
    ]
    lines = [line for section in sections for line in [*section, "0 /"]]
    return "\n".join(["0,100,33,0,0,60", "IEEE 14-bus system", "", *lines, "Q", ""])


def write_export(source, target):
    """A recording as a historian would give it: named by station, in kV and amperes."""
    frame = pd.read_csv(source)
    export = {"Timestamp": frame["time"]}
    for name in frame.columns[1:]:
        quantity, *place = name.split("_")
        if quantity in ("vm", "va", "im", "ia") and "gen" not in place:
            label, scale = {
                "vm": ("Voltage Magnitude (kV)", KV),
                "va": ("Voltage Angle (deg)", 1),
                "im": ("Current Magnitude (A)", 1e5 / (3**0.5 * KV)),
                "ia": ("Current Angle (deg)", 1),
            }[quantity]
            export[f"{' to '.join(map(station, place[:2]))} {label}"] = frame[name] * scale
    pd.DataFrame(export).to_csv(target, index=False)


def write_capture(folder):
    """The first two seconds of `event.csv`, as a stream."""
    network = gridsleuth.read_network(folder / "grid.raw")
    recording = gridsleuth.read_recording(folder / "event.csv").on(network)
    frames = recording.read()
    with gridsleuth.Replay(network, recording, 0) as replay:
        data = replay.outgoing.encode(
            START + (frames.offsets[:60] * 1e6).round().astype(int), frames.values[:60]
        )
        configuration = replay.outgoing.configuration.encode(Kind.CFG2)
    (folder / "stream.pcap").write_bytes(tcp_capture([*configuration, *data]))


def simulate(network, pmus, out, *flags):
    try:
        main(["simulate", str(network), "--pmus", pmus, "--out", str(out), *flags])
    except SystemExit as stop:
        assert not stop.code


def write_inputs(folder: Path):
    grid = folder / "grid.raw"
    grid.write_text(raw_text(case14()))
    (folder / "today.raw").write_text(raw_text(with_line_open(2, 3)))
    simulate(grid, "4,13", folder / "event.csv", "--event", "line:2-5@12", "--seconds", "30")
    simulate(grid, "4,13", folder / "pairs.csv", "--event", "line:2-5")
    write_export(folder / "event.csv", folder / "export.csv")
    simulate(grid, "4,13", folder / "later.csv", "--event", "gen:8@12", "--seconds", "30")
    write_export(folder / "later.csv", folder / "later.csv")
    write_capture(folder)
    pairs = pd.read_csv(folder / "pairs.csv")
    steps = pairs.drop(columns="state").assign(case=1, step=[1, 2])
    steps.to_csv(folder / "steps.csv", index=False)
    (folder / "archive").mkdir()
    for copy, original in {
        "network.raw": "grid.raw",
        "winter_peak.raw": "grid.raw",
        "corrected.raw": "grid.raw",
        "estimate.raw": "grid.raw",
        "cascades.csv": "steps.csv",
        "archive/event.csv": "event.csv",
        "snapshots.csv": "pairs.csv",
        "pmu_1.csv": "export.csv",
    }.items():
        shutil.copy(folder / original, folder / copy)
