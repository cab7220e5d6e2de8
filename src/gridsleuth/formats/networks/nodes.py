"""Makes buses of the nodes that closed switches join, for the formats that have no buses of their own.

A node row holds `base_kv` and `label`, the name for its bus. It may hold `number`, `vm`, `va`, `is_slack`,
`in_service` and a position. Elements name only nodes; `open` (or `from_open`, `to_open`) marks a terminal
that is disconnected with no switch to show for it.
"""

import cmath
import math
from collections import Counter, defaultdict, deque

import numpy as np

from gridsleuth.formats.networks.builder import Builder, Row
from gridsleuth.formats.networks.draft import JUMPER_REACTANCE, LEAST_IMPEDANCE
from gridsleuth.formats.networks.groups import join_groups

_BUS_COLUMNS = ("place", "base_kv", "vm", "va", "in_service", "longitude", "latitude")


def pi_section(impedance: complex, near: complex, far: complex, tap: float, is_transformer: bool) -> Row:
    """A branch's columns, from the admittances at the two ends of its impedance."""
    charging = 0.0 if is_transformer else (near + far).imag
    return {
        "impedance": impedance,
        "charging": charging,
        "from_shunt": (near - 0.5j * charging) / tap**2,
        "to_shunt": far - 0.5j * charging,
        "tap": tap,
        "is_transformer": is_transformer,
    }


def fuse_nodes(out: Builder) -> None:
    closed = ((switch["from_node"], switch["to_node"]) for switch in out.switches if switch["closed"])
    group = join_groups(len(out.nodes), closed)
    members: defaultdict[int, list[Row]] = defaultdict(list)
    for node, leader in zip(out.nodes, group, strict=True):
        members[leader].append(node)
    ends = [(row, prefix) for row, prefix in out.terminals() if f"{prefix}node" in row]
    feeders = Counter(group[row[f"{prefix}node"]] for row, prefix in ends)
    numbers = {
        leader: 0
        for leader, nodes in members.items()
        if feeders[leader] > 1
        or any("number" in n or (feeders[leader] and n.get("is_busbar")) for n in nodes)
    }
    home = _nearest_buses(out, group, list(numbers))
    numbers |= {leader: 0 for leader in feeders if leader not in home}
    for leader in sorted(numbers):
        numbers[leader] = _add_bus(out, members[leader])
    for node, leader in zip(out.nodes, group, strict=True):
        node["bus"] = numbers.get(leader, -1)
    cut_off = []
    for row, prefix in ends:
        leader = group[row[f"{prefix}node"]]
        row[f"{prefix}bus"] = numbers[home.get(leader, leader)]
        if leader not in numbers or row.get(f"{prefix}open"):
            cut_off.append((row, prefix))
    for unit in out.generators:
        if "regulated_node" in unit:
            unit["regulated_bus"] = out.nodes[unit["regulated_node"]]["bus"]
    out.open_ends(cut_off)


def _nearest_buses(out: Builder, group: list[int], buses: list[int]) -> dict[int, int]:
    """For each group of nodes, the bus that the fewest open switches part it from."""
    neighbours = defaultdict(list)
    for switch in out.switches:
        one, other = group[switch["from_node"]], group[switch["to_node"]]
        neighbours[one].append(other)
        neighbours[other].append(one)
    home, waiting = {bus: bus for bus in buses}, deque(buses)
    while waiting:
        reached = waiting.popleft()
        for neighbour in neighbours[reached]:
            if neighbour not in home:
                home[neighbour] = home[reached]
                waiting.append(neighbour)
    return home


def _add_bus(out: Builder, nodes: list[Row]) -> int:
    """The first busbar among the nodes gives the bus its number and name."""
    nodes = sorted(nodes, key=lambda node: ("number" not in node, not node.get("is_busbar")))
    bus = {"number": nodes[0].get("number", len(out.buses) + 1), "name": nodes[0]["label"]}
    for node in reversed(nodes):
        bus |= {name: node[name] for name in _BUS_COLUMNS if name in node and node[name] == node[name]}
    out.buses.append(bus | {"is_slack": any(node.get("is_slack") for node in nodes)})
    for node in nodes[1:]:
        if "number" in node:
            out.mention("Closed switches join some buses into one", f"{node['number']} into {bus['number']}")
    return int(bus["number"])


def complete_voltages(out: Builder) -> None:
    """Give the buses that store no voltage one to start from."""
    buses = {bus["number"]: bus for bus in (*out.buses, *out.stars)}
    live = [row for row in (*out.branches, *out.legs) if row.get("in_service", True)]
    if unknown := sum("vm" not in bus for bus in out.buses):
        out.notes.append(f"{unknown:,} of {len(out.buses):,} buses store no voltage, and start from 1 pu.")
    shifts = defaultdict(list)
    for row in live:
        shifts[row["from_bus"]].append((row["to_bus"], -row.get("shift", 0)))
        shifts[row["to_bus"]].append((row["from_bus"], row.get("shift", 0)))
    # Newton's method cannot start flat across a vector group's shift of 150 degrees.
    waiting = deque(number for number, bus in buses.items() if "va" in bus)
    for seed in sorted(buses.values(), key=lambda bus: not bus.get("is_slack")):
        if not waiting and "va" not in seed:
            seed["va"] = 0.0
            waiting.append(seed["number"])
        while waiting:
            near = waiting.popleft()
            for far, shift in shifts[near]:
                if "va" not in buses[far]:
                    buses[far]["va"] = buses[near]["va"] + shift
                    waiting.append(far)
    balance_stars(out)


def balance_stars(out: Builder) -> None:
    """Give each star point with no voltage the one at which its currents sum to zero."""
    buses = {bus["number"]: bus for bus in out.buses}
    fed: defaultdict[int, complex] = defaultdict(complex)
    own: defaultdict[int, complex] = defaultdict(complex)
    for leg in out.legs:
        star, real = sorted((leg["from_bus"], leg["to_bus"]))
        if leg.get("in_service", True) and buses[real].get("in_service", True):
            y = 1 / (leg["impedance"] if abs(leg["impedance"]) >= LEAST_IMPEDANCE else 1j * JUMPER_REACTANCE)
            ratio = np.complex128(
                cmath.rect(leg.get("tap", 1), leg.get("shift", 0))
            )  # divides without raising
            voltage = cmath.rect(buses[real].get("vm", math.nan), buses[real]["va"])
            if star == leg["to_bus"]:
                fed[star] += y * voltage / ratio
                own[star] += y + leg.get("to_shunt", 0)
            else:
                fed[star] += y * voltage / ratio.conjugate()
                own[star] += y / abs(ratio) ** 2 + leg.get("from_shunt", 0)
    for bus in out.stars:
        admittance = own[bus["number"]]
        bus["in_service"] = bool(admittance)
        if "vm" not in bus and admittance and cmath.isfinite(voltage := fed[bus["number"]] / admittance):
            bus["vm"], bus["va"] = np.abs(voltage), np.angle(voltage)


def live_islands(out: Builder) -> dict[int, int]:
    """A label for each bus, by number, that the buses of one island share."""
    index = {bus["number"]: at for at, bus in enumerate((*out.buses, *out.stars))}
    live = (row for row in (*out.branches, *out.legs) if row.get("in_service", True))
    island = join_groups(len(index), ((index[row["from_bus"]], index[row["to_bus"]]) for row in live))
    return {number: island[at] for number, at in index.items()}


def schedule_slacks(out: Builder) -> None:
    """Generators marked `unscheduled` give what their island lacks. Left at 0, other machines would share it."""
    island, dead = live_islands(out), {bus["number"] for bus in out.buses if not bus.get("in_service", True)}
    lacking: defaultdict[int, float] = defaultdict(float)
    slacks = defaultdict(list)
    for sign, rows in ((1, out.loads), (-1, out.generators)):
        for row in (row for row in rows if row.get("in_service", True) and row["bus"] not in dead):
            if row.get("unscheduled"):
                slacks[island[row["bus"]]].append(row)
            else:
                power = row["power"] + row.get("current", 0) + row.get("admittance", 0)
                lacking[island[row["bus"]]] += sign * power.real
    for label, units in slacks.items():
        for unit in units:
            unit["power"] = complex(lacking[label] / len(units), unit["power"].imag)
