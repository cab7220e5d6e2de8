from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pmu_files import START, assert_same, columns_of, plain, saved

from gridsleuth import GridsleuthWarning, InputError, read_recording
from gridsleuth.formats.recordings import options, ordering

TABLE = plain()
MICROSECONDS = TABLE["time"].astype("datetime64[us]").astype("int64")
quiet = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")


def stamped(pattern, table=TABLE):
    return table.assign(time=table["time"].dt.strftime(pattern))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%m/%d/%y %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d-%b-%Y %H:%M:%S.%f",
        "%a, %d %B %Y %H:%M:%S.%f",
        "%b %d, %Y %H:%M:%S.%f",
        "%Y%m%dT%H%M%S.%f",
    ],
)
def test_local_dates(tmp_path, pattern):
    recording = read_recording(saved(tmp_path, stamped(pattern)))
    assert recording.start == START
    assert_same(recording, TABLE)


@pytest.mark.parametrize(
    ("zone", "hour"), [("Z", 12), ("+02:00", 10), ("-0500", 17), (" UTC", 12), (" PST", 20)]
)
def test_zones(tmp_path, zone, hour):
    recording = read_recording(saved(tmp_path, stamped(f"%Y-%m-%d %H:%M:%S.%f{zone}")))
    assert recording.start == datetime(2024, 3, 19, hour, tzinfo=UTC)
    assert recording.start.hour == 12


@pytest.mark.parametrize(
    ("times", "precision"),
    [
        (MICROSECONDS / 1e6, 1e-6),
        (MICROSECONDS // 1000, 1e-3),
        (MICROSECONDS, 1e-6),
        (MICROSECONDS * 1000, 1e-6),
        (MICROSECONDS * 10 + 621_355_968_000_000_000, 1e-6),
        (MICROSECONDS / 86400e6 + 25569, 1e-4),
    ],
)
def test_counts_from_an_epoch(tmp_path, times, precision):
    recording = read_recording(saved(tmp_path, TABLE.assign(time=times)))
    assert recording.start.replace(tzinfo=None) == START
    assert_same(recording, TABLE, precision)


def test_relative_times(tmp_path):
    elapsed = MICROSECONDS - MICROSECONDS[0]
    assert read_recording(TABLE.assign(time=elapsed / 1e6 - 1)).start is None
    milliseconds = TABLE.assign(time=elapsed / 1e3)
    with pytest.raises(InputError, match="--time-unit"):
        read_recording(milliseconds)
    assert_same(read_recording(milliseconds, time_unit="ms"), TABLE)
    assert_same(read_recording(milliseconds.rename(columns={"time": "Time (ms)"})), TABLE)


def test_date_and_fraction_in_columns_of_their_own(tmp_path):
    table = stamped("%H:%M:%S").assign(Date="19.03.2024", Milliseconds=MICROSECONDS % 10**6 // 1000)
    recording = read_recording(saved(tmp_path, table))
    assert recording.start == START
    assert_same(recording, TABLE, 1e-3)


def test_an_ambiguous_date_is_asked_about_unless_midnight_settles_it(tmp_path):
    text = "time,vm_1\n03/04/2024 23:59:59.9,1\n"
    with pytest.raises(InputError, match="--date-order"):
        read_recording(saved(tmp_path, text))
    assert read_recording(saved(tmp_path, text), date_order="dmy").start.month == 4
    assert read_recording(saved(tmp_path, text + "03/05/2024 00:00:00.0,1\n")).start.month == 3


def test_times_with_no_date_run_on_past_the_hour(tmp_path):
    recording = read_recording(saved(tmp_path, "time,vm_1\n59:59.8,1\n59:59.9,1\n00:00.0,1\n"))
    np.testing.assert_allclose(recording.read().offsets, [0, 0.1, 0.2])


def test_the_end_of_summer_time(tmp_path):
    rows = [f"2024-10-27 {time},{k}\n" for k, time in enumerate(["02:59:59.8", "02:59:59.9", "02:00:00.0"])]
    with pytest.warns(GridsleuthWarning, match="summer time"):
        frames = read_recording(saved(tmp_path, "time,va_1\n" + "".join(rows))).read()
    np.testing.assert_allclose(np.column_stack([frames.offsets, frames.values]), [[0, 0], [0.1, 1], [0.2, 2]])


def test_times_rounded_to_seconds_are_spread():
    table = plain(150)[10:]
    with pytest.warns(GridsleuthWarning, match="rounded to 1 s"):
        assert_same(read_recording(table.assign(time=table["time"].dt.floor("s"))), table, 2e-6)


def test_two_pmus_with_no_key_are_not_taken_for_rounded_times():
    table = plain(rate=10)
    mixed = pd.concat([table, table.assign(vm_4=table["vm_4"] + 0.03)]).sort_values("time", kind="stable")
    with pytest.raises(InputError, match="share each time"):
        read_recording(mixed)


def test_rows_stamped_1970_are_left_out_unless_all_are():
    table = TABLE.copy()
    table.loc[[0, 7], "time"] = pd.Timestamp(0)
    with pytest.warns(GridsleuthWarning, match="2 rows with no time or stamped 1970"):
        assert_same(read_recording(table), TABLE.drop([0, 7]))
    assert_same(read_recording(TABLE.assign(time=TABLE["time"] - START + pd.Timestamp(0))), TABLE)


@quiet
@given(st.integers(0, 2**32), st.sampled_from([3, 40, 10_000]), st.booleans(), st.booleans())
def test_any_order_with_gaps_and_repeats_reads_as_sorted(seed, reach, on_disk, is_long):
    random = np.random.default_rng(seed)
    table = plain(400).drop(range(100, 200))
    rows = table.melt("time", var_name="tag") if is_long else table
    rows = pd.concat([rows, rows.sample(20, random_state=random)]).sort_values("time", kind="stable")
    rows = rows.iloc[np.argsort(np.arange(len(rows)) + reach * random.random(len(rows)))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(options, "BLOCK_ROWS", 64)
        patch.setattr(ordering, "HELD_CELLS", 500 if on_disk else 10**9)
        assert_same(read_recording(rows), table)


def test_consecutive_files_that_share_a_row(tmp_path):
    saved(tmp_path, TABLE[44:], "a[1].csv")
    saved(tmp_path, TABLE[:45], "b.csv")
    assert_same(read_recording(tmp_path / "*.csv"), TABLE)


def test_files_per_pmu_with_differently_rounded_times(tmp_path):
    one = saved(tmp_path, TABLE[["time", "vm_4", "va_4"]], "one.csv")
    rest = TABLE.drop(columns=["vm_4", "va_4"])
    other = saved(tmp_path, rest.assign(time=rest["time"].dt.round("ms")), "other.csv")
    assert_same(read_recording([one, other]), TABLE, 1e-3)


def test_files_with_the_same_headers_are_named_apart_only_if_they_differ(tmp_path):
    for station, bus in (("elm", 4), ("oak", 5)):
        table = TABLE[["time", f"vm_{bus}", f"va_{bus}"]].set_axis(["time", "V mag", "V angle"], axis=1)
        saved(tmp_path, table[:60], f"pmu_{station}_120000.csv")
        saved(tmp_path, table[60:], f"pmu_{station}_120002.csv")
    found = columns_of(read_recording(tmp_path / "pmu*"))
    assert set(found) == {"elm:V mag", "elm:V angle", "oak:V mag", "oak:V angle"}
    np.testing.assert_allclose(found["oak:V angle"], TABLE["va_5"])
    overlapping = saved(tmp_path, table[:70], "x.csv"), saved(tmp_path, table[20:], "y.csv")
    np.testing.assert_allclose(columns_of(read_recording(*overlapping))["V mag"], TABLE["vm_5"])


def test_two_recordings_of_the_same_channels_are_not_blended():
    with pytest.raises(InputError, match="different readings at the same times"):
        read_recording(TABLE, TABLE.assign(vm_4=0.9))


def test_a_long_table_by_bus():
    parts = [
        TABLE[["time", f"vm_{b}", f"va_{b}"]].set_axis(["time", "vm", "va"], axis=1).assign(bus=b)
        for b in (4, 5)
    ]
    assert_same(read_recording(pd.concat(parts)), TABLE.iloc[:, :5])


@pytest.mark.parametrize(
    ("date", "month"),
    [
        ("15-Okt-2024", 10),
        ("15. Mrz. 2024", 3),
        ("15-MÄR-24", 3),
        ("15 févr. 2024", 2),
        ("15-juil.-2024", 7),
        ("jue., 15 de agosto de 2024", 8),
        ("15-gen-2024", 1),
        ("15-out-2024", 10),
        ("15 mrt 2024", 3),
        ("15. marrask. 2024", 11),
        ("15 października 2024", 10),
        ("15. července 2024", 7),
        ("15 Ağu 2024", 8),
        ("2024. szept. 15.", 9),
        ("15 мая 2024 г.", 5),
        ("15-8月-2024", 8),
        ("2024年12月15日", 12),
        ("Sept 15, 2024", 9),
    ],
)
@pytest.mark.parametrize("time", ["10:20:30.5", "10.20.30,5"])
def test_months_in_other_languages(tmp_path, date, month, time):
    recording = read_recording(saved(tmp_path, f"time;vm_1\n{date} {time};1\n"))
    assert recording.start == datetime(2024, month, 15, 10, 20, 30, 500_000)


@pytest.mark.parametrize("month", ["jui", "Marathon"])
def test_a_word_that_is_no_one_month_is_refused(tmp_path, month):
    with pytest.raises(InputError, match="is not a time"):
        read_recording(saved(tmp_path, f"time,vm_1\n15-{month}-2024 10:00:00,1\n"))


@quiet
@pytest.mark.parametrize("how", ["floor", "round"])
@pytest.mark.parametrize(
    ("rate", "unit"), [(12, "100ms"), (15, "100ms"), (25, "100ms"), (120, "10ms"), (25, "s")]
)
def test_rates_that_do_not_divide_the_rounding(rate, unit, how):
    table = plain(8 * rate, rate)
    rounded = getattr(table["time"].dt, "floor" if unit == "s" else how)(unit)
    table = table[rounded.dt.second != 3]
    # A time that lies halfway is rounded now up and now down.
    assert_same(
        read_recording(table.assign(time=rounded)),
        table,
        1.01 / rate if rate % 12 == 0 and how == "round" else 2e-6,
    )


def squeezed(table, share):
    second = table["time"].dt.floor("s")
    return table.assign(time=(second + (table["time"] - second) * share).dt.floor("ms"))


@quiet
@given(st.sampled_from([10, 25, 30, 50]), st.sampled_from([1e6 / 2**24, 0.24, 0.5]), st.integers(0, 999))
def test_bunched_stamps_with_lost_frames(rate, share, seed):
    table = plain(6 * rate, rate)[seed % rate :]
    table = table.drop(table.sample(3, random_state=seed).index)
    assert_same(read_recording(squeezed(table, share)), table, 2e-6)


@quiet
def test_one_pmu_of_a_long_table_is_bunched():
    table = plain(150)
    long = [squeezed(table[["time", "vm_4"]], 0.24), table[["time", "vm_5"]]]
    rows = pd.concat(part.melt("time", var_name="tag") for part in long).sort_values("time")
    assert_same(read_recording(rows), table[["time", "vm_4", "vm_5"]], 2e-6)


def test_bunches_that_end_are_named_but_not_spread():
    table = plain(3000)
    with pytest.warns(GridsleuthWarning, match="bunched.*too unevenly"):
        read_recording(pd.concat([squeezed(table[:2400], 0.24), table[2400:]]))


@pytest.mark.filterwarnings("error")
@given(st.sampled_from([1, 5, 10, 30, 60]), st.floats(0, 0.5), st.integers(0, 999))
def test_lost_frames_are_not_taken_for_bunches(rate, lost, seed):
    table = plain(20 * rate, rate).sample(frac=1 - lost, random_state=seed).sort_index()
    assert_same(read_recording(table), table)


def with_fracsec(table, base, quality=0):
    micros = table["time"].astype("datetime64[us]").astype("int64")
    counts = np.rint(micros % 10**6 * (base / 1e6)).astype(int) + (quality << 24)
    return table.drop(columns="time").assign(SOC=micros // 10**6, FRACSEC=counts)


@pytest.mark.parametrize("rate", [25, 30, 60])
@pytest.mark.parametrize(
    ("base", "quality"),
    [(10**6, 0), (10**6, 15), (2**24 - 1, 0), (2**20, 0), (1000, 0), (10**9, 0), (3600, 0)],
)
def test_the_time_base_of_a_fracsec_column(tmp_path, base, quality, rate):
    table = plain(3 * rate, rate)[7:].drop(range(2 * rate - 3, 2 * rate + 2))
    assert_same(
        read_recording(saved(tmp_path, with_fracsec(table, base, quality))), table, max(1 / base, 2e-6)
    )


def test_a_time_base_that_the_counts_leave_open():
    table = with_fracsec(TABLE[:9], 720)
    with pytest.raises(InputError, match=r"column FRACSEC.*--time-base"):
        read_recording(table)
    assert_same(read_recording(table, time_base=720), TABLE[:9], 2e-6)
    assert read_recording(table.assign(TIME_BASE=720)).read().offsets[3] == 0.1
    with pytest.raises(InputError, match=r"row 6.*past its TIME_BASE of 100"):
        read_recording(table, time_base=100)


def test_rows_with_no_time_add_nothing(tmp_path):
    text = TABLE.melt("time", var_name="tag").to_csv(index=False) + ",,\nTotal,,12.5\n"
    with pytest.warns(GridsleuthWarning, match="rows with no time"):
        assert_same(read_recording(saved(tmp_path, text)), TABLE)


@pytest.mark.filterwarnings("error")
def test_a_simulators_varying_steps_are_not_bunches():
    bursts = [start + 1e-4 * 2.0 ** np.arange(12) for start in (0, 0.5, 1, 1.3, 2, 3, 4.1)]
    times = np.unique(np.concatenate(bursts).round(6))
    offsets = read_recording(pd.DataFrame({"time": times, "vm_1": 1.0})).read().offsets
    np.testing.assert_allclose(offsets, times - times[0], atol=1e-9)
