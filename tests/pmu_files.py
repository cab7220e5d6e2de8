"""Small recordings with known content, to be written in many forms."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-03-19 12:00:00")


def plain(frames=90, rate=30):
    """Two buses and a current, 0.05 Hz above nominal."""
    seconds = np.arange(frames) / rate
    drift = 18 * seconds
    return pd.DataFrame(
        {
            "time": START + pd.to_timedelta(np.rint(seconds * 1e6), "us"),
            "vm_4": (1.02 + 1e-4 * np.sin(7 * seconds)).round(6),
            "va_4": (10.25 + drift).round(4),
            "vm_5": (0.98 + 1e-4 * np.cos(5 * seconds)).round(6),
            "va_5": (7.5 + drift).round(4),
            "im_4_5_1": (0.6 + 1e-3 * np.sin(3 * seconds)).round(6),
            "ia_4_5_1": (-20.125 + drift).round(4),
        }
    )


def saved(folder, content, name="recording.csv", **options):
    path = folder / name
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False, lineterminator="\n", **options)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def columns_of(recording):
    return dict(zip((column.name for column in recording.columns), recording.read().values.T, strict=True))


def assert_same(recording, table, seconds=1e-6):
    found = columns_of(recording)
    assert set(found) == set(table.columns) - {"time"}
    for name, values in found.items():
        np.testing.assert_allclose(values, table[name], atol=1e-9, err_msg=name)
    elapsed = (table["time"] - table["time"].iloc[0]).dt.total_seconds()
    np.testing.assert_allclose(recording.read().offsets, elapsed, atol=seconds)


def comtrade_files(table, encoding, revision="2013"):
    """The configuration and data of a record with bus 4's voltage, whose fourth frame is flagged invalid."""
    gains = (1, 1) if encoding == "FLOAT32" else (0.01, 0.01)
    counts = np.column_stack([table["vm_4"] * 200 / gains[0], table["va_4"] / gains[1]])
    counts = counts if encoding == "FLOAT32" else np.rint(counts).astype(int)
    stamps = np.rint((table["time"] - START).dt.total_seconds() * 1e6).astype(int)
    lines = [
        f"ELM,1,{revision}",
        "4,2A,2D",
        f"1,ELM:V1,Pm,,kV,{gains[0]},0,0,-32767,32767,1,1,P",
        f"2,ELM:V1,Pa,,deg,{gains[1]},0,0,-32767,32767,1,1,P",
        "1,TQ_CNT0,T0,,0",
        "2,ELM:DTVLD,SF,,0",
        *(
            "60",
            "1",
            f"30,{len(table)}",
            "19/03/2024,12:00:00.000000",
            "19/03/2024,12:00:01.000000",
            encoding,
            "1",
        ),
        *(("-5h30,-5h30", "0,0") if revision == "2013" else ()),
    ]
    invalid = (np.arange(len(table)) == 3).astype(int)
    if encoding == "ASCII":
        rows = zip(stamps, counts, invalid, strict=True)
        data = "".join(f"{k},{t},{m},{a},0,{bad}\r\n" for k, (t, (m, a), bad) in enumerate(rows, 1)).encode()
    else:
        kind = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}[encoding]
        packed = np.zeros(len(table), [("n", "<u4"), ("t", "<u4"), ("a", kind, 2), ("d", "<u2")])
        packed["n"], packed["t"], packed["a"], packed["d"] = (
            np.arange(len(table)) + 1,
            stamps,
            counts,
            2 * invalid,
        )
        data = packed.tobytes()
    return "\r\n".join(lines) + "\r\n", data
