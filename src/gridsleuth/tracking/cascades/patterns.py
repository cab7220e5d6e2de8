"""What a series of events amounts to, named in the terms of the network as filed."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from gridsleuth.events.close import CLOSE
from gridsleuth.events.family import Family
from gridsleuth.events.gen import GEN
from gridsleuth.events.line import LINE
from gridsleuth.events.load import LOAD
from gridsleuth.events.merge import MERGE
from gridsleuth.events.shunt import SHUNT
from gridsleuth.events.split import SPLIT
from gridsleuth.model.bays import Bays
from gridsleuth.model.events import Event, simultaneous
from gridsleuth.model.moves import NEW_SECTION, OFF, Move
from gridsleuth.model.network import Network, Port

_DEVICE_EVENTS: dict[Port, Family] = {Port.GENERATOR: GEN, Port.LOAD: LOAD, Port.SHUNT: SHUNT}


@dataclass(frozen=True)
class Pattern:
    """Terminals keep their numbers through all events, and new sections follow the filed buses."""

    network: Network
    switched: frozenset[int] = frozenset()  # terminals whose status is not the filed one
    moved: Mapping[int, int] = field(default_factory=dict)  # terminal: section, for those away from home
    new_sections: int = 0

    def after(self, event: Event) -> "Pattern":
        """`event` is one of the network that this pattern leaves."""
        network, switched, moved = self.network, set(self.switched), dict(self.moved)
        real, first_new = len(network.terminal_bus), len(network.buses) + self.new_sections
        for terminal, to in event.moves:
            if terminal >= real:
                continue
            if (to != OFF) == network.terminal_connected[terminal]:
                switched.discard(terminal)
            else:
                switched.add(terminal)
            if to != OFF:
                moved[terminal] = first_new + NEW_SECTION - to if to <= NEW_SECTION else to
        for meter, kept in event.moves:
            if meter >= real and kept >= 0:  # a merge takes along what is switched off, too
                emptied = meter - real
                home = network.terminals_at(emptied).tolist() if emptied < len(network.buses) else []
                moved = {
                    t: kept if at == emptied else at
                    for t, at in (dict.fromkeys(home, emptied) | moved).items()
                }
        moved = {terminal: at for terminal, at in moved.items() if at != network.terminal_bus[terminal]}
        added = len({to for _, to in event.moves if to <= NEW_SECTION})
        return Pattern(network, frozenset(switched), moved, self.new_sections + added)

    @cached_property
    def event(self) -> Event:
        parts = {part.name: part for part in (*self._switchings(), *self._rearrangements())}
        return simultaneous(parts.values())

    def _switchings(self) -> Iterator[Event]:
        network = self.network
        devices: dict[tuple[Port, int], list[Move]] = defaultdict(list)
        for terminal in sorted(self.switched):
            port, row = network.element_of(terminal)
            bus, was_on = int(network.terminal_bus[terminal]), network.terminal_connected[terminal]
            if port == Port.FROM:
                yield (LINE if was_on else CLOSE).at(network, row)
            elif port != Port.TO:
                devices[port, row if port == Port.GENERATOR else bus].append(
                    (terminal, OFF if was_on else bus)
                )
        for (port, _), moves in devices.items():
            yield _DEVICE_EVENTS[port].of(network, tuple(moves))

    def _rearrangements(self) -> Iterator[Event]:
        """Splits and merges, going by what is still connected."""
        network = self.network
        homes = {int(network.terminal_bus[terminal]) for terminal in self.moved}
        sharing: dict[int, list[int]] = defaultdict(list)
        for bus in sorted(homes | {at for at in self.moved.values() if at < len(network.buses)}):
            sections: dict[int, set[int]] = defaultdict(set)
            for terminal in Bays.at(network, bus).flat:
                if terminal not in self.switched:
                    sections[self.moved.get(terminal, bus)].add(terminal)
            for section in list(sections.values())[1:]:
                yield SPLIT.at(network, bus, section)
            for at in sections:
                sharing[at].append(bus)
        for first, *others in sharing.values():
            yield from (MERGE.at(network, first, other) for other in others)
