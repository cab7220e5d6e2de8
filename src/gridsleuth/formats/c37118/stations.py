"""The PMUs of a stream, and their channels."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Phasor:
    name: str
    is_current: bool = False
    scale: float = 1.0  # volts or amperes per count
    shift: float = 0.0  # radians to subtract; only CFG-3 has it
    component: str = ""  # A, B, C, +, - or 0; only CFG-3 has it


@dataclass(frozen=True)
class Analog:
    name: str
    scale: float = 1.0  # only CFG-3 defines a scale and an offset
    offset: float = 0.0


@dataclass(frozen=True)
class Station:
    """One PMU of a stream."""

    name: str
    id: int
    phasors: tuple[Phasor, ...] = ()
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[str, ...] = ()  # sixteen names per word
    nominal_hz: int = 60
    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True

    @property
    def format_word(self) -> int:
        return self.polar | self.float_phasors << 1 | self.float_analogs << 2 | self.float_frequency << 3

    @property
    def data_bytes(self) -> int:
        phasors = len(self.phasors) * (4 << self.float_phasors)
        analogs = len(self.analogs) * (2 << self.float_analogs)
        return 2 + phasors + (4 << self.float_frequency) + analogs + len(self.digitals) // 8
