"""The file that holds a trained detector, whatever its method.

It is a ZIP archive of `detector.json` and of one member per array, holding its little-endian numbers in C
order. The JSON gives each array's type and shape, so reading a file never builds any other kind of object.
"""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridsleuth.formats.text import Source, check_size, read_bytes
from gridsleuth.formats.writing import atomic_path
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network, Port

FORMAT, VERSION = "gridsleuth-detector", 1
MAX_BYTES = 1 << 31  # unpacked
MAX_HEADER_BYTES = 1 << 26
HEADER = "detector.json"
NUMBER_TYPES = ("|b1", "|i1", "|u1", "<i2", "<i4", "<i8", "<f4", "<f8", "<c8", "<c16")

_RETRAIN = "build it anew with `gridsleuth train`."


@dataclass(frozen=True, eq=False)
class SavedDetector:
    method: str
    channels: tuple[str, ...]
    arrays: Mapping[str, NDArray[Any]]
    metadata: Mapping[str, Any]
    network_name: str = ""
    fingerprint: Mapping[str, Floats] = field(default_factory=dict)
    source: str = ""

    def damaged(self, what: str) -> InputError:
        """The error for content that its method cannot use."""
        return _damaged(what, self.source)

    def array(self, name: str, *shape: int | None, kind: str = "f") -> NDArray[Any]:
        """An array of this shape (None: any length) and NumPy kind, with no NaN."""
        found = self.arrays.get(name)
        if (
            found is None
            or found.dtype.kind != kind
            or found.ndim != len(shape)
            or any(wanted not in (None, length) for wanted, length in zip(shape, found.shape, strict=True))
            or np.isnan(found).any()
        ):
            raise self.damaged(f"its array {name!r} is missing or malformed")
        return found

    def entry(self, name: str, kind: type | tuple[type, ...]) -> Any:
        """An entry of the metadata, of this type."""
        if name not in self.metadata or not isinstance(self.metadata[name], kind):
            raise self.damaged(f"its entry {name!r} is missing or malformed")
        return self.metadata[name]


def fingerprint(network: Network) -> dict[str, Floats]:
    """What a detector depends on, as numbers: a hash would tell apart files that differ only by rounding."""
    buses, branches, units, loads = network.buses, network.branches, network.generators, network.loads

    def ids(names: list[str]) -> list[int]:
        return [zlib.crc32(name.upper().encode()) for name in names]

    exact: dict[str, list[Any]] = {
        "buses": [buses.number, buses.in_service, buses.is_slack],
        "branches": [branches.from_bus, branches.to_bus, ids(network.circuit_ids)],
        "branch statuses": [network.connected(Port.FROM)],
        "generators": [units.bus, ids(network.unit_ids), network.connected(Port.GENERATOR)],
    }
    demand = np.array([loads.power, loads.current, loads.admittance]) * network.connected(Port.LOAD)
    rounded: dict[str, list[Any]] = {
        "impedances or taps": [
            branches.impedance,
            branches.charging + 1j * branches.tap,
            branches.from_shunt,
            branches.to_shunt,
            branches.shift,
        ],
        "shunts": [network.shunts.bus, network.shunts.admittance * network.connected(Port.SHUNT)],
        "loads": [loads.bus, *demand],
        "dispatch or set-points": [units.power.real + 1j * units.setpoint],
    }
    return {name: np.concatenate(parts, dtype=float) for name, parts in exact.items()} | {
        name: np.concatenate(parts, dtype=complex).view(float) for name, parts in rounded.items()
    }


def check_network(built_for: Mapping[str, Floats], name: str, network: Network, source: Source = "") -> None:
    """Refuse a network other than the one, called `name`, whose fingerprint is `built_for`."""
    for position, (part, values) in enumerate(fingerprint(network).items()):
        stored, tolerance = built_for.get(part), 1e-5 * (position >= 4)
        if (
            stored is None
            or stored.shape != values.shape
            or not np.allclose(stored, values, tolerance, tolerance / 10, equal_nan=True)
        ):
            raise InputError(
                f"the model was built for another network ({name or 'unnamed'}): "
                f"{network.source or 'this one'} differs in its {part}",
                "Give the network that it was built for, or build a new model with `gridsleuth train`.",
                source,
            )


def write_detector(
    path: Source,
    method: str,
    network: Network,
    channels: Sequence[str],
    arrays: Mapping[str, NDArray[Any]],
    metadata: Mapping[str, Any],
) -> None:
    """Write atomically. The same content gives the same bytes."""
    members = {f"network/{name}": values for name, values in fingerprint(network).items()}
    members |= {f"arrays/{name}": np.asarray(values) for name, values in arrays.items()}
    members = {
        name: values.astype(values.dtype.newbyteorder("<"), copy=False) for name, values in members.items()
    }
    for name, values in members.items():
        if values.dtype.str not in NUMBER_TYPES:
            raise TypeError(f"{name} holds {values.dtype}; put what is not a number in the metadata")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "method": method,
        "network": network.source.replace("\\", "/").rpartition("/")[2],
        "channels": list(channels),
        "metadata": dict(metadata),
        "members": {
            name: {"type": values.dtype.str, "shape": values.shape} for name, values in members.items()
        },
    }
    text = json.dumps(header, indent=1).encode()
    if len(text) > MAX_HEADER_BYTES or len(text) + sum(v.nbytes for v in members.values()) > MAX_BYTES:
        cause = f"the model would be larger than the limit of {MAX_BYTES >> 20:,} MiB"
        raise InputError(cause, "Use fewer channels or fewer topologies.", path)
    with atomic_path(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), text, zipfile.ZIP_DEFLATED)
        for name, values in members.items():
            archive.writestr(zipfile.ZipInfo(name), values.tobytes())


def read_detector(path: Source, network: Network | None = None, method: str | None = None) -> SavedDetector:
    """Read a file, and check that it is for this network and this method, where they are given."""
    content = read_bytes(path, MAX_BYTES)
    if not content.startswith(b"PK"):
        raise _not_a_model(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()), MAX_BYTES, path, len(content))
            saved = _unpack(archive, path, method)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError):
        raise _damaged("it is cut short or fails its checksum", path) from None
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise _damaged("its contents do not match its header", path) from None
    if network is not None:
        check_network(saved.fingerprint, saved.network_name, network, path)
    return saved


def _member(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    """Reading a stated length keeps a member that lies about its size from filling the memory."""
    info = archive.getinfo(name)
    if info.file_size > most or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(name)
    with archive.open(info) as stream:
        return stream.read(info.file_size + 1)


def _unpack(archive: zipfile.ZipFile, path: Source, method: str | None) -> SavedDetector:
    header = json.loads(_member(archive, HEADER, MAX_HEADER_BYTES)) if HEADER in archive.namelist() else {}
    if header.get("format") != FORMAT:
        raise _not_a_model(path)
    if header["version"] > VERSION:
        cause = f"the model has format version {header['version']}, and this Gridsleuth reads up to {VERSION}"
        raise InputError(cause, f"Upgrade Gridsleuth, or {_RETRAIN}", path)
    texts = [header["method"], header["network"], *header["channels"]]
    if not all(isinstance(text, str) and text.isprintable() for text in texts):
        raise ValueError(texts)
    if method not in (None, header["method"]):
        cause = f"this is a model of the {header['method']} method, not of {method}"
        raise InputError(cause, f"Use --method {header['method']}, or give another model.", path)
    folders: dict[str, dict[str, NDArray[Any]]] = {"network": {}, "arrays": {}}
    for name, layout in header["members"].items():
        kind = np.dtype(NUMBER_TYPES[NUMBER_TYPES.index(layout["type"])])
        data = _member(archive, name, kind.itemsize * math.prod(map(int, layout["shape"])))
        folder, _, key = name.partition("/")
        folders[folder][key] = np.frombuffer(data, kind).reshape(layout["shape"]).copy()
    return SavedDetector(
        header["method"],
        tuple(header["channels"]),
        folders["arrays"],
        dict(header["metadata"]),
        header["network"],
        folders["network"],
        str(path),
    )


def _damaged(what: str, source: Source) -> InputError:
    return InputError(f"the model file is damaged: {what}", f"Copy it again, or {_RETRAIN}", source)


def _not_a_model(source: Source) -> InputError:
    return InputError("this is not a Gridsleuth model", "Give a file written by `gridsleuth train`.", source)
