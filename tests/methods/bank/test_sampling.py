from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracle import case, pypower_solution

import gridsleuth
from gridsleuth import GridsleuthWarning, InputError
from gridsleuth.methods.bank.fitting import design_bank

QUIET = {"noise_angle": 0, "noise_magnitude": 0, "noise_current": 0}


def sampler_of(network, channels=("vm_5", "va_5", "va_7"), **options):
    return design_bank(network, channels, **options).sampler


def loads_mw(sampler, count=4000, held_out=False):
    return 100 * sampler.loads.draw(sampler.point, count, np.random.default_rng(1), held_out)


@pytest.mark.parametrize("name", ["none", "line:4-5", "gen:2", "load:9", "split:4/7#1,9#1"])
def test_samples_are_the_power_flows_of_their_loads(name):
    network = case("case14")
    event = gridsleuth.parse_event(network, name)
    sampler = sampler_of(network, ["vm_14", "va_14", "va_5", "p_2_3_1", "im_3_gen_1"], **QUIET)
    readings = sampler.draw(event.moves, 3, np.random.default_rng(1))
    for reading, loads in zip(readings, loads_mw(sampler, 3) / 100, strict=True):
        result = pypower_solution(event.apply(replace(network, loads=replace(network.loads, power=loads))))
        bus, unit = result["bus"], result["gen"][2]
        np.testing.assert_allclose(reading[:3], [bus[13, 7], *np.radians(bus[[13, 4], 8])], atol=1e-6)
        flows = [result["branch"][2, 13] / 100, np.hypot(*unit[1:3]) / 100 / bus[2, 7]]
        np.testing.assert_allclose(reading[3:], flows, atol=1e-3)


def test_noise_is_the_papers_by_default():
    sampler = sampler_of(case("case14"), ["vm_5", "va_5", "im_1_2_1", "ia_1_2_1"], injection_spread=0)
    readings = sampler.draw((), 4000, np.random.default_rng(0))
    expected = [1e-3, np.radians(0.01), 1e-3 * readings[:, 2].mean(), 1e-3]
    np.testing.assert_allclose(readings.std(axis=0), expected, rtol=0.05)


def test_field_samples_share_the_imbalance_and_keep_the_models_state():
    network, channels = case("case14"), ["p_2_gen_1", "va_5", "va_7"]
    spreads = [
        sampler_of(network, channels, response=response).draw((), 300, np.random.default_rng(0))[:, 0].std()
        for response in ("textbook", "field")
    ]
    assert spreads[0] < 1e-3 < 0.03 < spreads[1]
    still = sampler_of(network, response="field", injection_spread=0, **QUIET)
    assert (
        np.abs(still.draw((), 20, np.random.default_rng(0)) - still.solver.readings(still.probes)).max()
        < 1e-6
    )


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_loads_have_the_stated_spread_and_correlation(correlation):
    loads = loads_mw(sampler_of(case("case9"), injection_spread=0.1, load_correlation=correlation))
    both = np.hstack([loads.real, loads.imag])
    np.testing.assert_allclose(both.std(axis=0), [9, 10, 12.5, 3, 3.5, 5], rtol=0.05)
    np.testing.assert_allclose(np.corrcoef(both.T), correlation + (1 - correlation) * np.eye(6), atol=0.05)


def test_a_history_is_resampled_and_part_of_it_held_out(tmp_path):
    held = np.arange(100) // 4 % 5 == 2
    table = pd.DataFrame({"time": range(100), "P_5": np.where(held, 120.5, 60.5), "q_7 (Mvar)": 70.0})
    table.loc[100] = [100, np.nan, 1]
    table.to_csv(tmp_path / "loads.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    with pytest.warns(GridsleuthWarning, match="left out 1 of 101 rows"):
        sampler = sampler_of(case("case9"), load_history=tmp_path / "loads.csv")
    expected = [60.5 + 60.5j / 3, 200 + 70j, 125 + 50j]
    np.testing.assert_allclose(loads_mw(sampler).mean(axis=0), expected, rtol=0.01)
    assert loads_mw(sampler)[:, 2].real.std() == pytest.approx(25, rel=0.05)
    # Sample by sample: no held-out row may leak into training, nor the other way round.
    np.testing.assert_allclose(loads_mw(sampler)[:, 0].real, 60.5, rtol=0.1)
    np.testing.assert_allclose(loads_mw(sampler, held_out=True)[:, 0].real, 120.5, rtol=0.1)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"p_5": [90.0] * 10}, "10 complete rows"),
        ({"p_4": [90.0] * 60}, "bus 4 has no load"),
        ({"p_77": [90.0] * 60}, "no bus 77"),
        ({"p_5": [90.0] * 60, "5": 1.0}, "same load"),
        ({"total": [90.0] * 60}, "no column is a bus's load"),
        ({"p_5": ["90"] * 60 + ["high"]}, "high"),
    ],
)
def test_a_bad_history_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        sampler_of(case("case9"), load_history=pd.DataFrame(columns))


def test_a_history_in_another_unit_is_noticed():
    with pytest.warns(GridsleuthWarning, match="check that the unit is MW"):
        sampler_of(case("case9"), load_history=pd.DataFrame({"p_5": [0.9] * 60}))


def test_a_total_row_and_an_empty_column_are_not_loads(tmp_path):
    (tmp_path / "loads.csv").write_text("hour,p_5,p_7\n" + "1,90,\n" * 60 + "Total,5400,\n")
    with pytest.warns(GridsleuthWarning) as said:
        history = sampler_of(case("case9"), load_history=tmp_path / "loads.csv").loads.history
    np.testing.assert_allclose(history.power, np.full((60, 1), 0.9 + 0.3j))
    assert sum("like a total" in str(w.message) or "empty columns: p_7" in str(w.message) for w in said) == 2


@pytest.mark.parametrize("row", ["none,about 20", "none,", "none,-1", "line:5-4,2", "Total,4"])
def test_a_bad_table_of_priors_is_refused(tmp_path, row):
    (tmp_path / "priors.csv").write_text(f"event,weight\n{row}\nline:4-5,3\nline:6-7,1\n")
    with pytest.raises(InputError, match=r"priors.csv, line [23]"):
        sampler_of(case("case9"), priors=tmp_path / "priors.csv")
