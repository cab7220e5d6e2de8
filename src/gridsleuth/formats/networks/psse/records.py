"""PSS/E records, with their fields under the names that RAWX gives them."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from gridsleuth.model.errors import InputError

LAST_REVISION = 36
REVISIONS = {*range(23, 27), *range(29, LAST_REVISION + 1)}
ZERO_IMPEDANCE_THRESHOLD = 1e-4  # PSS/E's default THRSHZ


@dataclass(slots=True)
class Record:
    """A field that is absent or blank takes its default; one with no default is required."""

    fields: dict[str, str]
    place: str
    kind: str

    def error(self, cause: str) -> InputError:
        remedy = "Correct this record, or export the case again with bus numbers, as revision 33 or later."
        return InputError(f"in this {self.kind} record, {cause}", remedy, place=self.place)

    def text(self, name: str, default: str = "") -> str:
        return self.fields.get(name) or default

    def number(self, name: str, default: float | None = None) -> float:
        text = self.fields.get(name)
        if not text:
            if default is None:
                raise self.error(f"{name.upper()} is missing")
            return default
        try:
            value = float(text)
        except ValueError:
            value = _fortran_number(text)
        if not -1e30 < value < 1e30:
            raise self.error(f"{name.upper()} is `{text[:40]}`, not a usable number")
        return value

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real, 0), self.number(imaginary, 0))

    def positive(self, name: str, default: float) -> float:
        """A base or a ratio, for which writers put 0 to mean the default."""
        value = self.number(name, 0) or default
        if value < 1e-9:
            raise self.error(f"{name.upper()} is {value:g}, and must be positive")
        return value

    def whole(self, name: str, default: int | None = None) -> int:
        value = self.number(name, default)
        if value != int(value) or abs(value) > 1e15:
            raise self.error(f"{name.upper()} is `{self.fields[name][:40]}`, not a whole number")
        return int(value)

    def code(self, name: str, default: int, least: int, most: int) -> int:
        value = self.whole(name, default)
        if not least <= value <= most:
            raise self.error(f"{name.upper()} is {value}, and must be from {least} to {most}")
        return value

    def bus(self, name: str, default: int | None = None) -> int:
        """A bus number, without the sign that marks a metered end."""
        return abs(self.whole(name, default))

    @property
    def in_service(self) -> bool:
        return self.code("stat", 1, 0, 1) == 1


@dataclass
class Case:
    file_format: str
    base_mva: float
    threshold: float = ZERO_IMPEDANCE_THRESHOLD
    tables: defaultdict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    notes: list[str] = field(default_factory=list)


def start_case(header: Record, file_format: str, revision: int) -> Case:
    if revision not in REVISIONS:
        raise InputError(
            f"this is PSS/E revision {revision}; only 23 to 26 and 29 to {LAST_REVISION} are read",
            "Export the case again as one of those, for example 33.",
            place=header.place,
        )
    case = Case(f"{file_format} {revision}", header.positive("sbase", 100))
    if header.whole("ic", 0):
        case.notes.append("The header marks the file as changes to another case; it was read as a whole one.")
    return case


def _fortran_number(text: str) -> float:
    try:
        return float(text.upper().replace("D", "E"))
    except ValueError:
        return math.nan
