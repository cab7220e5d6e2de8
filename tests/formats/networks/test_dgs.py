"""PowerFactory's exchange format, with what pypowsybl alone would ignore."""

import numpy as np
import pytest
from formats.networks.fuzzing import fuzz
from formats.networks.network_files import assert_same_grid

from gridsleuth import GridsleuthWarning, InputError
from gridsleuth.physics.power_flow import solve_power_flow

pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings("error::gridsleuth.GridsleuthWarning")

ENDS = [(3, 0, 6), (4, 1, 6), (4, 0, 8), (5, 1, 8), *((5, 0, each) for each in (10, 11, 12, 13)), (3, 0, 14)]
DGS = """$$General;ID(a:40);Descr(a:40);Val(a:40)
1;Version;5.0
* A comment
$$ElmNet;ID(a:40);loc_name(a:40);fold_id(p);frnom(r)
2;Grid;;50
$$ElmTerm;ID(a:40);loc_name(a:40);fold_id(p);iUsage(i);uknom(r);outserv(i);m:u(r);m:phiu(r)
3;Malmö;2;0;110;0;;
4;"North; east";2;1;110;0;;
5;Town;2;0;20;0;;
$$ElmLne;ID(a:40);loc_name(a:40);fold_id(p);typ_id(p);dline(r);nlnum(i)
6;Double;2;7;10;2
$$TypLne;ID(a:40);loc_name(a:40);fold_id(p);uline(r);sline(r);rline(r);xline(r);bline(r)
7;Conductor;;110;1;0.121;0.484;0
$$ElmTr2;ID(a:40);loc_name(a:40);fold_id(p);typ_id(p);nntap(i);ntnum(i)
8;Pair;2;9;0;2
$$TypTr2;ID(a:40);loc_name(a:40);strn(r);utrn_h(r);utrn_l(r);uktr(r);pcutr(r);nt2ag(r);curmg(r);pfe(r);\
tap_side(i);dutap(r);phitr(r);nntap0(i);ntpmn(i);ntpmx(i)
9;YNd5;40;110;20;10;0;5;0;0;0;1.5;0;0;-9;9
$$ElmLod;ID(a:40);loc_name(a:40);fold_id(p);plini(r);qlini(r);scale0(r);outserv(i)
10;Load;2;30;8;0.5;0
11;Load;2;4;1;1;1
$$ElmSym;ID(a:40);loc_name(a:40);fold_id(p);ngnum(i);i_mot(i);pgini(r);qgini(r);usetp(r);iv_mode(i)
12;Hydro;2;3;0;2;1;1;0
$$ElmAsm;ID(a:40);loc_name(a:40);fold_id(p);ngnum(i);i_mot(i);pgini(r);qgini(r)
13;Pump;2;2;1;1.5;1
$$ElmXnet;ID(a:40);loc_name(a:40);fold_id(p);bustp(a:2);pgini(r);qgini(r);usetp(r)
14;Infeed;2;SL;0;0;1.01
$$StaSwitch;ID(a:40);loc_name(a:40);fold_id(p);on_off(i)
20;Breaker;30;1
$$StaCubic;ID(a:40);loc_name(a:40);fold_id(p);obj_bus(i);obj_id(p)
""" + "".join(f"{key};Cubicle;{bus};{side};{element}\n" for key, (bus, side, element) in enumerate(ENDS, 30))


def test_multiples_scaling_motors_and_vector_groups(read):
    network = read(DGS)
    assert network.buses.name.tolist() == ["Malmö", "North; east", "Town"]
    assert network.branches.impedance == pytest.approx([0.01 + 0.04j] * 2 + [0.25j] * 2)
    assert np.degrees(network.branches.shift) == pytest.approx([0, 0, 150, 150])
    assert network.load_mw == pytest.approx(15 + 3)
    assert network.generators.power[network.generators.name == "Hydro"] == pytest.approx([0.06 + 0.03j])
    assert np.degrees(solve_power_flow(network).va[2]) == pytest.approx(-151, abs=0.1)


def test_each_parallel_circuit_has_its_own_breaker(read):
    network = read(DGS.replace("Breaker;30;1", "Breaker;30;0"))
    assert (len(network.buses), network.branches.in_service.tolist()) == (3, [False, False, True, True])


def test_a_terminal_out_of_service_takes_its_equipment_along(read):
    with pytest.warns(GridsleuthWarning, match="nothing in the network draws power"):
        assert read(DGS.replace("Town;2;0;20;0", "Town;2;0;20;1")).buses.in_service.tolist() == [
            True,
            True,
            False,
        ]


@pytest.mark.parametrize(("angle", "shift"), [(-151, 150), (-1, 0)])
def test_stored_angles_tell_whether_vector_groups_applied(read, angle, shift):
    text = DGS.replace("110;0;;", "110;0;1.01;0").replace("20;0;;", f"20;0;1;{angle}")
    assert np.degrees(read(text).branches.shift[2]) == pytest.approx(shift)


def test_decimal_commas_and_text_ids(read):
    text = (
        DGS.replace(".", ",")
        .replace(";ID(", ";FID(")
        .replace("6;Double", "line;Double")
        .replace(";6\n", ";line\n")
    )
    assert_same_grid(read(text.encode("cp1252")), read(DGS))


def test_equipment_that_is_not_converted_is_named(read):
    with pytest.warns(GridsleuthWarning, match="left out: ElmSvs Compensator"):
        read(DGS + "50;Cubicle;5;0;51\n$$ElmSvs;ID(a:40);loc_name(a:40);fold_id(p)\n51;Compensator;2\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DGS.replace("30;8;", "3O;8;"), "line 19: `plini` is `3O`"),
        (DGS.replace("30;8;", ";8;"), "line 19: .*Load 'Load'"),
        (DGS.replace("10;2\n", "10;101\n"), "line 11: `nlnum` is 101"),
        (DGS + "*" * 100_001, "past the limit of 100,000 characters"),
    ],
    ids=range(4),
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_only_our_own_error_escapes(read):
    fuzz(read, DGS, 60)
