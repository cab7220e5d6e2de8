"""MATLAB's `.mat` files, versions 5 to 7: numbers, text, cells and structures.

SciPy's reader is not used, because one damaged byte can crash the whole process in it.
"""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridsleuth.formats.text import MAX_WHOLE_BYTES, check_size, decode
from gridsleuth.model.errors import InputError

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMBER_TYPES |= {17: "u2", 18: "u4"}  # text as UTF-16 and UTF-32
_CELL, _STRUCTURE, _TEXT, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX_FLAG = 0x800
_SAVE_AGAIN = "In MATLAB, run: save('case.mat', 'mpc', '-v7')"

Element = tuple[int, memoryview]


def read_fields(data: bytes) -> dict[str, Any]:
    """The fields of the case's structure, or the variables themselves where there is none."""
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("version 7.3 of the `.mat` format is not supported", _SAVE_AGAIN)
    try:
        variables = dict(_Reader(data).variables())
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, RecursionError, zlib.error):
        raise InputError("the file is damaged or cut short", _SAVE_AGAIN) from None
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"the file holds several cases: {', '.join(cases)}", _SAVE_AGAIN)
    return cases.get("mpc", next(iter(cases.values()), variables))


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = memoryview(data)
        self._order = {b"IM": "<", b"MI": ">"}[data[_HEADER_BYTES - 2 : _HEADER_BYTES]]
        self._inflated = 0

    def variables(self) -> Iterator[tuple[str, Any]]:
        for kind, content in self._elements(self._data[_HEADER_BYTES:]):
            inner = self._elements(self._inflate(content)) if kind == _COMPRESSED else [(kind, content)]
            yield from (self._matrix(matrix) for inner_kind, matrix in inner if inner_kind == _MATRIX)

    def _inflate(self, packed: memoryview | bytes) -> memoryview:
        inflater, content = zlib.decompressobj(), bytearray()
        while chunk := inflater.decompress(packed, 1 << 22):
            content += chunk
            self._inflated, packed = self._inflated + len(chunk), inflater.unconsumed_tail
            check_size(self._inflated, MAX_WHOLE_BYTES, "", len(self._data))
        return memoryview(content)

    def _elements(self, data: memoryview) -> Iterator[Element]:
        """Each has a type and a size, in 8 bytes or, if its content fits in the other 4, in 4."""
        at = 0
        while at + 8 <= len(data):
            kind, size = np.frombuffer(data, f"{self._order}u4", 2, at).tolist()
            start = at + 8
            if kind >> 16:
                kind, size, start = kind & 0xFFFF, kind >> 16, at + 4
            if start + size > len(data) or not kind:
                raise ValueError
            yield kind, data[start : start + size]
            at = start + size + (0 if kind == _COMPRESSED else (at - start - size) % 8)

    def _numbers(self, element: Element) -> NDArray[Any]:
        return np.frombuffer(element[1], self._order + _NUMBER_TYPES[element[0]])

    def _matrix(self, content: memoryview) -> tuple[str, Any]:
        """A name and a value, which is None for the kinds that a case does not need."""
        if not content:
            return "", np.empty((0, 0))
        first, *parts = self._elements(content)
        flags = int(self._numbers(first)[0])
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCTURE, _TEXT, *_NUMERIC):
            return "", None
        sizes, name, *parts = parts
        shape = [int(size) for size in self._numbers(sizes)]
        value: Any = None
        if kind in _NUMERIC and not flags & _COMPLEX_FLAG:
            value = self._numbers(parts[0]).astype(float).reshape(shape, order="F")
        elif kind == _TEXT:
            is_utf8 = parts[0][0] == _UTF8
            text = (
                str(parts[0][1], "utf-8", "replace")
                if is_utf8
                else "".join(map(chr, map(int, self._numbers(parts[0]))))
            )
            value = [text[row :: shape[0]] for row in range(shape[0])] if 1 < shape[0] <= len(text) else text
        elif kind == _CELL:
            value = [self._matrix(cell)[1] for _, cell in parts]
        elif kind == _STRUCTURE and math.prod(shape) == 1:
            width, names = int(self._numbers(parts[0])[0]), bytes(parts[1][1])
            fields = [
                decode(names[at : at + width].partition(b"\0")[0]) for at in range(0, len(names), width)
            ]
            value = {field: self._matrix(part)[1] for field, (_, part) in zip(fields, parts[2:], strict=True)}
        return decode(bytes(name[1])), value
