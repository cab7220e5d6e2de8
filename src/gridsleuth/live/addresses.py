"""Where a stream comes from, and the sockets that lead there."""

import re
import socket
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from gridsleuth.model.errors import InputError

LOOPBACK = "127.0.0.1"

_PORTS = {"tcp": 4712, "udp": 4713, "udp-listen": 4713, "sttp": 7165}
_OPTIONS = {
    "tcp": {"id", "config", "udp"},
    "udp": {"id", "config"},
    "udp-listen": {"id", "config"},
    "sttp": {"devices"},
}
_DEVICE = re.compile(r"[\w!.@#$ -]+")  # nothing that could end a filter's quotes
_LONGEST = 20_000  # characters: the subscription must fit one STTP command
_UDP_BUFFER_BYTES = 1 << 22
_USAGE = (
    "Write it like tcp://HOST:4712, tcp://HOST:4712?udp=4713, udp://HOST:4713?id=60, udp-listen://:4713 "
    "or sttp://HOST:7165."
)


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int
    stream: int | None = None  # the IDCODE for commands; a listener takes only this stream
    configuration: int = 2  # the kind of configuration frame to ask for first
    data_port: int | None = None  # of this computer, to which a device that is commanded over TCP sends UDP
    devices: tuple[str, ...] = ()  # of an STTP publisher; none means all

    @staticmethod
    def parse(url: str) -> "Address":
        with suppress(ValueError, KeyError):
            parts = urlsplit(url.strip() if "://" in url else f"tcp://{url.strip()}")
            given = dict(parse_qsl(parts.query, keep_blank_values=True))
            numbers = {key: int(value) for key, value in given.items() if key != "devices"}
            address = Address(
                parts.scheme,
                parts.hostname or (LOOPBACK if parts.scheme == "udp-listen" else ""),
                _PORTS[parts.scheme] if parts.port is None else parts.port,
                numbers.get("id"),
                numbers.get("config", 2),
                numbers.get("udp"),
                tuple(name.strip() for name in given["devices"].split(",")) if "devices" in given else (),
            )
            is_plain = set(given) <= _OPTIONS[parts.scheme] and not parts.path.strip("/")
            if is_plain and len(url) <= _LONGEST and address._is_valid():
                return address
        raise InputError(f"{url[:200]!r} is not the address of a stream", _USAGE, place="--source")

    def _is_valid(self) -> bool:
        return (
            bool(self.host.encode("idna") and self.port)
            and 0 <= (self.stream or 0) <= 0xFFFF
            and self.configuration in (1, 2, 3)
            and (self.data_port is None or 0 < self.data_port <= 0xFFFF)
            and all(map(_DEVICE.fullmatch, self.devices))
        )

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        options = {"id": self.stream, "udp": self.data_port, "devices": ",".join(self.devices) or None}
        query = "&".join(f"{key}={value}" for key, value in options.items() if value is not None)
        return f"{self.scheme}://{host}:{self.port}" + f"?{query}" * bool(query)


def udp_socket(host: str, port: int, listens: bool) -> socket.socket:
    found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    family, kind, _, _, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    link = socket.socket(family, kind)
    try:
        with suppress(OSError):
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)
        (link.bind if listens else link.connect)(place)
    except OSError:
        link.close()
        raise
    return link


def cannot_listen(error: OSError, place: str) -> InputError:
    remedy = "Choose a free port, and an address of this computer."
    return InputError(f"cannot listen there ({error.strerror or error})", remedy, place=place)


def dial(address: Address, timeout_s: float) -> socket.socket:
    if address.scheme == "udp":
        link = udp_socket(address.host, address.port, listens=False)
    else:
        link = socket.create_connection((address.host, address.port), timeout_s)
    if link.getsockname() == link.getpeername():  # with nothing listening, a local port can connect to itself
        link.close()
        raise ConnectionRefusedError("Connection refused")
    return link
