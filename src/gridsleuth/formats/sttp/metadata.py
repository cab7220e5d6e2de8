"""A publisher's metadata: which measurements form the phasors of which PMU."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from gridsleuth.formats.c37118 import Analog, Phasor, Station
from gridsleuth.formats.sttp.signals import Point, Published
from gridsleuth.model.errors import InputError
from gridsleuth.model.recording import some_of

MOST_BYTES = 64 << 20
MOST_POINTS = 50_000
ROLES = {  # by signal type
    "VPHM": "magnitude",
    "IPHM": "magnitude",
    "VPHA": "angle",
    "IPHA": "angle",
    "FREQ": "frequency",
    "ALOG": "analog",
    "CALC": "analog",
    "FLAG": "status",
}
_REFERENCE = re.compile(r"(.+)-(?:P[AM]([0-9]{1,9})|[A-Z]{2}[0-9]*)")  # SHELBY-PM2, SHELBY-FQ
_USUAL_RATE, _HIGHEST_RATE = 30, 1000

_Row = dict[str, str]  # by the column's name in lower case


@dataclass
class _Device:
    """Its measurements, as they are met."""

    phasors: dict[tuple[str, str], dict[str, Point]] = field(default_factory=dict)  # by V or I, and index
    frequency: Point | None = None
    analogs: list[Point] = field(default_factory=list)


def read_metadata(xml: bytes, only: Sequence[str] = ()) -> Published:
    """`only` names the devices that are wanted; none means all."""
    details, phasors, measurements = _tables(xml, "DeviceDetail", "PhasorDetail", "MeasurementDetail")
    wanted, status_points = {name.upper() for name in only}, []
    devices: dict[str, _Device] = {}
    stations: dict[str, int] = {}
    for row in _usable(measurements):
        kind, reference = row["signalacronym"].upper(), _REFERENCE.fullmatch(row["signalreference"])
        name = row["deviceacronym"] or (reference[1] if reference else "")
        if wanted and name.upper() not in wanted:
            continue
        device = devices.setdefault(name, _Device())
        point = _point(row, stations.setdefault(name, len(stations)), ROLES[kind])
        if point.role == "status":
            status_points.append(point)
        elif point.role == "frequency" and device.frequency is None:
            device.frequency = point
        elif point.role in ("frequency", "analog"):
            device.analogs.append(point)
        else:
            # A magnitude and an angle are paired by their index. One that has none stands alone.
            index = row["phasorsourceindex"] or (reference and reference[2]) or row["signalid"]
            if point.role in device.phasors.get((kind[0], index), ()):
                index = row["signalid"]
            device.phasors.setdefault((kind[0], index), {})[point.role] = point
    if absent := sorted(wanted - {name.upper() for name in devices}):
        raise InputError(f"the publisher has no measurements of {some_of(absent)}", "Correct ?devices=.")
    if not any(device.phasors or device.analogs for device in devices.values()):
        raise InputError("the metadata list no phasor", "Check what the publisher lets this subscriber see.")
    labels = {(row["deviceacronym"], row["sourceindex"]): row for row in phasors}
    about = {row["acronym"]: row for row in details if row["acronym"] in devices}
    rates = [_number(row, "framespersecond", 0) for row in about.values()]
    published = Published(
        1,
        tuple(_station(name, device, about.get(name), labels) for name, device in devices.items()),
        max((round(rate) for rate in rates if 1 <= rate <= _HIGHEST_RATE), default=_USUAL_RATE),
        points=tuple(point for device in devices.values() for point in _points(device)),
        status_points=tuple(status_points),
    )
    if (count := len(published.points) + len(status_points)) > MOST_POINTS:
        cause = f"the publisher has {count:,} signals, past the limit of {MOST_POINTS:,}"
        raise InputError(cause, "Name the devices that you need, with ?devices=A,B.")
    return published


def _tables(xml: bytes, *names: str) -> list[list[_Row]]:
    from sttp.data.dataset import DataSet

    try:
        text = xml.decode("utf-8-sig")
        if "<!DOCTYPE" in text:
            raise ValueError("it declares a document type")
        dataset, failure = DataSet.from_xml(text)
        if failure:
            raise failure
        return [_rows(dataset[name]) for name in names]
    except Exception as error:  # the library returns some errors, and raises others of many kinds
        raise InputError(f"the metadata cannot be read ({str(error)[:200]})") from None


def _rows(table: Any) -> list[_Row]:
    """A column that is absent or null reads as empty."""
    if table is None:
        return []
    columns = [table.column(k).name.lower() for k in range(table.columncount)]
    return [
        defaultdict(
            str, {k: str(value).strip() for k, value in zip(columns, row, strict=True) if value is not None}
        )
        for row in table
    ]


def _usable(measurements: list[_Row]) -> list[_Row]:
    """In an order that does not depend on the publisher's, so that the same metadata compare equal."""
    usable = {
        row["signalid"].lower(): row
        for row in measurements
        if row["signalacronym"].upper() in ROLES
        and row["signalid"]
        and row["enabled"].lower() not in ("false", "0")
    }
    return sorted(
        usable.values(), key=lambda row: (row["deviceacronym"], row["signalreference"], row["signalid"])
    )


def _number(row: _Row, column: str, default: float) -> float:
    try:
        if math.isfinite(number := float(row[column] or default)):
            return number
    except ValueError:
        pass
    raise InputError(f"in the metadata, the {column} {row[column][:40]!r} is not a number")


def _point(row: _Row, station: int, role: str) -> Point:
    try:
        guid = UUID(row["signalid"])
    except ValueError:
        raise InputError(f"in the metadata, the signal id {row['signalid'][:40]!r} is not a GUID") from None
    aliases = row["signalreference"], row["id"], str(guid)
    scale = _number(row, "multiplier", 1), _number(row, "adder", 0)
    return Point(guid, station, role, row["pointtag"], aliases, *scale)


def _points(device: _Device) -> list[Point | None]:
    parts = [pair.get(role) for pair in device.phasors.values() for role in ("magnitude", "angle")]
    return [*parts, device.frequency, *device.analogs]


def _station(name: str, device: _Device, about: _Row | None, labels: dict[tuple[str, str], _Row]) -> Station:
    phasors = []
    for (kind, index), pair in device.phasors.items():
        detail = labels.get((name, index), defaultdict(str))
        label = detail["label"] or pair.get("magnitude", next(iter(pair.values()))).tag
        phasors.append(Phasor(label, kind == "I", component=detail["phase"].upper()))
    analogs = tuple(Analog(point.tag) for point in device.analogs)
    return Station(name, int(_number(about, "accessid", 0)) if about else 0, tuple(phasors), analogs)
