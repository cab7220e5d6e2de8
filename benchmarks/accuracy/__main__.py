"""Simulate labelled recordings from a seed, score Gridsleuth on them, and print the manual's tables."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path

import gridsleuth

from . import tables
from .labelled import CACHE, SimulationError, cases
from .plan import GROUPS, IMPEDANCE_ERRORS, ROUGH_ERROR, SCENARIOS, STANDARD_NETWORKS, SYSTEMS
from .trials import run_trial

SCANS = ("exact", "voltage-only", "rough", "wrong")
SWEEP = tuple(f"impedance-{percent}" for percent in IMPEDANCE_ERRORS)
SCORING_SEED = 4  # constants are fitted on seed 1, and seeds 2 and 3 are for finding faults


def positive(text):
    if int(text) < 1:
        raise ValueError
    return int(text)


def arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=SCORING_SEED, help="default: %(default)s, on which nothing is fitted")
    add(
        "--conditions",
        nargs="*",
        choices=[*SCANS, "status", "impedance"],
        default=[*SCANS, "status"],
        help="`status` tests check_model, and `impedance` adds the table of growing error; none: only simulate",
    )
    add("--networks", nargs="+", choices=SYSTEMS, default=STANDARD_NETWORKS, help="default: %(default)s")
    add("--scenarios", nargs="+", choices=[*SCENARIOS, *GROUPS], help=f"default: all. Groups: {GROUPS}")
    add(
        "--count",
        type=positive,
        help="recordings of those scenarios on each network; default: the standard set's",
    )
    add("--misses", action="store_true", help="print each miss, on standard error")
    add("--jobs", type=positive, default=os.cpu_count() or 1, help="processes; default: %(default)s")
    add("--cache", type=Path, default=CACHE, help="where recordings are kept; default: .accuracy")
    return parser.parse_args()


def run_trials(chosen, conditions, jobs, misses):
    """The trials of each condition."""
    results = {condition: [] for condition in conditions}
    work = [case for _ in conditions for case in chosen], [name for name in conditions for _ in chosen]
    with ExitStack() as stack:
        each = map
        if jobs > 1:
            os.environ["OPENBLAS_NUM_THREADS"] = "1"
            each = stack.enter_context(ProcessPoolExecutor(jobs, get_context("spawn"))).map
        for trial in each(run_trial, *work):
            done = results[trial.condition]
            done.append(trial)
            lines = trial.misses() if misses else []
            if trial.failure:
                lines.append(f"{trial.condition} {trial.case.name}: FAILED with {trial.failure}")
            if len(done) % 20 == 0 or len(done) == len(chosen):
                lines.append(f"{trial.condition}: scored {len(done)} of {len(chosen)}")
            print(*(line + "\n" for line in lines), sep="", end="", file=sys.stderr, flush=True)
    return results


def main():
    options = arguments()
    try:
        chosen = list(
            cases(
                options.seed, options.networks, options.scenarios, options.count, options.cache, options.jobs
            )
        )
    except SimulationError as error:
        return str(error)
    if not chosen:
        return "These networks have no recording of those scenarios."
    scans = [name for name in SCANS if name in options.conditions]
    sweep = SWEEP if "impedance" in options.conditions else ()
    check = "status" in options.conditions
    if check and not hasattr(gridsleuth, "check_model"):
        print("Wrong statuses are skipped: this version of Gridsleuth has no check_model.", file=sys.stderr)
        check = False

    same = {f"impedance-{ROUGH_ERROR}": "rough"}
    conditions = dict.fromkeys([*scans, *(same.get(name, name) for name in sweep), *["status"] * check])
    results = run_trials(chosen, conditions, options.jobs, options.misses)

    parts = [f"Seed {options.seed}: {len(chosen)} recordings of {', '.join(options.networks)}."]
    if scanned := {name: results[name] for name in scans}:
        parts += [tables.by_condition(scanned), tables.by_kind(scanned)]
        parts += [tables.confusion(scans[0], results[scans[0]]), tables.reliability(scanned)]
    if check:
        parts.append(tables.statuses(results["status"]))
    if sweep:
        parts.append(tables.by_impedance_error({name: results[same.get(name, name)] for name in sweep}))
    print(*parts, sep="\n\n")
    if failures := sum(bool(trial.failure) for trials in results.values() for trial in trials):
        return f"Gridsleuth raised an error in {failures} trials, which are scored as unanswered."
    return 0


if __name__ == "__main__":
    sys.exit(main())
