"""Small files with one exporter's oddity each, written for this project from bug reports and specifications."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pmu_files import columns_of, saved

import gridsleuth
from gridsleuth import GridsleuthWarning, read_recording

FILES = Path(__file__).parent / "data"
EVENTS = Path(__file__).parents[2] / "data"
pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")


def inspected(name, **options):
    return gridsleuth.inspect(FILES / name, **options)


def firsts(summary):
    return [(c.quantity, pytest.approx(c.first, 1e-3, 0.02), c.unit) for c in summary.columns if c.quantity]


def gaps_in(name):
    recording = read_recording(FILES / name)
    measured = zip(recording.columns, recording.read().values.T, strict=True)
    return [np.flatnonzero(np.isnan(values)).tolist() for column, values in measured if column.quantity]


def test_degrees_labelled_as_radians():
    def angles(**options):
        found = columns_of(read_recording(FILES / "rads-label-degree-values.cfg", **options))
        return [found["ELM:V1 Pa"][0], found["OAK:V1 Pa"][0]]

    with pytest.warns(GridsleuthWarning, match="labelled as radians, but their values are degrees"):
        assert angles() == pytest.approx([12, 9], abs=0.01)
    assert angles(angle_unit="deg") == pytest.approx([12, 9], abs=0.01)
    assert angles(angle_unit="rad") == pytest.approx([687.56, 515.51], abs=0.01)


@pytest.mark.parametrize(
    ("name", "told", "frames", "rate"),
    [("bunched-times.csv", "bunched", 200, 50), ("rounded-25-per-second.csv", "rounded", 100, 25)],
)
def test_frames_are_evenly_spaced(name, told, frames, rate):
    with pytest.warns(GridsleuthWarning, match=told):
        recording = read_recording(FILES / name)
    assert recording.start == pd.Timestamp("2024-03-15 10:00:00")
    np.testing.assert_allclose(recording.read().offsets, np.arange(frames) / rate)
    assert (inspected(name).rate_hz, inspected(name).gaps) == (rate, 0)


def test_soc_and_fracsec():
    offsets = read_recording(FILES / "soc-fracsec.csv").read().offsets
    assert (offsets[35], offsets[-1], inspected("soc-fracsec.csv").gaps) == (1.5, 1.966667, 1)


def test_an_italian_month():
    summary = inspected("viewer-italian-month.csv")
    assert (summary.frames, summary.rate_hz, summary.start) == (60, 30, pd.Timestamp("2024-08-15 10:00:00"))


def test_epg_currents():
    currents = [("im", 410, "A"), ("ia", -5, "deg"), ("im", 412, "A"), ("ia", -5, "deg")]
    summary = inspected("epg-current-names.csv", draft=True)
    assert firsts(summary)[2:] == currents
    assert summary.draft.to_frame()["quantity"].tolist() == ["vm", "va", "im", "ia", "im", "ia"]


def test_the_epg_layout():
    summary = inspected("epg-layout.csv")
    assert (gaps_in("epg-layout.csv"), summary.steps) == ([[*range(20, 30)]] * 7, ())
    assert firsts(summary) == [
        *(("f", 60.02, "Hz"), ("vm", 503.2, "kV-LL"), ("va", 12, "deg"), ("im", 410, "A"), ("ia", -5, "deg")),
        *(("p", 341.7, "MW"), ("q", 104.5, "Mvar")),
    ]


def test_phases_r_y_and_b():
    found = [entry[:2] for entry in firsts(inspected("phases-r-y-b.csv"))]
    assert found == [("f", 50.05), ("vm", 231000), ("va", 20), ("im", 400), ("ia", 5)]


def test_a_row_of_types():
    north = [("vm", 203.1, "kV"), ("va", 12, "deg"), ("im", 410, "A"), ("ia", -5, "deg")]
    south = [("vm", 204.6, "kV"), ("va", 9, "deg"), ("im", 380, "A"), ("ia", 171, "deg")]
    found = firsts(inspected("four-row-header-vm-va.csv"))
    assert (found[1:5], found[6:]) == (north, south)
    assert len({c.signal for c in read_recording(FILES / "four-row-header-vm-va.csv").columns}) == 6


@pytest.mark.parametrize(
    ("name", "missing"),
    [
        ("status-hex-no-prefix.csv", [[*range(20, 30)], [*range(20, 30), *range(40, 50)]]),
        ("historian-viewer.csv", [[*range(20, 30)]] * 5),
        ("binary-lost-frames-as-zero.cfg", [[]] * 3 + [[*range(150, 154)]] * 3),
        ("pi-intf-shut.csv", [[20], []]),
    ],
)
def test_what_is_no_reading_is_missing_and_makes_no_step(name, missing):
    assert (gaps_in(name), inspected(name).steps) == (missing, ())


def test_a_second_port_with_no_configuration():
    with pytest.warns(GridsleuthWarning, match="skipped 10 data frames"):
        found = columns_of(read_recording(FILES / "second-port-no-config.pcap"))
    np.testing.assert_allclose(
        [found["ELM:V1 magnitude"], found["ELM:V1 angle"]], [[132800] * 60, [12] * 60], 1e-6
    )


def test_two_pmus_with_default_names():
    found = columns_of(read_recording(FILES / "two-pmus-default-names.pcap"))
    assert found["192.0.2.1/PMU1:V1 magnitude"].tolist() == [132800] * 60
    assert found["192.0.2.2/PMU1:V1 magnitude"].tolist() == [66400] * 60


@pytest.mark.parametrize(
    ("name", "frames"), [("frames-before-reconnect.pcap", 60), ("two-streams-frame-count.pcap", 30)]
)
def test_each_instant_of_a_capture_counts_once(name, frames):
    summary = inspected(name)
    assert (summary.frames, summary.start) == (frames, pd.Timestamp("2024-03-15 10:00:00Z"))
    assert [note for note in summary.notes if not note.startswith("the PMUs are")] == []


def labelled_as_radians(table, folder):
    return saved(folder, table.rename(columns=lambda name: f"{name} [Rads]" if name[1] == "a" else name))


def bunched(table, _):
    k = np.arange(len(table))
    return table.assign(time=table.time[0] + pd.to_timedelta(k // 30 + k % 30 / 30 * 0.24, unit="s"))


def filled_with_zeros(table, _):
    bus = [name[3:] for name in table if name.startswith("va_")][1]
    table.loc[150:599, [name for name in table.columns[1:] if name.split("_")[1] == bus]] = 0
    table.loc[150:599, f"f_{bus}"] = 60
    return table


@pytest.mark.parametrize("oddity", [labelled_as_radians, bunched, filled_with_zeros])
def test_a_trip_is_named_despite_an_oddity(tmp_path, oddity):
    source = oddity(pd.read_parquet(EVENTS / "fault-trip-2-5.parquet"), tmp_path)
    with pytest.warns(GridsleuthWarning):
        (finding,) = gridsleuth.scan(gridsleuth.read_network(EVENTS / "ieee14.m"), read_recording(source))
    assert (str(finding.candidates[0].event), finding.offset_s) == (
        "line:2-5#1",
        pytest.approx(9.351, abs=0.15),
    )
