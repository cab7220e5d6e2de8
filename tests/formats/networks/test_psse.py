import itertools
import json

import numpy as np
import pytest
from formats.networks.network_files import (
    MATPOWER,
    admittance_matrix,
    assert_same_grid,
    imbalance_mva,
    raw,
    rawx,
    with_everything,
    with_substation,
)

from gridsleuth import GridsleuthWarning, InputError
from gridsleuth.formats.networks.psse.raw import split_fields


@pytest.mark.parametrize("revision", [23, 26, *range(29, 37)])
def test_every_revision_reads_like_the_matpower_case(read, revision):
    network = read(raw(revision))
    assert_same_grid(network, read(MATPOWER))
    assert (network.circuit_ids, network.unit_ids) == (["1", "T1"], ["1", "G2"])
    assert network.generators.reactance.tolist() == [0.25, 0]  # 1.0 is the placeholder
    assert network.generators.p_max.tolist() == [1.5, 0.5]
    assert network.notes == ()


def test_rawx_goes_by_field_names(read):
    assert_same_grid(read(rawx()), read(MATPOWER))


def test_rawx_that_was_pasted_or_edited(read):
    text = rawx().replace('"B"', '"B, ]"')
    network = read(f"```json\n// A comment\n{text[:-2]},\n}}\n```\n")
    assert_same_grid(network, read(MATPOWER))
    assert network.buses.name[1] == "B, ]"


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", " "),
        lambda text: text.replace("'", '"'),
        lambda text: text.replace("\n", "\n\n"),
        lambda text: text.replace("\n\n", "\n"),
        lambda text: text.replace("\n0\n", "\n 0 / END, of 'this\n@! a heading\n"),
        lambda text: text[: text.index("1,0\n0\n") + 6],
        lambda text: text.replace("1,0\n0\n", "1,0\nQ\n"),
        lambda text: text.replace("100.0, 33 /", "100.0 / PSS/E-33.5"),
    ],
)
def test_other_ways_to_write_it(read, change):
    assert_same_grid(read(change(raw())), read(MATPOWER))


@pytest.mark.parametrize(
    ("line", "fields"),
    [
        ("1,'A, B / C ',2 / note, 'x'", ["1", "A, B / C", "2"]),
        ("1,'O'BRIEN',2", ["1", "O'BRIEN", "2"]),
        ("1, 'KINGS' LYNN' ,2", ["1", "KINGS' LYNN", "2"]),
        ("1,'BOYS' 2 ',3", ["1", "BOYS' 2", "3"]),
        ("1 'Bus 1' 2.5 '1 '", ["1", "Bus 1", "2.5", "1"]),
        ('1,"it\'s",,  ,5', ["1", "it's", "", "", "5"]),
        ("1,'',2", ["1", "", "2"]),
        ("1,'open,2", None),
    ],
)
def test_fields(line, fields):
    assert split_fields(line) == fields


@pytest.mark.parametrize(("cw", "cz", "cm"), list(itertools.product((1, 2, 3), (1, 2, 3), (1, 2))))
def test_transformer_codes_all_describe_the_same_iron(read, cw, cz, cm):
    # 40 MVA, 220/121 kV, on taps of 225.5 and 118 kV between buses of 230 and 115 kV.
    z, loss_watts, exciting = 0.004 + 0.09j, 30e3, 0.005
    siemens = loss_watts / 220e3**2 - 1j * np.sqrt(
        (exciting * 40 / 220**2) ** 2 - (loss_watts / 220e3**2) ** 2
    )
    y = siemens * 230**2 / 100
    windings = {1: (225.5 / 230, 118 / 115), 2: (225.5, 118), 3: (225.5 / 220, 118 / 121)}[cw]
    r, x = {1: (z.real * 2.5, z.imag * 2.5), 2: (z.real, z.imag), 3: (z.real * 40e6, abs(z))}[cz]
    g, b = {1: (y.real, y.imag), 2: (loss_watts, exciting)}[cm]
    record = [
        f"1,7,0,'1',{cw},{cz},{cm},{g},{b}",
        f"{r},{x},40",
        f"{windings[0]},220,30",
        f"{windings[1]},121",
    ]
    added = admittance_matrix(read(raw(transformer=record))) - admittance_matrix(read(raw()))
    inside = np.array([np.exp(-1j * np.pi / 6) * 230 / 225.5, -115 / 118])
    expected = np.outer(inside.conj(), inside) / (z * 2.5) + np.diag([y, 0])
    np.testing.assert_allclose(added[np.ix_([0, 2], [0, 2])], expected, atol=1e-10)


@pytest.mark.parametrize(("status", "on"), [(1, "123"), (0, ""), (2, "13"), (3, "12"), (4, "23")])
def test_three_windings(read, status, on):
    record = [f"1,2,7,'A',1,2,1,0,0,2,'',{status}", "0,0.1,50,0,0.12,40,0,0.08,20,1.01,-2", "1", "1", "1.05"]
    network = read(raw(transformer=[*record, "1,7,0", "0,0.3", "1", "1"]))
    legs = network.branches.take(np.arange(3, 6))
    assert network.buses.is_star.tolist() == [False, False, False, True]
    assert network.buses.number[3] > 7 and legs.to_bus.tolist() == [3, 3, 3]
    assert (legs.impedance + np.roll(legs.impedance, -1)).tolist() == pytest.approx([0.2j, 0.3j, 0.4j])
    assert legs.in_service.tolist() == [side in on for side in "123"]


@pytest.mark.parametrize(
    ("revision", "table", "winding", "factor"),
    [
        (33, ["4, 0.9,1.2, 1.1,0.8"], "1.05,0,0,0,0,0,1,0,0,0,0,0,33,4", 0.9),
        (33, ["4, -30,1.3, 0,1, 30,1.3, 0,0"], "1,0,10,0,0,0,3,0,0,0,0,0,33,4", 1.1),
        (
            34,
            ["4, 0.8,2,0, 0.9,1,0", "1.1,1,0.2, 0,0,0", "5, 1,1,0, 2,1,0"],
            "1" + ",0" * 21 + ",4",
            1 + 0.1j,
        ),
        (35, ["4, 0.9,1,0, 1.1,1,0.2", "0,0,0"], "1" + ",0" * 22 + ",4", 1 + 0.1j),
    ],
)
def test_impedance_correction(read, revision, table, winding, factor):
    network = read(raw(revision, transformer=["1,7,0", "0,0.3", winding, "1"], impcor=table))
    assert network.branches.impedance[2] == pytest.approx(0.3j * factor)


@pytest.mark.parametrize(
    ("revision", "record"),
    [
        (23, "7,1,1.05,0.95,0,12.5,2,10"),
        (29, "7,1,1.05,0.95,0,' ',12.5,2,10"),
        (30, "7,1,1.05,0.95,0,100,' ',12.5,2,10"),
        (31, "7,1,1.05,0.95,0,100,' ',12.5,2,10"),
        (32, "7,1,0,1,1.05,0.95,0,100,' ',12.5,2,10"),
        (35, "7,'1',1,0,1,1.05,0.95,0,0,100,' ',12.5,1,2,10"),
    ],
)
def test_switched_shunt_stays_at_binit(read, revision, record):
    assert read(raw(revision, swshunt=[record])).shunts.admittance[-1] == 0.125j


def test_load_parts_line_shunts_and_remote_control(read):
    network = read(
        raw(
            34,
            load=["1,'Z',1,1,1,10,2,20,4,30,-6,1,1,0,3,1,1"],
            acline=["1,2,'1',0,0.3,0,''" + ",0" * 12 + ",0.01,-0.2,0.02,-0.4,0"],
            generator=["7,'W',12,0,0,0,1.03,2,20,0,0.3,0,0.1,1,1,100,12,0,1,1,,,,,,,2,0.8"],
        )
    )
    assert network.loads.consumption(np.full(3, 2.0))[2] == pytest.approx((7 + 40 + 120 + 33j) / 100)
    assert (network.branches.from_shunt[1], network.branches.to_shunt[1]) == (0.01 - 0.2j, 0.02 - 0.4j)
    assert network.circuit_ids[:2] == ["1", "2"] and not network.branches.in_service[1]
    units = network.generators
    assert (units.regulated_bus[2], units.q_max[2], units.reactance[2]) == pytest.approx((1, 0.09, 0.4))


def test_equal_reactive_limits_are_limits_as_in_matpower(read):
    units = ["7,'A',12,3,3,3,1.01", "7,'B',12,0,0,0,1.01,0,20,0,1,0,0,1,1,100,12,0,1,1,,,,,,,3,-0.8"]
    generators = read(raw(generator=units)).generators
    assert generators.regulates[2:].tolist() == [True, False]
    assert generators.power[3] == pytest.approx(0.12 - 0.09j)


def test_zero_impedance_line_carries_its_flow_at_the_stored_voltages(read):
    far = 1 / (1 + 0.1j)  # a 1 pu resistor behind a reactance of 0.1
    text = f"""0,100,33\n\n\n1,'',1,3\n2,'',1,1,1,1,1,{abs(far)},{np.angle(far, True)}
        3,'',1,1,1,1,1,{abs(far)},{np.angle(far, True)}\n0\n3,'1',1,1,1,0,0,0,0,100\n0\n0
        1,'1',{100 * abs(far) ** 2},{10 * abs(far) ** 2}\n0\n1,2,'1',0,0.1\n2,3,'1',0,0.0001\n0\nQ"""
    network = read(text)
    assert imbalance_mva(network).max() < 0.002
    assert "2-3" in network.notes[0]


def test_star_point_balances_even_with_a_winding_of_no_impedance(read):
    network = read(raw(transformer=["1,2,7", "0,0.1,100,0,0.3,100,0,0.2,100,1,0", "1.03", "1", "1"]))
    assert imbalance_mva(network)[3] < 1e-6


def test_devices_are_injections_at_their_schedules(read):
    with pytest.warns(GridsleuthWarning, match="left out: GNE device G"):
        network = read(with_everything())
    drawn = {}
    for name, power in zip(network.loads.name, network.loads.power.real * 100, strict=True):
        drawn.setdefault(name, []).append(power)
    current = np.roots([5, 500, -100]).max()
    assert drawn["two-terminal DC LCC"] == pytest.approx([100, -500 * current])
    assert drawn["VSC VSC"] == pytest.approx([-49.44, 50], abs=0.01)
    assert drawn["multi-terminal DC MT"] == pytest.approx([-30, 30])
    assert network.load_mw == pytest.approx(114)
    assert network.generators.q_max[2:].tolist() == [0.4, 0.25]
    assert network.buses.substation[0] == network.buses.substation[4] >= 0


def test_substation_places_each_terminal(read):
    network = read(with_substation())
    assert_same_grid(network, read(MATPOWER))
    gear = network.switchgear
    assert gear.terminal_node.tolist() == [-1, 4, 2, -1, -1, -1, 5, -1, 3]
    assert gear.switches.is_breaker.tolist() == [True, True, True, True, False]
    assert np.flatnonzero(gear.nodes.is_busbar).tolist() == [0, 1]
    assert (network.buses.latitude[1], network.buses.longitude[1]) == (55.6, 13)


def test_open_coupler_makes_two_sections(read):
    network = read(with_substation(coupler=0))
    assert network.buses.number.tolist() == [1, 2, 7, 8]
    assert network.buses.substation[1] == network.buses.substation[3] >= 0
    assert (network.branches.to_bus[0], network.branches.from_bus[1], network.loads.bus[0]) == (1, 3, 3)


def test_open_breaker_leaves_only_the_lines_charging(read):
    network = read(with_substation(line=0))
    assert network.branches.in_service.tolist() == [False, True]
    assert network.shunts.bus[-1] == 0
    assert network.shunts.admittance[-1] == pytest.approx(0.02j + 1 / (0.01 + 0.1j + 1 / 0.02j))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (raw().replace(" 33 /", " 28 /"), "revision 28; only 23 to 26 and 29 to 36"),
        (raw(35).replace(" 35 /", " 36 /"), "a generator stands where revision 36 has another"),
        (raw(30).replace(" 30 /", " 33 /"), "line 11: in this fixed shunt record, STAT is 70"),
        (raw().replace("90,30", "9O,30"), "line 8: in this load record, PL is `9O`"),
        (raw().replace("1,-2,", "1,-3,"), "line 16: bus 3 is not among the buses"),
        (raw().partition("0.98")[0], "ends within the transformer data"),
        (raw().partition("0\n1,-2")[0], "ends within the generator data"),
        (raw().replace("0,0.2,100", "0,,100"), "X1_2 is missing"),
        (rawx()[:-9], "the JSON is broken"),
    ],
    ids=range(9),
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


TITLES = [
    "",
    "0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA",
    "0, 100.00, 30, 0, 0, 60.00 / an earlier export",
    "2,'B',230,1,1,1,1,0.5,9",
    "99,'OTHER',230,1,1,1,1,1.0,0",
    "2031 summer peak",
    "Q",
    "/ it's",
    "@! BUS DATA FOLLOWS",
    "GENERAL, PURPOSE",
]


@pytest.mark.parametrize("revision", [23, 30, 33, 36])
def test_titles_are_free_text(read, revision):
    lines, plain = raw(revision).split("\n"), read(raw(revision))
    for lines[1:3] in itertools.product(TITLES, repeat=2):
        assert_same_grid(read("\n".join(lines)), plain)


@pytest.mark.parametrize("revision", [23, 30, 33, 36])
@pytest.mark.parametrize("kept", [[], ["A title"]])
def test_blank_titles_may_have_been_dropped(read, revision, kept):
    lines = raw(revision).split("\n")
    assert_same_grid(read("\n".join([lines[0], *kept, *lines[3:]])), read(MATPOWER))


@pytest.mark.parametrize(
    ("revision", "shunt"),
    [(23, "7,1,1.1,0.9,0,0.0"), (26, "7,1,1.1,0.9,0,0.0"), (29, "7,1,1.1,0.9,0,' ',0.0,1,5")],
)
def test_an_unstated_revision_is_told_from_the_records(read, revision, shunt):
    network = read(raw(revision, swshunt=[shunt]).replace(f", {revision} /", " /"))
    assert network.file_format == f"PSS/E RAW {revision}"
    assert_same_grid(network, read(MATPOWER))


def test_the_oldest_transformers_take_their_correction_tables(read):
    text = raw(23, transformer=["2,7,'T1',0,1.1,0.9,1.1,0.9,0.006,4"], impcor=["4, 0.9,1.2, 1.1,0.7"])
    assert read(text).branches.impedance[1] == pytest.approx(0.2j * 1.0)
    assert read(text.replace("0.7", "1.7")).branches.impedance[1] == pytest.approx(0.2j * 1.4)


def test_revision_36_goes_by_its_headings(read):
    text = raw(
        36,
        droop=["'DROOP',1,0.0,1.0,1.0,1.05,0.95,50,-50"],
        ratingset=["'SET',100,110,120"],
        sysswd=["1,2,'S',0.001,'SET',0,1,1,2,'Breaker'"],
        swshunt=[
            "@! I,'ID','N A M E',MODSW,ADJM,ST,VSWHI,VSWLO,SWREG,NREG,RMPCT,'RMIDNT',BINIT",
            "7,'1','Bank',1,0,1,1.1,0.9,0,0,100,'',12.5",
        ],
    )
    network = read(text)
    assert network.shunts.admittance[-1] == 0.125j
    assert (network.branches.in_service[1], network.branches.name[1]) == (False, "Breaker")
    heading = (
        "@! I,J,'CKT',R,X,B,'N A M E'"
        + "".join(f",RATE{n}" for n in range(1, 13))
        + ",GI,BI,GJ,BJ,STAT,BP,MET\n"
    )
    bypassed = text.replace("1,-2,", heading + "1,-2,").replace(",0,0,0,0,1\n", ",0,0,0,0,1,1,1\n")
    assert abs(read(bypassed).branches.impedance[0]) < 1e-5


def _sectioned(revision, groups):
    """Two more ways from bus 1 to bus 2, by way of 11 and 12, and of 13."""
    lines = [f"{a},{b},'1',0,0.1" for a, b in ((1, 11), (12, 11), (13, 1), (12, 2), (13, 2))]
    return raw(revision, bus=[f"{bus},'',230,1" for bus in (11, 12, 13)], acline=lines, msline=groups)


@pytest.mark.parametrize("revision", range(30, 36))
def test_multi_section_lines(read, revision):
    metered = "" if revision == 30 else "2,"
    network = read(_sectioned(revision, [f"1,-2,'&1',{metered}11,12", f"2,1,'&2',{metered}13,0,0"]))
    assert network.branches.section_group.tolist() == [-1, 0, 0, 1, 0, 1, -1]
    assert network.notes == ()


def test_multi_section_lines_in_rawx(read):
    document = json.loads(rawx())
    fields = ["ibus", "jbus", "mslid", "met", "dum1", "dum2"]
    document["network"]["msline"] = {"fields": fields, "data": [[1, 7, "&1", 1, 2, None]]}
    assert read(json.dumps(document)).branches.section_group.tolist() == [0, 0]


def test_a_multi_section_line_with_a_gap_is_noted(read):
    network = read(_sectioned(33, ["1,2,'&1',1,11,13"]))
    assert (network.branches.section_group == -1).all()
    assert "left ungrouped" in network.notes[0]
