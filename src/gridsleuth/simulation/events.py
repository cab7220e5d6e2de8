"""Which events can be simulated, and as what."""

from gridsleuth.events import FAMILIES, event_kinds, parse_event
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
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


def dead_time(event: Event, until_next_s: float) -> float:
    """Of a reclosing, which must be over before anything else happens."""
    seconds, place = event.parts[0].size or 0.0, f"event {event.name!r}"
    if any(part.lasts or part.size != seconds for part in event.parts):
        cause = "only reclosings with the same dead time can happen at once with one"
        raise InputError(cause, "Give the others a time of their own.", place=place)
    if seconds >= until_next_s:
        cause = "its dead time reaches the next event, or the end of the recording"
        raise InputError(cause, "Leave more time, or give a line: and a close: event instead.", place=place)
    return seconds
