"""The one place that opens and decodes a user's file, however it was compressed, encoded or saved."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any, TextIO

from gridsleuth.model.errors import InputError

Source = str | PathLike[str]

MAX_WHOLE_BYTES = 1 << 29  # a file that is read into memory at once
MAX_STREAM_BYTES = 1 << 38
MAX_EXPANSION = 500  # real tables and models shrink 5 to 50 times
EXPANSION_GRACE_BYTES = 1 << 25  # below this size any ratio is harmless
SNIFF_BYTES = 1 << 16

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = [bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256)]


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are taken as Windows-1252, which holds all of Latin-1's letters."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    if error.encoding != "utf-8":
        return "\ufffd", error.end
    return "".join(_WINDOWS_1252[code] for code in error.object[error.start : error.end]), error.end


_FALLBACK = "gridsleuth-windows-1252"
codecs.register_error(_FALLBACK, _as_windows_1252)


def encoding_of(start: bytes) -> str:
    """The encoding that a file's first bytes show."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # Unmarked UTF-16: mostly ASCII, so every other byte is zero.
    even, odd = start[:2000:2], start[1:2000:2]
    for letters, zeros, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.05 * len(letters):
            return encoding
    return "utf-8"


def decode(data: bytes) -> str:
    """Text with no byte-order mark or DOS end-of-file mark, and with every line ending as a line feed."""
    text = data.decode(encoding_of(data), _FALLBACK).lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def check_size(size: int, limit: int, source: Source, packed_size: int = 0) -> None:
    """Refuse content that is past `limit`, or that has grown implausibly from `packed_size` bytes."""
    if size > limit:
        raise InputError(
            f"the content is larger than the limit of {limit >> 20:,} MiB",
            "Export a smaller part, or check that this is the right file.",
            source,
        )
    if packed_size and size > max(EXPANSION_GRACE_BYTES, MAX_EXPANSION * packed_size):
        raise InputError(
            f"the archive expands more than {MAX_EXPANSION} times, which real data does not",
            "If you trust it, unpack it first.",
            source,
        )


class _Guarded(io.RawIOBase):
    """A stream that keeps to the limits, and whose failures name the file."""

    def __init__(self, stream: io.BufferedIOBase, source: Source, limit: int, packed_size: int) -> None:
        self._stream, self._source, self._limit, self._packed_size = stream, source, limit, packed_size
        self._delivered = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._stream.readinto(buffer)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(
                f"the file is damaged or cut short ({error})", "Copy or export it again.", self._source
            ) from None
        self._delivered += count
        check_size(self._delivered, self._limit, self._source, self._packed_size)
        return count


def _open_file(source: Source) -> io.BufferedReader:
    path = Path(source)
    try:
        if path.is_dir():
            raise InputError("this is a folder, not a file", "Name a file inside it.", source)
        return path.open("rb")
    except (FileNotFoundError, NotADirectoryError):
        raise InputError("there is no such file", "Check the path.", source) from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        remedy = "Check the path and its permissions, and close any program that has the file locked."
        raise InputError(f"the file cannot be opened ({cause})", remedy, source) from None


def _unpacked(file: IO[bytes], start: bytes) -> io.BufferedIOBase | None:
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return bz2.BZ2File(file)
    return lzma.LZMAFile(file) if start.startswith(b"\xfd7zXZ\0") else None


@contextmanager
def open_bytes(source: Source, limit: int = MAX_STREAM_BYTES) -> Iterator["io.BufferedReader[Any]"]:
    """Stream a file's bytes, unpacked if it is gzip, bzip2 or xz. The stream can `peek` but not `seek`."""
    with ExitStack() as stack:
        file = stack.enter_context(_open_file(source))
        size = Path(source).stat().st_size
        check_size(size, limit, source)
        unpacked = _unpacked(file, file.peek(10))
        inner = file if unpacked is None else stack.enter_context(unpacked)
        stream = stack.enter_context(io.BufferedReader(_Guarded(inner, source, limit, size), SNIFF_BYTES))
        start = stream.peek(SNIFF_BYTES)
        if len(start) < 1000 and not decode(start).strip():
            raise InputError("the file is empty", "Copy or export it again.", source)
        yield stream


@contextmanager
def open_text(source: Source, limit: int = MAX_STREAM_BYTES) -> Iterator[TextIO]:
    """Stream a file's text, with no byte-order mark and with every line ending as a line feed."""
    with open_bytes(source, limit) as stream:
        encoding = encoding_of(stream.peek(SNIFF_BYTES))
        with io.TextIOWrapper(stream, encoding, _FALLBACK) as text:
            yield text


def read_bytes(source: Source, limit: int = MAX_WHOLE_BYTES) -> bytes:
    with open_bytes(source, limit) as stream:
        return b"".join(iter(lambda: stream.read(1 << 20), b""))


def read_text(source: Source, limit: int = MAX_WHOLE_BYTES) -> str:
    return decode(read_bytes(source, limit))


def read_start(source: Source, size: int = SNIFF_BYTES) -> bytes:
    """A file's first bytes, unpacked, from which to tell its format."""
    with open_bytes(source) as stream:
        return stream.read(size)
