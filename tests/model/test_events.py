from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import case, edited

from gridsleuth import Arrangement, InputError, Layouts, Settings, parse_event, read_layouts
from gridsleuth.events import FAMILIES
from gridsleuth.model.bays import Bays
from gridsleuth.model.network import Port
from gridsleuth.model.substations import split_table
from gridsleuth.model.switchgear import Nodes, Switches, Switchgear


def everywhere(network):
    return np.ones(len(network.buses), bool)


def splits_at(network, number, layouts=None):
    splits = split_table(network, everywhere(network), layouts)
    rows = np.flatnonzero(splits.bus == network.bus_index(number))
    return {str(FAMILIES["split"].of(network, splits.moves.moves(row))) for row in rows}


@pytest.mark.parametrize(
    ("typed", "canonical"),
    [
        ("line:5-4", "line:4-5#1"),
        ("LINE:49-42#2", "line:42-49#2"),
        ("gen:8", "gen:8#1"),
        ("load:11 + line:6-7 + line:5-4", "line:4-5#1+line:6-7#1+load:11"),
        ("split:61/gen,64,62", "split:61/62#1,64#1,gen#1"),
        ("split:61/59,60", "split:61/62#1,64#1,gen#1"),
        ("split:61/64", "line:64-61#1"),
        ("split:61/60,62,64,gen", "line:59-61#1"),
        ("split:61/gen", "gen:61#1"),
        ("merge:15&13", "merge:13&15"),
        ("none", "none"),
    ],
)
def test_names_become_canonical(typed, canonical):
    assert str(parse_event(case("case118"), typed)) == canonical


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("line:4-999", "no bus 999"),
        ("line:4-5#2", "no circuit 2"),
        ("close:4-5", "in service"),
        ("gen:2", "no generator"),
        ("load:5", "no load"),
        ("split:61/7", "has no '7'"),
        ("line:4-5+line:5-4", "same element"),
        ("trip:4", "not an event name"),
    ],
)
def test_bad_names_say_why(typed, cause):
    with pytest.raises(InputError, match=cause):
        parse_event(case("case118"), typed)


@given(seed=st.integers(0, 10**6), kind=st.sampled_from(["line", "gen", "load", "shunt", "split"]))
def test_every_name_parses_back_to_the_same_moves(seed, kind):
    network = case("case118")
    table = FAMILIES[kind].table(network, everywhere(network))
    event = FAMILIES[kind].of(network, table.moves(seed % table.size))
    assert parse_event(network, event.name).moves == event.moves


def test_repeated_circuit_ids_are_counted_in_file_order():
    network = case("case118")
    rows = [network.branch_index(42, 49, k) for k in "12"]
    for given_ids, expected in ((["B", "A"], ["B", "A"]), (["7", "7"], ["1", "2"])):
        ids = edited(network, "branches", rows, circuit=given_ids).circuit_ids
        assert [ids[row] for row in rows] == expected


def test_unknown_substations_list_every_partition_or_are_set_aside_for_the_bound():
    network = case("case118")
    splits = split_table(network, everywhere(network))
    assert network.buses.number[splits.unlisted].tolist() == [49]
    for bus in set(range(118)) - set(splits.unlisted):
        bays = len(Bays.at(network, bus).terminals)
        expected = sum(len(list(combinations(range(1, bays), size))) for size in range(2, bays - 1))
        assert (splits.bus == bus).sum() == expected


def test_named_arrangements_permit_only_their_splits():
    network = case("case14")

    def permitted(style, *bays):
        return splits_at(network, 5, Layouts(by_bus={5: Arrangement(style, bays)}))

    assert len(splits_at(network, 5)) == 10
    arcs = ["2#1,4#1", "4#1,6#1", "6#1,load", "2#1,4#1,6#1", "4#1,6#1,load"]
    assert permitted("ring") == {f"split:5/{arc}" for arc in arcs}
    assert permitted("double-bus", "2", "load") == {"split:5/2#1,load"}
    assert permitted("single-bus") == set()
    # With both bars apart, a diameter's first bay cannot be on the second bar without its partner.
    diameters = permitted("breaker-and-a-half", "1", "2", "4", "6", "load", "-")
    assert {"split:5/4#1,6#1", "split:5/2#1,6#1"} <= diameters
    assert "split:5/2#1,4#1" not in diameters


def test_the_substations_file(tmp_path):
    network, path = case("case14"), tmp_path / "layouts.csv"
    path.write_text("bus;arrangement\r\n# a comment\r\n5;Ring;1#1;4;2;6;load  # as built\r\n", "utf-16")
    assert "split:5/2#1,6#1" in splits_at(network, 5, read_layouts(path, network))
    path.write_text("4.0, ring\n#N/A, ring\n")
    with pytest.raises(InputError, match="line 2"):
        read_layouts(path, network)
    path.write_text("4, ring\n5, ring, 1, 4\n")
    with pytest.raises(InputError, match=r"line 2.*each of its bays once"):
        read_layouts(path, network)


def with_ring_of_breakers():
    """Bus 5 of the 14-bus system as a ring of five nodes, with a disconnector in place of one breaker."""
    network = case("case14")
    terminal_node = np.full(len(network.terminal_bus), -1)
    terminal_node[Bays.at(network, 4).flat] = range(5)
    switches = Switches(
        from_node=range(5),
        to_node=[1, 2, 3, 4, 0],
        is_breaker=[1, 1, 0, 1, 1],
        name=[f"CB{k}" for k in range(5)],
    )
    return replace(network, switchgear=Switchgear(Nodes(bus=[4] * 5), switches, terminal_node))


def test_breakers_decide_the_splits_name_them_and_can_close_again():
    network = with_ring_of_breakers()
    assert splits_at(network, 5) == {"split:5/4#1,6#1", "split:5/2#1,4#1,6#1", "split:5/4#1,6#1,load"}
    split = parse_event(network, "split:5/4,6")
    assert split.breakers == ("CB1", "CB3")
    after = split.apply(network)
    assert after.buses.number[after.branches.to_bus[after.branch_index(4, 15)]] == 15
    merges = FAMILIES["merge"].table(after, everywhere(after))
    merge = FAMILIES["merge"].of(after, merges.moves(0))
    assert (merges.size, merge.name, merge.breakers) == (1, "merge:5&15", ("CB1", "CB3"))
    assert merge.apply(after).terminal_bus.tolist() == network.terminal_bus.tolist()


def test_a_shunt_that_is_out_can_switch_in():
    network = edited(case("case14"), "shunts", 0, in_service=False)
    assert parse_event(network, "shunt:9").apply(network).connected(Port.SHUNT).all()


def test_kinds_take_equal_or_stated_weights():
    assert Settings(kinds="gen, line").kind_weights() == {"line": 1, "gen": 1}
    assert Settings(kinds="line=4,gen=1,none=0").kind_weights() == {"line": 4, "gen": 1}


@pytest.mark.parametrize(
    "bad",
    [
        {"kinds": "lines"},
        {"kinds": "line=-1"},
        {"response": "x"},
        {"noise_angle": -1},
        {"load_drift": np.nan},
        {"top": 0},
    ],
)
def test_bad_settings_name_their_flag(bad):
    with pytest.raises(InputError, match=f"--{next(iter(bad)).replace('_', '-')}"):
        Settings(**bad)
