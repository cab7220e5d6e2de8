"""One connection's conversation with a publisher: bytes in, bytes out.

`sttpapi` speaks the protocol, but its own socket loop is left out. That loop allocates whatever a length field
says, takes a socket's errors for silence, has threads that keep a process from ending, knows only IPv4, and
keeps the old metadata when the publisher announces new ones.
"""

import time
import zlib
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from gridsleuth.formats.sttp.concentrator import Concentrator
from gridsleuth.formats.sttp.metadata import MOST_BYTES, ROLES, read_metadata
from gridsleuth.formats.sttp.signals import PublishedRun
from gridsleuth.model.errors import InputError

MOST_PACKET_BYTES, MOST_PACKET_MEASUREMENTS = 1 << 20, 1 << 18
_LENGTH_BYTES, _HEAD_BYTES = 4, 6  # a response is its length, two codes, the payload's length and the payload
_HARMLESS = "TSSC algorithm reset"  # the library reports this as an error


class Subscription:
    """Send what `outgoing` gives, and `feed` it the answers. After an `InputError` the connection is of no use."""

    def __init__(self, devices: Sequence[str], wait_s: float, ignore_status: bool) -> None:
        from sttp.transport.constants import ServerCommand, ServerResponse
        from sttp.transport.datasubscriber import DataSubscriber

        self.devices, self.wait_s, self.ignore_status = devices, wait_s, ignore_status
        self.concentrator: Concentrator | None = None
        self.is_outdated = False  # the metadata have changed, so a new connection is needed
        self._commands, self._responses = ServerCommand, ServerResponse
        self._received, self._unsent = bytearray(), bytearray()
        self._errors: list[str] = []
        self._measurements: list[Any] = []
        self._library = library = DataSubscriber()
        library._connected = True
        library._commandchannel_socket = SimpleNamespace(send=self._unsent.extend)
        library._threadpool = SimpleNamespace(submit=_at_once)
        library._dispatch_connectionterminated = lambda: None  # it has reported an error first
        library.errormessage_callback = self._errors.append
        library.newmeasurements_callback = self._measurements.extend
        library.subscription.udpdatachannel = False  # left alone it is true, and listens on every interface
        library.subscription.filterexpression = _filter(devices)
        library._send_operationalmodes()
        library.send_servercommand(ServerCommand.METADATAREFRESH)

    def outgoing(self) -> bytes:
        data = bytes(self._unsent)
        self._unsent.clear()
        return data

    def feed(self, data: bytes) -> None:
        self._received += data
        while len(self._received) > _LENGTH_BYTES:
            size, code = int.from_bytes(self._received[:_LENGTH_BYTES]), self._received[_LENGTH_BYTES]
            if size < _HEAD_BYTES or code < self._responses.SUCCEEDED:
                raise InputError("what arrives is not STTP", "Check the port. There is no TLS.")
            if size > (most := MOST_PACKET_BYTES if code == self._responses.DATAPACKET else MOST_BYTES):
                raise InputError(f"a response of {size:,} bytes is past the limit of {most:,}")
            if len(self._received) < (end := _LENGTH_BYTES + size):
                return
            response = bytes(self._received[_LENGTH_BYTES:end])
            del self._received[:end]
            self._respond(response)

    def release(self, everything: bool = False) -> list[PublishedRun]:
        return self.concentrator.release(time.monotonic(), everything) if self.concentrator else []

    def _respond(self, response: bytes) -> None:
        codes, code, payload = self._responses, response[0], response[_HEAD_BYTES:]
        if code == codes.SUCCEEDED and response[1] == self._commands.METADATAREFRESH:
            self._describe(payload)
        elif code == codes.FAILED:
            said = "".join(filter(str.isprintable, payload[:300].decode(errors="ignore")))
            raise InputError(f"the publisher refuses: {said}")
        elif code == codes.CONFIGURATIONCHANGED:
            self._library.send_servercommand(self._commands.METADATAREFRESH)
        elif code == codes.UPDATESIGNALINDEXCACHE:
            _unzipped(payload[1:])  # the library has no limit
            self._pass_on(response)
        elif code == codes.UPDATEBASETIMES:
            self._pass_on(response)
        elif code == codes.DATAPACKET and self.concentrator:
            if (count := int.from_bytes(payload[1:5])) > MOST_PACKET_MEASUREMENTS:
                raise InputError(
                    f"a packet of {count:,} measurements is past the limit of {MOST_PACKET_MEASUREMENTS:,}"
                )
            self._pass_on(response)
            self.concentrator.add(self._measurements, time.monotonic())
            self._measurements.clear()

    def _describe(self, payload: bytes) -> None:
        published = read_metadata(_unzipped(payload), self.devices)
        if self.concentrator:
            # Not a new subscription: the two sides of one connection do not reset its compression together.
            self.is_outdated |= published != self.concentrator.published
        else:
            self.concentrator = Concentrator(published, self.wait_s, self.ignore_status, time.monotonic())
            self._library.subscribe()

    def _pass_on(self, response: bytes) -> None:
        try:
            with np.errstate(all="ignore"):
                self._library._process_serverresponse(response)
        except Exception as error:  # of many kinds, on bytes that it does not expect
            self._errors.append(repr(error))
        errors = [text for text in self._errors if not text.startswith(_HARMLESS)]
        self._errors.clear()
        if None in self._measurements[-1:]:
            errors.append("a packet has fewer measurements than it says")
        if errors:
            raise InputError(f"the publisher's data cannot be decoded ({errors[0][:200]})")


def _at_once(callback: Callable[[str], None], message: str) -> None:
    callback(message)


def _filter(devices: Sequence[str]) -> str:
    def among(column: str, names: Sequence[str]) -> str:
        return f"{column} IN ({', '.join(map(repr, names))})"

    tests = [among("SignalType", list(ROLES)), *([among("Device", devices)] if devices else [])]
    return f"FILTER ActiveMeasurements WHERE {' AND '.join(tests)}"


def _unzipped(payload: bytes) -> bytes:
    if not payload.startswith(b"\x1f\x8b"):
        return payload
    unzipper = zlib.decompressobj(wbits=31)
    try:
        data = unzipper.decompress(payload, MOST_BYTES + 1)
    except zlib.error as error:
        raise InputError(f"a compressed response is damaged ({error})") from None
    if len(data) > MOST_BYTES:
        raise InputError(f"a compressed response unpacks past the limit of {MOST_BYTES:,} bytes")
    if not unzipper.eof or unzipper.unused_data:
        raise InputError("a compressed response is damaged (it does not end where it should)")
    return data
