"""A contingency list: a PSS/E `.con` file, or a table with `label`, `event` and optionally `weight`."""

from collections.abc import Iterable
from os import PathLike

from gridsleuth.events.contingency import Contingencies, Contingency, Skipped
from gridsleuth.formats.contingencies.con import is_con, read_con
from gridsleuth.formats.contingencies.elements import Elements
from gridsleuth.formats.contingencies.table import read_table
from gridsleuth.formats.recordings.opening import Source
from gridsleuth.formats.recordings.options import check_count
from gridsleuth.formats.text import decode, read_bytes
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network, Port

MAX_BYTES = 1 << 25
MAX_ENTRIES = 200_000  # contingencies and skipped statements
SHOWN = 5  # skipped statements, in the warning


def read_contingencies(source: Source, network: Network) -> Contingencies:
    """A contingency with a statement that cannot be used is left out whole, with a warning."""
    name = str(source) if isinstance(source, str | PathLike) else "the table"
    entries: Iterable[Contingency | Skipped]
    if isinstance(source, str | PathLike) and is_con(name, text := decode(read_bytes(source, MAX_BYTES))):
        entries = read_con(text, Elements(network, by_file_ids=True))
    else:
        entries = read_table(source, Elements(network))
    listed, skipped = list[Contingency](), list[Skipped]()
    for entry in entries:
        if isinstance(entry, Skipped):
            skipped.append(entry)
        else:
            listed.append(entry)
        check_count(len(listed) + len(skipped), MAX_ENTRIES, "contingencies", name)
    if not listed:
        cause = f"no contingency can be used ({_summary(skipped)})" if skipped else "it lists no contingency"
        raise InputError(cause, "Check that this is the list for this network.", name)
    if skipped:
        warn(f"{name}: kept {_counted(len(listed), 'contingency', 'contingencies')}; {_summary(skipped)}")
    return Contingencies(tuple(listed), tuple(skipped), int(network.connected(Port.FROM).sum()), name)


def _summary(skipped: list[Skipped]) -> str:
    lost = len({one.label for one in skipped if one.label})
    whole = f", and with them all of {_counted(lost, 'contingency', 'contingencies')}" * bool(lost)
    first = "; ".join(map(str, skipped[:SHOWN])) + f"; and {len(skipped) - SHOWN:,} more" * (
        len(skipped) > SHOWN
    )
    return f"skipped {_counted(len(skipped), 'statement', 'statements')}{whole}: {first}"


def _counted(count: int, one: str, several: str) -> str:
    return f"{count:,} {one if count == 1 else several}"
