"""Which readings belong to the same PMU as a flag, a frequency or a voltage."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

from gridsleuth.formats.recordings.signals import FLAGS, MEASURED, Signal
from gridsleuth.formats.recordings.words import words_of

_GENERIC = frozenset(
    ("pmu", "device", "relay", "bits", "code", "hex", "st")
)  # beside a PMU's name, in a flag's


class Owners:
    def __init__(self, signals: Sequence[Signal]) -> None:
        self.signals = signals
        self._by_bus: dict[int, list[int]] = defaultdict(list)
        self._by_owner: dict[tuple[str, str], list[int]] = defaultdict(list)
        self._by_stem: dict[tuple[str, ...], list[int]] = defaultdict(list)  # by device and start of the stem
        self._by_word: dict[tuple[str, str], list[int]] = defaultdict(list)
        for k, signal in enumerate(signals):
            if signal.quantity not in MEASURED:
                continue
            if signal.place:
                self._by_bus[signal.place.bus].append(k)
            if signal.owner:
                self._by_owner[signal.device, signal.owner].append(k)
            for length in range(len(signal.stem) + 1):
                self._by_stem[signal.device, *signal.stem[:length]].append(k)
            for word in dict.fromkeys(signal.stem):
                self._by_word[signal.device, word].append(k)

    def governed(self, k: int) -> list[int]:
        """The readings of the PMU that a flag or a frequency belongs to."""
        signal = self.signals[k]
        if signal.place and not signal.device:
            return self._by_bus[signal.place.bus]
        members = self._by_owner.get((signal.device, signal.owner)) or self._by_name(signal)
        # The flag of `Elm` leaves `Elm Creek` to that PMU's own.
        taken = {
            m
            for rival in self._longer_named.get((_wording(signal), signal.device, *signal.stem), ())
            for m in self._by_name(rival)
        }
        members = [m for m in members if m not in taken or signal.owner]
        return self._in_its_file(signal, members)

    def around(self, k: int) -> list[list[int]]:
        """The sets of readings that may be a voltage's PMU, the widest first."""
        signal = self.signals[k]
        if signal.owner:
            return [self._by_owner[signal.device, signal.owner]]
        if signal.device:
            return [self._by_stem[signal.device,]]
        if signal.place:
            return [self._by_bus[signal.place.bus]]
        return [self._by_stem["", *signal.stem[:length]] for length in range(len(signal.stem) + 1)]

    def _in_its_file(self, signal: Signal, members: list[int]) -> list[int]:
        return [m for m in members if self.signals[m].files & signal.files] or members

    def _by_name(self, signal: Signal) -> list[int]:
        if members := self._by_stem.get((signal.device, *signal.stem)):
            return members
        name = tuple(word for word in signal.stem if word not in _GENERIC)
        if name and name[-1].isdecimal() and name[:-1] in ((), ("bus",)):
            is_bus = name == signal.stem or len(name) > 1  # PMU 2 need not be at bus 2
            return self._by_bus.get(int(name[-1]), []) if is_bus else []
        if (members := self._by_stem.get((signal.device, *name), [])) or not name:
            return members
        # openHistorian names a PMU's flags `ELM`, but its readings `COMPANY_ELM`.
        named = self._by_word.get((signal.device, name[0]), [])
        starts = {m: _position(name, self.signals[m].stem) for m in named}
        first = min((start for start in starts.values() if start is not None), default=None)
        # A name that comes later than in other headers is that of a line's far end.
        return [m for m in named if starts[m] is not None and starts[m] == first]

    @cached_property
    def _longer_named(self) -> dict[tuple[str, ...], list[Signal]]:
        """The flags, by their wording, their device and each shorter start of their name."""
        found = defaultdict(list)
        for signal in self.signals:
            for length in range(1, len(signal.stem)) if signal.quantity in FLAGS else ():
                found[_wording(signal), signal.device, *signal.stem[:length]].append(signal)
        return found


def _wording(signal: Signal) -> str:
    """What a header says beside the name: flags of one wording are each a PMU's, and not a phasor's."""
    return " ".join(word for word in words_of(signal.header) if word not in signal.stem)


def _position(name: tuple[str, ...], stem: tuple[str, ...]) -> int | None:
    return next((k for k in range(len(stem)) if stem[k : k + len(name)] == name), None)
