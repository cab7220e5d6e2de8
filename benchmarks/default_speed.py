"""What users run, with default settings and imperfect models, against lightsim2grid's sweep of every outage.

python benchmarks/default_speed.py [--events N] [--outages N]

The scans need the `field/texas2000` recordings in GRIDSLEUTH_DATA, and are left out without them.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
from speed import NOISE, diagnose_all, moved_on, random_cases, random_channels, sweep_seconds, timed

import gridsleuth
from gridsleuth.identify.noise.branches import with_errors
from gridsleuth.identify.tuning import TUNING

PMUS, ROUGHNESS = 500, 0.05


def sweep_of(network, outages, rng):
    """Seconds for every branch, from a random sample of them."""
    rows = np.sort(rng.permutation(len(network.branches))[:outages])
    return sweep_seconds(network, rows)[0] * len(network.branches) / len(rows)


def row(work, seconds, sweep):
    print(f"| {work} | {seconds:.2f} s | {sweep:.0f} s | {sweep / seconds:,.1f} |", flush=True)


def scans(folder, outages, rng):
    models = [gridsleuth.read_network(path) for path in sorted(folder.glob("network-rough-*.m"))]
    seconds = [
        timed(gridsleuth.scan, models[k % len(models)], gridsleuth.read_recording(path))[0]
        for k, path in enumerate(sorted(folder.glob("r*.parquet")), 1)
    ]
    sweep = sweep_of(gridsleuth.read_network(folder / "network.m"), outages, rng)
    row(f"`scan`, 2,000 buses, rough model: median of {len(seconds)}", np.median(seconds), sweep)
    row("the slowest of those", max(seconds), sweep)


def diagnoses(events, outages, rng):
    model, settings = gridsleuth.read_network("case_ACTIVSg10k"), gridsleuth.Settings(**NOISE)
    channels, sweep = random_channels(model, PMUS, rng), sweep_of(model, outages, rng)
    errors = ROUGHNESS * rng.standard_normal((4, len(model.branches)))
    grid = moved_on(model, rng)
    for label, truth, filed in (
        ("exact", model, model),
        ("stale", grid, model),
        ("rough", grid, with_errors(model, errors, TUNING)),
    ):
        cases = random_cases(truth, channels, settings, ["line"], events, rng)
        (result,) = diagnose_all(filed, channels, [(settings, cases)])
        row(f"one diagnosis, 10,000 buses, {label} model: median of {events}", result["median"], sweep)
        (steady,) = gridsleuth.simulate_snapshots(truth, channels, ["none"])
        row(f"`check`, 10,000 buses, {label} model", timed(gridsleuth.check_model, filed, steady)[0], sweep)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--events", type=int, default=10)
    parser.add_argument("--outages", type=int, default=1000, help="timed, of each sweep; the rest is scaled")
    options, rng = parser.parse_args(), np.random.default_rng(1)
    warnings.simplefilter("ignore")
    gridsleuth.scan(*gridsleuth.demo_data())  # loads the kernels
    print("| work | time | the sweep | times faster |\n| --- | --- | --- | --- |")
    diagnoses(options.events, options.outages, rng)
    if (folder := Path(os.environ.get("GRIDSLEUTH_DATA", "../shared")) / "field" / "texas2000").is_dir():
        scans(folder, options.outages, rng)


if __name__ == "__main__":
    main()
