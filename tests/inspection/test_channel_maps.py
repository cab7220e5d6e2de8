"""Drafting and checking, on readings from PYPOWER's power flow."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pypower.api import case30, ppoption, runpf

from gridsleuth import check_channels, draft_map, read_network, read_recording, write_table

PMUS = (2, 6, 12, 15, 27)
KV = 135
AMPERES = 100e3 / (np.sqrt(3) * KV)
pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")


@pytest.fixture(scope="module")
def solved():
    case = case30()
    case["bus"][:, 2:4] *= 1.5
    return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]


@pytest.fixture(scope="module")
def network(solved):
    network = read_network(solved)
    names = {2: "ELM 135", 4: "ROUND MT", 6: "GLENWOOD", 8: "OAK", 12: "PINE", 13: "PINE", 15: "=ASH"}
    kv = np.where(network.buses.number == 13, 20.0, KV)
    names = [names.get(number, "") for number in network.buses.number]
    return replace(network, buses=replace(network.buses, name=names, base_kv=kv))


@pytest.fixture(scope="module")
def table(solved):
    seconds = np.arange(60) / 30
    spin = np.exp(1j * np.radians(170 + 15 * seconds))
    voltage = {int(row[0]): row[7] * np.exp(1j * np.radians(row[8])) for row in solved["bus"]}
    phasors = {f"v{{}}_{bus}": voltage[bus] for bus in PMUS}
    for row in solved["branch"]:
        for near, far, power in (
            (row[0], row[1], row[13] + 1j * row[14]),
            (row[1], row[0], row[15] + 1j * row[16]),
        ):
            if near in PMUS:
                phasors[f"i{{}}_{near:.0f}_{far:.0f}_1"] = np.conj(power / 100 / voltage[near])
    columns = {"time": seconds}
    for name, phasor in phasors.items():
        columns[name.format("m")], columns[name.format("a")] = (
            abs(phasor),
            np.degrees(np.angle(phasor * spin)),
        )
    return pd.DataFrame(columns)


def found(table, network, **options):
    return [(p.channel, p.kind) for p in check_channels(read_recording(table, **options), network)]


def test_a_right_map_raises_no_doubt(table, network):
    assert found(table, network) == []


@pytest.mark.parametrize(
    ("channel", "factor", "shift", "kind"),
    [
        ("vm_6", 3**0.5, 0, "root-three"),
        ("vm_6", 3**-0.5, 0, "root-three"),
        ("va_12", 1, 30, "offset-30"),
        ("va_2", 1, -120, "offset-120"),
        ("va_15", 1, 70, "wrong-bus"),
        ("vm_15", 345, 0, "wrong-bus"),
        ("ia_6_8_1", 1, 180, "reversed"),
        ("ia_6_8_1", 1, -30, "offset-30"),
        ("ia_2_6_1", 1, 120, "offset-120"),
        ("im_2_6_1", 3**0.5, 0, "root-three"),
        ("im_2_6_1", 5, 0, "wrong-branch"),
    ],
)
def test_each_slip_is_named_and_nothing_else(table, network, channel, factor, shift, kind):
    assert found(table.assign(**{channel: table[channel] * factor + shift}), network) == [(channel, kind)]


def test_the_advised_shift_mends_the_slip(table, network):
    wrong = table.assign(va_12=table["va_12"] + 30)
    assert "shift of -30" in check_channels(read_recording(wrong), network)[0].message
    mended = pd.DataFrame([{"column": "va_12", "quantity": "va", "bus": 12, "shift": -30}])
    assert found(wrong, network, channels=mended) == []


def test_a_draft_places_what_names_and_sizes_settle_and_marks_the_rest(table, network, tmp_path):
    volts = KV * 1e3 / np.sqrt(3)
    export = pd.DataFrame(
        {
            "time": table["time"],
            "ELM_135KV:V mag": table["vm_2"] * volts,
            "ELM_135KV:V ang": table["va_2"],
            "Glenw-RoundMt I mag": table["im_6_4_1"] * AMPERES,
            "Glenw-RoundMt I ang": table["ia_6_4_1"],
            "Pine voltage": table["vm_12"] * KV,
            "=Ash frequency": 60.04,
            "Birch voltage": table["vm_27"] * volts,
            "Oak voltage": 345.0,
            "Elm-Oak current": 100.0,
            "Temperature": 20.0,
        }
    )
    draft = draft_map(read_recording(export), network)
    places = [(row.bus, row.to_bus, row.unit) for row in draft.rows[:6]]
    assert places == [
        ("2", "", "V-LN"),
        ("2", "", "deg"),
        ("6", "4", "A"),
        ("6", "4", "deg"),
        ("12", "", "kV-LL"),
        ("15", "", ""),
    ]
    assert [(row.bus, row.note[:8]) for row in draft.rows[6:]] == [("", "UNPLACED")] * 4
    write_table(draft.to_frame(), tmp_path / "map.csv")
    mapped = read_recording(export, channels=tmp_path / "map.csv").on(network).to_frame()
    assert list(mapped.columns) == ["time", "vm_2", "va_2", "im_6_4_1", "ia_6_4_1", "vm_12", "f_15"]
    pd.testing.assert_frame_equal(mapped.iloc[:, :6], table[mapped.columns[:6]], atol=1e-6)


def test_a_draft_of_three_phases_reads_back(table, network):
    export = table[["time"]].copy()
    for k, phase in enumerate("ABC"):
        export[f"Elm V{phase} mag"], export[f"Elm V{phase} ang"] = table["vm_2"], table["va_2"] - 120 * k
    draft = draft_map(read_recording(export), network).to_frame()
    mapped = read_recording(export, channels=draft).on(network).to_frame()
    pd.testing.assert_frame_equal(mapped, table[["time", "vm_2", "va_2"]], atol=1e-6)
