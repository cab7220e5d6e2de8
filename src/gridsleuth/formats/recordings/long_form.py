"""Long tables, in which columns of keys say whose readings each row holds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridsleuth.formats.recordings import cells
from gridsleuth.formats.recordings.headers import interpret
from gridsleuth.formats.recordings.options import MAX_COLUMNS, check_count
from gridsleuth.formats.recordings.signals import MEASURED, Signal, phase_letters
from gridsleuth.formats.recordings.table import Arrow, Field, Table
from gridsleuth.formats.recordings.words import words_of
from gridsleuth.model.arrays import Bools, Ints
from gridsleuth.model.channels import Channel

_DEVICES = (
    *("termid", "terminal", "terminalid", "pmu", "pmuid", "pmuname", "idcode", "station", "stationname"),
    *("substation", "site", "device", "deviceid", "devicename", "bus", "busid", "busnumber"),
)
# Each of these names the signal in full, so the first that is there is used.
_TAGS = (
    *("pointtag", "tag", "tagname", "channel", "signal", "signalname", "variable", "name", "measurement"),
    *("measurementkey", "key", "point", "pointid", "id", "signalid", "channelid"),
)
_DETAILS = ("quantity", "signaltype", "type", "phase", "tobus", "circuit")
_VALUES = ("value", "val", "reading")


class Keys:
    """Numbers each combination of key cells as it first appears. A wide table has one, which is empty."""

    def __init__(self, table: Table, time_columns: Sequence[int], times: Ints) -> None:
        self.table = table
        is_wide = any(Channel.parse(column.name) for column in table.fields)
        self.value = None if is_wide else table.find(*_VALUES)
        self.seen: dict[tuple[str, ...], int] = {}
        arrays = table.head.arrays
        tags = [table.keys.index(key) for key in _TAGS if key in table.keys]
        named = [k for k, key in enumerate(table.keys) if key in _DEVICES + _DETAILS] + tags[:1]
        if self.value is None:
            named = [k for k in named if _could_be_key(arrays[k], table.keys[k])]
        if not named and 4 * len(np.unique(times)) <= 3 * len(times):
            others = (
                k for k in range(len(arrays)) if k not in time_columns and not cells.holds_numbers(arrays[k])
            )
            named = [k for k in others if _tells_rows_apart(arrays[k], times)][:1]
        if not named:
            self.value = None
        self.naming = sorted(named)
        unit = table.find("unit", "units")
        describing = tags[1:] if unit is None else [unit, *tags[1:]]
        self.columns = self.naming + ([] if self.value is None else describing)

    def codes(self, arrays: Sequence[Arrow], timed: Bools) -> Ints:
        """The arrays are those of `columns`. A key that only rows with no time have is none."""
        rows = len(timed)
        if not self.columns:
            return np.full(rows, self.seen.setdefault((), 0))
        encoded = [cells.distinct(array) for array in arrays]
        combined = np.zeros(rows, np.int64)
        for names, which in encoded:
            _, firsts, combined = np.unique(
                combined * len(names) + which, return_index=True, return_inverse=True
            )
        codes, order = np.zeros(len(firsts), np.int64), np.argsort(firsts)
        for k in order[np.bincount(combined, timed)[order] > 0]:
            key = tuple(cells.plain_id(names[which[firsts[k]]]) for names, which in encoded)
            codes[k] = self.seen.setdefault(key, len(self.seen))
        check_count(len(self.seen), MAX_COLUMNS, "different signals", self.table.source)
        return codes[combined]

    def signals(self, wide: Sequence[Signal]) -> list[Signal]:
        """For each key in turn, the signals of the columns of readings."""
        keys = [dict(zip((self.table.keys[k] for k in self.columns), key, strict=True)) for key in self.seen]
        letters = phase_letters({key.get("phase", "").upper() for key in keys})
        for key in (key for key in keys if "phase" in key):
            key["phase"] = letters.get(key["phase"].upper(), key["phase"])
        if self.value is None:
            check_count(len(keys) * len(wide), MAX_COLUMNS, "different signals", self.table.source)
            return [_at(signal, key) for key in keys for signal in wide]
        naming = [self.table.keys[k] for k in self.naming]
        devices = [name for name in naming if name in _DEVICES + _DETAILS[-2:]]
        own = [name for name in naming if name not in devices] or devices
        fields = [
            Field(" ".join(key[name] for name in own).strip(), unit=key.get("unit") or key.get("units", ""))
            for key in keys
        ]
        signals = []
        for signal, key in zip(interpret(fields, self.table.source), keys, strict=True):
            aliases = signal.aliases + tuple(key[name] for name in key if name in _TAGS and name not in own)
            place = {name: key[name] for name in devices if name not in own or name == "bus"}
            signals.append(_at(replace(signal, aliases=aliases), place))
        return signals


def _at(signal: Signal, key: dict[str, str]) -> Signal:
    if signal.place or not key:
        return signal
    if phase := key.get("phase", "").upper():
        signal = replace(signal, phase=phase if phase in ("A", "B", "C") else signal.phase, prefix=phase)
        if phase not in ("A", "B", "C"):
            signal = replace(signal, stem=(*signal.stem, *words_of(phase)))
    device = " ".join(cell for name, cell in key.items() if name != "phase" and cell)
    signal = replace(signal, device="" if device == signal.header else device)
    bus = key.get("bus") or key.get("busnumber", "")
    if signal.quantity in MEASURED and (not signal.stem or signal.stem == (bus,)):
        name = (
            f"vm_{bus}"
            if signal.quantity[0] in "vf"
            else f"im_{bus}_{key.get('tobus')}_{key.get('circuit') or 1}"
        )
        if channel := Channel.parse(name):
            return replace(signal, place=replace(channel, quantity=""), origin="header")
    return signal


def _could_be_key(array: Arrow, name: str) -> bool:
    """Not a row counter, and not a remark here and there."""
    names, _ = cells.distinct(array)
    repeats = 2 * len(names) <= len(array) or len(names) == 1 or name in _DEVICES
    return repeats and ("" not in names or name in _DETAILS[-2:])


def _tells_rows_apart(array: Arrow, times: Ints) -> bool:
    names, which = cells.distinct(array)
    pairs = len(np.unique(np.column_stack([times, which]), axis=0))
    return 1 < len(names) <= len(array) / 2 and pairs > 0.9 * len(times)
