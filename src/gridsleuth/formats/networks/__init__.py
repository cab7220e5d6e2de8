"""Network models: one entry point that tells the format from the content."""

import re
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from gridsleuth.formats.networks import matpower
from gridsleuth.formats.networks.draft import finish
from gridsleuth.formats.text import Source, decode, read_start, read_text
from gridsleuth.model.errors import InputError, missing_extra
from gridsleuth.model.network import Network

__all__ = ["is_network_file", "read_network"]


def read_network(source: Source) -> Network:
    """Read a network from a path, or from the name of a MATPOWER case."""
    text = re.sub(r"%.*", "", read_text(_locate(source)))
    try:
        if statement := re.search(r"^\s*mpc\.\w+\(.*", text, re.MULTILINE):
            raise InputError(f"the statement `{statement[0].strip()}` is not supported")
        case = {}
        for name, body in re.findall(r"mpc\.(baseMVA|bus|gen|branch|dcline)\s*=\s*(\[[^\]]*|[^;]*)", text):
            rows = [row.split() for row in re.split(r"[;\n]", body.lstrip("[").replace(",", " "))]
            case[name] = np.array([row for row in rows if row], dtype=float)
        return finish(matpower.read_case(case, "MATPOWER"), str(source))
    except InputError as error:
        raise error.within(source) from None


def is_network_file(source: Source) -> bool:
    """Whether this is a network, going by its content, or the name of a MATPOWER case."""
    return "mpc." in decode(read_start(_locate(source)))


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
