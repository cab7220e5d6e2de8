"""What all frames share: the envelope, its checksum, and finding frames in a stream of bytes."""

import re
import struct
from binascii import crc_hqx
from enum import IntEnum

from gridsleuth.model.errors import InputError

HEAD = struct.Struct(">BBHHII")  # 0xAA, kind and version, size, stream id, SOC, time quality and FRACSEC
ENVELOPE_BYTES = HEAD.size + 2
MAX_FRAME_BYTES = 0xFFFF

_SYNC = re.compile(b"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]")
_SIGNATURE_BYTES = 6  # kind, size and id, which every data frame of a stream repeats
_MOST_SIGNATURES = 1024


class ProtocolError(InputError):
    """Bytes that are not valid C37.118, or values that it cannot carry."""


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    HEADER = 3
    CFG1 = 4
    CFG2 = 5
    CFG3 = 6


def checksum(data: bytes | memoryview) -> int:
    """CRC-CCITT. Over a whole frame, with its own checksum, it is zero."""
    return crc_hqx(data, 0xFFFF)


def kind_of(frame: bytes) -> Kind:
    return Kind(frame[1] >> 4)


def stream_of(frame: bytes) -> int:
    return frame[4] << 8 | frame[5]


def stamp_of(frame: bytes) -> tuple[int, int]:
    """SOC, and FRACSEC without the time quality."""
    return int.from_bytes(frame[6:10]), int.from_bytes(frame[11:14])


def body_of(frame: bytes) -> bytes:
    return frame[HEAD.size : -2]


def build_frame(kind: Kind, stream: int, body: bytes, version: int = 1, second: int = 0) -> bytes:
    size = len(body) + ENVELOPE_BYTES
    if size > MAX_FRAME_BYTES:
        raise ProtocolError(f"a {kind.name} frame of {size:,} bytes is past the limit of {MAX_FRAME_BYTES:,}")
    frame = HEAD.pack(0xAA, kind << 4 | version, size, stream, second, 0) + body
    return frame + checksum(frame).to_bytes(2)


def command_frame(command: Command, stream: int, second: int = 0) -> bytes:
    version = 2 if command == Command.CFG3 else 1
    return build_frame(Kind.COMMAND, stream, command.to_bytes(2), version, second)


def command_in(frame: bytes) -> int | None:
    return int.from_bytes(body_of(frame)[:2]) if kind_of(frame) == Kind.COMMAND else None


class Splitter:
    """Cuts bytes into frames with a good checksum, however they arrive, and skips what lies between."""

    def __init__(self) -> None:
        self.skipped_bytes = 0
        self.bad_checksums = 0
        self._rest = b""
        self._signatures: set[bytes] = set()

    def feed(self, data: bytes) -> list[bytes]:
        return self._split(self._rest + data, False)

    def finish(self) -> list[bytes]:
        """No more bytes will come, so nothing is waited for."""
        return self._split(self._rest, True)

    def _split(self, data: bytes, is_last: bool) -> list[bytes]:
        frames, view = [], memoryview(data)
        searched = kept = 0
        waiting = None  # the first frame that has begun and is not yet whole
        while match := _SYNC.search(data, searched):
            start = match.start()
            signature = data[start : start + _SIGNATURE_BYTES]
            end = start + int.from_bytes(signature[2:4])
            is_known = signature in self._signatures
            searched = start + 1
            if len(signature) < _SIGNATURE_BYTES or end > len(data):
                if not is_last and waiting is None:
                    waiting = start
                    if is_known:
                        break
                # Garbage can look like the start of a long frame, and must not hold up whole ones after it.
                continue
            if end - start < ENVELOPE_BYTES:
                continue
            if not is_known and start > kept and data[end : end + 1] not in (b"", b"\xaa"):
                continue  # amid garbage, a checksum alone is right too often by chance
            if checksum(view[start:end]):
                self.bad_checksums += waiting is None and (is_known or start == kept)
                continue
            frames.append(data[start:end])
            self.skipped_bytes += start - kept
            searched, kept, waiting = end, end, None
            if len(self._signatures) < _MOST_SIGNATURES:
                self._signatures.add(signature)
        if waiting is None:
            waiting = len(data) - (not is_last and kept < len(data) and data[-1] == 0xAA)
        self.skipped_bytes += waiting - kept
        self._rest = data[waiting:]
        return frames
