"""What can be marked on a diagram: events, by canonical name, since that is all that a stored finding keeps."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gridsleuth.model.channels import Channel
from gridsleuth.web.theme import BLUSH, GREEN, INK, ORANGE, SKY, VERMILION, YELLOW


@dataclass(frozen=True)
class Style:
    colour: str
    width: float
    dash: str
    symbol: str
    size: float
    shows_sections: bool = True  # of a split; many splits of one bus would hide its branches
    fill: str = ""  # of a symbol that is not open
    is_area: bool = False  # shades its buses and the branches between them, under the network
    is_backdrop: bool = (
        False  # covers much of a grid, so a short branch gets no ring and a small map omits it
    )


SUSPECT = Style(VERMILION, 6, "solid", "circle-open", 26)
RIVAL = Style(ORANGE, 4, "6px,3px", "diamond-open", 22)
EARLIER = Style(INK, 3, "dot", "x-thin-open", 14)
FAULT = Style(INK, 2, "solid", "star", 19, fill=YELLOW)
FAULT_RIVAL = Style(INK, 1.5, "solid", "star", 11, fill="white")
REGION = Style(VERMILION, 34, "solid", "circle", 46, fill=BLUSH, is_area=True)
CORRECTION = Style(GREEN, 5, "10px,3px,3px,3px", "hexagon-open", 24)
UNSEEN = Style(SKY, 3, "3px,2px", "square-open", 18, is_backdrop=True)
SIDES = [Style(INK, 3, "solid", symbol, 30) for symbol in ("square-open", "pentagon-open", "octagon-open")]
BLIND = Style(VERMILION, 4, "solid", "circle-open", 15, shows_sections=False)
CONFUSED = Style(ORANGE, 3.5, "6px,3px", "diamond-open", 19, shows_sections=False)


@dataclass(frozen=True)
class Layer:
    """Events to mark alike. `bus 7` stands for the place alone."""

    title: str
    style: Style
    events: Sequence[str]
    callouts: Sequence[str] = ()  # a text to print beside each of the first events


class Part(NamedTuple):
    """One of the switchings in an event's name."""

    buses: list[int]
    circuit: str
    moved: list[tuple[int, str]]  # of a split: the far bus and circuit of each branch that moved


def parts(event: str) -> list[Part]:
    found = []
    for name in event.split("+"):
        own, _, section = name.partition("/")
        buses, _, circuit = own.partition("#")
        moved = [(int(bus), circuit) for bus, circuit in re.findall(r"(?:^|,)(\d+)#(\w+)", section)]
        found.append(Part(list(map(int, re.findall(r"\d+", buses))), circuit, moved))
    return found


def event_buses(events: Iterable[str]) -> list[int]:
    return [bus for event in events for part in parts(event) for bus in part.buses]


def pmu_buses(channels: Iterable[str]) -> list[int]:
    return list(dict.fromkeys(channel.bus for name in channels if (channel := Channel.parse(name))))
