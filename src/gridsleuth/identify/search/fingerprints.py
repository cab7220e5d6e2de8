"""The linear fingerprints of a catalog around one state. They depend on no noise, so every screen shares them."""

from typing import NamedTuple

import numpy as np

from gridsleuth.identify.catalog import Sites
from gridsleuth.identify.search.linear import Fingerprints, fill_fingerprints
from gridsleuth.identify.search.losses import Losses
from gridsleuth.identify.search.rewired import Linearised
from gridsleuth.identify.search.subspace import list_directions, meters_of
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.physics.circuit import copy_flow
from gridsleuth.physics.probes import IA, VA
from gridsleuth.physics.sensitivity import Sensitivity
from gridsleuth.physics.switching import new_switching
from gridsleuth.sparse.threads import in_lanes

EVENTS_WORTH_A_THREAD = 300


def levels_of(sensitivity: Sensitivity) -> Floats:
    """What each channel loses when its bus goes dark."""
    quantity = sensitivity.probes.quantity
    return np.where(quantity == VA, 1.0, np.where(quantity == IA, 0.0, np.nan_to_num(sensitivity.base)))


class Channels(NamedTuple):
    lone: Bools  # the parts of currents whose other part has no reading
    sd: Floats  # of each, roughly


def linearised(
    sensitivity: Sensitivity, channels: Channels, pins_slack: bool, losses: Losses, tuning: Tuning
) -> Linearised:
    return Linearised(
        sensitivity.circuit,
        sensitivity.flow,
        sensitivity.inverse,
        sensitivity.pickup,
        sensitivity.omega,
        sensitivity.rows,
        sensitivity.probes.terminal,
        ~channels.lone,
        np.abs(levels_of(sensitivity)) / channels.sd,
        meters_of(sensitivity, sensitivity.usable),
        pins_slack,
        losses,
        tuning.reactive_loss_drawn,
        tuning.real_loss_doubt,
        tuning.witness,
    )


class LinearPrints:
    """Those of a site are made when it first survives, and kept."""

    def __init__(self, sites: Sites, at: Linearised) -> None:
        self.sites, self.at = sites, at
        self.spans = list_directions(at.circuit.wiring, sites.extents, at.meters)
        widths, events = np.diff(self.spans.start), sites.switchings.size
        start = np.concatenate([[0], np.cumsum(np.repeat(widths, np.diff(sites.start)))])
        standing, witness = np.zeros((2, events), np.int64)
        strain, losses = np.zeros(events), np.zeros(events, complex)
        self.table = Fingerprints(
            start, np.zeros(start[-1]), strain, losses, standing, np.zeros(events, bool), witness
        )
        self._ready = np.zeros(len(widths), bool)

    def prepare(self, sites: Ints) -> None:
        sites = sites[~self._ready[sites]]
        if not len(sites):
            return
        (switchings, start, *_), flow = self.sites, self.at.base

        def run(chosen: Ints) -> None:
            scratch = copy_flow(flow), new_switching(len(flow.island), len(flow.place))
            fill_fingerprints(self.at, *scratch, switchings, start, self.spans, sites[chosen], self.table)

        events = (start[sites + 1] - start[sites]).sum()
        in_lanes(run, len(sites), EVENTS_WORTH_A_THREAD * len(sites) / max(events, 1))
        self._ready[sites] = True
