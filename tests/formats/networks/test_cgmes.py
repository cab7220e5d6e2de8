"""Two operators' CGMES files, joined at a node of their boundary set."""

import io
import zipfile

import numpy as np
import pytest
from formats.networks.fuzzing import fuzz
from formats.networks.network_files import imbalance_mva

from gridsleuth import GridsleuthWarning, InputError, is_network_file, read_network

pypowsybl = pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings("error::gridsleuth.GridsleuthWarning")

CIM = "http://iec.ch/TC57/2013/CIM-schema-cim16#"
PROFILES = {
    "EQ": "EquipmentCore/3/1",
    "TP": "Topology/4/1",
    "SSH": "SteadyStateHypothesis/1/1",
    "SV": "StateVariables/4/1",
    "GL": "GeographicalLocation/2/1",
    "EQBD": "EquipmentBoundaryOperation/3/1",
    "TPBD": "TopologyBoundary/3/1",
}
# 400 kV at the generator, and a resistor of 1,600 ohms behind two halves of 2 + 20j ohms.
AMPERES = 400 / (1604 + 40j)
KV = {"north": 400 + 0j, "X": 400 - (2 + 20j) * AMPERES, "south": 1600 * AMPERES}
LOAD_MW = abs(AMPERES) ** 2 * 1600


def thing(kind, key, **properties):
    """`#id` refers to an object, and `_` in a property's name stands for the dot."""
    identity = f'about="#_{key[1:]}"' if key[0] == "#" else f'ID="_{key}"'
    lines = [f"<cim:{kind} rdf:{identity}>"]
    if key[0] != "#":
        properties["IdentifiedObject_name"] = key
    for name, value in properties.items():
        tag = f"cim:{name.replace('_', '.')}"
        is_link = str(value).startswith("#")
        lines.append(f'<{tag} rdf:resource="#_{value[1:]}"/>' if is_link else f"<{tag}>{value}</{tag}>")
    return "\n".join([*lines, f"</cim:{kind}>"])


def document(author, profile, things):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<rdf:RDF xmlns:cim="{CIM}" xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#"
 xmlns:entsoe="http://entsoe.eu/CIM/SchemaExtension/3/1#" xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<md:FullModel rdf:about="urn:uuid:{author}-{profile}">
<md:Model.scenarioTime>2030-01-01T00:00:00Z</md:Model.scenarioTime><md:Model.version>1</md:Model.version>
<md:Model.created>2030-01-01T00:00:00Z</md:Model.created>
<md:Model.profile>http://entsoe.eu/CIM/{PROFILES[profile]}</md:Model.profile>
<md:Model.modelingAuthoritySet>http://{author}.example</md:Model.modelingAuthoritySet></md:FullModel>
{"".join(things)}</rdf:RDF>"""


def voltage(node):
    size, angle = abs(KV[node]), np.angle(KV[node], True)
    return thing(
        "SvVoltage", f"v{node}", SvVoltage_v=size, SvVoltage_angle=angle, SvVoltage_TopologicalNode=f"#{node}"
    )


def operator(name, sign):
    """A substation with an infeed or a load, its half of the tie, and an equivalent of what lies beyond."""
    level, base = {"Equipment_EquipmentContainer": f"#{name}VL"}, {"ConductingEquipment_BaseVoltage": "#kv"}
    kind = "EnergyConsumer" if sign > 0 else "EquivalentInjection"
    drawn = LOAD_MW + 0j if sign > 0 else -400 * AMPERES.conjugate()
    beyond = -sign * KV["X"] * AMPERES.conjugate()
    ends = [
        (f"{name}Unit", 1, name),
        (f"{name}Tie", 1, name),
        (f"{name}Tie", 2, "X"),
        (f"{name}Beyond", 1, "X"),
    ]
    files = {
        "EQ": [
            thing("GeographicalRegion", f"{name}Land"),
            thing("SubGeographicalRegion", f"{name}R", SubGeographicalRegion_Region=f"#{name}Land"),
            thing("Substation", f"{name}S", Substation_Region=f"#{name}R"),
            thing(
                "VoltageLevel",
                f"{name}VL",
                VoltageLevel_Substation=f"#{name}S",
                VoltageLevel_BaseVoltage="#kv",
            ),
            thing(kind, f"{name}Unit", **level),
            thing(
                "ACLineSegment",
                f"{name}Tie",
                ACLineSegment_r=2,
                ACLineSegment_x=20,
                ACLineSegment_bch=0,
                **base,
            ),
            thing("EquivalentInjection", f"{name}Beyond", Equipment_EquipmentContainer="#border", **base),
            *(
                thing(
                    "Terminal",
                    f"{of}{side}",
                    Terminal_ConductingEquipment=f"#{of}",
                    ACDCTerminal_sequenceNumber=side,
                )
                for of, side, _ in ends
            ),
        ],
        "TP": [
            node(name, f"{name}VL"),
            *(thing("Terminal", f"#{of}{side}", Terminal_TopologicalNode=f"#{at}") for of, side, at in ends),
        ],
        "SSH": [
            thing(kind, f"#{name}Unit", **{f"{kind}_p": drawn.real, f"{kind}_q": drawn.imag}),
            thing(
                "EquivalentInjection",
                f"#{name}Beyond",
                EquivalentInjection_p=beyond.real,
                EquivalentInjection_q=beyond.imag,
            ),
            *(thing("Terminal", f"#{of}{side}", ACDCTerminal_connected="true") for of, side, _ in ends),
        ],
        "GL": [
            thing("Location", f"{name}L", Location_PowerSystemResources=f"#{name}S"),
            thing(
                "PositionPoint",
                f"{name}P",
                PositionPoint_Location=f"#{name}L",
                PositionPoint_xPosition=4,
                PositionPoint_yPosition=51 - sign,
            ),
        ],
    }
    return {f"{name}_{profile}.xml": document(name, profile, things) for profile, things in files.items()}


def node(name, container):
    return thing(
        "TopologicalNode",
        name,
        TopologicalNode_BaseVoltage="#kv",
        TopologicalNode_ConnectivityNodeContainer=f"#{container}",
    )


NORTH, SOUTH = operator("north", -1), operator("south", 1)
POINT = thing("ConnectivityNode", "point", ConnectivityNode_ConnectivityNodeContainer="#border", MARK="true")
BORDER = [
    thing("BaseVoltage", "kv", BaseVoltage_nominalVoltage=400),
    thing("Line", "border"),
    POINT.replace("cim:MARK", "entsoe:ConnectivityNode.boundaryPoint"),
]
LINK = thing("ConnectivityNode", "#point", ConnectivityNode_TopologicalNode="#X")
BOUNDARY = {
    "a.xml": document("entsoe", "EQBD", BORDER),
    "b.xml": document("entsoe", "TPBD", [node("X", "border"), LINK]),
}
SOLUTION = {"merged_SV.xml": document("merger", "SV", map(voltage, KV))}
WHOLE = NORTH | SOUTH | BOUNDARY | SOLUTION


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def nested(files):
    return zipped({name.replace(".xml", ".zip"): zipped({name: text}) for name, text in files.items()})


def assert_merged(network):
    assert network.branches.impedance == pytest.approx([(4 + 40j) / 1600])
    assert network.load_mw == pytest.approx(LOAD_MW) and len(network.loads) == 1
    assert network.buses.latitude.tolist() == [52, 50]
    assert imbalance_mva(network).max() < 1e-6


def test_operators_merge_at_the_boundary(read):
    assert_merged(read(zipped(WHOLE)))


def test_nested_archives_that_each_hold_the_boundary_set(read):
    parts = {"igm/north.zip": nested(NORTH | BOUNDARY), "igm/south.zip": nested(SOUTH | BOUNDARY)}
    workbook = zipped({"[Content_Types].xml": "<Types/>"})
    network = read(zipped({"all.zip": zipped(parts | SOLUTION), "results.xlsx": workbook}))
    assert_merged(network)
    assert "Files that hold no network were left out: results.xlsx." in network.notes


def test_folders_within_a_folder(tmp_path):
    for name, files in {"north": NORTH, "south/v2": SOUTH, "boundary": BOUNDARY, "merged": SOLUTION}.items():
        (tmp_path / name).mkdir(parents=True)
        for file, text in files.items():
            (tmp_path / name / f"{file}.zip").write_bytes(zipped({file: text}))
    assert is_network_file(tmp_path)
    assert_merged(read_network(tmp_path))


def test_one_operator_alone_keeps_its_exchange(read):
    network = read(zipped(SOUTH | BOUNDARY))
    assert network.loads.power.real * 100 == pytest.approx([LOAD_MW, -LOAD_MW], abs=1e-3)


def test_two_operating_points_are_refused_unless_one_supersedes_the_other(read):
    earlier = SOUTH["south_SSH.xml"].replace(str(LOAD_MW), "55").replace("south-SSH", "earlier")
    with pytest.raises(InputError, match=r"south_SSH\.xml and old\.xml describe the same equipment"):
        read(zipped(WHOLE | {"old.xml": earlier}))
    link = '<md:Model.Supersedes rdf:resource="urn:uuid:earlier"/></md:FullModel>'
    later = SOUTH["south_SSH.xml"].replace("</md:FullModel>", link)
    assert_merged(read(zipped(WHOLE | {"old.xml": earlier, "south_SSH.xml": later})))


def test_equipment_that_pypowsybl_skips_is_named(read):
    machine = thing("SynchronousMachine", "G9") + thing("Terminal", "G9T", Terminal_ConductingEquipment="#G9")
    with pytest.warns(GridsleuthWarning, match="left out: SynchronousMachine G9$"):
        read(
            zipped(
                WHOLE | {"north_EQ.xml": NORTH["north_EQ.xml"].replace("</rdf:RDF>", machine + "</rdf:RDF>")}
            )
        )


def test_loads_that_pypowsybl_loses_are_told(read, monkeypatch):
    load = pypowsybl.network.load_from_binary_buffer

    def lossy(*arguments):
        network = load(*arguments)
        network.update_loads(id="southUnit", p0=0.0)
        return network

    monkeypatch.setattr(pypowsybl.network, "load_from_binary_buffer", lossy)
    with pytest.warns(GridsleuthWarning) as caught:
        read(zipped(WHOLE))
    assert "loads draw 99.44 MW, and they were read as 0 MW" in str(caught[0].message)


@pytest.mark.parametrize("version", ["16", "100"])
def test_node_breaker_detail_survives_beside_a_bus_branch_operator(read, version):
    parts = {}
    for name in ("four_substations_node_breaker_network", "eurostag_tutorial_example1_network"):
        net = getattr(pypowsybl.network, f"create_{name}")()
        pypowsybl.loadflow.run_ac(net)
        options = {"iidm.export.cgmes.cim-version": version, "iidm.export.cgmes.modeling-authority-set": name}
        parts[name] = net.save_to_binary_buffer("CGMES", options).getvalue()
    network = read(zipped(parts))
    assert (len(network.buses), network.load_mw) == (5 + 4, pytest.approx(680 + 600))
    assert len(network.switchgear.switches) >= 59
    assert imbalance_mva(network).max() < 1


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (NORTH | SOUTH, "their boundary set"),
        (WHOLE | {"south_TP.xml": SOUTH["south_TP.xml"][:-9]}, r"south_TP\.xml, line \d+: the XML is broken"),
    ],
    ids=range(2),
)
def test_refusals(read, files, message):
    with pytest.raises(InputError, match=message):
        read(zipped(files))


def test_only_our_own_error_escapes(read):
    fuzz(lambda text: read(zipped(WHOLE | {"south_EQ.xml": text})), SOUTH["south_EQ.xml"], 60)
