"""A set of CGMES files, of one operator or several, through pypowsybl."""

import io
import math
import re
import zipfile
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from gridsleuth.formats.networks.archive import Files
from gridsleuth.formats.networks.builder import Builder, Row
from gridsleuth.formats.networks.draft import Draft
from gridsleuth.formats.networks.extras import refusing
from gridsleuth.formats.networks.extras.cgmes_profiles import POWERS, Profile, bare_id, read_profile
from gridsleuth.formats.networks.extras.powsybl import complete, gather
from gridsleuth.formats.networks.extras.powsybl_files import library, plain_xml
from gridsleuth.model.errors import InputError

_WHOLE_SET = "Give a zip archive or a folder with the EQ, SSH, TP and SV files and their boundary set."
_EACH_OPERATOR_APART = "iidm.import.cgmes.cgm-with-subnetworks"
# These only join nodes, or lie within a DC link, and pypowsybl may absorb them.
_ABSORBED = re.compile(r"BusbarSection|Junction|Ground.*|.*Switch|Breaker|Disconnect.*|Jumper|Fuse|DC.*")


def read_cgmes(files: Files) -> Draft:
    profiles = _current([read_profile(name, plain_xml(data)) for name, data in files])
    with refusing("CGMES", _WHOLE_SET):
        network = _load(profiles)
        if network.get_validation_level().name == "EQUIPMENT":
            raise InputError("the model has equipment but no operating point", _WHOLE_SET)
        out = gather(network, "CGMES", positions=_positions(profiles))
        _state_loads(out, profiles)
        out.stated.left_out += _missing_equipment(network, profiles)
        if not any(_values(profiles, name) for name in (*POWERS, "Switch.open")):
            out.notes.append(
                "There is no SSH file: switch states and set-points are the equipment's defaults."
            )
        return complete(out)


def _load(profiles: list[Profile]) -> Any:
    """As one model, which does not depend on how the files' headers name their operators.

    One model is either node-breaker or bus-branch, so a mix of the two is first tried operator by operator.
    """
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for count, profile in enumerate(profiles):
            archive.writestr(f"model_{count}.xml", profile.text)
    load, data = library("CGMES").load_from_binary_buffer, packed.getvalue()
    grids = [set(each.classes.values()) for each in profiles if each.values["Terminal.ConductingEquipment"]]
    if len({"ConnectivityNode" in classes for classes in grids if "VoltageLevel" in classes}) > 1:
        with suppress(Exception):
            return load(io.BytesIO(data), {_EACH_OPERATOR_APART: "true"})
    return load(io.BytesIO(data), {_EACH_OPERATOR_APART: "false"})


def _values(profiles: list[Profile], name: str) -> dict[str, str]:
    return {key: value for profile in profiles for key, value in profile.values[name].items()}


def _by_mrid(profiles: list[Profile], values: Mapping[str, Any]) -> dict[str, Any]:
    """pypowsybl knows an object by its mRID, where it has one."""
    mrids = _values(profiles, "IdentifiedObject.mRID")
    return {bare_id(mrids.get(key, key)): value for key, value in values.items()}


def _current(profiles: list[Profile]) -> list[Profile]:
    """Each file once, as every operator's archive may hold the boundary set, and none that another replaces."""
    replaced = {model for each in profiles for model in each.supersedes - {each.model, ""}}
    kept = list({each.text: each for each in profiles if each.model not in replaced}.values())
    for name in ("Terminal.ConductingEquipment", *POWERS):
        first: dict[str, Profile] = {}
        for profile in kept:
            for key, value in profile.values[name].items():
                other = first.setdefault(key, profile)
                if other is not profile and (name not in POWERS or other.values[name][key] != value):
                    raise InputError(
                        f"{other.name} and {profile.name} describe the same equipment, so there are several cases",
                        "Give the files of one case at one time, with their boundary set.",
                    )
    return kept


def _positions(profiles: list[Profile]) -> dict[str, Row]:
    """pypowsybl's own reader of the GL profile loses a CGMES 3 model's operating point."""
    owners = _values(profiles, "Location.PowerSystemResources")
    x, y = (_values(profiles, f"PositionPoint.{axis}Position") for axis in "xy")
    found = {}
    for point, location in _values(profiles, "PositionPoint.Location").items():
        longitude, latitude = _number(x.get(point)), _number(y.get(point))
        if location in owners and abs(longitude) <= 180 and abs(latitude) <= 90:
            found[owners[location]] = {"longitude": longitude, "latitude": latitude}
    return _by_mrid(profiles, found)


def _number(text: str | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return math.nan


def _state_loads(out: Builder, profiles: list[Profile]) -> None:
    """Each load's solved flow, or else its schedule."""
    equipment, flows = _values(profiles, "Terminal.ConductingEquipment"), _values(profiles, "SvPowerFlow.p")
    terminals = _values(profiles, "SvPowerFlow.Terminal")
    solved = {equipment.get(terminals.get(key, ""), ""): mw for key, mw in flows.items()}
    stated = _by_mrid(profiles, ChainMap(solved, *(_values(profiles, name) for name in POWERS)))
    for load in out.loads:
        if load.get("is_demand", True) and math.isfinite(
            mw := _number(stated.get(bare_id(load.get("id", "?"))))
        ):
            load["stated_mw"] = mw


def _missing_equipment(network: Any, profiles: list[Profile]) -> list[str]:
    """What has a terminal in the files, and is nowhere in pypowsybl's network: it skips what it cannot place."""
    known = [
        *network.get_identifiables().index,
        *network.get_aliases()["alias"],
        *network.get_elements_properties()["value"],  # as a boundary line names its equivalent injection
    ]
    present = set(map(bare_id, known))
    classes = ChainMap(*(profile.classes for profile in profiles))
    names = _values(profiles, "IdentifiedObject.name")
    described = {
        key: f"{classes[key]} {names.get(key, key)}"
        for key in _values(profiles, "Terminal.ConductingEquipment").values()
        if key in classes and not _ABSORBED.fullmatch(classes[key]) and key not in present
    }
    return [text for key, text in _by_mrid(profiles, described).items() if key not in present]
