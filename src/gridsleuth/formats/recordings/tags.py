"""Headers in the fixed styles of other programs."""

import re
from collections.abc import Collection
from dataclasses import replace

from gridsleuth.formats.recordings.signals import POSITIVE, Signal
from gridsleuth.formats.recordings.words import words_of
from gridsleuth.model.channels import Channel
from gridsleuth.model.units import UNKNOWN, parse_unit

_NASPI = re.compile(r"\s*([0-9]{1,9})\s*\|[^|]*(?:\|\s*([0-9]{1,9})\s*\|[^|]*\|\s*([A-Za-z0-9]+)\s*)?")
_PSSE_BUS = re.compile(r"(VOLT|ANGL) +([0-9]{1,9}) +\[.*\]", re.IGNORECASE)
_PSSE_FLOW = re.compile(r"(POWR|VARS) +([0-9]{1,9}) +TO +([0-9]{1,9}) +CKT +'?([A-Z0-9]+) *'?", re.IGNORECASE)
_PSSE_OTHER = re.compile(r"[A-Z]{3,4} +[0-9]+ ?\[.*\] ?\w{0,2}", re.IGNORECASE)
_CLASSIC_TAG = re.compile(
    r"(.+?)(?:-P([MA])([0-9]+)|-(DF|FQ|SF))?:[A-Z]{0,3}?(VH?|IH?|[DQ]?F|S)", re.IGNORECASE
)
_LABELLED_TAG = re.compile(r"([^-]+-.*)_([VI])([120ABC])(_[0-9]+)?:(MAG|ANG)")
_DESCRIBED_TAG = re.compile(r"[^\s:]+:[A-Z]+(?=\s+\S+\s+\S)")  # a description has several words
_EPG = re.compile(r"([^.]+)\.(.+)\.(VM|VA|IM|IA|FR|DF|PP|PQ|ST|AN|AV|DG|DV)", re.IGNORECASE)
_EPG_TYPES = {"FR": "F", "PP": "P", "PQ": "Q", "ST": "STAT"}
_OTHER_SEQUENCE = re.compile(r"(?:^|\s)[-0]S[VI]$")


def placed(header: str, channel: Channel, unit: str, origin: str) -> Signal:
    stem = tuple(channel.place.split("_"))
    return Signal(
        header, channel.quantity, unit, stem=stem, place=replace(channel, quantity=""), origin=origin
    )


def in_known_style(header: str, name: str) -> Signal | None:
    if match := _NASPI.fullmatch(name):
        far = int(match[2]) if match[2] else None
        return placed(header, Channel("", int(match[1]), far, match[3]), UNKNOWN, "header")
    if match := _PSSE_BUS.fullmatch(name):
        quantity, unit = ("vm", "") if match[1].upper() == "VOLT" else ("va", "deg")
        return placed(header, Channel(quantity, int(match[2])), unit, "header")
    if match := _PSSE_FLOW.fullmatch(name):
        quantity = "p" if match[1].upper() == "POWR" else "q"
        return placed(header, Channel(quantity, int(match[2]), int(match[3]), match[4]), "", "header")
    if _PSSE_OTHER.fullmatch(name):  # a machine's own states, its rotor angle among them
        return Signal(header, stem=("",))
    return None


def point_tag(header: str, name: str, unit_text: str) -> Signal | None:
    """The tags that openPDC and openHistorian make, alone or before a description."""
    tag = _DESCRIBED_TAG.match(name)
    if tag and (signal := _bare_tag(header, tag[0], unit_text)):
        # `Elm:S 1 Voltage` is no tag, and a reading must never be taken for a flag.
        is_doubtful = signal.quantity == "status" and not re.search("(?i)stat|flag", name[tag.end() :])
        return None if is_doubtful else replace(signal, aliases=(tag[0],))
    return _bare_tag(header, name, unit_text)


def is_epg_name(name: str) -> bool:
    return _EPG.fullmatch(name) is not None


def epg_parts(name: str, names: Collection[str]) -> tuple[str, str, str] | None:
    """The PMU, the signal and the type in `Elm.Bus 1.VM`. `names` are the file's, in lower case."""
    if not (match := _EPG.fullmatch(name)):
        return None
    station, signal, code = match[1], match[2], match[3].upper()
    has = {other for other in ("vb", "ib", "re") if f"{station}.{signal}.{other}".lower() in names}
    if {"VA": "vb", "IA": "ib", "IM": "re"}.get(code) in has:  # phase A, or an imaginary part
        return None
    return station, signal, "other" if _OTHER_SEQUENCE.search(signal) else _EPG_TYPES.get(code, code)


def _bare_tag(header: str, name: str, unit_text: str) -> Signal | None:
    """Angles are in degrees, unless the file has a unit."""
    phase = ""
    if match := _LABELLED_TAG.fullmatch(name):
        station, kind, letter, level, part = match.groups("")
        quantity, stem = (kind + part[0]).lower(), (*words_of(station), *words_of(level))
        phase = {"1": POSITIVE}.get(letter, letter.upper())
        if letter in "20":  # negative and zero sequence
            quantity, phase, stem = "", "", ("", *stem)
    elif (match := _CLASSIC_TAG.fullmatch(name)) and bool(match[2]) == (match[5][0] in "VIvi"):
        station, part, number, _, code = match.groups("")
        quantity = (code[0] + part).lower() if part else {"F": "f", "S": "status"}.get(code.upper(), "")
        stem = (*words_of(station), *words_of(number))
    else:
        return None
    unit = parse_unit(quantity, unit_text)
    if unit is None:
        unit = "deg" if quantity in ("va", "ia") else UNKNOWN
    # A labelled tag does not show where the PMU's name ends.
    owner = "" if match.re is _LABELLED_TAG else station.lower()
    return Signal(header, quantity, unit, phase, stem, owner=owner)
