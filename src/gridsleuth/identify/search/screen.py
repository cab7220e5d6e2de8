"""Screening: for every event at once, an estimate of its misfit and a bound below which it cannot lie."""

from functools import cached_property

import numpy as np

from gridsleuth.identify.catalog import Sites
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import Features
from gridsleuth.identify.search.bounds import Allowance, Bounds, Projection, bound_events, bound_sites
from gridsleuth.identify.search.linear import STIFF, Fingerprints, fill_fingerprints
from gridsleuth.identify.search.losses import Losses
from gridsleuth.identify.search.rewired import Linearised
from gridsleuth.identify.search.subspace import Meters, Subspaces, build_subspaces, gains, meters_of
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Floats, Ints, expand_ranges
from gridsleuth.model.moves import OFF, MoveTable
from gridsleuth.physics.circuit import copy_flow
from gridsleuth.physics.probes import IA, VA
from gridsleuth.physics.switching import new_switching
from gridsleuth.sparse.threads import in_lanes

EVENTS_PER_PIECE = 8000  # of work for one thread


class Screen:
    def __init__(
        self,
        sites: Sites,
        features: Features,
        covariance: Covariance,
        pins_slack: bool,
        losses: Losses,
        tuning: Tuning,
    ) -> None:
        sensitivity = features.sensitivity
        self.sites, self.features, self.covariance, self.tuning = sites, features, covariance, tuning
        self.pins_slack, self.losses = pins_slack, losses
        flow, probes, rows = sensitivity.flow, sensitivity.probes, sensitivity.rows
        self.meters = meters = meters_of(sensitivity, covariance.weights)
        self.spaces = build_subspaces(
            sensitivity.circuit.wiring, sites.extents, meters, rows, covariance.gram
        )
        self._levels = np.where(
            probes.quantity == VA, 1.0, np.where(probes.quantity == IA, 0.0, sensitivity.base)
        )
        self._at = Linearised(
            sensitivity.circuit,
            flow,
            sensitivity.inverse,
            sensitivity.pickup,
            sensitivity.omega,
            rows,
            probes.terminal,
            features.paired,
            np.nan_to_num(np.abs(self._levels)) * np.sqrt(covariance.weights),
            meters,
            pins_slack,
            losses,
            tuning.reactive_loss_drawn,
            tuning.real_loss_doubt,
            tuning.witness,
        )
        self.widths, events = np.diff(self.spaces.start), sites.switchings.size
        start = np.concatenate([[0], np.cumsum(np.repeat(self.widths, np.diff(sites.start)))])
        length, strain, spill = np.zeros((3, events))
        standing, witness = np.zeros((2, events), np.int64)
        self.prints = Fingerprints(
            start, np.zeros(start[-1]), length, strain, spill, standing, np.zeros(events, bool), witness
        )
        odds = np.log(10.0 * len(self.widths))
        self._chance_gains = self.widths + np.sqrt(2 * odds * self.widths) + odds
        self._noise_gains = np.maximum(self.spaces.ranks - 2 * np.sqrt(2 * self.spaces.ranks), 0.0)
        self._ready = np.zeros(len(self.spaces.buses), bool)

    def of(self, sites: Sites) -> "Screen":
        """The same for other sites."""
        return Screen(sites, self.features, self.covariance, self.pins_slack, self.losses, self.tuning)

    def prepare(self, sites: Ints) -> None:
        """Linear fingerprints are made when a site first survives, and kept."""
        sites = sites[~self._ready[sites]]
        if not len(sites):
            return
        (switchings, start, *_), flow = self.sites, self.features.sensitivity.flow

        def run(chosen: Ints) -> None:
            scratch = copy_flow(flow), new_switching(len(flow.island), len(flow.place))
            fill_fingerprints(
                self._at,
                *scratch,
                switchings,
                start,
                self.spaces,
                sites[chosen],
                self.prints,
            )

        events = (start[sites + 1] - start[sites]).sum()
        in_lanes(run, len(sites), 300 * max(len(sites), 1) / max(events, 1))
        which, events = expand_ranges(start[sites], start[sites + 1])
        stiff = self.prints.standing[events] == STIFF
        for site, event in zip(sites[which[stiff]].tolist(), events[stiff].tolist(), strict=True):
            self.prints.length[event] = np.sqrt(
                self.covariance.distances(self._fingerprint(site, event)[None])[0]
            )
        self._ready[sites] = True

    def _fingerprint(self, site: int, event: int) -> Floats:
        sensitivity, spaces, prints = self.features.sensitivity, self.spaces, self.prints
        along = np.zeros(2 * sensitivity.buses + len(self.features.valid))
        along[spaces.directions[spaces.start[site] : spaces.start[site + 1]]] = prints.coefficients[
            prints.start[event] : prints.start[event + 1]
        ]
        injected, direct = np.split(along, [2 * sensitivity.buses])
        return np.asarray((sensitivity.response(injected) + direct) * self.features.valid)

    def project(self, change: Floats, darkness: float = 0.0, whitened: Floats | None = None) -> Projection:
        if whitened is None:
            whitened = self.covariance.whiten(change[None])[0]
        correlations = np.concatenate([self.features.sensitivity.correlation(whitened), whitened])
        square = max(float(whitened @ change), 0.0)
        gained = np.minimum(gains(self.spaces, correlations), square)
        # Every subspace holds some noise, and a wide one much, so the signal is the gain that chance cannot give.
        clearest, count = int((gained - self._chance_gains).argmax()), self.features.count
        signal = float(gained[clearest]) if gained[clearest] > self._chance_gains[clearest] else 0.0
        noise = min(
            count + 3 * (2 * count) ** 0.5, square - signal + bool(signal) * self._noise_gains[clearest]
        )
        return Projection(
            change,
            correlations,
            square,
            gained,
            self._noise_gains,
            noise,
            self.tuning.aligned_noise[signal > 0],
            darkness,
        )

    @cached_property
    def _bus_spaces(self) -> Subspaces:
        sensitivity = self.features.sensitivity
        wiring, unmetered = (
            sensitivity.circuit.wiring,
            Meters(np.zeros_like(self.meters.start), self.meters.rows),
        )
        each_bus = MoveTable.regular(len(wiring.attached) + np.arange(sensitivity.buses)[:, None], OFF)
        return build_subspaces(wiring, each_bus, unmetered, sensitivity.rows, self.covariance.gram)

    def bus_gains(self, projection: Projection) -> Floats:
        """How much of the observation P and Q injected at each single bus could account for."""
        return gains(self._bus_spaces, projection.correlations)

    def site_bounds(self, projection: Projection, allowance: Allowance) -> Floats:
        """The least misfit of any event at each bus's site."""
        return bound_sites(projection, self.sites.singles, allowance.off_subspace)

    def bounds(self, projection: Projection, sites: Ints, allowance: Allowance) -> Bounds:
        """For the events of these sites, in order."""
        self.prepare(sites)
        if not self.sites.singles:  # one bus's partitions, with a projection from the whole catalog's screen
            projection = projection._replace(
                gains=np.minimum(gains(self.spaces, projection.correlations), projection.square),
                noise_gains=self._noise_gains,
            )
        start = self.sites.start
        first = np.concatenate([[0], np.cumsum(start[sites + 1] - start[sites])])
        out = Bounds(*np.empty((2, first[-1])))
        cuts = [0, *first.searchsorted(range(EVENTS_PER_PIECE, first[-1], EVENTS_PER_PIECE)), len(sites)]

        def run(pieces: Ints) -> None:
            for piece in pieces.tolist():
                some, at = sites[cuts[piece] : cuts[piece + 1]], first[cuts[piece]]
                rest = Bounds(out.estimate[at:], out.lower[at:])
                bound_events(
                    self.spaces,
                    self.prints,
                    start,
                    some,
                    projection,
                    allowance,
                    self._levels,
                    self._at.loudness,
                    rest,
                )

        in_lanes(run, len(cuts) - 1, 1)
        return out
