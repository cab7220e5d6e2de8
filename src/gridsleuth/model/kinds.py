"""The registry of event kinds, and the parser of event names."""

import re

from gridsleuth.model.bus_events import BusMerge, BusSplit
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import (
    Event,
    GeneratorTrip,
    LineClosing,
    LineTrip,
    LoadTrip,
    NoChange,
    ShuntSwitch,
    SingleEvent,
    simultaneous,
)
from gridsleuth.model.network import Network

# Prior mass by default: of the disturbances that reach the identifier, line trips are the commonest.
_USUAL: dict[type[SingleEvent], float] = {
    NoChange: 15,
    LineTrip: 45,
    LineClosing: 5,
    GeneratorTrip: 12,
    LoadTrip: 12,
    ShuntSwitch: 4,
    BusSplit: 5,
    BusMerge: 2,
}
KINDS = {kind.kind: kind for kind in _USUAL}
USUAL_WEIGHTS = {kind.kind: float(weight) for kind, weight in _USUAL.items()}


def parse_event(network: Network, text: str) -> Event:
    """The event that a name such as `line:5-4` or `gen:8#1+load:9` stands for."""
    try:
        parts = [_parse_single(network, part) for part in "".join(text.split()).split("+")]
        event = simultaneous(parts)
        if len({terminal for terminal, _ in event.moves}) < len(event.moves):
            raise InputError("two of these events switch the same element", "Name each element once.")
    except InputError as error:
        raise error.within("", f"event {text!r}") from None
    return event


def _parse_single(network: Network, text: str) -> Event:
    name, _, rest = text.partition(":")
    kind = KINDS.get(name.lower())
    match = re.fullmatch(kind.syntax, rest) if kind else None
    if kind is None or match is None:
        examples = [kind.example] if kind else [known.example for known in KINDS.values()]
        raise InputError("this is not an event name", f"Write it like {', '.join(examples)}.")
    return kind.parse(network, match)
