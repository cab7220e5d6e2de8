"""Wording shared by the notes on what a reader left out or assumed."""

from collections.abc import Iterable


def listed(items: Iterable[object], shown: int = 6) -> str:
    """The first few of a list, for a note."""
    names = [str(item) for item in items]
    return ", ".join(names[:shown]) + (f" and {len(names) - shown:,} more" if len(names) > shown else "")
