"""Telling a capture's streams apart, and times that do not fit their configuration."""

import random
import struct
from dataclasses import replace

import numpy as np
import pytest
from c37118_tools import START, ip_packet, pcap, readings, resealed, simple, station
from hypothesis import given
from hypothesis import strategies as st

import gridsleuth
from gridsleuth.formats.c37118 import Decoder, Phasor, encode_data, origins

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
CONFIGURATION = simple()
BASES = [1000, 1_000_000, 1 << 20, 4_166_667, (1 << 24) - 1]


def data(first, count, seed=0, configuration=CONFIGURATION):
    return encode_data(configuration, readings(configuration, count, first, seed))


def udp(frames, port=4712, to=50000, sender=1):
    return [ip_packet(17, struct.pack(">4H", port, to, 8 + len(f), 0) + f, sender) for f in frames]


def angles(tmp_path, packets):
    """How many readings each PMU has, and the notes."""
    (tmp_path / "c").write_bytes(pcap(packets))
    recording = gridsleuth.read_recording(tmp_path / "c")
    counts = recording.to_frame().filter(like="VBUS angle").count()
    return {name.removesuffix(":VBUS angle"): count for name, count in counts.items()}


CFG = CONFIGURATION.encode()
RENAMED = simple(station("South"))
CAPTURES = {
    "two clients of one PMU": (udp(CFG + data(0, 40)) + udp(CFG + data(0, 40), to=50001), {"North": 40}),
    "two concentrators with one PMU": (
        udp(CFG + data(0, 40)) + udp(CFG + data(0, 40), sender=2),
        {"North": 40},
    ),
    "two PMUs behind one address": (
        udp(CFG + data(0, 40)) + udp(CFG + data(0, 30, 1), 4722),
        {"127.0.0.1:4712/North": 40, "127.0.0.1:4722/North": 30},
    ),
    "two PMUs, one after the other": (
        udp(CFG + data(0, 20)) + udp(CFG + data(20, 20, 1), sender=2),
        {"127.0.0.1/North": 20, "127.0.0.2/North": 20},
    ),
    "a device that calls from a new port": (
        udp(data(0, 20), 40001) + udp(CFG + data(20, 20), 40002),
        {"North": 40},
    ),
    "a later stranger with no configuration": (
        udp(CFG + data(0, 20)) + udp(data(20, 20), 4722, 50001),
        {"North": 20},
    ),
    "a stranger that sends to the same port": (
        udp(CFG + data(0, 20)) + udp(data(10, 20, 1), 4722),
        {"North": 20},
    ),
    "a change on the port of the commands": (
        udp(CFG, to=1) + udp(data(0, 20), 4713) + udp(RENAMED.encode(), to=1) + udp(data(20, 9), 4713),
        {"North": 20, "South": 9},
    ),
}


@pytest.mark.parametrize("name", CAPTURES)
def test_streams_are_told_apart_by_connection(tmp_path, name):
    packets, expected = CAPTURES[name]
    assert angles(tmp_path, packets) == expected


def test_two_ports_cannot_both_borrow_one_configuration(tmp_path):
    with pytest.raises(gridsleuth.InputError, match="not the configuration"):
        angles(tmp_path, udp(CFG, to=1) + udp(data(0, 20), 4713) + udp(data(0, 20, 1), 4714))


def test_too_many_streams(tmp_path):
    packets = [packet for port in range(origins.MAX_ORIGINS + 1) for packet in udp(CFG, port)]
    with pytest.raises(gridsleuth.InputError, match="more streams than the limit of 1,024"):
        angles(tmp_path, packets)


def test_phases_r_y_and_b_of_a_stream(tmp_path):
    configuration = simple(replace(station(), phasors=tuple(Phasor(f"V{phase}") for phase in "RYB")))
    sent = readings(configuration)
    sent.magnitude[:], sent.angle[:] = 1000, [20, -100, 140]
    (tmp_path / "c").write_bytes(b"".join([*configuration.encode(), *encode_data(configuration, sent)]))
    table = gridsleuth.read_recording(tmp_path / "c").to_frame()
    assert table.loc[0, ["North:V vm", "North:V va"]].tolist() == pytest.approx([1000, 20])


def stamped(numbers, rate, base):
    """Frames whose SOC and FRACSEC are packed here, and not by the codec."""
    (frame,) = data(0, 1)
    stamps = (struct.pack(">II", START // 10**6 + k // rate, round(k % rate / rate * base)) for k in numbers)
    return [resealed(frame[:6] + stamp + frame[14:]) for stamp in stamps]


def decoded_times(configuration, frames):
    decoder = Decoder()
    runs = [run for frame in [*configuration.encode(), *frames] for run in decoder.feed(frame)]
    return np.concatenate([run.decode().times for run in runs]) - START, decoder


@given(st.sampled_from(BASES), st.sampled_from(BASES), st.sampled_from([10, 25, 30, 60]), st.integers(0, 999))
def test_fracsec_is_read_by_the_base_that_it_counts_to(stated, counted, rate, seed):
    numbers = list(range(seed % rate, 5 * rate))
    del numbers[seed % 7 + 1]
    times, decoder = decoded_times(simple(data_rate=rate, time_base=stated), stamped(numbers, rate, counted))
    np.testing.assert_allclose(times, np.array(numbers) * 1e6 / rate, atol=2)
    assert ["does not fit its TIME_BASE" in repair for repair in decoder.repairs] == [True] * (
        stated != counted
    )


@pytest.mark.parametrize(("stated", "sent"), [(30, 60), (60, 30), (60, 50), (25, 30), (30, 1)])
def test_a_wrong_data_rate_is_not_taken_for_a_wrong_time_base(stated, sent):
    times, decoder = decoded_times(simple(data_rate=stated), stamped(range(5 * sent), sent, 10**6))
    np.testing.assert_allclose(times, np.arange(5 * sent) * 1e6 / sent, atol=1)
    assert decoder.repairs == []


def test_a_capture_tells_of_the_repair(tmp_path):
    (tmp_path / "c").write_bytes(b"".join(CFG + stamped(range(70), 30, (1 << 24) - 1)))
    with pytest.warns(gridsleuth.GridsleuthWarning, match="TIME_BASE of 1,000,000; it counts to 16,777,215"):
        offsets = gridsleuth.read_recording(tmp_path / "c").read().offsets
    np.testing.assert_allclose(offsets, np.arange(70) / 30, atol=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_mix_of_senders_and_stamps_gives_only_input_errors(tmp_path):
    rng, read = random.Random(0), 0
    for _ in range(60):
        packets = []
        for _ in range(rng.randrange(1, 6)):
            rate, base = rng.choice([-2, 0, 1, 2, 30, 32767]), rng.choice([1, 30, *BASES])
            numbers = rng.choice([range(70), [rng.randrange(200) for _ in range(40)], [5] * 9])
            frames = simple(data_rate=rate, time_base=base).encode() * rng.randrange(2)
            frames += stamped(numbers, rng.choice([2, 30]), rng.choice([0, 3, *BASES]))
            packets += udp(frames, rng.choice([4712, 4713]), rng.choice([1, 2]), rng.choice([1, 2]))
        if rng.random() < 0.3:
            rng.shuffle(packets)
        try:
            read += bool(angles(tmp_path, packets))
        except gridsleuth.InputError:
            continue
    assert read > 20
