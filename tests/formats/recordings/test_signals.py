import warnings

import numpy as np
import pandas as pd
import pytest
from pmu_files import assert_same, columns_of, plain, saved

from gridsleuth import GridsleuthWarning, InputError, read_network, read_recording, read_snapshots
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


@pytest.mark.parametrize(
    ("headers", "meanings"),
    [
        ("UR mag|US mag|UT mag|IR mag|IS mag|IT mag", "vmA vmB vmC imA imB imC"),
        ("V Red Angle|V Yellow Angle|V Blue Angle", "vaA vaB vaC"),
        ("VRM|VRA|VYM|VYA|VBM|VBA", "vmA vaA vmB vaB vmC vaC"),
        ("Elm R Phase Current|Elm Y Phase Current|Elm B Phase Current", "imA imB imC"),
        ("UL1 RMS|IL1 RMS|IL2 RMS", "vmA imA imB"),
        ("VR|VI|IR|II", "vr vi ir ii"),
        ("Elm_I1_IM|Elm_I1_IA|Elm_IA_IM|Elm_IA_IA", "im ia imA iaA"),
        ("Elm.I1.RE|Elm.I1.IM", "ir ii"),
        ("Elm.Bus.VA|Elm.Bus.VB|Elm.Bus.VC", "vmA vmB vmC"),
        ("Elm.Bus +SV.VM|Elm.Bus -SV.VM|Elm.Bus 0SV.VM", "vm+ - -"),
        ("Station V Current Magnitude|Phase I Voltage|Unit U Mag (kA)", "im vm im"),
        ("IY Magnitude|IAWPM Magnitude|Strom Elm|Elm Amps", "im im im im"),
        ("IX Magnitude|Feeder 2 Magnitude|Line 4-5 Magnitude|Elm Magnitude", "- - - vm"),
        ("Strom Lake V mag|Elm:S 1 Voltage Magnitude", "vm vm"),
        ("Voltage (A)|Voltage (B)", "vm vmB"),
    ],
)
def test_phases_and_currents_under_other_names(headers, meanings):
    signals = interpret([Field(name) for name in headers.split("|")], "x.csv")
    assert " ".join(s.quantity + s.phase if s.quantity else "-" for s in signals) == meanings


def test_the_files_name_says_that_magnitudes_are_currents():
    assert interpret([Field("Elm magnitude")], "line_currents.csv")[0].quantity == "im"


def test_phases_r_y_and_b_in_a_long_table():
    parts = [
        TABLE[["time"]].assign(bus=4, phase=phase, vm=TABLE["vm_4"], va=TABLE["va_4"] - 120 * k)
        for k, phase in enumerate("RYB")
    ]
    assert_same(read_recording(pd.concat(parts)), TABLE[["time", "vm_4", "va_4"]])


def test_a_row_of_types_in_words(tmp_path):
    text = "Time,Ch1,Ch2,Ch3\n,Voltage Magnitude,Current Magnitude,Frequency\n0,1,2,60\n0.1,1,2,60\n"
    assert [c.quantity for c in read_recording(saved(tmp_path, text)).columns] == ["vm", "im", "f"]


def test_labels_that_the_angles_contradict():
    long = plain(600)
    degrees, radians = long["va_4"], np.radians(long["va_4"])

    def read(label, values, **options):
        table = long[["time"]].assign(**{f"va_4 [{label}]": values}, **options.pop("beside", {}))
        recording = read_recording(table, **options)
        return columns_of(recording)["va_4"][1], " ".join(recording.late_notes)

    right = pytest.approx(degrees[1])
    for label, values, beside in (
        ("rad", (degrees + 180) % 360 - 180, {}),
        ("deg", np.angle(np.exp(1j * radians)), {}),
        ("rad", degrees, {"f_4": 60.05}),
    ):
        value, note = read(label, values, beside=beside)
        assert (value, "but their values are" in note) == (right, True)
    assert read("rad", radians, beside={"f_4": 60.05}) == (right, "")
    assert read("deg", degrees) == (right, "")
    assert read("rad", radians)[0] == right  # unwrapped
    with pytest.raises(InputError, match="--angle-unit"):
        read("rad", degrees)
    assert read("rad", degrees, angle_unit="deg")[0] == right
    # The option is for the column with no label, and leaves a sound label alone.
    assert read("rad", radians, angle_unit="deg", beside={"Elm angle": 1.0, "f_4": 60.05})[0] == right


@pytest.mark.parametrize(
    ("header", "value", "told"),
    [
        ("vm_4 [V]", KV, "kV-LL"),
        ("vm_4 [kV]", 1.0, "pu"),
        ("vm_4 [kV-LN]", KV, "kV-LL"),
        ("im_4_6_1 [kA]", 410, "A"),
    ],
)
def test_a_size_that_contradicts_its_label(network, header, value, told):
    with pytest.warns(GridsleuthWarning, match=f"suggests {told}:"):
        read_recording(TABLE[["time"]].assign(**{header: value})).on(network)


@pytest.mark.parametrize(
    "words",
    [
        *("0000|8000|2000", "0000|C000|2000", "00 00|80 00|20 00", "0x00 0x00|0x80 0x00|0x20 0x00"),
        *("0|8E00|2000", "0h|8000h|2000h", "00000000|00008000|00002000", "0000 0000|0000 8000|0000 2000"),
        *("0|8000|2000", "0|32768|8192", "00000|32768|08192", "0|-32768|8240", "0.0|32768.0|8192.0"),
        "0|32,768|8,192",
        "0000 0000 0000 0000|1000 0000 0000 0000|0010 0000 0000 0000",
    ],
)
@pytest.mark.parametrize("is_long", [False, True])
def test_however_status_words_are_written(tmp_path, monkeypatch, words, is_long):
    monkeypatch.setattr("gridsleuth.formats.recordings.delimited.BLOCK_ROWS", 16)
    good, bad, untimed = words.split("|")
    table = TABLE.iloc[:, :3].assign(status_4=[good] * 40 + [untimed] + [good] * 40 + [bad] + [good] * 8)
    found = columns_of(read_recording(saved(tmp_path, table.melt("time") if is_long else table)))
    assert [np.flatnonzero(np.isnan(values)).tolist() for values in found.values()] == [[81], [40, 81]]


def test_status_words_that_may_be_either():
    table = TABLE.iloc[:, :2].assign(status_4=[8000] + [0] * 89)
    with pytest.warns(
        GridsleuthWarning, match="taken to be hexadecimal; if not, give --status-words decimal"
    ):
        assert np.isnan(read_recording(table).read().values[0, 0])
    assert not np.isnan(read_recording(table, status_words="decimal").read().values).any()


@pytest.mark.parametrize(
    ("flag", "own", "others"),
    [
        ("Elm PMU Status", "Elm Bus 1 Voltage", "Oak Bus 1 Voltage"),
        ("Status Elm", "Acme North Elm Voltage", "Acme North Oak Elm Current"),
        ("Elm Status", "Elm Voltage", "Elm Creek Voltage|Elm Creek Status"),
        ("Elm.Status.ST", "Elm.Bus.VM", "Elm Creek.Bus.VM"),
        ("ELM:ABBS Elm Status Flags", "ELM-PM2:ABBV Elm Bus Voltage", "ELM_2-PM1:ABBV Elm Two Voltage"),
        ("Bus 4 Status", "vm_4", "vm_5"),
    ],
)
def test_a_status_column_finds_its_pmu_by_name(flag, own, others):
    rest = {name: 0 if "Status" in name else 1.0 for name in others.split("|")}
    table = TABLE[["time"]].assign(**{flag: [0x8000] + [0] * 89, own: 1.0}, **rest)
    assert [name for name, values in columns_of(read_recording(table)).items() if np.isnan(values[0])] == [
        own
    ]


def test_zeros_are_lost_frames_only_where_the_whole_pmu_has_them():
    table = TABLE.copy()
    table.loc[3, ["vm_4", "va_4", "im_4_5_1", "ia_4_5_1"]] = 0
    table.loc[5, ["im_4_5_1", "ia_4_5_1"]] = 0
    table.loc[7, ["vm_4", "va_4"]] = 0
    assert np.argwhere(np.isnan(read_recording(table).read().values)).tolist() == [
        [3, k] for k in (0, 1, 4, 5)
    ]
    assert_same(read_recording(table, ignore_status=True), table)
    (pair,) = read_snapshots(pd.DataFrame({"state": ["before", "after"], "vm_4": [1.0, 0], "va_4": [3.0, 0]}))
    assert pair.after == {"vm_4": 0, "va_4": 0}


def test_words_for_no_reading(tmp_path, run):
    words = "Configure|Unit Down|Arc Off-line|OVER RANGE|n. def.|Non Numérique|NeuN|не число|NaN (非数値)|#NV|#¡VALOR!"
    words = [
        *words.split("|"),
        "-nan(ind)",
        "-1.#IND00",
        "[-11059] No Good Data For Calculation",
        "+unendlich",
    ]
    table = TABLE.astype({"vm_4": str})
    table.loc[: len(words) - 1, "vm_4"] = words
    assert np.isnan(read_recording(saved(tmp_path, table)).read().values).sum() == len(words)
    table.loc[50, "vm_4"] = "Site State"
    code, _, error = run("inspect", saved(tmp_path, table))
    assert (code, "line 52" in error, "--missing" in error) == (2, True, True)
    assert run("inspect", saved(tmp_path, table), "--missing", "site state")[0] == 0
    assert np.isnan(read_recording(table, missing="Site State").read().values).sum() == len(words) + 1


def test_columns_that_a_map_leaves_blank_draw_no_warning(network):
    table = TABLE.iloc[:, :5].set_axis(["time", "Elm V mag", "Elm V ang", "Oak V mag", "Heat"], axis=1)
    rows = ["Elm V mag,vm,4", "Elm V ang,va,4", "Oak V mag,vm,", "Heat,ignore,"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(read_recording(table, channels=channel_map(*rows)).on(network).columns) == 2
    with pytest.warns(GridsleuthWarning, match="name no channel: Heat$"):
        read_recording(table, channels=channel_map(*rows[:3])).on(network)
