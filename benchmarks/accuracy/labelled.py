"""The labelled cases of a seed. Those that are not in the cache are simulated first."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from .plan import MODELS, STANDARD_NETWORKS, numbers, recording_folder

ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".accuracy"
SHORT_S = 1.8
TOPS_PYTHON = ROOT / ".venv-tops" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


class SimulationError(Exception):
    pass


@dataclass(frozen=True)
class Truth:
    time_s: float  # from the first frame to the switching; after a fault, the first opening
    event: str
    mw: float = 0.0  # carried just before
    metered: bool = False  # a PMU reads the current of a branch that the event names
    size: float | None = None  # in the unit of a candidate's `size`


@dataclass(frozen=True)
class Fault:
    bus: int  # for a fault on a line, the nearer end
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Case:
    name: str
    scenario: str
    recording: Path
    networks: dict[str, Path]  # by condition
    corrections: dict[str, list[str]]  # by condition: the switchings that would mend its model
    truth: tuple[Truth, ...]  # empty where nothing was switched
    pmus: tuple[int, ...]
    fault: Fault | None
    start_s: float | None  # when the fault, switching, clock jump, oscillation or ramp begins
    bad_clock: int | None  # the bus of the PMU whose clock jumps
    note: str

    def read(self, condition="exact"):
        """The network and the recording, as the product is given them in this condition."""
        import gridsleuth

        path = self.recording
        if condition == "voltage-only":
            path = copy_of(path, "voltages", lambda table: table.filter(regex="^(?!i[ma]_)"))
        elif condition == "short" and self.truth:
            end_s = self.truth[-1].time_s + SHORT_S
            path = copy_of(
                path, "short", lambda table: table[(table.time - table.time[0]).dt.total_seconds() < end_s]
            )
        return gridsleuth.read_network(self.networks[condition]), gridsleuth.read_recording(path)


def copy_of(recording, name, edit):
    """An edited copy, made once beside the recording."""
    import pandas as pd

    if not (path := recording.with_name(f"{name}.parquet")).exists():
        draft = path.with_suffix(f".{os.getpid()}")
        edit(pd.read_parquet(recording)).to_parquet(draft, index=False)
        draft.replace(path)
    return path


def read_case(folder):
    labels = json.loads((folder / "labels.json").read_text("utf-8"))
    return Case(
        name=f"{folder.parent.name}/{folder.name}",
        scenario=labels["scenario"],
        recording=folder / "recording.parquet",
        networks={condition: (folder / file).resolve() for condition, file in MODELS.items()},
        corrections={condition: labels["corrections"].get(condition, []) for condition in MODELS},
        truth=tuple(Truth(**row) for row in labels["truth"]),
        pmus=tuple(labels["pmus"]),
        fault=labels["fault"] and Fault(**labels["fault"]),
        start_s=labels["start_s"],
        bad_clock=labels["bad_clock"],
        note=labels["note"],
    )


def simulate(cache, seed, system, missing, jobs):
    if not TOPS_PYTHON.exists():
        raise SimulationError(
            f"{cache} lacks {len(missing)} recordings of {system} for seed {seed}, "
            "and the simulator is not installed. Run `make simulator`."
        )

    def run(share):
        command = [TOPS_PYTHON, "-m", "accuracy.simulator", *map(str, (cache, seed, system, *share))]
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        return subprocess.run(command, cwd=ROOT / "benchmarks", env=one_thread, check=False).returncode

    with ThreadPoolExecutor(jobs) as pool:
        if any(pool.map(run, filter(None, (missing[job::jobs] for job in range(jobs))))):
            raise SimulationError(f"The simulator failed on {system}; its message is above.")


def cases(seed, networks=STANDARD_NETWORKS, scenarios=None, count=None, cache=CACHE, jobs=1):
    """Yield the first `count` cases of these scenarios on each network; by default, the standard set's."""
    cache = Path(cache).resolve()
    for system in networks:
        folders = {n: recording_folder(cache, seed, system, n) for n in numbers(system, scenarios, count)}
        if missing := [n for n, folder in folders.items() if not folder.exists()]:
            simulate(cache, seed, system, missing, jobs)
        yield from map(read_case, folders.values())
