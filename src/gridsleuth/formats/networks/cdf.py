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
_WHOLE = {"area", "zone", "type", "remote", "from", "to", "circuit", "control", "side"}
_WITHOUT_POINT = {*_WHOLE, "rating", "rating2", "rating3"}
_SHIFTS = (0, -1, 1, -2, 2, -3, 3)
_BASE_COLUMNS = slice(31, 37)
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[Ee][-+]?[0-9]+)?")
_FIX = "Correct the card, or export the case again."

MAX_CARD_LENGTH = 1000


def read_cdf(text: str) -> Draft:
    lines = text.replace("\xa0", " ").split("\n")
    if long := next((at for at, line in enumerate(lines, 1) if len(line.rstrip()) > MAX_CARD_LENGTH), 0):
        cause = f"the card is longer than the limit of {MAX_CARD_LENGTH:,} characters"
        raise InputError(cause, "Check that this is a CDF file.", place=f"line {long}")
    base_mva, is_sure = _base_mva(lines[: _heading(lines, "BUS")])
    out = Builder("IEEE CDF", base_mva)
    if not is_sure:
        out.notes.append(f"The title card is not standard; {base_mva:g} in it was taken as the MVA base.")
    for table, section in (("buses", "BUS"), ("branches", "BRANCH")):
        if items := re.search(r"([0-9]{1,9})\s*ITEMS", lines[_heading(lines, section)].upper()):
            out.stated.counts[table] = int(items[1])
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


def _base_mva(titles: list[str]) -> tuple[float, bool]:
    """The number in the standard's columns; in a title that has drifted, the one most like a base.

    A base has a point, lies at those columns, and precedes the year. It is sure if two of these hold.
    """
    ranked = []
    for line, title in enumerate(titles, 1):
        if re.fullmatch(r"[^0-9.] *[0-9]+\.[0-9]* *", title[_BASE_COLUMNS.start - 1 : _BASE_COLUMNS.stop]):
            ranked.append((0, 0, float(title[_BASE_COLUMNS]), line))
        for found in re.finditer(r"(?<![0-9./-])[0-9]+(\.[0-9]*)?(?![0-9./-])", title):
            distance = max(_BASE_COLUMNS.start + 1 - found.end(), found.start() + 1 - _BASE_COLUMNS.stop, 0)
            before_year = re.match(r"\s+(?:19|20)[0-9][0-9]\b", title[found.end() :])
            is_year = re.fullmatch(r"(?:19|20)[0-9][0-9]", found[0])
            if signs := bool(found[1]) + bool(before_year) + (not distance and not is_year):
                ranked.append((4 - signs, distance, float(found[0]), line))
    if not ranked:
        remedy = "Put it in columns 32 to 37, as in `100.0`."
        raise InputError("the title card has no MVA base", remedy, place="line 1")
    doubts, _, base, line = min(ranked)
    return check_base(base, f"line {line}"), doubts <= 2


def _heading(lines: list[str], section: str) -> int:
    heading = f"{section} DATA FOLLOW"
    found = [at for at, line in enumerate(lines) if " ".join(line.upper().split()).startswith(heading)]
    if not found:
        raise InputError(f"the file has no `{heading}S` card", "Copy or export it again.")
    return found[1] if found[0] == 0 and len(found) > 1 else found[0]  # the title may say anything


def _cards(lines: list[str], section: str) -> Iterator[tuple[str, str]]:
    first = _heading(lines, section) + 1
    for at, line in enumerate(lines[first:], first + 1):
        if line.lstrip().startswith("-999"):
            return
        if line.strip():
            yield f"line {at}", line.expandtabs()
    raise InputError(f"the file ends within the {section.lower()} data", "Copy or export it again.")


def _values(card: str, names: str, columns: tuple[int, ...], place: str) -> dict[str, float]:
    """A card's fields, and the column at which they `start`. They may be blank, touch, or have drifted."""
    fields = names.split()
    for start, texts in _readings(card, fields, columns):
        if len(texts) == len(fields) and all(map(_can_be, fields, texts)):
            return dict(zip(fields, map(float, texts), strict=True), start=start)
    raise InputError("this card's fields are not numbers in the standard's columns", _FIX, place=place)


def _can_be(field: str, text: str) -> bool:
    """A whole number has no point, which gives away a reading that has slipped by a field."""
    return (
        bool(_NUMBER.fullmatch(text))
        and abs(float(text)) < 1e15
        and (field not in _WHOLE or text.lstrip("+-").isdigit())
    )


def _readings(card: str, fields: list[str], columns: tuple[int, ...]) -> Iterator[tuple[int, list[str]]]:
    """The ways to part a card, likeliest first: by the standard's columns, by blanks, by shifted columns."""
    ends = {word.end() for word in re.finditer(r"\S+", card)}
    cuts = []
    for shift in _SHIFTS:
        edges = [max(column + shift, 0) if column else 0 for column in columns]
        texts = [card[start:end].strip() or "0" for start, end in pairwise(edges)]
        inside = [
            at for at in range(1, len(edges)) if re.fullmatch(r"\S[\d.]", card[edges[at] - 1 : edges[at] + 1])
        ]
        if not shift and not inside:
            yield edges[0], texts
        # Numbers that touch fill their fields, so each piece shows its point if it has one.
        pieces = {side for at in inside for side in (at - 1, at) if side < len(fields)}
        if all(fields[at] in _WITHOUT_POINT or "." in texts[at] for at in pieces):
            cuts.append((-len(ends.intersection(edges)), len(inside), edges[0], texts))
    yield columns[0], re.sub(r"(?<=[\d.])-", " -", card[columns[0] :]).split()[: len(fields)]
    for *_, start, texts in sorted(cuts, key=lambda cut: cut[:2]):
        yield start, texts


def _add_bus(out: Builder, place: str, card: str) -> None:
    label = re.match(r"\s*([0-9]{1,9})", card[:18])
    value = _values(card, _BUS, _BUS_COLUMNS, place)
    if not label or value["type"] not in (0, 1, _HOLDS_VOLTAGE, _SWING):
        raise InputError("this card needs a bus number and a type from 0 to 3", _FIX, place=place)
    number, base, regulates = int(label[1]), out.base_mva, value["type"] >= _HOLDS_VOLTAGE
    bus = {
        "place": place,
        "number": number,
        "name": card[label.end() : int(value["start"])].strip(),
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
