"""Vander Wiel, Bent, Casleton and Lawrence, "Identification of Topology Changes in Power Grids using Phasor
Measurements", on the 37-bus system. Every figure comes from simulation.

GRIDSLEUTH_DATA names the folder that holds networks/glover37.m.
"""

import os
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
from common import run_parts, show
from scipy import stats

import gridsleuth
from gridsleuth.methods.bank.fitting import design_bank
from gridsleuth.methods.bank.logspline import LogSpline
from gridsleuth.planning.bank_placement import Sweep

DATA = Path(os.environ.get("GRIDSLEUTH_DATA", Path(__file__).parents[3] / "shared"))
SLACK = 31


def network():
    return gridsleuth.read_network(DATA / "networks" / "glover37.m")


def sizes(quick, random):
    return {"seed": int(random.integers(1 << 30))} | ({"samples": 400, "test_samples": 20} if quick else {})


def with_error(confusion):
    return f"{confusion.mean_sensitivity:.3f} ± {1.96 * confusion.standard_error:.3f}"


def whole_bank(quick, random):
    """Sections 4 and 6: one bank for every bus, and subsets of it with no refitting."""
    grid = network()
    gridsleuth.train(grid, [SLACK, 40], samples=200, test_samples=10, events="none,line:3-40")  # compiles
    began, busy = perf_counter(), process_time()
    bank = gridsleuth.train(grid, grid.buses.number.tolist(), measure="voltages", **sizes(quick, random))
    facts = [len(bank.events), bank.samples, len(bank.features), sum(bank.failed.values())]
    show(
        "The whole bank, built and tested in one process",
        ["topologies", "samples", "quantities", "failed solves", "seconds", "of CPU"],
        [[*facts, f"{perf_counter() - began:.1f}", f"{process_time() - busy:.1f}"]],
    )
    rows = [["every bus", with_error(bank.confusion), ""]]
    for pmus, paper in (([31, 40, 44], 0.168), ([31, 33, 10], "0.250")):
        confusion = bank.evaluate(gridsleuth.pmu_channels(grid, pmus, False), 20 if quick else 1000)
        rows.append([", ".join(map(str, pmus)), with_error(confusion), paper])
    show("Mean sensitivity, voltages only", ["PMUs", "here (95 %)", "paper"], rows)

    columns, count = np.arange(len(bank.features)), 200 if quick else 4600
    tables, measures = bank.copulas.tables(columns), []
    for row, event in enumerate(bank.events):
        values = bank.features.values(bank.sampler.draw(event.moves, count, random), columns)
        z = tables._make(table[row : row + 1] for table in tables).scores(values[None])[0][0]
        distance = stats.kstest(z, "norm", axis=1).statistic
        measures.append([z.mean(axis=1), z.std(axis=1) - 1, stats.skew(z, axis=1), distance])
    found = np.abs(np.concatenate(measures, axis=1))
    show(
        f"Figure 4: {found.shape[1]:,} transformed marginals against N(0, 1), on {count:,} fresh samples each",
        ["", "|mean|", "|sd − 1|", "|skewness|", "Kolmogorov distance"],
        [
            [name, *(f"{v:.3f}" for v in of(found, axis=1))]
            for name, of in (("median", np.median), ("worst", np.max))
        ],
    )


def against_default(quick, random):
    """Both methods on the same single readings. The default one is told the loads' spread as their drift."""
    grid, rows = network(), []
    for pmus, measure, paper in (
        ([31, 40, 44], "voltages", "0.168"),
        ([31, 33, 10], "voltages", "0.250"),
        (grid.buses.number.tolist(), "voltages", ""),
        ([31, 40, 44], "all", ""),
    ):
        bank = gridsleuth.train(grid, pmus, measure=measure, **sizes(quick, random))
        count, told = len(bank.events), bank.sampler.settings
        settings = replace(
            told, kinds=f"line={count - 1},none=1", load_drift=0.2, max_events=1, top=2 * count
        )
        methods = (
            replace(bank, top=count),
            gridsleuth.Identifier(grid, bank.channels, settings),
        )
        results = []
        for event in bank.events:
            for values in bank.sampler.draw(event.moves, 1 if quick else 10, random):
                answers = [
                    one.identify(None, bank.features.probes.mapping(values)).candidates for one in methods
                ]
                results.append(
                    [
                        [sum(c.probability for c in answer if c.event == event), answer[0].event == event]
                        for answer in answers
                    ]
                )
        cells = [f"{given:.3f} ({100 * named:.1f})" for given, named in np.mean(results, axis=0)]
        rows.append([f"{pmus if len(pmus) < 9 else 'every bus'}, {measure}", len(results), paper, *cells])
    show("Mean sensitivity (named, in %)", ["PMUs", "readings", "paper", "bank", "default"], rows)


def densities(quick, random):
    shapes = {
        "normal": [(1, stats.norm())],
        "gamma(3)": [(1, stats.gamma(3))],
        "log-normal(0.7)": [(1, stats.lognorm(0.7))],
        "0.7 N(0, 1) + 0.3 N(4, 0.5²)": [(0.7, stats.norm()), (0.3, stats.norm(4, 0.5))],
    }
    y, rows = np.linspace(-30, 200, 100_001), []
    for name, parts in shapes.items():
        truth, results = sum(share * part.pdf(y) for share, part in parts), []
        for _ in range(3 if quick else 30):
            counts = random.multinomial(4600, [share for share, _ in parts])
            drawn = [
                part.rvs(count, random_state=random) for count, (_, part) in zip(counts, parts, strict=True)
            ]
            fit = LogSpline.fit(np.concatenate(drawn))
            density = np.exp(fit.logpdf(y))
            results.append(
                [len(fit.knots), np.trapezoid(abs(density - truth), y), abs(np.trapezoid(density, y) - 1)]
            )
        knots, error, excess = np.array(results).T
        rows.append([name, f"{knots.mean():.1f}", f"{error.mean():.3f}", f"{excess.max():.0e}"])
    show("Log-spline fits to 4,600 samples", ["density", "knots", "∫|fit − truth|", "worst |∫fit − 1|"], rows)


def honesty(quick, random):
    """Beyond the paper: whether probabilities and `explained` mean what they say."""
    grid, rows = network(), []
    for label, options, lost in (
        ("voltages", {"measure": "voltages"}, ()),
        ("with currents", {}, ()),
        ("with currents, PMU 31 lost", {}, gridsleuth.pmu_channels(grid, [SLACK])),
        ("with currents, field", {"response": "field"}, ()),
    ):
        bank = gridsleuth.train(grid, [31, 40, 44], **options, **sizes(quick, random))

        def answers(event, count, bank=bank, lost=lost):
            for values in bank.sampler.draw(event.moves, count, random):
                yield bank.identify(None, bank.features.probes.mapping(values) | dict.fromkeys(lost))

        count = 1 if quick else 20 if lost else 100
        single = [(event, answer) for event in bank.events for answer in answers(event, count)]
        right = np.array([answer.candidates[0].event == event for event, answer in single])
        stated = np.array([answer.candidates[0].probability for _, answer in single])
        alarms = np.mean([not answer.explained for _, answer in single])
        pairs = [random.choice(bank.events[1:], 2, replace=False) for _ in range(10 * count)]
        doubles = [gridsleuth.parse_event(grid, f"{one}+{other}") for one, other in pairs]
        caught = np.mean([not answer.explained for event in doubles for answer in answers(event, 1)])
        shares = (right.mean(), stated.mean(), right[stated > 0.99].mean(), alarms, caught)
        rows.append([label, len(single), *(f"{100 * share:.2f}" for share in shares)])
    headers = [
        "",
        "readings",
        "named",
        "mean stated",
        "right if >99 %",
        "unexplained",
        "unexplained, 2 outages",
    ]
    show("PMUs 31, 40, 44, in percent", headers, rows)


def offsets(quick, random):
    """Beyond the paper: instrument errors of 0.3 % and 0.2 degrees, which a single reading cannot cancel."""
    grid, rows = network(), []
    raised = {"noise_angle": 0.2, "noise_magnitude": 0.003, "noise_current": 0.0035}
    for label, noise in (("the paper's", {}), ("as large as the errors", raised)):
        bank, results = gridsleuth.train(grid, [31, 40, 44], **noise, **sizes(quick, random)), []
        clean = design_bank(grid, bank.channels).sampler
        for event in bank.events:
            for values in clean.draw(event.moves, 1 if quick else 20, random):
                error = random.standard_normal(len(values))
                values += error * np.where(bank.features.is_angle, np.radians(0.2), 0.003 * values)
                answer = bank.identify(None, clean.probes.mapping(values))
                right, sure = answer.candidates[0].event == event, answer.candidates[0].probability > 0.9
                results.append([right, not answer.explained, answer.explained and sure and not right])
        rows.append([label, *(f"{100 * share:.1f}" for share in np.mean(results, axis=0))])
    headers = ["noise in training", "named", "unexplained", "wrong, explained and >90 %"]
    show("PMUs 31, 40, 44 with currents and instrument errors, in percent", headers, rows)


def placement(quick, random):
    """Figure 7: forward selection from the slack, voltages only."""
    began = perf_counter()
    placed = gridsleuth.place_by_bank(network(), 37, [SLACK], measure="voltages", **sizes(quick, random))
    show(
        f"Greedy placement ({perf_counter() - began:.0f} s); the paper adds 33 and 10, for 0.250",
        ["PMUs", "bus added", "mean sensitivity", "± (95 %)", "gain"],
        [
            [
                k,
                step.bus,
                f"{step.mean_sensitivity:.3f}",
                f"{1.96 * step.standard_error:.3f}",
                f"{step.gain:+.3f}",
            ]
            for k, step in enumerate(placed.steps, 1)
        ],
    )


def exhaustive(quick, random):
    """Every pair beside the slack. The best few, and the greedy choice, are then judged on larger fresh samples."""
    grid, options, executor = network(), sizes(quick, random), gridsleuth.Executor()
    greedy = tuple(sorted(gridsleuth.place_by_bank(grid, 3, [SLACK], measure="voltages", **options).pmus[1:]))
    buses, seed = grid.buses.number.tolist(), options["seed"] + 1
    design = design_bank(grid, gridsleuth.pmu_channels(grid, buses, False))
    design, copulas, _ = design.fit(options.get("samples", 4600), seed, executor, None)
    search, judge = (
        Sweep.simulated(design, copulas, np.ones(58), 10 if quick else count, purpose, seed, executor)
        for purpose, count in (("search", 200), ("judge", 2000))
    )

    def merit(sweep, pair):
        return sweep.merit(np.concatenate([sweep.best_columns(bus, None) for bus in pair]))

    pairs = sorted(combinations(sorted(set(buses) - {SLACK}), 2), key=lambda pair: -merit(search, pair))
    finalists = {pair: merit(judge, pair) for pair in {*pairs[:8], greedy}}
    show(
        f"The best of all {len(pairs)} sets of three with bus {SLACK}",
        ["with", "mean sensitivity", ""],
        [
            [f"{pair[0]}, {pair[1]}", f"{finalists[pair]:.3f}", "greedy" * (pair == greedy)]
            for pair in sorted(finalists, key=finalists.get, reverse=True)
        ],
    )


if __name__ == "__main__":
    parts = {"bank": whole_bank, "densities": densities, "honesty": honesty, "offsets": offsets}
    run_parts(
        __doc__,
        parts | {"against-default": against_default, "placement": placement, "exhaustive": exhaustive},
    )
