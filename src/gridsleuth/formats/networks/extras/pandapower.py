"""A pandapower `net` as our network. pandapower itself works out the branches' equivalent circuits."""

import json
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridsleuth.formats.networks.builder import Builder, Row, plausible_reactance
from gridsleuth.formats.networks.draft import MAX_PARALLEL, Draft, check_base
from gridsleuth.formats.networks.extras import refusing, require
from gridsleuth.formats.networks.extras.pandapower_curves import at_present_taps
from gridsleuth.formats.networks.matpower import COLUMNS
from gridsleuth.formats.networks.nodes import complete_voltages, fuse_nodes, pi_section, schedule_slacks
from gridsleuth.model.errors import InputError

REMEDY = "Check that `pandapower.runpp` accepts it, and save it again with `pandapower.to_json`."

# For each table of branches, its buses' columns and the code by which a switch refers to it.
_BRANCHES = {
    "line": (("from_bus", "to_bus"), "l"),
    "trafo": (("hv_bus", "lv_bus"), "t"),
    "impedance": (("from_bus", "to_bus"), ""),
    "trafo3w": (("hv_bus", "mv_bus", "lv_bus"), "t3"),
}
_NOT_BREAKERS = ("DS",)
_USUAL_ALPHA = 4e-3  # per kelvin, of a conductor's resistance


def read_net(net: Any) -> Draft:
    pandapower = require("pandapower", "a pandapower network")
    with refusing("pandapower", REMEDY), warnings.catch_warnings(action="ignore"):
        converter = _Converter(net, Builder("pandapower", check_base(float(net["sn_mva"]))))
        converter.add_buses()
        converter.add_switches()
        converter.add_branches(_equivalent_circuits(pandapower, net) if len(net["bus"]) else {})
        converter.add_generators()
        converter.add_loads()
        converter.add_shunts()
        converter.add_converters()
        converter.list_the_rest()
        fuse_nodes(converter.out)
        schedule_slacks(converter.out)
        complete_voltages(converter.out)
        return converter.out.draft()


def _equivalent_circuits(pandapower: Any, net: Any) -> dict[str, list[Row]]:
    """By table, each branch's per-unit columns, worked out on a copy with everything in service."""
    bare = pandapower.create_empty_network(sn_mva=net["sn_mva"], f_hz=net["f_hz"])
    for name in ("bus", *_BRANCHES):
        bare[name] = at_present_taps(net, name).assign(in_service=True)
        if "parallel" in bare[name]:  # each circuit becomes a branch of its own
            bare[name]["parallel"] = 1
    if "trafo_characteristic_table" in net:
        bare["trafo_characteristic_table"] = net["trafo_characteristic_table"].copy()
    pandapower.create_ext_grid(bare, bare.bus.index[0])
    saved = net.get("user_pf_options", {})
    options = {name: saved[name] for name in ("trafo_model", "calculate_voltage_angles") if name in saved}
    # `to_ppc` does not take these two options of `runpp`.
    if "trafo3w_losses" in saved and "loss_side" not in bare.trafo3w:
        bare.trafo3w["loss_side"] = saved["trafo3w_losses"].lower()
    if saved.get("consider_line_temperature") and "temperature_degree_celsius" in bare.line:
        warming = (bare.line["temperature_degree_celsius"] - 20) * bare.line.get("alpha", _USUAL_ALPHA)
        bare.line["r_ohm_per_km"] *= 1 + warming.fillna(0)
    to_ppc = require("pandapower.converter.pypower", "a pandapower network").to_ppc
    case = to_ppc(bare, init="flat", mode="pf", check_connectivity=False, **options)
    rows = case["branch"].real.tolist()
    # What MATPOWER's columns cannot hold comes apart, and only where it is not all zero.
    g, g_more, b_more, r_more, x_more = (
        np.real(case.get(f"branch_{name}", np.zeros(len(rows)))).tolist()
        for name in ("g", "g_asym", "b_asym", "r_asym", "x_asym")
    )
    circuits: dict[str, list[Row]] = {}
    for name, (first, last) in bare["_pd2ppc_lookups"]["branch"].items():
        circuits[name] = []
        for at in range(first, last):
            row = dict(zip(COLUMNS["branch"].split(), rows[at], strict=False))
            near = complex(g[at], row["BR_B"]) / 2
            far = near + complex(g_more[at], b_more[at]) / 2
            impedance = complex(row["BR_R"], row["BR_X"])
            circuit = pi_section(impedance, near, far, row["TAP"] or 1.0, name.startswith("trafo"))
            circuit.update(shift=math.radians(row["SHIFT"]), is_lopsided=bool(r_more[at] or x_more[at]))
            circuits[name].append(circuit)
    return circuits


class _Converter:
    def __init__(self, net: Any, out: Builder) -> None:
        self.net, self.out, self.base = net, out, out.base_mva
        self.options = net.get("user_pf_options", {})
        self.nodes: dict[int, int] = {}
        # By element, bus and parallel circuit, the node beyond the last switch.
        self.switched_ends: dict[tuple[str, int, int, int], int] = {}
        self.tables_read = {"characteristic"}

    def rows(self, name: str) -> Iterator[Row]:
        """A table's rows without their missing values, each with its results under `res_` names."""
        self.tables_read.add(name)
        if name not in self.net:
            return
        table, results = self.net[name], self.net.get(f"res_{name}")
        if results is not None and len(results):
            table = table.join(results.add_prefix("res_"))
        known = table.notna().to_numpy().tolist()
        for index, values, flags in zip(
            table.index.tolist(), table.to_numpy(object).tolist(), known, strict=True
        ):
            row = {
                column: value
                for column, value, flag in zip(table.columns, values, flags, strict=True)
                if flag
            }
            yield row | {"index": index, "place": f"`{name}` index {index}", "name": str(row.get("name", ""))}

    def node(self, row: Row, column: str) -> int:
        if row.get(column) not in self.nodes:
            raise InputError(f"bus {row.get(column)} is not among the buses", REMEDY, place=row["place"])
        return self.nodes[row[column]]

    def device(self, row: Row, column: str = "bus") -> Row:
        in_service = bool(row.get("in_service", True))
        return {
            "place": row["place"],
            "name": row["name"],
            "node": self.node(row, column),
            "in_service": in_service,
        }

    def power(self, row: Row, p: str = "p_mw", q: str = "q_mvar") -> complex:
        return complex(row.get(p, math.nan), row.get(q, 0)) * float(row.get("scaling", 1)) / self.base

    def add_buses(self) -> None:
        for row in self.rows("bus"):
            node = {"place": row["place"], "number": row["index"], "name": row["name"], "label": row["name"]}
            node.update(
                base_kv=row["vn_kv"], in_service=bool(row["in_service"]), is_busbar=row.get("type") == "b"
            )
            if "res_vm_pu" in row and "res_va_degree" in row:
                node.update(vm=row["res_vm_pu"], va=math.radians(row["res_va_degree"]))
            self.nodes[row["index"]] = self.out.add_node(**node, **_position(row.get("geo")))

    def add_switches(self) -> None:
        for row in self.rows("switch"):
            near, closed = self.node(row, "bus"), bool(row["closed"])
            if row["et"] == "b":
                far = self.node(row, "element")
                closed = closed and all(self.out.nodes[end]["in_service"] for end in (near, far))
                if closed and (ohms := row.get("z_ohm", 0)):
                    split = complex(self.options.get("switch_rx_ratio", 2), 1)
                    impedance = ohms * self.base / self.out.nodes[near]["base_kv"] ** 2 * split / abs(split)
                    branch = {"from_node": near, "to_node": far, "impedance": impedance}
                    self.out.branches.append(branch | {"place": row["place"], "name": row["name"]})
                    self.out.mention("Switches with an impedance are branches", row["place"])
                    continue
                self.add_switch(row, near, far, closed)
                continue
            for circuit in range(self.circuits(row["et"], row["element"])):
                end = row["et"], row["element"], row["bus"], circuit
                far = self.out.add_node(label=row["name"])
                self.add_switch(row, self.switched_ends.get(end, near), far, closed)
                self.switched_ends[end] = far

    def add_switch(self, row: Row, near: int, far: int, closed: bool) -> None:
        switch = {"from_node": near, "to_node": far, "closed": closed, "name": row["name"]}
        self.out.switches.append(switch | {"is_breaker": row.get("type") not in _NOT_BREAKERS})

    def circuits(self, code: str, index: int) -> int:
        """How many like circuits a line or transformer stands for."""
        name = {"l": "line", "t": "trafo"}.get(code)
        count = self.net[name].get("parallel", {}).get(index, 1) if name else 1
        if count not in range(1, MAX_PARALLEL + 1):
            remedy = f"It must be a whole number from 1 to {MAX_PARALLEL}."
            raise InputError(f"`parallel` is {count}", remedy, place=f"`{name}` index {index}")
        return int(count)

    def end(self, row: Row, code: str, column: str, prefix: str, circuit: int = 0) -> Row:
        node = self.node(row, column)
        is_dead = (
            code == "l" and not self.out.nodes[node]["in_service"]
        )  # a line stays charged from its far end
        node = self.switched_ends.get((code, row["index"], row[column], circuit), node)
        return {f"{prefix}node": node, f"{prefix}open": is_dead}

    def add_branches(self, circuits: dict[str, list[Row]]) -> None:
        switch_branches, self.out.branches = self.out.branches, []
        for name, (columns, code) in _BRANCHES.items():
            for at, row in enumerate(self.rows(name)):
                shared = {"place": row["place"], "name": row["name"], "in_service": bool(row["in_service"])}
                first = shared | circuits[name][at] | self.end(row, code, columns[0], "from_")
                if name == "trafo3w":  # high voltage to the star, then the star to each of the others
                    star = self.out.add_star(place=row["place"], name=row["name"])
                    first["to_shunt"] += self.star_losses(row)
                    self.out.legs.append(first | {"to_bus": star})
                    for side in (1, 2):
                        leg = shared | circuits[name][at + side * len(self.net[name])] | {"from_bus": star}
                        self.out.legs.append(leg | self.end(row, code, columns[side], "to_"))
                    continue
                kv = self.out.nodes[self.node(row, columns[0])]["base_kv"]
                mva = row.get("sn_mva", math.sqrt(3) * kv * row.get("max_i_ka", 0))
                rating = mva / self.base if math.isfinite(mva) else 0.0
                for circuit in range(self.circuits(code, row["index"])):
                    ends = self.end(row, code, columns[0], "from_", circuit)
                    ends |= self.end(row, code, columns[1], "to_", circuit)
                    self.out.branches.append(first | ends | {"rating": rating})
                    if circuit == 1:
                        self.out.mention("Each of the `parallel` circuits is a branch, in", row["place"])
                if first["is_lopsided"]:
                    self.out.mention(
                        "Impedances that differ by direction take the forward value", row["place"]
                    )
        self.out.branches += switch_branches

    def star_losses(self, row: Row) -> complex:
        """The no-load admittance, where it lies at the star point, as in nets from PowerFactory."""
        if self.options.get("trafo3w_losses", "").lower() != "star":
            return 0j
        mw, mva = row["pfe_kw"] / 1000, row["i0_percent"] / 100 * row["sn_hv_mva"]
        ratio = self.out.nodes[self.node(row, "hv_bus")]["base_kv"] / row["vn_hv_kv"]
        return complex(mw, -math.sqrt(max(mva**2 - mw**2, 0))) * float(ratio) ** 2 / self.base

    def add_unit(self, row: Row, power: complex, **columns: Any) -> Row:
        unit: Row = self.device(row) | {"power": power, "rating": row.get("sn_mva", 0) / self.base}
        unit.update(
            q_min=row.get("min_q_mvar", -math.inf) / self.base,
            q_max=row.get("max_q_mvar", math.inf) / self.base,
        )
        unit.update(p_max=row.get("max_p_mw", math.inf) / self.base, **columns)
        unit.update(reactance=plausible_reactance(row.get("xdss_pu", 0), unit["rating"], power))
        self.out.generators.append(unit)
        return unit

    def add_generators(self) -> None:
        for name in ("ext_grid", "gen"):
            for row in self.rows(name):
                is_slack = row["in_service"] and (name == "ext_grid" or row.get("slack"))
                scheduled = row.get("p_mw", 0) * row.get("scaling", 1)
                mw = row.get("res_p_mw", scheduled) if is_slack else scheduled
                unit = self.add_unit(
                    row, complex(mw, row.get("res_q_mvar", 0)) / self.base, setpoint=row["vm_pu"]
                )
                if is_slack:
                    unit["unscheduled"] = "res_p_mw" not in row
                    node = self.out.nodes[unit["node"]]
                    node.update(is_slack=True, va=node.get("va", math.radians(row.get("va_degree", 0))))
        for row in self.rows("sgen"):
            self.add_unit(row, self.power(row), regulates=False)

    def add_loads(self) -> None:
        loads = self.out.loads
        for row in self.rows("load"):
            total = self.power(row)
            current, admittance = (
                complex(
                    total.real * row.get(f"const_{kind}_p_percent", 0),
                    total.imag * row.get(f"const_{kind}_q_percent", 0),
                )
                / 100
                * self.options.get("voltage_depend_loads", True)
                for kind in "iz"
            )
            parts = {"power": total - current - admittance, "current": current, "admittance": admittance}
            stated = {"stated_mw": row["res_p_mw"]} if row.get("res_p_mw") else {}
            loads.append(self.device(row) | parts | stated)
        for row in self.rows("motor"):
            mw = (
                row["pn_mech_mw"] * row["loading_percent"] / row["efficiency_percent"] * row.get("scaling", 1)
            )
            loads.append(
                self.device(row) | {"power": mw * complex(1, math.tan(math.acos(row["cos_phi"]))) / self.base}
            )
        loads += [
            self.device(row) | {"power": self.power(row), "is_demand": False} for row in self.rows("storage")
        ]
        for name, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
            for row in self.rows(name):
                total = sum(self.power(row, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
                loads.append(self.device(row) | {"power": sign * total, "is_demand": sign > 0})
                self.out.mention("Unbalanced loads and generators count as balanced", row["place"])
        for name in ("ward", "xward"):
            for row in self.rows(name):
                parts = {
                    "power": self.power(row, "ps_mw", "qs_mvar"),
                    "admittance": self.power(row, "pz_mw", "qz_mvar"),
                }
                loads.append(self.device(row) | parts | {"is_demand": False})
                self.out.mention("Ward equivalents are injections", row["name"] or row["place"])
                if name == "xward":
                    self.add_source(row, row["vm_pu"])

    def add_source(self, row: Row, setpoint: float) -> None:
        """An extended Ward equivalent's voltage source, on a fictitious bus behind its impedance."""
        device = self.device(row)
        node = device.pop("node")
        kv, name = self.out.nodes[node]["base_kv"], row["name"] or row["place"]
        stored = (
            {"va": math.radians(row["res_va_internal_degree"])} if "res_va_internal_degree" in row else {}
        )
        bus = self.out.add_star(place=row["place"], name=name, base_kv=kv, vm=setpoint, **stored)
        impedance = complex(row["r_ohm"], row["x_ohm"]) * self.base / kv**2
        self.out.legs.append(device | {"from_node": node, "to_bus": bus, "impedance": impedance})
        unit = {"bus": bus, "power": 0j, "setpoint": setpoint, "p_max": 0.0, "estimated": True}
        self.out.generators.append(device | unit)

    def add_shunts(self) -> None:
        steps = {
            (row["id_characteristic"], row["step"]): row for row in self.rows("shunt_characteristic_table")
        }
        for row in self.rows("shunt"):
            shunt = self.device(row)
            kv = self.out.nodes[shunt["node"]]["base_kv"]
            if row.get("step_dependency_table"):
                drawn = self.power(steps[row["id_characteristic_table"], row["step"]])
            else:
                drawn = self.power(row) * row.get("step", 1)
            self.out.shunts.append(
                shunt | {"admittance": drawn.conjugate() * (kv / row.get("vn_kv", kv)) ** 2}
            )

    def add_converters(self) -> None:
        for row in self.rows("dcline"):
            sent = abs(row["p_mw"])
            arriving = sent * (1 - row["loss_percent"] / 100) - row["loss_mw"]
            for end, mw in zip(
                ("from", "to")[:: 1 if row["p_mw"] >= 0 else -1], (sent, -arriving), strict=True
            ):
                self.out.loads.append(
                    self.device(row, f"{end}_bus") | {"power": mw / self.base, "is_demand": False}
                )
                limits = {
                    f"{side}_q_mvar": row[key]
                    for side in ("min", "max")
                    if (key := f"{side}_q_{end}_mvar") in row
                }
                station = row | limits | {"bus": row[f"{end}_bus"], "max_p_mw": 0.0}
                self.add_unit(
                    station, -1j * row.get(f"res_q_{end}_mvar", 0) / self.base, setpoint=row[f"vm_{end}_pu"]
                )
            self.out.mention("HVDC lines are fixed injections that hold their buses' voltages", row["place"])
        for name in ("svc", "ssc"):
            for row in self.rows(name):
                power = -1j * row.get("res_q_mvar", 0) / self.base
                self.add_unit(
                    row | {"max_p_mw": 0.0}, power, setpoint=row["set_vm_pu"], regulates=row["controllable"]
                )
                self.out.mention("Static compensators are generators of reactive power", row["place"])
        for name, ends in (
            ("vsc", ("",)),
            ("vsc_stacked", ("",)),
            ("vsc_bipolar", ("",)),
            ("tcsc", ("from_", "to_")),
        ):
            for row in self.rows(name):
                for end in ends:
                    if row["in_service"] and f"res_p_{end}mw" not in row:
                        remedy = "Run `pandapower.runpp` first, so that the network holds its results."
                        raise InputError("this device's power is not stored", remedy, place=row["place"])
                    drawn = complex(row.get(f"res_p_{end}mw", 0), row.get(f"res_q_{end}mvar", 0)) / self.base
                    self.out.loads.append(
                        self.device(row, f"{end}bus") | {"power": drawn, "is_demand": False}
                    )
                self.out.mention(
                    "Converters and series compensators are fixed at their results", row["place"]
                )

    def list_the_rest(self) -> None:
        for name, table in self.net.items():
            is_data = hasattr(table, "columns") and not name.startswith(("_", "res_", "trafo_characteristic"))
            if not (is_data and len(table)) or name in self.tables_read:
                continue
            if "in_service" in table and {"bus", "from_bus", "hv_bus"} & set(table):
                self.out.stated.left_out.append(f"the `{name}` table ({len(table)})")
            else:
                self.out.mention("These tables were left out", f"{name} ({len(table)})")


def _position(geo: Any) -> Row:
    """A GeoJSON point, unless it is evidently a position on a diagram or a projected map."""
    try:
        longitude, latitude = map(
            float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        )
    except (TypeError, ValueError, KeyError):
        return {}
    return (
        {"longitude": longitude, "latitude": latitude}
        if abs(longitude) <= 180 and abs(latitude) <= 90
        else {}
    )
