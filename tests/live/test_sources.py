import random
import re
import socket
import sys
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest
from c37118_tools import (
    LOOPBACK,
    device,
    needs_tshark,
    readings,
    running,
    sends,
    simple,
    station,
    tcp_capture,
    tshark,
    wait_until,
)

import gridsleuth
from gridsleuth import Replay
from gridsleuth.formats.c37118 import Command, Decoder, Kind, Run, Splitter, encode_data
from gridsleuth.formats.c37118.frames import command_frame, kind_of
from gridsleuth.formats.c37118.outgoing import Outgoing
from gridsleuth.live import receiver
from gridsleuth.live.addresses import Address, udp_socket
from gridsleuth.live.intake import Intake
from gridsleuth.live.sources import Source
from gridsleuth.model.recording import Frames

CONFIGURATION = simple()
FRAMES = encode_data(CONFIGURATION, readings(CONFIGURATION, 20))


@contextmanager
def receiving(address, timeout_s=5.0):
    stop = threading.Event()
    address = Address.parse(address) if isinstance(address, str) else address
    source = Source(0, address, Intake(1 << 26), stop, timeout_s, once=False)
    source.bind()
    source.start()
    try:
        yield source
    finally:
        stop.set()
        source.join(10)
        source.close()


def runs_of(source, count):
    wait_until(lambda: source.frames >= count)
    return [arrival.run for arrival in source.intake.take(1 << 30)[0] if arrival.run]


def received(*scripts, count=20, **options):
    with device(*scripts) as url, receiving(url, **options) as source:
        return [frame for run in runs_of(source, count) for frame in run.frames], source


def test_a_device_that_never_answers_a_header_request_and_is_told_to_stop():
    links = []
    with (
        device(lambda link: (links.append(link), sends(CONFIGURATION, FRAMES)(link), link.expect(1))) as url,
        receiving(url) as source,
    ):
        assert len(runs_of(source, 20)[0].frames) > 0
    wait_until(lambda: links[0].commands == [Command.CFG2, Command.START, Command.STOP])


def test_configuration_and_data_in_one_packet_only_after_start():
    def script(link):
        link.expect(Command.START)
        link.send(b"".join([*CONFIGURATION.encode(), *FRAMES]))

    assert received(script, timeout_s=1)[0] == FRAMES


def test_frames_split_over_packets_with_garbage_between():
    def script(link):
        link.greet(CONFIGURATION)
        data = b"".join([*FRAMES[:10], b"\xaa\x01\xff\xffnoise", *FRAMES[10:]])
        for start in range(0, len(data), 31):
            link.send(data[start : start + 31])
            time.sleep(0.001)

    frames, source = received(script)
    assert (frames, source.status()["skipped_bytes"]) == (FRAMES, 9)


@pytest.mark.parametrize(("command", "kind"), [(Command.CFG3, Kind.CFG3), (Command.CFG1, Kind.CFG1)])
def test_a_device_that_answers_only_another_kind_of_request(command, kind):
    def script(link):
        link.expect(command)
        link.send(b"".join([*CONFIGURATION.encode(kind), *FRAMES]))

    assert received(script, script, timeout_s=1)[0] == FRAMES


def test_an_unannounced_change_of_configuration_is_asked_for():
    wider = simple(station(), station("South", 8))

    def script(link):
        sends(CONFIGURATION, FRAMES + encode_data(wider, readings(wider, 5, 20)))(link)
        link.expect(Command.CFG2)
        link.send(wider.encode()[0])

    with device(script) as url, receiving(url) as source:
        last = runs_of(source, 25)[-1]
    assert (last.configuration, len(last.frames)) == (wider, 5)


def test_a_device_that_goes_silent_without_closing_is_dialled_again(logged):
    def silent(link):
        sends(CONFIGURATION, FRAMES[:10])(link)
        link.wait_for_close()

    frames, source = received(silent, sends(CONFIGURATION, FRAMES[10:]), timeout_s=0.5)
    assert (frames, source.connections) == (FRAMES, 2)
    assert "no data for 0.5 s" in logged("source_down")[0]


def test_reconnection_backs_off_and_starts_afresh_after_data(monkeypatch):
    delays, stop = [], threading.Event()
    monkeypatch.setattr(
        stop, "wait", lambda delay: delays.append(delay) or (len(delays) == 10 and stop.set())
    )
    with device(*[lambda link: None] * 9, sends(CONFIGURATION, FRAMES)) as url:
        Source(0, Address.parse(url), Intake(1 << 20), stop, 5, once=False).run()
    most = np.minimum(receiver.FIRST_RETRY_S * 2.0 ** np.array([*range(1, 10), 0]), receiver.LAST_RETRY_S)
    assert ((0.75 * most <= delays) & (delays <= most)).all()


@pytest.mark.parametrize(
    "url",
    [
        "",
        "http://x:1",
        "tcp://:1",
        "tcp://x:0",
        "tcp://x:99999",
        "tcp://x?id=a",
        "tcp://x?i=1",
        "tcp://x/7",
        "tcp://a..b",
        "tcp://x?udp=0",
        "tcp://x?udp=",
        "udp://x?udp=4713",
        "sttp://x?id=1",
        "sttp://x?devices=",
        "sttp://x?devices=A'B",
        "sttp://x?devices=" + "A," * 10_000 + "A",
    ],
    ids=lambda url: url[:30],
)
def test_bad_addresses(url):
    with pytest.raises(gridsleuth.InputError, match="--source"):
        Address.parse(url)


def test_a_damaged_address_is_refused_or_reads_back_the_same():
    rng, accepted = random.Random(0), 0
    for _ in range(3000):
        url = list(
            rng.choice(["tcp://pdc:4712?id=6&udp=4713", "sttp://[::1]:7165?devices=A,B", "udp-listen://:1"])
        )
        for _ in range(rng.randint(1, 3)):
            url[rng.randrange(len(url))] = rng.choice(["", *":/?&=[],'9-aé\0"])
        with suppress(gridsleuth.InputError):
            address = Address.parse("".join(url))
            accepted += 1
            assert Address.parse(str(address)) == address
    assert 100 < accepted < 2900


def test_listeners_bind_to_loopback_and_refuse_a_taken_port(scene):
    assert Address.parse("udp-listen://:4800?id=3") == Address("udp-listen", LOOPBACK, 4800, 3)
    with Replay(scene.network, scene.recording, 0) as server:
        assert server._listener.getsockname()[0] == LOOPBACK
        with pytest.raises(gridsleuth.InputError, match="cannot listen"):
            Replay(scene.network, scene.recording, server.port)
    with (
        Replay(scene.network, scene.recording, 0, protocol="udp") as server,
        pytest.raises(gridsleuth.InputError, match="cannot listen"),
    ):
        gridsleuth.Monitor(scene.network, f"udp-listen://:{server.port}").run()


def shortened(scene, count=30):
    return replace(
        scene.recording,
        blocks=lambda: iter([Frames(scene.frames.offsets[:count], scene.frames.values[:count])]),
    )


def times_of(runs):
    return np.concatenate([run.decode().times for run in runs])


def test_commanded_udp(scene):
    with (
        running(Replay(scene.network, shortened(scene), 0, protocol="udp", speed=10)) as server,
        receiving(server.url) as source,
    ):
        assert np.array_equal(times_of(runs_of(source, 30)), scene.times[:30])


def test_listen_only_udp(scene):
    with receiving(Address("udp-listen", LOOPBACK, 0)) as source:
        Replay(
            scene.network, shortened(scene), source._listener.getsockname()[1], protocol="udp-send", speed=10
        ).run()
        assert np.array_equal(times_of(runs_of(source, 30)), scene.times[:30])


def free_udp_port():
    with udp_socket(LOOPBACK, 0, listens=True) as link:
        return link.getsockname()[1]


def test_commands_over_tcp_and_data_over_udp_with_a_change_and_a_reconnection():
    port, wider = free_udp_port(), simple(station(), station("South", 8))
    later = encode_data(wider, readings(wider, 10, 20))

    def first(link):
        link.greet(CONFIGURATION)
        for frame in [*FRAMES, later[0]]:
            data.send(frame)
        link.expect(Command.CFG2)
        link.send(wider.encode()[0][:40])
        for frame in later[1:5]:  # in the middle of the answer
            time.sleep(0.01)
            data.send(frame)
        link.send(wider.encode()[0][40:])

    def second(link):
        link.greet(wider)
        for frame in later[5:]:
            data.send(frame)

    with (
        udp_socket(LOOPBACK, port, listens=False) as data,
        device(first, second) as url,
        receiving(f"{url}?udp={port}") as source,
    ):
        assert [frame for run in runs_of(source, 30) for frame in run.frames] == FRAMES + later
    assert (source.connections, source.status()["skipped_bytes"]) == (2, 0)


@pytest.mark.skipif(sys.platform == "darwin", reason="its loopback has only one address")
def test_datagrams_from_another_sender_are_named_and_not_taken(logged):
    def script(link):
        link.greet(CONFIGURATION)
        other.sendto(FRAMES[0], (LOOPBACK, port))
        link.wait_for_close()

    port = free_udp_port()
    with (
        udp_socket("127.0.0.2", 0, listens=True) as other,
        device(script) as url,
        receiving(f"{url}?udp={port}", timeout_s=0.5) as source,
    ):
        assert f"UDP port {port} hears 127.0.0.2" in wait_until(lambda: logged("source_down"))[0]
    assert source.frames == 0


def test_replay_with_udp_data_feeds_a_monitor_and_its_port_is_not_shared(scene):
    with running(Replay(scene.network, shortened(scene), 0, speed=10, udp_port=free_udp_port())) as server:
        with pytest.raises(gridsleuth.InputError, match="a port of its own"):
            gridsleuth.Monitor(scene.network, [server.url, f"udp-listen://:{server.udp_port}"])
        with (
            udp_socket(LOOPBACK, server.udp_port, listens=True),
            pytest.raises(gridsleuth.InputError, match="cannot listen"),
        ):
            gridsleuth.Monitor(scene.network, server.url).run()
        assert gridsleuth.Monitor(scene.network, server.url, once=True).run().counters["frames"] == 30


def test_a_loop_carries_on_in_time(scene):
    with (
        running(Replay(scene.network, shortened(scene), 0, speed=30, loop=True)) as server,
        receiving(server.url) as source,
    ):
        assert np.array_equal(times_of(runs_of(source, 100))[:100], scene.times[:100])


def ask(server, *commands):
    with socket.create_connection((LOOPBACK, server.port), 30) as link:
        link.sendall(b"".join(command_frame(command, 99) for command in commands))
        return Splitter().feed(b"".join(iter(lambda: link.recv(1 << 16), b"")))


def test_replay_waits_for_a_client_answers_each_command_and_keeps_pace(scene):
    with running(Replay(scene.network, shortened(scene, 31), 0, speed=4)) as server:
        time.sleep(0.2)
        began = time.monotonic()
        frames = ask(server, Command.HEADER, Command.CFG1, Command.CFG3, Command.CFG2, Command.START)
    assert time.monotonic() - began >= 0.25
    assert list(map(kind_of, frames)) == [Kind.HEADER, Kind.CFG1, Kind.CFG3, Kind.CFG2] + [Kind.DATA] * 31
    assert {frame[1] for frame in frames} == {0x11, 0x21, 0x52, 0x31, 0x01}  # only CFG-3 is of version 2


@needs_tshark
@pytest.mark.parametrize("command", [Command.CFG2, Command.CFG3])
def test_tshark_decodes_what_replay_sends_to_the_recordings_values(scene, tmp_path, command):
    with running(Replay(scene.network, shortened(scene, 60), 0, speed=0)) as server:
        (tmp_path / "sent.pcap").write_bytes(tcp_capture(ask(server, command, Command.START)))
    text = tshark("-r", tmp_path / "sent.pcap", "-O", "synphasor")
    assert text.count("Checksum Status: Good") == 61
    assert "Malformed" not in text
    table, found = (
        shortened(scene, 60).to_frame(),
        re.findall(r'Phasor #\d+: "([VI])_(\w+) *", +([-\d.na]+)[VA] ∠ *([-\d.na]+)°', text),
    )
    assert len(found) == 60 * len(table.filter(regex="^[vi]m_").columns)
    for k, (kind, place, size, angle) in enumerate(found):
        row, base = k * 60 // len(found), 345e3 / 3**0.5 if kind == "V" else 100e3 / 345 / 3**0.5
        expected = table[f"{kind.lower()}m_{place}"][row] * base, table[f"{kind.lower()}a_{place}"][row]
        assert (float(size), float(angle)) == pytest.approx(expected, rel=1e-6, abs=6e-4, nan_ok=True)
    fractions = re.findall(r"Fraction of second \(raw\): (\d+)", text)[1:]
    assert list(map(int, fractions)) == (scene.times[:60] % 10**6).tolist()


@pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
@pytest.mark.parametrize("base_kv", [0.0, 230.0])
def test_every_kind_of_channel_comes_back_with_no_map(tmp_path, base_kv):
    network = gridsleuth.read_network("case9")
    buses = replace(network.buses, number=network.buses.number + 1_000_000, base_kv=base_kv)
    network = replace(network, buses=buses)
    a, b, c = 1_000_001, 1_000_004, 1_000_005
    sent = {
        f"vm_{b}": 0.58,
        f"va_{b}": -12.0,
        f"f_{b}": 59.9,
        f"im_{b}_{c}_1": 0.3,
        f"ia_{b}_{c}_1": 170.0,
        f"p_{b}_{c}_1": -31.0,
    }
    sent |= {f"va_{c}": 3.0, f"q_{c}_{b}_1": 7.0, f"im_{a}_gen_1": 0.7, f"ia_{a}_gen_1": 5.0, f"vm_{a}": 1.04}
    outgoing = Outgoing(network, list(sent), 30)
    frames = outgoing.encode(np.array([10**15]), np.array([list(sent.values())]))
    (tmp_path / "sent").write_bytes(b"".join([*outgoing.configuration.encode(), *frames]))
    assert isinstance(Decoder().feed((tmp_path / "sent").read_bytes())[0], Run)
    got = gridsleuth.read_recording(tmp_path / "sent").on(network).to_frame().iloc[0]
    assert got.drop("time").dropna().to_dict() == pytest.approx(sent, rel=1e-6)
