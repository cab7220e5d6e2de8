"""The default placement against other sets of PMUs, and the time that planning takes on a large network.

rivals   case57 with 3 PMUs and case118 with 6, against FLiER's sets, the highest degrees and 200 random sets
large    100 PMUs on case2383wp, and a study of all its line outages with them
"""

import argparse
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import numpy as np

import gridsleuth
from gridsleuth.cli.output import print_table, progress
from gridsleuth.physics.probes import VA, Probes
from gridsleuth.planning.study_events import Fingerprints, list_events

NOISE = 0.0017  # pu and radians
SETTINGS = gridsleuth.Settings(
    kinds="line",
    response="textbook",
    reference="slack",
    load_drift=0,
    noise_angle=float(np.degrees(NOISE)),
    noise_magnitude=NOISE,
    max_events=1,
)
FLIER_SETS = {"case57": [4, 13, 34], "case118": [5, 17, 37, 66, 80, 100]}
RANDOM_SETS, RANKING_DRAWS, JUDGING_DRAWS = 200, 30, 1000


class NearestFingerprint:
    """Names the exact fingerprint that is nearest to a noisy one: quick enough to rank hundreds of sets."""

    def __init__(self, network: gridsleuth.Network) -> None:
        point = gridsleuth.solve_power_flow(network, "textbook")
        self.probes = Probes.of(network, gridsleuth.pmu_channels(network, network.buses.number.tolist()))
        model = Fingerprints(point, self.probes, SETTINGS)
        prints, _ = model.of(list_events(point, None, SETTINGS, None, 0).events)
        self.prints = prints.T / np.sqrt(model.noise)

    def rate(self, pmus: list[int], measure: str, draws: int, rng: np.random.Generator) -> float:
        read = np.isin(self.probes.pmu, pmus) & ((self.probes.quantity <= VA) | (measure == "all"))
        prints, right = self.prints[:, read], 0.0
        for _ in range(draws):
            noisy = prints + rng.standard_normal(prints.shape)
            nearest = (noisy @ prints.T - (prints**2).sum(axis=1) / 2).argmax(axis=1)
            right += (nearest == np.arange(len(prints))).mean()
        return right / draws


def rivals(arguments: argparse.Namespace, executor: gridsleuth.Executor) -> None:
    rows, rng = [], np.random.default_rng(arguments.seed)
    for name, flier in FLIER_SETS.items():
        network, count = gridsleuth.read_network(name), len(flier)
        judge, numbers = NearestFingerprint(network), network.buses.number
        degrees = np.array([len(network.branches_at(bus)) for bus in range(len(numbers))])
        drawn = [rng.choice(numbers, count, replace=False).tolist() for _ in range(RANDOM_SETS)]
        for measure in ("voltages", "all"):
            placed = gridsleuth.place(network, count, settings=SETTINGS, measure=measure, confirm=False)
            rates = [judge.rate(pmus, measure, RANKING_DRAWS, rng) for pmus in drawn]
            sets = {
                "placed": placed.pmus,
                "FLiER's": flier,
                "best random": drawn[int(np.argmax(rates))],
                "highest degree": numbers[np.argsort(-degrees, kind="stable")[:count]].tolist(),
            }
            for label, pmus in sets.items():
                studied = gridsleuth.study(
                    network,
                    pmus,
                    SETTINGS,
                    measure=measure,
                    samples=arguments.samples,
                    pmu_loss="off",
                    seed=arguments.seed + 1,
                    executor=executor,
                )
                nearest, buses = (
                    judge.rate(pmus, measure, JUDGING_DRAWS, rng),
                    ", ".join(map(str, sorted(pmus))),
                )
                rows.append([name, measure, label, buses, str(studied.sensitivity), f"{nearest:.3f}"])
    print_table(["network", "measure", "set", "buses", "named in a study", "by nearest fingerprint"], rows)


@contextmanager
def timed(what: str) -> Iterator[None]:
    """Workers' time counts only once they have ended, and not on Windows."""
    wall, cpu = perf_counter(), sum(os.times()[:4])
    yield
    print(f"{what}: {perf_counter() - wall:.0f} s, and {sum(os.times()[:4]) - cpu:.0f} s of CPU", flush=True)


def large(arguments: argparse.Namespace, executor: gridsleuth.Executor) -> None:
    network, settings = gridsleuth.read_network("case2383wp"), gridsleuth.Settings(kinds="line")
    with timed("Placing 100 PMUs"), progress("Placing") as report:
        placed = gridsleuth.place(network, 100, settings=settings, confirm=False, progress=report)
    print("Estimated:", ", ".join(f"{placed.steps[k - 1].reached:.3f} with {k}" for k in (10, 25, 50, 100)))
    with timed("Studying every line outage"), executor, progress("Studying") as report:
        print(
            gridsleuth.study(
                network, placed.pmus, settings, seed=arguments.seed, executor=executor, progress=report
            )
        )


if __name__ == "__main__":
    parts = {"rivals": rivals, "large": large}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, help="default: both")
    parser.add_argument("--samples", type=int, default=5, help="of each event, in the studies of the rivals")
    parser.add_argument("--jobs", type=int, help="default: every core")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    warnings.filterwarnings("ignore", ".*stored voltages do not balance")
    for part in [given.part] if given.part else parts:
        with gridsleuth.Executor(given.jobs) as workers:
            parts[part](given, workers)
