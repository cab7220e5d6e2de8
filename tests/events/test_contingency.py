"""A contingency list as hypotheses, and equipment that trips as one."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import case

import gridsleuth

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
DATA = Path(__file__).parents[1] / "data"
TRIPLE, PMUS = "line:3-4#1+line:16-21#1+line:26-28#1", [2, 6, 10, 19, 23, 25]
CON = """CONTINGENCY 'Storm'
OPEN LINE FROM BUS 4 TO BUS 3
OPEN LINE FROM BUS 16 TO BUS 21
OPEN LINE FROM BUS 26 TO BUS 28
END
CONTINGENCY 'Single'
OPEN LINE FROM BUS 14 TO BUS 15
END
CONTINGENCY 'Ramp'
DECREASE BUS 30 GENERATION BY 10 MW
END
END
"""


def listing(network, weights=1.0, **events):
    table = pd.DataFrame({"label": list(events), "event": list(events.values()), "weight": weights})
    return gridsleuth.read_contingencies(table, network)


def best_of(diagnoses):
    return [(str(one.candidates[0].event), one.candidates[0].label, one.explained) for one in diagnoses]


def test_a_listed_triple_outage_is_named_with_its_label(run, tmp_path):
    (path := tmp_path / "list.con").write_text(CON)
    made = [
        "simulate",
        "case39",
        "--pmus",
        ",".join(map(str, PMUS)),
        "--event",
        TRIPLE,
        "--event",
        "line:14-15",
    ]
    for command, more in (("identify", []), ("scan", ["--recording"])):
        run(*made, *more, "--out", table := tmp_path / "readings.csv")
        code, out, err = run(command, "case39", table, "--contingencies", path, "--json")
        best = [json.loads(line)["candidates"][0] for line in out.splitlines()]
        assert [(one["event"], one["label"]) for one in best] == [
            (TRIPLE, "Storm"),
            ("line:14-15#1", "Single"),
        ]
        assert (code, best[0]["probability"] > 0.95, "skipped 1 statement" in err) == (0, True, True)
    assert (
        f"Sequence of events: Storm ({TRIPLE}) at" in run("scan", "case39", table, "--contingencies", path)[1]
    )
    assert TRIPLE not in run("scan", "case39", table)[1]


@pytest.mark.parametrize(
    "flags", [{"kinds": "gen=0.01,none=0.01"}, {"response": "textbook"}, {"max_events": 2}]
)
def test_the_list_counts_whatever_else_is_considered(flags):
    network = case("case39")
    settings = gridsleuth.Settings(contingencies=listing(network, Storm=TRIPLE), **flags)
    pairs = gridsleuth.simulate_snapshots(network, gridsleuth.pmu_channels(network, PMUS), [TRIPLE], settings)
    assert best_of(gridsleuth.identify_snapshots(network, pairs, settings)) == [(TRIPLE, "Storm", True)]


def test_a_listed_event_is_named_after_a_fault():
    network = gridsleuth.read_network(DATA / "ieee14.m")
    settings = gridsleuth.Settings(kinds="gen,none", contingencies=listing(network, Feeder="line:2-5"))
    found = gridsleuth.scan(network, gridsleuth.read_recording(DATA / "fault-trip-2-5.parquet"), settings)
    assert (best_of(found), found[0].fault) == ([("line:2-5#1", "Feeder", True)], True)


def test_a_group_applies_to_the_present_topology():
    network = case("case39")
    listed = listing(network, Storm=TRIPLE, Pair="line:16-21+line:26-28", Bay="line:6-7+line:14-15")
    for earlier, name, label in (
        ("line:16-21", "line:3-4#1+line:26-28#1", "Storm"),
        ("line:3-4", "line:16-21#1+line:26-28#1", "Pair"),
        ("split:6/7#1,11#1", "line:40-7#1+line:14-15#1", "Bay"),
    ):
        now, settings = (
            gridsleuth.parse_event(network, earlier).apply(network),
            gridsleuth.Settings(max_events=1),
        )
        pairs = gridsleuth.simulate_snapshots(now, gridsleuth.pmu_channels(now, PMUS), [name])
        found = gridsleuth.identify_snapshots(now, pairs, replace(settings, contingencies=listed))
        assert best_of(found) == [(name, label, True)]


def test_a_newer_model_may_order_its_rows_anew_or_lack_an_element():
    network = case("case39")
    listed = listing(network, Storm=TRIPLE, Pair="line:1-2+line:14-15")
    newer = replace(network, branches=network.branches.take(np.arange(len(network.branches))[:0:-1]))
    with pytest.warns(gridsleuth.GridsleuthWarning, match="lacks an element of theirs: Pair"):
        table = listed.table(newer, np.ones(39, bool))
    assert table.size == 1
    assert listed.of(newer, table.moves(0)) == gridsleuth.parse_event(newer, TRIPLE)
    assert listed.label_of(newer, gridsleuth.parse_event(newer, "line:14-15")) is None


def test_a_list_tilts_look_alikes_by_its_weights_and_no_further():
    network = case("case118")
    channels, twins = (
        gridsleuth.pmu_channels(network, [37, 40, 45, 54], False),
        ["line:42-49#1", "line:42-49#2"],
    )
    pairs = gridsleuth.simulate_snapshots(network, channels, twins[:1])
    for listed, odds in (
        (listing(network, A=twins[0]), 2),
        (listing(network, [3.0, 1.0], A=twins[0], B=twins[1]), 2.5 / 1.5),
    ):
        (found,) = gridsleuth.identify_snapshots(network, pairs, gridsleuth.Settings(contingencies=listed))
        chances = {str(one.event): one.probability for one in found.candidates}
        assert chances[twins[0]] / chances[twins[1]] == pytest.approx(odds, rel=0.01)


@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("line:2-11#T3+line:5-11#T3+line:6-11#T3", ["2_11_T3"]),
        ("line:1-9#1+line:9-3#1", ["1_9_1"]),
    ],
)
def test_windings_and_sections_trip_as_one_and_have_their_mw(name, ends):
    network = gridsleuth.read_network(DATA / "networks" / "grouped_branches.raw")
    channels, settings = gridsleuth.pmu_channels(network, [3, 4, 5]), gridsleuth.Settings(max_events=1)
    found = gridsleuth.identify_snapshots(
        network, gridsleuth.simulate_snapshots(network, channels, [name]), settings
    )
    recording = gridsleuth.simulate_recording(network, channels, [(5.0, name)], seconds=15)
    found += gridsleuth.scan(network, recording, settings)
    assert best_of(found) == [(name, None, True)] * 2
    (metered,) = gridsleuth.simulate_snapshots(network, [f"p_{end}" for end in ends], ["none"])
    assert [one.candidates[0].mw for one in found] == pytest.approx(
        [sum(metered.before.values())] * 2, rel=0.05
    )
    assert "line:1-9#1" not in [str(one.event) for one in found[0].candidates]


def users_of_switchings(network):
    channels = gridsleuth.pmu_channels(network, [4, 13])
    for method in ("flier", "dc", "split-milp", "bank", "separation", "svc"):
        yield lambda settings, method=method: gridsleuth.build_method(method, network, channels, settings)
    for method in ("default", "bank"):
        yield lambda settings, method=method: gridsleuth.study(network, [4], settings=settings, method=method)
    for method in ("lp", "bank"):
        yield lambda settings, method=method: gridsleuth.place(network, 2, settings=settings, method=method)
    yield lambda settings: gridsleuth.place(network, 2, settings=settings)
    yield lambda settings: gridsleuth.AcTracker(network, channels, settings)
    yield lambda settings: gridsleuth.DcTracker(network, ["va_4", "va_13"], settings)


def test_what_knows_only_switchings_refuses_a_list_and_the_newer_kinds():
    network = case("case14")
    listed = gridsleuth.Settings(contingencies=listing(network, A="line:2-5"))
    for use in users_of_switchings(network):
        with pytest.raises(gridsleuth.InputError, match=r"--contingencies: .* cannot use a contingency list"):
            use(listed)
        for kind in ("bus", "injection", "tap", "impedance", "reclose"):
            with pytest.raises(gridsleuth.InputError, match=f"--kinds: .* cannot consider .* {kind}"):
                use(gridsleuth.Settings(kinds=f"line,{kind}"))
    with pytest.raises(gridsleuth.InputError, match="check cannot use"):
        gridsleuth.check_model(network, {"vm_4": 1.0}, listed)
    with pytest.raises(gridsleuth.InputError, match="read_contingencies"):
        gridsleuth.Settings(contingencies="list.con")


@pytest.mark.parametrize(
    "options",
    [
        {"kinds": "line,tap"},
        {"events": "none,injection:9=-5"},
        {"method": "separation", "events": "line:2-5,bus:5"},
        {"method": "svc", "events": "line:2-5,reclose:4-5"},
    ],
)
def test_training_refuses_the_newer_kinds(options):
    with pytest.raises(gridsleuth.InputError, match="cannot consider events of the kind"):
        gridsleuth.train(case("case14"), [4, 13], **options)


def test_a_study_and_a_textbook_grid_keep_their_kinds():
    old, network = {"none", "line", "close", "gen", "load", "shunt", "split", "merge"}, case("case9")
    assert {family.kind for family in gridsleuth.Settings(response="textbook").prior()} == old
    studied = gridsleuth.study(network, [4, 8], samples=1, pmu_loss="off").to_frame()
    assert {"line", "gen"} <= {name.partition(":")[0] for name in studied.event} <= old
