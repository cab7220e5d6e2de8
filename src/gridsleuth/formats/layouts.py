"""The substations file: a line per bus, with its number, its arrangement and, optionally, its bays in order."""

import re
from os import PathLike

from gridsleuth.formats.text import read_text
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.substations import Arrangement, Layouts

# A spreadsheet's error, such as #N/A or #REF!, is not a comment.
_COMMENT = re.compile(r'(^|[\s,;"])#(?!N/A|[A-Z/0]+[!?]).*')


def read_layouts(path: str | PathLike[str], network: Network, default: str = "any") -> Layouts:
    """Read and check a substations file. Buses that it does not list get the `default` arrangement."""
    by_bus: dict[int, Arrangement] = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        words = re.findall(r"""[^\s,;"']+""", _COMMENT.sub("", line))
        words = [re.sub(r"^([0-9]+)\.0$", r"\1", word) for word in words]
        if not words or (not by_bus and words[0].lower() in ("bus", "sep=")):
            continue
        try:
            if len(words) < 2 or not re.fullmatch(r"[0-9]{1,18}", words[0]):
                raise InputError("this is not a bus number and an arrangement", "Write it like: 61, ring")
            if int(words[0]) in by_bus:
                raise InputError(f"bus {words[0]} is listed twice", "Keep one of the lines.")
            by_bus[int(words[0])] = arrangement = Arrangement(words[1].lower(), tuple(words[2:]))
            arrangement.resolve(network, network.bus_index(int(words[0])))
        except InputError as error:
            raise error.within(path, f"line {number}") from None
    return Layouts(Arrangement(default), by_bus)
