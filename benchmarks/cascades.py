"""Cascades under AC physics: what a beam gains over one history, and what a step costs.

The readings come from PYPOWER, which shares no code with the tracker.
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from time import process_time
from typing import NamedTuple

import numpy as np

import gridsleuth
from gridsleuth import AcTracker, DcTracker, Identifier, Network, Settings
from gridsleuth.cli.output import progress
from gridsleuth.events.line import LINE
from gridsleuth.model.events import simultaneous
from gridsleuth.physics.admittance import find_islands

sys.path += [str(Path(__file__).parent / "papers"), str(Path(__file__).parents[1] / "tests")]
from common import run_parts, show
from oracle import edited, pypower_solution

STEPS = 5
FAMILIES = "line=9,none=1"  # of the accuracy runs; the cost is measured with every kind
NOISE_ANGLE, NOISE_MAGNITUDE = 0.05, 5e-4
FIELD = Settings(noise_angle=NOISE_ANGLE, noise_magnitude=NOISE_MAGNITUDE)
TEXTBOOK = replace(FIELD, response="textbook", load_drift=0)


class Truth(NamedTuple):
    opened: list[int]
    pattern: str
    readings: dict[str, float]
    va: np.ndarray
    mw: np.ndarray


def overloaded_neighbours(
    network: Network, random: np.random.Generator
) -> list[tuple[list[int], dict]] | None:
    """One of the heavier half of the branches opens. Then, each time, the neighbour whose flow has grown most."""
    branches, solution = network.branches, pypower_solution(network)
    if solution is None:
        return None
    base, opened, steps = np.abs(solution["branch"][:, 13]), [], []
    order = random.permutation(np.flatnonzero(base >= np.median(base))).tolist()
    while len(steps) < STEPS:
        for row in order:
            trial = edited(network, "branches", [*opened, row], in_service=False)
            if not find_islands(trial).any() and (solution := pypower_solution(trial)):
                break
        else:
            return None
        if solution["bus"][:, 7].min() < 0.8:
            return None
        opened = [*opened, row]
        steps.append((opened, solution))
        ends = np.concatenate([branches.from_bus[opened], branches.to_bus[opened]])
        near = (np.isin(branches.from_bus, ends) | np.isin(branches.to_bus, ends)) & trial.branches.in_service
        growth = np.abs(solution["branch"][:, 13]) - base
        order = [row for row in np.argsort(-growth).tolist() if near[row]]
    return steps


def cascades(
    network: Network, pmus: Sequence[int], stale: float, count: int, random: np.random.Generator
) -> Iterator[list[Truth]]:
    """Each load and output differs from the file's by `stale`, and each reading has its own common angle."""
    while count:
        loads, units = network.loads, network.generators
        actual = replace(
            network,
            loads=replace(loads, power=loads.power * random.normal(1, stale, len(loads))),
            generators=replace(units, power=units.power * random.normal(1, stale, len(units))),
        )
        truths = []
        for opened, solution in overloaded_neighbours(actual, random) or ():
            (vm, va), turn, readings = solution["bus"][:, 7:9].T, random.uniform(-180, 180), {}
            for bus in pmus:
                readings[f"vm_{network.buses.number[bus]}"] = random.normal(vm[bus], NOISE_MAGNITUDE)
                readings[f"va_{network.buses.number[bus]}"] = (
                    random.normal(va[bus] + turn, NOISE_ANGLE) + 180
                ) % 360 - 180
            pattern = str(simultaneous(LINE.at(network, row) for row in opened))
            truths.append(Truth(opened, pattern, readings, va, solution["branch"][:, 13]))
        if truths:
            count -= 1
            yield truths


def solved_case(name: str) -> Network:
    """The case as PYPOWER solves it: with no reactive limits, and the voltages that its set-points give."""
    network = edited(gridsleuth.read_network(name), "generators", slice(None), q_min=-np.inf, q_max=np.inf)
    solution = pypower_solution(network)
    network = edited(network, "generators", slice(None), power=solution["gen"][:, 1:3] @ [1, 1j] / 100)
    return edited(
        network, "buses", slice(None), vm=solution["bus"][:, 7], va=np.radians(solution["bus"][:, 8])
    )


def spread_pmus(network: Network, count: int) -> list[int]:
    return np.linspace(0, len(network.buses) - 1, count).round().astype(int).tolist()


def follow(network: Network, sample: Sequence[list[Truth]], settings: Settings, beam: int) -> np.ndarray:
    """For each cascade's last step: right, its stated probability, sure and wrong, and the coverage of ±2 sd."""
    tracker, rows = (
        AcTracker(network, list(sample[0][0].readings), replace(settings, kinds=FAMILIES), beam),
        [],
    )
    with progress(f"K = {beam}") as report:
        for cascade in sample:
            tracker.reset()
            step, truth = [tracker.step(truth.readings) for truth in cascade][-1], cascade[-1]
            best, flows = step.candidates[0], step.state.flows_frame()
            right = str(best.event) == truth.pattern
            covered = np.mean(np.abs(flows.mw - truth.mw) <= 2 * flows.mw_sd + 0.02)
            rows.append(
                [right, best.probability, step.explained and best.probability > 0.95 and not right, covered]
            )
            report(len(rows), len(sample))
    return np.array(rows)


def accuracy(
    name: str,
    pmus: int,
    settings: Settings,
    stale: float,
    count: int,
    quick: bool,
    random: np.random.Generator,
) -> None:
    network = solved_case(name)
    sample = list(cascades(network, spread_pmus(network, pmus), stale, 3 if quick else count, random))
    results = {beam: follow(network, sample, settings, beam) for beam in (1, 5)}
    gains = {beam: rows[:, 0] - results[1][:, 0] for beam, rows in results.items()}
    show(
        f"{name}, {pmus} voltage-only PMUs, {settings.response} response, injections off by {100 * stale:.0f} %, "
        f"{len(sample)} cascades: the last step, in %",
        ["K", "pattern right", "stated", "sure and wrong", "flows within 2 sd", "won/lost against K = 1"],
        [
            [
                beam,
                *(f"{100 * mean:.1f}" for mean in rows.mean(axis=0)),
                f"{(gains[beam] > 0).sum()}/{(gains[beam] < 0).sum()}",
            ]
            for beam, rows in results.items()
        ],
    )


def seconds(work, *arguments):
    start = process_time()
    result = work(*arguments)
    return process_time() - start, result


def cost(quick: bool, random: np.random.Generator) -> None:
    """Set-ups and diagnoses are those of `Identifier`, on the same readings and each step's true topology."""
    network, rows = solved_case("case2383wp"), []
    sample = list(cascades(network, spread_pmus(network, 100), 0.0, 1 if quick else 2, random))
    channels = list(sample[0][0].readings)
    for label, settings in (("ac, textbook", TEXTBOOK), ("ac, field", FIELD), ("dc", FIELD)):
        tracker = (DcTracker if label == "dc" else AcTracker)(network, channels, settings, 10)
        timings = []
        for cascade in sample:
            tracker.reset()
            histories = tracker.step(cascade[0].readings).details["histories"]  # one history: not timed
            for last, truth in pairwise(cascade):
                spent, step = seconds(tracker.step, truth.readings)
                timings.append([spent, histories, *single(network, settings, last, truth)])
                histories = step.details["histories"]
        table = np.array(timings)
        step, histories, setup, diagnosis = table.mean(axis=0)
        budget, full = 20 * diagnosis + 10 * setup, table[table[:, 1] == 10, 0]
        milliseconds = [f"{1000 * value:.0f}" for value in (setup, diagnosis, budget, step)]
        rows.append(
            [
                label,
                *milliseconds,
                f"{histories:.1f}",
                f"{step / budget:.2f}",
                f"{full.mean() / budget:.2f} ({len(full)} steps)" if len(full) else "",
            ]
        )
    show(
        "case2383wp, 100 voltage-only PMUs, K = 10: mean processor time in ms",
        [
            "physics",
            "set-up",
            "diagnosis",
            "budget",
            "step",
            "histories",
            "step / budget",
            "with all 10 histories",
        ],
        rows,
    )


def single(network: Network, settings: Settings, last: Truth, truth: Truth) -> tuple[float, float]:
    before = edited(network, "branches", last.opened, in_service=False)
    setup, identifier = seconds(Identifier, before, list(truth.readings), settings)
    return setup, seconds(identifier.identify, last.readings, truth.readings)[0]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the DC model predicts only")
    run_parts(
        __doc__,
        {
            "textbook": partial(accuracy, "case118", 5, TEXTBOOK, 0.0, 40),
            "field": partial(accuracy, "case118", 12, FIELD, 0.05, 30),
            "cost": cost,
        },
    )
