import json

import numpy as np
import pandas as pd
import pytest
from circuit_oracle import DenseCircuit, corners
from oracle import case

import gridsleuth


@pytest.fixture
def machines(tmp_path):
    (tmp_path / "machines.csv").write_text("generator,mva,reactance\n1,100,0.06\n2,100,0.12\n3,200,0.36\n")
    return tmp_path / "machines.csv"


def test_certify_prints_what_the_function_returns(run, machines):
    certificate = gridsleuth.certify(case("case9"), machines=machines, norm="ball")
    flags = ("certify", "case9", "--machines", machines, "--measure", "generator-currents", "--norm", "ball")
    code, out, _ = run(*flags, "--json")
    record = json.loads(out)
    assert not code and record["tolerance_pu"] == certificate.tolerance_pu
    assert record["limiting_pair"] == list(map(str, certificate.limiting_pair))
    assert 0 < record["identifiability"] <= record["detectability"]
    text = run(*flags)[1]
    assert f"{certificate.tolerance_pu:.4g} pu" in text and "Mvar" in text


@pytest.mark.parametrize(
    "flags", [("separation",), ("svc", "--load-error", 0.03, "--samples", 100, "--gamma", 10)]
)
def test_train_then_identify(run, machines, tmp_path, flags):
    network, model, table = case("case9"), tmp_path / "model", tmp_path / "after.csv"
    common = ("--pmus", "1,2,3", "--machines", machines, "--out", model)
    code, out, _ = run("train", "case9", "--method", *flags, *common, "--json")
    assert not code
    channels, dense = json.loads(out)["channels"], DenseCircuit(network, [0.06, 0.12, 0.18])
    names, errors = ["none", "line:4-5#1", "line:8-9#1"], 0.03 * corners(np.random.default_rng(0), 3, 3)
    rows = [
        {"case": k, "state": "after"}
        | dense.reading(gridsleuth.parse_event(network, name), channels, errors[k])
        for k, name in enumerate(names)
    ]
    pd.DataFrame(rows).to_csv(table, index=False, float_format="%.6f")
    code, out, _ = run("identify", "case9", table, "--method", flags[0], "--model", model, "--json")
    answers = [json.loads(line) for line in out.splitlines()]
    assert [a["candidates"][0]["event"] for a in answers] == names and all(a["explained"] for a in answers)
    code, _, error = run("identify", "case9", table, "--method", flags[0])
    assert code == 2 and "needs a trained model" in error
    with pytest.raises(gridsleuth.InputError, match="another network"):
        gridsleuth.build_method(flags[0], case("case14"), channels, model=model)
