"""The network diagram, and the small map that says where in the grid it lies."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.model.events import station
from gridsleuth.model.network import Network, Port
from gridsleuth.web import theme
from gridsleuth.web.canvas import Canvas
from gridsleuth.web.layout import Sketch
from gridsleuth.web.marks import Layer, Style, event_buses, parts
from gridsleuth.web.theme import Figure, Trace, clipped, literal, marker, numbers

_NUMBERED_UP_TO = 90  # buses; beyond that only PMUs and marked buses have labels
_CROWDED_FROM = 600  # buses; from here on branches stand for them, and parallel circuits are one line
_MOST_LABELS, _MOST_CALLOUTS, _MOST_ON_A_MAP = 90, 5, 2000
_CIRCUIT_GAP, _BUNDLE, _STUB, _SHORT = 7, 28, 13, 16  # pixels
_FRAME = 46  # pixels of a figure's height that its legend and margins take

Path = Sequence[complex]


@dataclass(frozen=True)
class _Kind:
    """Of bus."""

    name: str
    look: dict[str, Any]
    font: dict[str, Any]


_PLAIN_FONT: dict[str, Any] = {"size": 10, "color": theme.MUTED, "weight": 400}
_MARKED_FONT: dict[str, Any] = {"size": 12, "color": theme.INK, "weight": 700}
_PMU_FONT = _MARKED_FONT | {"color": theme.BLUE}


def _at(places: Sequence[complex], mode: str, name: str = "", /, **more: Any) -> Trace:
    x, y = numbers(p.real for p in places), numbers(p.imag for p in places)
    return theme.scatter(x, y, mode, name, **{"hoverinfo": "skip"} | more)


def _lines(paths: Iterable[Path], name: str = "", /, **line: Any) -> Trace:
    gap = complex(np.nan, np.nan)
    return _at([point for path in paths for point in (*path, gap)], "lines", name, line=line)


def _middle(path: Path) -> complex:
    return (path[(len(path) - 1) // 2] + path[len(path) // 2]) / 2


def _branch_kv(network: Network) -> Floats:
    kv, branches = network.buses.base_kv, network.branches
    return np.asarray(np.minimum(kv[branches.from_bus], kv[branches.to_bus]))


def _pmu_looks(size: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of a sound PMU, and of a doubted one."""
    return marker("square", size, theme.BLUE), marker("square-x", max(size, 11) + 1, "white", theme.INK, 2)


def _look(style: Style, scale: float = 1) -> dict[str, Any]:
    edge = 0 if style.is_area else 0.6 * style.width * scale
    return marker(style.symbol, style.size * scale, style.fill or style.colour, style.colour, edge)


class _Drawing:
    def __init__(self, sketch: Sketch, height: int) -> None:
        self.sketch, self.network = sketch, sketch.network
        self.canvas = Canvas(sketch.places.values(), height - _FRAME, sketch.is_geographic)
        self.is_crowded = len(sketch.places) >= _CROWDED_FROM
        self.paths: dict[int, Path] = {}  # by branch
        self.bundles: dict[frozenset[int], list[int]] = defaultdict(list)  # the branches between two buses
        branches = self.network.branches
        for row in sketch.branches.tolist():
            self.bundles[frozenset((int(branches.from_bus[row]), int(branches.to_bus[row])))].append(row)
        for ends, rows in self.bundles.items():
            self._route(sketch.places[min(ends)], sketch.places[max(ends)], rows)

    def _route(self, near: complex, far: complex, rows: Sequence[int]) -> None:
        """Parallel circuits run side by side."""
        if len(rows) == 1 or self.is_crowded:
            self.paths |= dict.fromkeys(rows, (near, far))
            return
        length = self.canvas.length(near, far)
        aside = (
            1j * self.canvas.direction(near, far) * min(_CIRCUIT_GAP, min(_BUNDLE, length / 2.5) / len(rows))
        )
        for rank, row in enumerate(rows):
            offset, bend = self.canvas.shift(aside * (rank - (len(rows) - 1) / 2)), 0.2 * (far - near)
            self.paths[row] = near, near + bend + offset, far - bend + offset, far

    def _path(self, near: int, far: int, circuit: str) -> Path:
        """Between two bus numbers; straight where the model has no such circuit, and empty if one is not drawn."""
        start, end = self.sketch.place(near), self.sketch.place(far)
        if start is None or end is None:
            return ()
        for row in self.bundles.get(frozenset(map(self.network.bus_index, (near, far))), ()):
            if self.network.circuit_ids[row] == circuit:
                return self.paths[row][:: 1 if self.paths[row][0] == start else -1]
        return start, end

    def _paths_at(self, number: int) -> list[Path]:
        rows = self.network.branches_at(self.network.bus_index(number)).tolist()
        return [self.paths[row] for row in rows if row in self.paths]

    def _stubs(self) -> list[Path]:
        """One at each bus whose branches lead out of the picture, away from those that are drawn."""
        stubs: list[Path] = []
        for bus in self.sketch.border:
            place, taken = self.sketch.places[bus], []
            for row in self.network.branches_at(bus).tolist():
                if row in self.paths:
                    taken.append(self.canvas.direction(place, _middle(self.paths[row])))
            turns = np.exp(2j * np.pi * np.arange(24) / 24)
            free = turns[np.abs(turns[:, None] - np.array(taken)).min(axis=1, initial=2).argmax()]
            stubs.append((place, place + self.canvas.shift(_STUB * free)))
        return stubs

    def branches(self) -> list[Trace]:
        rows, stubs, kv = self.sketch.branches, self._stubs(), _branch_kv(self.network)
        # The highest level; on a large grid, the highest ones that make up a backbone.
        level = np.quantile(kv[rows], 0.9 if self.is_crowded else 1, method="lower") if len(rows) else 0
        is_main = (kv >= 0.9 * level) & bool((kv[rows] < 0.9 * level).any())
        main = f"{level:g} kV" + " and above" * bool((kv[rows] > level).any())
        closed, thin = self.network.connected(Port.FROM), 0.5 if self.is_crowded else 1.3
        traces = [
            _lines(paths, name, color=colour, width=width, dash=dash)
            for chosen, name, colour, width, dash in (
                (closed & ~is_main, "", theme.FAINT, thin, "solid"),
                (closed & is_main, main, theme.GREY, 1.8 * thin, "solid"),
                (~closed, "Open in the model", theme.GREY, thin, "dot"),
            )
            if (paths := [self.paths[row] for row in rows[chosen[rows]].tolist()])
        ]
        if not self.is_crowded:
            self.canvas.add_lines([*self.paths.values(), *stubs])
        return traces + [_lines(stubs, color=theme.FAINT, width=thin)] * bool(stubs)

    def layer(self, layer: Layer) -> tuple[list[Trace], dict[str, complex]]:
        """Its traces, and the place of each event."""
        style, lines, spots, hints = layer.style, list[Path](), list[complex](), list[tuple[complex, str]]()
        for event in layer.events:
            for buses, circuit, moved in parts(event):
                ends = [place for bus in buses if (place := self.sketch.place(bus)) is not None]
                if len(ends) == 2:
                    lines.append(path := self._path(buses[0], buses[1], circuit))
                    hints.append((_middle(path), event))
                    if (
                        self.canvas.length(*ends) < _SHORT and not style.is_backdrop
                    ):  # too short to be noticed
                        spots.append(_middle(path))
                elif ends:
                    spots.append(ends[0])
                    hints.append((ends[0], event))
                    paths = [self._path(buses[0], *branch) for branch in moved if style.shows_sections]
                    if event.startswith("bus:"):
                        lines += self._paths_at(buses[0])
                    lines += [(*path[: len(path) // 2], _middle(path)) for path in paths if path]
        traces = []
        if style.is_area:
            inside = [path for path in self.paths.values() if path[0] in spots and path[-1] in spots]
            traces.append(_lines(inside, color=style.fill, width=style.width))
        if lines := list(dict.fromkeys(lines)):
            traces.append(_lines(lines, layer.title, color=style.colour, width=style.width, dash=style.dash))
            self.canvas.add_lines(3 * lines)
        if spots := list(dict.fromkeys(spots)):
            traces.append(_at(spots, "markers", "" if lines else layer.title, marker=_look(style)))
        if hints:
            places, events = zip(*hints, strict=True)
            unseen, texts = {"opacity": 0, "color": style.colour}, list(map(literal, events))
            traces.append(_at(places, "markers", marker=unseen, hovertext=texts, hoverinfo="text"))
        anchors = {event: place for place, event in reversed(hints)}
        return [trace | {"legendgroup": layer.title} for trace in traces], anchors

    def callout(self, place: complex, text: str, colour: str) -> dict[str, Any]:
        shift = self.canvas.callout(place, text := clipped(text, 44), 12)
        arrow = {"showarrow": True, "arrowhead": 0, "arrowwidth": 1, "arrowcolor": colour}
        box = {"bgcolor": "white", "bordercolor": colour, "borderwidth": 1.5, "borderpad": 3}
        offset = {"ax": round(shift.real), "ay": -round(shift.imag)}
        return theme.label(place.real, place.imag, f"<b>{literal(text)}</b>", **arrow, **box, **offset)

    def kinds(self, pmus: set[int], doubted: set[int], doubt: str) -> dict[int, _Kind]:
        """Of each bus that gets a marker."""
        table, count = self.network.buses, len(self.sketch.places)
        size = 7 if count <= _NUMBERED_UP_TO else 5
        plain = _Kind("", marker("circle", size, theme.MUTED), _PLAIN_FONT)
        machine = _Kind("Generator", marker("circle", size + 2, "white", theme.MUTED, 1.6), _PLAIN_FONT)
        sound, crossed = _pmu_looks(8 if self.is_crowded else size + 6)
        pmu, ailing = _Kind("PMU", sound, _PMU_FONT), _Kind(doubt, crossed, _MARKED_FONT)
        machines = set(self.network.generators.bus[self.network.connected(Port.GENERATOR)].tolist())
        kinds = {}
        for bus, place in self.sketch.places.items():
            number = int(table.number[bus])
            if number in doubted or number in pmus:
                kinds[bus] = ailing if number in doubted else pmu
            elif table.is_star[bus] or self.is_crowded:
                continue
            else:
                kinds[bus] = machine if bus in machines else plain
            if kinds[bus] is not plain or count <= _NUMBERED_UP_TO:  # a PMU's label matters more than a dot
                self.canvas.add_marker(place, kinds[bus].look["size"])
        return kinds


class _Labels:
    """A bus that has no room for a label goes without; pointing at it still names it."""

    def __init__(
        self, drawing: _Drawing, kinds: dict[int, _Kind], rings: dict[int, float], marked: set[int]
    ) -> None:
        self.drawing, self.kinds = drawing, kinds
        self.sizes = {bus: max(kind.look["size"], 0.8 * rings.get(bus, 0)) for bus, kind in kinds.items()}
        self.fonts = {
            bus: _MARKED_FONT if bus in marked and kind.font is _PLAIN_FONT else kind.font
            for bus, kind in kinds.items()
        }
        self.placed: dict[int, tuple[str, str]] = {}  # text and side
        self.stations: set[str] = set()

    def _add(self, bus: int, name: str = "", most_ink: float = np.inf) -> bool:
        text = f"{self.drawing.network.buses.number[bus]} {clipped(name, 18)}".strip()
        place, font = self.drawing.sketch.places[bus], self.fonts[bus]["size"]
        if side := self.drawing.canvas.label(place, text, font, self.sizes[bus], most_ink):
            self.placed[bus] = text, side
        return bool(side)

    def add_numbers(self, buses: Iterable[int]) -> None:
        for bus in buses:
            self._add(bus)

    def add_names(self, buses: Iterable[int], most_ink: float) -> None:
        """Each station's once. Its buses' names usually differ only in their closing figures."""
        for bus in buses:
            name = " ".join(self.drawing.network.buses.name[bus].split())
            stem = name.lower().rstrip("0123456789 ._-")
            if stem not in {"", "bus", *self.stations} and self._add(bus, name, most_ink):
                self.stations.add(stem)

    def traces(self) -> list[Trace]:
        network, places, traces = self.drawing.network, self.drawing.sketch.places, []
        for kind in sorted({kind.name: kind for kind in self.kinds.values()}.values(), key=_size_of):
            buses = [bus for bus, own in self.kinds.items() if own is kind]
            hints = {"hovertext": [literal(f"bus {station(network, b)}") for b in buses], "hoverinfo": "text"}
            traces.append(_at([places[b] for b in buses], "markers", kind.name, marker=kind.look, **hints))
        # Plotly sets a text off by its marker's size, so an unseen marker makes it clear a ring.
        texts = {
            "marker": {"opacity": 0, "size": [self.sizes[bus] for bus in self.placed]},
            "text": [literal(text) for text, _ in self.placed.values()],
            "textposition": [side for _, side in self.placed.values()],
            "textfont": {key: [self.fonts[bus][key] for bus in self.placed] for key in _PLAIN_FONT}
            | {"shadow": "0 0 2px white, 0 0 2px white, 0 0 2px white"},
        }
        return [*traces, _at([places[bus] for bus in self.placed], "markers+text", **texts)]


def _size_of(kind: _Kind) -> float:
    return float(kind.look["size"])


def diagram(
    sketch: Sketch,
    pmus: Iterable[int],
    layers: Sequence[Layer] = (),
    doubted: Iterable[int] = (),
    doubt: str = "Distrusted PMU",
) -> Figure:
    """The first layer lies on top. `pmus` and `doubted` are bus numbers."""
    is_small, network = len(sketch.places) <= _NUMBERED_UP_TO, sketch.network
    drawing = _Drawing(sketch, height := 500 if is_small else 600)
    traces, callouts, rings = drawing.branches(), list[tuple[complex, str, str]](), dict[int, float]()
    under, over = list[Trace](), list[Trace]()  # the network's lines, and its buses' markers
    for rank, layer in reversed(list(enumerate(layers))):
        drawn, anchors = drawing.layer(layer)
        level = under if layer.style.is_area else over if layer.style.fill else traces
        level += [trace | {"legendrank": rank + 1} for trace in drawn]
        texts = zip(layer.events, layer.callouts, strict=False)
        callouts[:0] = [
            (anchors[event], text, layer.style.colour) for event, text in texts if event in anchors
        ]
        ringed = [part.buses for event in layer.events for part in parts(event) if len(part.buses) == 1]
        for bus in (network.bus_index(bus) for (bus,) in ringed if network.has_bus(bus)):
            rings[bus] = max(rings.get(bus, 0), layer.style.size * (not layer.style.is_area))
    kinds = drawing.kinds(set(pmus), set(doubted), doubt)
    called = set(event_buses(event for layer in layers if layer.callouts for event in layer.events))
    marked = [bus for bus in kinds if network.buses.number[bus] in called or kinds[bus].name == doubt]
    sites = [bus for bus in kinds if kinds[bus].name == "PMU" and bus not in marked]
    first = (marked + sites * (len(sites) <= _MOST_LABELS))[:_MOST_LABELS]
    rest = [bus for bus in kinds if bus not in first] if is_small else []
    labels = _Labels(drawing, kinds, rings, set(marked))
    labels.add_numbers(first)
    notes = [drawing.callout(*callout) for callout in callouts[:_MOST_CALLOUTS]]
    labels.add_numbers(rest)
    labels.add_names(first * is_small, most_ink=6)
    labels.add_names(rest, most_ink=0)
    layout = {"annotations": notes, "showlegend": True, "dragmode": "pan"} | drawing.canvas.axes()
    return theme.figure(under + traces + labels.traces() + over, height, **layout)


def locator(
    whole: Sketch, part: Sketch, pmus: Iterable[int], doubted: Iterable[int], layers: Iterable[Layer]
) -> Figure:
    """The whole grid in small, by its highest-voltage branches, with a ring where the diagram is centred."""
    branches, places, height = whole.network.branches, whole.places, 210
    rows = np.argsort(-_branch_kv(whole.network), kind="stable")[:_MOST_ON_A_MAP]
    traces = [
        _lines([(places[branches.from_bus[k]], places[branches.to_bus[k]]) for k in chosen], **line)
        for chosen, line in (
            (rows.tolist(), {"color": theme.FAINT, "width": 0.8}),
            (part.branches.tolist(), {"color": theme.INK, "width": 1.2}),
        )
    ]
    for sites, name, look in zip((pmus, doubted), ("", "Doubted PMU"), _pmu_looks(5), strict=True):
        found = {bus: place for bus in sites if (place := whole.place(bus)) is not None}
        hints = {"hovertext": [f"bus {bus}" for bus in found], "hoverinfo": "text"}
        traces.append(_at(list(found.values()), "markers", name, marker=look, **hints))
    for layer in layers:
        events = () if layer.style.is_backdrop else layer.events
        spots = {one: spot for one in events for bus in event_buses([one])[:1] if (spot := whole.place(bus))}
        hints = {"hovertext": list(map(literal, spots)), "hoverinfo": "text"}
        traces.append(
            _at(list(spots.values()), "markers", layer.title, marker=_look(layer.style, 0.6), **hints)
        )
    ring = marker("circle-open", 26, theme.VERMILION, theme.VERMILION, 3)
    traces.append(_at([places[bus] for bus in part.centres[:1]], "markers", "Shown in detail", marker=ring))
    shape = {"scaleanchor": "x"} if whole.is_geographic else {}
    return theme.figure(
        traces, height, xaxis={"visible": False}, yaxis={"visible": False} | shape, showlegend=True
    )
