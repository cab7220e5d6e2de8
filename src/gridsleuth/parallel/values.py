"""Results as bytes, and digests of inputs. Neither uses pickle."""

import hashlib
import json
import math
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from datetime import date
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

_ARRAY = "\0array"
_NUMBER_KINDS = "biufc"


def encode(value: Any) -> bytes:
    """JSON values and arrays of numbers, as a checksum, a line of JSON, and the arrays' bytes."""
    blocks = bytearray()

    def spelled(item: Any) -> Any:
        if isinstance(item, np.generic) and item.dtype.kind in "biuf":
            return item.item()
        if not isinstance(item, np.ndarray) or item.dtype.kind not in _NUMBER_KINDS:
            raise TypeError(f"a task may return JSON values and arrays of numbers, not {type(item).__name__}")
        start = len(blocks)
        blocks.extend(item.tobytes())
        return {_ARRAY: [item.dtype.str, item.shape, start]}

    body = json.dumps(value, default=spelled).encode() + b"\n" + blocks
    return zlib.crc32(body).to_bytes(4) + body


def decode(data: bytes) -> Any:
    """The inverse of `encode`, except that tuples return as lists. Raises `ValueError` for damaged data."""
    if data[:4] != zlib.crc32(memoryview(data)[4:]).to_bytes(4):
        raise ValueError("wrong checksum")
    end = data.index(b"\n", 4)

    def restored(item: dict[str, Any]) -> Any:
        if _ARRAY not in item:
            return item
        kind, shape, start = item[_ARRAY]
        if np.dtype(kind).kind not in _NUMBER_KINDS:
            raise ValueError("not an array of numbers")
        return np.frombuffer(data, kind, math.prod(shape), end + 1 + start).reshape(shape).copy()

    return json.loads(data[4:end], object_hook=restored)


def digest(value: Any) -> str:
    """The same in every process for the same content. A `Path` stands for its file's size and date too."""
    total = hashlib.sha256()
    for piece in _pieces(value):
        total.update(len(piece).to_bytes(8) + piece)
    return total.hexdigest()[:32]


def _pieces(value: Any) -> Iterator[bytes]:
    yield type(value).__qualname__.encode()
    if value is None or isinstance(
        value, str | bytes | int | float | complex | np.generic | Enum | date | range
    ):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    else:
        parts = _parts(value)
        yield str(len(parts)).encode()
        for part in parts:
            yield from _pieces(part)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Path):
        try:
            return [str(value.resolve()), value.stat().st_size, value.stat().st_mtime_ns]
        except (OSError, ValueError):
            return [str(value)]
    if isinstance(value, np.ndarray):
        return [value.shape, *value.flat]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if is_dataclass(value) and not isinstance(value, type):
        return [type(value).__module__, *(getattr(value, column.name) for column in fields(value))]
    if hasattr(value, "__qualname__") and "<" not in value.__qualname__:
        return [value.__module__, value.__qualname__, getattr(value, "__self__", None)]
    raise TypeError(
        f"cannot tell whether a {type(value).__name__} has changed; use a dataclass or plain values"
    )
