"""Gridsleuth against solving every outage with lightsim2grid, in one run.

python benchmarks/speed.py compare | scale | recording | startup [--events N] [--networks a,b]
"""

import argparse
import compileall
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import gridsleuth
from gridsleuth.events import FAMILIES
from gridsleuth.model.moves import MoveTable
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.probes import Probes
from gridsleuth.simulation.snapshots import Simulator
from gridsleuth.sparse import pattern

COMPARED = ["case2383wp", "case9241pegase", "case_ACTIVSg10k"]
SCALED = ["case_ACTIVSg2000", "case_ACTIVSg10k", "case_ACTIVSg25k", "case_ACTIVSg70k"]
PMU_SHARE = 0.04
TEXTBOOK = {"response": "textbook", "reference": "slack", "load_drift": 0}
NOISE = {"noise_angle": 0.006, "noise_magnitude": 1e-4}


def timed(work, *arguments):
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def best_of(times, work, *arguments):
    return min(timed(work, *arguments)[0] for _ in range(times))


def from_scratch(work, *arguments):
    """The better of two times, each with its own symbolic analysis."""

    def anew():
        pattern._analysed.cache_clear()
        work(*arguments)

    return best_of(2, anew)


def peak_mb():
    """Linux's own figure where there is one: `ru_maxrss` starts at the parent's."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def random_channels(network, count, rng):
    return gridsleuth.pmu_channels(network, rng.permutation(network.buses.number)[:count].tolist())


def random_cases(network, channels, settings, kinds, count, rng):
    """Noisy pairs for events drawn evenly over the kinds; those with no solution are drawn again."""
    probes, point = Probes.of(network, channels), gridsleuth.solve_power_flow(network, settings.response)
    simulator, cases = Simulator(point, probes, settings), []
    tables = [
        (FAMILIES[kind], table)
        for kind in kinds
        if (table := FAMILIES[kind].table(network, point.vm > 0)).size
    ]
    while len(cases) < count:
        kind, table = tables[len(cases) % len(tables)]
        row = rng.integers(table.size)
        if (
            kind.kind == "split"
        ):  # a bus first, as the prior has it, or the largest buses would get nearly all
            bus = network.terminal_bus[table.terminal[table.start[:-1]]]
            row = rng.choice(np.flatnonzero(bus == rng.choice(np.unique(bus))))
        event = kind.of(network, table.moves(row))
        try:
            cases.append((event, *simulator.pair(event, rng)))
        except gridsleuth.PowerFlowError:
            continue
    return cases


def diagnose_all(network, channels, trials, each_turn=lambda: None):
    """For each (settings, cases), with one identifier that meets each event once.

    They take turns, so that a change in the machine's speed touches all alike.
    """
    set_ups = [from_scratch(gridsleuth.Identifier, network, channels, settings) for settings, _ in trials]
    identifiers = [gridsleuth.Identifier(network, channels, settings) for settings, _ in trials]
    times, right = np.empty((2, len(trials), len(trials[0][1])))
    for turn in np.array_split(np.arange(times.shape[1]), 10):
        each_turn()
        for trial, (_, cases) in enumerate(trials):
            for k in turn:
                event, *pair = cases[k]
                # Only now, or the mappings of all cases would be much of the peak memory.
                before, after = map(identifiers[trial].probes.mapping, pair)
                times[trial, k], diagnosis = timed(identifiers[trial].identify, before, after)
                right[trial, k] = event in [candidate.event for candidate in diagnosis.indistinguishable]
    return [
        {"set_up": set_up, "median": np.median(some), "p95": np.quantile(some, 0.95), "named": named.mean()}
        for set_up, some, named in zip(set_ups, times, right, strict=True)
    ]


def sweep_seconds(network, rows):
    """lightsim2grid's time for these outages, and how many it solved."""
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_matpower

    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from oracle import pypower_case

    case = pypower_case(network)
    case["bus"][:, 9] = 100.0
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table][:, columns] += 1
    grid, point = init_from_matpower(case), gridsleuth.solve_power_flow(network, "textbook")
    grid.change_algorithm(AlgorithmType.NR_KLU)
    voltages = grid.ac_pf(point.vm * np.exp(1j * point.va), 10, 1e-8)
    analysis = ContingencyAnalysisCPP(grid)
    analysis.change_algorithm(AlgorithmType.NR_KLU)
    for row in rows:
        analysis.add_n1(int(row))
    return timed(analysis.compute, voltages, 10, 1e-8)[0], analysis.nb_solved()


def compare(name, events):
    network, rng = gridsleuth.read_network(name), np.random.default_rng(1)
    channels = random_channels(network, round(PMU_SHARE * len(network.buses)), rng)
    lines, every = (gridsleuth.Settings(kinds=kinds, **TEXTBOOK, **NOISE) for kinds in ("line", None))
    outage_cases, mixed_cases = (
        random_cases(network, channels, every, kinds, events, rng)
        for kinds in (["line"], every.kind_weights())
    )
    diagnose_all(network, channels, [(every, mixed_cases[:3])])  # loads the kernels
    trials = {
        "lines": (lines, outage_cases),
        "lines, every kind considered": (every, outage_cases),
        "events of every kind": (every, mixed_cases),
    }
    results = dict(zip(trials, diagnose_all(network, channels, list(trials.values())), strict=True))
    memory, branches = peak_mb(), len(network.branches)
    sweep, solved = sweep_seconds(network, range(branches))
    view = EventSolver(gridsleuth.solve_power_flow(network, "textbook"), "textbook")
    outages = MoveTable.regular(rng.permutation(branches)[:events, None] + np.array([0, branches]), -1)
    probes = Probes.of(network, channels)
    one = np.mean(
        [timed(view.solve, outages, np.array([row]), probes, 1e-8)[0] for row in range(outages.size)]
    )
    print(
        f"{name}: {len(channels)} channels; sweep {sweep:.1f} s, {1e3 * sweep / solved:.2f} ms for each of {solved}"
    )
    for label, result in results.items():
        parts = [
            f"{key} {1e3 * result[key]:.2f} ms ({sweep / result[key]:,.0f}x)"
            for key in ("median", "p95", "set_up")
        ]
        print(f"  {label}: {', '.join(parts)}, named {result['named']:.1%}")
    print(
        "  medians over the first:",
        [round(float(r["median"] / results["lines"]["median"]), 1) for r in results.values()],
    )
    print(
        f"  one re-solve to 1e-8 on one core: {1e3 * one:.2f} ms ({sweep / solved / one:.1f}x); peak {memory:.0f} MB"
    )


def moved_on(network, rng):
    """The grid of another moment than the model's, with each load 3 % off."""
    factors = 1 + 0.03 * rng.standard_normal(len(network.loads))
    return replace(network, loads=replace(network.loads, power=network.loads.power * factors))


def scale(name, events, response, pmus=None, kinds=None, stale=False):
    reading, network = timed(gridsleuth.read_network, name)
    rng, pmus = np.random.default_rng(1), pmus or min(round(PMU_SHARE * len(network.buses)), 2500)
    channels = random_channels(network, pmus, rng)
    settings = gridsleuth.Settings(kinds=kinds, **NOISE, **(TEXTBOOK if response == "textbook" else {}))
    cases = random_cases(
        moved_on(network, rng) if stale else network, channels, settings, ["line"], events, rng
    )
    small = gridsleuth.read_network("case14")
    warming = random_channels(small, 3, rng)
    diagnose_all(small, warming, [(settings, random_cases(small, warming, settings, ["line"], 3, rng))])
    flows = []

    def time_a_flow():
        flows.append(from_scratch(gridsleuth.solve_power_flow, network, response))

    (result,) = diagnose_all(network, channels, [(settings, cases)], time_a_flow)
    facts = {
        "network": name,
        "buses": len(network.buses),
        "pmus": pmus,
        "response": response,
        "read": reading,
    }
    print(
        json.dumps(
            {
                k: round(v, 4) if isinstance(v, float) else v
                for k, v in (facts | {"flow": np.median(flows)} | result | {"mb": peak_mb()}).items()
            }
        )
    )


def recording(minutes=10):
    network, rng = gridsleuth.read_network("case2383wp"), np.random.default_rng(1)
    channels = random_channels(network, 200, rng)[:1000]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "quiet.parquet"
        table = gridsleuth.simulate_recording(network, channels, seconds=60 * minutes).to_frame()
        gridsleuth.write_table(table.astype(dict.fromkeys(channels, "float32")), path)
        gridsleuth.scan(*gridsleuth.demo_data())
        seconds, findings = timed(lambda: gridsleuth.scan(network, gridsleuth.read_recording(path)))
    print(
        f"{len(channels)} quiet channels: {60 * minutes / seconds:.0f}x real time, {len(findings)} findings"
    )


def command_seconds(*arguments, **environment):
    line = [sys.executable, "-m", "gridsleuth", *arguments]
    return timed(lambda: subprocess.run(line, env=os.environ | environment, capture_output=True, check=True))[
        0
    ]


def demo_seconds():
    """The first time, and later."""
    compileall.compile_dir(Path(gridsleuth.__file__).parent, quiet=1)  # as an installer does
    with tempfile.TemporaryDirectory() as cache:
        demo = "demo", "--json", "--report", str(Path(cache, "demo.html"))
        first, *later = (command_seconds(*demo, NUMBA_CACHE_DIR=cache) for _ in range(6))
    return first, np.median(later)


def startup():
    print("demo: {:.0f} s the first time, then {:.1f} s".format(*demo_seconds()))
    print(f"--help: {min(command_seconds('--help') for _ in range(5)):.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["compare", "scale", "recording", "startup"])
    parser.add_argument("--events", type=int, default=200)
    parser.add_argument("--networks")
    parser.add_argument("--response", default="textbook", choices=["textbook", "field"])
    parser.add_argument("--pmus", type=int)
    parser.add_argument("--kinds")
    parser.add_argument("--stale", action="store_true", help="the model's state is not the readings'")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part in ("recording", "startup"):
        return {"recording": recording, "startup": startup}[options.part]()
    names = (
        options.networks.split(",") if options.networks else COMPARED if options.part == "compare" else SCALED
    )
    if len(names) > 1:  # a process each, so that each has its own peak memory
        for name in names:
            subprocess.run([sys.executable, *sys.argv, "--networks", name], check=True)
    elif options.part == "compare":
        compare(names[0], options.events)
    else:
        scale(names[0], options.events, options.response, options.pmus, options.kinds, options.stale)
    return None


if __name__ == "__main__":
    main()
