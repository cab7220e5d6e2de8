"""What a column measures, as far as its header tells."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gridsleuth.formats.recordings.signals import MEASURED, Signal, unit_kind
from gridsleuth.formats.recordings.table import Field
from gridsleuth.formats.recordings.tags import epg_parts, in_known_style, placed, point_tag
from gridsleuth.formats.recordings.words import KINDS, PARTS, UNIT_WORDS, Headers, from_words, words_of
from gridsleuth.model.channels import Channel
from gridsleuth.model.errors import InputError
from gridsleuth.model.units import CHOICES, UNKNOWN, parse_unit

_BRACKETS = re.compile(r"\s*[\[(]([^\[\]()]{1,20})[\])]\s*$")
ELECTRICAL_UNIT = re.compile(r"[mµukMG]?(?:V|A|W|Hz|rad|var)|%")
_MAY_BE_CURRENT = re.compile(
    r"(?<![A-Za-z])(?:I[A-Z]{1,2}|CT|(?i:line|branch|feeder|fdr|ckt|circuit|flow))(?![A-Za-z])"
)
_POINT_ID = re.compile(r"\[[^\]]{1,40}\]\s*(?=\S)")


def interpret(fields: Sequence[Field], source: str) -> list[Signal]:
    """The columns of one file. Some headers make sense only beside the others, or with the file's name."""
    names = {column.name.lower() for column in fields}
    headers = Headers([words_of(column.name) for column in fields])
    try:
        signals = [_signal(column, names, headers) for column in fields]
    except InputError as error:
        raise error.within(source) from None
    return [_placed_by_stem(signal) for signal in _with_file_name(_with_kinds(signals, source), source)]


def _with_kinds(signals: list[Signal], source: str) -> list[Signal]:
    """Settles the parts of a phasor that have no word for voltage or current."""
    currents = {signal.stem for signal in signals if signal.quantity == "im"}
    voltages = {signal.stem for signal in signals if signal.quantity == "vm"}
    in_name = _named_in(source)[0]
    for k, signal in enumerate(signals):
        if not signal.quantity.startswith("?"):
            continue
        if signal.stem in voltages or signal.stem[:1] == ("bus",):
            kind = "v"
        elif signal.stem in currents or in_name == {"i"}:
            kind = "i"
        else:
            kind = "" if in_name != {"v"} and _MAY_BE_CURRENT.search(signal.header) else "v"
        signals[k] = replace(signal, quantity=kind and kind + signal.quantity[1])
    return signals


def _named_in(source: str) -> tuple[set[str], set[str]]:
    """The kinds and the parts of a phasor that a file's name gives."""
    name = Path(source).name.lower()
    if match := re.search(r"(vol|cur)[a-z]*?(mag|ang)", name) or re.search(
        r"(?<![a-z])([vi])_?(m|a)(?:ag|ng)?(?![a-z])", name
    ):
        return {KINDS[match[1]]}, {match[2][0]}
    words = words_of(Path(source).name)
    kinds = {KINDS[word] for word in words if word in KINDS and len(word) > 1}
    return kinds, {PARTS[word] for word in words if word in PARTS and word != "re"}


def _with_file_name(signals: list[Signal], source: str) -> list[Signal]:
    """One quantity per file, and headers that say only where."""
    if any(signal.quantity in MEASURED for signal in signals):
        return signals
    words = set(words_of(Path(source).name))
    kinds, parts = _named_in(source)
    for k, signal in enumerate(signals):
        kind = kinds or ({"i" if signal.place.circuit else "v"} if signal.place else set())
        if signal.quantity or signal.stem[:1] == ("",):
            continue
        if len(kind) == len(parts) == 1:
            signals[k] = as_quantity(signal, min(kind) + min(parts))
        elif words & {"freq", "frequency"} and not kinds:
            signals[k] = as_quantity(signal, "f")
    return signals


def as_quantity(signal: Signal, quantity: str) -> Signal:
    """A signal whose header did not say what it measures."""
    if signal.place and bool(signal.place.circuit) != quantity.startswith("i"):
        return signal
    unit = "" if signal.place and quantity.endswith("a") else signal.unit  # the NASPI layout has degrees
    return replace(signal, quantity=quantity, prefix=quantity, unit=unit)


def _placed_by_stem(signal: Signal) -> Signal:
    """Only a header that says nothing but `Bus 4` is placed: in `Shelby Bus 1`, the 1 is a busbar's."""
    stem = " ".join(signal.stem)
    if signal.place or not signal.quantity:
        return signal
    if signal.quantity[0] in "vf" and (match := re.fullmatch(r"bus ([0-9]{1,9})", stem)):
        return replace(signal, place=Channel("", int(match[1])), origin="header")
    branch = r"(?:line|branch) ([0-9]{1,9}) (?:to )?([0-9]{1,9})(?: (?:ckt |circuit )?([0-9]+))?"
    if signal.quantity[0] in "ipq" and (match := re.fullmatch(branch, stem)):
        return replace(
            signal, place=Channel("", int(match[1]), int(match[2]), match[3] or "1"), origin="header"
        )
    return signal


def _signal(column: Field, names: set[str], headers: Headers) -> Signal:
    header = column.name
    name = _POINT_ID.sub("", header, 1) if header.startswith("[") else header
    if signal := in_known_style(header, name):
        return signal
    aliases = (name, header[1 : header.find("]")]) if name != header else ()
    unit_text = column.unit
    if column.kind.startswith("phase:"):  # COMTRADE channels of one name are told apart by adding this
        name = name.removesuffix(f" {column.kind.removeprefix('phase:')}")
    if signal := point_tag(header, name, unit_text):
        return replace(signal, aliases=aliases + signal.aliases)
    match = _BRACKETS.search(name)
    if match and (match[1] == "-" or any(parse_unit(q, match[1]) is not None for q in MEASURED)):
        name, unit_text = name[: match.start()], match[1]
    if channel := Channel.parse(re.sub(r"[\s-]+", "_", name.strip())):
        unit = parse_unit(channel.quantity, unit_text)
        if unit is None and ELECTRICAL_UNIT.fullmatch(unit_text):
            remedy = f"Convert it to {CHOICES[channel.quantity]}."
            raise InputError(
                f"{unit_text} is not read as a unit of {channel.quantity}", remedy, place=f"column {header}"
            )
        return placed(header, channel, unit or "", "name")
    station = ""
    if not column.kind and (parts := epg_parts(name, names)):
        station, name, code = parts
        column = replace(column, kind=code)
    words = words_of(name)
    if len(words) > 1 and not unit_text and words[-1] in UNIT_WORDS:
        is_voltage_level = words[-1] == "kv" and words[-2].isdigit()
        unit_text = "" if is_voltage_level else words.pop()
    site = tuple(words_of(station))
    lettered = headers.lettered(words_of(header), words)
    quantity, phase, stem = from_words(lettered, column, unit_text, headers.siblings)
    if (
        not quantity and not column.kind and stem[:1] != ("",) and column.description
    ):  # a row of types in words
        quantity, phase, _ = from_words(words_of(column.description), column, unit_text, set())
    if station:
        stem = ("", *site, *stem[1:]) if stem[:1] == ("",) else (*site, *stem)
    unit = parse_unit(unit_kind(quantity.replace("?", "v")), unit_text)
    if unit is None:
        unit = UNKNOWN
    return Signal(header, quantity, unit, phase, stem, owner=station.lower(), aliases=aliases)
