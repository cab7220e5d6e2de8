"""Wording shared by the notes on what a reader left out or assumed."""

from collections.abc import Iterable


def listed(items: Iterable[object], shown: int = 6) -> str:
    """The first few of a list, for a note."""
    names = [str(item) for item in items]
    return ", ".join(names[:shown]) + (f" and {len(names) - shown:,} more" if len(names) > shown else "")


def printable(text: str) -> str:
    """A message may quote the file, whose control characters must not reach a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)
