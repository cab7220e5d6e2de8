"""PSS/E's HVDC lines, FACTS devices and induction machines, as injections at their schedules.

A RAW file does not store what these devices do in its solution, so each row is marked as estimated.
"""

import math
from typing import Any

from gridsleuth.formats.networks.builder import Row
from gridsleuth.formats.networks.psse.records import Record
from gridsleuth.formats.networks.psse.study import Study

_BLOCKED, _CURRENT_CONTROL = 0, 2
_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2
_BYPASSED, _FIXED_IMPEDANCE = 2, 3
_MOTOR_POWER_FACTOR = 0.9
_BRIDGE_FIELDS = ("ip", "nb", "anmx", "anmn", "rc", "xc", "ebas", "tr", "tap")
_CONVERTER_FIELDS = ("ib", "nbrdg", "angmx", "angmn", "rc", "xc", "ebas", "tr", "tap")


def _inject(study: Study, record: Record, letter: str, bus: Row, drawn_mva: complex, on: bool) -> Row:
    name = f"{record.kind} {record.text('name')}".strip()
    row = {"place": record.place, "bus": bus["number"], "power": drawn_mva / study.base, "name": name}
    row.update(in_service=on, is_demand=False, estimated=True)
    study.out.loads.append(row)
    return study.register(row, letter, record.text("name"), bus["number"])


def _regulate(study: Study, record: Record, letter: str, bus: Row, **columns: Any) -> None:
    """A converter that holds a voltage acts as a condenser."""
    row = {"place": record.place, "bus": bus["number"], "power": 0j, "p_max": 0.0, "estimated": True}
    unit = f"{letter}{len(study.out.generators) + 1}"
    row.update(columns, name=f"{record.kind} {record.text('name')}", unit=unit)
    study.out.generators.append(study.register(row, letter, record.text("name"), bus["number"]))
    study.out.mention("Converters that hold a voltage are generators of reactive power, at buses", row["bus"])


def _bridge_power(record: Record, fields: list[str], vm: float, kv: float, ka: float) -> complex:
    """What a line-commutated converter draws, in MVA. An inverter's current is negative."""
    _, bridges, most, least, resistance, reactance, base_kv, ratio, tap = fields
    count = record.positive(bridges, 1)
    internal = kv + 2 * count * record.number(resistance, 0) * ka
    if not ka or internal <= 0:
        return 0j
    # Vd = Vd0·cos(a) − drop, with the tap changer keeping the angle a within its limits.
    drop = 3 / math.pi * count * abs(record.number(reactance, 0) * ka)
    valve_kv = (vm or 1) * record.positive(base_kv, 1) * record.positive(ratio, 1) / record.positive(tap, 1)
    cosine = (internal + drop) / (3 * math.sqrt(2) / math.pi * count * valve_kv)
    limits = (
        math.cos(math.radians(record.number(name, default))) for name, default in ((most, 90), (least, 5))
    )
    cosine = min(max(cosine, next(limits), 0.1), max(next(limits), 0.1))
    start, end = math.acos(cosine), math.acos(cosine * (internal - drop) / (internal + drop))
    tangent = math.tan(start)
    if end - start > 1e-6:
        overlap = 2 * (end - start) + math.sin(2 * start) - math.sin(2 * end)
        tangent = overlap / (math.cos(2 * start) - math.cos(2 * end))
    return complex(internal * ka, abs(internal * ka) * tangent)


def add_two_terminal_dc(study: Study, record: Record) -> None:
    mode, demand = record.code("mdc", 0, 0, 2), record.number("setvl", 0)
    scheduled, line, compounding = (record.number(name, 0) for name in ("vschd", "rdc", "rcomp"))
    # VSCHD is the inverter's voltage plus RCOMP·I. A negative demand is power at the inverter.
    slope = line - compounding if demand > 0 else -compounding
    if mode == _CURRENT_CONTROL:
        ka = abs(demand) / 1000
    elif mode == _BLOCKED or scheduled <= 0:
        ka = 0.0
    else:
        ka = 2 * abs(demand) / (scheduled + math.sqrt(max(scheduled**2 + 4 * slope * abs(demand), 0)))
    inverter_kv = scheduled - compounding * ka
    for end, kv, current in (("r", inverter_kv + line * ka, ka), ("i", inverter_kv, -ka)):
        bus = study.bus(record, f"ip{end}")
        drawn = _bridge_power(record, [name + end for name in _BRIDGE_FIELDS], bus["vm"], kv, current)
        _inject(study, record, "D", bus, drawn, mode != _BLOCKED)
    study.out.mention("HVDC lines are fixed injections", record.text("name"))


def add_multi_terminal_dc(study: Study, record: Record) -> None:
    """Each pole's voltage-holding converter takes what the others leave, with no line losses."""
    mode = record.code("mdc", 0, 0, 2)
    converters = study.dc_converters.get(record.text("name"), [])
    for holder_field, is_negative in (("vconv", False), ("vconvn", True)):
        pole = [each for each in converters if (each.whole("cnvcod", 1) < 0) == is_negative]
        holder = next((each for each in pole if each.bus("ib") == record.bus(holder_field, 0)), None)
        if pole and holder is None and mode != _BLOCKED:
            raise record.error(f"{holder_field.upper()} is not the bus of one of its converters")
        kv = abs(holder.number("setvl", 0)) if holder else 0.0
        to_ka = 1 / 1000 if mode == _CURRENT_CONTROL else 1 / (kv or math.inf)
        currents = [0 if each is holder else each.number("setvl", 0) * to_ka for each in pole]
        for converter, ka in zip(pole, currents, strict=True):
            bus, current = study.bus(converter, "ib"), -sum(currents) if converter is holder else ka
            drawn = _bridge_power(converter, list(_CONVERTER_FIELDS), bus["vm"], kv, current)
            _inject(study, record, "N", bus, drawn, mode != _BLOCKED)
    study.out.mention("HVDC lines are fixed injections", record.text("name"))


def add_vsc_dc(study: Study, record: Record) -> None:
    types = {end: record.code(f"type{end}", 0, 0, 2) for end in "12"}
    on = record.code("mdc", 1, 0, 1) == 1 and all(types.values())
    delivered = dict.fromkeys("12", 0.0)  # MW into the AC network
    if on:
        if sorted(types.values()) != [_HOLDS_DC_VOLTAGE, _HOLDS_POWER]:
            raise record.error("one converter must hold the DC voltage and the other the power")
        holder, other = sorted(types, key=types.__getitem__)
        delivered[other] = record.number(f"dcset{other}", 0)
        ka = abs(delivered[other] / record.positive(f"dcset{holder}", math.inf))
        losses = record.number("rdc", 0) * ka**2
        for end in "12":
            kilowatts = record.number(f"aloss{end}", 0) + record.number(f"bloss{end}", 0) * 1000 * ka
            losses += max(kilowatts, record.number(f"minloss{end}", 0)) / 1000
        delivered[holder] = -delivered[other] - losses
    for end, power in delivered.items():
        bus, setting = study.bus(record, f"ibus{end}"), record.number(f"acset{end}", 1)
        holds_voltage = record.code(f"mode{end}", 1, 1, 2) == 1
        tangent = 0 if holds_voltage or not 0 < abs(setting) <= 1 else math.tan(math.acos(setting))
        _inject(study, record, "V", bus, -complex(power, power * tangent), on)
        if holds_voltage and on:
            limits = {
                f"q_{side}": record.number(f"{side}q{end}", sign * 9999) / study.base
                for side, sign in (("min", -1), ("max", 1))
            }
            remote = study.regulated_bus(record, f"vsreg{end}")
            _regulate(study, record, "V", bus, setpoint=setting, regulated_bus=remote, **limits)
    study.out.mention("HVDC lines are fixed injections", record.text("name"))


def add_facts(study: Study, record: Record) -> None:
    mode, sending = record.code("mode", 1, 0, 8), study.bus(record, "ibus")
    if record.bus("jbus", 0):
        receiving = study.bus(record, "jbus")
        if mode in (_BYPASSED, _FIXED_IMPEDANCE):
            impedance = record.pair("set1", "set2") if mode == _FIXED_IMPEDANCE else 0j
            row = {"place": record.place, "from_bus": sending["number"], "to_bus": receiving["number"]}
            study.out.branches.append(
                row | {"impedance": impedance, "circuit": "FD", "name": record.text("name")}
            )
            study.out.mention("Series FACTS devices of fixed impedance are branches", record.text("name"))
        else:
            flow = record.pair("pdes", "qdes")
            _inject(study, record, "A", sending, flow, mode != 0)
            _inject(study, record, "A", receiving, -flow, mode != 0)
            study.out.mention("Series FACTS devices are fixed injections", record.text("name"))
    if (limit := record.number("shmx", 9999) / study.base) > 0:
        control = {
            "setpoint": record.number("vset", 1),
            "regulated_bus": study.regulated_bus(record, "fcreg"),
        }
        _regulate(study, record, "A", sending, q_min=-limit, q_max=limit, in_service=mode != 0, **control)


def add_induction_machine(study: Study, record: Record) -> None:
    power, bus = record.number("pset", 0), study.bus(record, "ibus")
    record.fields["name"] = record.text("imid", "1")
    drawn = complex(power, abs(power) * math.tan(math.acos(_MOTOR_POWER_FACTOR)))
    _inject(study, record, "I", bus, drawn, record.in_service)["is_demand"] = power > 0
    note = f"Induction machines are loads scheduled at PSET and power factor {_MOTOR_POWER_FACTOR}, at buses"
    study.out.mention(note, bus["number"])
