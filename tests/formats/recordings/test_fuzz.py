"""Damaged files raise nothing but `InputError`. GRIDSLEUTH_FUZZ sets the number of trials per form."""

import os
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from pmu_files import comtrade_files, plain, saved

from gridsleuth import GridsleuthWarning, InputError, read_recording, read_sequences, read_snapshots

TRIALS = int(os.environ.get("GRIDSLEUTH_FUZZ", 60))
TABLE = plain(8)
EXPORTS = Path(__file__).parent / "data"
PIECES = [
    *(
        b"",
        b",",
        b";",
        b"\t",
        b" ",
        b"\n",
        b"\r",
        b'"',
        b"'",
        b"|",
        b"\0",
        b"\xff",
        b"#",
        b"-",
        b".",
        b":",
        b"/",
    ),
    *(
        b"0",
        b"-1",
        b"nan",
        b"1e308",
        b"-1e308",
        b"1e999",
        b"9" * 30,
        b"9" * 5000,
        b"13",
        b"time",
        b"value",
        b"bus",
    ),
    *(
        "²".encode(),
        "٣".encode(),
        b"status",
        b"ms",
        b"date",
        b"Z",
        b"+99:99",
        b"1970",
        b"0001",
        b"mar",
        b"vm_4",
    ),
]
CONFIGURATION, BINARY = comtrade_files(TABLE, "BINARY")
ASCII_CONFIGURATION, ASCII = comtrade_files(TABLE, "ASCII")
MAP = "column,quantity,bus,to_bus,circuit,unit,phase,scale,shift\nvm_4,vm,7,,,kV,A,2,\nia_4_5_1,ia,1,2,1,deg,,,30\n"
PHASES = "t,VA mag,VA ang,VB mag,VB ang,I re,I im,f,stat\n" + "".join(
    f"{k / 10},1,{k}0,1,-1{2 - k}0,3,4,60,0\n" for k in range(3)
)


def read_through(*sources, **options):
    frames = read_recording(*sources, **options).read()
    assert (np.diff(frames.offsets) > 0).all()


def beside(name, content, read=read_through):
    return lambda path: (saved(path.parent, content, name), read(path))


FORMS = {
    "plain.csv": (TABLE.to_csv(index=False), read_through),
    "joined.csv": (
        PHASES,
        lambda path: read_through(path, saved(path.parent, PHASES.replace(",1,", ",2,"), "b.csv")),
    ),
    "phases.csv": (PHASES, read_through),
    "european.csv": (
        TABLE.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S,%f"),
        read_through,
    ),
    "long.csv": (
        TABLE[:3].melt("time", var_name="tag").assign(quality="Good").to_csv(index=False),
        read_through,
    ),
    "ticks.csv": (
        "pmu,ts,V mag\n1,638464464000000000,1\n2,638464464000000000,2\n1,638464464000333333,1\n",
        read_through,
    ),
    "rounded.csv": ("time,vm_1\n20:35.0,1\n20:35.0,2\n20:35.1,3\n20:35.1,4\n", read_through),
    "jsis.csv": (
        "Time,a,b\nT,VPM,VPA\ns,kV,DEG\nt,x,y\n03/19/24 12:00:00.000,1,2\n03/19/24 12:00:00.1,.,3\n",
        read_through,
    ),
    "naspi.txt": ("'Time' '4|A 135.' '5|B 135.'\n0.0  1.0 1.01\n0.1  NaN 1.02\n", read_through),
    "plain.parquet": (TABLE.to_parquet(compression=None), read_through),
    "r.cfg": (CONFIGURATION, beside("r.dat", BINARY)),
    "r.dat": (BINARY, beside("r.cfg", CONFIGURATION)),
    "text.dat": (ASCII, beside("text.cfg", ASCII_CONFIGURATION)),
    "fracsec.csv": (
        "SOC,FRACSEC,vm_1\n" + "".join(f"171049680{k // 5},{k % 5 * 144},1\n" for k in range(12)),
        read_through,
    ),
    "bunched.csv": ("time,vm_1\n" + "".join(f"{k // 5}.0{k % 5}0,1\n" for k in range(20)), read_through),
    "uneven.csv": ("time,vm_1\n" + "".join(f"{k * 4 // 10 / 10},{k}\n" for k in range(20)), read_through),
    "words.csv": (
        "time;tag;value\n15-ago-2024 10.00.00,0;vm_1;n. def.\n15-ago-2024 10.00.00,0;status_1;C0 00\n"
        "15-8月-2024 10:00:00.1;vm_1;1\n15-8月-2024 10:00:00.1;status_1;8000\n",
        lambda path: read_through(path, missing="mar"),
    ),
    "labels.csv": (
        "t,va_1 [rad],va_2 [rad],va_3 [deg],vm_1,f_1\n0,1,90,3.1,1,60\n0.1,0,91,-3.1,0,60\n",
        read_through,
    ),
    **{
        name: (b"".join((EXPORTS / name).read_bytes().splitlines(True)[:10]), read_through)
        for name in (
            "epg-layout.csv",
            "phases-r-y-b.csv",
            "four-row-header-vm-va.csv",
            "historian-viewer.csv",
        )
    },
    "map.csv": (MAP, lambda path: read_through(TABLE, channels=path)),
    "pairs.csv": ("case,state,vm_4,va_4\n1,before,1.02,3\n1,after,1.01,4\n", read_snapshots),
    "steps.csv": ("case,step,va_4\na,1,3\na,2,4\n", read_sequences),
}


def damaged(data, chance):
    for _ in range(chance.choice([1, 1, 2, 4])):
        words = [match.span() for match in re.finditer(rb"\w+|\W", data)] or [(0, 0)]
        start, end = chance.choice(words)
        other = data[slice(*chance.choice(words))]
        piece = chance.choice([chance.choice(PIECES)] * 3 + [other, chance.randbytes(end - start)])
        data = chance.choice(
            [data[:start] + piece + data[end:]] * 6 + [data[:start] + piece + data[start:], data[:end]]
        )
    return data


@pytest.mark.parametrize("name", FORMS)
def test_only_input_errors_escape(tmp_path, name):
    content, read = FORMS[name]
    content = content if isinstance(content, bytes) else content.encode()
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", GridsleuthWarning)
        read(saved(tmp_path, content, name))
        for trial in range(TRIALS):
            data = damaged(content, random.Random(f"{name} {trial}"))
            try:
                read(saved(tmp_path, data, name))
            except InputError as error:
                assert error.source and error.remedy
            except Exception as error:
                error.add_note(f"trial {trial}: {data[:600]!r}")
                raise
