"""How often the check of channels against a network finds a planted slip, and how often it cries wolf.

python benchmarks/channel_check.py ../shared/recordings
"""

import csv
import sys
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

import gridsleuth
from gridsleuth.model.recording import Frames

SLIPS = {
    "voltage times root three": ("vm", np.sqrt(3), 0, "root-three"),
    "voltage 30 degrees off": ("va", 1, 30, "offset-30"),
    "voltage 120 degrees off": ("va", 1, -120, "offset-120"),
    "current reversed": ("ia", 1, 180, "reversed"),
    "current times root three": ("im", np.sqrt(3), 0, "root-three"),
    "current 30 degrees off": ("ia", 1, -30, "offset-30"),
    "current 120 degrees off": ("ia", 1, 120, "offset-120"),
}
TRIALS = 15


def with_values(recording, offsets, values):
    return replace(recording, blocks=lambda: iter([Frames(offsets, values)]))


def main(root):
    warnings.simplefilter("ignore")
    random = np.random.default_rng(0)
    for model in ("network.m", "network-stale.m"):
        hits, trials = Counter(), Counter()
        for folder in sorted(path.parent for path in Path(root).glob("*/truth.csv")):
            with (folder / "truth.csv").open() as file:
                name = next(row["recording"] for row in csv.DictReader(file) if row["network"] == "network.m")
            network, recording = (
                gridsleuth.read_network(folder / model),
                gridsleuth.read_recording(folder / name),
            )
            frames = recording.read()
            offsets, clean = frames.offsets[:60], frames.values[:60].astype(float)
            names = [column.name for column in recording.columns]

            def check(values, recording=recording, offsets=offsets, network=network):
                return gridsleuth.check_channels(with_values(recording, offsets, values), network)

            hits["flagged with no slip"] += len(check(clean))
            trials["flagged with no slip"] += sum(name.startswith(("vm", "im")) for name in names)
            for slip, (quantity, factor, shift, kind) in SLIPS.items():
                for k in random.choice(
                    [k for k, name in enumerate(names) if name.startswith(quantity)], TRIALS
                ):
                    values = clean.copy()
                    values[:, k] = values[:, k] * factor + shift
                    hits[slip] += any((p.channel, p.kind) == (names[k], kind) for p in check(values))
                    trials[slip] += 1
            buses = [name[3:] for name in names if name.startswith("vm")]
            for _ in range(TRIALS):
                one, other = random.choice(buses, 2, replace=False)
                columns = [names.index(f"{part}_{bus}") for bus in (one, other) for part in ("vm", "va")]
                values = clean.copy()
                values[:, columns] = clean[:, columns[2:] + columns[:2]]
                hits["two voltages swapped"] += any(
                    p.channel.split("_")[1] in (one, other) for p in check(values)
                )
                trials["two voltages swapped"] += 1
        print(model)
        for slip, count in trials.items():
            print(f"  {slip:28} {hits[slip]:4} of {count}")


if __name__ == "__main__":
    main(sys.argv[1])
