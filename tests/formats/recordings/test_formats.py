import gzip
import subprocess
import sys
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from pmu_files import START, assert_same, columns_of, comtrade_files, plain, saved

from gridsleuth import GridsleuthWarning, InputError, read_recording
from gridsleuth.formats.recordings.options import MAX_COLUMNS, MAX_LINE_CHARACTERS

TABLE = plain()
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, _, BODY = TEXT.partition("\n")

FORMS = {
    "utf-16": TEXT.encode("utf-16"),
    "byte-order mark and CRLF": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "gzip": gzip.compress(TEXT.encode()),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "spaces": TEXT.replace(",", "   "),
    "numpy header": "# " + TEXT.replace(",", " "),
    "decimal comma": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal comma": TABLE.to_csv(index=False, decimal=","),
    "all quoted, with spaces": TABLE.to_csv(index=False, quoting=1).replace(",", ", "),
    "title and details": "Export of PMU data\n\nExported,2024-03-20 08:00\nRows,90\n" + TEXT,
    "padded title": "Export,,,,,,\n,,,,,,\n" + TEXT,
    "separator line": "sep=;\n" + TEXT.replace(",", ";"),
    "units row": f"{HEADER}\nUTC,pu,deg,pu,deg,pu,deg\n{BODY}",
    "separator after each row": TEXT.replace("\n", ",\n"),
    "separator after data only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "empty rows": TEXT.replace("\n", "\n\n  \n", 3) + ",,,,,,\n",
    "capitals": HEADER.upper() + "\n" + BODY,
    "pandas index": TABLE.to_csv(),
    "two exports pasted": TABLE[:40].to_csv(index=False) + TABLE[40:].to_csv(index=False),
    "remark over two lines": TABLE.assign(remark=["a,\nb"] + ["c"] * 89).to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_reads_the_same_however_it_was_saved(tmp_path, form):
    recording = read_recording(saved(tmp_path, FORMS[form], "no-extension"))
    assert_same(recording, TABLE)
    assert recording.start == START


def test_parquet_and_data_frames(tmp_path):
    TABLE.to_parquet(tmp_path / "misnamed.csv")
    for source in (tmp_path / "misnamed.csv", TABLE, TABLE.set_index("time")):
        assert_same(read_recording(source), TABLE)
    pd.testing.assert_frame_equal(read_recording(TABLE).to_frame(), TABLE, check_dtype=False)
    assert "6 columns, 90 frames" in repr(read_recording(TABLE))


def test_plain_files_do_not_import_pandas(tmp_path):
    TABLE.to_parquet(tmp_path / "a.parquet")
    code = "import sys, gridsleuth as g; [g.read_recording(p).read() for p in sys.argv[1:]]"
    code += "; print('pandas' in sys.modules)"
    command = [sys.executable, "-c", code, tmp_path / "a.parquet", saved(tmp_path, TEXT)]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == "False"


def test_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["An export"]}).to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    assert_same(read_recording(path), TABLE, seconds=6e-4)
    with pd.ExcelWriter(path, mode="a") as book:
        TABLE[:9].to_excel(book, sheet_name="More", index=False)
    with pytest.raises(InputError, match="--sheet: Notes, Data, More"):
        read_recording(path)
    assert read_recording(path, sheet="more").frame_count == 9


def test_jsis(tmp_path):
    text = "Time,Elm_V,Elm_V,Elm_F\nT,VPM,VPA,F\nsecond,kV,RAD,Hz\nTime,volts,angle,freq\n"
    text += "0,199.5,0.5,60\n0.05,.,NA,#VALUE!\n0.1,199.7,N/A,60.01\n"
    recording = read_recording(saved(tmp_path, text, "Elm_20240319_120000.csv"))
    assert (recording.file_format, recording.start) == ("JSIS-CSV", START)
    assert [(c.quantity, c.unit) for c in recording.columns] == [("vm", "kV"), ("va", ""), ("f", "")]
    expected = [[199.5, np.degrees(0.5), 60], [np.nan] * 3, [199.7, np.nan, 60.01]]
    np.testing.assert_allclose(recording.read().values, expected)
    dated = text.replace("\n0,", "\n03/04/24 12:00:00.000,").partition("\n0.05")[0]
    assert read_recording(saved(tmp_path, dated)).start == datetime(2024, 3, 4, 12)


def test_open_historian(tmp_path):
    text = '"Timestamp","[5] GPA_ELM-PM1:ABBV","[6] GPA_ELM-PA1:ABBVH","[7] GPA_ELM:ABBF","[8] GPA_ELM-DF:ABBDF"\n'
    text += "2024-03-19 12:00:00.000,299000.5,1.5,60,0\n2024-03-19 12:00:00.033,NaN,,60,0\n"
    recording = read_recording(saved(tmp_path, text))
    assert [column.quantity for column in recording.columns] == ["vm", "va", "f", ""]
    assert recording.columns[0].signal == recording.columns[1].signal


def test_open_historian_tags_and_descriptions(tmp_path):
    tags = {
        "GPA_ELM:QF": "",
        "GPA_ELM-V1_OAK_I1_500:MAG": "im",
        "GPA_ELM-V1_OAK_I1_500:ANG": "ia",
        "GPA_ELM-BUS_V2_500:MAG": "",
        "GPA_ELM-BUS_V0_500:ANG": "",
        "GPA_ELM:FREQ": "f",
    }
    text = '"Timestamp",' + ",".join(f'"[{k}] {tag}"' for k, tag in enumerate(tags))
    text += "\n" + ',"Elm ABB-521 Oak + Current Magnitude"' * len(tags)
    text += "\n03/19/2024 12:00:00.000,0,410,1.5,900,3,60\n03/19/2024 12:00:00.033,0,411,1.6,900,3,60"
    recording = read_recording(saved(tmp_path, text))
    assert [column.quantity for column in recording.columns] == list(tags.values())
    assert recording.read().values[:, 2].tolist() == [1.5, 1.6]


@pytest.mark.parametrize("layout", ["id", "key"])
def test_open_pdc(tmp_path, layout):
    long = TABLE.melt("time", var_name="name").sort_values("time", kind="stable")
    ids = {name: f"PPA:{k}" for k, name in enumerate(TABLE.columns[1:], 1)}
    if layout == "id":
        stamps = long["time"].dt.strftime("%Y-%m-%d %H:%M:%S.%f0")
        export = pd.DataFrame({"Timestamp": stamps, "ID": long["name"].map(ids), "Value": long["value"]})
    else:
        ticks = [
            (time - datetime(1, 1, 1)) // timedelta(microseconds=1) * 10
            for time in map(pd.Timestamp.to_pydatetime, long["time"])
        ]
        columns = {
            "Signal ID": long["name"].map(ids).str[4:] + "f-0a",
            "Measurement Key": long["name"].map(ids),
        }
        export = pd.DataFrame(columns | {"Timestamp": ticks, "Value": long["value"]})
    rows = [[key, *name.split("_"), "", ""][:5] for name, key in ids.items()]
    channels = pd.DataFrame(rows, columns=["column", "quantity", "bus", "to_bus", "circuit"])
    assert_same(read_recording(saved(tmp_path, export), channels=channels), TABLE)


@pytest.mark.parametrize("encoding", ["ASCII", "BINARY", "BINARY32", "FLOAT32"])
def test_comtrade_agrees_with_the_usual_library(tmp_path, encoding):
    comtrade = pytest.importorskip("comtrade")
    configuration, data = comtrade_files(TABLE, encoding)
    paths = saved(tmp_path, configuration, "r.cfg"), saved(tmp_path, data, "r.dat")
    peer = comtrade.load(*map(str, paths), use_double_precision=True)
    combined = f"--- file type: CFG ---\r\n{configuration}--- file type: DAT {encoding}: {len(data)} ---\r\n"
    for sources in (paths, paths[1:], [saved(tmp_path, combined.encode() + data, "r.cff")]):
        recording = read_recording(*sources, ignore_status=True)
        assert [(c.quantity, c.unit) for c in recording.columns[:2]] == [("vm", "kV"), ("va", "")]
        np.testing.assert_allclose(recording.read().values[:, :2].T, peer.analog)
        np.testing.assert_allclose(recording.read().offsets, peer.time, atol=1e-6)
        assert recording.start == datetime(2024, 3, 19, 17, 30, tzinfo=UTC)
    with pytest.warns(GridsleuthWarning, match="DTVLD"):
        assert np.flatnonzero(np.isnan(read_recording(paths[0]).read().values[:, 0])).tolist() == [3]


def test_comtrade_secondary_values_and_waveforms(tmp_path):
    configuration, data = comtrade_files(TABLE[:3], "FLOAT32", "1999")
    saved(tmp_path, data, "r.dat")
    secondary = read_recording(saved(tmp_path, configuration.replace("1,1,P", "3000,2,S"), "r.cfg"))
    np.testing.assert_allclose(secondary.read().values[0, :2], [204 * 1500, 10.25])
    with pytest.raises(InputError, match="waveforms sampled at 4800 Hz"):
        read_recording(saved(tmp_path, configuration.replace("deg", "A").replace("30,3", "4800,3"), "r.cfg"))


def comtrade_record(folder, analogs, counts, digitals=(), rate=0, digits=6, stamps=(0, 33333, 66667)):
    """Three frames in 16 bits. The digitals are set in the last."""
    lines = ["ELM,1,2013", f"{len(analogs) + len(digitals)},{len(analogs)}A,{len(digitals)}D"]
    lines += [f"{k},{analog},0,0,-99999,99998,1,1,P" for k, analog in enumerate(analogs, 1)]
    lines += [f"{k},{name},SF,ELM,0" for k, name in enumerate(digitals, 1)]
    lines += ["60", "1" if rate else "0", f"{rate},9999999999", *["19/03/2024,12:00:00." + "0" * digits] * 2]
    data = b""
    for k, stamp in enumerate(stamps):
        words = [*counts, *([k // 2] if digitals else [])]
        data += np.array([k + 1, stamp], "<u4").tobytes() + np.array(words).astype("<u2").tobytes()
    saved(folder, data, "r.dat")
    return saved(folder, "\r\n".join([*lines, "BINARY", "1", ""]), "r.cfg")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("flag", ["DTVLD", "SORT"])
def test_comtrade_as_open_historian_writes_it(tmp_path, flag):
    analogs = ["GPA_ELM-PM1:ABBV,Pm,ELM,Volts,5.77362", "GPA_ELM-PA1:ABBVH,Pa,ELM,Rads,0.0001"]
    path = comtrade_record(tmp_path, analogs, [50_000, -5000], [f"ELM:{flag}"])
    with pytest.warns(GridsleuthWarning, match=flag):
        values = read_recording(path).read().values
    np.testing.assert_allclose(values[:2, :2], [[288_681, np.degrees(-0.5)]] * 2)
    assert np.isnan(values[2, 1])


@pytest.mark.parametrize("phases", ["ABC", "RST", "123"])
def test_comtrade_phases_however_they_are_named(tmp_path, phases):
    analogs = [
        f"ELM:V,{phase}{part},,{unit},1" for phase in phases for part, unit in (("m", "kV"), ("a", "deg"))
    ]
    recording = read_recording(comtrade_record(tmp_path, analogs, [190, 10, 200, -110, 210, 130]))
    np.testing.assert_allclose(recording.read().values, [[200, 10]] * 3)


def test_comtrade_stamps_in_the_wrong_unit_yield_to_the_rate(tmp_path):
    analogs = ["ELM:V,Pm,,kV,1", "ELM:V,Pa,,deg,1"]
    for digits, stamps, frames in ((9, (0, 20_000, 40_000), 2), (6, (0, 20_000, 60_000), 3)):
        path = comtrade_record(tmp_path, analogs, [200, 10], rate=50, digits=digits, stamps=stamps)
        np.testing.assert_allclose(read_recording(path).read().offsets, [0, 0.02, 0.02 * frames])


def test_a_last_line_that_is_cut_short_is_left_out(tmp_path):
    with pytest.warns(GridsleuthWarning, match="line 91, the last"):
        assert_same(read_recording(saved(tmp_path, TEXT[:-25])), TABLE[:-1])


def test_thousands(tmp_path):
    for text in ('time,V mag\n0,"200,274.9"\n1,"1,234"\n', "time;V mag\n0;200.274,9\n1;1\xa0234\n"):
        assert columns_of(read_recording(saved(tmp_path, text)))["V mag"].tolist() == [200274.9, 1234]
    doubtful = saved(tmp_path, "time;vm_4\n0;1,021\n1;1,022\n")
    with pytest.raises(InputError, match="--decimal"):
        read_recording(doubtful)
    assert columns_of(read_recording(doubtful, decimal="comma"))["vm_4"].tolist() == [1.021, 1.022]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace(",10.85,", ",about 10.85,"), "line 3, column va_4: 'about 10.85' is not a number"),
        (TEXT.replace(",10.85,", ',"10,850",'), "line 3, column va_4.*--decimal"),
        (TEXT.replace(",10.85,", ",10,85,"), "line 3: the row has 8 fields"),
        (TEXT.replace(",10.85,", ","), "line 3: the row has 6 fields"),
        (TEXT + "Noon,1,2,3,4,5,6\n", "line 92, column time: 'Noon' is not a time"),
        (TEXT.replace("vm_5", "vm_4"), "two columns are named vm_4"),
        (HEADER + "\n", "no data rows"),
        (BODY, "no header row"),
        ("Dear reader, hello\nand goodbye, for now\n", "no table of readings"),
        ("function mpc = tiny\nmpc.baseMVA = 100;\nmpc.bus = [\n1 3 0;\n];\n", "a network, not a recording"),
        ("time,im_4_5_1\ns,mA\n0,3\n", "mA is not read as a unit of im"),
        (TABLE.drop(columns="time").to_csv(), "no column holds the time"),
        (b"PAR1" + bytes(100), "Parquet file is damaged"),
        (bytes(range(256)) * 20, "not a table in a known format"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "Save it as .xlsx"),
        ("time," + ",".join(f"c{k}" for k in range(MAX_COLUMNS + 1)) + "\n", "limit of 50,000"),
        ("x" * (MAX_LINE_CHARACTERS + 9), "characters in a line"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_refusals_name_the_place_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_recording(saved(tmp_path, content))


def test_a_workbook_that_expands_absurdly_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(40 << 20))
    with pytest.raises(InputError, match="expands more than"):
        read_recording(tmp_path / "bomb.xlsx")


def test_channels_beside_a_column_named_value_are_still_a_wide_table():
    assert len(read_recording(TABLE.assign(value=1.0, type="x")).columns) == 7
