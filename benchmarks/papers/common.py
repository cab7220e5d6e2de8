"""What the papers' scripts share: their command line, simulated events, and scoring."""

import argparse
import operator
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np

import gridsleuth
from gridsleuth import Diagnosis, Event, Network, Settings
from gridsleuth.cli.output import print_table, progress
from gridsleuth.events import FAMILIES
from gridsleuth.model.moves import MoveTable
from gridsleuth.model.substations import split_table
from gridsleuth.physics.admittance import find_islands
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.probes import Probes

CLEAN = 1e-6  # pu and radians: the noise that a method is told of when there is none

Pair = tuple[dict[str, float], dict[str, float]]


def run_parts(description: str, parts: dict[str, Callable[[bool, np.random.Generator], None]]) -> None:
    """Each part is called with whether to be quick, and with random numbers that no other part affects."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(parts)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="small samples, to see that it runs")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in parts]:
        parser.error(f"{unknown[0]!r} is not a part; choose among {', '.join(parts)}")
    warnings.filterwarnings("ignore", ".*stored voltages do not balance")
    for name in arguments.parts or parts:
        parts[name](arguments.quick, np.random.default_rng([arguments.seed, *name.encode()]))


def show(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}", flush=True)
    print_table(headers, [[str(cell) for cell in row] for row in rows], right=range(1, len(headers)))


def textbook(kinds: str, noise: float = CLEAN, **more: object) -> Settings:
    """The papers' grid: constant-power loads, one slack that keeps its angle, and no drift."""
    return Settings(
        kinds=kinds,
        response="textbook",
        reference="slack",
        load_drift=0,
        noise_angle=float(np.degrees(noise)),
        noise_magnitude=noise,
        max_events=1,
        **more,
    )


def events_of(network: Network, kinds: str, layouts: gridsleuth.Layouts | None = None) -> list[Event]:
    live, events = find_islands(network) >= 0, []
    for kind in kinds.split(","):
        table = (
            split_table(network, live, layouts).moves
            if kind == "split"
            else FAMILIES[kind].table(network, live)
        )
        events += [FAMILIES[kind].of(network, table.moves(row)) for row in range(table.size)]
    return events


class Simulation:
    """Exact AC readings of events. Those that leave an island or have no power flow are dropped."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._solver = EventSolver(gridsleuth.solve_power_flow(network, "textbook"), "textbook")

    def usable(self, events: Iterable[Event], most: int | None = None) -> list[Event]:
        probes, kept = Probes.of(self.network, [f"vm_{self.network.buses.number[0]}"]), []
        for event in events:
            whole = not find_islands(event.apply(self.network)).any()
            if whole and self._solver.solve(MoveTable.of([event.moves]), np.arange(1), probes).solved[0]:
                kept.append(event)
            if len(kept) == most:
                break
        return kept

    def sample(self, events: Sequence[Event], size: int, random: np.random.Generator) -> list[Event]:
        return self.usable((events[k] for k in random.permutation(len(events))), size)

    def pairs(
        self,
        events: Sequence[Event],
        channels: Sequence[str],
        noise: Callable[[int], np.ndarray] = np.zeros,
        both: bool = False,
    ) -> list[Pair]:
        """`noise(count)` is added to the readings after the event, or to `both`, in pu and radians."""
        probes, table = Probes.of(self.network, channels), MoveTable.of(event.moves for event in events)
        before = self._solver.readings(probes)
        return [
            (probes.mapping(before + both * noise(len(probes))), probes.mapping(after + noise(len(probes))))
            for after in self._solver.solve(table, np.arange(table.size), probes).readings
        ]


@dataclass
class Trial:
    """One method's answers to a list of events."""

    events: Sequence[Event]
    diagnoses: list[Diagnosis]
    seconds: list[float]

    def within(self, top: int, same: Callable[[Event, Event], bool] = operator.eq) -> float:
        """The share of events among the first `top` candidates, as listed. Ties get no allowance."""
        answers = zip(self.events, self.diagnoses, strict=True)
        return float(np.mean([any(same(event, c.event) for c in d.candidates[:top]) for event, d in answers]))

    def percents(self, same: Callable[[Event, Event], bool] = operator.eq) -> str:
        return f"{100 * self.within(1, same):.1f} ({100 * self.within(3, same):.1f})"


def try_method(
    name: str,
    network: Network,
    settings: Settings,
    events: Sequence[Event],
    pairs: Sequence[Pair],
    **options: object,
) -> Trial:
    method, trial = (
        gridsleuth.build_method(name, network, list(pairs[0][1]), settings, **options),
        Trial(events, [], []),
    )
    with progress(f"{name} on {network.source}") as report:
        for before, after in pairs:
            began = perf_counter()
            trial.diagnoses.append(method.identify(before, after))
            trial.seconds.append(perf_counter() - began)
            report(len(trial.seconds), len(pairs))
    return trial
