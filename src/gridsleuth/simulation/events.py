"""Which events can be simulated, and as what."""

from gridsleuth.events import FAMILIES, event_kinds, parse_event
from gridsleuth.events.close import CLOSE
from gridsleuth.events.line import LINE
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event, simultaneous
from gridsleuth.model.network import Network


def stated_event(network: Network, given: Event | str) -> Event:
    """One of a kind that happens, with every size given."""
    event = parse_event(network, given) if isinstance(given, str) else given
    for part in event.parts:
        place = f"event {part.name!r}"
        if part.kind not in event_kinds():
            remedy = f"Choose among {', '.join(event_kinds())}."
            raise InputError("this corrects a model, and is no event to simulate", remedy, place=place)
        if (part.edits or not part.lasts) and part.size is None:
            raise InputError(
                "its size is missing", f"Write it like {FAMILIES[part.kind].example}.", place=place
            )
    return event


def lasting_event(network: Network, given: Event | str) -> Event:
    """The same, for a pair of snapshots."""
    event = parse_event(network, given) if isinstance(given, str) else given
    if not event.lasts:
        cause = "a reclosing leaves nothing that a pair of snapshots could show"
        raise InputError(cause, "Simulate a recording, with --recording.", place=f"event {event.name!r}")
    return stated_event(network, event)


def opening_and_closings(network: Network, event: Event) -> tuple[Event, list[tuple[float, Event]]]:
    """What happens at once, and the branches that close again after each dead time."""
    if event.lasts:
        return event, []
    rows: dict[float, list[int]] = {}
    for part in (part for part in event.parts if not part.lasts):
        rows.setdefault(part.size or 0.0, []).append(part.moves[0][0])
    opening = simultaneous(part if part.lasts else LINE.of(network, part.moves) for part in event.parts)
    return opening, [
        (wait_s, simultaneous(CLOSE.at(network, row) for row in own)) for wait_s, own in rows.items()
    ]
