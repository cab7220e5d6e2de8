"""The experiments of Zhou and Zhu, "Efficient Identification of Bus Split Events Using Synchrophasor Data".

python benchmarks/papers/bus_split.py [PART...] [--quick]

All readings come from the AC power flow, without noise.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from common import Simulation, Trial, events_of, run_parts, show, textbook, try_method

import gridsleuth
from gridsleuth import Event, Network
from gridsleuth.model.bays import Bays
from gridsleuth.model.moves import NEW_SECTION
from gridsleuth.model.network import Port

# The paper names four of its 16 buses, by their rows in the case: its bus 120 is the one with three neighbours,
# a generator and a load.
NAMED_ROWS = [8, 45, 120, 222]
METHODS = {
    "split-milp": ("split-milp", {}),
    "split-milp, AC flows": ("split-milp", {"base_flows": "ac"}),
    "default": ("default", {}),
}

Case = tuple[
    str, float, float, str
]  # the system, the shares of angles and flows measured, the paper's figure


def bus_13(quick: bool, random: np.random.Generator) -> None:
    network = gridsleuth.read_network("case14")
    event = gridsleuth.parse_event(network, "split:13/14,load")
    pairs = Simulation(network).pairs([event], [f"va_{bus}" for bus in network.buses.number])
    settings = textbook("split", top=1000)
    ours = try_method("split-milp", network, settings, [event], pairs, candidate_buses=0).diagnoses[0]
    default = try_method("default", network, settings, [event], pairs).diagnoses[0].candidates[0]
    rows = [["paper", event, ""], ["split-milp", ours.candidates[0].event, ""]]
    rows.append(["default", default.event, f"{default.probability:.4f}"])
    show(
        "The 14-bus example: line 13-14 and the load leave bus 13", ["method", "answer", "probability"], rows
    )
    optima = sorted(ours.details["optimum_by_bus"].items(), key=lambda item: item[1])
    rows = [[bus, f"{np.degrees(score):.2f}"] for bus, score in optima]
    show("Figure 5: the least mismatch at each bus that can split", ["bus", "degrees"], rows)


@cache
def systems() -> dict[str, Simulation]:
    network = gridsleuth.read_network("case300")
    halved = replace(
        network.branches, impedance=network.branches.impedance - network.branches.impedance.real / 2
    )
    return {"original": Simulation(network), "halved": Simulation(replace(network, branches=halved))}


@cache
def scenarios() -> list[Event]:
    """Every split of the paper's named buses, and of others like them drawn at random, 16 buses in all."""
    original, halved = systems().values()
    network, chosen = original.network, []
    splits = events_of(network, "split")
    drawn = [bus for bus in np.random.default_rng(0).permutation(300).tolist() if _is_plain(network, bus)]
    for bus in dict.fromkeys([row - 1 for row in NAMED_ROWS] + drawn):
        here = [event for event in splits if event.buses == (network.buses.number[bus],)]
        if usable := halved.usable(original.usable(here)):
            chosen.append(usable)
        if len(chosen) == 16:
            break
    return [event for events in chosen for event in events]


def _is_plain(network: Network, bus: int) -> bool:
    """The paper's z has no entry for a shunt, and its buses have about seven scenarios each."""
    return len(Bays.at(network, bus).terminals) in (4, 5, 6) and not len(
        network.terminals_at(bus, Port.SHUNT)
    )


def entries_right(network: Network, truth: Event, answer: Event) -> float:
    """The share of z's entries, whichever section is called the new one. The wrong bus scores 0."""
    if answer.buses != truth.buses:
        return 0.0
    bays = Bays.at(network, network.bus_index(truth.buses[0])).terminals
    alike = np.mean(
        [((bay[0], NEW_SECTION) in truth.moves) == ((bay[0], NEW_SECTION) in answer.moves) for bay in bays]
    )
    return float(max(alike, 1 - alike))


def _cells(network: Network, trial: Trial) -> list[str]:
    answers = zip(trial.events, trial.diagnoses, strict=True)
    right = np.array([entries_right(network, event, d.candidates[0].event) for event, d in answers])
    bus = np.array([event.buses[0] for event in trial.events])
    by_bus = [right[bus == number].mean() for number in np.unique(bus)]
    shares = np.mean(by_bus), min(by_bus), np.mean(right > 0), trial.within(1)
    return [*(f"{100 * share:.1f}" for share in shares), f"{np.mean(trial.seconds):.3f}"]


def _compare(
    title: str, cases: list[Case], methods: list[str], stride: int, random: np.random.Generator
) -> None:
    events, rows = scenarios()[::stride], []
    for system, angles, flows, paper in cases:
        simulation = systems()[system]
        network, numbers = simulation.network, simulation.network.buses.number
        ends = zip(network.branches.from_bus, network.branches.to_bus, network.circuit_ids, strict=True)
        powers = [f"p_{numbers[near]}_{numbers[far]}_{circuit}" for near, far, circuit in ends]
        # The same draw for each case, so that more measurements always include the fewer.
        order = np.random.default_rng(random.bit_generator.seed_seq)
        channels = [f"va_{bus}" for bus in order.permutation(numbers)[: round(angles * len(numbers))]]
        channels += order.permutation(powers)[: round(flows * len(powers))].tolist()
        pairs, settings = simulation.pairs(events, channels), textbook("split", top=1)
        label = f"{system}, {angles:.0%} of angles" + f", {flows:.0%} of flows" * bool(flows)
        rows.append([label, "paper", paper, "", "", "", "about 100" * (system == "original")])
        for name in methods:
            method, options = METHODS[name]
            rows.append(
                ["", name, *_cells(network, try_method(method, network, settings, events, pairs, **options))]
            )
    headers = [
        "300-bus system",
        "method",
        "entries of z, %",
        "at the worst bus",
        "right bus",
        "whole event",
        "mean s",
    ]
    show(f"{title}: {len(events)} splits of {len({event.buses for event in events})} buses", headers, rows)


def full(quick: bool, random: np.random.Generator) -> None:
    cases = [("original", 1.0, 0.0, "97.6"), ("halved", 1.0, 0.0, "99.2")]
    _compare("Test case 2", cases, list(METHODS), 15 if quick else 1, random)


def every_bus(quick: bool, random: np.random.Generator) -> None:
    """The default method on all buses of that size, so that the figure does not hang on the draw of 16."""
    simulation = systems()["original"]
    network = simulation.network
    plain = [
        event
        for event in events_of(network, "split")
        if _is_plain(network, network.bus_index(event.buses[0]))
    ]
    events = simulation.usable(plain)[:: 15 if quick else 1]
    pairs = simulation.pairs(events, [f"va_{bus}" for bus in network.buses.number])
    trial = try_method("default", network, textbook("split", top=4), events, pairs)
    answers = zip(events, trial.diagnoses, strict=True)
    tied = np.mean([event in [c.event for c in answer.indistinguishable] for event, answer in answers])
    headers = ["entries of z, %", "at the worst bus", "right bus", "whole event", "mean s", "named or tied"]
    title = f"{len(events)} splits of {len({event.buses for event in events})} buses"
    show(title, headers, [[*_cells(network, trial), f"{100 * tied:.1f}"]])


def partial(quick: bool, random: np.random.Generator) -> None:
    cases = [("halved", 0.7, 0, "98.1"), ("halved", 0.85, 0, "98.9"), ("halved", 0.7, 0.5, "98.7")]
    _compare("Test case 3", cases, ["split-milp", "default"], 15 if quick else 2, random)


if __name__ == "__main__":
    run_parts(__doc__, {"bus13": bus_13, "full": full, "every-bus": every_bus, "partial": partial})
