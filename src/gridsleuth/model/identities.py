"""Elements by what they are, so that one is found again in a newer model or after its bus has split."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridsleuth.model.arrays import Ints
from gridsleuth.model.network import Network, Port


class Identity(NamedTuple):
    port: int  # `Port.FROM` for a branch
    buses: tuple[
        int, ...
    ]  # their numbers, rising. A star point's number can change, so its windings' stand in.
    id: str
    winding: int = -1  # of a three-winding transformer: the number of this one's bus


def identities(network: Network) -> list[Identity]:
    """By terminal. Both ends of a branch have the same one."""
    branches, numbers, is_star = (
        network.branches,
        network.buses.number.tolist(),
        network.buses.is_star.tolist(),
    )
    ends = list(zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True))
    ends = [(far, near) if is_star[near] else (near, far) for near, far in ends]
    around = defaultdict[int, list[int]](list)
    for near, star in (pair for pair in ends if is_star[pair[1]]):
        around[star].append(numbers[near])
    found = 2 * [
        Identity(Port.FROM, tuple(sorted(around[far])), circuit.upper(), numbers[near])
        if is_star[far]
        else Identity(Port.FROM, tuple(sorted((numbers[near], numbers[far]))), circuit.upper())
        for (near, far), circuit in zip(ends, network.circuit_ids, strict=True)
    ]
    for port, buses, names in (
        (Port.GENERATOR, network.generators.bus, network.unit_ids),
        (Port.LOAD, network.loads.bus, network.loads.name.tolist()),
        (Port.SHUNT, network.shunts.bus, network.shunts.name.tolist()),
    ):
        seen = Counter[tuple[int, str]]()
        for bus, name in zip(buses.tolist(), names, strict=True):
            seen[bus, name] += 1
            found.append(Identity(port, (numbers[bus],), f"{name.upper()}/{seen[bus, name]}"))
    return found


def terminals_of(network: Network, wanted: Sequence[Identity]) -> Ints:
    """Each element's first terminal, or -1. One that is not at its bus is sought on the substation's other sections."""
    present = identities(network)
    where = {one: terminal for terminal, one in reversed(list(enumerate(present)))}
    terminals = np.array([where.get(one, -1) for one in wanted], np.int64)
    if (terminals >= 0).all():
        return terminals
    first: dict[int, int] = {}
    site = {
        number: first.setdefault(label, number)
        for number, label in zip(
            network.buses.number.tolist(), network.buses.substation.tolist(), strict=True
        )
        if label >= 0
    }

    def by_site(one: Identity) -> Identity:
        buses = tuple(sorted(site.get(number, number) for number in one.buses))
        return one._replace(buses=buses, winding=site.get(one.winding, one.winding))

    taken, moved = set(terminals.tolist()), defaultdict[Identity, list[int]](list)
    for one, terminal in where.items():
        if terminal not in taken and not site.keys().isdisjoint(one.buses):
            moved[by_site(one)].append(terminal)
    for position in np.flatnonzero(terminals < 0).tolist():
        if len(choices := moved[by_site(wanted[position])]) == 1:
            terminals[position] = choices[0]
    return terminals


def arrangement_of(network: Network) -> int:
    """A hash of all that `terminals_of` looks at. Switching an element on or off leaves it as it is."""
    ids = (network.branches.circuit, network.generators.unit, network.loads.name, network.shunts.name)
    places = network.buses.number[network.terminal_bus], network.buses.substation
    return hash((*(one.tobytes() for one in places), *(tuple(one.tolist()) for one in ids)))
