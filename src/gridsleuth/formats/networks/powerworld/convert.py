"""An auxiliary file's objects as a network."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from gridsleuth.formats.networks.builder import Builder, Row, plausible_reactance, power_factor_limits
from gridsleuth.formats.networks.draft import Draft, check_base
from gridsleuth.formats.networks.powerworld.sections import AS_RAW, Item, read_sections
from gridsleuth.model.errors import InputError

_DC = ("dctransmissionline", "vscdcline", "mtdcrecord", "mtdcconverter")
_SWITCHES = {"breaker", "disconnect", "zbr", "fuse", "load break disconnect"}
_FROM, _TO = "BusNum BusNumFrom BusName_NomVolt", "BusNum:1 BusNumTo BusName_NomVolt:1"
_CIRCUIT = "LineCircuit Circuit"
_IDS = {"load": "LoadID ID", "gen": "GenID ID", "shunt": "ShuntID ID"}
_CORRECTION_POINTS = 100

Key = tuple[object, ...]


def read_aux(text: str) -> Draft:
    return _Case(read_sections(text)).out.draft()


def _merged(keyed: Iterable[tuple[Key, Item]]) -> dict[Key, Item]:
    """An export spreads one object's fields over several sections, and a later value replaces an earlier."""
    merged: dict[Key, Item] = {}
    for key, item in keyed:
        merged.setdefault(key, item).fields.update(item.fields)
    return merged


class _Case:
    def __init__(self, items: defaultdict[str, list[Item]]) -> None:
        self.items = items
        if links := [item for kind in _DC for item in items.get(kind, [])]:
            raise InputError("DC lines are not read from an auxiliary file", AS_RAW, place=links[0].place)
        self.out = Builder("PowerWorld", 100.0)
        self.out.base_mva = self.base = self._base_mva()
        self.buses: dict[int, Row] = {}
        self.labels: dict[str, int] = {}
        self.stations = {item.text("SubNum Number"): item for item in self._take("substation")}
        self.tables = {item.text("XFCorTableNum Number"): item for item in self._take("xfcorrection")}
        for item in _merged(((bus.whole("BusNum Number"),), bus) for bus in self._take("bus")).values():
            self._add_bus(item)
        for kind, add in (("load", self._add_load), ("gen", self._add_gen), ("shunt", self._add_shunt)):
            keyed = (
                ((self._bus(item, _FROM), item.text(_IDS[kind], "1")), item) for item in self._take(kind)
            )
            for (bus, label), item in _merged(keyed).items():
                add(item, {"place": item.place, "bus": bus}, str(label))
        self._add_branches()
        for item in self._take("3wxformer"):
            self._mark_star(item)
        self._set_legs_apart()
        self.out.stated.left_out += [f"the D-FACTS device of {item.place}" for item in self._take("dfacts")]
        for rows in filter(None, items.values()):
            self.out.mention("Other records were left out", f"{rows[0].kind} ({len(rows)})")

    def _take(self, kind: str) -> list[Item]:
        return self.items.pop(kind, [])

    def _base_mva(self) -> float:
        stated = [(item, "MVABase") for item in self._take("sim_solution_options") if item.text("MVABase")]
        for item in self._take("sim_solution_options_value"):
            if item.text("VariableName Option").lower() == "mvabase":
                stated.append((item, "ValueField Value"))
        if not stated:
            self.out.notes.append("The file states no system base; it is taken as 100 MVA.")
            return 100.0
        item, names = stated[-1]
        return check_base(item.number(names), item.place)

    def _bus(self, item: Item, names: str) -> int:
        """By its number, or by its name and voltage."""
        text = item.text(names)
        number = self.labels[text] if text in self.labels else item.whole(names)
        if number not in self.buses:
            raise item.error(f"bus {number} is not among the buses")
        return number

    def _add_bus(self, item: Item) -> None:
        number, kv = item.whole("BusNum Number"), item.number("BusNomVolt NomkV", 0)
        station = self.stations.get(item.text("SubNum SubNumber", "-"), item)
        bus = {
            "place": item.place,
            "number": number,
            "name": item.text("BusName Name"),
            "base_kv": kv,
            "vm": item.number("BusPUVolt Vpu", item.number("BusKVVolt kV", 0) / kv if kv > 0 else 0),
            "va": math.radians(item.number("BusAngle Vangle", 0)),
            "area": item.whole("AreaNum AreaNumber", 1),
            "is_slack": item.flag("BusSlack Slack", item.text("BusCat").lower() == "slack"),
            "in_service": item.flag("BusStatus Status", True),
        }
        for axis in ("latitude", "longitude"):
            bus[axis] = item.number(f"{axis} {axis}:1", station.number(axis, math.nan))
        self.out.buses.append(bus)
        self.buses[number] = bus
        if label := item.text("BusName_NomVolt NameNomkV"):
            self.labels[label] = number
        if admittance := item.pair("BusG:1 NomG", "BusB:1 NomB"):
            self.out.shunts.append({"place": item.place, "bus": number, "admittance": admittance / self.base})

    def _add_load(self, item: Item, row: Row, label: str) -> None:
        if item.text("LoadSMW SMW LoadIMW IMW LoadZMW ZMW"):
            power, current, admittance = (
                item.pair(f"Load{part}MW {part}MW", f"Load{part}MVR {part}Mvar") / self.base for part in "SIZ"
            )
            row.update(current=current, admittance=admittance)
        else:
            power = complex(item.number("LoadMW MW"), item.number("LoadMVR Mvar", 0)) / self.base
        if item.flag("DistStatus", False) and (embedded := item.pair("DistMWInput", "DistMvarInput")):
            power -= embedded / self.base
            self.out.mention("Distributed generation is netted with the load at buses", row["bus"])
        elif mw := item.number("LoadMW MW", 0):
            row["stated_mw"] = mw
        row.update(name=label, power=power, in_service=item.flag("LoadStatus Status", True))
        self.out.loads.append(row)

    def _add_gen(self, item: Item, row: Row, label: str) -> None:
        power = complex(
            item.number("GenMWSetPoint MWSetPoint GenMW MW"),
            item.number("GenMvrSetPoint MvarSetPoint GenMVR Mvar", 0),
        )
        is_slack, rating = self.buses[row["bus"]]["is_slack"], item.number("GenMVABase MVABase", 0)
        limits = item.number("GenMVRMin MvarMin", -math.inf), item.number("GenMVRMax MvarMax", math.inf)
        mode = item.text("GenWindControlMode WindContMode").lower()
        is_fixed = mode.startswith("constant")
        if is_fixed or mode.startswith("boundary"):
            factor = item.number("GenWindPowerFactor WindContModePF", 1)
            limits = power_factor_limits(power.real, factor, is_fixed) or limits
        remote = item.whole("GenRegNum RegBusNum", 0)
        row.update(
            unit=label,
            power=power / self.base,
            setpoint=item.number("GenVoltSet VoltSet", self.buses[row["bus"]]["vm"] or 1),
            regulates=is_slack or (item.flag("GenAVRAble AVR", True) and not is_fixed),
            regulated_bus=remote if remote and not is_slack else -1,
            q_min=limits[0] / self.base,
            q_max=limits[1] / self.base,
            p_max=item.number("GenMWMax MWMax", math.inf) / self.base,
            rating=rating / self.base,
            reactance=plausible_reactance(
                item.number("GenZX GenX", 0), rating, power, item.number("GenStepX StepX", 0)
            ),
            in_service=item.flag("GenStatus Status", True),
        )
        self.out.generators.append(row)

    def _add_shunt(self, item: Item, row: Row, label: str) -> None:
        admittance = self._admittance(item, "SSNMW MWNom ShuntMW", "SSNMVR MvarNom ShuntMVR")
        on = item.flag("SSStatus Status ShuntStatus", True)
        self.out.shunts.append(row | {"name": label, "admittance": admittance, "in_service": on})

    def _admittance(self, item: Item, mw: str, mvar: str) -> complex:
        if conductance := item.number(mw, 0):
            self.out.mention("The MW of shunts are taken as consumed", item.place)
        return complex(conductance, item.number(mvar)) / self.base

    def _branch_key(self, item: Item) -> Key:
        return *sorted((self._bus(item, _FROM), self._bus(item, _TO))), item.text(_CIRCUIT, "1")

    def _add_branches(self) -> None:
        for item in self.items["transformer"]:
            item.fields["linexfmr"] = "yes"
        items = _merged(
            (self._branch_key(item), item) for item in self._take("branch") + self._take("transformer")
        )
        shunts = defaultdict(list)
        for shunt in self._take("lineshunt"):
            if self._branch_key(shunt) not in items:
                raise shunt.error("its branch is not in the file")
            shunts[self._branch_key(shunt)].append(shunt)
        for key, item in items.items():
            try:
                row = self._branch(item)
            except ArithmeticError:
                raise item.error("a base or a ratio is zero, or out of range") from None
            if key not in shunts:  # otherwise these are their sums
                row["from_shunt"] += item.pair("LineShuntMW", "LineShuntMVR") / self.base
                row["to_shunt"] += item.pair("LineShuntMW:1", "LineShuntMVR:1") / self.base
            for shunt in shunts[key]:
                end = "from" if self._bus(shunt, "BusNum:2 BusNumLoc") == row["from_bus"] else "to"
                if shunt.flag("LineShuntStatus Status", True):
                    row[f"{end}_shunt"] += self._admittance(
                        shunt, "LineShuntMW:3 MWNom", "LineShuntMVR:3 MvarNom"
                    )
            self.out.branches.append(row)

    def _branch(self, item: Item) -> Row:
        ends = self._bus(item, _FROM), self._bus(item, _TO)
        device = item.text("BranchDeviceType").lower()
        # A transformer's values may be given on its own MVA and kV bases, behind a fixed tap at each end.
        near, far = (
            item.number(names, 0) / kv or 1.0 if (kv := self.buses[bus]["base_kv"]) else 1.0
            for bus, names in zip(
                ends, ("XFNominalKV XFNomkVbaseFrom", "XFNominalKV:1 XFNomkVbaseTo"), strict=True
            )
        )
        far *= item.number("XFFixedTap:1 TapFixedTo", 1)
        size = item.number("XFMVABase", self.base) / self.base

        def on_system_base(names: str, own_names: str, factor: float) -> float:
            return item.number(names) if item.text(names) else item.number(own_names, 0) * factor

        if not item.text("LineX X LineX:1 Xxfbase"):
            raise item.error("the reactance, LineX or X, is missing")
        scale = far**2 / size
        impedance = complex(
            on_system_base("LineR R", "LineR:1 Rxfbase", scale),
            on_system_base("LineX X", "LineX:1 Xxfbase", scale),
        )
        own_tap = item.number("LineTap:1 Tapxfbase", 1) + item.number("XFFixedTap TapFixedFrom", 1) - 1
        tap = item.number("LineTap Tap LineXFRatio", own_tap * near / far) or 1.0
        degrees = item.number("LinePhase Phase", 0)
        conductance = on_system_base("LineG G", "LineG:1 Gxfbase", 1 / scale) / 2
        magnetising = complex(
            on_system_base("XfrmerMagnetizingG Gmag", "XfrmerMagnetizingG:1 Gmagxfbase", size / near**2),
            on_system_base("XfrmerMagnetizingB Bmag", "XfrmerMagnetizingB:1 Bmagxfbase", size / near**2),
        )
        if device in _SWITCHES:
            self.out.couplings.append(ends)
            self.out.mention("Breakers and disconnectors are branches", f"{ends[0]}-{ends[1]}")
        is_bypassed = item.flag("SeriesCapStatus ByPass", False)
        return {
            "place": item.place,
            "from_bus": ends[0],
            "to_bus": ends[1],
            "circuit": item.text(_CIRCUIT, "1"),
            "impedance": 0j if is_bypassed else impedance * self._correction(item, tap, degrees),
            "charging": on_system_base("LineC B", "LineC:1 Bxfbase", 1 / scale),
            "from_shunt": magnetising + conductance / tap**2,
            "to_shunt": conductance,
            "tap": tap,
            "shift": math.radians(degrees),
            "is_transformer": item.flag("LineXfmr", "transformer" in device) or (tap, degrees) != (1, 0),
            "rating": item.number("LineAMVA LimitMVAA", 0) / self.base,
            "in_service": item.flag("LineStatus Status", True),
        }

    def _correction(self, item: Item, tap: float, degrees: float) -> float:
        if not (number := item.whole("XFTableNum ImpCorrTable", 0)):
            return 1
        table = self.tables.get(str(number), Item("", {}, ""))
        points = sorted(
            (table.number(f"XFCorTap{at} Tap{at}", 0), factor)
            for at in ("", *(f":{k}" for k in range(1, _CORRECTION_POINTS)))
            if (factor := table.number(f"XFCorFactor{at} Value{at}", 0))
        )
        if not points:
            self.out.mention("Impedance correction was left out where the table is missing", item.place)
            return 1
        taps, factors = zip(*points, strict=True)
        return float(np.interp(degrees if taps[0] <= 0 or taps[-1] > 2 else tap, taps, factors))

    def _mark_star(self, item: Item) -> None:
        """PowerWorld keeps a three-winding transformer as a star bus and three branches."""
        star = item.text("BusNum3W:3 BusNumStar BusIdentifier:3 BusIdentifierStar")
        number = int(star) if star.isdecimal() and len(star) < 16 else self.labels.get(star)
        if number not in self.buses:
            cause = "this three-winding transformer's star bus is not among the buses"
            raise InputError(cause, AS_RAW, place=item.place)
        self.buses[number].update(is_star=True, place=item.place, windings=0)

    def _set_legs_apart(self) -> None:
        others = []
        for row in self.out.branches:
            star = next(
                (bus for end in ("from_bus", "to_bus") if "windings" in (bus := self.buses[row[end]])), None
            )
            if star:
                star["windings"] += 1
                self.out.legs.append(row)
            else:
                others.append(row)
        self.out.branches = others
        for bus in self.out.buses:
            if bus.get("windings", 3) != 3:
                cause = "this three-winding transformer's windings are not among the branches"
                raise InputError(cause, AS_RAW, place=bus["place"])
