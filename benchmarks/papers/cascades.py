"""Zhao, Chen, Goldsmith and Poor, Dynamic Joint Outage Identification and State Estimation in Power Systems.

Five random outages that keep the network whole, static uncertain injections, and 0.3 degrees of noise.
Every beam sees the same cascades, so differences are judged by their paired standard errors.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from common import run_parts, show

import gridsleuth
from gridsleuth import DcTracker, Network, Settings
from gridsleuth.cli.output import progress
from gridsleuth.physics.admittance import find_islands
from gridsleuth.physics.dc import DcModel

STEPS, NOISE, BEAMS = 5, 0.3, (1, 2, 3, 20)
LEAST = 1e-5  # the paper counts a history below this as having no probability
MOST_HISTORIES = 13  # that the paper ever saw above it, on 14 buses at κ = 0.1
WIDE = 100  # stands in for an unlimited beam; the probability that it drops is printed
PMUS_14 = (1, 3, 7, 11, 12, 14)
PMUS_57 = (
    4,
    5,
    7,
    10,
    11,
    16,
    19,
    20,
    21,
    26,
    31,
    39,
    40,
    42,
    43,
    45,
    46,
    50,
    54,
    57,
)  # the paper lists none

Cascade = list[tuple[set[int], dict[str, float]]]


def cascades(
    network: Network, pmus: Sequence[int], spread: float, count: int, random: np.random.Generator
) -> Iterator[Cascade]:
    """Each topology is factorised anew, so the simulation shares no low-rank algebra with the tracker."""
    mean, buses = DcModel(network).injections, [network.bus_index(bus) for bus in pmus]
    for _ in range(count):
        error, now, steps = spread * mean * random.normal(size=len(mean)), network, []
        while len(steps) < STEPS:
            closed = now.branches.in_service.copy()
            closed[random.choice(np.flatnonzero(closed))] = False
            trial = replace(now, branches=replace(now.branches, in_service=closed))
            if not find_islands(trial).any():
                now, model = trial, DcModel(trial)
                angles = np.degrees(model.angles + model.solve(error))[buses] + NOISE * random.normal(
                    size=len(buses)
                )
                readings = {f"va_{bus}": angle for bus, angle in zip(pmus, angles.tolist(), strict=True)}
                steps.append((set(np.flatnonzero(~closed).tolist()), readings))
        yield steps


def errors(
    network: Network, sample: Sequence[Cascade], spread: float, beam: int
) -> tuple[np.ndarray, np.ndarray]:
    """By cascade and step, whether the likeliest history's pattern is wrong (the paper's rule); and what was kept."""
    settings = Settings(reference="slack", noise_angle=NOISE, top=1)
    tracker = DcTracker(
        network, list(sample[0][0][1]), settings, beam, injection_spread=spread, least_probability=LEAST
    )
    wrong, kept = np.zeros((len(sample), STEPS)), np.zeros((len(sample), 2))
    with progress(f"K = {beam}") as report:
        for k, cascade in enumerate(sample):
            tracker.reset()
            for t, (opened, readings) in enumerate(cascade):
                step = tracker.step(readings)
                wrong[k, t] = set(tracker.histories[0].opened) != opened
                kept[k] = step.kept_mass, max(kept[k, 1], len(tracker.histories))
            report(k + 1, len(sample))
    return wrong, kept


def paired(differences: np.ndarray) -> tuple[float, float]:
    return float(differences.mean()), float(differences.std(ddof=1) / np.sqrt(len(differences)))


def trend(claim: str, differences: np.ndarray, sign: int) -> list[str]:
    mean, error = paired(differences)
    verdict = (
        "holds" if sign * mean > 2 * error else "fails" if sign * mean < -2 * error else "no clear trend"
    )
    return [claim, f"{100 * mean:+.1f} ± {100 * error:.1f}", verdict]


def experiment(
    name: str, pmus: Sequence[int], spread: float, count: int, random: np.random.Generator
) -> None:
    network = gridsleuth.read_network(name)
    sample = list(cascades(network, pmus, spread, count, random))
    wrong = {beam: errors(network, sample, spread, beam)[0] for beam in BEAMS}
    wrong[WIDE], kept = errors(network, sample, spread, WIDE)
    show(
        f"{name}, {len(pmus)} PMUs, κ = {spread}, {count} cascades: wrong pattern, in %",
        ["K", *(f"step {t}" for t in range(1, STEPS + 1))],
        [[beam, *(f"{100 * rate:.1f}" for rate in one.mean(axis=0))] for beam, one in wrong.items()],
    )
    findings = [
        trend(
            f"error {'grows' if beam == 1 else 'falls'} from step 1 to 5 with K = {beam}",
            wrong[beam][:, -1] - wrong[beam][:, 0],
            1 if beam == 1 else -1,
        )
        for beam in BEAMS
    ]
    for beam in BEAMS[1:]:
        mean, error = paired((wrong[beam] - wrong[WIDE]).mean(axis=1))
        verdict = "fails" if mean > max(2 * error, 0.01) else "holds"
        findings.append(
            [
                f"K = {beam} is within a point of K = {WIDE}, over all steps",
                f"{100 * mean:+.1f} ± {100 * error:.1f}",
                verdict,
            ]
        )
    if (name, spread) == ("case14", 0.1):
        most, over = kept[:, 1].max(), np.mean(kept[:, 1] > MOST_HISTORIES)
        measured = f"up to {most:.0f}, and more in {over:.0%} of cascades"
        findings.append(
            [f"at most {MOST_HISTORIES} histories above 1e-5", measured, "fails" if over else "holds"]
        )
    show("The paper's findings", ["finding", "difference, in points", "here"], findings)
    print(
        f"K = {WIDE} kept {100 * kept[:, 0].mean():.2f} % of the probability on average, and held up to "
        f"{kept[:, 1].max():.0f} histories above 1e-5 (median {np.median(kept[:, 1]):.0f})."
    )


def ac_cascades(
    network: Network, pmus: Sequence[int], spread: float, random: np.random.Generator
) -> Iterator[Cascade]:
    """The same kind of cascade, read from AC power flows. Those that lose their power flow are passed over."""
    buses = [network.bus_index(bus) for bus in pmus]
    while True:
        factor = 1 + spread * random.normal(size=len(network.buses))
        loads = replace(network.loads, power=network.loads.power * factor[network.loads.bus])
        units = replace(network.generators, power=network.generators.power * factor[network.generators.bus])
        steps = []
        with suppress(gridsleuth.PowerFlowError):
            for opened, _ in next(cascades(network, pmus, spread, 1, random)):
                branches = replace(
                    network.branches, in_service=~np.isin(np.arange(len(network.branches)), list(opened))
                )
                now = replace(network, loads=loads, generators=units, branches=branches)
                angles = np.degrees(gridsleuth.solve_power_flow(now, "textbook").va[buses])
                angles += NOISE * random.normal(size=len(buses))
                steps.append(
                    (opened, {f"va_{bus}": angle for bus, angle in zip(pmus, angles.tolist(), strict=True)})
                )
            yield steps


def _ac_errors(network: Network, sample: Sequence[Cascade], settings: Settings, beam: int) -> np.ndarray:
    tracker, wrong = gridsleuth.AcTracker(network, list(sample[0][0][1]), settings, beam), []
    with progress(f"default on {network.source}") as report:
        for cascade in sample:
            tracker.reset()
            for opened, readings in cascade:
                moves = tracker.step(readings).candidates[0].event.moves
                wrong.append({end % len(network.branches) for end, _ in moves} != opened)
            report(len(wrong) // STEPS, len(sample))
    return np.reshape(wrong, (-1, STEPS)).mean(axis=0)


def against_default(quick: bool, random: np.random.Generator) -> None:
    """The default tracker models the AC grid, so both get AC readings here."""
    rows, beam = [], BEAMS[-1]
    for name, pmus, spread, count in (
        ("case14", PMUS_14, 0.1, 100),
        ("case14", PMUS_14, 0.3, 100),
        ("case57", PMUS_57, 0.1, 40),
    ):
        network = gridsleuth.read_network(name)
        sample = list(islice(ac_cascades(network, pmus, spread, random), 4 if quick else count))
        settings = Settings(kinds="line", reference="slack", noise_angle=NOISE, max_events=1, top=1)
        told = replace(settings, response="textbook", load_drift=spread)
        rates = [errors(network, sample, spread, beam)[0].mean(axis=0)]
        rates += [_ac_errors(network, sample, one, beam) for one in (settings, told)]
        rows.append(
            [
                f"{name}, κ = {spread}",
                len(sample),
                *(f"{100 * rate[0]:.0f} → {100 * rate[-1]:.0f}" for rate in rates),
            ]
        )
    show(
        f"AC readings, K = {beam}: wrong pattern at step 1 → step 5, in %",
        ["", "cascades", "dc", "default", "default, textbook and told κ"],
        rows,
    )


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "ieee14-0.1": lambda quick, random: experiment(
                "case14", PMUS_14, 0.1, 10 if quick else 300, random
            ),
            "ieee14-0.3": lambda quick, random: experiment(
                "case14", PMUS_14, 0.3, 10 if quick else 300, random
            ),
            "ieee57": lambda quick, random: experiment("case57", PMUS_57, 0.1, 5 if quick else 100, random),
            "against-default": against_default,
        },
    )
