"""COMTRADE (IEEE C37.111) records whose analog channels are phasor magnitudes and angles."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gridsleuth.formats.recordings.cells import Numbers, NumberStyle
from gridsleuth.formats.recordings.delimited import TextRows
from gridsleuth.formats.recordings.options import MAX_COLUMNS, block_rows, check_count
from gridsleuth.formats.recordings.table import Batch, Field, Table, counted_from
from gridsleuth.formats.text import decode, open_bytes, read_start
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.units import parse_unit

_COUNTS = re.compile(r"\s*([0-9]{1,9})\s*,\s*([0-9]{1,9})\s*A\s*,\s*([0-9]{1,9})\s*D\s*", re.IGNORECASE)
_DATA_SECTION = re.compile(rb"---\W{0,9}file\W{1,9}type:\W{0,9}DAT[^\r\n]*(?:\r*\n|\r)", re.IGNORECASE)
_SAMPLE_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_MISSING = {"ASCII": 99999, "BINARY": -(2**15), "BINARY32": -(2**31), "FLOAT32": float(np.finfo("f4").min)}
_STAMP_RANGE = 2**32
_UNCOUNTED = _STAMP_RANGE - 1  # a streaming exporter states the most samples that the standard allows
_CONFIGURATION_BYTES = 1 << 24
_WAVEFORM_HZ = 400
_STAMP_DOUBT = 100  # a wrong unit is a factor of 1,000


class _Analog(NamedTuple):
    field: Field
    gain: float
    bias: float
    is_unsigned: bool  # openHistorian stores a magnitude so, in 16 bits that the standard gives a sign


@dataclass(frozen=True)
class _Configuration:
    analogs: list[Field]
    gains: Floats
    biases: Floats
    unsigned: Bools
    digitals: list[Field]
    rate: float  # 0: only the time stamps count
    samples: int
    start: datetime
    encoding: str
    tick_s: float


def is_configuration(start: bytes) -> bool:
    return any(_COUNTS.fullmatch(line) for line in decode(start[:2000]).split("\n")[1:3])


def sibling(source: str, suffix: str) -> str | None:
    path = Path(source)
    if not path.name:
        return None
    others = (path.with_suffix(ending) for ending in (suffix, suffix.upper()))
    return next((str(other) for other in others if other.is_file()), None)


def _analog(cells: list[str]) -> _Analog:
    name, phase, circuit, unit = cells[1:5]
    is_angle = parse_unit("va", unit) is not None
    if phase.upper() in ("AB", "BC", "CA") and parse_unit("vm", unit):  # between lines: not C's angle
        phase = ""
    ratio = 1.0
    if len(cells) > 12 and cells[12].upper() == "S" and not is_angle and unit.lower() != "hz":
        ratio = float(cells[10]) / float(cells[11])
    is_unsigned = phase[1:].lower() == "m" and len(cells) > 9 and float(cells[9] or 0) >= 2**15
    field = Field(name, f"phase:{phase}", unit, circuit)
    return _Analog(field, float(cells[5]) * ratio, float(cells[6] or 0) * ratio, is_unsigned)


def _with_lettered_phases(analogs: Sequence[Field]) -> list[Field]:
    """Phases may be R, S, T or R, Y, B or 1, 2, 3. Where no channel has a 3, a 1 and a 2 are sequences."""
    codes = [column.kind.removeprefix("phase:").upper() for column in analogs]
    letters = dict(zip("RST", "ABC", strict=True))
    if any(code[:1] == "Y" for code in codes):
        letters = dict(zip("RYB", "ABC", strict=True))
    if any(code[:1] == "3" for code in codes):
        letters |= dict(zip("123", "ABC", strict=True))
    return [
        replace(column, kind=f"phase:{letters[code[0]]}{code[1:].lower()}")
        if code[:1] in letters and code[1:] in ("", *"MARI")
        else column
        for column, code in zip(analogs, codes, strict=True)
    ]


def _start(cells: list[str], month_first: bool) -> datetime:
    day, month, year = map(int, cells[0].split("/"))
    if month_first:
        day, month = month, day
    hour, minute, second = cells[1].split(":")
    year += 0 if year > 99 else 1900 if year > 69 else 2000
    return datetime(year, month, day, int(hour), int(minute)) + timedelta(seconds=float(second))


def _zone(code: str) -> timezone | None:
    match = re.fullmatch(r"([+-]?)([0-9]{1,2})(?:h([0-9]{2})?)?", code)
    if not match:
        return UTC if code.upper() == "Z" else None
    return timezone(
        timedelta(hours=int(match[2]), minutes=int(match[3] or 0)) * (-1 if match[1] == "-" else 1)
    )


def _configuration(text: str, source: str) -> _Configuration:
    lines = text.split("\n")
    number = int(lines[0].startswith("---"))

    def take(optional: bool = False) -> list[str]:
        nonlocal number
        number += 1
        if optional and (number > len(lines) or lines[number - 1].startswith("---")):
            number -= 1
            return [""]
        return [cell.strip() for cell in lines[number - 1].split(",")]

    try:
        revision = [*take(), "", ""][2] or "1991"
        analog_count, digital_count = (int(cell[:-1]) for cell in take()[1:3])
        check_count(analog_count + digital_count, MAX_COLUMNS, "channels", source)
        analogs, gains, biases, unsigned = zip(*(_analog(take()) for _ in range(analog_count)), strict=True)
        digitals = [Field(take()[1], "digital") for _ in range(digital_count)]
        take()  # nominal frequency
        rates = [take() for _ in range(max(int(take()[0]), 1))]
        rate, samples = float(rates[0][0]) if len(rates) == 1 else 0.0, int(rates[-1][1])
        stamp = take()
        start = _start(stamp, revision == "1991")
        take()  # trigger time
        if (encoding := take()[0].upper()) not in _MISSING:
            raise ValueError
        tick_s = float(take(True)[0] or 1) * (1e-9 if len(stamp[1].partition(".")[2]) > 6 else 1e-6)
        start = start.replace(tzinfo=_zone(take(True)[0]))
        if not all(map(math.isfinite, (rate, tick_s, *gains, *biases))):
            raise ValueError
    except InputError:
        raise
    except (ValueError, IndexError, ArithmeticError):
        raise InputError(
            "this line of the COMTRADE configuration is missing or malformed",
            "Export the record again, with at least one analog channel.",
            source,
            f"line {number}",
        ) from None
    return _Configuration(
        _with_lettered_phases(analogs),
        np.array(gains),
        np.array(biases),
        np.array(unsigned),
        digitals,
        rate,
        samples,
        start,
        encoding,
        tick_s,
    )


def _binary_rows(path: str, skipped: int, record: _Configuration) -> Iterator[Floats]:
    """Rows of sample number, time stamp, analog counts and digital bits."""
    words = -(-len(record.digitals) // 16)
    analog = (_SAMPLE_TYPES[record.encoding], (len(record.analogs),))
    layout = np.dtype([("head", "<u4", (2,)), ("analog", *analog), ("bits", "u1", (2 * words,))])
    size = layout.itemsize * block_rows(len(record.analogs) + len(record.digitals))
    with open_bytes(path) as stream:
        stream.read(skipped)
        while len(data := stream.read(size)) >= layout.itemsize:
            rows = np.frombuffer(data, layout, len(data) // layout.itemsize)
            bits = np.unpackbits(rows["bits"], axis=1, bitorder="little")[:, : len(record.digitals)]
            with np.errstate(invalid="ignore"):
                block = np.hstack([rows["head"], rows["analog"], bits], dtype=float)
            block[block[:, 1] == _STAMP_RANGE - 1, 1] = np.nan
            yield block


def _text_rows(path: str, skipped_lines: int, record: _Configuration) -> Iterator[Floats]:
    fields = [Field("sample"), Field("time stamp"), *record.analogs, *record.digitals]
    table = Table(path, "", fields, TextRows(path, ",", len(fields), skipped_lines, 8 * len(fields)).batches)
    everything = range(len(fields))
    numbers = Numbers(table, NumberStyle(), everything, [True] * len(fields))
    return map(numbers.read, table.batches(everything))


def _stamps_fit(stamps: Floats, record: _Configuration) -> bool:
    """Stamps come before the rate, which exporters state even when they skip lost frames.

    Not if they stand still, or are in another unit than the start time's digits imply.
    """
    steps = np.diff(stamps)
    if not (steps > 0).any():
        return False
    frames = float(np.median(steps[steps > 0])) * record.tick_s * record.rate
    return 1 / _STAMP_DOUBT < frames < _STAMP_DOUBT


def open_comtrade(source: str) -> Table:
    """`source` is a configuration with its data file beside it, or a combined file."""
    start = read_start(source, _CONFIGURATION_BYTES)
    section = _DATA_SECTION.search(start)
    before_data = start[: section.end()] if section else b""
    record = _configuration(decode(before_data or start), source)
    path = source if section else sibling(source, ".dat")
    if path is None and decode(start).startswith("---"):
        raise InputError("the combined file has no readable DAT section", "Export the record again.", source)
    if path is None:
        raise InputError("the record's .dat file is not beside it", "Put both in one folder.", source)
    if record.rate > _WAVEFORM_HZ and not any(parse_unit("va", column.unit) for column in record.analogs):
        raise InputError(
            f"the record holds waveforms sampled at {record.rate:g} Hz, not phasors",
            "Export the synchrophasor record instead.",
            source,
        )
    notes: list[str] = []
    analog = slice(2, 2 + len(record.analogs))

    def rows() -> Iterator[Floats]:
        if record.encoding == "ASCII":
            return _text_rows(path, len(before_data.splitlines()), record)
        return _binary_rows(path, len(before_data), record)

    stamped = record.rate <= 0 or any(_stamps_fit(block[:, 1], record) for block in islice(rows(), 1))

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        done, last = 0, 0.0
        for block in rows():
            counts = block[:, analog]
            with np.errstate(all="ignore"):
                values = counts * record.gains + record.biases
                if record.encoding == "BINARY":
                    values += 2**16 * record.gains * (record.unsigned & (counts < 0) & (values < 0))
                block[:, analog] = np.where(counts == _MISSING[record.encoding], np.nan, values)
                if stamped:
                    known = np.isfinite(block[:, 1])
                    ticks = np.unwrap(np.append(last, block[known, 1]), period=_STAMP_RANGE)
                    block[known, 1], last = ticks[1:] * record.tick_s, ticks[-1]
                else:
                    block[:, 1] = (block[:, 0] - 1) / record.rate
            yield Batch([pa.array(block[:, k + 1]) for k in columns], counted_from(done + 1, "sample"))
            done += len(block)
        if done < record.samples < _UNCOUNTED and not notes:
            notes.append(f"the data ends after {done:,} of {record.samples:,} samples")
            warn(f"{source}: {notes[0]}")

    names = [column.name for column in record.analogs]
    analogs = [
        Field(f"{c.name} {c.kind.partition(':')[2] or c.unit}", c.kind, c.unit, c.description)
        if names.count(c.name) > 1
        else c
        for c in record.analogs
    ]
    fields = [Field("time", unit="s"), *analogs, *record.digitals]
    return Table(source, "COMTRADE", fields, batches, notes, record.start)
