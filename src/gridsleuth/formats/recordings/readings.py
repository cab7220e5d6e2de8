"""Which columns of a table hold readings."""

from collections.abc import Collection

from gridsleuth.formats.recordings.cells import holds_numbers
from gridsleuth.formats.recordings.headers import interpret
from gridsleuth.formats.recordings.signals import MEASURED, Signal
from gridsleuth.formats.recordings.table import Table
from gridsleuth.model.errors import InputError
from gridsleuth.model.recording import some_of


def find_readings(table: Table, taken: Collection[int]) -> dict[int, Signal]:
    """The signals of the columns other than `taken`, by position. Text is left out, with a note."""
    if table.signals is not None:
        return table.signals
    rest = [k for k in range(len(table.fields)) if k not in taken and table.fields[k].name]
    signals = interpret([table.fields[k] for k in rest], table.source)
    found, words = {}, []
    for k, signal in zip(rest, signals, strict=True):
        if signal.origin == "name" or holds_numbers(table.head.arrays[k], signal.quantity not in MEASURED):
            found[k] = signal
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
