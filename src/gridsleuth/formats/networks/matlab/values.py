"""MATLAB's matrices and the operations on them. A matrix is always a two-dimensional array."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]
Subscript = Matrix | None  # None stands for `:`

EMPTY: Matrix = np.empty((0, 0))
CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "eps": 2.0**-52}
CONSTANTS |= {"true": True, "false": False}

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "ceil", "cos", "exp", "floor", "isfinite", "isinf")},
    **{name: getattr(np, name) for name in ("isnan", "log", "log10", "sign", "sin", "sqrt", "tan")},
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "deg2rad": np.radians,
    "rad2deg": np.degrees,
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}


class UnsupportedError(Exception):
    """Why a statement cannot be worked out."""


def scalar(value: float) -> Matrix:
    return np.array([[value]])


def matrix(value: object) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise UnsupportedError("it uses text or a structure where numbers are needed")
    return value


def number(value: object) -> float:
    if matrix(value).size != 1 or not math.isfinite(single := float(matrix(value).item())):
        raise UnsupportedError("one finite number is needed")
    return single


class Calculator:
    """Operations that together may make only so many numbers, so that no file can exhaust the memory."""

    def __init__(self, allowance: int) -> None:
        self._allowance = allowance

    def spend(self, numbers: float) -> None:
        if numbers > self._allowance:
            raise UnsupportedError("it needs far more numbers than a case of this size can")
        self._allowance -= int(numbers)

    def combine(self, operator: str, left: object, right: object) -> Matrix:
        one, other = matrix(left), matrix(right)
        if operator in ("*", "/", "^"):
            is_elementwise = {"*": 1 in (one.size, other.size), "/": other.size == 1}
            if not is_elementwise.get(operator, one.size == other.size == 1):
                raise UnsupportedError(f"`{operator}` between matrices is not supported")
            operator = f".{operator}"
        self.spend(math.prod(np.broadcast_shapes(one.shape, other.shape)))
        return np.asarray(_OPERATORS[operator](one.astype(float), other.astype(float)))

    def span(self, first: float, step: float, last: float) -> Matrix:
        count = max((last - first) / step + 1 + 1e-10, 0) if step else 0
        self.spend(count)
        return first + step * np.arange(int(count))[np.newaxis]

    def join(self, rows: Sequence[Sequence[object]]) -> Matrix:
        blocks = [[block for item in row if (block := matrix(item)).size] for row in rows]
        self.spend(sum(block.size for row in blocks for block in row))
        return np.vstack([np.hstack(row) for row in blocks if row]) if any(blocks) else EMPTY

    def call(self, name: str, arguments: Sequence[object]) -> Matrix:
        values = [matrix(argument) for argument in arguments if isinstance(argument, np.ndarray)]
        self.spend(sum(value.size for value in values))
        match name, values if len(values) == len(arguments) else None:
            case _, [value] if name in _ELEMENTWISE:
                return np.asarray(_ELEMENTWISE[name](value.astype(float)))
            case "find", [value]:
                found = np.flatnonzero(value.T) + 1.0
                return found[np.newaxis] if len(value) == 1 else found[:, np.newaxis]
            case "sum", [value]:
                return np.atleast_2d(value.sum(axis=int(len(value) == 1), dtype=float))
            case "size", [value, axis] if number(axis) in (1, 2):
                return scalar(float(value.shape[int(number(axis)) - 1]))
            case "length", [value]:
                return scalar(float(max(value.shape) if value.size else 0))
            case "zeros" | "ones", [rows, columns]:
                shape = max(int(number(rows)), 0), max(int(number(columns)), 0)
                self.spend(math.prod(max(length, 1) for length in shape))
                return np.full(shape, float(name == "ones"))
        raise UnsupportedError(f"`{name}` is unknown, or not supported in this form")

    def select(self, source: Matrix, subscripts: Sequence[Subscript]) -> Matrix:
        if len(subscripts) == 1:
            picked: Matrix = source.T.ravel()[self._positions(subscripts[0], source.size)]
            shaper = source if 1 in source.shape and source.size > 1 else subscripts[0]
            is_row = subscripts[0] is not None and shaper is not None and len(shaper) == 1
            return picked[np.newaxis] if is_row else picked[:, np.newaxis]
        return np.asarray(source[np.ix_(*self._block(source, subscripts))])

    def assign(self, target: Matrix, subscripts: Sequence[Subscript], value: Matrix) -> Matrix:
        """A copy of the target with a block replaced, appended or, by `[]`, deleted."""
        rows, columns = self._block(target, subscripts)
        self.spend(target.size)
        if value is EMPTY:
            if subscripts[1] is None:
                return np.delete(target, rows, axis=0)
            if subscripts[0] is None:
                return np.delete(target, columns, axis=1)
        height, width = np.maximum(target.shape, (rows.max(initial=-1) + 1, columns.max(initial=-1) + 1))
        self.spend(int(height) * int(width))
        result = np.zeros((height, width))
        result[: target.shape[0], : target.shape[1]] = target
        shape = len(rows), len(columns)
        if value.size != 1 and sorted(value.shape) == sorted(shape) and 1 in shape:
            value = value.reshape(shape)
        if value.size != 1 and value.shape != shape:
            raise UnsupportedError("its two sides differ in size")
        result[np.ix_(rows, columns)] = value
        return result

    def _block(self, source: Matrix, subscripts: Sequence[Subscript]) -> tuple[Matrix, Matrix]:
        if len(subscripts) != 2:
            raise UnsupportedError("a row and a column are needed")
        rows, columns = map(self._positions, subscripts, source.shape)
        self.spend(len(rows) * len(columns))
        return rows, columns

    def _positions(self, subscript: Subscript, length: int) -> Matrix:
        self.spend(length if subscript is None else subscript.size)
        if subscript is None:
            return np.arange(length)
        if subscript.dtype == bool:
            return np.flatnonzero(subscript.T)
        if not np.all((subscript >= 1) & (subscript < 2**31) & (subscript == np.round(subscript))):
            raise UnsupportedError("an index is not a positive whole number")
        return np.asarray(subscript.T.ravel() - 1, dtype=int)
