"""PowerFactory DGS through pypowsybl, with what it ignores put back: multiples, scaling, motors, vector groups."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import replace

from gridsleuth.formats.networks.builder import Builder, Row
from gridsleuth.formats.networks.draft import MAX_PARALLEL, Draft
from gridsleuth.formats.networks.extras import refusing
from gridsleuth.formats.networks.extras.dgs_tables import REMEDY, Item, number_keys, read_items, written
from gridsleuth.formats.networks.extras.powsybl import complete, gather
from gridsleuth.formats.networks.extras.powsybl_files import library
from gridsleuth.model.errors import InputError

_KEY = re.compile(r"(?<![a-z])e(\d{8})")
_CIRCUIT_COUNTS = {"ElmLne": "nlnum", "ElmTr2": "ntnum", "ElmTr3": "nt3nm"}
_SOURCES = ("ElmSym", "ElmAsm", "ElmGenstat", "ElmXnet")
_DEMANDED = {"usetp": "1", "qgini": "0", "phiini": "0"}  # by pypowsybl, even where they do not apply
_FOLDERS = {"ElmNet", "ElmSubstat", "ElmTrfstat", "ElmSite", "ElmBay", "ElmBranch"}
_EVERY_TERMINAL = {"powerfactory.import.dgs.force-all-elmTerms-as-busbars": "true"}  # so that each has an id


def read_dgs(text: str) -> Draft:
    items = read_items(text)
    _fill_gaps(items)
    _part_circuits(items)
    keys = number_keys(items)
    by_key = {keys[old]: item for old, item in items.items()}
    try:
        with refusing("DGS", REMEDY):
            network = library("DGS").load_from_string("model.dgs", written(items, keys), _EVERY_TERMINAL)
            ids = network.get_identifiables().index
            source = {each: by_key[found[-1]] for each in ids if (found := _KEY.findall(each))}
            out = gather(network, "PowerFactory DGS", {each: item.name for each, item in source.items()})
            _restore_terminals(out, source)
            _restore_injections(out, source)
            _restore_vector_groups(out, source, items)
            _list_the_rest(out, source, items)
            return complete(out)
    except InputError as error:  # pypowsybl knows an object only by its key
        named = (by_key[key] for key in re.findall(r"\d{8}", error.cause) if key in by_key)
        if item := next(named, None):
            cause = re.sub(r"e?(\d{8})", lambda key: by_key.get(key[1], item).name, error.cause)
            raise InputError(cause, error.remedy, place=item.place) from None
        raise


def _fill_gaps(items: dict[str, Item]) -> None:
    for item in items.values():
        if item.kind in _SOURCES:
            _set(
                item, "r", _DEMANDED | {name: item.fields[name] for name in _DEMANDED if name in item.fields}
            )
        elif item.kind == "StaCubic":  # a coupler must not join a terminal out of service to a live one
            terminal, element = (items.get(item.fields.get(link, "")) for link in ("fold_id", "obj_id"))
            if terminal and element and element.kind == "ElmCoup" and terminal.number("outserv", 0):
                _set(element, "i", {"on_off": "0"})


def _set(item: Item, letter: str, fields: dict[str, str]) -> None:
    item.types = item.types | dict.fromkeys(fields, letter)
    item.fields |= fields


def _part_circuits(items: dict[str, Item]) -> None:
    """Give each parallel circuit an object of its own, with its own cubicles and switches."""
    parts = defaultdict(list)
    for key, item in items.items():
        if item.kind in ("StaCubic", "StaSwitch"):
            parts[item.fields.get("obj_id" if item.kind == "StaCubic" else "fold_id")].append(key)
    for key, item in list(items.items()):
        column = _CIRCUIT_COUNTS.get(item.kind, "")
        if (count := item.number(column, 1)) == 1:
            continue
        if count not in range(1, MAX_PARALLEL + 1):
            remedy = f"It must be a whole number from 1 to {MAX_PARALLEL}."
            raise InputError(f"`{column}` is {count:g}", remedy, place=item.place)
        item.fields[column] = "1"
        family = [key, *parts[key], *(switch for cubicle in parts[key] for switch in parts[cubicle])]
        for circuit in range(1, int(count)):
            new = {old: f"{old}\n{circuit}" for old in family}
            for old in family:
                links = {
                    c: new[v] for c, v in items[old].fields.items() if items[old].types[c] == "p" and v in new
                }
                items[new[old]] = replace(items[old], fields=items[old].fields | links)


def _restore_terminals(out: Builder, source: dict[str, Item]) -> None:
    terminals = {at: source[node["id"]] for at, node in enumerate(out.nodes) if node.get("id") in source}
    leads = {at: re.match(r"([0-9]{1,9})(?:[ _]|$)", item.name) for at, item in terminals.items()}
    numbers = {at: int(lead[1]) for at, lead in leads.items() if lead}
    is_numbered = len(set(numbers.values())) == len(terminals)  # as in a case that came from PSS/E
    for at, item in terminals.items():
        out.nodes[at].update(label=item.name, is_busbar=item.number("iUsage", 0) == 0)
        out.nodes[at].update(in_service=not item.number("outserv", 0))
        out.nodes[at].update({"number": numbers[at]} if is_numbered else {})
    if is_numbered:
        out.notes.append("Buses take the numbers with which their terminals' names start.")


def _restore_injections(out: Builder, source: dict[str, Item]) -> None:
    for load in out.loads:
        if (item := source.get(load.get("id", ""))) and item.kind.startswith("ElmLod"):
            load["power"] *= item.number("scale0", 1)
    units, out.generators = out.generators, []
    for unit in units:
        item = source.get(unit["id"], Item("", {}, {}, ""))
        count = item.number("ngnum", 1)
        unit["power"] *= count * item.number("gscale" if item.kind == "ElmLodmv" else "scale0", 1)
        unit.update(
            {name: unit[name] * count for name in ("q_min", "q_max", "p_max", "rating") if name in unit}
        )
        if not item.number("i_mot", 0):
            out.generators.append(unit)
        elif unit["regulates"]:
            out.generators.append(unit | {"power": -unit["power"]})
        else:
            out.loads.append(unit)


def _restore_vector_groups(out: Builder, source: dict[str, Item], items: dict[str, Item]) -> None:
    """A winding lags the high-voltage one by 30° for each hour of its clock number."""
    for row in out.branches:
        if (item := source.get(row["id"])) and item.kind == "ElmTr2":
            lag = math.radians(30) * items[item.fields["typ_id"]].number("nt2ag", 0)
            lag *= 1 if row["from_kv"] >= row["to_kv"] else -1
            if _angles_allow(out, row["from_node"], row["to_node"], row["shift"], lag):
                row["shift"] += lag
    for first in range(0, len(out.legs), 3):
        legs = sorted(out.legs[first : first + 3], key=lambda leg: -leg["from_kv"])
        design = items[source[legs[0]["id"]].fields["typ_id"]]
        for leg, side in zip(legs[1:], "ml", strict=True):
            lag = math.radians(30) * (design.number(f"nt3ag_{side}", 0) - design.number("nt3ag_h", 0))
            if _angles_allow(
                out, legs[0]["from_node"], leg["from_node"], legs[0]["shift"] - leg["shift"], lag
            ):
                leg["shift"] -= lag


def _angles_allow(out: Builder, one: int, other: int, shift: float, lag: float) -> bool:
    """A load flow may have been run without vector groups, and then its stored angles show it."""
    across = out.nodes[one].get("va", math.nan) - out.nodes[other].get("va", math.nan) - shift
    return math.isnan(across) or math.cos(across - lag) >= math.cos(across)


def _list_the_rest(out: Builder, source: dict[str, Item], items: dict[str, Item]) -> None:
    elements: list[Row] = [row for row, _ in out.terminals()]
    read = {id(source.get(row.get("id", ""))) for row in elements}
    wired = {item.fields.get("obj_id") for item in items.values() if item.kind == "StaCubic"}
    others: Counter[str] = Counter()
    for key, item in items.items():
        if id(item) in read or item.kind in ("ElmTerm", "ElmCoup", *_FOLDERS) or item.number("outserv", 0):
            continue
        if key in wired or item.kind == "ElmLnesec":
            out.stated.left_out.append(f"{item.kind} {item.name}")
        elif item.kind.startswith(("Elm", "Cha")):
            others[item.kind] += 1
    for kind, count in others.items():
        out.mention("Controllers, characteristics and groups were left out", f"{kind} ({count})")
