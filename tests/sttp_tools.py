"""Metadata in openPDC's layout, and `sttpapi`'s own publisher, confined to loopback."""

import socket
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from unittest.mock import patch
from uuid import NAMESPACE_OID, uuid5
from xml.sax.saxutils import escape

import numpy as np
from c37118_tools import LOOPBACK, wait_until

TICKS_AT_1970 = 621_355_968_000_000_000
_TABLES = {
    "DeviceDetail": "Acronym AccessID:int ProtocolName FramesPerSecond:int CompanyAcronym Longitude:decimal "
    "Latitude:decimal",
    "MeasurementDetail": "DeviceAcronym ID SignalID:guid PointTag SignalReference SignalAcronym "
    "PhasorSourceIndex:int Description Internal:boolean Enabled:boolean UpdatedOn:dateTime Multiplier:double",
    "PhasorDetail": "ID:int DeviceAcronym Label Type Phase SourceIndex:int",
}


def guid(name):
    return uuid5(NAMESPACE_OID, name)


def xml_of(tables):
    def element(name, kind="string"):
        kind = 'ext:DataType="System.Guid" type="xs:string"' if kind == "guid" else f'type="xs:{kind}"'
        return f'<xs:element name="{name}" {kind} minOccurs="0"/>'

    schema = "".join(
        f'<xs:element name="{table}"><xs:complexType><xs:sequence>'
        + "".join(element(*column.split(":")) for column in columns.split())
        + "</xs:sequence></xs:complexType></xs:element>"
        for table, columns in _TABLES.items()
    )
    rows = "".join(
        f"<{table}>{''.join(f'<{k}>{escape(str(v))}</{k}>' for k, v in row.items() if v is not None)}</{table}>"
        for table, its_rows in tables.items()
        for row in its_rows
    )
    return (
        '<DataSet><xs:schema id="DataSet" xmlns:xs="http://www.w3.org/2001/XMLSchema" '
        'xmlns:ext="urn:schemas-microsoft-com:xml-msdata"><xs:element name="DataSet"><xs:complexType><xs:choice>'
        f"{schema}</xs:choice></xs:complexType></xs:element></xs:schema>{rows}</DataSet>"
    ).encode()


def tables_of(channels, label=str.upper, tag=lambda channel: f"ACME_{channel}:X"):
    """A device for each bus. Each measurement's GUID is `guid(channel)`; `stat_4` is a status word."""
    tables, indices = {name: [] for name in _TABLES}, {}
    for k, channel in enumerate(channels):
        quantity, place = channel.split("_", 1)
        device, index = f"SUB{place.split('_')[0]}", None
        if device not in indices:
            indices[device] = {}
            tables["DeviceDetail"].append({"Acronym": device, "AccessID": k, "FramesPerSecond": 30})
        if quantity in ("f", "stat", "p"):
            kind, suffix = {"f": ("FREQ", "FQ"), "stat": ("FLAG", "SF"), "p": ("ALOG", f"AV{k}")}[quantity]
        else:
            phasor, own = f"{quantity[0]}_{place}", indices[device]
            if phasor not in own:
                own[phasor] = len(own) + 1
                row = {"DeviceAcronym": device, "Label": label(phasor), "Type": phasor[0].upper()}
                tables["PhasorDetail"].append(row | {"ID": k, "Phase": "+", "SourceIndex": own[phasor]})
            index = own[phasor]
            kind, suffix = f"{quantity[0]}PH{quantity[1]}".upper(), f"P{quantity[1].upper()}{index}"
        tables["MeasurementDetail"].append(
            {
                "DeviceAcronym": device,
                "ID": f"PPA:{k + 1}",
                "SignalID": guid(channel),
                "PointTag": tag(channel),
            }
            | {"SignalReference": f"{device}-{suffix}", "SignalAcronym": kind, "PhasorSourceIndex": index}
            | {"Enabled": "true"}
        )
    return tables


def measured(channel, time_us, value, flags=0):
    from sttp.transport.constants import StateFlags
    from sttp.transport.measurement import Measurement

    # Signed: given its documented np.uint64, the compression compares times as floats, and sends wrong ones.
    ticks = np.int64(TICKS_AT_1970 + 10 * int(time_us))
    return Measurement(guid(channel), np.float64(value), ticks, StateFlags(flags))


class _LoopbackSocket(socket.socket):
    def bind(self, address):
        super().bind((LOOPBACK, address[1]))


class Publisher:
    def __init__(self, library):
        self.library = library
        host, self.port = library._server_socket.getsockname()
        assert host == LOOPBACK
        self.url = f"sttp://{host}:{self.port}"

    def define(self, tables):
        from sttp.data.dataset import DataSet

        dataset, error = DataSet.from_xml(xml_of(tables))
        assert error is None
        self.library.define_metadata(dataset)

    def subscriber(self, other_than=None):
        def subscribed():
            connections = self.library._subscriber_connections.copy() - {other_than}
            return next((one for one in connections if one.is_subscribed), None)

        return wait_until(subscribed)

    @np.errstate(over="ignore")
    def send(self, channels, times, values):
        """Device by device, as a concentrator passes them on."""
        devices = {}
        for k, channel in enumerate(channels):
            devices.setdefault(channel.split("_")[1], []).append(k)
        for time, row in zip(times, values, strict=True):
            for columns in devices.values():
                self.library.publish_measurements([measured(channels[k], time, row[k]) for k in columns])


@contextmanager
def publishing(tables):
    from sttp.transport import datapublisher

    library = datapublisher.DataPublisher()
    # It has no setting for the interface, and would bind them all.
    with patch.object(datapublisher, "socket", SimpleNamespace(**vars(socket) | {"socket": _LoopbackSocket})):
        library.start(0)
    try:
        (publisher := Publisher(library)).define(tables)
        yield publisher
    finally:
        library._started = False
        with suppress(OSError):  # wakes the thread that accepts
            library._server_socket.shutdown(socket.SHUT_RDWR)
        library.dispose()
