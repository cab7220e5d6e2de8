"""Status words, which exporters write in decimal, hexadecimal or binary, often without saying which."""

import re
from collections.abc import Callable

import numpy as np

from gridsleuth.formats.recordings import cells
from gridsleuth.formats.recordings.quality import DATA_ERROR, TIME_ERROR
from gridsleuth.formats.recordings.table import Arrow, quoted
from gridsleuth.model.arrays import Floats

_MARKED = re.compile(r"(?:0x|16#|&h|[$#x])([0-9a-f]{1,8})|([0-9a-f]{1,8})h")
_BINARY = re.compile(r"(?:0b)?([01]{16})")
_BARE = re.compile(r"(?!bad$)[0-9a-f]{1,4}|[0-9a-f]{8}")
_IN_BYTES = re.compile(r"[0-9a-f]{2}(?:[ :-][0-9a-f]{2}){1,3}|[0-9a-f]{4} [0-9a-f]{4}")
_GROUPED = re.compile(r"([1-9][0-9]?)([,.' ])([0-9]{3})")
_CLEAR_MARGIN = 2  # bits


def _compact(cell: str) -> str:
    return re.sub(r"[ :_]|(?<=\w)-", "", re.sub(r"(?<= )0x", "", cell))


def is_status_word(cell: str) -> bool:
    word = _compact(cells.tidy(cell))
    return any(form.fullmatch(word) for form in (_MARKED, _BINARY, _BARE))


def _base_shown(cell: str) -> int | None:
    """The base that a word with no prefix can only be in."""
    if _IN_BYTES.fullmatch(cell) or (_BARE.fullmatch(cell) and not cell.isdigit()):
        return 16
    if not cell.isdigit() or _BINARY.fullmatch(cell):
        return None
    if len(cell) in (4, 8) and cell[0] == "0":
        return 16
    return 10 if len(cell) > 4 and len(cell) != 8 else None


class StatusWords:
    """Reads one column of them, batch by batch. What one word proves holds for those after it."""

    def __init__(
        self, name: str, style: cells.NumberStyle, stated: str | None, note: Callable[[str], None]
    ) -> None:
        self.name, self.style, self.note = name, style, note
        self._base = {"hex": 16, "decimal": 10, None: None}[stated]
        self._has_told = False

    def read(self, array: Arrow) -> Floats:
        texts, which = cells.distinct(array)
        words = [self._ungrouped(cells.tidy(text)) for text in texts]
        self._base = self._base or max(filter(None, map(_base_shown, words)), default=None)
        base = self._base or self._likelier_base(words)
        values = [self._value(word, base) for word in words]
        if None in values and not self._has_told:
            self._has_told = True
            self.note(
                f"{self.name} holds text such as {quoted(texts[values.index(None)])}, which is no known status"
            )
        return np.array(values, dtype=float)[which]

    def _ungrouped(self, word: str) -> str:
        """A word is a whole number, so the mark in 32,768 stands between thousands."""
        match = _GROUPED.fullmatch(word)
        is_whole = match and match[3] == "000" and match[2] == ".,"[self.style.comma]
        return match[1] + match[3] if match and not is_whole else cells.plain_id(word)

    def _likelier_base(self, words: list[str]) -> int:
        """A PMU raises few flags at once: 8000 is one bit in hexadecimal, and six in decimal."""
        pairs = [(int(word), int(word, 16)) for word in words if word.isdigit() and _BARE.fullmatch(word)]
        in_doubt = [pair for pair in pairs if (pair[0] ^ pair[1]) & (DATA_ERROR | TIME_ERROR)]
        saved = sum(decimal.bit_count() - hexadecimal.bit_count() for decimal, hexadecimal in pairs)
        is_hexadecimal = saved >= _CLEAR_MARGIN
        if in_doubt and saved > -_CLEAR_MARGIN:
            taken, other = ("hexadecimal", "decimal") if is_hexadecimal else ("decimal", "hex")
            self.note(
                f"the words in {self.name} were taken to be {taken}; if not, give --status-words {other}"
            )
        return 16 if is_hexadecimal and in_doubt else 10

    def _value(self, word: str, base: int) -> float | None:
        compact = _compact(word)
        if match := _MARKED.fullmatch(compact):
            return int(match[1] or match[2], 16)
        if match := _BINARY.fullmatch(compact):
            return int(match[1], 2)
        if base == 16 and _BARE.fullmatch(compact):
            return int(compact, 16)
        return self.style.parse_flag(word)
