import ctypes
import sys

import numpy as np
import pytest
from oracle import case
from simulated import readings, textbook, voltages

from gridsleuth import Arrangement, DcModel, InputError, Layouts, build_method, pmu_channels
from gridsleuth.events.split import SPLIT
from gridsleuth.methods.split_milp import highs
from gridsleuth.model.moves import NEW_SECTION
from gridsleuth.model.network import Port
from gridsleuth.model.substations import split_table
from gridsleuth.physics.admittance import find_islands


def enumerated(network, number, metered, flows, change, settings):
    """The L1 mismatch of each split of a bus, with a new DC power flow for each."""
    bus, before, scores = network.bus_index(number), DcModel(network), {}
    angles, powers = np.split(change, [len(metered)])
    free = settings.reference == "free"
    angles = angles - free * np.median(angles)
    noise = np.sqrt(2) * settings.angle_sd, np.sqrt(2) * 2e-4
    scale = (
        np.maximum(abs(angles), noise[0]).mean() / np.maximum(abs(powers), noise[1]).mean() if flows else 0
    )
    splits = split_table(network, np.arange(len(network.buses)) == bus, settings.layouts).moves
    for row in range(splits.size):
        event = SPLIT.of(network, splits.moves(row))
        if find_islands(event.apply(network)).any():
            continue
        after = DcModel(event.apply(network))
        if abs(after.angles[-1] - after.angles[bus]) > np.pi:
            continue
        for meter in (bus, -1):
            misfit = after.angles[np.where(metered == bus, meter, metered)] - before.angles[metered] - angles
            score = np.abs(misfit - free * np.median(misfit)).sum()
            score += scale * np.abs((after.flows - before.flows)[flows] - powers).sum()
            scores[event.name] = min(score, scores.get(event.name, np.inf))
    return scores


@pytest.mark.parametrize(
    "name, numbers, reference, style, with_flows",
    [
        ("case14", range(1, 15), "slack", "any", False),
        ("case14", range(1, 15), "free", "any", True),
        ("case14", range(1, 15), "slack", "ring", True),
        ("case300", [118, 120], "slack", "any", False),  # branch 1201-120 has a negative reactance
    ],
)
def test_the_optimum_equals_enumeration(name, numbers, reference, style, with_flows):
    network, random = case(name), np.random.default_rng(3)
    branches, number = network.branches, network.buses.number
    near = [network.bus_index(bus) for bus in numbers]
    metered = np.union1d(random.choice(len(number), 10, replace=False), near[:4])
    flows = list(range(0, 20, 3)) * with_flows
    channels = [f"va_{number[bus]}" for bus in metered]
    channels += [f"p_{number[branches.from_bus[k]]}_{number[branches.to_bus[k]]}_1" for k in flows]
    settings = textbook(
        kinds="split", reference=reference, top=999, noise_current=0, layouts=Layouts(Arrangement(style))
    )
    change = np.concatenate([random.normal(0, 0.02, len(metered)), random.normal(0, 0.2, len(flows))])
    change[metered.searchsorted(near[0])] += 0.1
    change[metered.searchsorted(near[1])] -= 0.1
    after = np.concatenate([np.degrees(change[: len(metered)]), 100 * change[len(metered) :]])
    method = build_method(
        "split-milp", network, channels, settings, candidate_buses=0 if name == "case14" else 2
    )
    diagnosis = method.identify(dict.fromkeys(channels, 0.0), dict(zip(channels, after, strict=True)))
    for bus in numbers:
        scores = enumerated(network, bus, metered, flows, change, settings)
        optimum = diagnosis.details["optimum_by_bus"].get(str(bus))
        assert optimum == (pytest.approx(min(scores.values()), rel=1e-6) if scores else None)
        listed = {str(c.event): c.score for c in diagnosis.candidates if c.event.buses == (bus,)}
        assert bool(listed) == bool(scores)
        if listed:
            best = min(listed, key=listed.get)
            assert (listed[best], scores[best]) == pytest.approx((optimum, optimum), rel=1e-5)
            assert listed == pytest.approx({event: scores[event] for event in listed}, rel=1e-5)


@pytest.mark.parametrize("base_flows", ["dc", "ac"])
def test_the_bus_13_example_with_the_pmu_on_either_section(base_flows):
    network, name = case("case14"), "split:13/14#1,load"
    channels = voltages(network, ["va"])
    method = build_method("split-milp", network, channels, textbook(), base_flows=base_flows)
    for more in (), ((network.terminal(Port.METER, 12), NEW_SECTION),):
        diagnosis = method.identify(*readings(network, channels, name, more_moves=more))
        assert str(diagnosis.candidates[0].event) == name
        assert diagnosis.explained
    assert "does not consider these kinds: close, gen, load, shunt, merge" in diagnosis.notes[0]


def test_a_bay_without_real_power_ties_and_currents_give_flows():
    network = case("case14")
    channels = pmu_channels(network, [2, 4, 6, 9])
    diagnosis = build_method("split-milp", network, channels, textbook()).identify(
        *readings(network, channels, "split:9/7,14")
    )
    assert {str(c.event) for c in diagnosis.indistinguishable} == {
        "split:9/7#1,14#1",
        "split:9/7#1,14#1,shunt",
    }
    assert diagnosis.candidates[0].probability == diagnosis.candidates[1].probability
    assert "p_9_4_1 from im_9_4_1" in diagnosis.evidence.channels


def test_a_bus_with_too_many_splits_to_list_is_solved():
    network, name = case("case118"), "split:49/45#1,48#1,50#1,66#1,load"
    channels = pmu_channels(network, [49, 42, 66, 54])
    method = build_method("split-milp", network, channels, textbook(kinds="split", top=1), base_flows="ac")
    assert str(method.identify(*readings(network, channels, name)).candidates[0].event) == name


def test_both_sections_rank_a_bus_and_only_unmetered_neighbours_join_it():
    network = case("case14")
    channels = [*(name for name in voltages(network, ["va"]) if name != "va_6"), "va_13_14_1"]
    pair = readings(network, channels, "split:13/14,load")
    for neighbours, searched in ("all", {13, 6, 12, 14}), ("unmetered", {13, 6}):
        method = build_method(
            "split-milp", network, channels, textbook(), candidate_buses=1, neighbours=neighbours
        )
        diagnosis = method.identify(*pair)
        assert set(diagnosis.details["candidate_buses"]) == searched
        assert str(diagnosis.candidates[0].event) == "split:13/14#1,load"


def test_a_radial_part_does_not_crowd_out_the_bus_that_split():
    network, name = case("case14"), "split:4/7#1,9#1"
    channels = voltages(network, ["va"])
    before, after = readings(network, channels, name)
    after["va_8"] = before["va_8"] + 1.01 * (after["va_7"] - before["va_7"])  # 8 and 7 cannot split
    method = build_method(
        "split-milp", network, channels, textbook(kinds="split"), candidate_buses=1, neighbours="unmetered"
    )
    assert method.identify(before, after).details["candidate_buses"] == [8, 7, 9]


def test_bad_requests():
    network = case("case14")
    for settings, options, message in (
        (textbook(kinds="gen"), {}, "only splits"),
        (textbook(), {"candidate_buses": -1}, "--candidate-buses"),
        (textbook(), {"neighbours": "none"}, "--neighbours"),
        (textbook(), {"base_flows": "both"}, "--base-flows"),
    ):
        with pytest.raises(InputError, match=message):
            build_method("split-milp", network, ["va_2", "va_3"], settings, **options)
    settings = textbook(kinds="split", layouts=Layouts(Arrangement("single-bus")))
    with pytest.raises(InputError, match="can split"):
        build_method("split-milp", network, ["va_2"], settings).identify({"va_2": 0}, {"va_2": 1})


@pytest.mark.skipif(sys.platform == "win32", reason="prints through the C library of POSIX")
def test_what_the_solver_prints_stays_out_of_the_output(monkeypatch, capfd):
    library = ctypes.CDLL(None)
    monkeypatch.setattr(highs, "milp", lambda costs: library.puts(b"debugging"))
    highs.quiet_milp(np.zeros(1))
    library.puts(b"result")
    library.fflush(None)
    assert capfd.readouterr().out == "result\n"
