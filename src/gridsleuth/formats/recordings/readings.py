"""Which columns of a table hold readings."""

from collections.abc import Callable, Collection
from dataclasses import replace
from statistics import median

from gridsleuth.formats.recordings.cells import NumberStyle, distinct, holds_numbers, is_number, texts
from gridsleuth.formats.recordings.headers import interpret
from gridsleuth.formats.recordings.signals import MEASURED, PHASES, Signal
from gridsleuth.formats.recordings.status import is_status_word
from gridsleuth.formats.recordings.table import Arrow, Table
from gridsleuth.formats.recordings.tags import is_epg_name
from gridsleuth.model.errors import InputError
from gridsleuth.model.recording import some_of
from gridsleuth.model.units import UNKNOWN

_EPG_KV = (2, 1300)
_EPG_UNITS = {"vm": "kV-LL", "im": "A", "va": "deg", "ia": "deg", "p": "", "q": "", "f": ""}


def _flag_test(signal: Signal) -> Callable[[str], bool] | None:
    """For the cells that count, beside numbers, in a column that may hold flags."""
    if signal.quantity in MEASURED:
        return None
    shortest = 1 if signal.quantity == "status" else 4  # a remark may be one letter
    return lambda cell: (
        NumberStyle().parse_flag(cell) is not None or (len(cell) >= shortest and is_status_word(cell))
    )


def _with_epg_units(signals: list[Signal], arrays: list[Arrow]) -> list[Signal]:
    """EPG's layout fixes the units, but other programs borrow its names for volts or per unit."""
    voltages = (array for signal, array in zip(signals, arrays, strict=True) if signal.quantity == "vm")
    numbers = (NumberStyle("," in cell).parse(cell) for array in voltages for cell in texts(array[:20]))
    sizes = [size for size in numbers if size and size > 0]
    if sizes and not _EPG_KV[0] < median(sizes) < _EPG_KV[1]:
        return signals
    units = [
        "kV"
        if signal.quantity == "vm" and signal.phase in PHASES
        else _EPG_UNITS.get(signal.quantity, UNKNOWN)
        for signal in signals
    ]
    return [
        replace(signal, unit=unit) if is_epg_name(signal.header) else signal
        for signal, unit in zip(signals, units, strict=True)
    ]


def find_readings(table: Table, taken: Collection[int]) -> dict[int, Signal]:
    """The signals of the columns other than `taken`, by position. Text is left out, with a note."""
    if table.signals is not None:
        return table.signals
    rest = [k for k in range(len(table.fields)) if k not in taken and table.fields[k].name]
    signals = interpret([table.fields[k] for k in rest], table.source)
    if "datetime" in table.keys and 2 * sum(is_epg_name(signal.header) for signal in signals) > len(signals):
        signals = _with_epg_units(signals, [table.head.arrays[k] for k in rest])
    found, words = {}, []
    for k, signal in zip(rest, signals, strict=True):
        if signal.origin == "name" or holds_numbers(table.head.arrays[k], _flag_test(signal)):
            found[k] = signal
        elif signal.quantity in MEASURED and any(map(is_number, distinct(table.head.arrays[k])[0])):
            found[k] = signal  # readings after a stretch of text, which reading then names
        else:
            words.append(signal.header)
    if words:
        table.notes.append(f"left out columns of text: {some_of(words)}")
    unnamed = [k for k, column in enumerate(table.fields) if k not in taken and not column.name]
    if filled := [str(k + 1) for k in unnamed if table.head.arrays[k].null_count < len(table.head)]:
        table.notes.append(f"left out columns with no name: number {some_of(filled)}")
    if not found:
        raise InputError(
            "no column holds readings" + (f" (there is text in {some_of(words)})" if words else ""),
            "Give each reading a named column of numbers.",
            table.source,
        )
    return found
