"""Tells a network file's format from its first bytes."""

import re
from enum import Enum, auto

from gridsleuth.formats.text import decode

SNIFFED_BYTES = 1 << 18


class Format(Enum):
    MATPOWER = auto()
    MAT = auto()
    RAW = auto()
    RAWX = auto()
    CDF = auto()
    ARCHIVE = auto()
    CGMES = auto()
    XIIDM = auto()
    JIIDM = auto()
    UCTE = auto()
    DGS = auto()
    PANDAPOWER = auto()
    POWERWORLD_AUX = auto()
    POWERWORLD_BINARY = auto()


_XML = {
    Format.XIIDM: r"<(?:\w+:)?network\s[^>]{0,4000}iidm",
    Format.CGMES: r"<(?:\w+:)?RDF\s[^>]{0,4000}(?:CIM|cim)",
}
_JSON = {
    Format.PANDAPOWER: r'"pandapowerNet"|"bus"\s*+:\s*+\{\s*+"_module"',
    Format.RAWX: r'"(?:caseid|network)"\s*+:\s*+\{[\s\S]{0,4000}"(?:fields|data)"',
    Format.JIIDM: r'"caseDate"',
}
_TITLED = {Format.CDF: r"(?im)^[^\S\n]*+BUS\s++DATA\s++FOLLOW"}  # its first line may be anything
_TEXT = {
    Format.DGS: r"(?m)^\$\$(?:General|Elm\w++);",
    Format.UCTE: r"(?m)^##(?:C[ \t]++\d{4}\.\d\d\.\d\d|N[ \t]*+$)",
    Format.MATPOWER: (
        r"(?m)^[ \t]*+(?:\w++\.)?(?:baseMVA[ \t]*+=|bus[ \t]*+=[ \t]*+\[)"
        r"|\bmpc\.\w++[ \t]*+[=(]|^function mpc\b"
    ),
    Format.POWERWORLD_AUX: (
        r"(?im)^[ \t]*+(?:DATA[ \t]*+\w*+[ \t]*+\(\s*+\w++\s*+,\s*+\["
        r"|(?:Bus|Substation|\w{1,40}_Value)[ \t]*+\(\s*+\w++\s*+,)"
    ),
}
_RAW_HEADER = re.compile(r"\s*+[01](?:[ \t]*+,[ \t]*+|[ \t]++)[\d.]*+(?:[eE][-+]?\d++)?[-\d., \t]*+(?:/|\n)")
_RAW_BODY = re.compile(r"""(?m)^[ \t]*+(?:0[ \t]*+(?:/|$)|\d++[ \t,]++['"][^\n]{0,80}['"][ \t,]++[\d.])""")
JSON_PREAMBLE = re.compile(r"\A(?:\s*+(?://|```).*+)++\s*+(?=\{)")  # comments, or a pasted code fence
_POWERWORLD_BINARY = (15000).to_bytes(8, "little")


def detect(start: bytes) -> Format | None:
    if start.startswith(b"MATLAB ") and b"MAT-file" in start[:30]:
        return Format.MAT
    if start.startswith(b"PK\x03\x04"):
        is_workbook = any(name in start for name in (b"[Content_Types].xml", b"xl/work", b"opendocument"))
        return None if is_workbook else Format.ARCHIVE
    if start.startswith(_POWERWORLD_BINARY):
        return Format.POWERWORLD_BINARY
    text = decode(start[:SNIFFED_BYTES]).lstrip()
    if _RAW_HEADER.match(re.sub(r"\A(?:(?:@!|/).*+\s*+)++", "", text)) and _RAW_BODY.search(text):
        return Format.RAW
    text = JSON_PREAMBLE.sub("", text)
    patterns = {"<": _XML | _TITLED, "{": _JSON | _TITLED}.get(text[:1], _TITLED | _TEXT)
    return next((found for found, pattern in patterns.items() if re.search(pattern, text)), None)
