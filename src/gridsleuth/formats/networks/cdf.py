"""The IEEE Common Data Format of 1973."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise

from gridsleuth.formats.networks.builder import Builder
from gridsleuth.formats.networks.draft import Draft, check_base
from gridsleuth.model.errors import InputError

_HOLDS_VOLTAGE, _SWING = 2, 3
_BUS = "area zone type vm va pl ql pg qg kv setpoint q_max q_min g b remote"
_BRANCH = "from to area zone circuit type r x b rating rating2 rating3 control side tap shift"
# The standard's last column of each field, for cards whose fields are blank or touch.
_BUS_COLUMNS = (18, 20, 23, 26, 33, 40, 49, 58, 67, 75, 83, 90, 98, 106, 114, 122, 127)
_BRANCH_COLUMNS = (0, 4, 9, 12, 15, 17, 19, 29, 40, 50, 55, 61, 67, 72, 74, 82, 90)
_WHOLE = {"number", "area", "type", "remote", "from", "to", "circuit"}
_FIX = "Correct the card, or export the case again."


def read_cdf(text: str) -> Draft:
    lines = text.replace("\xa0", " ").split("\n")
    out = Builder("IEEE CDF", _base_mva(lines))
    for place, card in _cards(lines, "BUS"):
        _add_bus(out, place, card)
    for place, card in _cards(lines, "BRANCH"):
        value = _values(card, _BRANCH, _BRANCH_COLUMNS, place)
        branch = {
            "place": place,
            "from_bus": int(value["from"]),
            "to_bus": int(value["to"]),
            "circuit": f"{value['circuit'] or 1:.0f}",
            "impedance": complex(value["r"], value["x"]),
            "charging": value["b"],
            "tap": value["tap"] or 1.0,
            "shift": math.radians(value["shift"]),
            "is_transformer": bool(value["type"] or value["tap"] or value["shift"]),
            "rating": value["rating"] / out.base_mva,
        }
        out.branches.append(branch)
    out.notes.append("Loss zones, interchange schedules, tie-line lists and tap controls were left out.")
    return out.draft()


def _base_mva(lines: list[str]) -> float:
    line, title = next((at, text) for at, text in enumerate(lines, 1) if text.strip())
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*", title[30:37]) or re.search(
        r"\s(\d+\.\d*)\s+\d{4}\b", title[:200]
    )
    if not found:
        raise InputError("the title card has no MVA base in columns 32 to 37", _FIX, place=f"line {line}")
    return check_base(float(found[1]), f"line {line}")


def _cards(lines: list[str], section: str) -> Iterator[tuple[str, str]]:
    heading = f"{section} DATA FOLLOW"
    first = next((at for at, line in enumerate(lines, 1) if line.strip().upper().startswith(heading)), None)
    if first is None:
        raise InputError(f"the file has no `{heading}S` card", "Copy or export it again.")
    for at, line in enumerate(lines[first:], first + 1):
        if line.lstrip().startswith("-999"):
            return
        if line.strip():
            yield f"line {at}", line
    raise InputError(f"the file ends within the {section.lower()} data", "Copy or export it again.")


def _values(card: str, names: str, columns: tuple[int, ...], place: str) -> dict[str, float]:
    """Many published files drift from the standard's columns, so blanks part the fields where they can."""
    fields, words = names.split(), card[columns[0] :].split()
    by_column = [card[start:end].strip() or "0" for start, end in pairwise(columns)]
    fits = not any(re.fullmatch(r"[\d.]{2}|-[\d.]", card[end - 1 : end + 1]) for end in columns[1:])
    readings = [by_column, words] if fits or len(words) < len(fields) else [words, by_column]
    for reading in readings:
        try:
            values = dict(zip(fields, map(float, reading[: len(fields)]), strict=True))
        except ValueError:
            continue
        if all(abs(x) < 1e15 and (name not in _WHOLE or x == int(x)) for name, x in values.items()):
            return values
    raise InputError("this card's fields are not numbers in the standard's columns", _FIX, place=place)


def _add_bus(out: Builder, place: str, card: str) -> None:
    label = re.match(r"\s*([0-9]{1,9})", card[:18])
    value = _values(card, _BUS, _BUS_COLUMNS, place)
    if not label or value["type"] not in (0, 1, _HOLDS_VOLTAGE, _SWING):
        raise InputError("this card needs a bus number and a type from 0 to 3", _FIX, place=place)
    number, base, regulates = int(label[1]), out.base_mva, value["type"] >= _HOLDS_VOLTAGE
    bus = {
        "place": place,
        "number": number,
        "name": card[label.end() : 18].strip(),
        "area": int(value["area"]),
    }
    bus.update(
        base_kv=value["kv"], vm=value["vm"], va=math.radians(value["va"]), is_slack=value["type"] == _SWING
    )
    out.buses.append(bus)
    device = {"place": place, "bus": number}
    if demand := complex(value["pl"], value["ql"]):
        out.loads.append(device | {"power": demand / base})
    if admittance := complex(value["g"], value["b"]):
        out.shunts.append(device | {"admittance": admittance})
    if (power := complex(value["pg"], value["qg"])) or regulates:
        unit = device | {"power": power / base, "regulates": regulates}
        if regulates:
            unit.update(setpoint=value["setpoint"] or value["vm"], regulated_bus=int(value["remote"]) or -1)
            unit.update(q_min=value["q_min"] / base, q_max=value["q_max"] / base)
        out.generators.append(unit)
