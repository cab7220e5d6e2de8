"""Captured streams as tables: pcap, pcapng, the bare bytes, or those written in hexadecimal."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from gridsleuth.formats.c37118.configuration import Configuration
from gridsleuth.formats.c37118.data import NO_TIME, SECOND
from gridsleuth.formats.c37118.decoder import Decoder, Run
from gridsleuth.formats.c37118.frames import Kind, ProtocolError, Splitter
from gridsleuth.formats.c37118.packets import Flow, is_packet_capture, payloads
from gridsleuth.formats.c37118.signals import StreamSignals
from gridsleuth.formats.recordings.options import MAX_COLUMNS, Options, block_rows, check_count
from gridsleuth.formats.recordings.signals import Signal
from gridsleuth.formats.recordings.table import Batch, Field, Table, counted_from
from gridsleuth.formats.text import decode, open_bytes, read_start, read_text
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.recording import some_of

_SUFFIXES = (".pmucapture", ".c37", ".c37118", ".bin")
_HEX = re.compile(r"\s*aa\s*[0-5][12][0-9a-f\s]{28,}", re.IGNORECASE)
_SNIFFED_BYTES = 3 << 16  # holds a whole frame wherever the capture starts
_SAME_INSTANT = 100  # microseconds
_WHOLE_FILE: Flow = b"", b"", b"", 0

_Key = tuple[bytes, Configuration]  # with its sender


def _bytes_of_hex(text: str) -> bytes:
    digits = re.sub(r"[^0-9a-fA-F]", "", text)
    return bytes.fromhex(digits[: len(digits) // 2 * 2])


def is_capture(path: str, start: bytes) -> bool:
    if is_packet_capture(start) or _HEX.fullmatch(decode(start)):
        return True
    if b"\0" not in start:
        return False
    splitter = Splitter()
    frames = splitter.feed(read_start(path, _SNIFFED_BYTES))
    return len(frames) > (splitter.skipped_bytes > 0) or Path(path).suffix.lower() in _SUFFIXES


class Capture:
    """Each call of `runs` reads the file anew; `decoders` then holds the counts, by connection."""

    def __init__(self, path: str, note: Callable[[str], None] = warn) -> None:
        self.path, self.note = path, note
        self.decoders: dict[Flow, Decoder] = {}
        start = read_start(path)
        self.kind = "pcap" if is_packet_capture(start) else "hex" if _HEX.fullmatch(decode(start)) else "raw"

    def _pieces(self) -> Iterator[tuple[Flow, bytes]]:
        if self.kind == "hex":
            yield _WHOLE_FILE, _bytes_of_hex(read_text(self.path))
            return
        with open_bytes(self.path) as file:
            if self.kind == "pcap":
                yield from payloads(file, self.note)
            else:
                yield from ((_WHOLE_FILE, data) for data in iter(lambda: file.read(1 << 18), b""))

    def runs(self) -> Iterator[tuple[bytes, Run]]:
        """Each with its sender's address. A device may send its configuration and its data on two ports."""
        known: dict[bytes, dict[int, Configuration]] = defaultdict(dict)
        self.decoders = decoders = {}
        try:
            for flow, data in self._pieces():
                if flow not in decoders:
                    decoders[flow] = Decoder(known=known[flow[0]])
                yield from ((flow[0], run) for run in decoders[flow].feed(data))
        except ProtocolError as error:
            raise error.within(self.path) from None
        for flow, decoder in decoders.items():
            yield from ((flow[0], run) for run in decoder.finish())

    def count(self, kind: Kind) -> int:
        return sum(decoder.counts[kind] for decoder in self.decoders.values())

    def refusal(self) -> InputError:
        """Why there are no readings."""
        if causes := [decoder.last_error for decoder in self.decoders.values() if decoder.last_error]:
            return InputError(causes[0], "Capture the stream again, with a CFG-2 or CFG-3 frame.", self.path)
        if self.count(Kind.DATA):
            cause = "the capture has C37.118 data frames, but not the configuration frame that describes them"
            return InputError(cause, "Start capturing before the client connects.", self.path)
        if any(map(self.count, Kind)):
            remedy = "Capture for longer, or join it with the file that holds them."
            return InputError("the capture has C37.118 frames, but no data frames", remedy, self.path)
        return InputError(
            "there is no valid IEEE C37.118 frame in it; other protocols, such as IEEE 1344, are not read",
            "Set the device to C37.118, or export its readings as CSV or COMTRADE.",
            self.path,
        )


class _Columns:
    """The signals of every configuration in a capture, each once."""

    def __init__(self, capture: Capture) -> None:
        found: dict[_Key, None] = {}
        last: dict[tuple[bytes, int], Configuration] = {}
        for sender, run in capture.runs():
            if last.get((sender, run.configuration.stream)) is not run.configuration:
                last[sender, run.configuration.stream] = run.configuration
                found[sender, run.configuration] = None
        if not found:
            raise capture.refusal()
        self.has_several_streams = len(last) > 1
        owners = defaultdict(set)
        for sender, configuration in found:
            for station in configuration.stations:
                owners[station.name.lower(), station.id].add((sender, configuration.stream))
        names = [name for name, _ in owners]
        clash = self.has_several_streams and len(set(names)) < len(names)
        self.signals: list[Signal] = []
        self.streams: dict[_Key, tuple[StreamSignals, Ints]] = {}
        positions: dict[str, int] = {}
        for key in found:
            own = StreamSignals(key[1], clash)
            for signal in own.signals:
                position = positions.setdefault(signal.label.lower(), len(positions))
                self.signals += [signal] * (position == len(self.signals))
                if (known := self.signals[position]).unit != signal.unit:
                    cause = f"{known.label} changes its unit"
                    raise InputError(cause, "Cut the capture where the configuration changes.", capture.path)
            self.streams[key] = own, np.array([positions[signal.label.lower()] for signal in own.signals])
            check_count(len(self.signals), MAX_COLUMNS, "columns", capture.path)
        if len(found) > len(last):
            capture.note("the configuration changes within the capture; channels are followed by name")


def _on_reporting_times(times: Ints, rate: int) -> Ints:
    """Devices round the same instant differently."""
    micros = times % SECOND
    off = np.rint(np.rint(micros * rate / SECOND) * SECOND / max(rate, 1)).astype(np.int64) - micros
    return np.where((np.abs(off) < _SAME_INSTANT) & (times != NO_TIME), times + off, times)


def _blocks(capture: Capture, columns: _Columns, options: Options) -> Iterator[tuple[Ints, Floats]]:
    def told(faults: Bools, own: StreamSignals, text: str) -> None:
        for station in np.flatnonzero(faults.any(axis=0)):
            faulty.setdefault(text, {})[own.devices[station]] = None

    def block() -> tuple[Ints, Floats]:
        times, values = np.empty(rows, np.int64), np.full((rows, len(columns.signals)), np.nan)
        for sender, run, places in waiting.values():
            own, targets = columns.streams[sender, run.configuration]
            readings, rate = run.decode(), run.configuration.data_rate
            quality = None if options.ignore_status else own.quality(readings)
            values[np.ix_(np.array(places), targets)] = own.values(readings, quality)
            times[places] = _on_reporting_times(readings.times, rate * columns.has_several_streams)
            if quality:
                told(quality.flagged, own, "STAT marks some readings as bad")
                told(quality.dead, own, "all phasors are zero though STAT says good, as from a dead PMU,")
                told(quality.untimed, own, "the clock is out of sync for some angles")
        return times, values

    faulty: dict[str, dict[str, None]] = {}
    waiting: dict[int, tuple[bytes, Run, list[int]]] = {}
    rows = 0
    for sender, run in capture.runs():
        _, joined, places = waiting.setdefault(
            id(run.configuration), (sender, Run(run.configuration, []), [])
        )
        joined.frames.extend(run.frames)
        places += range(rows, rows := rows + len(run.frames))
        if rows >= block_rows(len(columns.signals)):
            yield block()
            waiting, rows = {}, 0
    if rows:
        yield block()
    for text, devices in faulty.items():
        capture.note(f"{text} at {some_of(list(devices))}; these count as missing without --ignore-status")


def open_capture(path: str, options: Options) -> Table:
    notes: list[str] = []

    def note(text: str) -> None:
        if text not in notes:
            notes.append(text)
            warn(f"{path}: {text}")

    capture = Capture(path, note)
    columns = _Columns(capture)
    spoken = [decoder for decoder in capture.decoders.values() if decoder.counts]
    for count, what in (
        (sum(decoder.splitter.skipped_bytes for decoder in spoken), "bytes that are no valid frame"),
        (sum(decoder.undecoded_frames for decoder in spoken), "data frames that fit no configuration"),
    ):
        if count:
            note(f"skipped {count:,} {what}")
    pmus = {device for own, _ in columns.streams.values() for device in own.devices}
    notes.append(f"the PMUs are {some_of(sorted(pmus))}; ROCOF and digital words are left out")

    def batches(wanted: Sequence[int]) -> Iterator[Batch]:
        done = 0
        for times, values in _blocks(capture, columns, options):
            stamps, by_column = (
                pa.array(times, pa.timestamp("us", "UTC"), mask=times == NO_TIME),
                values.T.copy(),
            )
            arrays = [pa.array(by_column[k - 1]) if k else stamps for k in wanted]
            yield Batch(arrays, counted_from(done + 1, "data frame"))
            done += len(times)

    fields = [Field("time"), *(Field(f"reading {k}") for k in range(len(columns.signals)))]
    signals = dict(enumerate(columns.signals, 1))
    return Table(path, f"C37.118 capture ({capture.kind})", fields, batches, notes, signals=signals)
