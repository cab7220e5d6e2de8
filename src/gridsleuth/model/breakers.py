"""What the breakers of a node-breaker model can part and join."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridsleuth.model.bays import Bays
from gridsleuth.model.moves import NEW_SECTION, Moves, apply_moves, destination_bus
from gridsleuth.model.network import Network
from gridsleuth.model.switchgear import Switchgear

MOST_CUTS = 4096

Graph = dict[int, set[int]]


class Cut(NamedTuple):
    switches: list[int]  # the breakers that open
    nodes: list[int]  # the nodes of the section without the bus's first branch


@lru_cache(maxsize=4096)
def breaker_cuts(network: Network, bus: int) -> dict[tuple[int, ...], Cut] | None:
    """Each section that opening breakers can part from a bus, with the fewest breakers that do it.

    None where the model lacks the detail, or permits more than `MOST_CUTS`.
    """
    gear, bays = network.switchgear, Bays.at(network, bus)
    if gear is None or not bays.flat or (gear.terminal_node[bays.flat] < 0).any():
        return None
    switches = gear.switches
    inside = (gear.nodes.bus[switches.from_node] == bus) & (gear.nodes.bus[switches.to_node] == bus)
    closed = np.flatnonzero(inside & switches.closed).tolist()
    ends = {row: (int(switches.from_node[row]), int(switches.to_node[row])) for row in closed}
    nodes = set(np.flatnonzero(gear.nodes.bus == bus).tolist())
    solid = _pieces(_graph([ends[row] for row in closed if not switches.is_breaker[row]]), nodes)
    piece = {node: min(members) for members in solid for node in members}
    graph = _graph([(piece[one], piece[other]) for one, other in ends.values()])
    homes = [piece.get(node, -1) for node in gear.terminal_node[bays.flat].tolist()]
    joined = next((part for part in _pieces(graph, set(piece.values())) if homes[0] in part), set())
    if not joined.issuperset(homes):
        return None
    sides = list(islice(_far_sides(graph, joined, homes[0], set()), MOST_CUTS + 1))
    if len(sides) > MOST_CUTS:
        return None
    cuts: dict[tuple[int, ...], Cut] = {}
    for side in sides:
        section = tuple(terminal for terminal, home in zip(bays.flat, homes, strict=True) if home in side)
        opened = [row for row, (one, other) in ends.items() if (piece[one] in side) != (piece[other] in side)]
        if section not in cuts or len(opened) < len(cuts[section].switches):
            cuts[section] = Cut(opened, [node for node in nodes if piece[node] in side])
    return cuts


def _graph(edges: list[tuple[int, int]]) -> Graph:
    graph: Graph = defaultdict(set)
    for one, other in edges:
        graph[one].add(other)
        graph[other].add(one)
    return graph


def _pieces(graph: Graph, nodes: set[int]) -> Iterator[set[int]]:
    left = set(nodes)
    while left:
        piece, front = set[int](), {min(left)}
        while front:
            piece |= front
            front = {near for node in front for near in graph[node] if near in left} - piece
        left -= piece
        yield piece


def _far_sides(graph: Graph, far: set[int], taken: int, pinned: set[int]) -> Iterator[set[int]]:
    """Each connected set inside `far` that holds `pinned`, lacks `taken`, and leaves the rest connected."""
    for side in _pieces(graph, far - {taken}):
        if pinned <= side:
            yield side
            border = [node for node in sorted(side - pinned) if not graph[node] <= side]
            for position, node in enumerate(border):
                yield from _far_sides(graph, side, node, pinned | set(border[:position]))


def open_couplers(network: Network) -> dict[tuple[int, int], list[int]]:
    """The open breakers between each pair of buses in service."""
    couplers = defaultdict(list)
    if gear := network.switchgear:
        for row in np.flatnonzero(gear.switches.is_breaker & ~gear.switches.closed).tolist():
            low, high = sorted(
                gear.nodes.bus[[gear.switches.from_node[row], gear.switches.to_node[row]]].tolist()
            )
            if 0 <= low < high and network.buses.in_service[[low, high]].all():
                couplers[low, high].append(row)
    return dict(couplers)


def switch_names(network: Network, rows: list[int]) -> tuple[str, ...]:
    gear = network.switchgear
    return tuple(gear.switches.name[row] or f"switch {row + 1}" for row in rows) if gear else ()


def switched(network: Network, moves: Moves) -> Network:
    """The network after an event, with its breakers in their new positions."""
    after, gear = apply_moves(network, moves), network.switchgear
    if gear is None:
        return after
    node_bus, closed = gear.nodes.bus.copy(), gear.switches.closed.copy()
    real = len(network.terminal_bus)
    for destination in {to for _, to in moves if to <= NEW_SECTION}:
        section = tuple(terminal for terminal, to in moves if to == destination and terminal < real)
        bus = int(network.terminal_bus[section[0]])
        if cut := (breaker_cuts(network, bus) or {}).get(section):
            closed[cut.switches] = False
            node_bus[cut.nodes] = destination_bus(network, destination)
        else:
            node_bus[node_bus == bus] = -1  # no breakers give this split, so the detail cannot be trusted
    for emptied, kept in ((terminal - real, to) for terminal, to in moves if terminal >= real and to >= 0):
        closed[open_couplers(network).get((kept, emptied), [])[:1]] = True
        node_bus[node_bus == emptied] = kept
    nodes, switches = replace(gear.nodes, bus=node_bus), replace(gear.switches, closed=closed)
    return replace(after, switchgear=Switchgear(nodes, switches, gear.terminal_node))
