"""IEEE C37.118-2005 and C37.118.2-2011, the protocol in which PMUs and concentrators send their readings.

Bytes are cut into frames (frames), which a `Decoder` pairs with their `Configuration` and checks (timing). Runs
of data frames become arrays (data), and arrays the signals of a recording (signals). A capture's packets are
sorted into streams (origins), whose signals are its columns. `outgoing` is the way back.
"""

from gridsleuth.formats.c37118.configuration import Configuration
from gridsleuth.formats.c37118.data import Readings, decode_data, encode_data
from gridsleuth.formats.c37118.decoder import Decoder, Run
from gridsleuth.formats.c37118.frames import Command, Kind, ProtocolError, Splitter
from gridsleuth.formats.c37118.stations import Analog, Phasor, Station

__all__ = [
    "Analog",
    "Command",
    "Configuration",
    "Decoder",
    "Kind",
    "Phasor",
    "ProtocolError",
    "Readings",
    "Run",
    "Splitter",
    "Station",
    "decode_data",
    "encode_data",
]
