"""PSS/E's records as a network."""

import math
from collections.abc import Callable
from itertools import pairwise

from gridsleuth.formats.networks.builder import Builder, Row, plausible_reactance, power_factor_limits
from gridsleuth.formats.networks.draft import Draft
from gridsleuth.formats.networks.nodes import balance_stars
from gridsleuth.formats.networks.psse import devices, transformers
from gridsleuth.formats.networks.psse.records import Case, Record
from gridsleuth.formats.networks.psse.study import ISOLATED, LOAD_BUS, SWING, Study
from gridsleuth.formats.networks.psse.substations import add_substations

_SETTINGS = {"general", "gauss", "newton", "adjust", "tysl", "solver", "rating"}
_NOT_EQUIPMENT = {"area", "zone", "iatrans", "owner", "droop", "ratingset"}
_READ_ELSEWHERE = {
    "impcor",
    "xfadjust",
    "ntermdcconv",
    "ntermdcbus",
    "ntermdclink",
    "sub",
    "subnode",
    "subswd",
    "subterm",
}


def convert(case: Case) -> Draft:
    study = Study(case, Builder(case.file_format, case.base_mva))
    study.out.notes += case.notes
    for table, add in _CONVERTERS.items():
        for record in case.tables[table]:
            try:
                add(study, record)
            except ArithmeticError:
                raise record.error("the values are too far out of range to work with") from None
    add_substations(study)
    balance_stars(study.out)  # VMSTAR has too few digits for a winding of nearly no impedance
    for table, records in case.tables.items():
        if table == "gne":  # their models are not in the file
            study.out.stated.left_out += [f"GNE device {record.text('name')}" for record in records]
        elif records and table not in {*_CONVERTERS, *_SETTINGS, *_READ_ELSEWHERE}:
            kind = "Records that hold no equipment" if table in _NOT_EQUIPMENT else "Tables that are not read"
            study.out.mention(f"{kind} were left out", f"{records[0].kind} ({len(records)})")
    draft = study.out.draft()
    draft.jumper_threshold = case.threshold
    return draft


def _add_bus(study: Study, record: Record) -> None:
    number, kind = record.bus("ibus"), abs(record.code("ide", LOAD_BUS, -2, ISOLATED)) or LOAD_BUS
    bus = {
        "place": record.place,
        "number": number,
        "name": record.text("name"),
        "base_kv": record.number("baskv", 0),
        "vm": record.number("vm", 1),
        "va": math.radians(record.number("va", 0)),
        "area": record.whole("area", 1),
        "kind": kind,
        "is_slack": kind == SWING,
        "in_service": kind != ISOLATED,
    }
    study.out.buses.append(bus)
    study.buses[number] = bus
    if record.pair("gl", "bl"):  # before revision 31 there are no fixed shunt records
        _add_fixed_shunt(study, record)
    if record.pair("pl", "ql"):  # and in revision 23 no load records
        _add_load(study, record)


def _device(study: Study, record: Record, letter: str, id_field: str) -> Row:
    label = record.text(id_field, "1")
    row: Row = {"place": record.place, "bus": record.bus("ibus"), "in_service": record.in_service}
    return study.register(row, letter, label, row["bus"])


def _add_load(study: Study, record: Record) -> None:
    embedded = record.pair("dgenp", "dgenq") if record.whole("dgenm", 1) else 0
    if embedded:
        study.out.mention("Distributed generation is netted with the load at buses", record.bus("ibus"))
    load = _device(study, record, "L", "loadid")
    load.update(
        name=record.text("loadid", "1"),
        power=(record.pair("pl", "ql") - embedded) / study.base,
        current=record.pair("ip", "iq") / study.base,
        admittance=record.pair("yp", "yq").conjugate() / study.base,  # YQ is negative for an inductive load
    )
    study.out.loads.append(load)


def _add_fixed_shunt(study: Study, record: Record) -> None:
    shunt = _device(study, record, "F", "shntid")
    shunt.update(name=record.text("shntid", "1"), admittance=record.pair("gl", "bl") / study.base)
    study.out.shunts.append(shunt)


def _add_switched_shunt(study: Study, record: Record) -> None:
    shunt = _device(study, record, "S", "shntid")
    shunt.update(name="switched", admittance=1j * record.number("binit", 0) / study.base)
    study.out.shunts.append(shunt)
    study.out.mention("Switched shunts are held at BINIT, at buses", shunt["bus"])


def _add_generator(study: Study, record: Record) -> None:
    unit, kind = _device(study, record, "M", "machid"), study.bus(record, "ibus")["kind"]
    power, rating = record.pair("pg", "qg"), record.number("mbase", study.base)
    q_min, q_max = record.number("qb", -9999), record.number("qt", 9999)
    control, factor = record.whole("wmod", 0), record.number("wpf", 1)
    if control in (2, 3):
        q_min, q_max = power_factor_limits(power.real, factor, control == 3) or (q_min, q_max)
    is_fixed = control == 3 and q_min == q_max and kind != SWING
    if is_fixed:
        power = complex(power.real, q_max)
    if kind == LOAD_BUS and unit["in_service"]:
        study.out.mention("Machines in service at type 1 buses are fixed injections, at buses", unit["bus"])
    unit.update(
        unit=record.text("machid", "1"),
        power=power / study.base,
        setpoint=record.number("vs", 1),
        regulates=kind != LOAD_BUS and not is_fixed,
        regulated_bus=-1 if kind == SWING else study.regulated_bus(record, "ireg"),
        q_min=q_min / study.base,
        q_max=q_max / study.base,
        p_max=record.number("pt", 9999) / study.base,
        rating=rating / study.base,
        reactance=plausible_reactance(record.number("zx", 1), rating, power, record.number("xt", 0)),
    )
    study.out.generators.append(unit)


def _link(study: Study, record: Record) -> Row:
    row: Row = {
        "place": record.place,
        "from_bus": record.bus("ibus"),
        "to_bus": record.bus("jbus"),
        "circuit": record.text("ckt", "1"),
        "name": record.text("name"),
        "impedance": complex(record.number("rpu", 0), record.number("xpu")),
        "rating": record.number("rate1", 0) / study.base,
    }
    study.out.branches.append(row)
    return study.register(row, "B", row["circuit"], row["from_bus"], row["to_bus"])


def _add_line(study: Study, record: Record) -> None:
    line = _link(study, record)
    line.update(
        charging=record.number("bpu", 0),
        from_shunt=record.pair("gi", "bi"),
        to_shunt=record.pair("gj", "bj"),
        in_service=record.in_service,
    )
    if record.number("windv1", 0) or record.number("ang1", 0):
        transformers.add_ratio(study, record, line)
    if record.whole("bp", 0):
        line["impedance"] = 0j
        study.out.mention("Bypassed branches have no impedance", f"{line['from_bus']}-{line['to_bus']}")
    if line["circuit"][0] in "@*":  # how a breaker or a switch was marked before revision 34
        study.out.couplings.append((line["from_bus"], line["to_bus"]))


def _add_switching_device(study: Study, record: Record) -> None:
    record.fields["xpu"] = record.text("xpu", "0.0001")
    switch = _link(study, record)
    switch["in_service"] = record.code("stat", 1, 0, 2) > 0  # 2: stuck closed
    study.out.couplings.append((switch["from_bus"], switch["to_bus"]))
    study.out.mention("System switching devices are branches", f"{switch['from_bus']}-{switch['to_bus']}")


def _group_sections(study: Study, record: Record) -> None:
    """A multi-section line runs from bus I through its dummy buses to bus J, by one branch at each step."""
    dummies = [bus for count in range(1, 10) if (bus := record.bus(f"dum{count}", 0))]
    path = [record.bus("ibus"), *dummies, record.bus("jbus")]
    steps = [study.branches_between.get(frozenset(ends), []) for ends in pairwise(path)]
    if not dummies or any(len(rows) != 1 or "section_group" in rows[0] for rows in steps):
        note = "Multi-section lines that are not a chain of single branches were left ungrouped"
        study.out.mention(note, record.place)
        return
    group = next(study.section_groups)
    for (row,) in steps:
        row["section_group"] = group


_CONVERTERS: dict[str, Callable[[Study, Record], None]] = {
    "bus": _add_bus,
    "load": _add_load,
    "fixshunt": _add_fixed_shunt,
    "generator": _add_generator,
    "acline": _add_line,
    "sysswd": _add_switching_device,
    "transformer": transformers.add_transformer,
    "msline": _group_sections,
    "swshunt": _add_switched_shunt,
    "twotermdc": devices.add_two_terminal_dc,
    "vscdc": devices.add_vsc_dc,
    "ntermdc": devices.add_multi_terminal_dc,
    "facts": devices.add_facts,
    "indmach": devices.add_induction_machine,
}
