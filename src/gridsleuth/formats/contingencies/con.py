"""PSS/E's contingency description file: blocks of statements from `CONTINGENCY label` to `END`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from gridsleuth.events.contingency import Contingency, Skipped
from gridsleuth.formats.contingencies.elements import Elements, Switching, as_label
from gridsleuth.formats.recordings.table import quoted
from gridsleuth.model.errors import InputError

LONGEST_LINE = 1000  # characters before any comment; PSS/E's own lines are far shorter

_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|([/!]|#(?!\S))|((?:(?!/\*)[^\s,])+)""")
_COMMENT = re.compile(r"\s*(?:COM\b|[/!#@]|$)", re.IGNORECASE)
_NO_SWITCHING = ("CATEGORY", "VALUE", "BUSNUMBERS", "BUSNAMES")

# Matched against a statement's words, each followed by a tab.
_OPEN, _ANY = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)\t", r"([^\t]+)\t"
_BUS, _CIRCUIT = rf"(?:BUS\t)?{_ANY}", rf"(?:(?:CKT|CIRCUIT)\t{_ANY})?"
_FROM = r"(?:FROM|FORM|AT)\t"  # real lists hold this slip of the pen
_BRANCH = re.compile(
    rf"(?:{_OPEN}|(CLOSE)\t)(?:BRANCH\t|LINE\t|(THREEWINDING)\t)?{_FROM}{_BUS}TO\t{_BUS}(?:TO\t{_BUS})?{_CIRCUIT}"
)
_DEVICE = re.compile(rf"{_OPEN}(MACHINE|UNIT|LOAD|SHUNT|SWSHUNT)\t(?:{_ANY})?{_FROM}{_BUS}")
_WHOLE_BUS = re.compile(rf"{_OPEN}BUS\t{_ANY}")


@dataclass
class _Block:
    label: str
    place: str
    switchings: list[Switching] = field(default_factory=list)
    is_whole: bool = True


def is_con(name: str, text: str) -> bool:
    starts, ends = (
        re.search(rf"^[ \t]*{word}", text, re.IGNORECASE | re.MULTILINE)
        for word in (r"CONTINGENCY[ \t'\"]", r"END[ \t]*(?:$|[/!])")
    )
    return bool(starts and ends) or (
        name.lower().endswith(".con") and not re.search("(?i)label.{1,9}event", text)
    )


def read_con(text: str, elements: Elements) -> Iterator[Contingency | Skipped]:
    """An `END` outside a contingency may close another block, such as `CATEGORY`, so it does not end the file."""
    block: _Block | None = None
    for number, line in enumerate(text.split("\n"), 1):
        if _COMMENT.match(line) or not (words := _words(line)):
            continue
        keyword, place = words[0].upper(), f"line {number}"
        if keyword == "CONTINGENCY":
            yield from _unfinished(block)
            label = words[1 : next((k for k in range(2, len(words)) if words[k].upper() == "CATEGORY"), None)]
            block = _Block(as_label(" ".join(label)) or place, place)
        elif keyword == "END":
            if block and block.is_whole:
                try:
                    yield elements.contingency(block.label, block.switchings)
                except InputError as error:
                    yield Skipped(block.place, block.label, error.cause)
            block = None
        elif keyword in _NO_SWITCHING:
            continue
        elif block is None:
            yield Skipped(place, "", f"{_shown(words)} is in no contingency")
        else:
            try:
                block.switchings.append(_switching(words, elements))
            except InputError as error:
                block.is_whole = False
                yield Skipped(place, block.label, as_label(error.cause))
    yield from _unfinished(block)


def _unfinished(block: _Block | None) -> Iterator[Skipped]:
    if block:
        yield Skipped(block.place, block.label, "it has no END, and may be cut short")


def _words(line: str) -> list[str]:
    """Up to a comment. A line that is too long ends in a word that fits no statement."""
    words: list[str] = []
    for match in _WORD.finditer(line := " ".join(line.split()), 0, LONGEST_LINE):
        if match[3]:
            return words
        words.append((match[1] or match[2] or match[4] or "").strip())
    return words + ["..."] * (len(line) > LONGEST_LINE)


def _shown(words: list[str]) -> str:
    return quoted(as_label(" ".join(words)))


def _switching(words: list[str], elements: Elements) -> Switching:
    text = "".join(f"{word}\t" for word in words).upper()
    if match := _WHOLE_BUS.fullmatch(text):
        return elements.cleared(elements.bus_named(match[1]))
    if match := _DEVICE.fullmatch(text):
        kind, which, bus = match[1], match[2] or "", elements.bus_named(match[3])
        if kind in ("MACHINE", "UNIT"):
            return Switching(elements.unit(bus, which or "1"))
        if kind == "LOAD":
            return Switching(elements.loads(bus, which))
        return Switching(elements.shunts(bus, which, switched=kind == "SWSHUNT"))
    if (match := _BRANCH.fullmatch(text)) and (match[5] or not match[2]):
        buses, circuit = [elements.bus_named(one) for one in match.group(3, 4, 5) if one], match[6] or "1"
        if len(buses) == 2:
            return Switching(elements.branch(buses[0], buses[1], circuit), bool(match[1]))
        return Switching(elements.windings(buses, circuit)[: 1 if match[2] else None], bool(match[1]))
    raise InputError(f"{_shown(words)} is not a switching that is read")
