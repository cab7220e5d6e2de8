"""Screening: for every event at once, an estimate of its misfit and a bound below which it cannot lie."""

from functools import cached_property

import numpy as np

from gridsleuth.identify.catalog import Sites
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import Features
from gridsleuth.identify.search.bounds import (
    Allowance,
    Bounds,
    Lengths,
    Projection,
    bound_events,
    bound_sites,
    fill_lengths,
)
from gridsleuth.identify.search.fingerprints import LinearPrints, levels_of
from gridsleuth.identify.search.linear import STIFF
from gridsleuth.identify.search.stiff import stiff_lengths
from gridsleuth.identify.search.subspace import Subspaces, build_subspaces, gains, subspaces_of
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.arrays import Floats, Ints, expand_ranges
from gridsleuth.model.moves import OFF, MoveTable
from gridsleuth.sparse.threads import in_lanes

EVENTS_PER_PIECE = 8000  # of work for one thread
MOST_CANCELLED, MOST_GROSS = 30.0, 1e5  # times a length, and σ, past which rounding of its parts may spoil it


class Screen:
    """Unless it is `whole`, it leaves out the buses' sites, which are most of its cost."""

    def __init__(
        self,
        prints: LinearPrints,
        features: Features,
        covariance: Covariance,
        tuning: Tuning,
        whole: bool = True,
    ) -> None:
        self.prints, self.sites, self.tuning = prints, prints.sites, tuning
        self.features, self.covariance = features, covariance
        self.spaces = spaces = build_subspaces(
            prints.spans, covariance, None if whole else self.sites.singles
        )
        self._levels = levels_of(features.sensitivity)
        self._loudness = np.abs(self._levels) * np.sqrt(covariance.weights)
        is_used = np.concatenate([np.ones(2 * features.sensitivity.buses, bool), covariance.weights > 0])
        self.widths = np.diff(np.concatenate([[0], np.cumsum(is_used[spaces.directions])])[spaces.start])
        self.lengths = Lengths(*np.zeros((3, self.sites.start[len(self.widths)])))
        odds = np.log(10.0 * len(self.widths))
        self._chance_gains = self.widths + np.sqrt(2 * odds * self.widths) + odds
        self._noise_gains = np.maximum(spaces.ranks - 2 * np.sqrt(2 * spaces.ranks), 0.0)
        self._ready = np.zeros(len(self.widths), bool)

    def of(self, sites: Sites) -> "Screen":
        """The same for other sites."""
        return Screen(LinearPrints(sites, self.prints.at), self.features, self.covariance, self.tuning)

    def prepare(self, sites: Ints) -> None:
        """The lengths of these sites' fingerprints."""
        sites, start, table = sites[~self._ready[sites]], self.sites.start, self.prints.table
        if not len(sites):
            return
        self.prints.prepare(sites)
        fill_lengths(self.spaces, table, start, sites, self.lengths)
        which, events = expand_ranges(start[sites], start[sites + 1])
        cancels = self.lengths.gross[events] > np.minimum(
            MOST_CANCELLED * self.lengths.whole[events], MOST_GROSS
        )
        stiff = (table.standing[events] == STIFF) & cancels
        if stiff.any():
            self.lengths.whole[events[stiff]] = stiff_lengths(
                self.prints, self.covariance, sites[which[stiff]], events[stiff]
            )
        self._ready[sites] = True

    def project(
        self, change: Floats, darkness: float = 0.0, whitened: Floats | None = None, leniency: float = 1.0
    ) -> Projection:
        """`leniency` is how many times Σ the noise may be."""
        if whitened is None:
            whitened = self.covariance.whiten(change[None])[0]
        correlations = np.concatenate([self.features.sensitivity.correlation(whitened), whitened])
        square = max(float(whitened @ change), 0.0)
        gained = np.minimum(gains(self.spaces, correlations), square)
        # Every subspace holds some noise, and a wide one much, so the signal is the gain that chance cannot give.
        clearest, count = int((gained - self._chance_gains).argmax()), self.features.count
        signal = float(gained[clearest]) if gained[clearest] > self._chance_gains[clearest] else 0.0
        noise = min(
            leniency * (count + 3 * (2 * count) ** 0.5),
            square - signal + bool(signal) * self._noise_gains[clearest],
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
        meters = len(sensitivity.circuit.wiring.attached) + np.arange(sensitivity.buses)
        return subspaces_of(MoveTable.regular(meters[:, None], OFF), self.covariance, metered=False)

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
                    self.prints.table,
                    self.lengths,
                    start,
                    some,
                    projection,
                    allowance,
                    self._levels,
                    self._loudness,
                    rest,
                )

        in_lanes(run, len(cuts) - 1, 1)
        return out
