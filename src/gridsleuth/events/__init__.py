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


def event_kinds() -> list[str]:
    """The kinds that can happen. A family with no weight only corrects a model."""
    return [kind for kind, family in FAMILIES.items() if family.weight]


def parse_event(network: Network, text: str) -> Event:
    """The event that a name such as `line:5-4` or `gen:8#1+load:9` stands for."""
    try:
        event = simultaneous(family.parse(network, match) for family, match in matched_parts(text))
        if len({terminal for terminal, _ in event.moves}) < len(event.moves):
            raise InputError("two of these events switch the same element", "Name each element once.")
    except InputError as error:
        raise error.within("", f"event {text!r}") from None
    return event


def parse_switching(network: Network, text: str, user: str) -> Event:
    """`parse_event`, for a method or a command that knows only the switchings."""
    event = parse_event(network, text)
    for kind in (part.kind for part in event.parts if FAMILIES[part.kind].field_only):
        cause = f"{user} cannot consider events of the kind {kind}"
        raise InputError(cause, "Leave it out.", place=f"event {text!r}")
    return event


def matched_parts(text: str) -> list[tuple[Family, re.Match[str]]]:
    """The family of each event in a name, and how its syntax matched. No network is needed for that."""
    return [*map(_matched, re.split(r"\+(?![0-9.])", "".join(text.split())))]  # a size may have a sign


def _matched(text: str) -> tuple[Family, re.Match[str]]:
    kind, _, rest = text.partition(":")
    family = FAMILIES.get(kind.lower())
    match = re.fullmatch(family.syntax, rest) if family else None
    if family is None or match is None:
        examples = [family.example] if family else [FAMILIES[known].example for known in event_kinds()]
        raise InputError("this is not an event name", f"Write it like {', '.join(examples)}.")
    return family, match


def megawatts(
    event: Event,
    network: Network,
    before: Complexes,
    after: Callable[[], Complexes | None] = lambda: None,
    family: Family | None = None,
) -> float | None:
    """What one piece of equipment switches, given what each terminal draws before it and, if need be, after it."""
    if event.members:
        kinds = {part.kind for part in event.members}
        whole = FAMILIES.get(kinds.pop()) if len(kinds) == 1 else None
        power = whole.joint_power(network, event, before, after) if whole else None
    else:
        power = (family or FAMILIES[event.kind]).power(event, before, after)
    return None if power is None else power * network.base_mva


def name_of(spelling: str) -> str:
    """The canonical name in an `Event.spelling`."""
    return re.sub(rf"({WITH_PMU}|=[-+]?[^+]*)(?=\+|$)", "", spelling)
