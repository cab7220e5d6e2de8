"""The families of events, each listed once, and what can be asked of any event."""

import re
from collections.abc import Callable

from gridsleuth.events.bus import BUS
from gridsleuth.events.close import CLOSE
from gridsleuth.events.family import Family
from gridsleuth.events.gen import GEN
from gridsleuth.events.impedance import IMPEDANCE
from gridsleuth.events.injection import INJECTION
from gridsleuth.events.line import LINE
from gridsleuth.events.load import LOAD
from gridsleuth.events.merge import MERGE
from gridsleuth.events.none import NONE
from gridsleuth.events.reclose import RECLOSE
from gridsleuth.events.shunt import SHUNT
from gridsleuth.events.split import SPLIT, WITH_PMU
from gridsleuth.events.start import START
from gridsleuth.events.tap import TAP
from gridsleuth.model.arrays import Complexes
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, simultaneous
from gridsleuth.model.network import Network

FAMILIES: dict[str, Family] = {
    family.kind: family
    for family in (
        NONE,
        LINE,
        CLOSE,
        GEN,
        LOAD,
        SHUNT,
        SPLIT,
        MERGE,
        BUS,
        INJECTION,
        TAP,
        IMPEDANCE,
        RECLOSE,
        START,
    )
}


def parse_event(network: Network, text: str) -> Event:
    """The event that a name such as `line:5-4` or `gen:8#1+load:9` stands for."""
    try:
        parts = re.split(r"\+(?![0-9.])", "".join(text.split()))  # a size may have a sign
        event = simultaneous(_parse_single(network, part) for part in parts)
        if len({terminal for terminal, _ in event.moves}) < len(event.moves):
            raise InputError("two of these events switch the same element", "Name each element once.")
    except InputError as error:
        raise error.within("", f"event {text!r}") from None
    return event


def _parse_single(network: Network, text: str) -> Event:
    kind, _, rest = text.partition(":")
    family = FAMILIES.get(kind.lower())
    match = re.fullmatch(family.syntax, rest) if family else None
    if family is None or match is None:
        examples = [family.example] if family else [known.example for known in FAMILIES.values()]
        raise InputError("this is not an event name", f"Write it like {', '.join(examples)}.")
    return family.parse(network, match)


def megawatts(
    event: Event,
    network: Network,
    before: Complexes,
    after: Callable[[], Complexes | None] = lambda: None,
    family: Family | None = None,
) -> float | None:
    """What a single event switches, given what each terminal draws before it and, if need be, after it."""
    family = None if event.members else family or FAMILIES[event.kind]
    power = family.power(event, before, after) if family else None
    return None if power is None else power * network.base_mva


def name_of(spelling: str) -> str:
    """The canonical name in an `Event.spelling`."""
    return re.sub(rf"({WITH_PMU}|=[-+]?[^+]*)(?=\+|$)", "", spelling)
