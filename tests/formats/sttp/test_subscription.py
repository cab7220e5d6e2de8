"""Metadata, gathering measurements into frames, limits, and damaged input."""

import gzip
import random
import socket
import threading
from contextlib import suppress

import numpy as np
import pytest
from c37118_tools import LOOPBACK, START
from sttp_tools import measured, publishing, tables_of, xml_of

from gridsleuth import InputError
from gridsleuth.formats.sttp import metadata, subscription
from gridsleuth.formats.sttp.concentrator import Concentrator
from gridsleuth.formats.sttp.metadata import read_metadata
from gridsleuth.formats.sttp.signals import PublishedSignals
from gridsleuth.formats.sttp.subscription import Subscription

pytest.importorskip("sttp", reason="the sttp extra is not installed")
CHANNELS = ["vm_1", "va_1", "im_1_2_1", "ia_1_2_1", "f_1", "stat_1", "vm_2", "va_2", "vm_3", "va_3"]
TABLES, PERIOD = tables_of(CHANNELS), 20_000


def gather(arrivals, ignore_status=False, tables=TABLES):
    """Each arrival is a moment and its measurements. Gives the times and the values, by the signals' headers."""
    published = read_metadata(xml_of(tables))
    concentrator, signals, runs = (
        Concentrator(published, 0.2, ignore_status, 0),
        PublishedSignals(published),
        [],
    )
    for now, measurements in arrivals:
        concentrator.add(measurements, now)
        runs += concentrator.release(now)
    runs += concentrator.release(now, everything=True)
    readings = type(runs[0])(published, [frame for run in runs for frame in run.frames]).decode()
    values = signals.values(readings, None if ignore_status else signals.quality(readings))
    return readings.times, {signal.header: values[:, k] for k, signal in enumerate(signals.signals)}


def of_bus(bus, time, value=1.0):
    return [
        measured(name, time, value) for name in CHANNELS if name.split("_")[1] == str(bus) and name[0] in "vi"
    ]


@pytest.mark.parametrize("seed", range(10))
def test_within_the_wait_the_order_of_measurements_does_not_matter(seed):
    rng, times = random.Random(seed), START + np.rint(np.arange(90) * 1e6 / 30).astype(int)
    stamps = {1: times, 2: times // 1000 * 1000, 3: (times + 500) // 1000 * 1000}
    delays = {bus: rng.uniform(0, 0.15) for bus in stamps}
    arrivals = [
        (k / 30 + delays[bus] + rng.uniform(0, 0.03), [one])
        for bus in stamps
        for k in range(90)
        for one in of_bus(bus, stamps[bus][k], k + 1)
    ]
    got, values = gather(sorted(arrivals, key=lambda arrival: arrival[0]))
    assert np.abs(got - times).max() < 1000
    assert all(values[name].tolist() == list(range(1, 91)) for name in ("vm_1", "ia_1_2_1", "va_2", "vm_3"))


@pytest.mark.parametrize("bus", [1, 3])
@pytest.mark.parametrize("off_s", [3600.005, -3600, 12 * 365 * 86400, -1])
def test_a_device_with_a_wrong_clock_or_a_long_delay_does_not_take_the_others_along(bus, off_s):
    times = START + PERIOD * np.arange(200)
    got, values = gather(
        (k / 50, of_bus(one, time + off_s * 1e6 * (one == bus)))
        for k, time in enumerate(times)
        for one in (1, 2, 3)
    )
    assert got[got >= START].tolist() == times.tolist()
    assert np.isnan(values[f"vm_{bus}"][got >= START]).all() and (values["vm_2"][got >= START] == 1).all()


def test_flags_and_the_status_word_blank_what_they_fault():
    faults = [
        ("vm_1", 1, 0x1),
        ("va_1", 1, 0x1_0000),
        ("stat_1", 0x8000, 0),
        ("stat_1", 0x2000, 0),
        ("vm_1", 1, 0x410),
    ]
    arrivals = [
        (k, [*of_bus(1, START + k * PERIOD), measured(name, START + k * PERIOD, value, flags)])
        for k, (name, value, flags) in enumerate(faults)
    ]
    tables = tables_of(CHANNELS[:6])
    values = gather(arrivals, tables=tables)[1]
    assert [np.flatnonzero(np.isnan(values[name])).tolist() for name in CHANNELS[:3]] == [
        [0, 2],
        [1, 2, 3],
        [2],
    ]
    assert not np.isnan([gather(arrivals, True, tables)[1][name] for name in CHANNELS[:4]]).any()


def test_metadata_in_any_order_with_gaps_and_a_multiplier():
    tables = tables_of(CHANNELS)
    rows = tables["MeasurementDetail"]
    rows[0]["Multiplier"], rows[-1]["Enabled"] = 1000, "false"
    expected = read_metadata(xml_of(tables))
    rows.reverse()
    for row in rows:
        row["PhasorSourceIndex"] = None
    assert read_metadata(b"\xef\xbb\xbf" + xml_of(tables)) == expected
    values = gather([(0, [*of_bus(1, START, 2), *of_bus(3, START, 2)])], tables=tables)[1]
    np.testing.assert_equal(
        [values[name][0] for name in ("vm_1", "va_1", "vm_3", "va_3")], [2000, 2, 2, np.nan]
    )


def response(code, command, payload):
    return (len(payload) + 6).to_bytes(4) + bytes([code, command]) + len(payload).to_bytes(4) + payload


DESCRIBED = response(0x80, 1, gzip.compress(xml_of(TABLES)))


def test_the_library_opens_no_socket_and_starts_no_thread(monkeypatch):
    opened = []
    monkeypatch.setattr(socket, "socket", lambda *_: opened.append("socket"))
    monkeypatch.setattr(threading.Thread, "start", lambda _: opened.append("thread"))
    (talk := Subscription((), 0.2, False)).feed(DESCRIBED)
    assert (opened, b"FILTER ActiveMeasurements" in talk.outgoing()) == ([], True)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"\x7f\xff\xff\xff\x80", "past the limit"),
        (b"\x00\x20\x00\x00\x82", "past the limit"),
        (response(0x80, 1, gzip.compress(bytes(200_000))), "unpacks past the limit"),
        (response(0x83, 2, b"\0" + gzip.compress(bytes(200_000))), "unpacks past the limit"),
        (response(0x83, 2, b"\0" + gzip.compress(b"") + gzip.compress(bytes(200_000))), "damaged"),
        (DESCRIBED + response(0x82, 2, b"\x08\xff\xff\xff\xff\x55\0\0"), "past the limit"),
        (response(0x80, 1, b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml_of(TABLES)), "document type"),
        (response(0x80, 1, xml_of({})), "no phasor"),
        (response(0x80, 1, xml_of(tables_of([f"vm_{bus}" for bus in range(20)]))), "60 signals.*devices="),
        (response(0x81, 2, b"Not authorized"), "refuses: Not authorized"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_too_large_or_unusable_is_refused(monkeypatch, data, words):
    monkeypatch.setattr(subscription, "MOST_BYTES", 100_000)
    monkeypatch.setattr(metadata, "MOST_POINTS", 50)
    with pytest.raises(InputError, match=words):
        Subscription((), 0.2, False).feed(data)


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data))
        data[at : at + rng.choice([0, 1, 1, 1, 8])] = rng.choice([rng.randbytes(1), b"9", b"-", b"", b"\xff"])
    return bytes(data)


def test_damaged_metadata_give_only_our_own_error():
    rng, outcomes = random.Random(1), set()
    for trial in range(250):
        tables = tables_of(CHANNELS, tag=str)
        for _ in range(4):
            row = rng.choice(rng.choice(list(tables.values())))
            row[rng.choice(list(row))] = rng.choice(
                [None, "", "0", "-1", "1" * 30, "NaN", "VPHM", "vm_1", "é"]
            )
        xml = xml_of(tables)
        xml = xml.replace(b"xs:int", b"xs:string").replace(b"System.Guid", b"") if trial % 2 else xml
        try:
            published = read_metadata(mutated(rng, xml) if trial % 5 == 0 else xml)
        except InputError:
            outcomes.add("refused")
        else:
            Concentrator(published, 0.2, False, 0)
            outcomes.add(len(PublishedSignals(published).signals) == len(published.points))
    assert outcomes == {"refused", True}


def test_a_damaged_conversation_gives_only_our_own_error():
    heard, talk = b"", Subscription((), 0.2, False)
    with publishing(TABLES) as publisher, socket.create_connection((LOOPBACK, publisher.port), 60) as link:
        while not talk.concentrator:
            link.sendall(talk.outgoing())
            talk.feed(data := link.recv(1 << 16))
            heard += data
        link.sendall(talk.outgoing())
        connection = publisher.subscriber()
        publisher.send(CHANNELS, START + PERIOD * np.arange(8), np.arange(80).reshape(8, 10))
        connection.stop()
        rest = b"".join(iter(lambda: link.recv(1 << 16), b""))
    rng, counts = random.Random(2), []
    for trial in range(250):
        data, talk = heard + (mutated(rng, rest) if trial else rest), Subscription((), 0.2, False)
        with suppress(InputError):
            cut = rng.randrange(len(data))
            talk.feed(data[:cut])
            talk.feed(data[cut:])
        counts.append(sum(len(run.decode().times) for run in talk.release(everything=True)))
    assert counts[0] == 8 and min(counts) == 0
