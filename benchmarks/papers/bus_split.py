"""The experiments of Zhou and Zhu, "Efficient Identification of Bus Split Events Using Synchrophasor Data".

python benchmarks/papers/bus_split.py [PART...] [--quick]

All readings come from the AC power flow, without noise. Entries of z are averaged by bus.
"""

from dataclasses import replace
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from common import Pair, Simulation, events_of, run_parts, show, textbook, try_method

import gridsleuth
from gridsleuth import Arrangement, Event, Layouts, Network, Settings
from gridsleuth.model.bays import Bays
from gridsleuth.model.moves import NEW_SECTION
from gridsleuth.model.network import Port

# The paper names four of its 16 buses, by their rows in the case: its bus 120 is the one with three neighbours,
# a generator and a load.
NAMED_ROWS = [8, 45, 120, 222]
METHODS = {
    "split-milp": ("split-milp", {"base_flows": "ac", "neighbours": "unmetered"}),
    "split-milp, no options": ("split-milp", {}),
    "default": ("default", {}),
}
LEFT_OUT = "an island, or no power flow"
HEADERS = ["entries of z, %", "at the true bus", "right bus", "whole event", "mean s"]


class Case(NamedTuple):
    system: str
    paper: str
    angles: float = 1.0  # the shares that are measured
    flows: float = 0.0
    both_sections: bool = True
    methods: tuple[str, ...] = ("split-milp", "default")

    def __str__(self) -> str:
        label = f"{self.system}, {self.angles:.0%} of angles" + f", {self.flows:.0%} of flows" * bool(
            self.flows
        )
        return label + ", one section" * (not self.both_sections)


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
        number = network.buses.number[bus]
        here = [event for event in splits if event.buses == (number,)]
        if usable := halved.usable(original.usable(here)):
            chosen.append(usable)
        if len(usable) < len(here):
            print(f"Bus {number}: left out {len(here) - len(usable)} of {len(here)} splits: {LEFT_OUT}.")
        elif not here:
            print(f"Bus {number}: left out, as it has only {len(Bays.at(network, bus).terminals)} bays.")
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


def second_section(network: Network, event: Event) -> str:
    """The paper reads the new section's angle. Here that is the voltage in the first bay that moved."""
    branch, bus = event.moves[0][0] % len(network.branches), network.bus_index(event.buses[0])
    far = network.buses.number[network.far_bus(branch, bus)]
    return f"va_{event.buses[0]}_{far}_{network.circuit_ids[branch]}"


def readings(case: Case, events: list[Event], random: np.random.Generator) -> list[Pair]:
    """A split bus that has a PMU is read on both sections. The other events' bay voltages are missing."""
    network = systems()[case.system].network
    numbers = network.buses.number
    ends = zip(network.branches.from_bus, network.branches.to_bus, network.circuit_ids, strict=True)
    powers = [f"p_{numbers[near]}_{numbers[far]}_{circuit}" for near, far, circuit in ends]
    # The same draw for each case, so that more measurements always include the fewer.
    order = np.random.default_rng(random.bit_generator.seed_seq)
    channels = [f"va_{bus}" for bus in order.permutation(numbers)[: round(case.angles * len(numbers))]]
    channels += order.permutation(powers)[: round(case.flows * len(powers))].tolist()
    own = [
        [second_section(network, event)] * (case.both_sections and f"va_{event.buses[0]}" in channels)
        for event in events
    ]
    bays = sorted({name for names in own for name in names})
    pairs = systems()[case.system].pairs(events, channels + bays)
    return [
        (before, after | {name: np.nan for name in bays if name not in kept})
        for (before, after), kept in zip(pairs, own, strict=True)
    ]


def _settings(**more: object) -> Settings:
    return replace(textbook("split", **more), reference="free")


def at_the_true_bus(
    name: str, network: Network, events: list[Event], pairs: list[Pair], **options: object
) -> list[float]:
    """The paper's score: z's entries when only the bus that split may split, and the best of any exact tie."""
    right = []
    for bus, group in groupby(zip(events, pairs, strict=True), lambda case: case[0].buses[0]):
        settings = _settings(top=8, layouts=Layouts(Arrangement("single-bus"), {bus: Arrangement()}))
        method = gridsleuth.build_method(name, network, list(pairs[0][1]), settings, **options)
        for event, pair in group:
            answer = method.identify(*pair)
            tied = [*answer.candidates[:1], *answer.indistinguishable]
            right.append(max(entries_right(network, event, one.event) for one in tied))
    return right


def _cells(
    name: str, network: Network, events: list[Event], pairs: list[Pair], **options: object
) -> list[str]:
    trial = try_method(name, network, _settings(top=1), events, pairs, **options)
    answers = zip(events, trial.diagnoses, strict=True)
    right = np.array([entries_right(network, event, d.candidates[0].event) for event, d in answers])
    every_bus = {"candidate_buses": 0} if name == "split-milp" else {}
    told = np.array(at_the_true_bus(name, network, events, pairs, **options, **every_bus))
    bus = np.array([event.buses[0] for event in events])
    by_bus = [
        np.mean([scores[bus == number].mean() for number in np.unique(bus)]) for scores in (right, told)
    ]
    shares = *by_bus, np.mean(right > 0), trial.within(1)
    return [*(f"{100 * share:.1f}" for share in shares), f"{np.mean(trial.seconds):.3f}"]


def _compare(title: str, cases: list[Case], events: list[Event], random: np.random.Generator) -> None:
    rows = []
    for case in cases:
        network, pairs = systems()[case.system].network, readings(case, events, random)
        rows.append([case, "paper", "", case.paper, "", "", "about 100" * (case.paper == "97.6")])
        for label in case.methods:
            name, options = METHODS[label]
            rows.append(["", label, *_cells(name, network, events, pairs, **options)])
    title = f"{title}: {len(events)} splits of {len({event.buses for event in events})} buses"
    show(title, ["300-bus system", "method", *HEADERS], rows)


def full(quick: bool, random: np.random.Generator) -> None:
    cases = [
        Case("original", "97.6", methods=tuple(METHODS)),
        Case("halved", "99.2"),
        Case("original", "", both_sections=False),
    ]
    _compare("Test case 2", cases, scenarios()[:: 15 if quick else 1], random)


def every_bus(quick: bool, random: np.random.Generator) -> None:
    """All buses of that size, so that the figure does not hang on the draw of 16."""
    simulation = systems()["original"]
    network = simulation.network
    plain = [
        event
        for event in events_of(network, "split")
        if _is_plain(network, network.bus_index(event.buses[0]))
    ]
    events = simulation.usable(plain)
    print(f"Left out {len(plain) - len(events)} of {len(plain)} splits: {LEFT_OUT}.")
    _compare("Every bus", [Case("original", "")], events[:: 100 if quick else 1], random)


def partial(quick: bool, random: np.random.Generator) -> None:
    cases = [Case("halved", "98.1", 0.7), Case("halved", "98.9", 0.85), Case("halved", "98.7", 0.7, 0.5)]
    _compare("Test case 3", cases, scenarios()[:: 15 if quick else 1], random)


if __name__ == "__main__":
    run_parts(__doc__, {"bus13": bus_13, "full": full, "every-bus": every_bus, "partial": partial})
