"""Name the topology change in a power grid from a few phasor measurement units."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridsleuth.formats.networks import is_network_file, read_network
    from gridsleuth.model.errors import GridsleuthWarning, InputError
    from gridsleuth.model.network import Network
    from gridsleuth.model.recording import Recording

# Names load on first use, so that `gridsleuth --help` does not wait for NumPy and Numba.
_HOMES = {
    "GridsleuthWarning": "model.errors",
    "InputError": "model.errors",
    "Network": "model.network",
    "Recording": "model.recording",
    "is_network_file": "formats.networks",
    "read_network": "formats.networks",
}

__all__ = [
    "GridsleuthWarning",
    "InputError",
    "Network",
    "Recording",
    "is_network_file",
    "read_network",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gridsleuth' has no attribute {name!r}")
    return getattr(import_module(f"gridsleuth.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
