"""What the files of a CGMES set say, read apart from pypowsybl so that its result can be checked."""

import io
from collections import defaultdict
from dataclasses import dataclass, field
from xml.etree import ElementTree

from gridsleuth.model.errors import InputError

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
POWERS = ("EnergyConsumer.p", "RotatingMachine.p", "EnergySource.activePower")
_KEPT = {
    *POWERS,
    *("IdentifiedObject.name", "IdentifiedObject.mRID", "Terminal.ConductingEquipment", "Switch.open"),
    *("SvPowerFlow.Terminal", "SvPowerFlow.p", "Location.PowerSystemResources"),
    *("PositionPoint.Location", "PositionPoint.xPosition", "PositionPoint.yPosition"),
}


@dataclass
class Profile:
    """One file. Ids are without the `#`, `_` or `urn:uuid:` that may lead them."""

    name: str
    text: str
    model: str = ""
    supersedes: set[str] = field(default_factory=set)
    classes: dict[str, str] = field(default_factory=dict)  # by id
    values: defaultdict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))  # by property


def bare_id(reference: str) -> str:
    return reference.removeprefix("urn:uuid:").lstrip("#_")


def read_profile(name: str, text: str) -> Profile:
    profile, depth = Profile(name, text), 0
    try:
        for event, element in ElementTree.iterparse(io.StringIO(text), ("start", "end")):
            depth += 1 if event == "start" else -1
            if event == "end" and depth == 1:
                _take(profile, element)
                element.clear()
    except ElementTree.ParseError as error:
        place = f"{name}, line {error.position[0]}".removeprefix(", ")
        raise InputError("the XML is broken or cut short", "Copy or export it again.", place=place) from None
    return profile


def _take(profile: Profile, element: ElementTree.Element) -> None:
    kind = element.tag.rpartition("}")[2]
    key = bare_id(element.get(f"{_RDF}ID") or element.get(f"{_RDF}about", ""))
    if kind == "DifferenceModel":
        remedy = "Export the full model, with the differences applied."
        raise InputError("this is a difference model", remedy, place=profile.name)
    if kind == "FullModel":
        profile.model = key
    elif kind != "Equipment":  # as CGMES 3 calls anything whose `inService` it gives
        profile.classes[key] = kind
    for child in element:
        name, reference = child.tag.rpartition("}")[2], child.get(f"{_RDF}resource")
        if name == "Model.Supersedes":
            profile.supersedes.add(bare_id(reference or ""))
        elif name in _KEPT:
            profile.values[name][key] = bare_id(reference) if reference else (child.text or "").strip()
