"""Small networks as text, and a dense circuit solver's view of a network."""

import json

import numpy as np

MATPOWER = """function mpc = three
% Three buses; it's small.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    1 3  0  0 0  0 1 1.02  0   230 1 1.1 0.9;
    2 1 90 30 0 15 1 0.99 -4.5 230 1 1.1 0.9;
    7 2 20  5 0  0 2 1.01 -1.5 115 1 1.1 0.9;
];
mpc.gen = [
    1 70 10 99 -99 1.02 120 1 150 0;
    7 40  5 30 -30 1.01  60 1  50 0;
];
mpc.branch = [
    1 2 0.01 0.1 0.04 250 0 0 0    0 1;
    2 7 0    0.2 0     80 0 0 0.98 3 1;
];
mpc.bus_name = {'Malmö'; 'O''Neil, 50%'; 'C'};
"""

AUX = """DATA (Bus, [BusNum, BusName, BusNomVolt, BusPUVolt, BusAngle, AreaNum, BusCat, Latitude, Longitude])
{
1 "Malmö" 230 1.02 0 1 "Slack" 55.6 13.0
2 "B" 230 0.99 -4.5 1 "PQ" 55.7 13.2
7 "C" 115 1.01 -1.5 2 "PV" 55.7 13.2
}
DATA (Load, [BusNum, LoadID, LoadMW, LoadMVR, LoadStatus])
{
2 "1" 90 30 "Closed"
7 "1" 20 5 "Closed"
}
DATA (Shunt, [BusNum, ShuntID, ShuntMW, ShuntMVR, ShuntStatus])
{
2 "1" 0 15 "Closed"
}
DATA (Gen, [BusNum, GenID, GenMW, GenMVR, GenMVRMax, GenMVRMin, GenVoltSet, GenStatus])
{
1 "1" 70 10 99 -99 1.02 "Closed"
7 "G2" 40 5 30 -30 1.01 "Closed"
}
DATA (Branch, [BusNum, BusNum:1, LineCircuit, LineR, LineX, LineC, LineAMVA, LineXFRatio, LinePhase,
    LineStatus, BranchDeviceType])
{
1 2 "1" 0.01 0.1 0.04 250 1 0 "Closed" "Line"
2 7 "T1" 0 0.2 0 80 0.98 3 "Closed" "Transformer"
}
"""

CDF = """\
 01/01/24 THREE BUSES           100.0 2024 W
BUS DATA FOLLOWS                             3 ITEMS
   1 Malmö         1  1  3 1.020    0.0      0.0      0.0     70.0    10.0   230.0  1.020    99.0   -99.0   0.0    0.0        0
   2 Bus 2     HV  1  1  0 0.990  -4.50     90.0     30.0      0.0     0.0   230.0  0.0       0.0     0.0   0.0    0.15       0
   7 C             2  1  2 1.010  -1.50     20.0      5.0     40.0     5.0   115.0  1.010    30.0   -30.0   0.0    0.0        0
-999
BRANCH DATA FOLLOWS                          2 ITEMS
   1    2  1  1 1 0  0.01      0.1         0.04     250     0     0    0 0  0.0       0.0 0.0    0.0     0.0    0.0   0.0
   2    7  1  1 1 1  0.0       0.2         0.0       80     0     0    0 0  0.98      3.0 0.0    0.0     0.0    0.0   0.0
-999
END OF DATA
"""  # noqa: E501


def raw(revision=33, **more):
    """The same three buses in any revision, with more records by section."""
    old, named, newest = revision <= 30, revision >= 34, revision >= 35
    ratings = ",0" * (11 if named else 2)

    def bus(number, name, kv, kind, area, vm, va, shunt=0):
        return (
            f"{number},'{name}',{kv},{kind},"
            + (f"0,{shunt},{area},1," if old else f"{area},1,1,")
            + f"{vm},{va}"
        )

    node = ",0" if newest else ""
    sections = {
        "bus": [
            bus(1, "Malmö", 230, 3, 1, 1.02, 0),
            bus(2, "B", 230, 1, 1, 0.99, -4.5, shunt=15),
            bus(7, "C", 115, 2, 2, 1.01, -1.5),
        ],
        "load": ["2,'1 ',1,1,1,90,30", "7,'1 ',1,1,1,20,5"],
        "fixshunt": ["2,'1 ',1,0,15"],
        "generator": [
            f"1,'1 ',70,10,99,-99,1.02,0{node},120,0,0.25,0,0,1,1,100,150,0",
            f"7,'G2',40,5,30,-30,1.01,0{node},60,0,1.0,0,0,1,1,100,50,0",
        ],
        "acline": ["1,-2,'1 ',0.01,0.1,0.04," + ("'Main'," if named else "") + f"250{ratings},0,0,0,0,1"],
        "sysswd": [],
        "transformer": ["2,7,0,'T1',1,1,1,0,0,2,'Tie',1", "0,0.2,100", f"0.98,0,3,80{ratings}", "1,0"],
    }
    later = [
        "area",
        "twotermdc",
        "vscdc",
        "impcor",
        "ntermdc",
        "msline",
        "zone",
        "iatrans",
        "owner",
        "facts",
        "swshunt",
        "gne",
        "indmach",
        "sub",
    ]
    if old:
        later = [*later[:3], "swshunt", *later[3:10]]
        del sections["fixshunt"]
    if not named:
        del sections["sysswd"]
    if revision == 36:
        order = [*list(sections)[:3], "droop", "generator", "ratingset", *list(sections)[4:]]
        sections = {name: sections.get(name, []) for name in order}
    if revision < 29:  # a transformer is a branch, and the section after it holds its controls
        sections["acline"] = [
            "1,-2,'1 ',0.01,0.1,0.04,250,0,0,0.0,0.0,0.0,0.0,0.0,0.0,1",
            "2,7,'T1',0,0.2,0,80,0,0,0.98,3",
        ]
        sections["transformer"] = []
        later.remove("vscdc")
    if revision == 23:
        del sections["load"]
        sections["bus"] = [
            "1,3,0,0,0,0,1,1.02,0,'Malmö',230,1",
            "2,1,90,30,0,15,1,0.99,-4.5,'B',230,1",
            "7,2,20,5,0,0,2,1.01,-1.5,'C',115,1",
        ]
    lines = [f"0, 100.0, {revision} / a comment", "A title, with 'quotes", ""]
    lines += ["GENERAL, THRSHZ=0.0001", "0 / END OF SYSTEM-WIDE DATA"] * named
    for name, records in (sections | {name: [] for name in later}).items():
        lines += [*records, *more.pop(name, []), "0"]
    assert not more
    return "\n".join([*lines, "Q", ""])


def rawx():
    tables = {
        "caseid": ("ic sbase rev", [0, 100, 35]),
        "bus": (
            "ibus name baskv ide area vm va",
            [
                [1, "Malmö", 230, 3, 1, 1.02, 0],
                [2, "B", 230, 1, 1, 0.99, -4.5],
                [7, "C", 115, 2, 2, 1.01, -1.5],
            ],
        ),
        "load": ("ql pl ibus", [[30, 90, 2], [5, 20, 7]]),
        "fixshunt": ("ibus gl bl", [[2, None, 15]]),
        "generator": ("ibus pg qg qt qb vs", [[1, 70, 10, 99, -99, 1.02], [7, 40, 5, 30, -30, 1.01]]),
        "acline": ("ibus jbus rpu xpu bpu rate1", [[1, 2, 0.01, 0.1, 0.04, 250]]),
        "transformer": ("ibus jbus kbus x1_2 windv1 ang1 wdg1rate1", [[2, 7, 0, 0.2, 0.98, 3, 80]]),
    }
    return json.dumps(
        {"network": {k: {"fields": f.split(), "data": d} for k, (f, d) in tables.items()}}, indent=1
    )


SUBSTATION = [
    "1,'Station',55.6,13.0,0.1",
    *(f"{node},'N{node}',2,1" for node in range(1, 7)),
    "0",
    "1,2,'1','coupler',2,{coupler}",
    "1,3,'1','line',2,{line}",
    "1,4,'1','shunt',2,1",
    "2,5,'1','transformer',2,1",
    "2,6,'1','load',3,1",
    "0",
    "2,3,'B',1,'1 '",
    "2,4,'F','1 '",
    "2,5,'2',7,'T1'",
    "2,6,'L','1 '",
    "0",
]


def with_substation(coupler=1, line=1, **more):
    return raw(35, sub=[record.format(coupler=coupler, line=line) for record in SUBSTATION], **more)


def with_everything():
    """Revision 35, with a record in every section that holds equipment."""
    winding = ",0" * 12 + ",0,0,0,1.1,0.9,1.1,0.9,33,"
    return with_substation(
        bus=["8,'D',13.8,1", "9,'E',230,1"],
        sysswd=["1,9,'1',0.0001" + ",0" * 12 + ",1,1,1,2,'Breaker'"],
        transformer=["1,7,8,'3',2,3,2,9000,0.004,2,'Three',1", "1e5,0.1,50,1e5,0.2,40,1e5,0.3,30,1,0"]
        + [f"{kv},{kv},0{winding}1" for kv in (230, 115, 13.8)],
        twotermdc=["'LCC',1,5,100,500"] + [f"{bus},2,25,15,0,4,230,0.9,1" for bus in (1, 9)],
        vscdc=["'VSC',1,2", "1,1,2,320,1,100,1,0", "9,2,1,-50,1.01,100,1,0,0,0,1,40,-40"],
        impcor=["1,0.9,1.1,0,1.1,0.9,0,0,0,0"],
        ntermdc=[
            "'MT',2,1,1,1,1",
            "1,2,25,15,0,4,230,0.9,1,,,,500",
            "9,2,25,15,0,4,230,0.9,1,,,,30",
            "1,1",
            "1,2",
        ],
        facts=["'STATCOM',8,0,1,0,0,1.0,25"],
        swshunt=["7,'1',1,0,1,1.05,0.95,0,0,100,'',12.5,1,2,10"],
        gne=["'G','MODEL',1,7,2,1,0", "1,1,7", "0.5,0.1", "0"],
        indmach=["8,'1',1,1,2,1,1,1,1,1,5,13.8,2,4.0"],
    )


def admittance_matrix(network):
    """Dense, from the model's definition of a branch."""
    matrix = np.zeros((len(network.buses),) * 2, complex)
    b = network.branches
    for k in np.flatnonzero(b.in_service):
        ends, y = [b.from_bus[k], b.to_bus[k]], 1 / b.impedance[k]
        turns = np.diag([np.exp(-1j * b.shift[k]) / b.tap[k], 1])
        section = np.array([[y, -y], [-y, y]]) + 0.5j * b.charging[k] * np.eye(2)
        matrix[np.ix_(ends, ends)] += turns.conj() @ section @ turns + np.diag(
            [b.from_shunt[k], b.to_shunt[k]]
        )
    np.add.at(matrix, (network.shunts.bus,) * 2, network.shunts.admittance * network.shunts.in_service)
    return matrix


def imbalance_mva(network):
    """At every bus, generators' included, from the stored voltages and dispatch."""
    voltage = network.buses.vm * np.exp(1j * network.buses.va)
    error = voltage * (admittance_matrix(network) @ voltage).conj()
    np.add.at(
        error, network.loads.bus, network.loads.consumption(network.buses.vm) * network.loads.in_service
    )
    np.subtract.at(error, network.generators.bus, network.generators.power * network.generators.in_service)
    return np.abs(error) * network.buses.in_service * network.base_mva


def assert_same_grid(one, other):
    assert one.buses.number.tolist() == other.buses.number.tolist()
    np.testing.assert_allclose(admittance_matrix(one), admittance_matrix(other), atol=1e-9)
    compared = {
        "buses": "base_kv vm va is_slack area",
        "branches": "rating is_transformer",
        "generators": "bus power setpoint regulates q_min q_max",
        "loads": "bus power",
    }
    for table, names in compared.items():
        for name in names.split():
            columns = (getattr(getattr(network, table), name).astype(complex) for network in (one, other))
            np.testing.assert_allclose(*columns, atol=1e-12, err_msg=f"{table}.{name}")
