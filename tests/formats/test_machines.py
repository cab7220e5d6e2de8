from dataclasses import replace

import numpy as np
import pytest
from oracle import case

from gridsleuth import GridsleuthWarning, InputError
from gridsleuth.formats.machines import read_machines

HEADER = "generator,mva,reactance\n"


def read(tmp_path, text, network=None, encoding="utf-8"):
    (tmp_path / "machines.csv").write_bytes(text.encode(encoding))
    return read_machines(tmp_path / "machines.csv", network or case("case9"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER + "1,200,0.25\n2,100,0.3\n3,50,0.125\n", "utf-8"),
        ("Bus;Reactance;MVA;Name\r\n3;0,125;50;Süd\r\n1;0,25;200;a\r\n2;0,3;100;b\r\n;;;\r\n", "cp1252"),
        ("generator\tmva\treactance\n1.0\t200\t0.25\n\n2\t1e2\t.3\n3#1\t50\t0.125", "utf-16"),
    ],
)
def test_reactances_come_on_the_system_base(tmp_path, text, encoding):
    np.testing.assert_allclose(read(tmp_path, text, encoding=encoding), [0.125, 0.3, 0.25])


def test_a_row_for_a_bus_is_shared_by_its_units(tmp_path):
    network = case("case9")
    network = replace(network, generators=network.generators.take(np.array([0, 1, 2, 2])))
    both = read(tmp_path, HEADER + "1,100,0.1\n2,100,0.1\n3,200,0.2\n", network)
    assert (1 / both[2:]).sum() == pytest.approx(10)
    with pytest.warns(GridsleuthWarning, match="bus 1, 2, 3 are not listed"):
        assert read(tmp_path, "generator,unit,mva,reactance\n3,2,100,0.4\n", network)[3] == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("generator,mva\n1,100\n", "no column named reactance"),
        (HEADER, "no data rows"),
        (HEADER + "1,100,0.2\n4,100,0.2\n", "line 3: bus 4 has no generator"),
        (HEADER + "1,100,0.2\n1,100,0.3\n", "listed twice"),
        (HEADER + "1,0,0.2\n", "mva cannot be"),
        (HEADER + "1,100,25\n", "Give it in pu"),
        (HEADER + "1,100,\n", "reactance cannot be"),
        (HEADER + "G1,100,0.2\n", "is not a generator"),
    ],
)
def test_bad_files_say_where(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"machines\.csv.*{message}"):
        read(tmp_path, text)
