"""PSS/E's node-breaker data."""

import math
from collections import Counter, defaultdict

from gridsleuth.formats.networks.builder import Row
from gridsleuth.formats.networks.groups import join_groups
from gridsleuth.formats.networks.psse.records import Record
from gridsleuth.formats.networks.psse.study import Study

_BREAKER = 2
_FAR_BUS_FIELDS = {"B": ("jbus",), "2": ("jbus",), "3": ("jbus", "kbus")}


def add_substations(study: Study) -> None:
    tables, out = study.case.tables, study.out
    stations = {record.whole("isub"): record for record in tables["sub"]}
    index: dict[tuple[int, int], int] = {}

    def node_of(record: Record, field: str) -> int:
        key = record.whole("isub"), record.whole(field)
        if key not in index:
            raise record.error(f"substation {key[0]} has no node {key[1]}")
        return index[key]

    for record in tables["subnode"]:
        bus, key = study.bus(record, "ibus"), (record.whole("isub"), record.whole("inode"))
        if key in index:
            raise record.error(f"node {key[1]} is defined twice")
        index[key] = out.add_node(
            place=record.place, bus=bus["number"], name=record.text("name"), record=record
        )
        if key[0] in stations and (position := stations[key[0]].pair("long", "lati")):
            bus.update(longitude=position.real, latitude=position.imag)
    for record in tables["subswd"]:
        ends = node_of(record, "inode"), node_of(record, "jnode")
        is_live = all(out.nodes[end]["record"].in_service for end in ends)
        out.switches.append(
            {
                "from_node": ends[0],
                "to_node": ends[1],
                "closed": record.code("stat", 1, 0, 2) > 0 and is_live,
                "is_breaker": record.whole("type", 1) == _BREAKER,
                "name": record.text("name"),
            }
        )
    for record in tables["subterm"]:
        _attach(study, record, node_of(record, "inode"))
    if out.nodes:
        _mark_busbars(study)
        _follow_switches(study)


def _attach(study: Study, record: Record, node: int) -> None:
    letter, bus = record.text("type").upper(), record.bus("ibus")
    if study.out.nodes[node]["bus"] != bus:
        raise record.error(f"node {record.text('inode')} does not belong to bus {bus}")
    buses = sorted([bus, *(record.bus(field) for field in _FAR_BUS_FIELDS.get(letter, ()))])
    label = record.text("eqid", "1").upper()
    rows = study.equipment.get((letter, label, *buses), [])
    if letter == "2" and not rows:  # older writers mark a two-winding transformer as a branch, and back
        rows = study.equipment.get(("B", label, *buses), [])
    elif letter == "B" and not rows:
        rows = study.equipment.get(("2", label, *buses), [])
    ends = [
        (row, prefix) for row in rows for prefix in ("", "from_", "to_") if row.get(f"{prefix}bus") == bus
    ]
    free = [(row, prefix) for row, prefix in ends if f"{prefix}node" not in row]
    if not ends:
        study.out.mention("Substation terminals that match no equipment were left out", record.place)
    for row, prefix in free if letter in ("V", "A") else free[:1]:  # a converter may be two rows
        row[f"{prefix}node"] = node


def _mark_busbars(study: Study) -> None:
    """RAW does not mark busbars: they are taken to be those where several bays meet."""
    out = study.out
    meeting = Counter(switch[end] for switch in out.switches for end in ("from_node", "to_node"))
    breakers = Counter(s[end] for s in out.switches if s["is_breaker"] for end in ("from_node", "to_node"))
    feeding = {row.get(f"{prefix}node") for row, prefix in out.terminals()}
    for at, node in enumerate(out.nodes):
        is_selector = breakers[at] == 1  # between a bay's breaker and its disconnectors
        node["is_busbar"] = not is_selector and (meeting[at] > 2 or (breakers[at] == 2 and at not in feeding))


def _follow_switches(study: Study) -> None:
    """Where open switches part a bus, its largest section keeps the number."""
    out = study.out
    closed = [(switch["from_node"], switch["to_node"]) for switch in out.switches if switch["closed"]]
    across = [(a, b) for a, b in closed if out.nodes[a]["bus"] != out.nodes[b]["bus"]]
    for one, other in dict.fromkeys(tuple(sorted(out.nodes[end]["bus"] for end in ends)) for ends in across):
        out.branches.append({"place": "", "from_bus": one, "to_bus": other, "impedance": 0j, "circuit": "SW"})
        out.mention("Closed substation switches between two buses are branches", f"{one}-{other}")
    group = join_groups(len(out.nodes), set(closed) - set(across))
    ends: defaultdict[int, list[tuple[Row, str]]] = defaultdict(list)
    for row, prefix in out.terminals():
        if f"{prefix}node" in row:
            ends[group[row[f"{prefix}node"]]].append((row, prefix))
    bridged = {group[end] for pair in across for end in pair}
    numbers: dict[int, int] = {}
    kept: set[int] = set()
    cut_off: list[tuple[Row, str]] = []
    next_number = max(study.buses) + 1
    for leader in sorted(
        set(group), key=lambda at: (not out.nodes[at]["record"].in_service, -len(ends[at]), at)
    ):
        node = out.nodes[leader]
        if node["bus"] not in kept or leader in bridged:
            kept.add(node["bus"])
            numbers[leader] = node["bus"]
        elif len(ends[leader]) < 2 or not node["record"].in_service:
            numbers[leader] = -1
            cut_off += ends[leader]
        else:
            numbers[leader] = next_number
            _add_section(study, node, next_number, ends[leader])
            next_number += 1
    for node, leader in zip(out.nodes, group, strict=True):
        node["bus"] = numbers[leader]
    for row, _ in cut_off:
        if row.get("in_service", True):
            out.mention("Equipment behind open substation switches is out of service", row["place"])
    out.open_ends(cut_off)


def _add_section(study: Study, node: Row, number: int, ends: list[tuple[Row, str]]) -> None:
    whole, record = study.buses[node["bus"]], node["record"]
    section = whole | {"number": number, "is_slack": False, "place": node["place"]}
    vm, degrees = record.number("vm", 1), record.number("va", 0)
    if (vm, degrees) != (1, 0):  # otherwise a placeholder
        section.update(vm=vm, va=math.radians(degrees))
    for row, prefix in ends:
        row[f"{prefix}bus"] = number
        if row.get("regulated_bus") == whole["number"]:
            row["regulated_bus"] = -1
    if whole["is_slack"] and any("setpoint" in row and row.get("in_service", True) for row, _ in ends):
        whole["is_slack"], section["is_slack"] = False, True
    study.out.buses.append(section)
    study.out.mention("Open substation switches part some buses", f"{number} from {whole['number']}")
