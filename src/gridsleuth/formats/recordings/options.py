"""What a user can say about a file that does not say it itself, and the limits on input."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gridsleuth.model.errors import InputError

MAX_COLUMNS = 50_000
MAX_FILES = 20_000
MAX_LINE_CHARACTERS = 1 << 22
MAX_CELLS_IN_MEMORY = 50_000_000  # a workbook, a channel map, snapshots or sequences

BLOCK_CELLS = 1 << 20
BLOCK_ROWS = 1 << 14

_CHOICES = {
    "angle_unit": ("deg", "rad"),
    "date_order": ("mdy", "dmy", "ymd"),
    "decimal": ("point", "comma"),
    "status_words": ("hex", "decimal"),
    "time_unit": ("s", "ms", "us", "ns"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    angle_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    time_unit: str | None = None
    time_base: int | None = None
    status_words: str | None = None
    missing: str | Sequence[str] | None = None
    sheet: str | None = None
    ignore_status: bool = False
    keep_phases: bool = False
    progress: Callable[[int, int | None], None] | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{flag} cannot be {value!r}", f"Use one of: {', '.join(choices)}.")
        if self.time_base is not None and not 0 < self.time_base <= 10**12:
            raise InputError(f"--time-base cannot be {self.time_base}", "Give the counts in one second.")


def block_rows(columns: int) -> int:
    return max(16, min(BLOCK_ROWS, BLOCK_CELLS // max(columns, 1)))


def check_count(count: int, limit: int, what: str, source: str = "") -> None:
    if count > limit:
        raise InputError(
            f"there are more {what} than the limit of {limit:,}",
            "Export a smaller part, or check that this is the right file.",
            source,
        )
