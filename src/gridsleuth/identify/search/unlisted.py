"""Something else: free injections at one bus, at one branch's ends, or at a bus and its neighbours.

Their variance is averaged over six decades.
"""

from typing import NamedTuple

import numpy as np

from gridsleuth.identify.catalog import whole_buses
from gridsleuth.identify.search.pool import log_sum
from gridsleuth.identify.search.refine import Search
from gridsleuth.identify.search.subspace import subspaces_of
from gridsleuth.model.arrays import Ints, largest_first
from gridsleuth.model.moves import OFF, MoveTable
from gridsleuth.model.results import Region

ROUNDING = 1e-7  # of the largest eigenvalue of a site
SHOWN = 5  # buses of a region


class Unlisted(NamedTuple):
    log_joint: float
    region: Region


def weigh_unlisted(search: Search) -> Unlisted:
    tuning = search.tuning
    network = search.catalog.scope.network
    wiring = search.lead.sensitivity.circuit.wiring
    buses, count = _suspects(search), len(network.branches)
    branches = np.unique(np.concatenate([network.branches_at(bus) for bus in buses.tolist()]))
    branches = branches[network.terminal_connected[branches]]
    alone = MoveTable.regular(len(wiring.attached) + buses[:, None], OFF)
    wider = MoveTable.regular(np.column_stack([branches, branches + count]), OFF), whole_buses(network, buses)
    sites = MoveTable.joined([alone, *wider])
    of_each = np.repeat(
        [len(network.buses), count, len(network.buses)], [len(buses), len(branches), len(buses)]
    )
    scales = tuning.unlisted_scales
    variances = np.geomspace(*tuning.unlisted_sizes, scales) ** 2
    joint = np.log(tuning.other_odds / (3 * scales * of_each))[:, None] + np.zeros(scales)
    joint += search.place_odds(sites)[:, None]
    for one in search.likelihoods:
        covariance, directions = one.covariance, 2 * one.sensitivity.buses
        whitened = covariance.whiten(one.change[None])[0]
        correlations = np.concatenate([one.sensitivity.correlation(whitened), whitened])
        square = whitened @ one.change
        gains, widening = np.zeros((2, sites.size, scales))
        if one.view.shows(True):
            spaces = subspaces_of(sites, covariance)
            for site in range(sites.size):
                listed = spaces.directions[spaces.start[site] : spaces.start[site + 1]]
                gram = spaces.grams[spaces.square_start[site] : spaces.square_start[site + 1]].reshape(
                    len(listed), -1
                )
                size = (
                    int((listed < directions).sum()) if site < len(buses) else len(listed)
                )  # a bus alone keeps its PMU
                values, vectors = np.linalg.eigh(gram[:size, :size])
                grown = 1 + variances[:, None] * np.maximum(values, ROUNDING * values[-1])
                gains[site] = variances * ((correlations[listed[:size]] @ vectors) ** 2 / grown).sum(axis=1)
                widening[site] = np.log(grown).sum(axis=1)
        joint += one.weight * one.log_density(
            np.maximum(square - gains, 0.0), covariance.log_determinant + widening
        )
        joint += one.weight * one.best_side_evidence  # it may cause any imbalance
    chances = np.exp(joint - joint.max()).sum(axis=1)
    ends = network.terminal_bus[np.concatenate([branches, branches + count])]
    # A site of a bus and its neighbours does not say which of them it was; the best lone bus shares its credit.
    own, wide = chances[: len(buses)].copy(), chances[-len(buses) :]
    own[joint[: len(buses)].max(axis=1).argmax()] += wide.sum() / 2
    shares = np.concatenate([own + wide / 2, np.tile(chances[len(buses) : -len(buses)], 2) / 2])
    by_bus = np.bincount(np.concatenate([buses, ends]), shares, len(network.buses)) * ~network.buses.is_star
    best = largest_first(by_bus.astype(float), SHOWN)
    best = best[by_bus[best] >= 0.05 * by_bus[best[0]]]
    region = Region(int(network.buses.area[best[0]]), tuple(network.buses.number[best].tolist()))
    return Unlisted(log_sum(joint.ravel()), region)


def _suspects(search: Search) -> Ints:
    """The buses where injections alone gain most, and those of the sites that do."""
    count = search.tuning.unlisted_buses
    extents = search.catalog.sites.extents
    home = search.lead.sensitivity.circuit.wiring.home
    by_bus = by_site = np.zeros(1)
    for one in (one for one in search.likelihoods if one.view.shows(True)):
        square, widths = one.projection.square, one.screen.widths
        by_bus = by_bus - one.weight * one.cost(
            np.maximum(square - one.screen.bus_gains(one.projection), 0.0)
        )
        by_site = by_site - one.weight * (one.cost(square - one.projection.gains) + widths)
    sites = 1 + largest_first(by_site[1:], count // 2)
    touched = np.concatenate(
        [extents.terminal[extents.start[sites]], extents.terminal[extents.start[sites + 1] - 1]]
    )
    return np.unique(np.concatenate([largest_first(by_bus, count), home[touched]]))
