"""Every target of speed in one table, beside lightsim2grid's sweep of every outage and one sparse solve.

python benchmarks/default_speed.py [scan] [diagnosis] [textbook] [live] [start] [--events N] [--outages N]

The scans need the `field/texas2000` recordings in GRIDSLEUTH_DATA, and are left out without them.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import speed
from speed import NOISE, TEXTBOOK, best_of, diagnose_all, moved_on, random_cases, random_channels, timed

import gridsleuth
from gridsleuth.events.line import LINE
from gridsleuth.identify.noise.branches import with_errors
from gridsleuth.identify.tuning import TUNING
from gridsleuth.live.store import Store
from gridsleuth.live.tracker import Tracker
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.sparse.blocks import PAIRS, solve

ROUGHNESS, TEXAS, LARGE = 0.05, "case_ACTIVSg2000", "case_ACTIVSg10k"
PMUS = {TEXAS: 60, LARGE: 500}
RATE, STEP_S = 30, 6.0


@cache
def peers(name, outages):
    """Seconds for the sweep, from a random sample of the branches, and for one solve with the Jacobian."""
    network = gridsleuth.read_network(name)
    rows = np.sort(np.random.default_rng(0).permutation(len(network.branches))[:outages])
    solver = EventSolver(gridsleuth.solve_power_flow(network), "field")
    one = PAIRS, solver.circuit.wiring.pattern, solver.factored.factors, np.zeros(2 * len(network.buses))
    return speed.sweep_seconds(network, rows)[0] * len(network.branches) / len(rows), best_of(50, solve, *one)


def row(work, seconds, name=None, options=None):
    beside = "| | |"
    if name:
        sweep, floor = peers(str(name), options.outages)
        beside = f"| {sweep:.3g} s | {sweep / seconds:,.0f} | {seconds / floor:,.0f} × {1e3 * floor:.2f} ms"
    print(f"| {work} | {seconds:.3g} s {beside} |", flush=True)


def imperfect(name, rng):
    """The grid as it is, its channels, and its model: exact, stale and rough."""
    model = gridsleuth.read_network(name)
    channels, grid = random_channels(model, PMUS[name], rng), moved_on(model, rng)
    rough = with_errors(model, ROUGHNESS * rng.standard_normal((4, len(model.branches))), TUNING)
    return grid, channels, {"exact": grid, "stale": model, "rough": rough}


def scan(options, rng):
    folder = Path(os.environ.get("GRIDSLEUTH_DATA", "../shared")) / "field" / "texas2000"
    if models := [gridsleuth.read_network(path) for path in sorted(folder.glob("network-rough-*.m"))]:
        seconds = [
            timed(gridsleuth.scan, models[k % len(models)], gridsleuth.read_recording(path))[0]
            for k, path in enumerate(sorted(folder.glob("r*.parquet")), 1)
        ]
        row(
            f"`scan`, 2,000 buses, rough: median of {len(seconds)}",
            np.median(seconds),
            folder / "network.m",
            options,
        )
        row("the slowest of those", max(seconds), folder / "network.m", options)


def diagnosis(options, rng):
    (grid, channels, models), settings = imperfect(LARGE, rng), gridsleuth.Settings(**NOISE)
    cases = random_cases(grid, channels, settings, ["line"], options.events, rng)
    (steady,) = gridsleuth.simulate_snapshots(grid, channels, ["none"])
    for label, model in models.items():
        (result,) = diagnose_all(model, channels, [(settings, cases)])
        row(f"one diagnosis, 10,000 buses, {label}: median of {len(cases)}", result["median"], LARGE, options)
        row(
            f"`check`, 10,000 buses, {label}",
            best_of(2, gridsleuth.check_model, model, steady),
            LARGE,
            options,
        )


def textbook(options, rng):
    network, settings = (
        gridsleuth.read_network("case2383wp"),
        gridsleuth.Settings(kinds="line", **TEXTBOOK, **NOISE),
    )
    channels = random_channels(network, round(speed.PMU_SHARE * len(network.buses)), rng)
    cases = random_cases(network, channels, settings, ["line"], 200, rng)
    (result,) = diagnose_all(network, channels, [(settings, cases)])
    row("`textbook`, lines, case2383wp: median of 200", result["median"], "case2383wp", options)
    for name in (LARGE, "case_ACTIVSg70k"):  # a process each, for its own peak memory
        command = [
            sys.executable,
            speed.__file__,
            "scale",
            "--kinds",
            "line",
            "--events",
            "100",
            "--networks",
            name,
        ]
        result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        row(
            f"the same, {result['buses']:,} buses, in {result['mb']:,.0f} MB: median of 100", result["median"]
        )


def provisional_delay(model, grid, channels, event, dropped):
    """From a step until its provisional finding is stored: the frames that it waits for, and then the work."""
    recording = gridsleuth.simulate_recording(
        grid, channels, [(STEP_S, event)], seconds=STEP_S + 1, rate_hz=RATE
    )
    frames, heard = recording.read(), []
    frames.values[frames.offsets > STEP_S - 0.8, :dropped] = np.nan
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder, "s.db"), write=True) as store:
        tracker = Tracker(model, gridsleuth.Settings(), 4, store, 60.0, lambda *news: heard.append(news))
        for offset_s, values in zip(frames.offsets, frames.values, strict=True):
            time = np.array([round((1_750_000_000 + offset_s) * 1e6)])
            seconds = timed(tracker.feed, time, values[None], tuple(channels))[0]
            if heard:
                return offset_s - STEP_S, seconds
    return np.nan, np.nan


def live(options, rng):
    for name in PMUS:
        grid, channels, models = imperfect(name, rng)
        mw = np.abs(gridsleuth.solve_power_flow(grid).drawn[: len(grid.branches)].real) * grid.base_mva
        rows = rng.choice(
            np.flatnonzero((mw > 150) & (mw < 400) & ~grid.branches.is_transformer), options.events
        )
        for dropped, label in ((0, ""), (1, ", a channel just lost")):
            delays = [
                provisional_delay(models["rough"], grid, channels, LINE.at(grid, k), dropped) for k in rows
            ]
            (wait, work), found = np.nanmedian(delays, axis=0), np.isfinite(delays).all(axis=1).sum()
            what = f"provisional answer, {len(grid.buses):,} buses, rough{label}"
            row(f"{what}: median of {found}, after {wait:.2f} s of frames", work)


def start(options, rng):
    first, later = speed.demo_seconds()
    row("the first `demo`, which compiles", first)
    row("a later `demo`: median of 5", later)


def main():
    parts = {part.__name__: part for part in (scan, diagnosis, textbook, live, start)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--events", type=int, default=10)
    parser.add_argument("--outages", type=int, default=1000, help="timed, of each sweep; the rest is scaled")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    gridsleuth.scan(*gridsleuth.demo_data())  # loads the kernels
    print("| work | time | the sweep | times faster | in sparse solves |\n" + "| --- " * 5 + "|")
    for name in options.parts or parts:
        parts[name](options, np.random.default_rng(1))


if __name__ == "__main__":
    main()
