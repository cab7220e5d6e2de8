"""The verified facts of the third-party samples."""

from datetime import UTC, datetime

import numpy as np
import pytest
from pmu_files import columns_of

from gridsleuth import read_network, read_recording

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")


@pytest.fixture
def folder(shared):
    return shared / "samples" / "pmu"


def test_field_pair(folder):
    recording = read_recording(folder / "field-345kv-*.csv")
    found, offsets = columns_of(recording), recording.read().offsets
    assert recording.start == datetime(2010, 10, 30, 5, 25, 53, 33000)
    assert (len(offsets), (np.diff(offsets) > 0.05).sum()) == (11173, 14)
    firsts = [found[name][0] for name in ("1:VoltageMag", "1:VoltageAng", "1:CurrentMag", "107:VoltageMag")]
    assert firsts == [200274.9, 75.21793, 217.6677, 202747.5]


def test_rectangular(folder):
    found = columns_of(read_recording(folder / "field-rectangular-truncated-time.csv"))
    assert found["vm"][0] * np.exp(1j * np.radians(found["va"][0])) == pytest.approx(
        69398.637111 - 189155.045989j
    )
    assert len(found["vm"]) == 3


def test_micro_pmus(folder):
    recording = read_recording(folder / "lbnl-*.csv", keep_phases=True)
    phases, reduced = columns_of(recording), columns_of(read_recording(folder / "lbnl-*.csv"))
    assert recording.start == datetime(2018, 4, 17, 11, 15, 56, 508333, UTC)
    assert phases["B90:L1-Mag [Vrms]"][0] == 283.07208251953125
    assert np.isfinite(phases["FG:L1-Mag [Vrms]"]).sum() == 132
    assert reduced["B90:va"][0] - reduced["FG:va"][0] == pytest.approx(30, abs=0.5)
    assert np.nanargmin(reduced["FG:vm"]) == pytest.approx(67, abs=1)


def test_low_voltage(folder):
    phases = columns_of(read_recording(folder / "lowvoltage-*.csv", keep_phases=True))
    assert phases["V ph.angle phase A"][0] == pytest.approx(np.degrees(-0.747323))
    assert [np.isnan(phases[f"V RMS phase {phase}"]).sum() for phase in "ABC"] == [14, 11, 13]
    assert columns_of(read_recording(folder / "lowvoltage-*.csv"))["vm"][0] == pytest.approx(231.2, abs=0.1)


def test_naspi_needs_no_map_nor_its_file_names(folder, tmp_path):
    for k, path in enumerate(folder.glob("naspi-case6-*.txt")):
        (tmp_path / f"{k}.txt").write_bytes(path.read_bytes())
    for pattern in (folder / "naspi-case6-*.txt", tmp_path / "*.txt"):
        found = columns_of(read_recording(pattern).on(read_network(folder / "wecc240.raw")))
        assert (len(found), found["vm_4009"][0], found["va_4009"][0]) == (216, 1.059667, 36.015086)
        assert found["im_2604_6404_1"][2100:2106].tolist() == [
            0.968871,
            0.960945,
            0.707803,
            0.167075,
            0.002408,
            0,
        ]
        assert sum(np.isnan(values).sum() for name, values in found.items() if name[:2] == "vm") == 163


def test_psse_rotor_angles_are_not_bus_angles(folder):
    recording = read_recording(folder / "psse-fourbus-line-trip.csv")
    found = columns_of(recording.on(read_network(folder / "psse-fourbus.raw")))
    assert (recording.row_count, len(found)) == (4006, 8)
    switching = np.flatnonzero(recording.read().offsets > 1.0099)[0]
    assert found["va_104"][switching - 1 : switching + 1] == pytest.approx([-1.04152, -2.04126], abs=1e-4)
