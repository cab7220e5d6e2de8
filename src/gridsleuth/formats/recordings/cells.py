"""Cells to numbers and text.

PyArrow imports pandas as soon as it meets a Python object or hands out a NumPy array, which takes a tenth of
the time that a whole scan has. The usual paths here therefore go through buffers and tensors.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gridsleuth.formats.recordings.missing import is_missing
from gridsleuth.formats.recordings.table import Arrow, Batch, Table, quoted
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.errors import InputError

_USUAL_MISSING = r"(?i)^(null|na|n/a|#n/a|#value!|\.)$"
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_DATA_ERROR = float(0x8000)
_STATUSES = dict.fromkeys(("good", "ok", "normal", "valid"), 0.0) | dict.fromkeys(
    ("bad", "invalid", "error", "baddata", "suspect", "questionable", "uncertain"), _DATA_ERROR
)
_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:([, '’])[0-9]{3})+(?:\.[0-9]*)?")
_NEGATIVE = re.compile(r"\(([0-9][^()]*)\)|([0-9].*)-")  # as spreadsheets may show it
_HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,8}")
_SWAP_MARKS = str.maketrans(",.", ".,")
_SAMPLE_CELLS = 5000


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.strip().lower()


def _in_point_style(cell: str) -> float | None:
    if cell[-1:] in (")", "-") and (match := _NEGATIVE.fullmatch(cell)):
        cell = f"-{match[1] or match[2]}"
    if _PLAIN.fullmatch(cell):
        return float(cell.replace("d", "e"))
    return float(re.sub("[, '’]", "", cell)) if _GROUPED.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    cell = tidy(cell)
    return _in_point_style(cell) is not None or _in_point_style(cell.translate(_SWAP_MARKS)) is not None


@dataclass(frozen=True)
class NumberStyle:
    comma: bool = False  # is the decimal mark
    grouped: bool = False  # the other mark is known to stand between thousands

    @staticmethod
    def of(cells: Iterable[str], stated: str | None, source: str) -> "NumberStyle":
        """The style that a sample of cells proves."""
        if stated:
            return NumberStyle(stated == "comma", True)
        proof: dict[bool, list[str]] = {False: [], True: []}
        doubtful = ""
        for cell in map(tidy, cells):
            point = _in_point_style(cell)
            comma = _in_point_style(cell.translate(_SWAP_MARKS))
            if (point is None) != (comma is None):
                proof[point is None].append(cell)
            elif point != comma and "," in cell:
                doubtful = cell
        if doubtful and not proof[False] and not proof[True]:
            raise InputError(
                f"the comma in {quoted(doubtful)} may be a decimal mark or stand between thousands",
                "Give --decimal comma or --decimal point.",
                source,
            )
        is_comma = len(proof[True]) > len(proof[False])
        return NumberStyle(is_comma, any(("." if is_comma else ",") in cell for cell in proof[is_comma]))

    def parse(self, cell: str) -> float | None:
        """NaN for a missing reading, and None for a cell that is no number."""
        cell = tidy(cell)
        if is_missing(cell):
            return math.nan
        if self.comma:
            cell = cell.translate(_SWAP_MARKS)
        if not self.grouped and cell.count(",") == 1 and "." not in cell:
            return None
        return _in_point_style(cell)

    def parse_flag(self, cell: str) -> float | None:
        """Also truth values, status words and hexadecimal."""
        cell = tidy(cell)
        if _HEXADECIMAL.fullmatch(cell):
            return float(int(cell, 16))
        if cell in _TRUTHS:
            return _TRUTHS[cell]
        first_word = re.split(r"[\W_]", cell)[0]
        return _STATUSES[first_word] if first_word in _STATUSES else self.parse(cell)


def is_text(array: Arrow) -> bool:
    return bool(pa.types.is_string(array.type))


def is_numeric(array: Arrow) -> bool:
    return bool(pa.types.is_floating(array.type) or pa.types.is_integer(array.type))


def texts(array: Arrow) -> list[str]:
    """Each cell as text, without the space around it."""
    try:
        cells = array.cast(pa.string()).to_pylist()
    except (pa.ArrowException, UnicodeError):
        return [""] * len(array)
    return ["" if cell is None else cell.strip() for cell in cells]


def present(array: Arrow) -> Bools:
    if not array.null_count:
        return np.ones(len(array), bool)
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].astype(bool)


def integers(array: Arrow) -> Ints:
    """The content of an array of 64-bit integers or times; null cells hold anything."""
    return np.frombuffer(array.buffers()[1], np.int64, len(array), 8 * array.offset)


def distinct(array: Arrow) -> tuple[list[str], Ints]:
    """The different cells as text, and which of them each row has."""
    encoded = array.dictionary_encode(null_encoding="encode")
    return texts(encoded.dictionary), integers(encoded.indices.cast(pa.int64()))


def _matrix(arrays: list[Arrow]) -> Floats:
    batch = pa.RecordBatch.from_arrays(arrays, [""] * len(arrays))
    values = batch.to_tensor(null_to_nan=True).to_numpy()
    return values if values.flags.writeable else values.copy()  # type: ignore[no-any-return]


def quick_floats(array: Arrow, style: NumberStyle) -> Floats | None:
    """The numbers of a column, if Arrow can read every cell."""
    if not is_text(array):
        return _matrix([array.cast(pa.float64(), safe=False)])[:, 0] if is_numeric(array) else None
    import pyarrow.compute as pc

    array = pc.ascii_trim_whitespace(array)
    if style.comma:
        array = pc.replace_substring(pc.replace_substring(array, ".", "x"), ",", ".")
    with suppress(pa.ArrowInvalid):
        return _matrix([array.cast(pa.float64())])[:, 0]
    with suppress(pa.ArrowInvalid):
        return _matrix([pc.replace_substring_regex(array, _USUAL_MISSING, "nan").cast(pa.float64())])[:, 0]
    return None


def emptied(batch: Batch, words: Sequence[str]) -> Batch:
    """Without the cells that hold one of these words, in any letter case."""
    import pyarrow.compute as pc

    unwanted = pc.utf8_lower(pa.array([word.strip() for word in words], pa.string()))

    def without(array: Arrow) -> Arrow:
        return pc.if_else(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(array)), unwanted), None, array)

    return Batch([without(array) if is_text(array) else array for array in batch.arrays], batch.place)


class Numbers:
    """Reads chosen columns of a table. Text in a `strict` column is an error, and elsewhere a flag or NaN."""

    def __init__(self, table: Table, style: NumberStyle, columns: Sequence[int], strict: Sequence[bool]):
        self.table, self.style, self.columns, self.strict = table, style, list(columns), list(strict)

    def read(
        self, batch: Batch, apart: Mapping[int, tuple[Callable[[Arrow], Floats], Bools | None]] | None = None
    ) -> Floats:
        """The batch's last arrays are those of the columns.

        `apart` gives some columns, by position, a reader of their own for some rows, or for all if None.
        """
        arrays = batch.arrays[len(batch.arrays) - len(self.columns) :]
        own: dict[int, tuple[slice | Bools, Floats]] = {}
        for k, (reader, rows) in (apart or {}).items():
            array, blank = arrays[k], pa.nulls(len(arrays[k]), arrays[k].type)
            if rows is None:
                own[k], arrays[k] = (slice(None), reader(array)), blank
            elif rows.any():
                import pyarrow.compute as pc

                own[k], arrays[k] = (rows, reader(array.filter(rows))), pc.if_else(rows, blank, array)
        kinds = {array.type for array in arrays}
        values = None
        if kinds <= {pa.float32(), pa.float64()}:
            values = _matrix(arrays)
        elif (
            kinds == {pa.string()}
            and (cells := quick_floats(pa.concat_arrays(arrays), self.style)) is not None
        ):
            values = np.ascontiguousarray(cells.reshape(len(arrays), -1).T)
        if values is None:
            values = np.column_stack([self._column(batch, array, k) for k, array in enumerate(arrays)])
        for k, (chosen, found) in own.items():
            values[chosen, k] = found
        values[np.isinf(values)] = np.nan
        return values

    def _column(self, batch: Batch, array: Arrow, k: int) -> Floats:
        if (values := quick_floats(array, self.style)) is not None:
            return values
        cells, which = distinct(array)
        parsed = list(map(self.style.parse if self.strict[k] else self.style.parse_flag, cells))
        if self.strict[k] and None in parsed:
            wrong = parsed.index(None)
            mark = "comma" if self.style.comma else "point"
            hint = f" The decimal mark was taken to be a {mark}; see --decimal." * is_number(cells[wrong])
            raise self.table.error(
                f"{quoted(cells[wrong])} is not a number",
                "Correct the cell. If such text marks a missing reading, give it with --missing." + hint,
                batch,
                int(np.argmax(which == wrong)),
                self.columns[k],
            )
        return np.array(parsed, dtype=float)[which]


def style_of(table: Table, columns: Sequence[int], stated: str | None) -> NumberStyle:
    arrays = [array for column in columns if is_text(array := table.head.arrays[column])]
    rows = max(3, _SAMPLE_CELLS // max(len(arrays), 1))
    return NumberStyle.of((cell for array in arrays for cell in texts(array[:rows])), stated, table.source)


def holds_numbers(array: Arrow, is_flag: Callable[[str], bool] | None = None) -> bool:
    """Whether most of a column's first cells are numbers. A column with no cells may yet hold some."""
    if is_numeric(array):
        return True
    cells = [cell for cell in texts(array[:20]) if not is_missing(tidy(cell))]
    good = sum(is_number(cell) or bool(is_flag and is_flag(cell)) for cell in cells)
    return 2 * good >= len(cells)


def plain_id(cell: str) -> str:
    """An id without the `.0` that a spreadsheet or pandas may have given it."""
    return re.sub(r"^([0-9]+)[.,]0+$", r"\1", cell)
