"""Hands XIIDM, JIIDM and UCTE files to pypowsybl."""

import logging
import re
from typing import Any

from gridsleuth.formats.networks.detect import Format
from gridsleuth.formats.networks.draft import Draft
from gridsleuth.formats.networks.extras import refusing, require
from gridsleuth.formats.networks.extras.powsybl import complete, gather
from gridsleuth.formats.text import decode
from gridsleuth.model.errors import InputError

_DECLARATION = re.compile(r"\s*<\?xml[^>]{0,200}>")
_CODE_PAGE = re.compile(rb"<\?xml[^>]{0,100}encoding=.(iso-8859-(?:[2-9]|1[3-6])|windows-125[0-8])\b", re.I)


def read_single_file(data: bytes, kind: Format) -> Draft:
    text = plain_xml(data) if kind is Format.XIIDM else decode(data)
    name, remedy = f"model.{kind.name.lower()}", "Check that the file is whole, or export it again."
    if kind is Format.UCTE:
        name = "20000101_0000_SN6_UX0.uct"  # the importer takes the date from the name
        text = "".join(f"{line}\n" for line in text.split("\n") if line.strip())
    else:
        remedy += " If a newer PowSyBl wrote it, upgrade pypowsybl."
    with refusing(kind.name, remedy):
        out = gather(library(kind.name).load_from_string(name, text), kind.name)
        if kind is Format.UCTE and re.search(r"(?m)^##TT.*\n[^#]", text):
            out.notes.append("The `##TT` block was left out: transformers keep one impedance at every tap.")
        return complete(out)


def library(what: str) -> Any:
    earlier = logging.root.manager.disable
    logging.disable(max(earlier, logging.WARNING))  # on import it announces optional parts that we do not use
    try:
        return require("pypowsybl", what).network
    finally:
        logging.disable(earlier)


def plain_xml(data: bytes) -> str:
    """The text, to be read as UTF-8. A document type could name other files, or expand without end."""
    page = _CODE_PAGE.match(data)
    text = data.decode(page[1].decode(), "replace") if page else decode(data)
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise InputError("the XML declares a document type or entities", "Remove the `<!DOCTYPE ...>` part.")
    declaration = _DECLARATION.match(text)
    return '<?xml version="1.0" encoding="UTF-8"?>' + text[declaration.end() if declaration else 0 :]
