"""Splits MATLAB source into statements, without comments."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from gridsleuth.model.errors import InputError

CONTINUATION = "\v"  # stands for `...` and its line break: white space that still counts as a line
STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""

_INSIDE_BRACKETS = re.compile(r"""[%#'"\[\](){}]|\.\.\.""")
_OUTSIDE_BRACKETS = re.compile(rf"{_INSIDE_BRACKETS.pattern}|[;,\n]")
_STRING = re.compile(STRING)
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)


@dataclass(frozen=True)
class Statement:
    text: str
    line: int

    def refusal(self, reason: str) -> InputError:
        words = " ".join(self.text[:400].split())
        shown = words if len(words) <= 90 else f"{words[:87]}..."
        return InputError(
            f"the statement `{shown}` cannot be worked out: {reason}",
            "Correct it, or load the case in MATLAB or Octave and write plain numbers with `savecase`.",
            place=f"line {self.line}",
        )


def split_statements(source: str) -> Iterator[Statement]:
    source = _without_block_comments(source) + "\n"
    pieces: list[str] = []
    copied = position = depth = 0
    line = 1
    while mark := (_INSIDE_BRACKETS if depth else _OUTSIDE_BRACKETS).search(source, position):
        sign, position = mark[0], mark.end()
        if sign in "'\"":
            if string := _STRING.match(source, mark.start()):
                position = string.end()
        elif sign in "([{":
            depth += 1
        elif sign in ")]}":
            depth = max(depth - 1, 0)
        elif sign in ("%", "#", "..."):
            pieces += [source[copied : mark.start()], CONTINUATION * (sign == "...")]
            copied = position = source.index("\n", position) + (sign == "...")
        else:
            text = "".join([*pieces, source[copied : mark.start()]])
            if text.strip():
                yield Statement(text.strip(), line)
            line += text.count("\n") + text.count(CONTINUATION) + (sign == "\n")
            pieces, copied = [], position
    if (rest := "".join([*pieces, source[copied:]])).strip():
        raise InputError(
            f"the statement that starts `{rest.strip().splitlines()[0][:40]}` never ends",
            "Close its bracket, or copy the file again if it was cut short.",
            place=f"line {line}",
        )


def _without_block_comments(source: str) -> str:
    if "%{" not in source and "#{" not in source:
        return source
    kept, copied, depth = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(source):
        before = source[copied : mark.start()]
        kept.append("\n" * before.count("\n") if depth else before)
        copied, depth = mark.end(), depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "".join(kept) + ("" if depth else source[copied:])
