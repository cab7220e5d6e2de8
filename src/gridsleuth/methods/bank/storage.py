"""What training leaves of a bank, and its place in the saved-model format."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike

import numpy as np

from gridsleuth.events import parse_event
from gridsleuth.formats.detectors import SavedDetector, read_detector, write_detector
from gridsleuth.methods.bank.copulas import Copulas
from gridsleuth.methods.bank.evaluation import Confusion
from gridsleuth.methods.bank.features import Features
from gridsleuth.methods.bank.loads import LoadModel
from gridsleuth.methods.bank.sampling import Sampler
from gridsleuth.methods.bank.spline_fit import MOST_KNOTS
from gridsleuth.methods.bank.topologies import Topologies
from gridsleuth.model.arrays import Floats
from gridsleuth.model.events import Event
from gridsleuth.model.moves import NEW_SECTION
from gridsleuth.model.network import Network
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.physics.probes import Probes
from gridsleuth.physics.responses import SPARE_SECTIONS
from gridsleuth.settings import Settings

_SETTINGS = ("response", "reference", "noise_angle", "noise_magnitude", "noise_current")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BankParts:
    sampler: Sampler
    features: Features
    topologies: Topologies
    copulas: Copulas
    confusion: Confusion  # with every channel, under the prior that it was trained with
    stretch: Floats  # how far each topology's own distances reach beyond χ²
    samples: int  # per topology
    failed: Mapping[str, int]  # power flows with no solution, by event; those left out of the bank too
    left_out: tuple[str, ...]
    from_history: bool

    @property
    def network(self) -> Network:
        return self.sampler.point.network

    @property
    def channels(self) -> tuple[str, ...]:
        return self.features.probes.names


def write_bank(bank: BankParts, path: str | PathLike[str]) -> None:
    arrays = bank.copulas.arrays() | {
        "prior": bank.topologies.prior,
        "centre": bank.features.centre,
        "stretch": bank.stretch,
        "confusion": bank.confusion.matrix,
        "standard_errors": bank.confusion.standard_errors,
        "named": bank.confusion.named,
    }
    metadata = {
        "events": [
            {"name": e.name, "moves": np.array(e.moves, int).tolist()} for e in bank.topologies.events
        ],
        "reference": bank.features.reference,
        "settings": {name: getattr(bank.sampler.settings, name) for name in _SETTINGS},
        "loads": [bank.sampler.loads.spread, bank.sampler.loads.correlation],
        "from_history": bank.from_history,
        "samples": bank.samples,
        "failed": dict(bank.failed),
        "left_out": bank.left_out,
    }
    write_detector(path, "bank", bank.network, bank.channels, arrays, metadata)


def read_bank(path: str | PathLike[str], network: Network) -> BankParts:
    saved = read_detector(path, network, "bank")
    try:
        events = tuple(_event(network, **entry) for entry in saved.entry("events", list))
        settings = Settings(**{name: saved.entry("settings", dict)[name] for name in _SETTINGS})
        spread, correlation = saved.entry("loads", list)
        loads, probes = LoadModel(spread, correlation), Probes.of(network, saved.channels)
        failed = {name: int(count) for name, count in saved.entry("failed", dict).items()}
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise saved.damaged("its events, channels or settings are malformed") from None
    topologies = Topologies(events, saved.array("prior", len(events)))
    features = Features(probes, saved.entry("reference", int), saved.array("centre", len(probes)))
    if not (
        -1 <= features.reference < len(probes)
        and 0 < topologies.prior.sum() < np.inf
        and topologies.prior.min() >= 0
    ):
        raise saved.damaged("its reference or its prior is out of range")
    names = tuple(map(str, topologies.named))
    return BankParts(
        sampler=Sampler(solve_power_flow(network, settings.response), probes, settings, loads),
        features=features,
        topologies=topologies,
        copulas=_copulas(saved, len(events), len(features)),
        confusion=Confusion(
            names,
            saved.array("confusion", len(names), len(names)),
            saved.array("standard_errors", len(names)),
            saved.array("named", len(names)),
        ),
        stretch=saved.array("stretch", len(events)),
        samples=saved.entry("samples", int),
        failed=failed,
        left_out=tuple(map(str, saved.entry("left_out", list))),
        from_history=saved.entry("from_history", bool),
    )


def _event(network: Network, name: str, moves: list[list[int]]) -> Event:
    """A name can stand for several sets of moves. Kernels index with them unchecked."""
    pairs = tuple((int(terminal), int(to)) for terminal, to in moves)
    if len(dict(pairs)) < len(pairs) or not all(
        0 <= terminal < network.port_start[-1] and NEW_SECTION - SPARE_SECTIONS < to < len(network.buses)
        for terminal, to in pairs
    ):
        raise ValueError(name)
    return replace(parse_event(network, name), name=name, moves=pairs)


def _copulas(saved: SavedDetector, *shape: int) -> Copulas:
    copulas = Copulas(
        saved.array("knots", *shape, MOST_KNOTS),
        saved.array("values", *shape, MOST_KNOTS),
        saved.array("knot_counts", *shape, kind="i"),
        saved.array("mean", *shape),
        saved.array("covariance", *shape, shape[1]),
        saved.array("moments", *shape, 2),
    )
    if not copulas.is_sound():
        raise saved.damaged("its densities are malformed")
    return copulas
