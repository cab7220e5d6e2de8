"""The demo's data: a cascade on the 39-bus system, simulated with ANDES 2.0.0 from its `ieee39_full` case.

Lines 2-3, 3-4 and 6-11 open at 9.862, 20.106 and 31.732 s.
"""

from pathlib import Path

from gridsleuth.formats.networks import read_network
from gridsleuth.formats.recordings import read_recording
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Recording

NETWORK, RECORDING = (Path(__file__).with_name(name) for name in ("ieee39.m", "cascade.parquet"))


def demo_data() -> tuple[Network, Recording]:
    """The packaged network and recording."""
    return read_network(NETWORK), read_recording(RECORDING)
