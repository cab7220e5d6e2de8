"""A pypowsybl network as ours. Its tables are in kV, MW, ohms and siemens, with the load sign convention."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

from gridsleuth.formats.networks.builder import Builder, Row, plausible_reactance
from gridsleuth.formats.networks.draft import Draft
from gridsleuth.formats.networks.nodes import (
    complete_voltages,
    fuse_nodes,
    live_islands,
    pi_section,
    schedule_slacks,
)

BASE_MVA = 100.0
_UNLIMITED = 1e9  # pypowsybl's missing limits are the largest float
_CONVERTED = {
    *("NETWORK", "SUBSTATION", "VOLTAGE_LEVEL", "AREA", "BUS", "BUSBAR_SECTION", "SWITCH", "GROUND", "LINE"),
    *("TIE_LINE", "BOUNDARY_LINE", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER", "GENERATOR"),
    *(
        "BATTERY",
        "LOAD",
        "SHUNT_COMPENSATOR",
        "STATIC_VAR_COMPENSATOR",
        "HVDC_LINE",
        "HVDC_CONVERTER_STATION",
    ),
    *("VOLTAGE_SOURCE_CONVERTER", "OVERLOAD_MANAGEMENT_SYSTEM"),
}


def gather(
    network: Any, file_format: str, names: Mapping[str, str] = {}, positions: Mapping[str, Row] = {}
) -> Builder:
    """The nodes and elements, each element with its `id`. Names and substations' positions may be given by id."""
    network.apply_solved_tap_position_and_section_count_values()
    converter = _Converter(network, Builder(file_format, BASE_MVA), names)
    converter.positions |= positions
    converter.add_switchgear()
    converter.add_lines()
    converter.add_transformers()
    converter.add_generators()
    converter.add_loads_and_shunts()
    converter.add_boundaries()
    converter.add_converters()
    for key, kind in network.get_identifiables()["type"].items():
        if kind not in _CONVERTED and not kind.startswith("DC_"):  # a DC grid acts through its converters
            converter.out.stated.left_out.append(f"{kind.lower().replace('_', ' ')} {names.get(key, key)}")
    return converter.out


def complete(out: Builder) -> Draft:
    """Make buses of the nodes, and give them slacks and voltages."""
    if not any("number" in node for node in out.nodes):
        out.notes.append("The format has no bus numbers: buses count from 1, by voltage level.")
    out.notes.append("Tap changers and switched shunts are held where they are stored.")
    fuse_nodes(out)
    _choose_slacks(out)
    schedule_slacks(out)
    complete_voltages(out)
    return out.draft()


def _rows(frame: Any) -> list[Row]:
    return [row | {"id": key} for key, row in zip(frame.index, frame.to_dict("records"), strict=True)]


def _first_known(*values: float) -> float:
    return next((value for value in values if abs(value) < _UNLIMITED), math.nan)


def _drawn(row: Row, p: float, q: float) -> complex:
    """What a terminal draws: its solved flow where the file has one, and otherwise its schedule."""
    if not row["connected"]:
        return complex(p, _first_known(q, 0)) / BASE_MVA
    return complex(_first_known(row["p"], p), _first_known(row["q"], q, 0)) / BASE_MVA


class _Converter:
    def __init__(self, network: Any, out: Builder, names: Mapping[str, str]) -> None:
        self.network, self.out, self.names = network, out, names
        levels = sorted(
            self.table("voltage_levels"), key=lambda level: (level["name"] or level["id"], level["id"])
        )
        self.levels = {level["id"]: level for level in levels}
        self.sections = {bus["id"]: bus for bus in self.table("bus_breaker_view_buses")}
        self.positions = self.extension("substationPosition")
        self.nodes: dict[tuple[str, object], int] = {}
        self.section_nodes: dict[str, int] = {}
        self.bus_nodes: dict[str, int] = {}
        limits = network.get_loading_limits().reset_index()
        permanent = limits[(limits["type"] == "CURRENT") & (limits["acceptable_duration"] == -1)]
        self.amperes = {(row["element_id"], row["side"]): row["value"] for row in _rows(permanent)}

    def table(self, name: str) -> list[Row]:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of single columns
            rows = _rows(getattr(self.network, f"get_{name}")(all_attributes=True))
        return [row | {"name": self.names[row["id"]]} if row["id"] in self.names else row for row in rows]

    def extension(self, name: str) -> dict[str, Row]:
        return {row["id"]: row for row in _rows(self.network.get_extensions(name))}

    def node(self, level_id: str, key: object) -> int:
        if (level_id, key) not in self.nodes:
            level = self.levels[level_id]
            label, position = level["name"] or level_id, self.positions.get(level["substation_id"], {})
            self.nodes[level_id, key] = self.out.add_node(
                place=f"voltage level {label}",
                label=label,
                base_kv=level["nominal_v"],
                **{axis: position.get(axis, math.nan) for axis in ("longitude", "latitude")},
            )
        return self.nodes[level_id, key]

    def node_at(self, row: Row, side: str = "") -> int:
        level, section_id = row[f"voltage_level{side}_id"], row[f"bus_breaker_bus{side}_id"]
        is_detailed = self.levels[level]["topology_kind"] == "NODE_BREAKER"
        node = self.node(level, row[f"node{side}"] if is_detailed else section_id)
        self.locate(node, section_id)
        return node

    def locate(self, node: int, section_id: str) -> None:
        if section := self.sections.get(section_id):
            self.section_nodes[section_id] = self.bus_nodes[section["bus_id"]] = node
            vm, va = section["v_mag"] / self.kv(node), math.radians(section["v_angle"])
            if vm > 0 and math.isfinite(va):
                self.out.nodes[node].update(vm=vm, va=va)

    def kv(self, node: int) -> float:
        return float(self.out.nodes[node]["base_kv"])

    def element(self, row: Row, **sides: str) -> Row:
        """The columns that place an element; `sides` maps the prefix of each of our ends to the table's."""
        name = row["name"] or row["id"]
        columns: Row = {
            "id": row["id"],
            "place": f"element {self.names.get(row['id'], row['id'])}",
            "name": name,
        }
        for prefix, side in (sides or {"": ""}).items():
            columns[f"{prefix}node"] = node = self.node_at(row, side)
            has_switches = self.levels[row[f"voltage_level{side}_id"]]["topology_kind"] == "NODE_BREAKER"
            columns[f"{prefix}open"] = not (has_switches or row[f"connected{side}"])
            columns[f"{prefix}kv"] = self.kv(node)
        return columns

    def add_switchgear(self) -> None:
        order = {level: at for at, level in enumerate(self.levels)}
        busbars = self.table("busbar_sections")
        for bus in self.sections.values():
            if self.levels[bus["voltage_level_id"]]["topology_kind"] != "NODE_BREAKER":
                busbars.append(bus | {"bus_breaker_bus_id": bus["id"]})
        in_level = Counter(row["voltage_level_id"] for row in busbars)
        for row in sorted(busbars, key=lambda row: (order[row["voltage_level_id"]], row["name"], row["id"])):
            node = self.out.nodes[self.node_at(row)]
            node.update(id=row["id"], name=row["name"] or row["id"], is_busbar=True)
            if "v_mag" in row or node["name"].startswith(node["label"]):
                node["label"] = node["name"]
            elif in_level[row["voltage_level_id"]] > 1:
                node["label"] += f" {node['name']}"
        for row in self.table("switches"):
            row |= {f"voltage_level{side}_id": row["voltage_level_id"] for side in "12"}
            switch = {"from_node": self.node_at(row, "1"), "to_node": self.node_at(row, "2")}
            is_breaker = row["kind"] != "DISCONNECTOR" and not row["fictitious"]
            name = row["name"] or row["id"]
            self.out.switches.append(
                switch | {"closed": not row["open"], "is_breaker": is_breaker, "name": name}
            )
        for level_id, level in self.levels.items():
            if level["topology_kind"] == "NODE_BREAKER":
                links = self.network.get_node_breaker_topology(level_id).internal_connections
                for one, other in zip(links["node1"], links["node2"], strict=True):
                    link = {"from_node": self.node(level_id, one), "to_node": self.node(level_id, other)}
                    self.out.switches.append(link | {"closed": True, "is_breaker": False})

    def branch(
        self, ends: Row, ohms: complex, near: complex, far: complex, ratio: float | None = None
    ) -> Row:
        """The from end's voltage times `ratio` meets the impedance; all values are on the to side."""
        base_ohms = ends["to_kv"] ** 2 / BASE_MVA
        tap = ends["to_kv"] / ((ratio or 1) * ends["from_kv"])
        return ends | pi_section(ohms / base_ohms, near * base_ohms, far * base_ohms, tap, ratio is not None)

    def rating(self, row: Row, ends: Row) -> Row:
        amperes = _first_known(self.amperes.get((row["id"], "ONE"), 0), 0)
        return {"rating": math.sqrt(3) * amperes * ends["from_kv"] / 1000 / BASE_MVA}

    def add_lines(self) -> None:
        for row in self.table("lines"):
            ends = self.element(row, from_="1", to_="2")
            near, far = (complex(row[f"g{side}"], row[f"b{side}"]) for side in "12")
            self.out.branches.append(
                self.branch(ends, complex(row["r"], row["x"]), near, far) | self.rating(row, ends)
            )

    def winding(self, row: Row, ends: Row, side: str) -> Row:
        r, x, g, b = (row[f"{name}{side}_at_current_tap"] for name in "rxgb")
        branch = self.branch(ends, complex(r, x), complex(g, b), 0, row[f"rho{side}"])
        rating = _first_known(row[f"rated_s{side}"], 0) / BASE_MVA
        return branch | {"shift": -math.radians(row[f"alpha{side}"]), "rating": rating}

    def add_transformers(self) -> None:
        for row in self.table("2_windings_transformers"):
            self.out.branches.append(self.winding(row, self.element(row, from_="1", to_="2"), ""))
        for row in self.table("3_windings_transformers"):
            star = self.out.add_star(place=f"element {row['id']}", name=row["name"] or row["id"])
            for side in "123":
                ends = self.element(row, from_=side) | {"to_bus": star, "to_kv": row["rated_u0"]}
                self.out.legs.append(self.winding(row, ends, side))

    def add_unit(self, row: Row, power: complex, regulates: bool, q_min: float, q_max: float) -> Row:
        unit = self.element(row)
        held = self.section_nodes.get(row.get("regulated_bus_breaker_bus_id", ""), int(unit["node"]))
        setpoint = row.get("target_v", math.nan) / self.kv(held)
        unit.update(power=power, regulates=regulates and setpoint > 0, regulated_node=held, p_max=0.0)
        unit.update(setpoint=setpoint if setpoint > 0 else 1.0)
        unit.update(estimated=unit["regulates"] and math.isnan(row["q"]))
        unit.update(q_min=q_min / BASE_MVA if abs(q_min) < _UNLIMITED else -math.inf)
        unit.update(q_max=q_max / BASE_MVA if abs(q_max) < _UNLIMITED else math.inf)
        self.out.generators.append(unit)
        return unit

    def add_generators(self) -> None:
        faults = self.extension("generatorShortCircuit")
        for row in (*self.table("generators"), *self.table("batteries")):
            power = -_drawn(row, -row["target_p"], -row["target_q"])
            limits = row["min_q_at_target_p"], row["max_q_at_target_p"]
            unit = self.add_unit(row, power, row.get("voltage_regulator_on", False), *limits)
            rating = _first_known(row.get("rated_s", 0), 0) / BASE_MVA
            ohms = faults.get(row["id"], {}).get("direct_trans_x", 0)
            unit.update(
                p_max=row["max_p"] / BASE_MVA if row["max_p"] < _UNLIMITED else math.inf, rating=rating
            )
            unit.update(
                reactance=plausible_reactance(ohms * rating * BASE_MVA / unit["kv"] ** 2, rating, power)
            )
        for row in self.table("static_var_compensators"):
            squared = self.levels[row["voltage_level_id"]]["nominal_v"] ** 2
            holds_voltage = row["regulating"] and row["regulation_mode"] == "VOLTAGE"
            power = -_drawn(row, 0, row["target_q"] if row["regulating"] and not holds_voltage else 0)
            unit = self.add_unit(row, power, holds_voltage, row["b_min"] * squared, row["b_max"] * squared)
            self.out.mention("Static var compensators are generators of reactive power", unit["name"])
        for row in self.extension("slackTerminal").values():
            if row["bus_id"] in self.bus_nodes:
                self.out.nodes[self.bus_nodes[row["bus_id"]]]["is_slack"] = True

    def add_loads_and_shunts(self) -> None:
        for row in self.table("loads"):
            self.out.loads.append(self.element(row) | {"power": _drawn(row, row["p0"], row["q0"])})
        for key, bus in self.sections.items():  # what a state estimator could not assign to any load
            if power := complex(*(_first_known(bus[f"fictitious_{x}0"], 0) for x in "pq")):
                name = bus["name"] or key
                load = {"place": f"bus {name}", "name": "fictitious", "power": power / BASE_MVA}
                if key in self.section_nodes:
                    self.out.loads.append(load | {"node": self.section_nodes[key]})
                    self.out.mention("Fictitious injections are loads, at", name)
                else:
                    self.out.stated.left_out.append(f"the fictitious injection at {name}")
        for row in self.table("shunt_compensators"):
            shunt = self.element(row)
            siemens = complex(_first_known(row["g"], 0), row["b"])
            self.out.shunts.append(shunt | {"admittance": siemens * shunt["kv"] ** 2 / BASE_MVA})
        for row in self.table("grounds"):
            self.out.mention("Earthing points were left out", row["name"] or row["id"])

    def add_boundaries(self) -> None:
        halves = {row["id"]: row for row in self.table("boundary_lines")}
        for tie in self.table("tie_lines"):
            one, other = (halves.pop(tie[f"boundary_line{side}_id"]) for side in "12")
            ends = (
                self.element(one, from_="") | self.element(other, to_="") | {"name": tie["name"] or tie["id"]}
            )
            near, far = (complex(half["g"], half["b"]) for half in (one, other))
            ohms = complex(one["r"] + other["r"], one["x"] + other["x"])
            self.out.branches.append(self.branch(ends, ohms, near, far))
        generation = {row["id"]: row for row in self.table("boundary_lines_generation")}
        for row in halves.values():
            load, made = self.element(row), generation.get(row["id"], {})
            beyond = complex(
                *(_first_known(row[f"{x}0"], 0) - _first_known(made.get(f"target_{x}", 0), 0) for x in "pq")
            )
            squared = (load["kv"] * self.out.nodes[load["node"]].get("vm", 1)) ** 2
            sent = beyond
            for _ in range(10):  # the line's losses depend on the current, which depends on them
                sent = beyond + complex(row["r"], row["x"]) * abs(sent) ** 2 / squared
            sent += complex(row["g"], -row["b"]) * squared
            self.out.loads.append(load | {"power": _drawn(row, sent.real, sent.imag), "is_demand": False})
            self.out.mention("Lines to the boundary are fixed injections", load["name"])

    def add_converters(self) -> None:
        stations = {
            row["id"]: row for kind in ("lcc", "vsc") for row in self.table(f"{kind}_converter_stations")
        }
        scheduled = dict.fromkeys(stations, 0.0)
        for line in self.table("hvdc_lines"):
            sides = "12" if line["converters_mode"].startswith("SIDE_1_RECTIFIER") else "21"
            rectifier, inverter = (stations[line[f"converter_station{side}_id"]] for side in sides)
            if rectifier["connected"] and inverter["connected"]:
                sent = line["target_p"] * (1 - rectifier["loss_factor"] / 100)
                arriving = sent - line["r"] * (sent / line["nominal_v"]) ** 2
                scheduled[rectifier["id"]] = line["target_p"]
                scheduled[inverter["id"]] = -arriving * (1 - inverter["loss_factor"] / 100)
            self.out.mention("HVDC lines are fixed injections", line["name"] or line["id"])
        for key, row in stations.items():
            p = scheduled[key]
            q = (
                abs(p * math.tan(math.acos(row["power_factor"])))
                if "power_factor" in row
                else -row["target_q"]
            )
            drawn = _drawn(row, p, q)
            if row.get("voltage_regulator_on"):
                self.add_unit(row, -1j * drawn.imag, True, row["min_q_at_target_p"], row["max_q_at_target_p"])
                drawn = complex(drawn.real)
            load = {"power": drawn, "is_demand": False, "estimated": math.isnan(row["p"])}
            self.out.loads.append(self.element(row) | load)
        for row in self.table("voltage_source_converters"):
            drawn = complex(*(_first_known(row[f"{x}_ac"], row[f"target_{x}"], 0) for x in "pq")) / BASE_MVA
            node = self.section_nodes.get(row["bus_breaker_bus1_id"])
            name = row["name"] or row["id"]
            if node is None:
                self.out.stated.left_out.append(f"converter {name}")
                continue
            load = {
                "node": node,
                "open": not row["connected1"],
                "name": name,
                "power": drawn,
                "is_demand": False,
            }
            self.out.loads.append(load)
            self.out.mention("DC grids were left out, and their converters are fixed injections", name)


def _choose_slacks(out: Builder) -> None:
    """Each island's slack is a generator at the bus that the file names, or at angle 0, or its largest."""
    buses = {bus["number"]: bus for bus in (*out.buses, *out.stars)}
    island = live_islands(out)

    def merit(unit: Row) -> tuple[object, ...]:
        bus = buses[unit["bus"]]
        return bus["is_slack"], unit["p_max"] > 0, unit["regulates"], bus.get("va") == 0, unit["p_max"]

    running = (unit for unit in reversed(out.generators) if unit.get("in_service", True))
    chosen = {island[unit["bus"]]: unit for unit in sorted(running, key=merit)}
    named = {number for number, bus in buses.items() if bus.pop("is_slack", False)}
    for unit in chosen.values():
        bus = buses[unit["bus"]]
        bus["is_slack"] = True
        unit["unscheduled"] = unit["power"].real == 0 and unit["p_max"] > 0 and "vm" not in bus
        if bus["number"] not in named:
            out.mention("The file names no slack, so it is taken to be", unit["name"])
        if not unit["regulates"]:
            unit.update(regulates=True, regulated_bus=-1, setpoint=bus.get("vm", 1.0))
            out.mention("Slack generators were made to hold their stored voltage", unit["name"])
