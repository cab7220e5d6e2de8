import weakref
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracle import case, edited, pypower_voltages

import gridsleuth
from gridsleuth import Identifier, InputError, Settings, parse_event, pmu_channels, simulate_snapshots
from gridsleuth.events import FAMILIES
from gridsleuth.identify import response, standing
from gridsleuth.identify.tuning import TUNING
from gridsleuth.identify.views import SETTLED
from gridsleuth.model import substations
from gridsleuth.model.change import Change

TEXTBOOK = Settings(
    response="textbook", reference="slack", load_drift=0, noise_angle=0.006, noise_magnitude=1e-4
)
PMUS_118 = [5, 12, 17, 25, 37, 49, 59, 69, 80, 85, 100, 105]


def diagnose(network, pmus, event, settings=None, truth=None, currents=True, spoil=None):
    channels = pmu_channels(network, pmus, currents)
    pair = simulate_snapshots(truth or network, channels, [event], settings)[0]
    if spoil:
        spoil(pair.before, pair.after)
    return Identifier(network, channels, settings).identify(pair.before, pair.after)


def best(diagnosis):
    return str(diagnosis.candidates[0].event)


def random_pairs(network, channels, settings, kinds, count):
    rng, pairs = np.random.default_rng(5), []
    tables = [
        (FAMILIES[kind], FAMILIES[kind].table(network, np.ones(len(network.buses), bool))) for kind in kinds
    ]
    while len(pairs) < count:
        kind, table = tables[rng.integers(len(tables))]
        event = kind.of(network, table.moves(rng.integers(table.size)))
        try:
            pairs.append(
                (event, simulate_snapshots(network, channels, [event], settings, rng.integers(2**30))[0])
            )
        except gridsleuth.PowerFlowError:
            continue
    return pairs


def test_names_an_outage_that_pypower_solved():
    network = case("case57")
    names = pmu_channels(network, [4, 13, 34, 38], currents=False)

    def reading(net):
        voltage = pypower_voltages(net)[[3, 12, 33, 37]]
        return pd.Series(np.column_stack([np.abs(voltage), np.angle(voltage, deg=True)]).ravel(), names)

    after = reading(parse_event(network, "line:9-13").apply(network))
    diagnosis = Identifier(network, names, replace(TEXTBOOK, kinds="line")).identify(reading(network), after)
    assert (best(diagnosis), diagnosis.explained) == ("line:9-13#1", True)
    evidence = diagnosis.evidence.to_frame().set_index("channel")
    np.testing.assert_allclose(evidence.observed, after - reading(network), atol=1e-9)
    np.testing.assert_allclose(evidence.predicted, evidence.observed, atol=1e-4)
    assert diagnosis.to_frame().probability.is_monotonic_decreasing


@pytest.mark.parametrize("settings", [TEXTBOOK, Settings()], ids=["textbook", "field"])
@pytest.mark.parametrize(
    "event",
    [
        "line:23-25#1",
        "line:38-65#1",
        "gen:26#1",
        "gen:69#1",
        "load:59",
        "shunt:5",
        "split:77/78#1,80#2,82#1",
    ],
)
def test_names_each_kind(event, settings):
    diagnosis = diagnose(case("case118"), PMUS_118, event, settings)
    assert (best(diagnosis), diagnosis.explained, diagnosis.distrusted) == (event, True, ())


@pytest.mark.parametrize("settings", [TEXTBOOK, Settings()], ids=["textbook", "field"])
@pytest.mark.parametrize("event", ["none", "gen:26#1"])
def test_the_answer_holds_under_any_draw_of_the_noise(event, settings):
    """One quiet pair in a hundred looks a little like a megawatt somewhere. The unit's trip is far from linear."""
    network = case("case118")
    channels = pmu_channels(network, PMUS_118)
    identifier, pairs = (
        Identifier(network, channels, settings),
        simulate_snapshots(network, channels, [event] * 30, settings),
    )
    answers = [identifier.identify(pair.before, pair.after) for pair in pairs]
    wrong = [one.candidates[0].probability for one in answers if best(one) != event]
    assert len(wrong) <= (event == "none") and max(wrong, default=0) < 0.6
    assert all(one.explained and not one.distrusted for one in answers)


@pytest.mark.parametrize("settings", [TEXTBOOK, Settings()], ids=["textbook", "field"])
def test_names_a_closing_a_merge_and_a_trip_that_darkens_a_pmu(settings):
    network = case("case118")
    for first, second in (("line:30-38", "close:30-38#1"), ("split:77/78,80#2,82", "merge:77&119")):
        assert (
            best(diagnose(parse_event(network, first).apply(network), PMUS_118, second, settings)) == second
        )
    assert best(diagnose(network, [*PMUS_118, 86], "line:85-86", settings, currents=False)) == "line:85-86#1"


def test_names_a_split_that_moves_the_slack():
    event = "split:69/49#1,70#1,gen#1"
    assert best(diagnose(case("case118"), [5, 25, 37, 47, 75, 80, 100], event, TEXTBOOK)) == event


def test_a_pmu_may_end_up_on_either_section():
    network = case("case118")
    split = parse_event(network, "split:80/96,97,98")
    meter = network.terminal(gridsleuth.model.network.Port.METER, network.bus_index(80))
    for event in (split, replace(split, moves=(*split.moves, (meter, -2)))):
        diagnosis = diagnose(network, PMUS_118, event, TEXTBOOK)
        assert (best(diagnosis), diagnosis.explained) == (split.name, True)
        assert (diagnosis.substations[0].bus, round(diagnosis.substations[0].probability, 2)) == (80, 1)


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        (replace(TEXTBOOK, noise_angle=0.1, noise_magnitude=0.0017), 0.01),
        (replace(TEXTBOOK, reference="free", load_drift=0.005), 0.01),
        (Settings(), 0.05),
    ],
    ids=["noisy", "drifting", "field"],
)
def test_screening_does_not_change_the_answer(settings, tolerance):
    network, settings = case("case57"), replace(settings, max_events=1, top=1000)
    channels = [*pmu_channels(network, [4, 13]), *pmu_channels(network, [34, 41, 53], currents=False)]
    screened, exhaustive = (
        gridsleuth.build_method(name, network, channels, settings) for name in ("default", "exhaustive")
    )
    work = np.zeros(2)
    for _, pair in random_pairs(network, channels, settings, ["line", "gen", "load", "split"], 12):
        answers = [method.identify(pair.before, pair.after) for method in (screened, exhaustive)]
        ours, theirs = ({c.event: c.probability for c in answer.candidates} for answer in answers)
        assert max(abs(ours.get(event, 0) - theirs.get(event, 0)) for event in ours | theirs) < tolerance
        work += [answer.details["solved"] for answer in answers]
    assert work[0] < 0.3 * work[1]


@pytest.mark.parametrize(
    ("settings", "count"),
    [(replace(TEXTBOOK, kinds="line"), 600), (Settings(kinds="line", max_events=1), 300)],
    ids=["textbook", "field"],
)
def test_probabilities_are_calibrated_in_each_range(settings, count):
    network, settings = case("case57"), replace(settings, noise_angle=0.1, noise_magnitude=0.0017)
    channels = pmu_channels(network, [13, 34, 53], currents=False)
    identifier = Identifier(network, channels, settings)
    tops = [
        (event, identifier.identify(p.before, p.after).candidates[0])
        for event, p in random_pairs(network, channels, settings, ["line"], count)
    ]
    stated, right = np.array([(top.probability, top.event == event) for event, top in tops]).T
    for low, high in ((0.0, 0.15), (0.15, 0.6), (0.6, 1.01)):
        chosen = (stated >= low) & (stated < high)
        error = np.sqrt((stated * (1 - stated))[chosen].sum()) / chosen.sum()
        assert chosen.sum() >= 20
        assert abs(stated[chosen].mean() - right[chosen].mean()) < 3 * error + 0.02


def test_events_that_cannot_be_told_apart_are_equal_and_shown_together():
    diagnosis = diagnose(case("case118"), [37, 40, 59], "line:42-49#2", TEXTBOOK)
    first, second = diagnosis.indistinguishable
    assert {str(first.event), str(second.event)} == {"line:42-49#1", "line:42-49#2"}
    assert first.probability == second.probability == pytest.approx(0.5, abs=0.01)
    assert "cannot tell them apart" in diagnosis.headline()


def test_an_event_outside_the_kinds_is_unexplained_and_placed():
    diagnosis = diagnose(case("case118"), PMUS_118, "load:90", replace(TEXTBOOK, kinds="line"))
    assert not diagnosis.explained
    assert 90 in diagnosis.region.buses
    assert "No candidate explains" in diagnosis.headline()


@pytest.mark.parametrize("settings", [TEXTBOOK, Settings()], ids=["textbook", "field"])
def test_a_second_event_is_tried_when_one_does_not_fit(settings):
    event = "line:23-25#1+line:89-92#1"
    assert best(diagnose(case("case118"), PMUS_118, event, settings)) == event
    assert not diagnose(case("case118"), PMUS_118, event, replace(settings, max_events=1)).explained


def test_three_at_once_without_enumerating():
    event = "line:23-25#1+line:89-92#1+load:59"
    diagnosis = diagnose(case("case118"), PMUS_118, event, replace(TEXTBOOK, max_events=3))
    assert best(diagnosis) == event
    assert diagnosis.details["solved"] < 3000


def test_the_bound_finds_the_partition_that_enumeration_does(monkeypatch):
    network, settings = case("case118"), replace(TEXTBOOK, kinds="split")
    event, pmus = "split:49/45#1,48#1,54#1,66#1,gen#1", [37, 42, 46, 52, 59, 65, 69]
    bounded = diagnose(network, pmus, event, settings)
    assert "8,177 partitions" in bounded.notes[0]
    monkeypatch.setattr(substations, "MOST_LISTED_BAYS", 14)
    monkeypatch.setattr(Identifier, "tuning", replace(TUNING, search_work=1e9))
    listed = diagnose(network, pmus, event, settings)
    ours, theirs = (
        {str(c.event): c.probability for c in answer.candidates[:4]} for answer in (bounded, listed)
    )
    assert ours == pytest.approx(theirs, abs=0.02)
    assert ours[event] > 0.05


def turn_clock(before, after):
    after.update({name: after[name] + 5 for name in after if name.startswith(("va_37", "ia_37_"))})


def freeze(before, after):
    after.update({name: before[name] for name in after if name.split("_")[1] == "37"})


@pytest.mark.parametrize("settings", [TEXTBOOK, Settings()], ids=["textbook", "field"])
@pytest.mark.parametrize("spoil", [turn_clock, freeze])
def test_a_bad_pmu_is_left_out_and_named(spoil, settings):
    diagnosis = diagnose(case("case118"), PMUS_118, "line:30-38", settings, spoil=spoil)
    assert (best(diagnosis), diagnosis.explained) == ("line:30-38#1", True)
    assert [entry.pmu for entry in diagnosis.distrusted] == [37]


def test_missing_channels_and_constant_offsets_do_no_harm():
    def spoil(before, after):
        del after["vm_17"], before["va_25"]
        after["ia_37_38_1"], after["im_17_30_1"] = np.nan, None
        for reading in (before, after):
            reading["va_49"] += 30
            reading["vm_12"] += 0.05

    for settings in (TEXTBOOK, Settings()):
        diagnosis = diagnose(case("case118"), PMUS_118, "line:30-38", settings, spoil=spoil)
        assert (best(diagnosis), diagnosis.explained) == ("line:30-38#1", True)


def test_powers_and_generator_currents_alone_name_an_event():
    network = case("case39")
    at_units = [f"{part}_{bus}_gen_1" for bus in range(30, 40) for part in ("im", "ia")]
    for channels in (
        at_units,
        ["p_16_17_1", "q_16_17_1", "p_2_3_1", "p_4_14_1", "q_4_14_1", "p_26_27_1", "f_2"],
    ):
        pair = simulate_snapshots(network, channels, ["line:3-18"], TEXTBOOK)[0]
        diagnosis = Identifier(network, channels, TEXTBOOK).identify(pair.before, pair.after)
        assert "line:3-18#1" in [str(candidate.event) for candidate in diagnosis.indistinguishable]


def test_a_stale_model_is_reconciled_and_says_how_far():
    truth = case("case118")
    scale = np.random.default_rng(0).normal(1, 0.12, len(truth.loads))
    stale = replace(truth, loads=replace(truth.loads, power=truth.loads.power * scale))
    diagnosis = diagnose(stale, PMUS_118, "line:38-65", truth=truth)
    assert (best(diagnosis), diagnosis.explained) == ("line:38-65#1", True)
    assert diagnosis.details["state_moved_degrees"] > 0.5
    assert "state_moved_degrees" not in diagnose(truth, PMUS_118, "line:38-65").details


def test_a_line_that_was_already_open_is_reported_and_corrected():
    network = case("case118")
    truth = edited(network, "branches", network.branch_index(17, 30), in_service=False)
    diagnosis = diagnose(network, PMUS_118, "close:17-30", truth=truth)
    assert best(diagnosis) == "close:30-17#1"
    assert "30-17#1 is in service in the model but reads zero" in diagnosis.notes[0]


def test_without_a_before_row_the_model_stands_in():
    network = case("case118")
    channels = pmu_channels(network, PMUS_118)
    after = simulate_snapshots(network, channels, ["line:38-65"])[0].after
    assert best(Identifier(network, channels).identify(None, after)) == "line:38-65#1"


def test_events_in_a_second_island_are_named():
    network = case("case14")
    network = edited(
        network,
        "branches",
        [network.branch_index(*ends) for ends in [(4, 7), (4, 9), (5, 6)]],
        in_service=False,
    )
    for event in ("line:2-4#1", "line:6-13#1"):
        assert best(diagnose(network, [3, 5, 9, 12], event)) == event


def test_bad_channels_are_clear_errors():
    with pytest.raises(InputError, match=r"channel vm_99.*no bus 99"):
        Identifier(case("case14"), ["vm_99"])
    with pytest.raises(InputError, match="no usable channel"):
        Identifier(case("case14"), ["time", "f_4"])
    with pytest.raises(InputError, match="no channel has a reading"):
        Identifier(case("case14"), ["vm_4"]).identify({"vm_4": 1.0}, {"vm_4": np.nan})


def test_the_look_alike_of_a_very_loud_event_is_not_screened_out():
    """The fingerprints are thousands of σ long, so their linear forms say nothing of the noise."""
    network = case("case300")
    channels = pmu_channels(network, np.random.default_rng(5).permutation(network.buses.number)[:12].tolist())
    identifier = Identifier(network, channels, TEXTBOOK)
    for seed in range(5):
        pair = simulate_snapshots(network, channels, ["line:7166-166"], TEXTBOOK, seed)[0]
        alike = {str(one.event) for one in identifier.identify(pair.before, pair.after).indistinguishable}
        assert {"line:7166-166#1", "gen:7166#1"} <= alike


def test_readings_that_agree_reuse_the_reconciliation_and_get_the_same_answer():
    network = case("case118")
    channels = pmu_channels(network, PMUS_118)
    pairs = simulate_snapshots(network, channels, ["line:23-25", "gen:26", "line:38-65"])
    stale = {name: value * (1 + 0.2 * name.startswith("im")) for name, value in pairs[0].before.items()}
    used = Identifier(network, channels)
    used.identify(stale, pairs[0].after)
    for pair in pairs:
        again, fresh = (
            one.identify(pair.before, pair.after) for one in (used, Identifier(network, channels))
        )
        pd.testing.assert_frame_equal(again.to_frame(), fresh.to_frame())


def test_no_event_stays_exact_when_old_solutions_are_forgotten(monkeypatch):
    monkeypatch.setattr(response, "KEPT_BYTES", 0)
    network = case("case14")
    one = Identifier(network, pmu_channels(network, [2, 9])).belief.response("field", TUNING)
    assert one.solve([parse_event(network, "line:2-3").change])[0] is not None
    assert one.solve([Change()])[0].readings is one.sensitivity.base


@pytest.mark.parametrize(("budget", "kept"), [(10**6, 4), (3 * 14, 3), (0, 2)])
def test_fewer_screens_are_kept_of_a_large_network(monkeypatch, budget, kept):
    monkeypatch.setattr(standing, "KEPT_SCREEN_BUSES", budget)
    network = case("case14")
    belief = Identifier(network, pmu_channels(network, [2, 9])).belief
    sites, count = belief.catalog(belief.settings.prior()).sites, len(belief.probes)
    screens = [
        weakref.ref(
            standing.standing_for(belief, SETTLED, sites, np.arange(count) != k, False, False, TUNING).screen
        )
        for k in range(4, 10)
    ]
    assert [screen() is not None for screen in screens] == [False] * (6 - kept) + [True] * kept
