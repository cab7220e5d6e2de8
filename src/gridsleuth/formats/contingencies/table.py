"""Contingencies as a table. Each row has a label, an event's name and, optionally, a weight."""

import re
from collections.abc import Iterator

from gridsleuth.events import matched_parts, parse_event
from gridsleuth.events.contingency import Contingency, Skipped
from gridsleuth.events.family import Family
from gridsleuth.formats.contingencies.elements import Elements, Switching, as_label
from gridsleuth.formats.recordings import cells
from gridsleuth.formats.recordings.opening import Source, open_table
from gridsleuth.formats.recordings.options import Options
from gridsleuth.formats.recordings.table import quoted
from gridsleuth.model.errors import InputError

WEIGHTS = 1e-12, 1e12  # the least and the most, apart from 0
_PLAIN = ("line", "close", "gen", "load", "shunt", "bus")


def read_table(source: Source, elements: Elements) -> Iterator[Contingency | Skipped]:
    table = open_table(source, Options(), annotated=False)
    label, event, weight = table.find("label"), table.find("event"), table.find("weight")
    if label is None or event is None:
        remedy = "Give a PSS/E .con file, or a table with the columns label, event and optionally weight."
        raise InputError(f"there is no column {'label' if label is None else 'event'}", remedy, table.source)
    columns = [label, event] + ([] if weight is None else [weight])
    style = cells.style_of(table, columns[2:], None)
    for batch in table.batches(columns):
        for row, texts in enumerate(zip(*map(cells.texts, batch.arrays), strict=True)):
            if not any(texts):
                continue
            name, place = as_label(texts[0]), batch.place(row)
            try:
                if not name:
                    raise InputError("the label is missing", "Give each contingency one.")
                parts, share = _parts(texts[1]), _weight(style, "".join(texts[2:]))
            except InputError as error:
                raise error.within(table.source, place) from None
            try:
                yield _contingency(name, texts[1], parts, share, elements)
            except InputError as error:
                yield Skipped(place, name, as_label(error.cause))


def _parts(text: str) -> list[tuple[Family, re.Match[str]]]:
    try:
        return matched_parts(text)
    except InputError as error:
        raise InputError(f"{quoted(text)}: {error.cause}", error.remedy) from None


def _weight(style: cells.NumberStyle, text: str) -> float:
    value = style.parse(text) if text else 1.0
    if value is None or not (value == 0 or WEIGHTS[0] <= value <= WEIGHTS[1]):
        raise InputError(
            f"{quoted(text)} is not a weight", "Give a number, 0 or more, or leave it empty for 1."
        )
    return value


def _contingency(
    label: str, text: str, parts: list[tuple[Family, re.Match[str]]], weight: float, elements: Elements
) -> Contingency:
    others = [family.kind for family, _ in parts if family.kind not in _PLAIN]
    if not others:
        return elements.contingency(
            label, (_switching(f.kind, match, elements) for f, match in parts), weight
        )
    if len(parts) > 1:
        raise InputError(f"an event of the kind {others[0]} cannot be part of a group")
    return Contingency(label, weight, name=parse_event(elements.network, text).name)


def _switching(kind: str, match: re.Match[str], elements: Elements) -> Switching:
    bus = int(match[1])
    if kind in ("line", "close"):
        return Switching(elements.branch(bus, int(match[2]), match[3] or "1"), kind == "close")
    if kind == "gen":
        return Switching(elements.unit(bus, match[2] or "1"))
    if kind == "shunt":
        return Switching(elements.bank(bus, int(match[2])) if match[2] else elements.shunts(bus))
    return Switching(elements.loads(bus)) if kind == "load" else elements.cleared(bus)
