"""The network diagram, and what can be marked on it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridsleuth.model.arrays import Complexes
from gridsleuth.model.channels import Channel
from gridsleuth.model.events import station
from gridsleuth.model.network import Port
from gridsleuth.web.layout import Sketch
from gridsleuth.web.theme import (
    BLUE,
    FAINT,
    INK,
    MUTED,
    ORANGE,
    VERMILION,
    Figure,
    Trace,
    figure,
    label,
    literal,
    marker,
    numbers,
    scatter,
)

_NUMBERED_UP_TO = 90  # buses; beyond that only the PMUs' numbers are printed
_CROWDED_FROM = 600
_MOST_CALLOUTS = 4
_HALF = 290 + 190j  # of the drawing, in pixels
_SIDES = {
    f"{height} {side}": x + 1j * y
    for height, y in (("top", 13), ("bottom", -13), ("middle", 0))
    for side, x in (("right", 17), ("left", -17), ("center", 0))
    if x or y
}


@dataclass(frozen=True)
class Style:
    colour: str
    width: float
    dash: str
    symbol: str
    size: float


SUSPECT = Style(VERMILION, 6, "solid", "circle-open", 26)
RIVAL = Style(ORANGE, 4, "dash", "diamond-open", 22)
EARLIER = Style(INK, 2.5, "dot", "x-thin-open", 14)
BLIND = Style(VERMILION, 3.5, "solid", "circle-open", 15)
CONFUSED = Style(ORANGE, 3, "dot", "diamond-open", 17)


@dataclass(frozen=True)
class Layer:
    """Events to mark alike, by canonical name, since that is all that a stored finding keeps."""

    title: str
    style: Style
    events: Sequence[str]
    callouts: Sequence[str] = ()  # a text to print beside each of the first events


def pmu_buses(channels: Iterable[str]) -> list[int]:
    return list(dict.fromkeys(channel.bus for name in channels if (channel := Channel.parse(name))))


def _parts(event: str) -> list[tuple[list[int], list[int]]]:
    """For each part of an event, its buses, and for a split the far ends of the branches that moved."""
    pieces = [re.sub(r"#\w+", "", part).partition("/") for part in event.split("+")]
    return [
        (list(map(int, re.findall(r"\d+", own))), list(map(int, re.findall(r"\d+", moved))))
        for own, _, moved in pieces
    ]


def event_buses(events: Iterable[str]) -> list[int]:
    return [bus for event in events for buses, _ in _parts(event) for bus in buses]


def _at(places: Sequence[complex], mode: str, name: str = "", **more: Any) -> Trace:
    return scatter(numbers(p.real for p in places), numbers(p.imag for p in places), mode, name, **more)


def _lines(pairs: Iterable[tuple[complex, complex]], name: str = "", **line: Any) -> Trace:
    gap = complex(np.nan, np.nan)
    return _at([end for pair in pairs for end in (*pair, gap)], "lines", name, line=line, hoverinfo="skip")


def _branches(sketch: Sketch) -> list[Trace]:
    network, places = sketch.network, sketch.places
    branches, closed = network.branches, network.connected(Port.FROM)
    drawn = np.isin(branches.from_bus, list(places)) & np.isin(branches.to_bus, list(places))
    kv = np.minimum(network.buses.base_kv[branches.from_bus], network.buses.base_kv[branches.to_bus])
    highest = kv[drawn].max(initial=0)
    is_main = (kv >= 0.9 * highest) & bool((kv[drawn] < 0.9 * highest).any())
    thin = 1.3 if len(places) < _CROWDED_FROM else 0.5
    return [
        _lines(
            [(places[branches.from_bus[k]], places[branches.to_bus[k]]) for k in rows],
            name,
            color=FAINT,
            width=width,
            dash=dash,
        )
        for chosen, name, width, dash in (
            (closed & ~is_main, "", thin, "solid"),
            (closed & is_main, f"{highest:g} kV", 2 * thin, "solid"),
            (~closed, "Open in the model", thin, "dot"),
        )
        if (rows := np.flatnonzero(drawn & chosen).tolist())
    ]


def _layer(sketch: Sketch, layer: Layer) -> tuple[list[Trace], list[tuple[complex, str]]]:
    lines: list[tuple[complex, complex]] = []
    spots, hints, callouts = list[complex](), list[tuple[complex, str]](), list[tuple[complex, str]]()
    for rank, event in enumerate(layer.events):
        anchors = []
        for buses, moved in _parts(event):
            ends = [place for bus in buses if (place := sketch.place(bus)) is not None]
            if len(ends) == 2:
                lines.append((ends[0], ends[1]))
            elif ends:
                spots.append(ends[0])
                far_ends = [place for bus in moved if (place := sketch.place(bus)) is not None]
                lines += [(ends[0], (ends[0] + far) / 2) for far in far_ends]
            anchors += [sum(ends) / len(ends)] if ends else []
        hints += [(anchor, literal(event)) for anchor in anchors]
        if anchors and rank < len(layer.callouts):
            callouts.append((anchors[0], layer.callouts[rank]))
    style, traces = layer.style, []
    if lines:
        traces.append(_lines(lines, layer.title, color=style.colour, width=style.width, dash=style.dash))
    if spots:
        ring = marker(style.symbol, style.size, style.colour, style.colour, 0.6 * style.width)
        traces.append(_at(spots, "markers", "" if lines else layer.title, marker=ring, hoverinfo="skip"))
    if hints:
        places, texts = zip(*hints, strict=True)
        unseen = {"opacity": 0, "color": style.colour}
        traces.append(_at(places, "markers", marker=unseen, hovertext=texts, hoverinfo="text"))
    return [trace | {"legendgroup": layer.title} for trace in traces], callouts


def _ink(sketch: Sketch) -> Complexes:
    """Points along everything that is drawn; each bus counts several times."""
    branches, places = sketch.network.branches, sketch.places
    drawn = np.isin(branches.from_bus, list(places)) & np.isin(branches.to_bus, list(places))
    near, far = (
        np.array([places[bus] for bus in end[drawn]]) for end in (branches.from_bus, branches.to_bus)
    )
    along = near[:, None] + (far - near)[:, None] * np.linspace(0.1, 0.9, 7)
    return np.concatenate([np.repeat(list(places.values()), 4), along.ravel()])


def _pixels(sketch: Sketch, points: Any) -> Any:
    """Roughly where points fall in the figure, from its centre."""
    places = np.array(list(sketch.places.values()))
    low, high = (complex(pick(places.real), pick(places.imag)) for pick in (np.min, np.max))
    across, up = 2 * _HALF.real / max((high - low).real, 1e-9), 2 * _HALF.imag / max((high - low).imag, 1e-9)
    if sketch.is_geographic:
        across = up = min(across, up)
    offset = np.asarray(points) - (low + high) / 2
    return offset.real * across + 1j * offset.imag * up


def _sides(sketch: Sketch, buses: Sequence[int]) -> list[str]:
    """The emptiest side of each bus, for its number."""
    ink, sides = _pixels(sketch, _ink(sketch)), []
    for place in _pixels(sketch, [sketch.places[bus] for bus in buses]):
        spots = place + np.array(list(_SIDES.values()))
        near = ink[(np.abs(ink - place) < 60) & (ink != place)]
        best = int(np.exp(-((np.abs(spots[:, None] - near) / 13) ** 2)).sum(axis=1).argmin())
        ink = np.append(ink, np.repeat(spots[best], 10))
        sides.append(list(_SIDES)[best])
    return sides


def _buses(sketch: Sketch, chosen: Iterable[int], name: str, look: dict[str, Any], font: Any) -> list[Trace]:
    network = sketch.network
    if not (buses := list(chosen)):
        return []
    trace = _at(
        [sketch.places[bus] for bus in buses],
        "markers+text" if font else "markers",
        name,
        marker=look,
        text=[str(network.buses.number[bus]) for bus in buses],
        textposition=_sides(sketch, buses) if font else "top right",
        textfont=font or {},
        hovertext=[literal(f"bus {station(network, bus)}") for bus in buses],
        hoverinfo="text",
        cliponaxis=False,
    )
    return [trace]


def _callouts(sketch: Sketch, texts: Sequence[tuple[complex, str, str]]) -> list[dict[str, Any]]:
    """Each label goes where it hides the least."""
    if not texts:
        return []
    taken, notes = _pixels(sketch, _ink(sketch)), []
    for place, text, colour in texts[:_MOST_CALLOUTS]:
        text = text if len(text) <= 44 else f"{text[:41]}..."
        half, turns = 3.2 * len(text) + 10, np.exp(1j * np.pi * (np.arange(12) + 3) / 6)
        shifts = np.concatenate([(half + r) * turns.real + 1j * r * turns.imag for r in (36, 60, 90, 130)])
        centres = _pixels(sketch, place) + shifts
        apart = centres[:, None] - taken
        hidden = ((np.abs(apart.real) < half + 12) & (np.abs(apart.imag) < 24)).sum(axis=1)
        outside = (np.abs(centres.real) + half > _HALF.real + 25) | (np.abs(centres.imag) > _HALF.imag + 10)
        best = int(np.argmin(hidden + np.abs(shifts) / 12 + 1e4 * outside))
        taken = np.append(taken, np.repeat(centres[best] + np.linspace(-half, half, 5), 100))
        arrow = {"showarrow": True, "arrowhead": 0, "arrowwidth": 0.8, "arrowcolor": colour}
        box = {"bgcolor": "white", "bordercolor": colour, "borderwidth": 1.5, "borderpad": 3}
        offset = {"ax": round(shifts[best].real), "ay": -round(shifts[best].imag)}
        notes.append(label(place.real, place.imag, f"<b>{literal(text)}</b>", **arrow, **box, **offset))
    return notes


def diagram(
    sketch: Sketch,
    pmus: Iterable[int],
    layers: Sequence[Layer] = (),
    doubted: Iterable[int] = (),
    doubt: str = "Distrusted PMU",
) -> Figure:
    """The first layer lies on top. `pmus` and `doubted` are bus numbers."""
    table, count = sketch.network.buses, len(sketch.places)
    traces, texts = _branches(sketch), list[tuple[complex, str, str]]()
    for rank, layer in reversed(list(enumerate(layers))):
        drawn, callouts = _layer(sketch, layer)
        traces += [trace | {"legendrank": rank + 1} for trace in drawn]
        texts[:0] = [(place, text, layer.style.colour) for place, text in callouts]
    bad, sites = set(doubted), set(pmus)
    number = {bus: int(table.number[bus]) for bus in sketch.places if not table.is_star[bus]}
    sites &= set(number.values())
    plain = [bus for bus in number if number[bus] not in sites | bad]
    small = {"size": 10, "color": MUTED} if count <= _NUMBERED_UP_TO else None
    dot = marker("circle", 7 if small else 5, MUTED) if count < _CROWDED_FROM else {"size": 2, "color": FAINT}
    bold = {"size": 12, "color": BLUE, "weight": 700} if len(sites) <= _NUMBERED_UP_TO / 2 else None
    dots = _buses(sketch, plain, "", dot, small)
    traces = dots + traces if count >= _CROWDED_FROM else traces + dots  # a crowd must not hide the marks
    good = [bus for bus in number if number[bus] in sites and number[bus] not in bad]
    traces += _buses(sketch, good, "PMU", marker("square", 13 if bold else 7, BLUE), bold)
    crossed = marker("square-x", 14, "white", BLUE, 2)
    traces += _buses(sketch, [bus for bus in number if number[bus] in bad], doubt, crossed, bold)
    return figure(
        traces,
        470 if small else 560,
        xaxis={"visible": False},
        yaxis={"visible": False} | ({"scaleanchor": "x"} if sketch.is_geographic else {}),
        annotations=_callouts(sketch, texts),
        showlegend=True,
        dragmode="pan",
    )
