"""Which connections of a capture carry the same stream. An IDCODE does not tell: most devices ship with 1."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import NamedTuple

from gridsleuth.formats.c37118.configuration import Configuration
from gridsleuth.formats.c37118.decoder import Decoder
from gridsleuth.formats.c37118.frames import Kind, Splitter, kind_of, stamp_of, stream_of
from gridsleuth.formats.c37118.packets import Flow
from gridsleuth.formats.recordings.options import check_count

MAX_ORIGINS = 1024


class Origin(NamedTuple):
    """Where a stream comes from. Bare bytes have no address."""

    address: bytes
    port: int
    stream: int

    @staticmethod
    def of(flow: Flow, stream: int) -> "Origin":
        return Origin(flow[0], int.from_bytes(flow[2][:2]), stream)

    def names(self) -> list[str]:
        """Ever longer ways to tell it from another."""
        host = str(ip_address(self.address)) if self.address else ""
        return [str(self.stream), host, f"{host}:{self.port}", f"{host}:{self.port}/{self.stream}"]


@dataclass(eq=False)
class _Sender:
    """What one port sent under one IDCODE, over all its connections."""

    origin: Origin
    flows: dict[Flow, Configuration | None] = field(default_factory=dict)  # each with its first
    spans: dict[int, tuple[int, int]] = field(default_factory=dict)  # of FRACSEC, by second

    @property
    def configuration(self) -> Configuration | None:
        return next(filter(None, self.flows.values()), None)

    @property
    def receivers(self) -> set[tuple[bytes, bytes, int]]:
        return {(receiver, ports[2:], protocol) for _, receiver, ports, protocol in self.flows}

    def overlaps(self, other: "_Sender") -> bool:
        """Whether both sent data for the same moment."""
        pairs = (
            (self.spans[second], other.spans[second]) for second in self.spans.keys() & other.spans.keys()
        )
        return any(low <= other_high and other_low <= high for (low, high), (other_low, other_high) in pairs)


def _senders(pieces: Iterable[tuple[Flow, bytes]], source: str) -> list[_Sender]:
    senders: dict[Origin, _Sender] = {}
    splitters: dict[Flow, Splitter] = defaultdict(Splitter)
    decoders: dict[Flow, Decoder] = defaultdict(Decoder)

    def hear(flow: Flow, frames: list[bytes]) -> None:
        for frame in frames:
            if (kind := kind_of(frame)) in (Kind.HEADER, Kind.COMMAND):
                continue
            if (origin := Origin.of(flow, stream_of(frame))) not in senders:
                senders[origin] = _Sender(origin)
                check_count(len(senders), MAX_ORIGINS, "streams", source)
            sender = senders[origin]
            if sender.flows.setdefault(flow, None) is None and kind != Kind.DATA:
                decoders[flow].feed(frame)
                sender.flows[flow] = decoders[flow].known.get(origin.stream)
            if kind == Kind.DATA:
                second, count = stamp_of(frame)
                low, high = sender.spans.get(second, (count, count))
                sender.spans[second] = min(low, count), max(high, count)

    for flow, data in pieces:
        hear(flow, splitters[flow].feed(data))
    for flow, splitter in splitters.items():
        hear(flow, splitter.finish())
    return list(senders.values())


def _streams(senders: list[_Sender]) -> list[list[_Sender]]:
    """The ports of one address and IDCODE, gathered into streams. Data that fits none stays alone."""
    streams: list[list[_Sender]] = []
    for sender in sorted(senders, key=lambda sender: sender.configuration is None):
        # A device that makes the connection itself comes from a new port each time.
        fitting = [
            stream
            for stream in streams
            if any(sender.receivers & other.receivers for other in stream)
            and not any(map(sender.overlaps, stream))
        ]
        if not fitting and sender.configuration is None:
            # Commands on one port, and data from another: unless a second port has the same claim.
            rivals = (other for other in senders if other is not sender and other.configuration is None)
            if not any(map(sender.overlaps, rivals)):
                fitting = [stream for stream in streams if stream[0].configuration and not stream[0].spans]
        if len(fitting) == 1:
            fitting[0].append(sender)
        else:
            streams.append([sender])
    return streams


class Link(NamedTuple):
    origin: Origin  # shared by all connections of the stream
    configuration: Configuration | None  # for data that comes before any on its connection
    is_borrowed: bool  # none comes on its connection


def find_links(pieces: Iterable[tuple[Flow, bytes]], source: str) -> dict[Flow, dict[int, Link]]:
    """By connection and IDCODE."""
    alike: dict[tuple[bytes, int], list[_Sender]] = defaultdict(list)
    for sender in _senders(pieces, source):
        alike[sender.origin.address, sender.origin.stream].append(sender)
    links: dict[Flow, dict[int, Link]] = defaultdict(dict)
    for stream in (stream for senders in alike.values() for stream in _streams(senders)):
        origin = stream[0].origin
        for sender in stream:
            for flow, first in sender.flows.items():
                links[flow][origin.stream] = Link(
                    origin, first or sender.configuration or stream[0].configuration, first is None
                )
    return dict(links)
