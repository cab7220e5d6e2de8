"""Screening: for every event at once, an estimate of its misfit and a bound below which it cannot lie."""

from typing import NamedTuple

import numpy as np

from gridsleuth.identify.catalog import Catalog
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import Features
from gridsleuth.identify.linear import ANYTHING, LINEAR, Fingerprints, Setting, fill_fingerprints
from gridsleuth.identify.subspace import Meters, Subspaces, build_subspaces, gains
from gridsleuth.model.arrays import Floats, Ints, group_rows
from gridsleuth.model.moves import OFF, MoveTable
from gridsleuth.physics.circuit import copy_flow
from gridsleuth.physics.probes import IA, VA
from gridsleuth.physics.switching import new_switching
from gridsleuth.sparse.compiler import helper, kernel
from gridsleuth.sparse.threads import in_lanes

ALIGNED, ALIGNED_IF_FAINT = 9.0, 2.0


class Allowance(NamedTuple):
    """How far an exact fingerprint may lie from its linear form, and from its site's subspace."""

    of_length: float
    of_strained_length: float
    of_strained_spill: float
    off_subspace: float
    least_share: float = 0.2  # of the linear fingerprint's length
    unbounded: bool = True  # False: bound even the few events that act beyond their site by its subspace

    def times(self, factor: float) -> "Allowance":
        return Allowance._make(
            [*(factor * part for part in self[:4]), self.least_share / factor, self.unbounded or factor > 1]
        )


class Sighting(NamedTuple):
    """One observation y, correlated with every direction by a single solve."""

    change: Floats
    correlations: Floats
    square: float  # yᵀΣ⁻¹y
    gains: Floats  # by site
    noise: float  # the part of any misfit that no event could remove
    aligned: float  # the most of that part which the error of a fingerprint may happen to take away
    darkness: float  # the misfit of an event that cuts nothing off, from the PMUs that went dark


class Bounds(NamedTuple):
    """Squared misfits under the screen's Σ."""

    estimate: Floats
    lower: Floats


class Screen:
    def __init__(
        self, catalog: Catalog, features: Features, covariance: Covariance, pins_slack: bool
    ) -> None:
        sensitivity = features.sensitivity
        self.catalog, self.features, self.covariance = catalog, features, covariance
        self.pins_slack = pins_slack
        flow, probes, rows = sensitivity.flow, sensitivity.probes, sensitivity.rows
        meters = Meters(*group_rows(np.where(covariance.weights > 0, probes.terminal, -1), len(flow.place)))
        self.spaces = build_subspaces(
            sensitivity.circuit.wiring, catalog.site_moves, meters, rows, covariance.gram
        )
        self._levels = np.where(
            probes.quantity == VA, 1.0, np.where(probes.quantity == IA, 0.0, sensitivity.base)
        )
        self._setting = Setting(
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
        )
        self.widths, events = np.diff(self.spaces.start), catalog.moves.size
        start = np.concatenate([[0], np.cumsum(np.repeat(self.widths, np.diff(catalog.site_start)))])
        length, strain, spill = np.zeros((3, events))
        standing, witness = np.zeros((2, events), np.int64)
        self.prints = Fingerprints(
            start, np.zeros(start[-1]), length, strain, spill, standing, np.zeros(events, bool), witness
        )
        odds = np.log(10.0 * len(self.widths))
        self._chance_gains = self.widths + np.sqrt(2 * odds * self.widths) + odds
        self._ready = np.zeros(len(self.spaces.buses), bool)
        self.prepare(np.arange(catalog.singles))

    def prepare(self, sites: Ints) -> None:
        """Linear fingerprints are made when a site first survives, and kept."""
        sites = sites[~self._ready[sites]]
        catalog, flow = self.catalog, self.features.sensitivity.flow

        def run(chosen: Ints) -> None:
            scratch = copy_flow(flow), new_switching(len(flow.island), len(flow.place))
            fill_fingerprints(
                self._setting,
                *scratch,
                catalog.moves,
                catalog.site_start,
                self.spaces,
                sites[chosen],
                self.prints,
            )

        events = (catalog.site_start[sites + 1] - catalog.site_start[sites]).sum()
        in_lanes(run, len(sites), 300 * max(len(sites), 1) / max(events, 1))
        self._ready[sites] = True

    def sight(self, change: Floats, darkness: float = 0.0, whitened: Floats | None = None) -> Sighting:
        if whitened is None:
            whitened = self.covariance.whiten(change[None])[0]
        correlations = np.concatenate([self.features.sensitivity.correlation(whitened), whitened])
        square = max(float(whitened @ change), 0.0)
        gained = np.minimum(gains(self.spaces, correlations), square)
        # Every subspace holds some noise, and a wide one much, so the signal is the gain that chance cannot give.
        clearest, count = int((gained - self._chance_gains).argmax()), self.features.count
        signal = float(gained[clearest]) if gained[clearest] > self._chance_gains[clearest] else 0.0
        noise = min(count + 3 * (2 * count) ** 0.5, square - signal)
        return Sighting(
            change, correlations, square, gained, noise, ALIGNED if signal else ALIGNED_IF_FAINT, darkness
        )

    def bus_gains(self, sighting: Sighting) -> Floats:
        """How much of the observation P and Q injected at each single bus could account for."""
        wiring, buses = self._setting.circuit.wiring, self.features.sensitivity.buses
        each_bus = MoveTable.regular(len(wiring.attached) + np.arange(buses)[:, None], OFF)
        unmetered = Meters(np.zeros_like(self._setting.meters.start), self._setting.meters.rows)
        return gains(
            build_subspaces(wiring, each_bus, unmetered, self._setting.rows, self.covariance.gram),
            sighting.correlations,
        )

    def site_bounds(self, sighting: Sighting, allowance: Allowance) -> Floats:
        """The least misfit of any event at each bus's site."""
        return _site_bounds(sighting, self.catalog.singles, allowance.off_subspace)

    def bounds(self, sighting: Sighting, sites: Ints, allowance: Allowance) -> Bounds:
        """For the events of these sites, in order."""
        self.prepare(sites)
        if not self.catalog.singles:  # one bus's partitions, with a sighting from the whole catalog's screen
            sighting = sighting._replace(
                gains=np.minimum(gains(self.spaces, sighting.correlations), sighting.square)
            )
        start = self.catalog.site_start
        out = Bounds(*np.empty((2, (start[sites + 1] - start[sites]).sum())))
        _bound_events(
            self.spaces,
            self.prints,
            start,
            sites,
            sighting,
            allowance,
            self._levels,
            self._setting.loudness,
            out,
        )
        return out


@helper
def _lowered(misfit: float, sighting: Sighting, error: float) -> float:
    """The least misfit after a fingerprint moves by `error`."""
    reach = np.sqrt(max(misfit - sighting.noise, 0.0) + sighting.aligned)
    return float(max(misfit - reach * reach + max(reach - error, 0.0) ** 2, 0.0))


@helper
def _site_bound(sighting: Sighting, site: int, off_subspace: float) -> float:
    gain = sighting.gains[site]
    return _lowered(sighting.square - gain, sighting, off_subspace * np.sqrt(gain))


@kernel
def _site_bounds(sighting: Sighting, first: int, off_subspace: float) -> Floats:
    out = np.empty(len(sighting.gains) - first)
    for k in range(len(out)):
        out[k] = _site_bound(sighting, first + k, off_subspace)
    return out


@kernel
def _bound_events(
    spaces: Subspaces,
    prints: Fingerprints,
    site_start: Ints,
    sites: Ints,
    sighting: Sighting,
    allowance: Allowance,
    levels: Floats,
    loudness: Floats,
    out: Bounds,
) -> None:
    k, u = 0, np.uint64
    for site in sites:
        floor, first = _site_bound(sighting, site, allowance.off_subspace), spaces.start[site]
        for event in range(site_start[site], site_start[site + 1]):
            overlap, length = 0.0, prints.length[event]
            for i in range(prints.start[event + 1] - prints.start[event]):
                direction = spaces.directions[u(first + i)]
                overlap += (
                    prints.coefficients[u(prints.start[event] + i)] * sighting.correlations[u(direction)]
                )
            estimate = max(sighting.square - 2 * overlap + length * length, 0.0)
            strained = (
                allowance.of_strained_length * length + allowance.of_strained_spill * prints.spill[event]
            )
            error = allowance.of_length * length + prints.strain[event] * strained
            lower = min(estimate, max(floor, _lowered(estimate, sighting, error)))
            # However nonlinear, a loud event does not turn into a faint one.
            excess = allowance.least_share * length - np.sqrt(
                sighting.square - sighting.noise + sighting.aligned
            )
            lower = min(estimate, max(lower, sighting.noise + excess * excess if excess > 0 else 0.0))
            if prints.standing[event] != LINEAR:
                estimate, lower = (
                    np.inf,
                    0.0 if prints.standing[event] == ANYTHING and allowance.unbounded else floor,
                )
            penalty, witness = 0.0 if prints.darkens[event] else sighting.darkness, prints.witness[event]
            if witness >= 0 and abs(sighting.change[witness] + levels[witness]) < 0.5 * abs(levels[witness]):
                lower = 0.0
            elif witness >= 0:
                penalty += 0.25 * loudness[witness] ** 2
            out.estimate[k], out.lower[k] = estimate + penalty, lower + penalty
            k += 1
