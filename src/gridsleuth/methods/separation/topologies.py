"""The topologies to tell apart: the intact network, then the outages of single branches."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gridsleuth.events import parse_switching
from gridsleuth.events.line import LINE
from gridsleuth.methods.separation.pairs import NEGLIGIBLE
from gridsleuth.model.arrays import Complexes
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import NO_CHANGE, Event
from gridsleuth.model.network import Network, Port
from gridsleuth.physics.admittance import DEAD, find_islands

MAX_OUTAGES = 600  # the work grows with the number of pairs

Outages = str | Iterable[str | Event]


def branch_of(outage: Event) -> int:
    return outage.moves[0][0]


def outage_names(outages: Outages | None) -> list[str]:
    return outages.replace(",", " ").split() if isinstance(outages, str) else list(map(str, outages or ()))


def parse_outages(network: Network, outages: Outages, flag: str) -> list[Event]:
    """From names like `line:4-5#1`, or just `4-5`, in file order."""
    events = set()
    for name in outage_names(outages):
        try:
            event = parse_switching(network, name if name[:1].isalpha() else f"line:{name}", "this method")
        except InputError as error:
            raise InputError(f"{name!r}: {error.cause}", error.remedy, place=flag) from None
        if event.kind not in ("line", "none"):
            raise InputError(f"{event} is not the outage of one branch", "Write it like 4-5#1.", place=flag)
        events.add(event)
    return sorted(events - {NO_CHANGE}, key=branch_of)


def list_topologies(
    network: Network, outages: Outages | None = None, set_aside: Outages | None = None
) -> list[Event]:
    """By default, each outage that keeps the network whole."""
    islands = find_islands(network)
    on = network.connected(Port.FROM) & (islands[network.branches.from_bus] != DEAD)
    on &= network.branches.from_bus != network.branches.to_bus
    aside = {branch_of(event) for event in parse_outages(network, set_aside or (), "--set-aside")}

    def keeps_whole(row: int) -> bool:
        rest = replace(network.branches, in_service=on & (np.arange(len(on)) != row))
        after = find_islands(replace(network, branches=rest))
        near, far = after[rest.from_bus[row]], after[rest.to_bus[row]]
        return bool(on[row] and near == far)

    chosen = None if outages is None else parse_outages(network, outages, "--events")
    # All but a tree's worth of branches lie on a loop, which refuses a large network without trying each.
    rows, at_least = [], int(on.sum()) - len(islands) - len(aside) if chosen is None else 0
    for row in np.flatnonzero(on).tolist() if chosen is None else map(branch_of, chosen):
        if row in aside:
            continue
        if keeps_whole(row):
            rows.append(row)
        elif chosen is not None:
            cause = f"{LINE.at(network, row)} cuts off a part of the network"
            raise InputError(cause, "List only outages that keep it whole.", place="--events")
        if max(len(rows), at_least) > MAX_OUTAGES:
            cause = f"there are more outages to tell apart than the limit of {MAX_OUTAGES}"
            raise InputError(cause, "List those that matter with --events.", network.source)
    if not rows:
        cause = "no outage is left that keeps the network whole, so there is nothing to tell apart"
        raise InputError(cause, "The method needs a meshed network, and an outage in it.", network.source)
    return [NO_CHANGE, *(LINE.at(network, row) for row in rows)]


def group_twins(nominal: Complexes, gain: Complexes | None = None) -> list[list[int]]:
    """The topologies in classes. Outages that always read alike, as those of like circuits do, are one class.

    The intact network is always a class of its own, so that an invisible outage shows as a tolerance of 0.
    """
    classes = {0: [0]}
    for k in range(1, len(nominal)):
        near = np.flatnonzero(np.abs(nominal[:k] - nominal[k]).max(axis=1) <= NEGLIGIBLE).tolist()
        same = (
            j
            for j in near
            if j and j in classes and (gain is None or np.allclose(gain[j], gain[k], 0, NEGLIGIBLE))
        )
        classes.setdefault(next(same, k), []).append(k)
    return list(classes.values())
