import json
import pickle
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from oracle import case, edited

from gridsleuth import InputError
from gridsleuth.formats.detectors import HEADER, read_detector, write_detector

VERSION_1 = Path(__file__).parent / "data" / "detector-v1.model"
ARRAYS = {
    "weights": np.arange(6.0).reshape(2, 3).T,
    "flags": np.array([True, False]),
    "gain": np.array(2 + 1j),
}


def write(path):
    write_detector(path, "bank", case("case9"), ["vm_4", "va_4"], ARRAYS, {"events": ["none"]})
    return path


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members[HEADER])
    change(header, members)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in (members | {HEADER: json.dumps(header)}).items():
            archive.writestr(name, data)
    return path


@pytest.mark.parametrize("stored", [False, True])
def test_a_new_file_and_one_of_version_1_read_back(tmp_path, stored):
    saved = read_detector(VERSION_1 if stored else write(tmp_path / "m"), case("case9"), "bank")
    assert (saved.channels, saved.entry("events", list)) == (("vm_4", "va_4"), ["none"])
    for name, values in ARRAYS.items():
        np.testing.assert_array_equal(saved.arrays[name], values, strict=True)
    assert saved.array("weights", None, 2).shape == (3, 2)
    with pytest.raises(InputError, match="malformed"):
        saved.array("weights", 2, 3)


def test_the_same_content_gives_the_same_bytes(tmp_path):
    assert write(tmp_path / "a").read_bytes() == write(tmp_path / "b").read_bytes()


@pytest.mark.parametrize(
    ("table", "values", "part"),
    [
        ("branches", {"in_service": False}, "branch statuses"),
        ("branches", {"impedance": 0.2j}, "impedances"),
        ("loads", {"power": 3.0}, "loads"),
        ("generators", {"setpoint": 0.97}, "set-points"),
        ("buses", {"number": 77}, "buses"),
    ],
)
def test_another_network_is_refused_with_what_differs(table, values, part):
    with pytest.raises(InputError, match=f"another network.*{part}"):
        read_detector(VERSION_1, edited(case("case9"), table, 1, **values))


def test_rounding_and_renaming_leave_the_network_the_same():
    network = case("case9")
    branches = replace(network.branches, impedance=network.branches.impedance * (1 + 1e-7))
    assert read_detector(VERSION_1, replace(network, branches=branches, source="copy.m")).method == "bank"


def test_another_method_or_a_newer_version_is_refused(tmp_path):
    with pytest.raises(InputError, match="Use --method bank"):
        read_detector(VERSION_1, method="svc")
    with pytest.raises(InputError, match="Upgrade"):
        read_detector(rewritten(write(tmp_path / "m"), lambda header, _: header.update(version=2)))


@pytest.mark.parametrize(
    "change",
    [
        lambda header, _: header["members"]["arrays/weights"].update(type="|O"),
        lambda header, _: header["members"]["arrays/weights"].update(shape=[10**12, 2]),
        lambda header, _: header.update(channels=[1]),
        lambda header, _: header.update(version="1"),
        lambda _, members: members.pop("arrays/flags"),
    ],
)
def test_a_header_that_does_not_fit_is_refused(tmp_path, change):
    with pytest.raises(InputError, match="damaged"):
        read_detector(rewritten(write(tmp_path / "m"), change))


def test_a_file_that_swells_is_refused(tmp_path):
    with pytest.raises(InputError, match="expands"):
        read_detector(rewritten(write(tmp_path / "m"), lambda _, members: members.update(x=bytes(1 << 26))))


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    data, path = VERSION_1.read_bytes(), tmp_path / "m"
    for at in range(0, len(data), 7):
        for broken in (data[:at], data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :]):
            path.write_bytes(broken)
            try:
                saved = read_detector(path, case("case9"))
            except InputError:
                continue
            np.testing.assert_array_equal(saved.arrays["weights"], ARRAYS["weights"])


def test_a_pickle_is_no_model(tmp_path):
    (tmp_path / "m").write_bytes(pickle.dumps({"method": "bank"}))
    with pytest.raises(InputError, match="not a Gridsleuth model"):
        read_detector(tmp_path / "m")
