"""What the words in a header say of a column: its quantity, its phase, and where it measures."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from gridsleuth.formats.recordings.signals import PHASES, POSITIVE, phase_letters
from gridsleuth.formats.recordings.table import Field
from gridsleuth.model.units import parse_unit

Siblings = set[tuple[str, ...]]  # the words of each header in a file


def _words(listing: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in listing.items() for word in words.split()}


KINDS = _words(
    {
        "v": "voltage voltages volt volts vol v u vph spannung tension tensione voltaje",
        "i": "current currents curr cur i iph amps ampere amperes strom courant corrente corriente",
    }
)
PARTS = _words(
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
UNIT_WORDS = ("kv", "pu", "deg", "rad", "hz", "mw", "mvar", "ka", "amps")
_FILLERS = {"phase", "ph", "phasor", "seq", "sequence", "of", "part"}
_OTHERS = {
    *("dfdt", "df", "rocof", "dfreq", "apparent", "factor", "thd", "sag", "swell", "deviation", "dev"),
    *("rotor", "field", "neg", "negative", "zero", "unbalance", "digital", "digitals", "rate", "time", "tq"),
}
TYPE_CODES = _words(
    {
        "vm": "vm vpm vphm vmp vmag",
        "va": "va vpa vpha vap vang",
        "im": "im ipm iphm imp imag",
        "ia": "ia ipa ipha iap iang",
        "f": "f fr freq",
        "p": "p",
        "q": "q",
        "status": "flag flags st stat status",
    }
)
_ANY = "|".join
_COMPOUND = re.compile(
    rf"(?P<lead>real|imag)?(?P<kind>{_ANY(KINDS)})(?P<phase>[abc]n?|pos|p)??(?P<part>{_ANY(PARTS)}|[mari]|im)?"
)
_LETTERED = re.compile(r"([viu]?)(red|yellow|blue|[rybstw])(n?(?:[ma]|mag|ang|pm|pa)?)")
_RELAY_CURRENT = re.compile(r"i[abc][l-z]?pm|iy")  # SEL's IAWPM; the yellow phase alone
_MOST_WORDS = 40
_PAIRS = {"vm": "va", "va": "vm", "im": "ia", "ia": "im"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+|\+|[^\W\d_]+")


def words_of(text: str) -> list[str]:
    return [
        word.lower()
        for word in _WORD.findall(re.sub(r"(?<![A-Za-z])[kK]V", "kv", text).replace("MVAr", "MVAR"))
    ]


class Headers:
    """The words of all headers in a file, with the phases as A, B and C whatever the file calls them."""

    def __init__(self, headers: Sequence[list[str]]) -> None:
        self._letters: dict[tuple[str, ...], set[str]] = defaultdict(set)
        for words in headers:
            for _, context, match in _phase_letters_in(words):
                self._letters[context].add(match[2].upper())
        self.siblings: Siblings = {tuple(self.lettered(words, words)) for words in headers}

    def lettered(self, header: list[str], words: list[str]) -> list[str]:
        """`words` are some of those of `header`."""
        renamed = {}
        for k, context, match in _phase_letters_in(header):
            if phase := phase_letters(self._letters.get(context, ())).get(match[2].upper()):
                renamed[header[k]] = match[1] + phase.lower() + match[3]
        return [renamed.get(word, word) for word in words]


def _phase_letters_in(words: list[str]) -> Iterator[tuple[int, tuple[str, ...], re.Match[str]]]:
    """Each word that may name a phase, with the header as it would be without that name."""
    for k, word in enumerate(words[:_MOST_WORDS]):
        if match := _LETTERED.fullmatch(word):
            yield k, (*words[:k], f"{match[1]}*{match[3]}", *words[k + 1 :]), match


def _closing_code(words: list[str], siblings: Siblings) -> str:
    """The type in the last word of `Elm I1 IM`, where another header has the other half of the phasor."""
    *start, last = words or [""]
    if not start or last not in _PAIRS or (*start, _PAIRS[last]) not in siblings:
        return ""
    return "" if any((*start, word) in siblings for word in ("vb", "ib", "re")) else last


def _kind_of(words: list[str], unit: str, siblings: Siblings) -> str:
    """Voltage or current. A whole word counts before a unit, and that before a letter, which may be a name."""
    if spelt := [KINDS[word] for word in words if word.removesuffix("s") in ("voltage", "current")]:
        return spelt[-1]
    is_phase = unit.lower() == "a" and (*words, "b") in siblings
    if by_unit := [kind for kind in "vi" if parse_unit(f"{kind}m", unit) and not is_phase]:
        return by_unit[0]
    matches = [match for word in words if (match := _COMPOUND.fullmatch(word)) and word not in ("im", "imag")]
    if any(map(_RELAY_CURRENT.fullmatch, words)):
        return "i"
    return KINDS[matches[-1]["kind"]] if matches else ""


def from_words(
    words: list[str], column: Field, unit: str, siblings: Siblings
) -> tuple[str, str, tuple[str, ...]]:
    """Quantity, phase and stem. A stem that starts with "" marks what is known to be something else."""
    code = TYPE_CODES.get(column.kind.lower(), "") if column.kind else _closing_code(words, siblings)
    if code in _PAIRS and words[-1:] == [code] and (len(words) > 1 or column.name.lower().count(code) == 1):
        words = words[:-1]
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
    if code == "f" or (not code and is_frequency and not {*PARTS, *KINDS} & set(words)):
        return "f", "", without("f", "freq", "frequency", "fq")
    for quantity, names in (("q", ("q", "reactive", "mvar")), ("p", ("p", "active", "mw"))):
        named = set(names[1:]) & set(words) or (
            names[0] in words[:1] + words[-1:] and not set(words) & {*KINDS, *PARTS}
        )
        by_unit = parse_unit(quantity, unit) not in (None, "pu")
        if code == quantity or (not code and (named or by_unit or (quantity == "p" and "power" in words))):
            return quantity, "", without(*names, "power", "real")
    return _phasor(words, column, code, unit, siblings)


def _phasor(
    words: list[str], column: Field, code: str, unit: str, siblings: Siblings
) -> tuple[str, str, tuple[str, ...]]:
    kind, part, phase = code[:1], code[1:], ""
    if match := re.fullmatch(r"phase:([abcp+1]?)([mari]?)", column.kind.lower()):  # COMTRADE
        phase, part = _PHASE_WORDS.get(match[1].replace("1", "p"), ""), match[2]
    elif re.fullmatch(r"phase:[-nz02][mari]", column.kind.lower()):
        return "", "", ("", *words)
    if not part and parse_unit("va", unit):
        part = "a"
    kind = kind or _kind_of(words, unit, siblings)
    spelt = [word for word in words if word in PARTS]
    stem: list[str] = []
    skip = False
    for k, word in enumerate(words):
        following = words[k + 1] if k + 1 < len(words) else ""
        has_b = (*words[:k], word[:-1] + "b", *words[k + 1 :]) in siblings
        compound = _COMPOUND.fullmatch(word)
        if skip:
            skip = False
        elif word in ("il", "ul", "vl") and following in ("1", "2", "3") and not phase:
            kind, phase, skip = kind or KINDS[word[0]], PHASES[int(following) - 1], True
        elif word in ("l", "c", "phase", "ph") and following in ("1", "2", "3") and not phase:
            phase, skip = PHASES[int(following) - 1], True
            if not any(_COMPOUND.fullmatch(other) for other in words if other not in PARTS):
                kind = kind or {"l": "v", "c": "i"}.get(word, "")
        elif (
            word == "imag"
            and not set(words) & set(KINDS)
            and (*words[:k], "real", *words[k + 1 :]) not in siblings
        ):
            kind, part = kind or "i", part or "m"
        elif word in PARTS:
            part = part or PARTS[word]
        elif word in TYPE_CODES and len(word) > 2:
            kind, part = kind or TYPE_CODES[word][0], part or TYPE_CODES[word][1:]
        elif word == "im" and set(words) & set(KINDS):
            has_real = any((*words[:k], real, *words[k + 1 :]) in siblings for real in ("re", "real", "r"))
            part = part or ("i" if has_real or kind == "v" else "m")
        elif compound and kind and KINDS[compound["kind"]] != kind and not code:
            stem.append(word)  # part of a name, as in `Station V`
        elif compound:
            kind = kind or KINDS[compound["kind"]]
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
            phase, part = phase or _PHASE_WORDS.get(letter, ""), part or PARTS.get(ending, ending[:1])
        elif word in ("m", "a") and not following and kind and not spelt and not has_b and part in ("", word):
            part = word
        elif word in _PHASE_WORDS and _PHASE_WORDS[word] == (phase or _PHASE_WORDS[word]):
            phase = _PHASE_WORDS[word]
        elif word not in _FILLERS:
            stem.append(word)
    if not part and kind and words[-1:] == ["phase"]:
        part = "a"
    if not kind and not part:
        return "", "", tuple(words)
    return (kind or "?") + (part or "m"), phase, tuple(stem)
