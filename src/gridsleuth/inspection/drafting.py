"""Drafting a channel map from the words in headers and the size of readings."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

from gridsleuth.formats.recordings.signals import unit_kind
from gridsleuth.formats.recordings.words import words_of
from gridsleuth.inspection.expected import Expected
from gridsleuth.inspection.results import Draft, MapRow
from gridsleuth.model.channels import Channel
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Column, Recording, some_of
from gridsleuth.model.units import UNKNOWN, spell_unit, unit_factor, voltage_unit

UNPLACED = "UNPLACED"
_LONGEST_NAME = 5  # words
_SHORTEST_ABBREVIATION = 4
_CURRENT_SHARE = 0.2
_COMMON_WORDS = frozenset(
    ("bus", "line", "volt", "voltage", "current", "angle", "phase", "power", "freq", "gen")
)


@dataclass(frozen=True)
class _Guess:
    place: Channel | None
    note: str


def draft_map(recording: Recording, network: Network | None = None) -> Draft:
    """One row per column, those of no known quantity last. The note says what placed it, or starts with UNPLACED."""
    phasors: dict[str, list[Column]] = defaultdict(list)
    for column in recording.columns:
        phasors[column.signal].append(column)
    in_volts = any(column.quantity == "vm" and column.level > 2 for column in recording.columns)
    placer = _Placer(network, in_volts) if network else None
    guesses: dict[str, _Guess] = {}
    for signal in sorted(phasors, key=lambda signal: not phasors[signal][0].quantity.startswith("v")):
        column = phasors[signal][0]
        if not column.quantity:
            guesses[signal] = _Guess(None, "the header does not say what it measures")
        elif placer:
            guesses[signal] = placer.place(column)
        else:
            guesses[signal] = _Guess(
                column.channel, "from its header" if column.channel else "give --network"
            )
    claims = Counter(
        (phasors[signal][0].quantity[:1], guess.place.place)
        for signal, guess in guesses.items()
        if guess.place
    )
    rows = []
    for signal, columns in phasors.items():
        guess = guesses[signal]
        if guess.place and not columns[0].channel and claims[columns[0].quantity[:1], guess.place.place] > 1:
            guess = _Guess(None, f"one of several that fit {guess.place.place}; place one of them")
        for column in columns:
            rows += _rows(column, guess, network, in_volts)
    return Draft(tuple(sorted(rows, key=lambda row: not row.quantity)))


def _rows(column: Column, guess: _Guess, network: Network | None, in_volts: bool) -> list[MapRow]:
    rows = []
    for part in column.parts:
        kind, unit, place = unit_kind(part.quantity), part.unit, guess.place
        if kind == "vm" and place and network:
            base_kv = float(network.buses.base_kv[network.bus_index(place.bus)])
            settled = voltage_unit(unit, column.level, base_kv)
            unit = unit if settled is None else settled
        elif kind == "im" and unit == UNKNOWN and in_volts:
            unit = "A"
        row = MapRow(part.header, part.quantity, unit=spell_unit(kind, unit).strip(UNKNOWN), phase=part.phase)
        if place is None:
            level = f" (about {column.level:.5g})" if kind in ("vm", "im") and column.level > 0 else ""
            rows.append(replace(row, note=f"{UNPLACED}: {guess.note}{level}"))
            continue
        far = "" if place.circuit is None else "gen" if place.to_bus is None else str(place.to_bus)
        rows.append(
            replace(row, bus=str(place.bus), to_bus=far, circuit=place.circuit or "", note=guess.note)
        )
    return rows


class _Placer:
    def __init__(self, network: Network, in_volts: bool) -> None:
        self.network, self.in_volts = network, in_volts
        self.levels = {f"{kv:.0f}" for kv in set(network.buses.base_kv.tolist())}
        self.by_name: dict[str, set[int]] = defaultdict(set)
        for bus, name in enumerate(network.buses.name.tolist()):
            words = words_of(name)
            while words and not network.buses.is_star[bus]:
                if any(word.isalpha() and word not in _COMMON_WORDS for word in words):
                    self.by_name["".join(words)].add(bus)
                # Names often end in a voltage level or a section.
                words = words[:-1] if words[-1].isdigit() or words[-1] in ("kv", "v", "hv", "lv") else []
        self.homes: dict[str, set[int]] = defaultdict(set)  # the buses of each PMU's voltages

    @cached_property
    def expected(self) -> Expected:
        return Expected.of(self.network)

    def place(self, column: Column) -> _Guess:
        if channel := column.channel:
            try:
                channel.terminal(self.network)
            except InputError as error:
                return _Guess(None, error.cause)
            return _Guess(channel, "from its header")
        label = column.parts[0].header if column.parts else column.name
        device = label.rpartition(":")[0]
        words = words_of(label)
        named, rest = self._mentions(words)
        if column.quantity[0] in "ipq":
            return self._branch(column, named, rest, self.homes[device] if device else set())
        buses = named[0] if named else self.homes[device] if device and column.quantity == "f" else set()
        if not buses:
            return _Guess(None, "the header names no bus of the network")
        fitting = self._at_level(buses, rest)
        if column.quantity == "f":
            fitting = fitting & set().union(*self.homes.values()) or fitting
        elif column.quantity == "vm" and column.level > 2:
            kv = self.network.buses.base_kv
            sized = {
                bus for bus in fitting if voltage_unit(column.unit, column.level, float(kv[bus])) is not None
            }
            if not sized:
                return _Guess(None, f"its size does not fit bus {self._labels(fitting)}")
            fitting = sized
        if len(fitting) > 1:
            return _Guess(None, f"it may be at bus {self._labels(fitting)}")
        self.homes[device] |= fitting
        bus = min(fitting)
        return _Guess(Channel("", int(self.network.buses.number[bus])), f"by name: {self._labels(fitting)}")

    def _labels(self, buses: set[int]) -> str:
        kv = self.network.buses.base_kv
        return some_of([f"{self.network.bus_label(bus)} {kv[bus]:g} kV" for bus in sorted(buses)], 4)

    def _at_level(self, buses: set[int], words: list[str]) -> set[int]:
        return {bus for bus in buses if f"{self.network.buses.base_kv[bus]:.0f}" in words} or buses

    def _mentions(self, words: list[str]) -> tuple[list[set[int]], list[str]]:
        """The buses that each name in a header may stand for, in order, and the other words."""
        named, rest = [], []
        k = 0
        while k < len(words):
            spans = ("".join(words[k : k + n]) for n in range(min(_LONGEST_NAME, len(words) - k), 0, -1))
            name = next((span for span in spans if span in self.by_name), "")
            if buses := self.by_name[name] if name else self._abbreviated(words[k]):
                named.append(buses)
                k += next(
                    n for n in range(1, _LONGEST_NAME + 1) if len("".join(words[k : k + n])) >= len(name)
                )
            else:
                rest.append(words[k])
                k += 1
        return named or self._numbered(words), rest

    def _abbreviated(self, word: str) -> set[int]:
        """Models cut names short, and so do tags."""
        if len(word) < _SHORTEST_ABBREVIATION or not word.isalpha() or word in _COMMON_WORDS:
            return set()
        fits = (n for n in self.by_name if n.startswith(word) or (len(n) >= 8 and word.startswith(n)))
        return set().union(*(self.by_name[name] for name in fits))

    def _numbered(self, words: list[str]) -> list[set[int]]:
        """Short numbers count only after a word that announces a bus: they may be a PMU's or a feeder's."""
        found: list[set[int]] = []
        for k, word in enumerate(words):
            if not (word.isascii() and word.isdigit() and len(word) < 10 and self.network.has_bus(int(word))):
                continue
            before = words[k - 1] if k else ""
            is_announced = before in ("bus", "b", "to", "from") or (len(found) == 1 and before.isdigit())
            if is_announced or (len(word) > 3 and word not in self.levels):
                found.append({self.network.bus_index(int(word))})
        return found

    def _branch(self, column: Column, named: list[set[int]], rest: list[str], home: set[int]) -> _Guess:
        network = self.network
        if home and not (named and named[0] & home):
            named = [home, *named]
        if not named:
            return _Guess(None, "the header names no bus of the network")
        ends = [
            (bus, end, network.element_of(end)[1])
            for bus in sorted(self._at_level(named[0], rest))
            for end in network.terminals_at(bus).tolist()
            if end < 2 * len(network.branches)
        ]
        reason = "by name"
        if len(named) > 1:
            ends = [
                (bus, end, branch) for bus, end, branch in ends if network.far_bus(branch, bus) in named[1]
            ]
            ends = [end for end in ends if network.circuit_ids[end[2]].lower() in rest[-3:]] or ends
        ends = [end for end in ends if end[0] in set().union(*self.homes.values())] or ends
        if (len(ends) > 1 or len(named) == 1) and column.quantity == "im":
            sized = [(bus, end, branch) for bus, end, branch in ends if self._has_size(column, bus, end)]
            if len(sized) == 1:
                ends, reason = sized, "CHECK: by its size alone"
        number = network.buses.number
        channels = [
            Channel(
                "", int(number[bus]), int(number[network.far_bus(branch, bus)]), network.circuit_ids[branch]
            )
            for bus, _, branch in ends
        ]
        if not channels:
            return _Guess(None, "no branch joins the buses that the header names")
        if len(channels) > 1 or (len(named) == 1 and reason == "by name"):
            return _Guess(None, f"as bus_to_circuit, it may be {some_of([c.place for c in channels])}")
        bus, _, branch = ends[0]
        return _Guess(
            channels[0],
            f"{reason}: {network.bus_label(bus)} to {network.bus_label(network.far_bus(branch, bus))}",
        )

    def _has_size(self, column: Column, bus: int, terminal: int) -> bool:
        unit = column.unit if column.unit != UNKNOWN else "A" if self.in_volts else ""
        base_kv = float(self.network.buses.base_kv[bus])
        if unit and not base_kv:
            return False
        expected = abs(self.expected.current[terminal])
        return bool(
            abs(column.level * unit_factor(unit, base_kv, self.network.base_mva) - expected)
            < _CURRENT_SHARE * expected
        )
