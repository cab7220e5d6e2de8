"""What spreadsheets, databases and historians write in place of a reading."""

import re
from functools import lru_cache

from gridsleuth.formats.recordings.months import without_accents

_MARKS = ("", ".", "-", "--", "---", "?", "\\n", "∞", "-∞", "+∞", "¤¤¤", "–", "—")
_WORDS = (
    "nan, qnan, snan, nanq, nat, na, null, none, missing, inf, infinity",
    # Not a number and infinity, in the regional settings of Windows, .NET and Java.
    "n. def., NeuN, non numérique, non un numero reale, non è un numero, não é um número, niet-een-getal,"
    "epäluku, nie jest liczbą, není číslo, nie je číslo, nem szám, не число, μη αριθμός, 非数字, 非數字, 非數值,"
    "非数値, unendlich, infini, infinito, oneindig, nieskończoność, nekonečno, бесконечность",
    # The system states of PI that a point has while it has no value.
    "AccessDenied, Arc Off-line, Bad, Bad Data, Bad Input, Bad Narg, Bad Output, Bad Quality, Bad Total,"
    "Calc Failed, Calc Off, Calc Overflow, Calc Timeout, Comm Fail, Configure, DCS failed, Doubtful, Equip Fail,"
    "Error, Failed, I/O Timeout, Inp OutRange, Intf Shut, Invalid Data, Invalid Float, No Data, No Result,"
    "No Sample, Not Connect, Not Connected, Out of Serv, Over Range, Pt Created, Scan Off, Scan Timeout,"
    "Set to Bad, Shutdown, Under Range, Unit Down",
)
_PATTERNS = re.compile(
    r"#{3,}|#[^\s#]{2,15}[!?]|#[^\W\d]/?[^\W\d]"  # a spreadsheet's errors, in any language
    r"|[+-]?nan ?\(.{0,30}\)|[+-]?1[.,]#(?:inf|ind|[qs]nan)0*"  # .NET, and the C library of Windows
    r"|\[-[0-9]{4,6}\] .*"  # an error of PI DataLink
)
SUMMARIES = ("total", "totals", "sum", "average", "mean", "minimum", "maximum", "min", "max")  # of a column


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", without_accents(text.lower()))


_KNOWN = frozenset(_letters(word) for words in _WORDS for word in words.split(","))


def is_missing(cell: str) -> bool:
    """`cell` is in lower case, with no space around it."""
    if cell[-1:].isdigit() and "#" not in cell:
        return False
    return cell in _MARKS or (len(cell) < 100 and _is_word(cell))


@lru_cache(maxsize=1024)
def _is_word(cell: str) -> bool:
    return _letters(cell) in _KNOWN or bool(_PATTERNS.fullmatch(cell))
