"""The last check compares a network with what its file says of itself."""

from pathlib import Path

import pytest
from formats.networks.network_files import AUX, CDF, MATPOWER

from gridsleuth import GridsleuthWarning, inspect

pytestmark = pytest.mark.filterwarnings("error::gridsleuth.GridsleuthWarning")
SOLVED = (Path(__file__).parents[2] / "data" / "networks" / "revision29.raw").read_text()
ZIP_LOADS = "DATA (Load, [BusNum, LoadID, LoadSMW]) {\n2 1 9\n7 1 2 }"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CDF.replace("3 ITEMS", "4 ITEMS"), "says that it has 4 buses, and 3 were read"),
        (AUX + ZIP_LOADS, "loads draw 110 MW, and they were read as 11 MW"),
        (AUX + "DFACTS (BusNum) {\n1 }", "left out: the D-FACTS device of line 28"),
        (MATPOWER + "mpc.convdc = [1 2 1 1 -60 -40];", "left out: the `convdc` table"),
        (MATPOWER + "mpc.bus(:, 3:4) = 0;", "nothing in the network draws power"),
        (
            SOLVED.replace("3,'1',1,1,1,90.0,30.0,0,0,0,0,1\n", ""),
            r"missing or changed: 3 \(B3\) by 90.0 MVA",
        ),
    ],
    ids=["count", "total", "record", "table", "no load", "load at a generator"],
)
def test_a_disagreement_is_a_warning_and_the_first_note(read, text, message):
    with pytest.warns(GridsleuthWarning, match=message) as caught:
        network = read(text)
    assert network.notes[0][1:-1] in str(caught[0].message)


def test_a_lost_load_is_noted_where_the_power_flow_will_warn(read):
    network = read(SOLVED.replace("5,'1',1,1,1,80.0,25.0,0,0,0,0,1\n", ""))
    assert "5 (B5) by 83.8 MVA" in network.notes[0]


def test_unsolved_cases_and_stale_headings_are_no_disagreement(read):
    assert read(MATPOWER + "mpc.convdc = []; mpc.gencost = [2 0];").notes == (
        "Fields that a power flow does not use were left out: gencost.",
    )
    assert len(read(CDF.replace("3 ITEMS", "2 ITEMS")).buses) == 3


@pytest.mark.parametrize(
    "change",
    [
        "mpc.gen(3, :) = mpc.gen(2, :); mpc.gen(3, 1) = 2;",
        "mpc.bus(:, 8) = 1; mpc.bus(:, 9) = 0; mpc.bus(2, 3:6) = 0; mpc.branch(:, [5 9 10]) = 0;",
    ],
    ids=["generators everywhere", "flat voltages"],
)
def test_nothing_to_compare_is_not_a_mismatch_of_zero(read, change):
    summary = inspect(read(MATPOWER + change))
    assert summary.to_dict()["mismatch_mva"] is None
    assert "cannot be checked" in repr(summary)
