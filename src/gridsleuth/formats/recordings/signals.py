"""What is known of a column of readings: its quantity, unit, phase and place."""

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


def unit_kind(quantity: str) -> str:
    """The quantity whose units this one shares."""
    return f"{quantity[0]}m" if quantity in PHASOR_PARTS and quantity[1] in "ri" else quantity
