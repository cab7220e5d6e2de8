"""Running a monitor to its end, and reading what it found."""

import pytest
from c37118_tools import running, wait_until

from gridsleuth import Monitor
from gridsleuth.formats.c37118 import decode_data, encode_data


def watch(network, sources, frames=None, **options):
    """The announcements and the last status: until the sources close, or until this many frames have come."""
    monitor, heard = Monitor(network, sources, once=frames is None, **options), []
    monitor.subscribe(heard.append)
    if frames is None:
        return heard, monitor.run()
    with running(monitor):
        wait_until(lambda: monitor.status().counters["received_frames"] >= frames, 180)
    return heard, monitor.status()


def finals(heard):
    return list({news.record["id"]: news.finding for news in heard if news.finding.final}.values())


def named(findings):
    return [str(finding.candidates[0].event) for finding in findings]


def assert_same(live, scanned):
    assert named(live) == named(scanned)
    for one, other in zip(live, scanned, strict=True):
        assert (one.explained, one.offset_s) == (other.explained, pytest.approx(other.offset_s, abs=2e-6))
        assert abs((one.time - other.time).total_seconds()) < 3e-6


def edited(configuration, frames, edit):
    edit(readings := decode_data(configuration, b"".join(frames)))
    return encode_data(configuration, readings)
