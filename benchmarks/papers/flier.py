"""The experiments of Ponce and Bindel, "FLiER: Practical Topology Update Detection Using Sparse PMUs".

python benchmarks/papers/flier.py [PART...] [--quick]

Cells give the events named first and, in brackets, among the first three. All readings are simulated.
As in the authors' program, noise is added only to the reading after the event.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np
from common import CLEAN, Simulation, Trial, events_of, run_parts, show, textbook, try_method

import gridsleuth
from gridsleuth import Arrangement, Event, Layouts, Network
from gridsleuth.cli.output import progress
from gridsleuth.methods.flier.method import HUBER_DELTA

NOISE = 0.0017
RINGS = Layouts(Arrangement("ring"))
PMUS = {
    "case57": {"single": [35], "sparse": [4, 13, 34], "all": range(1, 58)},
    "case118": {"single": [65], "sparse": [5, 17, 37, 66, 80, 100], "all": range(1, 119)},
}
NOISY_CASES = 240
PLOT = "plot only"


@cache
def simulation(name: str) -> Simulation:
    return Simulation(gridsleuth.read_network(name))


@cache
def contingencies(name: str, kinds: str) -> list[Event]:
    return simulation(name).usable(events_of(simulation(name).network, kinds, RINGS))


def channels(network: Network, pmus: Iterable[int]) -> list[str]:
    """In the paper, a PMU gives the voltage at its bus and at each neighbour."""
    buses = {network.bus_index(number) for number in pmus}
    buses |= {network.far_bus(branch, bus) for bus in buses for branch in network.branches_at(bus)}
    return [f"{part}_{network.buses.number[bus]}" for bus in sorted(buses) for part in ("vm", "va")]


class Experiment:
    """One set of readings, which each method is then given. `draws` repeats every event with new noise."""

    def __init__(self, name, kinds, pmus, noise=0.0, draws=1, draw=None, events=None, both=False):
        self.network, self.events = simulation(name).network, (events or contingencies(name, kinds)) * draws
        noisy = (lambda count: noise * draw(count)) if noise else np.zeros
        self.pairs = simulation(name).pairs(self.events, channels(self.network, pmus), noisy, both)
        # FLiER has no prior, so each kind weighs as much as it has events. The paper has no `none`.
        prior = ",".join(f"{kind}={len(events_of(self.network, kind, RINGS))}" for kind in kinds.split(","))
        each = noise if both else noise / np.sqrt(2)  # the methods take it to be in both readings
        self.settings = textbook(prior, each or CLEAN, layouts=RINGS, top=3)
        self.huber = {"loss": "huber", "huber_delta": HUBER_DELTA * noise}

    def run(self, method: str, **options: object) -> Trial:
        return try_method(method, self.network, self.settings, self.events, self.pairs, **options)


def table_one(quick: bool, random: np.random.Generator) -> None:
    published = {
        0.0: (("55 (73)", "68 (77)", "78 (78)"), ("17 (40)", "52 (74)", "72 (77)")),
        NOISE: (("40 (65)", "66 (78)", "78 (78)"), ("5 (22)", "49 (64)", "66 (68)")),
    }
    rows, count, draws = [], len(contingencies("case57", "line")), 1 if quick else 20
    for noise, (flier, dc) in published.items():
        for k, (label, pmus) in enumerate(PMUS["case57"].items()):
            study = Experiment("case57", "line", pmus, noise, draws if noise else 1, random.standard_normal)
            ours = [
                "{:.3g} ({:.3g})".format(*(count * trial.within(top) for top in (1, 3)))
                for trial in (study.run("flier"), study.run("dc", dc_model="paper"), study.run("default"))
            ]
            rows.append([label, noise, flier[k], ours[0], dc[k], *ours[1:]])
    title = f"Table I: {count} line failures on the 57-bus system (noisy rows: the mean of {draws} draws)"
    show(title, ["PMUs", "noise", "paper: FLiER", "flier", "paper: DC", "dc", "default"], rows)


def other_events(quick: bool, random: np.random.Generator) -> None:
    published = {("line,split", "sparse", 0.0): "85.0", ("line,split", "all", 0.0): "93.8 (100)"}
    rows = []
    for kinds in ("line,split", "gen", "load", "line,split,gen,load"):
        draws = 1 if quick else -(-NOISY_CASES // len(contingencies("case57", kinds)))
        for noise in (0.0, NOISE):
            for label, pmus in list(PMUS["case57"].items())[quick:]:
                study = Experiment(
                    "case57", kinds, pmus, noise, draws if noise else 1, random.standard_normal
                )
                slack = noise if kinds == "load" else 0.0  # as in the paper's figure 7
                ours = study.run("flier", filter_slack=slack).percents(), study.run("default").percents()
                paper = published.get((kinds, label, noise), PLOT)
                rows.append([kinds, len(contingencies("case57", kinds)), label, noise, paper, *ours])
    title = f"Figures 5 to 8: ring splits and trips on the 57-bus system, in % (noisy: {NOISY_CASES}+ cases)"
    show(title, ["kinds", "events", "PMUs", "noise", "paper", "flier", "default"], rows)


def bad_data(quick: bool, random: np.random.Generator) -> None:
    draws, sparse = 1 if quick else 5, PMUS["case57"]["sparse"]
    sound, biased = (
        Experiment("case57", "line", sparse, NOISE, draws, random.standard_normal) for _ in range(2)
    )
    biased.pairs = [(before, after | {"va_4": after["va_4"] + 5}) for before, after in sound.pairs]
    cauchy, twice = (
        Experiment("case57", "line,split", sparse, 0.001, draws, random.standard_cauchy, both=both)
        for both in (False, True)
    )
    rows = [
        [
            label,
            paper,
            *(study.run("flier", **loss).percents() for loss in ({}, study.huber)),
            study.run("default").percents(),
        ]
        for label, paper, study in (
            ("lines, sound PMUs", "84.6 (100)", sound),
            ("lines, bus 4 off by 5 degrees", "Huber: as if sound", biased),
            ("ring splits, Cauchy noise", "Huber well above L2", cauchy),
            ("the same in both readings", "", twice),
        )
    ]
    title = f"Figures 10 and 11: bad data at three PMUs on the 57-bus system, in % ({draws} draws)"
    show(title, ["readings", "paper", "flier, L2", "flier, Huber", "default"], rows)


def filtering(quick: bool, random: np.random.Generator) -> None:
    rows = []
    for name, placements in PMUS.items():
        for label, pmus in placements.items():
            rows.append([f"{name}, {label}", PLOT, *_skipped(Experiment(name, "line", pmus).run("flier"))])
    for kinds, paper in (("line", "median 5 of about 3,000"), ("line,split", "median 6.5 of about 7,000")):
        study = _polish(kinds, 10 if quick else 50, random)
        rows.append(
            [f"Polish, 100 PMUs, {len(study.events)} of {kinds}", paper, *_skipped(study.run("flier"))]
        )
    headers = ["events", "paper: computed", "median computed", "median skipped, %", "mean skipped, %"]
    show("Figure 12, Tables III and IV: fingerprints that the filter saves", headers, rows)


def _skipped(trial: Trial) -> list[str]:
    computed = np.array([diagnosis.details["fingerprints_computed"] for diagnosis in trial.diagnoses])
    total = trial.diagnoses[0].details["hypotheses"]
    skipped = 100 * (1 - computed / total)
    return [f"{np.median(computed):g} of {total:,}", f"{np.median(skipped):.1f}", f"{skipped.mean():.1f}"]


def placements(quick: bool, random: np.random.Generator) -> None:
    count, shares = 3 if quick else 200, {"flier": [], "default": []}
    with progress("Placements") as report:
        for done in range(count):
            study = Experiment(
                "case57", "line,split", random.choice(np.arange(1, 58), 3, replace=False).tolist()
            )
            for method, found in list(shares.items())[: 1 + (done % 10 == 0)]:
                trial = study.run(method)
                found.append([100 * trial.within(1), 100 * trial.within(3)])
            report(done + 1, count)
    rows = [["paper", "a little under 85.0", "3.65 (2.67)"]] + [
        [method, "{:.1f} ({:.1f})".format(*np.median(found, 0)), "{:.2f} ({:.2f})".format(*np.std(found, 0))]
        for method, found in shares.items()
    ]
    title = f"Figure 9: ring splits with {count} random placements of three PMUs (default: every tenth), in %"
    show(title, ["method", "median", "standard deviation"], rows)


def _polish(kinds: str, size: int, random: np.random.Generator) -> Experiment:
    polish = simulation("case2383wp")
    pmus = random.choice(polish.network.buses.number, 100, replace=False).tolist()
    events = polish.sample(events_of(polish.network, kinds, RINGS), size, random)
    return Experiment("case2383wp", kinds, pmus, events=events)


def table_two(quick: bool, random: np.random.Generator) -> None:
    def same_place(one: Event, other: Event) -> bool:
        return not set(one.buses).isdisjoint(other.buses)

    study, rows = (
        _polish("line,split", 30 if quick else 600, random),
        [["paper", "75.2 (95.4)", "85.4 (96.5)", "", ""]],
    )
    splits = [k for k, event in enumerate(study.events) if event.kind == "split"]
    for method in ("flier", "default"):
        trial = study.run(method)
        proper = Trial([trial.events[k] for k in splits], [trial.diagnoses[k] for k in splits], [])
        seconds = f"{1000 * np.median(trial.seconds):.0f}"
        rows.append([method, trial.percents(), trial.percents(same_place), proper.percents(), seconds])
    title = (
        f"Table II: a sample of {len(study.events)} ring splits on the Polish network, 100 random PMUs, in %"
    )
    show(title, ["method", "event", "substation", f"the {len(splits)} that are not lines", "median ms"], rows)


if __name__ == "__main__":
    PARTS = {
        "table1": table_one,
        "events": other_events,
        "bad-data": bad_data,
        "filter": filtering,
        "placements": placements,
        "table2": table_two,
    }
    run_parts(__doc__, PARTS)
