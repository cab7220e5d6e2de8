"""Speed of the recording reader against pandas, and its peak memory from one hour to ten (Linux or macOS).

python benchmarks/reading.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

RATE = 30
START_US = 1_750_000_000_000_000
OURS = "import gridsleuth.formats.recordings as g", "for block in g.read_recording(path).blocks(): pass"
PANDAS = (
    "import pandas as pd",
    "(pd.read_parquet if path.endswith('t') else pd.read_csv)(path).iloc[:, 1:].to_numpy()",
)
CHILD = """
import resource, sys, time
{}
path, began = sys.argv[1], time.process_time()
{}
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)
if sys.platform == "linux":  # where the figure above starts from the parent's
    peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM")) / 1024
print(time.process_time() - began, peak)
"""


def write(path, channels, minutes, backwards=False):
    random = np.random.default_rng(0)
    rows = 10 * 60 * RATE
    readings = {
        f"{part}_{bus}": (level + 1e-3 * random.standard_normal(rows)).round(5).astype(np.float32)
        for bus in range(1, channels // 2 + 1)
        for part, level in (("vm", 1), ("va", 20))
    }
    writer = None
    for piece in range(minutes // 10)[:: -1 if backwards else 1]:
        frames = piece * rows + np.arange(rows)
        times = pa.array(START_US + frames * 1_000_000 // RATE, pa.timestamp("us", "UTC"))
        table = pa.table({"time": times, **readings})
        writer = writer or (pq.ParquetWriter if path.suffix == ".parquet" else arrow_csv.CSVWriter)(
            path, table.schema
        )
        writer.write_table(table)
    writer.close()


def measure(reader, path):
    command = [sys.executable, "-c", CHILD.format(*reader), str(path)]
    return tuple(
        map(float, subprocess.run(command, capture_output=True, check=True, text=True).stdout.split())
    )


def main():
    print(f"{'file':44}{'CPU s':>7}{'x real time':>13}{'peak MiB':>10}{'pandas CPU s':>14}{'pandas MiB':>12}")
    cases = [(".parquet", 1000, 10, False), (".parquet", 1000, 60, False)]
    for suffix, channels, backwards in (
        (".parquet", 100, False),
        (".csv", 30, False),
        (".parquet", 100, True),
    ):
        cases += [(suffix, channels, minutes, backwards) for minutes in (60, 600)]
    with tempfile.TemporaryDirectory() as folder:
        for suffix, channels, minutes, backwards in cases:
            write(path := Path(folder) / f"recording{suffix}", channels, minutes, backwards)
            (seconds, peak), (peer_seconds, peer_peak) = measure(OURS, path), measure(PANDAS, path)
            name = f"{suffix[1:]}, {channels} channels, {minutes} min{', unordered' * backwards}"
            speed = 60 * minutes / seconds
            print(
                f"{name:44}{seconds:7.2f}{speed:13,.0f}{peak:10.0f}{peer_seconds:14.2f}{peer_peak:12.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
