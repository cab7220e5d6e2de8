"""The monitor on a real STTP publisher."""

import socket
import sys
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from c37118_tools import LOOPBACK, running, wait_until
from sttp_tools import guid, publishing, tables_of
from watching import assert_same, finals, named

import gridsleuth
from gridsleuth.model.recording import Frames

pytest.importorskip("sttp", reason="the sttp extra is not installed")
pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
BASES = {"vm": 345e3 / 3**0.5, "im": 100e3 / 345 / 3**0.5}  # of every bus of case39


def play(publisher, scene, start_s, end_s, names=None, bases=BASES):
    names, rows = names or scene.names, (scene.frames.offsets >= start_s) & (scene.frames.offsets < end_s)
    values = scene.frames.values[rows][:, [scene.names.index(name) for name in names]]
    publisher.send(names, scene.times[rows], values * [bases.get(name[:2], 1) for name in names])


@contextmanager
def watching(scene, url, **options):
    monitor, heard = gridsleuth.Monitor(scene.network, url, timeout_s=60, wait_s=30, **options), []
    monitor.subscribe(heard.append)
    with running(monitor):
        yield monitor, heard


def end(publisher, monitor):
    publisher.subscriber().stop()
    wait_until(lambda: monitor.status().state == "stopped")


def test_a_publisher_gives_the_findings_of_scan_with_no_map(scene, tmp_path):
    with (
        publishing(tables_of(scene.names)) as publisher,
        watching(scene, publisher.url, once=True, store=tmp_path / "events.db") as (monitor, heard),
    ):
        publisher.subscriber()
        play(publisher, scene, 0, 14)
        end(publisher, monitor)
    part = Frames(scene.frames.offsets[:420], scene.frames.values[:420])
    scanned = gridsleuth.scan(scene.network, replace(scene.recording, blocks=lambda: iter([part])))
    status = monitor.status()
    assert named(scanned) == scene.events[:1]
    assert_same(finals(heard), scanned)
    stored = [one["candidates"][0]["mw"] for one in gridsleuth.read_events(tmp_path / "events.db")]
    assert stored == pytest.approx([one.candidates[0].mw for one in scanned], abs=0.05)
    assert (status.counters["frames"], status.dropping) == (420, None)
    assert {pmu["name"]: (pmu["state"], pmu["buses"]) for pmu in status.pmus} == {
        f"SUB{bus}": ("ok", [bus]) for bus in (2, 6, 10, 16, 23)
    }


@pytest.mark.parametrize("naming", ["map", "tags in volts", "tags per unit"])
def test_channels_are_matched_by_a_map_or_by_their_tags(scene, naming):
    labels, channels = {}, None
    options = {"label": lambda phasor: labels.setdefault(phasor, f"Bay {len(labels)}")}
    tables = tables_of(scene.names, **options | ({} if naming == "map" else {"tag": str.upper}))
    if naming == "map":
        rows = []
        for k, (name, point) in enumerate(zip(scene.names, tables["MeasurementDetail"], strict=True)):
            known_as = [point["PointTag"], point["SignalReference"], point["ID"], str(guid(name))]
            known_as += [f"{point['DeviceAcronym']}:{labels[name[0] + name[2:]]}"] if name[0] != "f" else []
            rows.append([known_as[k % len(known_as)], *name.split("_"), "", ""][:5])
        channels = pd.DataFrame(rows, columns=["column", "quantity", "bus", "to_bus", "circuit"])
    with (
        publishing(tables) as publisher,
        watching(scene, publisher.url, once=True, channels=channels) as (monitor, heard),
    ):
        publisher.subscriber()
        play(publisher, scene, 2, 8, bases={} if naming == "tags per unit" else BASES)
        end(publisher, monitor)
    (finding,) = finals(heard)
    assert (named([finding]), finding.explained) == (scene.events[:1], True)
    order = [finding.excerpt.channels.index(name) for name in scene.names]
    first = round(30 * (2 + finding.excerpt.frames.offsets[0]))
    np.testing.assert_allclose(
        finding.excerpt.frames.values[:9, order], scene.frames.values[first:][:9], 1e-5
    )


def test_a_lost_connection_and_new_metadata_are_followed(scene, logged):
    fewer = [name for name in scene.names if name.split("_")[1] != "10"]
    with publishing(tables_of(fewer)) as publisher, watching(scene, publisher.url) as (monitor, heard):
        first = publisher.subscriber()
        play(publisher, scene, 2, 4, fewer)
        first.stop()
        second = publisher.subscriber(other_than=first)
        publisher.define(tables_of(fewer))  # announced, but the same
        play(publisher, scene, 7, 13, fewer)
        publisher.define(tables_of(scene.names))
        publisher.subscriber(other_than=second)
        play(publisher, scene, 13, 18)
        wait_until(lambda: monitor.status().counters["frames"] == 390)
    assert named(finals(heard)) == scene.events
    assert "gap" in finals(heard)[0].notes[0]
    assert [len(logged(event)) for event in ("source_down", "metadata_changed", "configuration_changed")] == [
        1
    ] * 3
    assert len(monitor.status().pmus) == 5


def test_only_the_named_devices_are_subscribed_to_and_a_mute_one_is_silent(scene):
    with (
        publishing(tables_of(scene.names)) as publisher,
        watching(scene, f"{publisher.url}?devices=SUB2,SUB6,sub10", once=True) as (monitor, _),
    ):
        subscribed = publisher.subscriber().signal_index_cache.signalids
        play(publisher, scene, 0, 2, [name for name in scene.names if name.split("_")[1] != "6"])
        end(publisher, monitor)
    assert subscribed == {guid(name) for name in scene.names if name.split("_")[1] in ("2", "6", "10")}
    states = {pmu["name"]: pmu["state"] for pmu in monitor.status().pmus}
    assert states == {"SUB2": "ok", "SUB6": "silent", "SUB10": "ok"}


def test_a_silent_publisher_and_another_protocol_are_named(scene, logged):
    with (
        publishing(tables_of(scene.names)) as publisher,
        socket.create_server((LOOPBACK, 0)) as other,
        running(
            gridsleuth.Monitor(
                scene.network, [publisher.url, f"sttp://{LOOPBACK}:{other.getsockname()[1]}"], timeout_s=0.3
            )
        ),
        other.accept()[0] as link,
    ):
        link.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        for words in ("no data for 0.3 s", "not STTP"):
            wait_until(lambda words=words: any(words in line for line in logged("source_down")))


def test_without_the_extra_the_error_says_how_to_install_it(scene, monkeypatch):
    monkeypatch.setitem(sys.modules, "sttp", None)
    with pytest.raises(gridsleuth.InputError, match=r"pip install.*\[sttp\]"):
        gridsleuth.Monitor(scene.network, f"sttp://{LOOPBACK}")
