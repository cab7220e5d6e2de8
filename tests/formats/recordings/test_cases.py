import math

import pandas as pd
import pytest
from pmu_files import saved

from gridsleuth import (
    GridsleuthWarning,
    InputError,
    read_network,
    read_sequences,
    read_snapshots,
    write_table,
)

PAIRS = "case,state,vm_4,va_4\n7,after,1.01,\n7,Before,1.02,-3.5\n2,after,1,2\n"


def test_pairs_keep_the_files_order_and_may_lack_a_before(tmp_path):
    first, second = read_snapshots(saved(tmp_path, PAIRS))
    assert (first.case, first.before, first.after["vm_4"]) == (7, {"vm_4": 1.02, "va_4": -3.5}, 1.01)
    assert math.isnan(first.after["va_4"])
    assert (second.case, second.before) == (2, None)
    assert read_snapshots(saved(tmp_path, "state,vm_4\nafter,1\n"))[0].case is None


@pytest.mark.parametrize("ids", [[7, 2], ["007", "2"], ["NA", "null"], ["=1+1", "-x"], ["Zürich", "1.5"]])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_ids_survive_writing_and_reading(tmp_path, ids, suffix):
    write_table(pd.DataFrame({"case": ids, "state": "after", "vm_4": 1.0}), path := tmp_path / f"t.{suffix}")
    assert [pair.case for pair in read_snapshots(path)] == ids


def test_a_map_and_a_network_convert_the_readings(tmp_path):
    table = saved(tmp_path, "state,Elm\nbefore,135\nafter,121.5\n")
    channels = saved(tmp_path, "column,quantity,bus,to_bus,circuit,unit\nElm,vm,4,,,kV\n", "map.csv")
    assert read_snapshots(table, read_network("case30"), channels)[0].after == {"vm_4": pytest.approx(0.9)}
    with pytest.raises(InputError, match="Pass the network"):
        read_snapshots(table, channels=channels)


def test_steps_come_in_order(tmp_path):
    one, other = read_sequences(saved(tmp_path, "case,step,va_4\na,10,3\nb,1,9\na,2,2\na,1,1\n"))
    assert (one.case, one.numbers, [step["va_4"] for step in one.steps]) == ("a", (1, 2, 10), [1, 2, 3])
    assert other.steps == ({"va_4": 9},)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAIRS + "2,after,1,2\n", "line 5: case '2' already has a `after` row, in line 4"),
        (PAIRS + "3,before,1,2\n", "line 5: case '3' has no `after` row"),
        (PAIRS.replace("Before", "during"), "line 3: the state is 'during'"),
        (PAIRS + ",before,1,2\n", "line 5: the case is empty"),
        (PAIRS.replace("state", "when"), "no column named `state`"),
    ],
)
def test_faults(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_snapshots(saved(tmp_path, text))


def test_what_typing_in_a_spreadsheet_adds(tmp_path):
    path = tmp_path / "steps.csv"
    path.write_text("case,step,va_4\n-,,-\nnorth,1,(3.5)\nNorth.,2,4.5-\na,1,1\nA,1,2\nTotal,5,-5\n")
    with pytest.warns(GridsleuthWarning) as heard:
        found = {case.case: [step["va_4"] for step in case.steps] for case in read_sequences(path)}
    assert found == {"north": [-3.5, -4.5], "a": [1], "A": [2]}
    assert [("line 7" in str(w.message), "one case" in str(w.message)) for w in heard] == [(1, 0), (0, 1)]
