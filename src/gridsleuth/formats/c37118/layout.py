"""Where each number is in a data frame. Every field starts on a 16-bit word."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridsleuth.formats.c37118.frames import HEAD
from gridsleuth.formats.c37118.stations import Station
from gridsleuth.model.arrays import Bools, Floats

_ABSENT = 0x8000  # in an integer field
_ANGLE_COUNTS = 1e4  # per radian

Words = NDArray[np.uint16]


class _Fields:
    """Numbers at given words, each a float or a 16-bit integer."""

    def __init__(self, places: list[tuple[int, bool]], unsigned: Bools | bool = False) -> None:
        at = np.array([word for word, _ in places], np.int64)
        self.is_float = np.array([is_float for _, is_float in places], bool)
        self._floats, self._integers = at[self.is_float], at[~self.is_float]
        self._unsigned = np.broadcast_to(unsigned, len(at))[~self.is_float]

    def read(self, words: Words) -> Floats:
        high, low = (words.take(self._floats + k, axis=1).astype(np.uint32) for k in (0, 1))
        floats: Floats = (high << 16 | low).view(np.float32).astype(float)
        floats[np.isinf(floats)] = np.nan
        if not len(self._integers):
            return floats
        counts = words.take(self._integers, axis=1)
        signed = np.where(counts == _ABSENT, np.nan, counts.view(np.int16))
        values = np.empty((len(words), len(self.is_float)))
        values[:, self.is_float], values[:, ~self.is_float] = floats, np.where(self._unsigned, counts, signed)
        return values

    def write(self, words: Words, values: Floats) -> None:
        bits = values.compress(self.is_float, axis=1).astype(np.float32).view(np.uint32)
        words[:, self._floats], words[:, self._floats + 1] = bits >> 16, bits & 0xFFFF
        counts = np.rint(values[:, ~self.is_float])
        fits = np.where(self._unsigned, (counts >= 0) & (counts <= 0xFFFF), np.abs(counts) < _ABSENT)
        words[:, self._integers] = np.where(fits, counts, _ABSENT).astype(np.int64) & 0xFFFF


class Layout:
    """Where each number is in a configuration's data frames."""

    def __init__(self, stations: Sequence[Station]) -> None:
        places: dict[str, list[tuple[int, bool]]] = {key: [] for key in ("x", "y", "f", "rocof", "analog")}
        status, digital, word = [], list[int](), HEAD.size // 2
        for station in stations:
            status.append(word)
            word += 1
            for keys, is_float in (
                (("x", "y") * len(station.phasors), station.float_phasors),
                (("f", "rocof"), station.float_frequency),
                (("analog",) * len(station.analogs), station.float_analogs),
            ):
                for key in keys:
                    places[key].append((word, is_float))
                    word += 1 + is_float
            digital += range(word, word + len(station.digitals) // 16)
            word += len(station.digitals) // 16
        self.status, self.digital = np.array(status, np.int64), np.array(digital, np.int64)
        self.phasor_station = np.repeat(np.arange(len(stations)), [len(s.phasors) for s in stations])
        self.analog_station = np.repeat(np.arange(len(stations)), [len(s.analogs) for s in stations])
        self.polar = np.array([station.polar for station in stations], bool)[self.phasor_station]
        self.first, self.second = _Fields(places["x"], self.polar), _Fields(places["y"])
        self.frequency, self.rocof, self.analog = (_Fields(places[key]) for key in ("f", "rocof", "analog"))
        self.radians = np.where(self.second.is_float, 1.0, 1 / _ANGLE_COUNTS)
        self.nominal = np.array([float(station.nominal_hz) for station in stations])

        def each(group: str, name: str) -> NDArray[Any]:
            return np.array([getattr(item, name) for station in stations for item in getattr(station, group)])

        self.scale, self.shift = each("phasors", "scale"), each("phasors", "shift")
        self.is_current = each("phasors", "is_current").astype(bool)
        self.analog_scale, self.analog_offset = each("analogs", "scale"), each("analogs", "offset")
