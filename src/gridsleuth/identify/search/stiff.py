"""The lengths of fingerprints that are small differences of huge injections, such as a breaker's.

A site's inner products square the parts before they cancel. Here they cancel first, among the channels.
"""

import numpy as np

from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.search.fingerprints import LinearPrints
from gridsleuth.model.arrays import Floats, Ints, expand_ranges

AT_ONCE = 16  # responses, each as long as the network


def stiff_lengths(prints: LinearPrints, covariance: Covariance, sites: Ints, events: Ints) -> Floats:
    """Each event takes a solve, unless its site has fewer directions than such events."""
    spans, table, squares = prints.spans, prints.table, np.empty(len(events))
    is_crowded = np.bincount(sites)[sites] > spans.start[sites + 1] - spans.start[sites]
    for site in np.unique(sites[is_crowded]).tolist():
        directions, here = spans.directions[spans.start[site] : spans.start[site + 1]], sites == site
        basis = _responses(covariance, np.arange(len(directions)), directions, np.ones(len(directions)))
        coefficients = table.coefficients[table.start[events[here], None] + np.arange(len(directions))]
        # With basisᵀ = Q·R they cancel among a few orthonormal combinations of the channels, and not all of them.
        orthonormal, triangle = np.linalg.qr(basis.T)
        along = coefficients @ triangle.T
        squares[here] = (along @ (covariance.whiten(orthonormal.T.copy()) @ orthonormal) * along).sum(axis=1)
    alone = np.flatnonzero(~is_crowded)
    for some in (alone[first : first + AT_ONCE] for first in range(0, len(alone), AT_ONCE)):
        row, listed = expand_ranges(spans.start[sites[some]], spans.start[sites[some] + 1])
        coefficients = table.coefficients[
            listed + (table.start[events[some]] - spans.start[sites[some]])[row]
        ]
        squares[some] = covariance.distances(
            _responses(covariance, row, spans.directions[listed], coefficients)
        )
    return np.asarray(np.sqrt(np.maximum(squares, 0.0)))


def _responses(covariance: Covariance, row: Ints, direction: Ints, amount: Floats) -> Floats:
    """Of the channels, to each row's amounts along directions that are numbered as in `Spans`."""
    sensitivity, first = covariance.sensitivity, 2 * covariance.sensitivity.buses
    injected, direct = np.zeros((row[-1] + 1, first)), np.zeros((row[-1] + 1, len(covariance.weights)))
    at_bus = direction < first
    injected[row[at_bus], direction[at_bus]] = amount[at_bus]
    direct[row[~at_bus], direction[~at_bus] - first] = amount[~at_bus]
    return np.asarray((sensitivity.response(injected) + direct) * (covariance.weights > 0))
