"""Network models: one entry point that tells the format from the content."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from gridsleuth.formats.networks import archive, cdf, matpower
from gridsleuth.formats.networks.detect import JSON_PREAMBLE, SNIFFED_BYTES, Format, detect
from gridsleuth.formats.networks.draft import Draft, finish
from gridsleuth.formats.networks.extras import cgmes, dgs, pandapower, pandapower_json, powsybl_files
from gridsleuth.formats.networks.matlab import binary, script
from gridsleuth.formats.networks.notes import listed, printable
from gridsleuth.formats.networks.powerworld.convert import read_aux
from gridsleuth.formats.networks.psse import convert, raw, rawx
from gridsleuth.formats.text import Source, decode, read_bytes, read_start
from gridsleuth.model.errors import InputError, missing_extra
from gridsleuth.model.network import Network

__all__ = ["is_network_file", "read_network"]

_SUPPORTED = (
    "Give a PSS/E RAW or RAWX, MATPOWER, IEEE CDF, CGMES, XIIDM, UCTE, DGS, pandapower JSON or PowerWorld "
    "auxiliary file. From PSS/E's `.sav` or another tool's own format, export a RAW file."
)
_STRING_OR_LAST_COMMA = re.compile(r"""("(?:[^"\\]++|\\.)*+"?)|,(?=\s*+[\]}])""")  # as editing by hand leaves


def read_network(source: Source | Mapping[str, Any]) -> Network:
    """Read a network from a path, a MATPOWER case's name, a PYPOWER dictionary or a pandapower `net`.

    The network's `notes` list whatever was left out or assumed.
    """
    name = "" if isinstance(source, Mapping) else str(source)
    try:
        with np.errstate(all="ignore"):  # what overflows is refused as not finite
            return finish(_read(source), name)
    except InputError as error:
        raise InputError(printable(error.cause), error.remedy, error.source or name, error.place) from None


def is_network_file(source: Source) -> bool:
    """Whether this is a network, going by its content, or the name of a MATPOWER case."""
    if _is_cgmes_folder(source):
        return True
    kind = detect(read_start(_locate(source), SNIFFED_BYTES))
    return archive.holds_network(source) if kind is Format.ARCHIVE else kind is not None


def _read(source: Source | Mapping[str, Any]) -> Draft:
    if isinstance(source, Mapping):
        is_net = hasattr(source.get("bus"), "columns") and "sn_mva" in source
        return pandapower.read_net(source) if is_net else matpower.read_case(source, "PYPOWER")
    if _is_cgmes_folder(source):
        return _read_set(archive.read_folder(Path(source)))
    return _read_content(read_bytes(_locate(source)))


def _is_cgmes_folder(source: Source) -> bool:
    paths = archive.folder_files(Path(source)) if os.path.isdir(source) else []  # noqa: PTH112 (never raises)
    return any(map(archive.holds_cgmes, paths))


def _read_set(files: archive.Files) -> Draft:
    """The files of a CGMES model, or the one network among several files."""
    kinds = [detect(data[:SNIFFED_BYTES]) for _, data in files]
    wanted = {Format.CGMES} if Format.CGMES in kinds else set(Format) - {Format.ARCHIVE}
    models = [file for file, kind in zip(files, kinds, strict=True) if kind in wanted]
    if Format.CGMES in kinds:
        draft = cgmes.read_cgmes(models)
    elif len(models) == 1:
        draft = _read_content(models[0][1])
    elif models:
        names = listed(name for name, _ in models)
        raise InputError(f"the archive holds several networks: {names}", "Unpack it, and name one of them.")
    else:
        raise InputError("the archive holds no network in a known format", _SUPPORTED)
    if others := [name for (name, _), kind in zip(files, kinds, strict=True) if kind not in wanted]:
        draft.notes.append(f"Files that hold no network were left out: {listed(others)}.")
    return draft


def _read_content(data: bytes) -> Draft:
    match kind := detect(data[:SNIFFED_BYTES]):
        case Format.MATPOWER:
            fields, places = script.read_fields(decode(data))
            return matpower.read_case(fields, "MATPOWER", places)
        case Format.MAT:
            return matpower.read_case(binary.read_fields(data), "MATPOWER .mat")
        case Format.RAW:
            return convert.convert(raw.read_raw(decode(data)))
        case Format.RAWX:
            return convert.convert(rawx.read_rawx(_parse_json(data)))
        case Format.CDF:
            return cdf.read_cdf(decode(data))
        case Format.ARCHIVE:
            return _read_set(archive.unpack([("", data)]))
        case Format.CGMES:
            return cgmes.read_cgmes([("", data)])
        case Format.XIIDM | Format.JIIDM | Format.UCTE:
            return powsybl_files.read_single_file(data, kind)
        case Format.PANDAPOWER:
            return pandapower_json.read_document(_parse_json(data))
        case Format.POWERWORLD_AUX:
            return read_aux(decode(data))
        case Format.POWERWORLD_BINARY:
            raise InputError(
                "PowerWorld's `.pwb` format is unpublished, and no reader gets all of a case's equipment from it",
                "In PowerWorld, choose File > Save Case As, and the type PTI Raw Data (version 33 or later).",
            )
        case Format.DGS:
            return dgs.read_dgs(decode(data))
    raise InputError("this is not a network in a known format", _SUPPORTED)


def _parse_json(data: bytes) -> Any:
    remedy = "Copy or export the file again."
    text = (
        JSON_PREAMBLE.sub(lambda found: "\n" * found[0].count("\n"), decode(data))
        .rstrip()
        .removesuffix("```")
    )
    try:
        with suppress(json.JSONDecodeError):
            return json.loads(text, strict=False)
        return json.loads(_STRING_OR_LAST_COMMA.sub(r"\1", text), strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"the JSON is broken ({error.msg})", remedy, place=f"line {error.lineno}") from None
    except (ValueError, RecursionError):
        raise InputError("the JSON is nested too deeply, or holds an endless number", remedy) from None


def _locate(source: Source) -> Source:
    """The file of a MATPOWER case that is given by name, and any other path as it is."""
    name = str(source)
    if not re.fullmatch(r"case\w{1,60}", name) or Path(name).is_file():
        return source
    folder = matpower.case_folder()
    if folder is None:
        raise missing_extra("cases", "there is no such file, and a MATPOWER case by name", name)
    cases = {path.stem.lower(): path for path in sorted(folder.glob("case*.m"))}
    if name.lower() not in cases:
        close = " or ".join(cases[match].stem for match in get_close_matches(name.lower(), cases))
        remedy = f"Did you mean {close}?" if close else "Check the path or the name."
        raise InputError("there is no such file or MATPOWER case", remedy, name)
    return cases[name.lower()]
