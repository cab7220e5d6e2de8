import io
import subprocess
import sys

import numpy as np
import pytest
from formats.networks.network_files import MATPOWER, assert_same_grid
from pypower.api import case14, case300
from scipy.io import savemat

from gridsleuth import InputError, read_network
from gridsleuth.formats.networks.matlab.script import read_fields
from gridsleuth.formats.networks.matpower import case_folder


def test_columns_units_and_names(read):
    network = read(MATPOWER)
    assert network.buses.name.tolist() == ["Malmö", "O'Neil, 50%", "C"]
    assert network.loads.power.tolist() == pytest.approx([0.9 + 0.3j, 0.2 + 0.05j])
    assert network.shunts.admittance.tolist() == [0.15j]
    assert network.branches.to_bus.tolist() == [1, 2]
    assert network.branches.tap.tolist() == [1, 0.98]
    assert network.branches.shift[1] == pytest.approx(np.pi / 60)
    assert network.generators.rating.tolist() == [1.2, 0.6]


def test_bus_types_decide_what_regulates_and_what_is_in_service(read):
    assert read(MATPOWER + "mpc.bus(3, 2) = 1;").generators.regulates.tolist() == [True, False]
    isolated = read(MATPOWER + "mpc.bus(3, 2) = 4;")
    assert isolated.buses.in_service.tolist() == [True, True, False]
    assert isolated.load_mw == pytest.approx(90)


def test_dc_line_is_two_injections(read):
    network = read(MATPOWER + "mpc.dcline = [1 7 1 10 9 2 -3 1 1];")
    assert network.loads.power[2:].tolist() == pytest.approx([0.1 - 0.02j, -0.09 + 0.03j])
    assert network.load_mw == pytest.approx(110)
    unsolved = read(MATPOWER + "mpc.dcline = [1 7 1 10 0 0 0 1 1 0 20 -9 9 -9 9 1 0.02];")
    assert unsolved.loads.power[3] == pytest.approx(-0.088)


def test_every_packaged_case_loads():
    paths = [path for path in case_folder().glob("case*.m") if path.stat().st_size < 3e6]
    loads = {path.stem: read_network(path.stem).load_mw for path in paths}
    assert len(loads) > 70
    published = {"case33bw": 3.715, "case69": 3.8021, "case141": 11.9446, "case118zh": 22.7097, "case14": 259}
    assert {name: loads[name] for name in published} == pytest.approx(published, abs=1e-4)


def test_ohms_become_per_unit():
    assert read_network("case33bw").branches.impedance[0] == pytest.approx((0.0922 + 0.047j) * 10 / 12.66**2)


@pytest.mark.parametrize("make", [case14, case300])
def test_dictionary_and_mat_file_read_alike(read, make):
    for variables in ({"mpc": make()}, {"other": make()}, make()):
        file = io.BytesIO()
        savemat(file, variables, do_compression=True)
        assert_same_grid(read(file.getvalue()), read_network(make()))
    assert read_network(make()).load_mw == pytest.approx(read_network(make.__name__).load_mw)


def test_damaged_mat_file_is_our_error(read):
    names = np.array([f"Bus {number} ö" for number in range(14)], dtype=object)
    file, rng, refused = io.BytesIO(), np.random.default_rng(0), 0
    savemat(file, {"mpc": case14() | {"bus_name": names}})
    assert read(file.getvalue()).buses.name.tolist() == names.tolist()
    for _ in range(500):
        damaged = bytearray(file.getvalue())
        damaged[rng.integers(120, len(damaged))] = rng.integers(256)
        try:
            read(bytes(damaged))
        except InputError:
            refused += 1
    assert refused > 0


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [1 -2, 3 - 4, 5-6 +7]", [[1, -2, -1, -1, 7]]),
        ("x = -2^2 + 2^-1 * 4", [[-2]]),
        ("x = 2^3^2", [[64]]),
        ("x = 1./[2 4] + 1d1", [[10.5, 10.25]]),
        ("x = [1, 2 ... comment ]\n 3 % 9 ]\n 4 5 6]", [[1, 2, 3], [4, 5, 6]]),
        ("x = [135/sqrt(9) (1)]'", [[45], [1]]),
        ("x = 1;\n%{\nx = 2;\n%}\n", [[1]]),
        ("a = [1 2; 3 4]; x = a(end, end:-1:1)", [[4, 3]]),
        ("a = [1 2; 3 4]; x = a(:)'", [[1, 3, 2, 4]]),
        ("x = [1 2; 3 4]; x(x(:, 1) > 2, 2) = 0", [[1, 2], [3, 0]]),
        ("x = [1 2; 3 4]; x(1, :) = []; x(end + 1, :) = [5 6]", [[3, 4], [5, 6]]),
        ("x = [1 2]; x = [x; 2 * x]", [[1, 2], [2, 4]]),
        ("a.v = 1; b = a; b.v = 2; x = a.v", [[1]]),
        ("if 0\n if 1, x = 1; end\nelseif 1, x = 2;\nelse\n x = 3;\nend", [[2]]),
        ("define_constants; x = [PD ANGMIN PF MU_PMAX PC1]", [[3, 12, 14, 22, 11]]),
        ("[a, b, c, d, e, f, g, h, i, j, k, x] = idx_brch", [[14]]),
        ("x = 1; return; x = 2", [[1]]),
    ],
)
def test_statements_mean_what_they_do_in_matlab(source, expected):
    assert read_fields(source)[0]["x"].tolist() == expected


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc)",
        "mpc.bus(:, 3) = rand(3, 1)",
        "mpc.bus(:, 3) = mpc.bus * mpc.bus",
        "mpc.bus(:, 3) *= 2",
        "for k = 1:3",
        "eval('mpc.baseMVA = 1')",
        "mpc.gen = zeros(1e6, 1e6)",
        "mpc.gen = 1:1e15",
        "mpc.gen(2e9, 2e9) = 1",
    ],
)
def test_what_cannot_be_worked_out_is_named(read, statement):
    with pytest.raises(InputError) as refusal:
        read(f"{MATPOWER}{statement};\n")
    assert f"line 19: the statement `{statement}`" in str(refusal.value)


def test_a_field_that_is_not_used_may_be_anything(read):
    network = read(MATPOWER + "mpc.gencost = my_costs(mpc);")
    assert "gencost" in network.notes[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("    7 2 20", "    2 2 20", "line 8: bus 2 is defined twice"),
        ("    2 7 0 ", "    2 8 0 ", "line 16: bus 8 is not among the buses"),
        ("    2 7 0 ", "    2 2 0 ", "line 16: this branch runs from bus 2 to itself"),
        ("90 30", "NaN 30", "line 7: `power` in the loads is not a finite number"),
        ("90 30", "90,5 30", "line 7: this row of `mpc.bus` has 14 values"),
        ("    2 1 90", "    2.5 1 90", "line 7: BUS_I is 2.5"),
        ("= 100", "= 0", "the system base is 0"),
        ("mpc.gen =", "mpc.generator =", "the case has no `gen`"),
        ("3 1;\n];", "3 1;", "line 14: .* never ends"),
    ],
)
def test_faults_are_placed(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(MATPOWER.replace(old, new))


def test_unknown_case_suggests_a_near_one():
    with pytest.raises(InputError, match="Did you mean case2383wp"):
        read_network("case2383")


def test_reading_a_case_imports_nothing_heavy():
    heavy = "{'pandas', 'numba', 'matpower'}"
    code = f"import sys, gridsleuth; gridsleuth.read_network('case118'); print({heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_powermodels_switches_and_storage(read):
    switches = "mpc.switch = [1 7 0 0 0 90 1; 1 7 0 0 1 90 0];"
    network = read(MATPOWER + switches + "mpc.storage = [2 -8 1" + " 0" * 13 + " 1];")
    assert network.branches.in_service.tolist() == [True, True, False, False]
    assert network.buses.substation.tolist() == [0, -1, 0]
    assert (network.loads.power[-1], network.load_mw) == (-0.08 + 0.01j, pytest.approx(110))
