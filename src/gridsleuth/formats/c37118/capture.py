"""Captured streams as tables: pcap, pcapng, the bare bytes, or those written in hexadecimal."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from gridsleuth.formats.c37118.columns import Columns
from gridsleuth.formats.c37118.configuration import Configuration
from gridsleuth.formats.c37118.data import NO_TIME, SECOND
from gridsleuth.formats.c37118.decoder import Decoder, Run
from gridsleuth.formats.c37118.frames import Kind, ProtocolError, Splitter
from gridsleuth.formats.c37118.origins import Link, Origin, find_links
from gridsleuth.formats.c37118.packets import Flow, is_packet_capture, payloads
from gridsleuth.formats.c37118.signals import StreamSignals
from gridsleuth.formats.recordings.options import Options, block_rows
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


def _with_origins(runs: list[Run], links: dict[int, Link]) -> Iterator[tuple[Origin, Run]]:
    """A logger may have added a stream since the file was first read."""
    return (
        (links[run.configuration.stream].origin, run) for run in runs if run.configuration.stream in links
    )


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

    @cached_property
    def _links(self) -> dict[Flow, dict[int, Link]]:
        try:
            return find_links(self._pieces(), self.path)
        except ProtocolError as error:
            raise error.within(self.path) from None

    def runs(self) -> Iterator[tuple[Origin, Run]]:
        """Each with the stream that it belongs to."""
        decoders: dict[Flow, Decoder] = defaultdict(Decoder)
        self.decoders = decoders
        all_links = self._links
        # A connection that brings no configuration follows the latest of its stream's others.
        latest: dict[Origin, Configuration] = {}
        for flow, data in self._pieces():
            links, is_new = all_links.get(flow, {}), flow not in decoders
            decoder = decoders[flow]
            for code, link in links.items():
                if link.is_borrowed or is_new:
                    found = (
                        latest.get(link.origin, link.configuration)
                        if link.is_borrowed
                        else link.configuration
                    )
                    decoder.known |= {code: found} if found else {}
            yield from _with_origins(decoder.feed(data), links)
            for code, link in links.items():
                if not link.is_borrowed:
                    latest[link.origin] = decoder.known[code]
        for flow, decoder in decoders.items():
            yield from _with_origins(decoder.finish(), all_links.get(flow, {}))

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


def _on_reporting_times(times: Ints, rate: int) -> Ints:
    """Devices round the same instant differently."""
    micros = times % SECOND
    off = np.rint(np.rint(micros * rate / SECOND) * SECOND / max(rate, 1)).astype(np.int64) - micros
    return np.where((np.abs(off) < _SAME_INSTANT) & (times != NO_TIME), times + off, times)


def _blocks(capture: Capture, columns: Columns, options: Options) -> Iterator[tuple[Ints, Floats]]:
    def told(faults: Bools, own: StreamSignals, text: str) -> None:
        for station in np.flatnonzero(faults.any(axis=0)):
            faulty.setdefault(text, {})[own.devices[station]] = None

    def block() -> tuple[Ints, Floats]:
        times, values = np.empty(rows, np.int64), np.full((rows, len(columns.signals)), np.nan)
        for (origin, _), (run, places) in waiting.items():
            own, targets = columns.streams[origin, run.configuration]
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
    waiting: dict[tuple[Origin, int], tuple[Run, list[int]]] = {}
    rows = 0
    for origin, run in capture.runs():
        joined, places = waiting.setdefault((origin, id(run.configuration)), (Run(run.configuration, []), []))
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
    columns = Columns(capture.runs(), path)
    if not columns.streams:
        raise capture.refusal()
    if columns.has_changes:
        note("the configuration changes within the capture; channels are followed by name")
    for decoder in capture.decoders.values():
        for repair in decoder.repairs:
            note(repair)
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
    return Table(
        path, f"C37.118 capture ({capture.kind})", fields, batches, notes, signals=signals, is_merged=True
    )
