"""Piaquadio, Wu and Zhou, "Extended Methods for Robust Power System Topology Identification".

Every reading is simulated by the paper's circuit model. Times are processor time.
GRIDSLEUTH_DATA names the folder that holds networks/wscc9.m and networks/ieee68.m.
"""

import os
from dataclasses import replace
from itertools import combinations, product
from pathlib import Path
from time import process_time

import numpy as np
from common import Simulation, run_parts, show, textbook
from scipy.optimize import linprog

import gridsleuth
from gridsleuth.methods.separation.circuit import CircuitModel
from gridsleuth.methods.separation.phasors import Phasors, stacked, unstacked
from gridsleuth.methods.training import measured_channels

DATA = Path(os.environ.get("GRIDSLEUTH_DATA", Path(__file__).parents[3] / "shared")) / "networks"

TABLE_I = {  # γ: mean slab width, and error rate in per cent
    10000: (0.2862, 0.0038),
    10: (0.2943, 0.0078),
    1: (0.3201, 0.0402),
    0.5: (0.3438, 0.08),
    0.05: (0.4553, 0.6234),
    0.01: (0.4783, 2.7876),
    0.005: (0.4909, 5.3437),
    0.001: (0.5353, 23.8152),
}
TABLE_II = {
    "detectability": (0.1036, 0.1772),
    "identifiability": (0.0868, 0.1592),
    "all sensors, detectability": (0.1465, 0.2521),
    "all sensors, identifiability": (0.1233, 0.2291),
}
# The paper does not list its 50 outages. Three would lower its detectability, so it cannot have had them, and
# it cannot have had both 37-43 and 43-44, which are in series and give the same generator currents.
ABSENT = "12-11,12-13,39-44,43-44"
WEAK = f"{ABSENT},1-27,3-18,31-38,14-15"  # the paper names the first three; its figures need the fourth
NEAR_THE_CEILING = 0.22 / 0.2291  # the paper's target, as a share of what all its sensors reach


class System:
    """With every generator's current measured."""

    def __init__(self, name):
        self.network, self.machines = (
            gridsleuth.read_network(DATA / f"{name}.m"),
            DATA / f"{name}-machines.csv",
        )
        self.channels = measured_channels(self.network, None, "generator-currents")

    def certify(self, **options):
        return gridsleuth.certify(self.network, machines=self.machines, **options)

    def train(self, method, **options):
        return gridsleuth.train(
            self.network, None, method, channels=self.channels, machines=self.machines, **options
        )

    def place(self, target=None, **options):
        options |= {"channels": self.channels, "machines": self.machines, "set_aside": WEAK}
        return gridsleuth.place_lp(self.network, target, **options)

    def maps(self, channels, classes):
        phasors = Phasors.of(self.network, channels)
        return CircuitModel(self.network, self.machines).maps(phasors, [members[0] for members in classes])


def nine_bus(quick, random):
    system = System("wscc9")
    box = system.certify()
    rows = [("box", "0.21", box), ("ball", "", system.certify(norm="ball"))]
    rows += [("box, noise within 0.002 pu", "", system.certify(noise_bound=0.002))]
    rows += [("box, free angle reference", "", system.certify(reference="free"))]
    show(
        "9-bus: tolerated load error, pu",
        ["set", "paper", "here", "limiting pair"],
        [
            (name, paper, f"{c.tolerance_pu:.4f}", " and ".join(map(str, c.limiting_pair)))
            for name, paper, c in rows
        ],
    )
    nominal, gain = system.maps(box.channels, box.classes)
    vertices, rows = unstacked(np.array(list(product([-1.0, 1.0], repeat=6)))), []
    for radius in (0.21, 0.2116, 0.2118, 0.24):
        clouds = np.pad(
            stacked(nominal[:, None] + radius * vertices @ gain.mT),
            ((0, 0), (0, 0), (0, 1)),
            constant_values=1,
        )
        apart = [
            linprog(np.zeros(7), np.vstack([-a, b]), -np.ones(128), bounds=(None, None)).success
            for a, b in combinations(clouds, 2)
        ]
        rows.append((radius, f"{sum(apart)} of {len(apart)}"))
    show("The paper's vertex check", ["box, pu", "pairs whose vertices separate"], rows)


def _svc_figures(system, gamma, quick, random, **options):
    samples = 500 if quick else 10_000
    detector = system.train("svc", gamma=gamma * 10_000 / samples, samples=samples, seed=random, **options)
    figures = detector.to_dict()
    wrong_side = detector.to_frame()["wrong_side"].mean() / (2 * samples)
    return (
        figures["mean_slab_width_pu"],
        100 * figures["error_rate"],
        100 * wrong_side,
        100 * figures["accuracy"],
    )


def table_one(quick, random):
    system, seed, rows = System("wscc9"), int(random.integers(1 << 30)), []
    for gamma, (paper_width, paper_rate) in TABLE_I.items():
        width, rate, _, right = _svc_figures(
            system, gamma, quick, seed, distribution="uniform", load_error=0.12, vertices=0.24
        )
        rows.append((gamma, paper_width, f"{width:.4f}", paper_rate, f"{rate:.4f}", f"{right:.2f}"))
    headers = ["γ", "slab, paper", "here", "errors %, paper", "here", "fresh readings named %"]
    show("Table I: load errors uniform within 0.12 pu, and the 64 vertices at 0.24 pu", headers, rows)


def figure_three(quick, random):
    system, seed, gammas, rows = System("wscc9"), int(random.integers(1 << 30)), (10000, 1, 0.05, 0.005), []
    for sigmas in range(1, 6):
        figures = [_svc_figures(system, gamma, quick, seed, load_error=0.21 / sigmas) for gamma in gammas]
        rows.append(
            (sigmas, *(f"{width:.3f} / {rate:.3f} / {wrong:.3f}" for width, rate, wrong, _ in figures))
        )
    title = "Figure 3: Gaussian load error. Mean slab width, pu / % in a slab or beyond / % on the wrong side"
    show(title, ["0.21 pu in standard deviations", *(f"γ = {gamma}" for gamma in gammas)], rows)


def _at_limiting_pairs(system):
    """Six times, the voltage at whichever end of the limiting pair's lines helps most."""
    chosen, certificate = (), system.certify(set_aside=WEAK)
    for _ in range(6):
        ends = sorted({bus for event in certificate.limiting_pair for bus in event.buses} - set(chosen))
        tried = {(*chosen, bus): system.certify(set_aside=WEAK, voltages=(*chosen, bus)) for bus in ends}
        chosen, certificate = max(tried.items(), key=lambda item: item[1].tolerance_pu)
    return chosen


def table_two(quick, random):
    system, columns = System("ieee68"), []
    buses = system.network.buses.number.tolist()
    for aside in (ABSENT, WEAK):
        currents, everything = (
            system.certify(set_aside=aside),
            system.certify(set_aside=aside, voltages=buses),
        )
        nominal, _ = system.maps(everything.channels, everything.classes)
        twice = np.hstack([nominal, nominal[:, : len(system.channels) // 2]])
        distance = np.linalg.norm(twice[:, None] - twice, axis=2)[np.triu_indices(len(twice), 1)]
        here = [
            getattr(c, name) for c in (currents, everything) for name in ("detectability", "identifiability")
        ]
        doubled = ["", "", f"{distance[: len(twice) - 1].min():.4f}", f"{distance.min():.4f}"]
        columns.append([(f"{value:.4f}", note) for value, note in zip(here, doubled, strict=True)])
        print(
            f"{len(currents.classes)} topologies; closest:",
            *currents.closest_pair,
            "/",
            *everything.closest_pair,
        )
    rows = [
        (name, paper[0], *first, paper[1], *second)
        for (name, paper), first, second in zip(TABLE_II.items(), *columns, strict=True)
    ]
    headers = [
        "pu",
        "all lines: paper",
        "here",
        "currents twice",
        "weak set aside: paper",
        "here",
        "currents twice",
    ]
    show("Table II", headers, rows)
    six = system.place(count=6).pmus
    rows = [("paper, 16 currents and 6 voltages", 0.01, 0.15, 0.28)]
    for name, voltages in (
        ("16 currents", None),
        (f"and the best six voltages for identifiability, {six}", six),
        (f"and six at the limiting pairs, {(chosen := _at_limiting_pairs(system))}", chosen),
        ("and all voltages", buses),
    ):
        cases = ((ABSENT, "box"), (WEAK, "box"), (WEAK, "ball"))
        radii = [
            system.certify(voltages=voltages, set_aside=aside, norm=norm).tolerance_pu
            for aside, norm in cases
        ]
        rows.append((name, *(f"{radius:.4f}" for radius in radii)))
    show(
        "Tolerated load error, pu",
        ["sensors", "box, all lines", "box, weak set aside", "ball, weak set aside"],
        rows,
    )


def placement(quick, random):
    system = System("ieee68")
    print(f"\nThe paper's target, with voltages:\n{system.place(0.22)}")
    rows = [("paper: voltages, 0.22", "8 sensors, 6 of them voltages", "", "", "", 0.15)]
    ceiling = system.place(0.22).ceiling
    for target, currents in ((NEAR_THE_CEILING * ceiling, False), (0.999 * ceiling, False), (0.22, True)):
        placed = system.place(target, currents=currents)
        channels = system.channels + gridsleuth.pmu_channels(system.network, placed.pmus, currents)
        rows.append(
            (
                f"{'with line currents' if currents else 'voltages'}, {target:.4f}",
                *(
                    f"{len(s.added)}: {s.identifiability:.4f}"
                    for s in (placed.rounded, placed.repaired, placed.exact)
                ),
                " ".join(map(str, placed.pmus)),
                f"{system.certify(channels=channels, set_aside=WEAK).tolerance_pu:.4f}",
            )
        )
    headers = ["new sensors and target", "rounded LP", "re-checked", "MILP", "its buses", "its box, pu"]
    show("Placement: sensors added, and the identifiability reached", headers, rows)

    everything = system.certify(set_aside=WEAK, voltages=system.network.buses.number.tolist())
    nominal, _ = system.maps(everything.channels, everything.classes)
    adds = np.array([np.abs(a - b) ** 2 for a, b in combinations(nominal, 2)])
    has = adds[:, : len(system.channels) // 2].sum(axis=1)
    target = NEAR_THE_CEILING * np.sqrt((has + adds.sum(axis=1)).min())
    taken = linprog(np.ones(adds.shape[1]), -adds, has - target**2, bounds=(0, 1)).x > 0.3
    print(f"With the generator currents on offer a second time, the rounded LP for {target:.4f} takes:")
    print(*np.array(everything.channels[::2])[taken])


def _wrong_at_witness(system, detector, certificate, share):
    """Random corners almost never meet the worst load error. The certificate names it, for the limiting pair."""
    pair = certificate.limiting_pair
    nominal, gain = system.maps(certificate.channels, [[event] for event in pair])
    return sum(
        detector.classify(nominal[k] + share * gain[k] @ certificate.confusion.currents[k]) != pair[k]
        for k in range(2)
    )


def against_default(quick, random):
    """Each method on the same readings of the 9-bus system, with load errors uniform in a box.

    The default method takes a lone reading for a settled one, so it also gets the power flow of each case.
    """
    system, rows = System("wscc9"), []
    network, circuit = system.network, CircuitModel(system.network, system.machines)
    default = gridsleuth.Identifier(
        network, system.channels, replace(textbook("line=6,none=1", 1e-3), load_drift=0.2)
    )
    at_load = network.loads.bus[:, None] == circuit.load_bus
    for radius in (0.21, 0.24):
        detectors = [
            system.train("separation", load_error=radius),
            system.train("svc", distribution="uniform", load_error=radius),
        ]
        classes, phasors = detectors[0].classes, detectors[0].phasors
        nominal, gain = system.maps(system.channels, classes)
        right = []
        for k in list(range(len(classes))) * (5 if quick else 100):
            error = unstacked(random.uniform(-radius, radius, 2 * gain.shape[2]))
            reading, extra = nominal[k] + gain[k] @ error, -error.conj() * circuit.voltage[circuit.load_bus]
            loaded = replace(
                network, loads=replace(network.loads, power=network.loads.power + at_load @ extra)
            )
            ((_, settled),) = Simulation(loaded).pairs(classes[k][:1], system.channels)
            named = [detector.classify(reading) for detector in detectors]
            named += [
                default.identify(None, after).candidates[0].event
                for after in (phasors.mapping(reading), settled)
            ]
            right.append([event == classes[k][0] for event in named])
        rows.append([radius, len(right), *(f"{100 * share:.1f}" for share in np.mean(right, axis=0))])
    headers = ["box, pu", "readings", "separation", "svc", "default", "default, once settled"]
    show("9-bus: topologies named, in %", headers, rows)


def speed(quick, random):
    system, rows = System("ieee68"), []
    six = system.place(count=6).pmus
    for norm, aside, paper in (
        ("box", WEAK, 247),
        ("ball", WEAK, 358),
        ("box", None, ""),
        ("ball", None, ""),
    ):
        began = process_time()
        detector = system.train("separation", voltages=six, set_aside=aside, norm=norm)
        design, figures = process_time() - began, detector.to_dict()
        nominal, gain = system.maps(figures["channels"], detector.classes)
        truth = random.integers(len(nominal), size=200 if quick else 5000)
        errors = random.choice([-1.0, 1.0], (len(truth), 2 * gain.shape[2])) * 0.999 * figures["tolerance_pu"]
        errors /= np.sqrt(errors.shape[1]) if norm == "ball" else 1
        readings = nominal[truth] + np.einsum("smn,sn->sm", gain[truth], unstacked(errors))
        began = process_time()
        named = [detector.classify(reading) for reading in readings]
        each = (process_time() - began) / len(truth)
        wrong = sum(event != detector.classes[k][0] for event, k in zip(named, truth, strict=True))
        certificate = system.certify(voltages=six, set_aside=aside, norm=norm)
        at_witness = [_wrong_at_witness(system, detector, certificate, share) for share in (0.999, 1.001)]
        rows_of_a_table = [detector.phasors.mapping(reading) for reading in readings[:100]]
        began = process_time()
        for row in rows_of_a_table:
            detector.identify(None, row)
        whole = (process_time() - began) / 100
        name = f"{norm}, {len(detector.classes)} topologies"
        rows.append(
            (
                name,
                paper,
                f"{design:.2f}",
                f"{1e3 * each:.3f}",
                f"{1e3 * whole:.1f}",
                f"{wrong} of {len(truth)}",
                *(f"{count} of 2" for count in at_witness),
            )
        )
    headers = [
        "22 sensors",
        "design s, paper",
        "here",
        "classify ms (paper: 0.817)",
        "identify ms",
        "wrong at random corners",
        "at 99.9 % of the witness",
        "at 100.1 %",
    ]
    show("68-bus: speed", headers, rows)


if __name__ == "__main__":
    parts = (nine_bus, table_one, figure_three, table_two, placement, against_default, speed)
    run_parts(__doc__, {part.__name__.replace("_", "-"): part for part in parts})
