"""An event: a change with its name. The kinds of event are in `gridsleuth.events`."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace

from gridsleuth.model.change import Change, Edit
from gridsleuth.model.moves import OFF, Moves, combine
from gridsleuth.model.network import Network


@dataclass(frozen=True, repr=False, eq=False)
class Event:
    """A change to one network. `str` gives the canonical name, and events are equal when their names are."""

    name: str
    description: str  # for people: with station names and voltage levels
    moves: Moves
    buses: tuple[int, ...]  # the numbers of the buses at which it happens
    breakers: tuple[str, ...] = ()  # of a split or merge, where the model has them
    _: KW_ONLY
    edits: tuple[Edit, ...] = ()
    lasts: bool = True
    size: float | None = None
    size_sd: float | None = None
    detail: str = ""  # what its name leaves out, as a suffix that `parse_event` reads
    members: tuple["Event", ...] = ()  # of several at once

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"<Event {self.name}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Event) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def kind(self) -> str:
        return "multiple" if "+" in self.name else self.name.partition(":")[0]

    @property
    def parts(self) -> tuple["Event", ...]:
        return self.members or (self,)

    @property
    def change(self) -> Change:
        return Change(self.moves, self.edits, self.lasts)

    @property
    def spelling(self) -> str:
        """The text from which `parse_event` makes this very change again."""
        return "+".join(part.name + part.detail for part in self.parts)

    def apply(self, network: Network) -> Network:
        """The network after this event."""
        return self.change.apply(network)

    def with_size(self, size: float, sd: float | None, description: str, detail: str) -> "Event":
        return replace(self, size=size, size_sd=sd, description=description, detail=detail)

    def undoes(self, earlier: "Event") -> bool:
        """Whether it switches just the same terminals the other way."""
        now, then = (
            {(terminal, to == OFF) for terminal, to in one.moves if to >= OFF} for one in (self, earlier)
        )
        same_size = len(self.moves) == len(earlier.moves) == len(now) > 0
        return same_size and now == {(terminal, not is_off) for terminal, is_off in then}


NO_CHANGE = Event("none", "no lasting change", (), ())


def simultaneous(events: Iterable[Event]) -> Event:
    """Several events at once, in file order: branches, generators, loads and shunts, then whole buses."""

    def file_order(part: Event) -> tuple[bool, int, str]:
        first = part.moves[0][0] if part.moves else part.edits[0].terminal
        return part.kind in ("split", "merge", "bus"), first, part.name

    parts = sorted((part for one in events for part in one.parts if not part.change.is_empty), key=file_order)
    if len(parts) < 2:
        return parts[0] if parts else NO_CHANGE
    return Event(
        "+".join(part.name for part in parts),
        "; and ".join(part.description for part in parts),
        combine(part.moves for part in parts),
        tuple(dict.fromkeys(bus for part in parts for bus in part.buses)),
        tuple(breaker for part in parts for breaker in part.breakers),
        edits=tuple(edit for part in parts for edit in part.edits),
        lasts=all(part.lasts for part in parts),
        members=tuple(parts),
    )


def station(network: Network, bus: int) -> str:
    """A bus with its name and voltage level."""
    return network.bus_label(bus) + level(network, bus)


def level(network: Network, *buses: int) -> str:
    levels = dict.fromkeys(f"{kv:g}" for kv in network.buses.base_kv[list(buses)].tolist() if kv > 0)
    return f", {'/'.join(levels)} kV" if levels else ""
