"""Channel maps: which column measures what, and where."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gridsleuth.formats.recordings import cells
from gridsleuth.formats.recordings.missing import SUMMARIES
from gridsleuth.formats.recordings.opening import Source, open_table
from gridsleuth.formats.recordings.options import MAX_COLUMNS, Options, check_count
from gridsleuth.formats.recordings.signals import FLAGS, MEASURED, PHASES, POSITIVE, Signal, unit_kind
from gridsleuth.formats.recordings.table import quoted
from gridsleuth.formats.writing import from_text
from gridsleuth.model.channels import Channel
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.recording import some_of
from gridsleuth.model.units import CHOICES, UNKNOWN, parse_unit

IGNORE = "ignore"
_COLUMNS = ("column", "quantity", "bus", "tobus", "circuit", "unit", "phase", "scale", "shift")
_ANGLES = ("va", "ia")


@dataclass(frozen=True)
class Entry:
    column: str
    quantity: str  # "": as the header says
    place: Channel | None
    unit: str | None
    phase: str
    scale: float
    shift: float
    where: str  # in the map


@dataclass(frozen=True)
class ChannelMap:
    source: str
    entries: list[Entry]

    def about(self, signals: Sequence[Signal]) -> "ChannelMap":
        """Only the rows that name one of these signals: one map may serve several streams."""
        names = {_folded(name) for s in signals for name in (s.header, s.label, *s.aliases)}
        return replace(self, entries=[entry for entry in self.entries if _folded(entry.column) in names])

    def apply(self, signals: Sequence[Signal], recording: str) -> list[Signal]:
        by_name: dict[str, set[int]] = defaultdict(set)
        for k, signal in enumerate(signals):
            for name in (signal.header, *signal.aliases):
                by_name[_folded(name)].add(k)
        by_name |= {_folded(signal.label): {k} for k, signal in enumerate(signals)}
        result, absent = list(signals), []
        used: dict[int, Entry] = {}
        for entry in self.entries:
            matches = by_name.get(_folded(entry.column), set())
            if len(matches) > 1:
                matches = {k for k in matches if signals[k].quantity == entry.quantity} or matches
            if len(matches) > 1:
                labels = some_of([signals[k].label for k in sorted(matches)])
                cause = f"{quoted(entry.column)} fits several columns"
                raise InputError(cause, f"Write one of: {labels}.", self.source, entry.where)
            if not matches:
                absent.append(entry.column)
                continue
            (k,) = matches
            if replace(used.setdefault(k, entry), where="") != replace(entry, where=""):
                cause = f"{quoted(entry.column)} is already mapped in {used[k].where}"
                raise InputError(cause, "Keep one of the two rows.", self.source, entry.where)
            result[k] = _mapped(signals[k], entry)
        if not used:
            raise InputError(
                f"none of its columns ({some_of(absent, 3)}) is in {recording}",
                f"Use the names that the file has: {some_of([signal.label for signal in signals])}.",
                self.source,
            )
        if absent:
            warn(f"{self.source}: {recording} lacks these columns of the map: {some_of(absent)}")
        return result


def _folded(name: str) -> str:
    return " ".join(cells.plain_id(name).casefold().split())


def _mapped(signal: Signal, entry: Entry) -> Signal:
    if entry.quantity == IGNORE:
        return replace(signal, quantity="", place=None, is_left_out=True)
    quantity = entry.quantity or signal.quantity
    unit = signal.unit if unit_kind(quantity) == unit_kind(signal.quantity) else UNKNOWN
    signal = replace(signal, quantity=quantity, unit=unit if entry.unit is None else entry.unit)
    signal = replace(signal, scale=entry.scale, shift=entry.shift)
    if entry.unit is not None:
        signal = replace(signal, unit_is_given=True)
    if entry.phase:
        signal = replace(signal, phase=entry.phase, phase_is_given=True)
    if entry.place is None:
        return replace(signal, is_left_out=True)
    # A column with a channel's name keeps that name as its label.
    return replace(signal, place=entry.place, origin="map", device=signal.device * (signal.origin != "name"))


def read_channel_map(source: Source) -> ChannelMap:
    table = open_table(source, Options(), annotated=False)
    positions = {name: k for name in _COLUMNS if (k := table.find(name)) is not None}
    if lacking := [name for name in _COLUMNS[:3] if name not in positions]:
        raise InputError(
            f"the channel map has no column named {' or '.join(lacking)}",
            "Its header is: column, quantity, bus, to_bus, circuit, unit.",
            table.source,
        )
    entries: list[Entry] = []
    for batch in table.batches(list(positions.values())):
        for row, texts in enumerate(zip(*map(cells.texts, batch.arrays), strict=True)):
            given = dict.fromkeys(_COLUMNS, "") | dict(zip(positions, texts, strict=True))
            try:
                is_summary = given["column"].lower() in SUMMARIES and not given["quantity"]
                if any(text.strip("-") for text in texts) and not is_summary:
                    entries.append(_entry(given, batch.place(row)))
            except InputError as error:
                raise error.within(table.source, batch.place(row)) from None
        check_count(len(entries), MAX_COLUMNS, "rows", table.source)
    if not entries:
        raise InputError(
            "the channel map has no rows", "List one column of the recording per row.", table.source
        )
    return ChannelMap(table.source, entries)


def _entry(given: dict[str, str], where: str) -> Entry:
    if not given["column"]:
        raise InputError("the row names no column", "Fill in `column`, or remove the row.")
    quantity = cells.tidy(given["quantity"])
    place = _place(quantity, given)
    if quantity not in (*MEASURED, *FLAGS, IGNORE) and (quantity or place):
        choices = ", ".join((*MEASURED, *FLAGS, IGNORE))
        raise InputError(f"{quoted(given['quantity'])} is not a quantity", f"Use one of: {choices}.")
    unit = parse_unit(unit_kind(quantity), cells.tidy(given["unit"]))
    if unit is None and given["unit"] not in ("", UNKNOWN) and quantity in MEASURED:
        cause = f"{quoted(given['unit'])} is not a unit of {quantity}"
        raise InputError(cause, f"Use {CHOICES[unit_kind(quantity)]}.")
    phase = from_text(given["phase"]).upper().replace("POSITIVE", POSITIVE)
    if phase not in ("", POSITIVE, *PHASES):
        raise InputError(
            f"{quoted(given['phase'])} is not a phase", "Use A, B, C or positive, or leave it empty."
        )
    scale, shift = _number(given, "scale", 1.0), _number(given, "shift", 0.0)
    if scale == 0 or (scale < 0 and quantity in ("vm", "im")):
        raise InputError(
            f"a scale of {scale:g} makes no magnitude", "To reverse a phasor, shift its angle by 180."
        )
    if shift and quantity not in _ANGLES:
        raise InputError("only an angle can have a shift", "Put it in the row of the phasor's angle.")
    return Entry(from_text(given["column"]), quantity, place, unit, phase, scale, shift, where)


def _number(given: dict[str, str], name: str, default: float) -> float:
    text = from_text(given[name])
    value = cells.NumberStyle(comma="," in text).parse(text) if text else default
    if value is None or not math.isfinite(value):
        raise InputError(f"the {name} {quoted(text)} is not a number", "Correct it, or leave it empty.")
    return value


def _whole(cell: str, name: str) -> int:
    value = cells.NumberStyle().parse(cells.plain_id(cell))
    if value is None or not (0 <= value < 1e15 and value.is_integer()):
        raise InputError(
            f"the {name} {quoted(cell)} is not a bus number", "Use the number that the network gives it."
        )
    return int(value)


def _place(quantity: str, given: dict[str, str]) -> Channel | None:
    if given["bus"] in ("", UNKNOWN) or quantity == IGNORE:
        return None
    bus, far = _whole(given["bus"], "bus"), given["tobus"].lower()
    on_busbar = far in ("", "gen", "-", UNKNOWN, "0", given["bus"])
    if quantity not in MEASURED or quantity == "f" or (quantity[0] == "v" and on_busbar):
        return Channel("", bus)
    if not far:
        raise InputError(f"{quantity} needs a to_bus", "Give the bus at the branch's far end, or `gen`.")
    circuit = cells.plain_id(given["circuit"].strip("'\" ")) or "1"
    if not (circuit.isascii() and circuit.isalnum()):
        raise InputError(
            f"{quoted(circuit)} is not a circuit id", "Count the circuits from 1 in the network's order."
        )
    return Channel("", bus, None if far == "gen" else _whole(far, "to_bus"), circuit)
