"""What a column measures, as far as its header tells."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gridsleuth.formats.recordings.signals import MEASURED, PHASES, POSITIVE, Signal, unit_kind
from gridsleuth.formats.recordings.table import Field
from gridsleuth.model.channels import Channel
from gridsleuth.model.errors import InputError
from gridsleuth.model.units import CHOICES, UNKNOWN, parse_unit


def _words(listing: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in listing.items() for word in words.split()}


_KINDS = _words({"v": "voltage voltages volt volts vol v u vph", "i": "current currents curr cur i iph"})
_PARTS = _words(
    {
        "m": "magnitude magnitudes magn mag rms amplitude abs",
        "a": "angle angles ang phi theta arg",
        "r": "real re",
        "i": "imaginary imag",
    }
)
_PHASE_WORDS = _words({"A": "a an", "B": "b bn", "C": "c cn", POSITIVE: "+ p pos positive ps posseq"})
_FLAG_WORDS = _words(
    {
        "status": "status stat flag flags quality",
        "error": "error dtvld pmuerr invalid",
        "valid": "valid",
        "unlocked": "unlocked",
        "locked": "locked",
    }
)
_UNIT_WORDS = ("kv", "pu", "deg", "rad", "hz", "mw", "mvar", "ka", "amps")
_FILLERS = {"phase", "ph", "phasor", "seq", "sequence", "of", "part"}
_OTHERS = {
    *("dfdt", "df", "rocof", "dfreq", "apparent", "factor", "thd", "sag", "swell", "deviation", "dev"),
    *("rotor", "field", "neg", "negative", "zero", "unbalance", "digital", "digitals", "rate", "time", "tq"),
}
_TYPE_CODES = _words(
    {
        "vm": "vpm vphm vmp vmag",
        "va": "vpa vpha vap vang",
        "im": "ipm iphm imp",
        "ia": "ipa ipha iap iang",
        "f": "f freq",
        "p": "p",
        "q": "q",
        "status": "flag stat",
    }
)
_ANY = "|".join
_COMPOUND = re.compile(
    rf"(?P<lead>real|imag)?(?P<kind>{_ANY(_KINDS)})(?P<phase>[abc]n?|pos|p)??(?P<part>{_ANY(_PARTS)}|[mari]|im)?"
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+|\+|[^\W\d_]+")
_BRACKETS = re.compile(r"\s*[\[(]([^\[\]()]{1,20})[\])]\s*$")
_NASPI = re.compile(r"\s*([0-9]{1,9})\s*\|[^|]*(?:\|\s*([0-9]{1,9})\s*\|[^|]*\|\s*([A-Za-z0-9]+)\s*)?")
_PSSE_BUS = re.compile(r"(VOLT|ANGL) +([0-9]{1,9}) +\[.*\]", re.IGNORECASE)
_PSSE_FLOW = re.compile(r"(POWR|VARS) +([0-9]{1,9}) +TO +([0-9]{1,9}) +CKT +'?([A-Z0-9]+) *'?", re.IGNORECASE)
_PSSE_OTHER = re.compile(r"[A-Z]{3,4} +[0-9]+ ?\[.*\] ?\w{0,2}", re.IGNORECASE)
_CLASSIC_TAG = re.compile(
    r"(.+?)(?:-P([MA])([0-9]+)|-(DF|FQ|SF))?:[A-Z]{0,3}?(VH?|IH?|[DQ]?F|S)", re.IGNORECASE
)
_LABELLED_TAG = re.compile(r"([^-]+-.*)_([VI])([120ABC])(_[0-9]+)?:(MAG|ANG)")
ELECTRICAL_UNIT = re.compile(r"[mµukMG]?(?:V|A|W|Hz|rad|var)|%")
_POINT_ID = re.compile(r"\[[^\]]{1,40}\]\s*(?=\S)")


def words_of(text: str) -> list[str]:
    return [
        word.lower()
        for word in _WORD.findall(re.sub(r"(?<![A-Za-z])[kK]V", "kv", text).replace("MVAr", "MVAR"))
    ]


def interpret(fields: Sequence[Field], source: str) -> list[Signal]:
    """The columns of one file. Some headers make sense only beside the others, or with the file's name."""
    siblings = {tuple(words_of(column.name)) for column in fields}
    try:
        signals = [_signal(column, siblings) for column in fields]
    except InputError as error:
        raise error.within(source) from None
    currents = {signal.stem for signal in signals if signal.quantity == "im"}
    voltages = {signal.stem for signal in signals if signal.quantity == "vm"}
    for k, signal in enumerate(signals):
        if signal.quantity.startswith("?"):  # a part with no word for voltage or current
            kind = "i" if signal.stem in currents - voltages else "v"
            signals[k] = replace(signal, quantity=kind + signal.quantity[1])
    return [_placed_by_stem(signal) for signal in _with_file_name(signals, source)]


def _with_file_name(signals: list[Signal], source: str) -> list[Signal]:
    """One quantity per file, and headers that say only where."""
    if any(signal.quantity in MEASURED for signal in signals):
        return signals
    name = Path(source).name.lower()
    words = set(words_of(Path(source).name))
    kinds = {_KINDS[word] for word in words if word in _KINDS and len(word) > 1}
    parts = {_PARTS[word] for word in words if word in _PARTS and word != "re"}
    if match := re.search(r"(vol|cur)[a-z]*?(mag|ang)", name) or re.search(
        r"(?<![a-z])([vi])_?(m|a)(?:ag|ng)?(?![a-z])", name
    ):
        kinds, parts = {_KINDS[match[1]]}, {match[2][0]}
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


def _placed(header: str, channel: Channel, unit: str, origin: str) -> Signal:
    stem = tuple(channel.place.split("_"))
    return Signal(
        header, channel.quantity, unit, stem=stem, place=replace(channel, quantity=""), origin=origin
    )


def _signal(column: Field, siblings: set[tuple[str, ...]]) -> Signal:
    header = column.name
    name = _POINT_ID.sub("", header, 1) if header.startswith("[") else header
    if signal := _in_known_style(header, name):
        return signal
    aliases = (name, header[1 : header.find("]")]) if name != header else ()
    unit_text = column.unit
    if column.kind.startswith("phase:"):  # COMTRADE channels of one name are told apart by adding this
        name = name.removesuffix(f" {column.kind.removeprefix('phase:')}")
    if signal := _point_tag(header, name, unit_text):
        return replace(signal, aliases=aliases)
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
        return _placed(header, channel, unit or "", "name")
    words = words_of(name)
    if len(words) > 1 and not unit_text and words[-1] in _UNIT_WORDS:
        is_voltage_level = words[-1] == "kv" and words[-2].isdigit()
        unit_text = "" if is_voltage_level else words.pop()
    quantity, phase, stem = _from_words(words, column, unit_text, siblings)
    unit = parse_unit(unit_kind(quantity.replace("?", "v")), unit_text)
    if unit is None:
        unit = UNKNOWN
    return Signal(header, quantity, unit, phase, stem, aliases=aliases)


def _in_known_style(header: str, name: str) -> Signal | None:
    if match := _NASPI.fullmatch(name):
        far = int(match[2]) if match[2] else None
        return _placed(header, Channel("", int(match[1]), far, match[3]), UNKNOWN, "header")
    if match := _PSSE_BUS.fullmatch(name):
        quantity, unit = ("vm", "") if match[1].upper() == "VOLT" else ("va", "deg")
        return _placed(header, Channel(quantity, int(match[2])), unit, "header")
    if match := _PSSE_FLOW.fullmatch(name):
        quantity = "p" if match[1].upper() == "POWR" else "q"
        return _placed(header, Channel(quantity, int(match[2]), int(match[3]), match[4]), "", "header")
    if _PSSE_OTHER.fullmatch(name):  # a machine's own states, its rotor angle among them
        return Signal(header, stem=("",))
    return None


def _point_tag(header: str, name: str, unit_text: str) -> Signal | None:
    """The tags that openPDC and openHistorian make. Their angles are in degrees, unless the file has a unit."""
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
    return Signal(header, quantity, unit, phase, stem)


def _from_words(
    words: list[str], column: Field, unit: str, siblings: set[tuple[str, ...]]
) -> tuple[str, str, tuple[str, ...]]:
    """Quantity, phase and stem. A stem that starts with "" marks what is known to be something else."""
    code = _TYPE_CODES.get(column.kind.lower(), "")
    if column.kind == "digital":
        flag = _words({"error": "dtvld pmuerr", "unlocked": "sync pmusync sort"})
        for count in (1, 2):
            if quantity := flag.get("".join(words[-count:])):
                return quantity, "", tuple(words[:-count])
        return "", "", ("", *words)
    is_typed = bool(column.kind) and not column.kind.startswith("phase:")
    if not code and (is_typed or _OTHERS & set(words) or unit.lower() in ("hz/s", "mhz")):
        return "", "", ("", *words)

    def without(*dropped: str) -> tuple[str, ...]:
        return tuple(word for word in words if word not in dropped)

    if code == "status" or (not code and _FLAG_WORDS.keys() & words):
        if {"breaker", "cb", "switch", "brk"} & set(words):
            return "", "", ("", *words)
        flags = [word for word in words if word in _FLAG_WORDS] or ["status"]
        return _FLAG_WORDS[flags[0]], "", without(*flags, "word", "data")
    is_frequency = (
        {"freq", "frequency", "fq"} & set(words) or "f" in words[:1] + words[-1:] or unit.lower() == "hz"
    )
    if code == "f" or (not code and is_frequency and not {*_PARTS, *_KINDS} & set(words)):
        return "f", "", without("f", "freq", "frequency", "fq")
    for quantity, names in (("q", ("q", "reactive", "mvar")), ("p", ("p", "active", "mw"))):
        named = set(names[1:]) & set(words) or (
            names[0] in words[:1] + words[-1:] and not set(words) & {*_KINDS, *_PARTS}
        )
        by_unit = parse_unit(quantity, unit) not in (None, "pu")
        if code == quantity or (not code and (named or by_unit or (quantity == "p" and "power" in words))):
            return quantity, "", without(*names, "power", "real")
    return _phasor(words, column, code, unit, siblings)


def _phasor(
    words: list[str], column: Field, code: str, unit: str, siblings: set[tuple[str, ...]]
) -> tuple[str, str, tuple[str, ...]]:
    kind, part, phase = code[:1], code[1:], ""
    if match := re.fullmatch(r"phase:([abcp+1]?)([mari]?)", column.kind.lower()):  # COMTRADE
        phase, part = _PHASE_WORDS.get(match[1].replace("1", "p"), ""), match[2]
    elif re.fullmatch(r"phase:[-nz02][mari]", column.kind.lower()):
        return "", "", ("", *words)
    if not part and parse_unit("va", unit):
        part = "a"
    spelt = [word for word in words if word in _PARTS]
    stem: list[str] = []
    skip = False
    for k, word in enumerate(words):
        following = words[k + 1] if k + 1 < len(words) else ""
        has_b = (*words[:k], word[:-1] + "b", *words[k + 1 :]) in siblings
        compound = _COMPOUND.fullmatch(word)
        if skip:
            skip = False
        elif word in ("l", "c", "phase", "ph") and following in ("1", "2", "3") and not phase:
            phase, skip = PHASES[int(following) - 1], True
            if not any(_COMPOUND.fullmatch(other) for other in words if other not in _PARTS):
                kind = kind or {"l": "v", "c": "i"}.get(word, "")
        elif (
            word == "imag"
            and not set(words) & set(_KINDS)
            and (*words[:k], "real", *words[k + 1 :]) not in siblings
        ):
            kind, part = kind or "i", part or "m"
        elif word in _PARTS:
            part = part or _PARTS[word]
        elif word in _TYPE_CODES and len(word) > 2:
            kind, part = kind or _TYPE_CODES[word][0], part or _TYPE_CODES[word][1:]
        elif word == "im" and set(words) & set(_KINDS):
            part = part or "i"
        elif compound:
            kind = kind or _KINDS[compound["kind"]]
            letter, ending = compound["phase"] or "", compound["lead"] or compound["part"] or ""
            if (
                ending == "a"
                and not letter
                and (
                    spelt
                    or has_b
                    or part
                    or parse_unit(f"{kind}m", unit) is not None
                    or following in ("m", "a")
                )
            ):
                letter, ending = "a", ""
            phase, part = phase or _PHASE_WORDS.get(letter, ""), part or _PARTS.get(ending, ending[:1])
        elif word in ("m", "a") and not following and kind and not spelt and not has_b and part in ("", word):
            part = word
        elif word in _PHASE_WORDS and _PHASE_WORDS[word] == (phase or _PHASE_WORDS[word]):
            phase = _PHASE_WORDS[word]
        elif word not in _FILLERS:
            stem.append(word)
    for other in "vi":
        if not kind and parse_unit(f"{other}m", unit):
            kind = other
    if not part and kind and words[-1:] == ["phase"]:
        part = "a"
    if not kind and not part:
        return "", "", tuple(words)
    return (kind or "?") + (part or "m"), phase, tuple(stem)
