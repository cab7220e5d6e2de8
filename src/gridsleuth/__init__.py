"""Name the topology change in a power grid from a few phasor measurement units."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridsleuth.formats.networks import is_network_file, read_network
    from gridsleuth.formats.recordings import read_recording, read_sequences, read_snapshots
    from gridsleuth.formats.writing import write_table
    from gridsleuth.model.errors import GridsleuthWarning, InputError
    from gridsleuth.model.network import Network
    from gridsleuth.model.recording import Recording, Snapshot, StepSequence

# Names load on first use, so that `gridsleuth --help` does not wait for NumPy and Numba.
_HOMES = {
    "GridsleuthWarning": "model.errors",
    "InputError": "model.errors",
    "Network": "model.network",
    "Recording": "model.recording",
    "Snapshot": "model.recording",
    "StepSequence": "model.recording",
    "is_network_file": "formats.networks",
    "read_network": "formats.networks",
    "read_recording": "formats.recordings",
    "read_sequences": "formats.recordings",
    "read_snapshots": "formats.recordings",
    "write_table": "formats.writing",
}

__all__ = [
    "GridsleuthWarning",
    "InputError",
    "Network",
    "Recording",
    "Snapshot",
    "StepSequence",
    "is_network_file",
    "read_network",
    "read_recording",
    "read_sequences",
    "read_snapshots",
    "write_table",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gridsleuth' has no attribute {name!r}")
    return getattr(import_module(f"gridsleuth.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
