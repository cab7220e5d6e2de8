"""MATLAB's `.mat` files, up to version 7."""

import io
import warnings
import zlib
from typing import Any, Literal

from gridsleuth.formats.text import MAX_WHOLE_BYTES, check_size
from gridsleuth.model.errors import InputError

_HEADER_BYTES = 128
_COMPRESSED = 15
_SAVE_AGAIN = "In MATLAB, run: save('case.mat', 'mpc', '-v7')"


def read_fields(data: bytes) -> dict[str, Any]:
    """The fields of the case's structure, or the variables themselves where there is none."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError("version 7.3 of the `.mat` format is not supported", _SAVE_AGAIN)
    try:
        _check_expansion(data)
        with warnings.catch_warnings(action="ignore"):
            stream: Any = io.BytesIO(data)
            loaded: dict[str, Any] = dict(loadmat(stream, simplify_cells=True))
    except InputError:
        raise
    except Exception as error:  # SciPy has no one type for a damaged file
        raise InputError(f"the file is damaged or cut short ({error})", _SAVE_AGAIN) from None
    cases = {name: value for name, value in loaded.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"the file holds several cases: {', '.join(cases)}", _SAVE_AGAIN)
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    return cases.get("mpc", next(iter(cases.values()), variables))


def _check_expansion(data: bytes) -> None:
    order: Literal["little", "big"] = "little" if data[126:128] == b"IM" else "big"
    at, total = _HEADER_BYTES, 0
    while at + 8 <= len(data):
        kind, size = (int.from_bytes(data[start : start + 4], order) for start in (at, at + 4))
        if kind == _COMPRESSED:
            inflater, packed = zlib.decompressobj(), data[at + 8 : at + 8 + size]
            while chunk := inflater.decompress(packed, 1 << 22):
                total, packed = total + len(chunk), inflater.unconsumed_tail
                check_size(total, MAX_WHOLE_BYTES, "", len(data))
        at += 8 + size
