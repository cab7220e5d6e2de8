import numpy as np
import pandas as pd
import pytest
from pmu_files import assert_same, columns_of, plain, saved

from gridsleuth import GridsleuthWarning, InputError, read_network, read_recording
from gridsleuth.formats.recordings.headers import interpret
from gridsleuth.formats.recordings.table import Field

TABLE = plain()
KV = 135  # of every bus of case30
AMPERES = 100e3 / (np.sqrt(3) * KV)
pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")


@pytest.fixture(scope="module")
def network():
    return read_network("case30")


def channel_map(*rows):
    names = ["column", "quantity", "bus", "to_bus", "circuit", "unit", "phase", "shift"]
    return pd.DataFrame([dict(zip(names, row.split(","), strict=False)) for row in rows])


@pytest.mark.parametrize(
    ("headers", "quantities"),
    [
        ("VoltageMag|VOLTAGEANG|current mag|Current_Angle|Frequency|DFDT", "vm va im ia f -"),
        ("v_elm_m|v_elm_a|i_elm_oak_m|i_elm_oak_a|f|locked|error", "vm va im ia f locked error"),
        ("ELM.VPM|ELM.VPA|ELM.IPHM|ELM.IPHA|ELM:FREQ|ELM:STAT", "vm va im ia f status"),
        ("Real Voltage|Imag. Voltage|I_re|I_im|Real Power|Apparent Power", "vr vi ir ii p -"),
        ("Vmag|Vang|Imag|Iang", "vm va im ia"),
        ("VAM|VAA|VBM|VBA", "vm va vm va"),
        ("Va|Vb|Vc", "vm vm vm"),
        ("Elm (kV)|Elm (deg)|Elm-Oak [A]|Elm-Oak [deg]|Elm [MW]|Elm [MVAr]", "vm va im ia p q"),
        ("ANGL 7[G 20.0]1|ANGL 7 [G 20.0]|Rotor angle|Breaker status|Temperature", "- va - - -"),
    ],
)
def test_what_headers_mean(headers, quantities):
    signals = interpret([Field(name) for name in headers.split("|")], "x.csv")
    assert " ".join(signal.quantity or "-" for signal in signals) == quantities


def test_only_a_header_that_is_nothing_but_a_bus_is_placed():
    plain_bus, busbar = interpret(
        [Field("Bus 4 Voltage Magnitude"), Field("Elm Bus 4 Voltage Magnitude")], ""
    )
    assert (plain_bus.place.bus, busbar.place) == (4, None)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        ("kV", KV),
        ("kV", KV / 3**0.5),
        ("V", KV * 1e3),
        ("", KV * 1e3 / 3**0.5),
        ("kV L-N", KV / 3**0.5),
        ("pu", 1),
    ],
)
def test_units_become_per_unit(network, unit, factor):
    table = pd.DataFrame(
        {"time": TABLE["time"], "a": TABLE["vm_4"] * factor, "b": TABLE["im_4_5_1"] * AMPERES}
    )
    found = columns_of(
        read_recording(table, channels=channel_map(f"a,vm,4,,,{unit}", "b,im,4,6,,A")).on(network)
    )
    np.testing.assert_allclose(found["vm_4"], TABLE["vm_4"])
    np.testing.assert_allclose(found["im_4_6_1"], TABLE["im_4_5_1"])


def test_the_unit_waits_for_a_pmu_that_starts_dead(network, monkeypatch):
    monkeypatch.setattr("gridsleuth.formats.recordings.options.BLOCK_ROWS", 16)
    table = pd.DataFrame({"time": TABLE["time"], "Bus 4 voltage": np.where(np.arange(90) < 40, 0, KV * 1.0)})
    assert columns_of(read_recording(table).on(network))["vm_4"][-1] == pytest.approx(1)


def test_placing_on_a_network(network, tmp_path):
    with pytest.raises(
        InputError, match=r"channel im_4_5_1: the network has no circuit 1 between buses 4 and 5"
    ):
        read_recording(TABLE).on(network)
    with pytest.raises(InputError, match=r"no column is a channel.*--draft-map"):
        read_recording(TABLE[["time"]].assign(x=1.0)).on(network)
    with pytest.raises(InputError, match="do not fit a bus of 135 kV"):
        read_recording(TABLE[["time"]].assign(vm_4=345.0)).on(network)
    text = "'Time' '4|A 135.|6|B 135.|1 ' '4|A 135.|5|C 135.|1 '\n0 0.5 0.6\n0.1 0.5 0.6\n"
    with pytest.warns(GridsleuthWarning, match="network lacks: im_4_5_1"):
        placed = read_recording(saved(tmp_path, text, "LinCurMag.txt")).on(network)
    assert [column.name for column in placed.columns] == ["im_4_6_1"]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("rectangular", [False, True])
def test_three_phases_give_the_positive_sequence(order, rectangular):
    positive = (TABLE["vm_4"] * np.exp(1j * np.radians(TABLE["va_4"]))).to_numpy()
    table = TABLE[["time"]].copy()
    for k, phase in enumerate("ABC"):
        turn = np.exp(-2j * np.pi / 3 * k * order)
        phasor = positive * turn + 0.03j / turn + 0.02
        parts = {"real": phasor.real, "imag": phasor.imag}
        parts = parts if rectangular else {"mag": abs(phasor), "angle": np.angle(phasor)}
        table = table.assign(**{f"Bus 4 V{phase} {part}": values for part, values in parts.items()})
    assert_same(read_recording(table), TABLE[["time", "vm_4", "va_4"]])


def test_stations_a_and_b_are_not_phases():
    table = TABLE.iloc[:, :5].set_axis(
        ["time", "Site A V mag", "Site A V ang", "Site B V mag", "Site B V ang"], axis=1
    )
    assert_same(read_recording(table), table)


def test_a_mapped_phase_is_turned_and_a_shift_is_added():
    table = TABLE[["time", "va_4", "va_5"]]
    found = columns_of(read_recording(table, channels=channel_map("va_4,va,7,,,,B,", "va_5,va,8,,,,,-30")))
    np.testing.assert_allclose(np.exp(1j * np.radians(found["va_7"] - TABLE["va_4"] - 120)), 1)
    np.testing.assert_allclose(found["va_8"], TABLE["va_5"] - 30)


def test_radians_are_told_by_their_wrap_or_by_the_frequency():
    long = plain(600)
    radians = np.radians(long["va_4"])
    wrapped = long[["time"]].assign(angle=np.angle(np.exp(1j * radians)))
    assert columns_of(read_recording(wrapped))["angle"][1] == pytest.approx(long["va_4"][1])
    unwrapped = long[["time"]].assign(angle=radians + 20, frequency=60.05)
    assert np.diff(columns_of(read_recording(unwrapped))["angle"])[0] == pytest.approx(0.6)
    with pytest.raises(InputError, match="--angle-unit"):
        read_recording(wrapped[:30])
    with pytest.raises(InputError, match="should be degrees"):
        read_recording(wrapped.rename(columns={"angle": "va_4"}))
    assert columns_of(read_recording(wrapped[:30], angle_unit="deg"))["angle"][0] == radians[0]


def test_status_words_touch_only_their_own_pmu():
    words = ["0x8000", "0x2000", "0x0800"] + ["0"] * 87
    found = columns_of(read_recording(TABLE.assign(status_4=words)))
    missing = {name: np.flatnonzero(np.isnan(values)).tolist() for name, values in found.items()}
    assert missing == {
        "vm_4": [0],
        "va_4": [0, 1],
        "im_4_5_1": [0],
        "ia_4_5_1": [0, 1],
        "vm_5": [],
        "va_5": [],
    }
    assert_same(read_recording(TABLE.assign(status_4=words), ignore_status=True), TABLE)


def test_each_files_status_is_its_own(tmp_path):
    one = saved(tmp_path, TABLE[["time", "vm_4"]].assign(Status=["Bad"] + ["Good"] * 89), "one.csv")
    other = saved(tmp_path, TABLE[["time", "vm_5"]].assign(Status="Good"), "other.csv")
    assert np.isnan(read_recording(one, other).read().values).sum(axis=0).tolist() == [1, 0]


def test_quality_in_a_long_table():
    long = TABLE.melt("time", var_name="tag").assign(quality="Good")
    long.loc[1, "quality"] = "Bad"
    assert np.argwhere(np.isnan(read_recording(long).read().values)).tolist() == [[1, 0]]


def test_a_dead_pmu_is_missing_but_a_dead_bus_is_a_reading():
    table = TABLE.assign(f_4=60.0, f_5=60.0)
    table.loc[:9, ["vm_4", "va_4", "im_4_5_1", "f_4"]] = [0, 0, 0, 65.536]
    table.loc[50:, ["vm_5", "f_5"]] = [2e-4, 47.0]
    table.loc[60:, "im_4_5_1"] = 0
    table.loc[20, "va_5"] = -9999
    recording = read_recording(table)
    missing = {name: int(np.isnan(values).sum()) for name, values in columns_of(recording).items()}
    assert missing == dict.fromkeys(["vm_4", "va_4", "im_4_5_1", "ia_4_5_1", "f_4"], 10) | {
        "vm_5": 0,
        "va_5": 1,
        "f_5": 0,
    }
    assert any("f_4 is dead" in note for note in recording.late_notes)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["vm_4,volts,4"], "row 1: 'volts' is not a quantity"),
        (["vm_4,vm,four"], "not a bus number"),
        (["vm_4,vm,4,,,A"], "'A' is not a unit of vm"),
        (["vm_4,im,4"], "needs a to_bus"),
        (["vm_4,vm,5"], "vm_4 and vm_5 are both vm_5"),
        (["vm_4,vm,6", "VM_4,vm,7"], "already mapped in row 1"),
        (["nothing,vm,4"], "none of its columns"),
    ],
)
def test_faults_in_a_channel_map(rows, message):
    with pytest.raises(InputError, match=message):
        read_recording(TABLE, channels=channel_map(*rows))
