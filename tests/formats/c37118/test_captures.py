import gzip
import json
import random
import re
import struct
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from c37118_tools import (
    ip_packet,
    needs_tshark,
    pcap,
    readings,
    simple,
    station,
    tcp_capture,
    tcp_packet,
    tshark,
    udp_datagram,
)

import gridsleuth
from gridsleuth.formats.c37118 import Kind, Phasor, Run, Splitter, encode_data
from gridsleuth.formats.c37118.capture import Capture
from gridsleuth.formats.c37118.frames import command_in
from gridsleuth.formats.c37118.packets import payloads

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
PCAPS = ["C37.118_1PMU_TCP.pcap", "C37.118_1PMU_UDP.pcap", "C37.118_4in1PMU_TCP.pcap"]


@pytest.fixture
def samples(shared):
    return shared / "samples" / "c37118"


def decoded(path):
    capture = Capture(str(path))
    runs = [run for _, run in capture.runs()]
    whole = Run(runs[0].configuration, [frame for run in runs for frame in run.frames])
    return capture, whole.configuration, whole.decode()


def commands(path):
    with path.open("rb") as file:
        sent = [command_in(frame) for _, data in payloads(file, print) for frame in Splitter().feed(data)]
    return [command for command in sent if command]


def sizes(configuration):
    return len(configuration.encode()[0]), configuration.frame_bytes


def test_one_pmu_over_tcp(samples):
    capture, configuration, got = decoded(samples / PCAPS[0])
    (pmu,) = configuration.stations
    assert (commands(samples / PCAPS[0]), capture.count(Kind.CFG2), sizes(configuration)) == (
        [5, 2, 1],
        1,
        (134, 54),
    )
    assert (pmu.id, pmu.name, pmu.format_word, configuration.time_base) == (241, "Blue PMU", 6, 16777215)
    assert [phasor.name for phasor in pmu.phasors] == ["V1LPM", "VALPM", "VBLPM", "VCLPM"]
    assert got.times.tolist() == list(range(1217606730_120000, 1217606730_120000 + 252 * 20000, 20000))
    assert (got.status == 0x0800).all()
    assert (got.magnitude[0, 0], got.angle[0, 0], got.frequency[0, 0]) == pytest.approx(
        (100044.349, -89.929, 50), abs=6e-4
    )
    assert (
        gridsleuth.read_recording(samples / PCAPS[0]).to_frame().notna().all(axis=None)
    )  # "trigger" loses nothing


def test_one_pmu_over_udp(samples):
    capture, configuration, got = decoded(samples / PCAPS[1])
    (pmu,) = configuration.stations
    assert (commands(samples / PCAPS[1]), capture.count(Kind.CFG2), sizes(configuration)) == (
        [1, 5, 2, 1],
        1,
        (374, 48),
    )
    assert (configuration.stream, pmu.id, pmu.name, pmu.format_word, len(pmu.digitals)) == (
        60,
        61,
        "PMU1",
        7,
        16,
    )
    assert [phasor.name for phasor in pmu.phasors] == ["VA", "VB", "VC"]
    assert (len(got.times), got.times[0], configuration.rate_hz) == (356, 1217607491_580000, 50)
    assert (got.magnitude[0, 0], got.angle[0, 0]) == pytest.approx((100.078, -89.802), abs=6e-4)
    table = gridsleuth.read_recording(samples / PCAPS[1]).to_frame()
    assert table["PMU1:V vm"][0] == pytest.approx(got.magnitude[0].mean(), abs=0.01)  # the positive sequence


@pytest.mark.parametrize("name", [PCAPS[2], "4in1-raw-stream.bin"])
def test_four_pmus(samples, name):
    capture, configuration, got = decoded(samples / name)
    assert [capture.count(kind) for kind in (Kind.COMMAND, Kind.CFG2, Kind.DATA)] == [8, 3, 1342]
    assert sum(decoder.splitter.skipped_bytes for decoder in capture.decoders.values()) == 0
    assert (configuration.stream, sizes(configuration), configuration.rate_hz) == (60, (2324, 456), 50)
    found = [(s.id, len(s.phasors), len(s.analogs)) for s in configuration.stations]
    assert found == [(61, 3, 0), (62, 14, 8), (63, 14, 4), (64, 14, 0)]
    assert got.times[0] == 1217607002_140000
    assert (got.magnitude[0, 0], got.angle[0, 0]) == pytest.approx((100.062, -89.973), abs=6e-4)
    (gap,) = np.flatnonzero(np.diff(got.times) != 20000)
    assert (got.times[gap], np.diff(got.times)[gap]) == (1217607018_000000, 3_560_000)
    assert not got.status.any()
    assert got.frequency[:, 1:] == pytest.approx(65.536)
    with pytest.warns(gridsleuth.GridsleuthWarning, match="dead PMU, at PMU2, PMU3, PMU4"):
        table = gridsleuth.read_recording(samples / name).to_frame()
    assert table.filter(like="PMU1").notna().all(axis=None)
    assert table.filter(regex="PMU[234]").isna().all(axis=None)
    assert gridsleuth.read_recording(samples / name, ignore_status=True).to_frame().notna().all(axis=None)


def test_the_integer_example(samples, tmp_path):
    texts = [(samples / f"integer-example-{part}.hex").read_text() for part in ("cfg2", "data")]
    (tmp_path / "both.hex").write_text("\n".join(texts))
    _, configuration, got = decoded(tmp_path / "both.hex")
    (pmu,) = configuration.stations
    assert (pmu.id, pmu.name, pmu.format_word, pmu.nominal_hz, configuration.rate_hz) == (
        7734,
        "Station A",
        4,
        60,
        30,
    )
    assert (len(pmu.phasors), len(pmu.analogs), len(pmu.digitals), sizes(configuration)) == (
        4,
        3,
        16,
        (454, 52),
    )
    assert (got.times[0], got.frequency[0, 0]) == (1149580800_016817, 62.5)
    assert got.magnitude[0, [0, 1, 3]] == pytest.approx([133987.376, 134003.289, 499.874], abs=6e-4)
    assert got.angle[0, :2] == pytest.approx([0, -119.998], abs=6e-4)
    assert gridsleuth.read_recording(tmp_path / "both.hex").frame_count == 1


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("Sample1344.PmuCapture", "IEEE 1344"),
        ("integer-example-cfg2.hex", "no data"),
        ("integer-example-data.hex", "not the configuration"),
    ],
)
def test_refusals(samples, run, name, told):
    code, out, error = run("inspect", samples / name)
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert name in error
    assert told in error


@pytest.mark.parametrize(("name", "frames"), list(zip(PCAPS, [252, 356, 1342], strict=True)))
def test_inspect(samples, run, name, frames):
    code, out, _ = run("inspect", samples / name, "--json")
    record = json.loads(out)
    assert (code, record["frames"], record["rate_hz"], record["steps"]) == (0, frames, 50, [])


@needs_tshark
@pytest.mark.parametrize("name", PCAPS)
def test_every_phasor_is_as_tshark_reads_it(samples, tmp_path, name):
    text = tshark("-r", samples / name, "-O", "synphasor")
    theirs = np.array(re.findall(r'Phasor #\d+: "[^"]*", +([\d.]+)[VA] ∠ *([-\d.]+)°', text), float)
    subprocess.run(
        ["tshark", "-n", "-r", samples / name, "-F", "pcapng", "-w", tmp_path / "ng"],
        check=True,
        capture_output=True,
    )
    for path in (samples / name, tmp_path / "ng"):
        ours = decoded(path)[2]
        np.testing.assert_allclose(
            theirs, np.column_stack([ours.magnitude.ravel(), ours.angle.ravel()]), 1e-7, 6e-4
        )


CONFIGURATION = simple()
FRAMES = [*CONFIGURATION.encode(), *encode_data(CONFIGURATION, readings(CONFIGURATION, 40))]
RAW = b"".join(FRAMES)


def shuffled_tcp():
    first = (1 << 32) - 700
    packets = [tcp_packet(first + at, RAW[at : at + 130]) for at in range(0, len(RAW), 100)]  # they overlap
    packets[3], packets[6] = packets[6], packets[3]
    return [tcp_packet(first - 1, b"", flags=2), *packets[:9], packets[2], *packets[9:]]


def fragmented_udp():
    whole = udp_datagram(FRAMES[0])
    pieces = [ip_packet(17, whole[200:], fragment=25), ip_packet(17, whole[:200], fragment=0x2000)]
    return pieces + [ip_packet(17, udp_datagram(frame)) for frame in FRAMES[1:]]


def ipv6(frame):
    return (
        struct.pack(">IHBB", 6 << 28, 8 + len(frame), 17, 64) + 2 * (bytes(15) + b"\1") + udp_datagram(frame)
    )


SAVED = {
    "raw": RAW,
    "raw, begun inside a frame": FRAMES[5][9:] + RAW + FRAMES[5][:9],
    "gzip": gzip.compress(tcp_capture(FRAMES)),
    "hex": RAW.hex(" ").upper().encode(),
    "reordered and resent": pcap(shuffled_tcp()),
    "big-endian": pcap(shuffled_tcp(), order=">"),
    "ethernet with a vlan": pcap((bytes(12) + b"\x81\0\0\5\x08\0" + p + bytes(6) for p in shuffled_tcp()), 1),
    "windows loopback": pcap((b"\2\0\0\0" + p for p in shuffled_tcp()), 0),
    "linux any": pcap((bytes(14) + b"\x08\0" + p for p in shuffled_tcp()), 113),
    "fragments": pcap(fragmented_udp()),
    "ipv6": pcap(map(ipv6, FRAMES)),
    "configuration over tcp, data over udp": pcap([tcp_packet(0, FRAMES[0]), *fragmented_udp()[2:]]),
    "cut short": tcp_capture([*FRAMES, FRAMES[1]])[:-10],
}


@pytest.mark.parametrize("way", SAVED)
def test_however_it_was_captured(tmp_path, way):
    (tmp_path / "capture").write_bytes(SAVED[way])
    table = gridsleuth.read_recording(tmp_path / "capture").to_frame()
    np.testing.assert_allclose(
        table["North:VBUS magnitude"], readings(CONFIGURATION, 40).magnitude[:, 0], 1e-6
    )


def test_a_lost_segment_loses_only_its_frames(tmp_path):
    ends = np.cumsum([0, *map(len, FRAMES)]).tolist()
    (tmp_path / "c").write_bytes(pcap(tcp_packet(ends[k], FRAMES[k]) for k in range(41) if k != 7))
    assert gridsleuth.read_recording(tmp_path / "c").frame_count == 39


def test_two_streams_a_change_of_configuration_and_a_jump_to_1970(tmp_path):
    wider, other = simple(station("New", 9), station()), replace(simple(time_base=1 << 20), stream=6)
    other = replace(other, stations=(station("North", 8),))
    unset = readings(wider, 3)
    mine = [*FRAMES[:21], *wider.encode(), *encode_data(wider, replace(unset, times=unset.times % 10**8))]
    mine += encode_data(wider, readings(wider, 20, 20))
    theirs = [*other.encode(), *encode_data(other, readings(other, 40))]
    packets = [
        ip_packet(17, udp_datagram(f), sender) for sender, frames in ((1, mine), (2, theirs)) for f in frames
    ]
    (tmp_path / "c").write_bytes(pcap(packets))
    counts = gridsleuth.read_recording(tmp_path / "c").to_frame().count()
    names = ["time", "5/North:VBUS angle", "6/North:VBUS angle", "5/New:VBUS angle"]
    assert counts[names].tolist() == [40, 40, 40, 20]


def test_a_channel_map_places_phasors(tmp_path):
    configuration = simple(replace(station(), phasors=(Phasor("Bus A"), Phasor("Feeder", True))))
    sent = readings(configuration)
    sent.magnitude[:] = 345e3 / 3**0.5, 100e3 / 3**0.5 / 345
    (tmp_path / "c").write_bytes(b"".join([*configuration.encode(), *encode_data(configuration, sent)]))
    rows = [
        ("North:Bus A", "vm", 4, ""),
        ("Bus A", "va", 4, ""),
        ("North:Feeder magnitude", "im", 4, 5),
        ("MW", "p", 4, 5),
    ]
    channels = pd.DataFrame(rows, columns=["column", "quantity", "bus", "to_bus"]).astype(str)
    table = (
        gridsleuth.read_recording(tmp_path / "c", channels=channels)
        .on(gridsleuth.read_network("case9"))
        .to_frame()
    )
    assert table.loc[0, ["vm_4", "va_4", "im_4_5_1", "p_4_5_1"]].tolist() == pytest.approx(
        [1, sent.angle[0, 0], 1, sent.analog[0, 0]]
    )


def test_damaged_captures_give_only_input_errors(tmp_path):
    rng, read = random.Random(0), 0
    for _ in range(150):
        data = bytearray(SAVED[rng.choice(list(SAVED))])
        for _ in range(rng.choice([1, 3, 30])):
            data[rng.randrange(len(data))] = rng.randrange(256)
        (tmp_path / "c").write_bytes(data[: rng.choice([len(data), rng.randrange(len(data))])])
        try:
            read += len(gridsleuth.read_recording(tmp_path / "c").read().offsets) > 0
        except gridsleuth.InputError:
            continue
    assert read > 50
