"""The TCP and UDP payloads in a pcap or pcapng file."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import IO

from gridsleuth.formats.c37118.frames import ProtocolError

Flow = tuple[bytes, bytes, bytes, int]  # sender, receiver, both ports, protocol

_PCAP = {
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
}
_PCAPNG = b"\x0a\x0d\x0d\x0a"
_LINK_HEADER_BYTES = {0: 4, 1: 14, 12: 0, 101: 0, 108: 4, 113: 16, 228: 0, 229: 0, 276: 20}
_ETHERNET = 1
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_TCP, _UDP = 6, 17
_MOST_RECORD_BYTES = 1 << 24
_MOST_WAITING = 256  # segments behind one that is missing, or datagrams that lack a fragment
_CUT_SHORT = "the capture is damaged or cut short; what comes before that place was read"


def is_packet_capture(start: bytes) -> bool:
    return start[:4] in _PCAP or start[:4] == _PCAPNG


def _pcap(file: IO[bytes], order: str, note: Callable[[str], None]) -> Iterator[tuple[int, bytes]]:
    link = struct.unpack(f"{order}16xI", file.read(20).ljust(20, b"\0"))[0] & 0xFFFF
    while head := file.read(16):
        size = struct.unpack(f"{order}8xI4x", head.ljust(16, b"\xff"))[0]
        if size > _MOST_RECORD_BYTES or len(packet := file.read(size)) < size:
            note(_CUT_SHORT)
            return
        yield link, packet


def _pcapng(file: IO[bytes], note: Callable[[str], None]) -> Iterator[tuple[int, bytes]]:
    order, links, head = "<", list[int](), _PCAPNG + file.read(8)
    while head:
        if head.startswith(_PCAPNG):
            order, links = "<" if head[8:9] == b"\x4d" else ">", []
        kind, size = struct.unpack(f"{order}II4x", head.ljust(12, b"\xff"))
        if not 12 <= size <= _MOST_RECORD_BYTES or len(body := head[8:] + file.read(size - 12)) < size - 8:
            note(_CUT_SHORT)
            return
        if kind == 1:  # an interface
            links.append(struct.unpack_from(f"{order}H", body)[0])
        elif kind == 6 and len(body) >= 20:  # an enhanced packet
            interface, length = struct.unpack_from(f"{order}I8xI", body)
            if interface < len(links):
                yield links[interface], body[20 : 20 + length]
        elif kind == 3 and links:  # a simple packet
            yield links[0], body[4:-4]
        head = file.read(12)


@dataclass
class _Connection:
    """One direction of TCP: each byte once, in order."""

    expected: int
    waiting: dict[int, bytes] = field(default_factory=dict)

    def _ahead(self, sequence: int) -> int:
        return (sequence - self.expected + (1 << 31)) % (1 << 32) - (1 << 31)

    def add(self, sequence: int, data: bytes) -> None:
        if len(data) > len(self.waiting.get(sequence, b"")):
            self.waiting[sequence] = data

    def take(self, most_waiting: int) -> Iterator[bytes]:
        while self.waiting:
            sequence = min(self.waiting, key=self._ahead)
            ahead = self._ahead(sequence)
            if ahead > 0 and len(self.waiting) <= most_waiting:
                return
            if fresh := self.waiting.pop(sequence)[max(-ahead, 0) :]:
                self.expected += max(ahead, 0) + len(fresh)
                yield fresh


class _Datagrams:
    """Takes IP packets apart, and joins the fragments of IPv4."""

    def __init__(self) -> None:
        self._pieces: dict[bytes, dict[int, tuple[bytes, bool]]] = {}

    def read(self, packet: bytes) -> tuple[bytes, bytes, int, bytes] | None:
        """Sender, receiver, protocol and payload."""
        if len(packet) >= 40 and packet[0] >> 4 == 6:
            return packet[8:24], packet[24:40], packet[6], packet[40 : 40 + int.from_bytes(packet[4:6])]
        if len(packet) < 20 or packet[0] >> 4 != 4:
            return None
        # A network card that does the segmenting leaves the length at zero.
        payload = packet[4 * (packet[0] & 0xF) : int.from_bytes(packet[2:4]) or None]
        if fragment := int.from_bytes(packet[6:8]) & 0x3FFF:
            key = packet[4:6] + packet[12:20]
            pieces = self._pieces.setdefault(key, {})
            pieces[8 * (fragment & 0x1FFF)] = payload, bool(fragment & 0x2000)
            if len(self._pieces) > _MOST_WAITING:
                del self._pieces[next(iter(self._pieces))]
            payload, has_more = b"", True
            while has_more:
                piece, has_more = pieces.get(len(payload), (b"", True))
                if not piece:
                    return None
                payload += piece
            self._pieces.pop(key, None)
        return packet[12:16], packet[16:20], packet[9], payload


def _without_link_header(link: int, packet: bytes) -> bytes:
    if link not in _LINK_HEADER_BYTES:
        raise ProtocolError(f"link type {link} is not read", "Capture on an Ethernet or loopback interface.")
    start = _LINK_HEADER_BYTES[link]
    while link == _ETHERNET and packet[start - 2 : start] in _VLAN_TAGS:
        start += 4
    return packet[start:]


def payloads(file: IO[bytes], note: Callable[[str], None]) -> Iterator[tuple[Flow, bytes]]:
    magic = file.read(4)
    datagrams, connections = _Datagrams(), dict[Flow, _Connection]()
    for link, packet in _pcapng(file, note) if magic == _PCAPNG else _pcap(file, _PCAP[magic], note):
        if (datagram := datagrams.read(_without_link_header(link, packet))) is None:
            continue
        sender, receiver, protocol, payload = datagram
        flow = sender, receiver, payload[:4], protocol
        if protocol == _UDP:
            yield flow, payload[8:]
        elif protocol == _TCP and len(payload) >= 20:
            opens = bool(payload[13] & 2)  # SYN, which takes up one sequence number
            sequence = (int.from_bytes(payload[4:8]) + opens) % (1 << 32)
            if opens and flow in connections:
                yield from ((flow, data) for data in connections.pop(flow).take(0))
            connection = connections.setdefault(flow, _Connection(sequence))
            connection.add(sequence, payload[4 * (payload[12] >> 4) :])
            yield from ((flow, data) for data in connection.take(_MOST_WAITING))
    for flow, connection in connections.items():
        yield from ((flow, data) for data in connection.take(0))
