"""Both readers of a contingency list. What each statement means is set against `parse_event`."""

import random
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridsleuth
from gridsleuth.formats import contingencies

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
BANK, LONG_LINE = "line:2-11#T3+line:5-11#T3+line:6-11#T3", "line:1-9+line:9-3"
CON = """COM a list
CATEGORY 'N-2'
VALUE 'P7'
END
CONTINGENCY 'Tower 12/b, east' CATEGORY 'N-2'  /* both circuits
  OPEN BRANCH FROM BUS 2 TO BUS 1 CKT 1
  trip line from bus 1 to bus 2 circuit '2 ' /the newer one
END
CONTINGENCY PLANT
  REMOVE MACHINE G1 FROM BUS 4
  REMOVE UNIT G2 FROM BUS 4
END
END
"""
TABLE = 'label,event,weight\n"Tower 12/b, east",line:2-1+line:1-2#2,2.5\nPLANT,gen:4#G1+gen:4#G2,\n'


@pytest.fixture(scope="module")
def network():
    return gridsleuth.read_network(Path(__file__).parents[1] / "data" / "networks" / "grouped_branches.raw")


@pytest.fixture
def read(network, tmp_path):
    def read(content, name="list.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return gridsleuth.read_contingencies(tmp_path / name, network)

    return read


def events(listed, network):
    table = listed.table(network, np.ones(len(network.buses), bool))
    found = [listed.of(network, table.moves(row)) for row in range(table.size)]
    for event in found:  # or the monitor could not resume after it
        assert sorted(gridsleuth.parse_event(network, event.spelling).moves) == sorted(event.moves)
    return [(listed.label_of(network, event), event) for event in found]


@pytest.mark.parametrize("text", [CON, TABLE])
@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_both_forms_give_the_same_groups_however_saved(read, network, text, encoding, ending):
    listed = read(text.replace("\n", ending).encode(encoding))
    assert [(label, str(event)) for label, event in events(listed, network)] == [
        ("Tower 12/b, east", "line:1-2#1+line:1-2#2"),
        ("PLANT", "gen:4#G1+gen:4#G2"),
    ]
    assert listed.skipped == ()
    assert listed.to_frame().weight.tolist() == [2.5 if text is TABLE else 1, 1]


@pytest.mark.parametrize(
    ("statements", "name"),
    [
        ("DISCONNECT BRANCH FROM BUS 5 TO BUS 2 TO BUS 6 CKT T3", BANK),
        ("DISCONNECT THREEWINDING AT BUS 6 TO BUS 2 TO BUS 5 CKT T3", "line:6-11#T3"),
        ("OPEN LINE FROM BUS 3 TO BUS 1 CKT &1", LONG_LINE),
        ("OPEN LINE FORM BUS 1 TO BUS 9", LONG_LINE),
        ("OPEN LINE FROM BUS 'EAST        230.00' TO BUS 'south 230' CKT 1", "line:2-3"),
        ("CLOSE BRANCH FROM BUS 2 TO BUS 4;OPEN BRANCH FROM BUS 3 TO BUS 4", "close:2-4+line:3-4"),
        ("OPEN BRANCH FROM BUS 2 TO BUS 4;OPEN BRANCH FROM BUS 3 TO BUS 4", "line:3-4"),
        ("DISCONNECT BUS 5;OPEN LINE FROM BUS 5 TO BUS 6", "bus:5"),
        ("TRIP BUS 5;TRIP BUS 6", "bus:6+line:3-5#T1+line:5-11#T3+load:5"),
        ("REMOVE LOAD 1 FROM BUS 3;REMOVE LOAD 2 FROM BUS 3", "load:3"),
        ("REMOVE LOAD FROM BUS 3", "load:3"),
        ("REMOVE SHUNT A FROM BUS 3", "shunt:3#1"),
        ("REMOVE SWSHUNT FROM BUS 3", "shunt:3#2"),
    ],
)
def test_what_each_statement_switches(read, network, statements, name):
    ((label, event),) = events(read("\n".join(["CONTINGENCY A", *statements.split(";"), "END"])), network)
    expected = gridsleuth.parse_event(network, name)
    assert (label, sorted(event.moves)) == ("A", sorted(expected.moves))
    assert event == expected or "bus:" in name


@pytest.mark.parametrize(
    ("statements", "words"),
    [
        ("DECREASE BUS 4 GENERATION BY 10 MW;END", "line 15 (HALF): 'DECREASE BUS 4"),
        ("OPEN LINE FROM BUS 1 TO BUS 77;END", "has no bus 77"),
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT 3;END", "no circuit 3"),
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT 1 AND MORE;END", "not a switching"),
        ("REMOVE LOAD 2 FROM BUS 3;END", "only some of the loads"),
        ("CLOSE LINE FROM BUS 3 TO BUS 4;END", "both opens and closes"),
        ("", "no END"),
    ],
)
def test_half_of_a_contingency_is_never_kept(read, statements, words):
    text = CON.removesuffix("END\n") + "CONTINGENCY HALF\nOPEN LINE FROM BUS 3 TO BUS 4\n"
    with pytest.warns(
        gridsleuth.GridsleuthWarning, match="kept 2 .* skipped 1 statement, .* all of 1 "
    ) as heard:
        listed = read(text + statements.replace(";", "\n"))
    assert [one.label for one in listed.listed] == ["Tower 12/b, east", "PLANT"]
    assert words in str(heard[0].message)


def test_a_con_file_goes_by_the_circuit_ids_of_the_raw_file(network, tmp_path):
    text = Path(network.source).read_text().replace("1,2,'1 '", "1,2,'@1'").replace("1,2,'2 '", "1,2,'1 '")
    (tmp_path / "a.raw").write_text(text)
    (tmp_path / "a.con").write_text(
        "".join(f"CONTINGENCY {k}\nOPEN LINE FROM BUS 1 TO BUS 2 CKT {k}\nEND\n" for k in ("@1", "1"))
    )
    marked = gridsleuth.read_network(tmp_path / "a.raw")
    found = events(gridsleuth.read_contingencies(tmp_path / "a.con", marked), marked)
    assert [(label, str(event)) for label, event in found] == [("@1", "line:1-2#1"), ("1", "line:1-2#2")]


def test_the_third_party_list_is_read_past_its_category_block(shared, network):
    with pytest.raises(gridsleuth.InputError, match="skipped 29 statements, and with them all of 26 "):
        gridsleuth.read_contingencies(shared / "samples" / "networks" / "contingencies.con", network)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,event\nA,line:1-2\n", "no column label"),
        ("label,event\nA,line:1-2\nB,lin:1-2\n", "3: 'lin:1-2'"),
        ("label,event\nA,line:1-2\n,line:3-4\n", "label is missing"),
        ("label,event,weight\nA,line:1-2,-1\n", "not a weight"),
        ("label,event,weight\nA,line:1-2,often\n", "not a weight"),
        ("label,event\nA,line:1-2+tap:3-5#T1\n", "cannot be part of a group"),
    ],
)
def test_a_bad_table_is_one_clear_error(read, text, words):
    with pytest.raises(gridsleuth.InputError, match=words) as error:
        read(text)
    assert error.value.source.endswith("list.txt")


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "labels", [["T"], ["State", "vm_4"], ["Tower 12 east", "North tower pair", "Bay 7 west"]]
)
def test_no_label_is_taken_for_a_header_or_a_separator(read, labels, separator):
    rows = [("label", "event"), *((label, "line:1-2") for label in labels)]
    listed = read("".join(f"{separator.join(row)}\n" for row in rows))
    assert [one.label for one in listed.listed] == labels


def test_a_table_may_be_a_frame_and_may_label_any_single_event(network):
    names = ["line:2-4", "tap:3-5#T1", "line:1-77"]
    listed = gridsleuth.read_contingencies(pd.DataFrame({"label": [*"ABC"], "event": names}), network)
    assert [one.label for one in listed.skipped] == ["C"]
    assert listed.label_of(network, gridsleuth.parse_event(network, "tap:3-5#T1=0.01")) == "B"
    closed = gridsleuth.parse_event(network, "close:2-4")
    assert listed.label_of(network, closed) is None
    assert [(label, str(one)) for label, one in events(listed, closed.apply(network))] == [
        ("A", "line:2-4#1")
    ]


@pytest.mark.parametrize("text", [CON, TABLE])
@pytest.mark.parametrize(("limit", "value"), [("MAX_BYTES", 50), ("MAX_ENTRIES", 1)])
def test_a_list_past_a_limit_is_refused(read, monkeypatch, text, limit, value):
    monkeypatch.setattr(contingencies, limit, value)
    with pytest.raises(gridsleuth.InputError, match="limit"):
        read(text)


@pytest.mark.parametrize("text", [CON, TABLE])
def test_damage_gives_a_usable_list_or_an_input_error(read, network, text):
    rng, usable = random.Random(1), 0
    scraps = [
        "",
        "\n",
        "'",
        '"',
        ",",
        "+",
        "\0",
        "9" * 30,
        "-1",
        "²",
        "END",
        " TO BUS 6",
        "&",
        "bus:",
        "\x1b",
    ]
    for _ in range(250):
        damaged = text
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(damaged))
            damaged = damaged[:at] + rng.choice(scraps) + damaged[at + rng.choice([0, 1, 5]) :]
        with warnings.catch_warnings(), suppress(gridsleuth.InputError):
            warnings.simplefilter("error", RuntimeWarning)
            listed = read(damaged)
            usable += 1
            assert all(one.label.isprintable() for one in listed.listed)
        assert not usable or all(label for label, _ in events(listed, network))
    assert 25 < usable < 250
