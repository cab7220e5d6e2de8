"""Room on a drawing, so that no text lands on another. Places are complex, and pixels count from the centre."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gridsleuth.model.arrays import Complexes, Floats

WIDTH = 620  # pixels of a diagram on a full page; a wider one only has more room
_PADDING = 34 + 24j  # around the outermost buses, for their labels
_LETTER, _CAPITAL = 0.58, 0.75  # widths, over the font's size
_INK_STEP = 4  # pixels between the points that stand for a line
_SIDES = {
    f"{height} {side}": complex(x, y)
    for height, y in (("top", 1), ("bottom", -1), ("middle", 0))
    for side, x in (("right", 1), ("left", -1), ("center", 0))
    if x or y
}


def _stretch(points: Any, by: complex) -> Any:
    return points.real * by.real + 1j * points.imag * by.imag


def _width(text: str, font: float) -> float:
    return font * sum(_CAPITAL if letter.isupper() or not letter.isascii() else _LETTER for letter in text)


def _overlaps(centres: Complexes, half: complex, others: Complexes, halves: Complexes | complex) -> Floats:
    """How many of the other boxes each box touches."""
    apart, reach = centres[:, None] - others, half + np.asarray(halves)
    return np.asarray(((np.abs(apart.real) < reach.real) & (np.abs(apart.imag) < reach.imag)).sum(1), float)


class Canvas:
    def __init__(self, places: Iterable[complex], height: float, keeps_shape: bool) -> None:
        points = np.array(list(places))
        low, high = (complex(pick(points.real), pick(points.imag)) for pick in (np.min, np.max))
        self._centre, self._half, self._keeps_shape = (
            (low + high) / 2,
            complex(WIDTH, height) / 2,
            keeps_shape,
        )
        room, least = 2 * (self._half - _PADDING), max(abs(high - low), 1e-6) / 4
        across, up = room.real / max((high - low).real, least), room.imag / max((high - low).imag, least)
        self._scale = min(across, up) * (1 + 1j) if keeps_shape else complex(across, up)
        self._ink = np.empty(0, complex)
        self._boxes: dict[object, tuple[complex, complex]] = {}  # centre and half size, by owner

    def pixels(self, places: Any) -> Any:
        return _stretch(np.asarray(places) - self._centre, self._scale)

    def shift(self, pixels: complex) -> complex:
        """The distance between two places that are this many pixels apart."""
        return complex(pixels.real / self._scale.real, pixels.imag / self._scale.imag)

    def length(self, start: complex, end: complex) -> float:
        return float(abs(self.pixels(end) - self.pixels(start)))

    def direction(self, start: complex, end: complex) -> complex:
        """On the screen, of length 1."""
        return complex(np.exp(1j * np.angle(self.pixels(end) - self.pixels(start))))

    def axes(self) -> dict[str, Any]:
        low, high = self._centre - self.shift(self._half), self._centre + self.shift(self._half)
        return {
            "xaxis": {"visible": False, "range": [low.real, high.real]},
            "yaxis": {"visible": False, "range": [low.imag, high.imag]}
            | ({"scaleanchor": "x"} if self._keeps_shape else {}),
        }

    def add_lines(self, paths: Iterable[Sequence[complex]]) -> None:
        """Text avoids these where it can."""
        pieces = [ends for path in paths for ends in pairwise(self.pixels(path))]
        points = [np.linspace(a, b, 2 + int(abs(b - a) / _INK_STEP)) for a, b in pieces]
        self._ink = np.concatenate([self._ink, *points])

    def add_marker(self, place: complex, size: float) -> None:
        """Text never covers these."""
        self._boxes[object()] = complex(self.pixels(place)), size * (0.5 + 0.5j)

    def _costs(self, centres: Complexes, half: complex, owner: object = None) -> tuple[Floats, Floats]:
        """For a box at each centre: the markers, texts and edges in its way, and the ink under it."""
        boxes = np.array([box for key, box in self._boxes.items() if key != owner], complex).reshape(-1, 2)
        beyond = np.abs(centres.real) + half.real > self._half.real
        beyond |= np.abs(centres.imag) + half.imag > self._half.imag
        return _overlaps(centres, half, *boxes.T) + 9 * beyond, _overlaps(centres, half, self._ink, 1 + 1j)

    def label(self, place: complex, text: str, font: float, marker: float, most_ink: float = np.inf) -> str:
        """Plotly's name for the clearest side of a marker, or "" if none is free. A place has one label."""
        half, gap = complex(_width(text, font), font) / 2, marker / 1.6 + 1  # Plotly's own gap
        centres = self.pixels(place) + _stretch(np.array(list(_SIDES.values())), half + gap * (1 + 1j))
        blocked, ink = self._costs(centres, half, owner=(place,))
        best = int(np.argmin(1e3 * blocked + ink))
        if blocked[best] or ink[best] > most_ink:
            return ""
        self._boxes[place,] = complex(centres[best]), half + 2
        return list(_SIDES)[best]

    def callout(self, place: complex, text: str, font: float) -> complex:
        """The pixels from a place to a framed text, where the text and its leader hide the least."""
        half, start = complex(_width(text, font) + 8, font + 14) / 2, self.pixels(place)
        turns = np.exp(1j * np.pi * (np.arange(24) + 6) / 12)
        shifts = np.concatenate([_stretch(turns, half + r * (1 + 1j)) for r in (24, 36, 52, 75, 110, 160)])
        blocked, ink = self._costs(start + shifts, half)
        cost = 60 * blocked + ink + np.abs(shifts) / 8
        for share in np.linspace(0.2, 0.8, 7):
            blocked, ink = self._costs(start + share * shifts, 2 + 2j)
            cost += 15 * blocked + ink
        shift = complex(shifts[np.argmin(cost)])
        self._boxes[object()] = complex(start + shift), half
        self.add_lines([(place, place + self.shift(shift))])
        return shift
