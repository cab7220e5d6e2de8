"""The demo's data. Both recordings are simulated.

The tour is on the 44-bus Nordic system, from TOPS 0.3.0 (Hallvar Haugdal, MIT licence) and its N44 data;
`benchmarks/demo_recording.py` makes it. Line 3115-3245 opens at 8 s. A fault opens line 3100-3359 #1 at 20 s, and
it recloses 0.8 s later. Bus 5610 loses 564 MW of load at 34 s. The model is a few percent off, and has line
5101-5501 open where it is closed.

The cascade is on the 39-bus system, from ANDES 2.0.0 and its `ieee39_full` case. Lines 2-3, 3-4 and 6-11 open at
9.862, 20.106 and 31.732 s.
"""

from pathlib import Path

from gridsleuth.formats.networks import read_network
from gridsleuth.formats.recordings import read_recording
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Recording

NETWORK, RECORDING = (Path(__file__).with_name(name) for name in ("ieee39.m", "cascade.parquet"))
TOUR_NETWORK, TOUR_RECORDING = (Path(__file__).with_name(name) for name in ("nordic44.m", "nordic44.parquet"))


def demo_data() -> tuple[Network, Recording]:
    """The packaged network and recording of a cascade, which `demo --cascade` scans."""
    return read_network(NETWORK), read_recording(RECORDING)


def tour_data() -> tuple[Network, Recording]:
    return read_network(TOUR_NETWORK), read_recording(TOUR_RECORDING)
