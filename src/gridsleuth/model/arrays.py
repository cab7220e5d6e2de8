"""Array types, and the base of the tables that are made of them."""

from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Strings = NDArray[np.object_]

_DTYPES = {float: np.float64, complex: np.complex128, int: np.int64, bool: np.bool_, str: object}


def required(kind: type) -> Any:
    return field(metadata={"dtype": _DTYPES[kind]})


def optional(default: float | complex | str) -> Any:
    """A column that holds `default` in every row unless it is given."""
    return field(default=default, metadata={"dtype": _DTYPES[type(default)]})


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    """Columns of equal length. The first sets the length, and a scalar fills its column."""

    def __post_init__(self) -> None:
        rows = len(self)
        for column in fields(self):
            values = np.asarray(getattr(self, column.name), dtype=column.metadata["dtype"])
            if values.ndim == 0:
                values = np.full(rows, values.item(), dtype=values.dtype)
            if values.shape != (rows,):
                raise ValueError(f"{type(self).__name__}.{column.name} needs {rows} values")
            object.__setattr__(self, column.name, np.ascontiguousarray(values))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def columns(self) -> dict[str, NDArray[Any]]:
        return {column.name: getattr(self, column.name) for column in fields(self)}

    def take(self, rows: Ints | Bools) -> Self:
        return replace(self, **{name: values[rows] for name, values in self.columns().items()})

    def extended(self, more: Self) -> Self:
        joined = {name: np.concatenate([old, getattr(more, name)]) for name, old in self.columns().items()}
        return replace(self, **joined)


def data_frame(data: Any, columns: list[str] | None = None) -> "pd.DataFrame":
    import pandas as pd  # a scan that prints JSON never needs it

    return pd.DataFrame(data, columns=columns)


def group_rows(keys: Ints, groups: int) -> tuple[Ints, Ints]:
    """Rows by key, as (start, rows): key k owns rows[start[k]:start[k + 1]]. Negative keys are left out."""
    kept = np.flatnonzero(keys >= 0)
    start = np.concatenate([[0], np.cumsum(np.bincount(keys[kept], minlength=groups))])
    return start, kept[np.argsort(keys[kept], kind="stable")]


def sum_by(keys: Ints, values: Complexes, groups: int) -> Complexes:
    return np.bincount(keys, values.real, groups) + 1j * np.bincount(keys, values.imag, groups)


def expand_ranges(first: Ints, end: Ints) -> tuple[Ints, Ints]:
    """Every (k, i) with first[k] <= i < end[k], in order."""
    lengths = end - first
    owner = np.repeat(np.arange(len(first)), lengths)
    return owner, np.arange(len(owner)) + (end - np.cumsum(lengths))[owner]


def largest_first(values: Floats, count: int) -> Ints:
    """The positions of the largest values, ties in order, without sorting the rest."""
    if count >= len(values):
        return np.argsort(-values, kind="stable")
    if count <= 1:
        return np.full(count, values.argmax())
    some = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return some[np.argsort(-values[some], kind="stable")[:count]]


def wrap(angles: Floats) -> Floats:
    """The same angles, between −π and π."""
    return np.asarray(angles - 2 * np.pi * np.rint(angles / (2 * np.pi)))
