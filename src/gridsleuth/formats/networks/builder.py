"""Gathers a network one element at a time, for the formats that list it so."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import MISSING, fields, replace
from typing import Any, TypeVar

import numpy as np

from gridsleuth.formats.networks.audit import Stated
from gridsleuth.formats.networks.draft import Draft
from gridsleuth.formats.networks.groups import join_groups
from gridsleuth.formats.networks.notes import listed
from gridsleuth.model.arrays import Table
from gridsleuth.model.elements import Branches, Buses, Generators, Loads, Shunts
from gridsleuth.model.switchgear import Nodes, Switches, Switchgear
from gridsleuth.physics.machines import STIFF_REACTANCE

# A row holds the model's columns, with bus numbers for bus indices, and its `place` in the file. It may also
# hold `node` (or `from_node` and `to_node`), and `estimated` if the file does not store its power. A load
# may hold `stated_mw`, the file's own word for what it draws.
Row = dict[str, Any]
T = TypeVar("T", bound=Table)

PLAUSIBLE_REACTANCE = (0.05, 0.8)  # pu on the machine's base; PSS/E's placeholder is 1


def plausible_reactance(reactance: float, rating: float, power: complex, step_up: float = 0.0) -> float:
    """A machine's source reactance, or 0 where it or the machine's base is evidently a placeholder."""
    least, most = PLAUSIBLE_REACTANCE
    is_plausible = least <= reactance <= most and abs(power) <= 1.5 * rating and rating > 0
    if 0 < reactance < STIFF_REACTANCE and not step_up:
        return reactance  # perhaps an infinite bus
    return reactance + max(step_up, 0) if is_plausible else 0.0


def power_factor_limits(output: float, factor: float, is_fixed: bool) -> tuple[float, float] | None:
    """The reactive limits of a renewable unit that runs at a power factor, or within it."""
    if not 0 < abs(factor) <= 1:
        return None
    reactive = output * math.tan(math.acos(factor))
    return (reactive, reactive) if is_fixed else (-abs(reactive), abs(reactive))


class Builder:
    def __init__(self, file_format: str, base_mva: float) -> None:
        self.file_format, self.base_mva = file_format, base_mva
        self.buses: list[Row] = []
        self.branches: list[Row] = []
        self.legs: list[Row] = []  # branches to a star point, which come after the others
        self.generators: list[Row] = []
        self.loads: list[Row] = []
        self.shunts: list[Row] = []
        self.nodes: list[Row] = []
        self.switches: list[Row] = []
        self.couplings: list[tuple[int, int]] = []  # buses with a switch between them that is a branch
        self.notes: list[str] = []
        self.stars: list[Row] = []
        self.stated = Stated()
        self._mentions: defaultdict[str, list[object]] = defaultdict(list)

    def add_star(self, **columns: Any) -> int:
        """A fictitious bus. The number returned stands in until all real buses are known."""
        self.stars.append(columns | {"number": -2 - len(self.stars), "is_star": True})
        return int(self.stars[-1]["number"])

    def add_node(self, **columns: Any) -> int:
        self.nodes.append(columns)
        return len(self.nodes) - 1

    def mention(self, note: str, element: object) -> None:
        """Add an element to the list that ends a note."""
        self._mentions[note].append(element)

    def terminals(self) -> Iterator[tuple[Row, str]]:
        """Each terminal as its element and the prefix of its columns, in the network's order."""
        for prefix in ("from_", "to_"):
            yield from ((row, prefix) for row in (*self.branches, *self.legs))
        yield from ((row, "") for row in (*self.generators, *self.loads, *self.shunts))

    def open_ends(self, ends: list[tuple[Row, str]]) -> None:
        """Take elements out of service. A line still energised from one end leaves its charging there."""
        open_count = Counter(id(row) for row, _ in ends)
        for row, prefix in ends:
            if prefix and open_count[id(row)] == 1 and row.get("in_service", True):
                live = "to_" if prefix == "from_" else "from_"
                if admittance := _open_ended_admittance(row, live):
                    name = row.get("name") or f"{row['from_bus']}-{row['to_bus']}"
                    shunt = {"bus": row[f"{live}bus"], "node": row.get(f"{live}node", -1), "name": name}
                    self.shunts.append(shunt | {"admittance": admittance, "place": row["place"]})
                    self.mention(
                        "Branches open at one end are out of service, with a shunt at the other", name
                    )
            row["in_service"] = False

    def draft(self) -> Draft:
        self._label_substations()
        self._number_stars()
        rows = {
            "buses": self.buses + self.stars,
            "branches": self.branches + self.legs,
            "generators": self.generators,
            "loads": self.loads,
            "shunts": self.shunts,
            "nodes": self.nodes,
        }
        terminal_node = np.array([row.get(f"{prefix}node", -1) for row, prefix in self.terminals()], np.int64)
        gear = Switchgear(_table(Nodes, self.nodes), _table(Switches, self.switches), terminal_node)
        stated_mw = {at: row["stated_mw"] for at, row in enumerate(self.loads) if "stated_mw" in row}
        return Draft(
            stated=replace(self.stated, load_mw=stated_mw),
            buses=_table(Buses, rows["buses"]),
            branches=_table(Branches, rows["branches"]),
            generators=_table(Generators, self.generators),
            loads=_table(Loads, self.loads),
            shunts=_table(Shunts, self.shunts),
            switchgear=gear if self.switches else None,
            base_mva=self.base_mva,
            file_format=self.file_format,
            notes=self.notes + [f"{note}: {listed(items)}." for note, items in self._mentions.items()],
            places={name: [row.get("place", "") for row in table] for name, table in rows.items()},
            estimated={
                name: [at for at, row in enumerate(rows[name]) if row.get("estimated")]
                for name in ("loads", "generators")
            },
        )

    def _number_stars(self) -> None:
        """Stars count on from the next power of ten, which keeps them apart from real buses at a glance."""
        first = 10 ** len(str(max((bus["number"] for bus in self.buses), default=0))) + 1
        numbers = {star["number"]: first + at for at, star in enumerate(self.stars)}
        for star in self.stars:
            star["number"] = numbers[star["number"]]
        for row, prefix in self.terminals():
            row[f"{prefix}bus"] = numbers.get(row[f"{prefix}bus"], row[f"{prefix}bus"])

    def _label_substations(self) -> None:
        """Buses share a label if switches, open or closed, lead from one to the other."""
        index = {bus["number"]: at for at, bus in enumerate(self.buses)}
        offset = len(self.buses)
        links = [(index[one], index[other]) for one, other in self.couplings if {one, other} <= index.keys()]
        links += [
            (index[node["bus"]], offset + at) for at, node in enumerate(self.nodes) if node["bus"] in index
        ]
        links += [(offset + switch["from_node"], offset + switch["to_node"]) for switch in self.switches]
        groups = join_groups(offset + len(self.nodes), links)[:offset]
        sizes = Counter(groups)
        for bus, group in zip(self.buses, groups, strict=True):
            bus["substation"] = group if sizes[group] > 1 else -1


def _table(kind: type[T], rows: list[Row]) -> T:
    columns: dict[str, Any] = {}
    for column in fields(kind):
        name, default = column.name, column.default
        columns[name] = [row[name] if default is MISSING else row.get(name, default) for row in rows]
    return kind(**columns)


def _open_ended_admittance(branch: Row, live: str) -> complex:
    half, ratio = 0.5j * branch.get("charging", 0.0), branch.get("tap", 1.0) ** 2
    ends = {"from_": half + branch.get("from_shunt", 0) * ratio, "to_": half + branch.get("to_shunt", 0)}
    near, (far,) = ends.pop(live), ends.values()
    return complex(near + far / (1 + far * branch["impedance"])) / (ratio if live == "from_" else 1)
