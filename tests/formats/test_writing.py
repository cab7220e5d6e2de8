import pandas as pd
import pytest

from gridsleuth import InputError, write_table
from gridsleuth.formats.writing import atomic_path


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    write_table(pd.DataFrame({"=name": ["=1+1", "@x", "-a", "b"], "mw": -1.5}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split() == [
        "'=name,mw",
        "'=1+1,-1.5",
        "'@x,-1.5",
        "'-a,-1.5",
        "b,-1.5",
    ]


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "t.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("t.csv", "old")]


@pytest.mark.parametrize(("name", "message"), [("no/t.csv", "cannot write"), ("t.doc", ".csv or .parquet")])
def test_refusals(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / name)
