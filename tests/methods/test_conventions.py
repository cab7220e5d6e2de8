"""What the methods with scores have in common."""

import json
from dataclasses import replace

import numpy as np
import pytest
from oracle import case, edited
from simulated import readings, textbook, voltages

from gridsleuth import InputError, build_method

pytestmark = pytest.mark.parametrize("name", ["flier", "dc", "split-milp"])
LINE = "line:2-4#1"


def prepared(name, event=LINE, **settings):
    network = case("case14")
    method = build_method(name, network, [*voltages(network), "f_2"], textbook(kinds="line,none", **settings))
    return method, *readings(network, voltages(network), event)


def test_probabilities_only_restate_the_ranking(name):
    method, before, after = prepared(name, top=4)
    diagnosis = method.identify(before, after)
    scores, weights = ([getattr(c, key) for c in diagnosis.candidates] for key in ("score", "probability"))
    assert (diagnosis.method, diagnosis.calibrated, diagnosis.explained) == (name, False, True)
    assert str(diagnosis.candidates[0].event) == LINE
    assert diagnosis.candidates[0].mw == pytest.approx(56.13, abs=0.01)
    assert scores == sorted(scores)
    assert weights == [0.5, 0.25, 0.125, 0.0625][: len(weights)]
    assert "passed over" in diagnosis.notes[0]
    assert json.loads(json.dumps(diagnosis.to_dict()))["details"]
    evidence = diagnosis.evidence
    row = evidence.channels.index("va_4")
    assert evidence.observed[row] == pytest.approx(after["va_4"] - before["va_4"])
    assert evidence.predicted[row] == pytest.approx(evidence.observed[row], rel=0.2)


def test_a_free_reference_ignores_any_common_angle(name):
    method, before, after = prepared(name, reference="free")
    plain = method.identify(before, after).candidates[0]
    for turn in (40, 181, -179):
        turned = {key: (x + turn + 180) % 360 - 180 if key[1] == "a" else x for key, x in after.items()}
        best = method.identify(before, turned).candidates[0]
        assert (str(best.event), best.score) == (LINE, pytest.approx(plain.score))


def test_missing_readings_and_a_missing_before(name):
    method, before, after = prepared(name)
    whole = method.identify(before, after).candidates[0].score
    assert method.identify(None, after).candidates[0].score == pytest.approx(whole)
    diagnosis = method.identify(before | {"va_9": None}, after | {"va_4": np.nan})
    assert str(diagnosis.candidates[0].event) == LINE
    assert any("va_4, va_9" in note for note in diagnosis.notes)
    with pytest.raises(InputError, match="every reading is missing"):
        method.identify(before, {})


def test_no_change_is_explained_and_nonsense_is_not(name):
    method, before, _ = prepared(name)
    random = np.random.default_rng(0)
    assert str(method.identify(before, before).candidates[0].event) == "none"
    for degrees, explained in ((0.02, True), (2.0, False)):
        after = {key: x + (key[1] == "a") * random.normal(0, degrees) for key, x in before.items()}
        assert method.identify(before, after).explained == explained


def test_twin_circuits_tie(name):
    network = case("case118")
    channels = voltages(network)
    method = build_method(name, network, channels, textbook(kinds="line"))
    first, second = method.identify(*readings(network, channels, "line:42-49#2")).indistinguishable
    assert (str(first.event), str(second.event)) == ("line:42-49#1", "line:42-49#2")
    assert first.probability == second.probability == 0.375


def test_each_island_has_its_own_free_angle(name):
    whole = case("case14")
    network = edited(whole, "branches", [7, 8, 9], in_service=False)  # the three ties to buses 6 to 14
    network = replace(network, loads=replace(network.loads, power=network.loads.power / 2))
    before, after = readings(network, voltages(network), LINE)
    after |= {f"va_{bus}": after[f"va_{bus}"] + 70 for bus in range(6, 15)}
    method = build_method(name, network, voltages(network), textbook(kinds="line,none", reference="free"))
    diagnosis = method.identify(before, after)
    assert (str(diagnosis.candidates[0].event), diagnosis.explained) == (LINE, True)


def test_no_usable_channel_or_branch(name):
    bare = replace(case("case14"), branches=case("case14").branches.take(np.zeros(20, bool)))
    with pytest.raises(InputError, match="no branch"):
        build_method(name, bare, ["va_2", "va_3"])
    with pytest.raises(InputError, match="can use none of the channels"):
        build_method(name, case("case14"), ["q_2_3_1", "im_2_gen_1"])
