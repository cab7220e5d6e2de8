"""What is known of a column of readings: its quantity, unit, phase and place."""

from collections.abc import Collection
from dataclasses import dataclass

from gridsleuth.model.channels import Channel
from gridsleuth.model.units import UNKNOWN

# A phasor's parts: magnitude, angle, real, imaginary.
PHASOR_PARTS = tuple(kind + part for kind in "vi" for part in "mari")
MEASURED = (*PHASOR_PARTS, "p", "q", "f")
# Flags: a C37.118 status word; true if bad; true if good; true if the clock is unlocked; true if locked.
FLAGS = ("status", "error", "valid", "unlocked", "locked")
PHASES = ("A", "B", "C")
POSITIVE = "+"
_OTHER_PHASES = (
    ("R", "Y", "B"),
    ("R", "S", "T"),
    ("R", "W", "B"),
    ("RED", "YELLOW", "BLUE"),
    ("L1", "L2", "L3"),
)


@dataclass(frozen=True)
class Signal:
    """One column of readings as the file has it."""

    header: str
    quantity: str = ""  # one of `MEASURED` or `FLAGS`, or "" if unknown
    unit: str = UNKNOWN
    phase: str = ""  # one of `PHASES`, `POSITIVE` or ""
    stem: tuple[str, ...] = ()  # the header's words that say where it measures
    place: Channel | None = None  # its quantity means nothing here
    origin: str = ""  # what gave the place: "name", "header" or "map"
    phase_is_given: bool = False  # by a channel map; a letter in a header may be part of a name
    unit_is_given: bool = False  # by a channel map or a protocol, so that nothing overrules it
    is_left_out: bool = False  # a channel map lists it, and gives it no place
    owner: str = ""  # the PMU, where the layout of the header sets its name apart
    device: str = ""  # tells apart the same header in several files or PMUs
    prefix: str = ""  # tells apart the same header where the device is the same
    aliases: tuple[str, ...] = ()
    files: frozenset[int] = frozenset()
    scale: float = 1.0
    shift: float = 0.0

    @property
    def label(self) -> str:
        """The name by which a channel map knows it."""
        if self.origin == "name":
            return self.header
        return ":".join(part for part in (self.device, self.prefix, self.header) if part)


def phase_letters(found: Collection[str]) -> dict[str, str]:
    """A, B and C for the phases among these names, if they have others. Blue is the third, and so no B."""
    for names in _OTHER_PHASES:
        if all(name in found for name in names[: 2 if names[1][0] == "Y" else 3]):
            return dict(zip(names, PHASES, strict=True))
    return {}


def unit_kind(quantity: str) -> str:
    """The quantity whose units this one shares."""
    return f"{quantity[0]}m" if quantity in PHASOR_PARTS and quantity[1] in "ri" else quantity
