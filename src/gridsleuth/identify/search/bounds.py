"""How well an event could fit once it is solved, judged from its linear fingerprint and its site's subspace."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.search.linear import ANYTHING, STIFF, Fingerprints
from gridsleuth.identify.search.subspace import Subspaces
from gridsleuth.identify.tuning import Allowances, Tuning
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.sparse.compiler import helper, kernel
from gridsleuth.sparse.dense import dot


class Allowance(NamedTuple):
    """How far an exact fingerprint may lie from its linear form and from its site's subspace, and how often."""

    of_length: float
    of_strained_length: float
    of_spill: float
    off_subspace: float
    of_size: float  # the most that the standard deviation of its own length may be
    usual_size: float  # and what that is usually
    unbounded: bool  # False: bound even the few events that act beyond their site by its subspace
    most_strain: float  # past this, an event that is a site of its own may do anything
    # The rest are the constants of `Tuning` with these names.
    least_length: float
    usual_error: float
    largest_error: float
    rarity: float
    certain_within: float
    most_coincidence: float
    safe_strain: float
    collapse_rate: float
    most_collapse: float


@lru_cache(maxsize=32)
def allowance_of(shares: Allowances, tuning: Tuning, buses: int, widening: float) -> Allowance:
    least, *others = (float(getattr(tuning, name)) for name in Allowance._fields[8:])
    unbounded, strain = (True, tuning.wild_strain) if widening > 1 else (buses < tuning.large, np.inf)
    return Allowance._make(
        [*(widening * part for part in shares[:5]), shares[5], unbounded, strain, least / widening, *others]
    )


class Projection(NamedTuple):
    """One observation y, correlated with every direction by a single solve."""

    change: Floats
    correlations: Floats
    square: float  # yᵀΣ⁻¹y
    gains: Floats  # by site
    noise_gains: Floats  # the least of each gain that is noise, which no event of the site can take away
    noise: float  # the part of any misfit that no event could remove
    aligned: float  # the most of that part which the error of a fingerprint may happen to take away
    darkness: float  # the misfit of an event that cuts nothing off, from the PMUs that went dark


class Bounds(NamedTuple):
    """Squared misfits under the screen's Σ."""

    estimate: Floats
    lower: Floats


class Lengths(NamedTuple):
    """By event, under Σ⁻¹."""

    whole: Floats
    gross: Floats  # if its parts did not cancel
    spill: Floats  # of what is in doubt about its losses, in the most visible directions at the site


@kernel
def fill_lengths(
    spaces: Subspaces, prints: Fingerprints, site_start: Ints, sites: Ints, out: Lengths
) -> None:
    for site in sites:
        size, gram = spaces.start[site + 1] - spaces.start[site], spaces.grams[spaces.square_start[site] :]
        real = reactive = 0.0
        for i in range(0, 2 * spaces.buses[site], 2):
            real, reactive = max(real, gram[i * (size + 1)]), max(reactive, gram[(i + 1) * (size + 1)])
        for event in range(site_start[site], site_start[site + 1]):
            coefficients, square = prints.coefficients[prints.start[event] : prints.start[event + 1]], 0.0
            gross = 0.0
            for i in range(size):
                if coefficients[i] != 0.0:
                    square += coefficients[i] * dot(coefficients, gram[i * size :])
                    gross += coefficients[i] * coefficients[i] * abs(gram[i * (size + 1)])
            out.gross[event] = np.sqrt(gross)
            out.whole[event], losses = np.sqrt(max(square, 0.0)), prints.losses[event]
            out.spill[event] = abs(losses.real) * np.sqrt(real) + abs(losses.imag) * np.sqrt(reactive)


@helper
def _stretched(misfit: float, overlap: float, square: float, sd: float) -> float:
    """The misfit of a fingerprint whose length has a standard deviation of up to `sd`, with the price of that."""
    along = (overlap - square) ** 2 / max(square, 1e-300)
    spread = min(along, 1 + sd * sd * square)
    return float(max(misfit - along * (1 - 1 / spread) + np.log(spread), 0.0)) if spread > 1 else misfit


@helper
def _lowered(misfit: float, projection: Projection, error: float) -> float:
    """The least misfit after a fingerprint moves by `error`."""
    reach = np.sqrt(max(misfit - projection.noise, 0.0) + projection.aligned)
    return float(max(misfit - reach * reach + max(reach - error, 0.0) ** 2, 0.0))


@helper
def _least_misfit(
    misfit: float, floor: float, projection: Projection, allowed: float, chances: Allowance
) -> float:
    """The least of the misfit after a fingerprint's error, plus −2·log of the chance of such an error.

    The chance falls with the error's size against the allowed one, and with the coincidence that it takes to land
    on the observation from afar.
    """
    reach = np.sqrt(max(misfit - projection.noise, 0.0) + projection.aligned)
    usual = chances.usual_error * allowed
    per_length = 2 * chances.rarity / max(allowed, 1e-9)
    useful = reach - max(0.5 * per_length, np.sqrt(max(floor - misfit + reach * reach, 0.0)))
    error = min(max(useful, min(usual, reach)), chances.largest_error * allowed)
    coincidence = min(1.5 * np.log(max(error / chances.certain_within, 1.0)), chances.most_coincidence)
    rarity = per_length * max(error - usual, 0.0)
    return float(max(_lowered(misfit, projection, error), floor) + rarity + 2 * coincidence)


@helper
def _site_bound(projection: Projection, site: int, off_subspace: float) -> float:
    gain = max(projection.gains[site] - projection.noise_gains[site], 0.0)
    return _lowered(projection.square - gain, projection, off_subspace * np.sqrt(gain))


@kernel
def bound_sites(projection: Projection, first: int, off_subspace: float) -> Floats:
    out = np.empty(len(projection.gains) - first)
    for k in range(len(out)):
        out[k] = _site_bound(projection, first + k, off_subspace)
    return out


@kernel
def bound_solved(
    overlaps: Floats, squares: Floats, projection: Projection, allowance: Allowance, loose: float, out: Bounds
) -> None:
    """For exact fingerprints, which may still be stretched, and be off within their sites by the share `loose`."""
    for k in range(len(squares)):
        misfit = max(projection.square - 2 * overlaps[k] + squares[k], 0.0)
        out.estimate[k] = _stretched(misfit, overlaps[k], squares[k], allowance.usual_size)
        least = _stretched(misfit, overlaps[k], squares[k], allowance.of_size)
        out.lower[k] = min(
            _least_misfit(least, 0.0, projection, loose * np.sqrt(squares[k]), allowance), least
        )


@kernel
def bound_events(
    spaces: Subspaces,
    prints: Fingerprints,
    lengths: Lengths,
    site_start: Ints,
    sites: Ints,
    projection: Projection,
    allowance: Allowance,
    levels: Floats,
    loudness: Floats,
    out: Bounds,
) -> None:
    k, u, gathered = 0, np.uint64, np.empty(len(projection.correlations))
    signal = np.sqrt(projection.square - projection.noise + projection.aligned)
    for site in sites:
        floor, first = _site_bound(projection, site, allowance.off_subspace), spaces.start[site]
        width = spaces.start[site + 1] - first
        for i in range(width):
            gathered[i] = projection.correlations[u(spaces.directions[u(first + i)])]
        remote = floor > 0.5 * (projection.square + projection.noise) + 100  # not worth a finer bound
        for event in range(site_start[site], site_start[site + 1]):
            overlap, length, strain = 0.0, lengths.whole[event], prints.strain[event]
            for i in range(width):
                overlap += prints.coefficients[u(prints.start[event] + i)] * gathered[i]
            misfit = max(projection.square - 2 * overlap + length * length, 0.0)
            estimate = _stretched(misfit, overlap, length * length, allowance.usual_size)
            relative = allowance.of_length + allowance.of_strained_length * strain * (1 + 3 * strain)
            error = relative * length + allowance.of_spill * lengths.spill[event]
            least = 0.0 if prints.standing[event] == STIFF else floor
            lower = least
            if not (remote and least):
                misfit = _stretched(misfit, overlap, length * length, allowance.of_size)
                lower = _least_misfit(misfit, least, projection, error, allowance)
                collapse = allowance.collapse_rate * max(strain - allowance.safe_strain, 0.0)
                lower += 2 * min(collapse, allowance.most_collapse)
            # However nonlinear, a loud event does not turn into a faint one.
            excess = allowance.least_length * length - signal
            lower = min(estimate, max(lower, projection.noise + excess * excess if excess > 0 else 0.0))
            if strain > allowance.most_strain and site_start[site + 1] - site_start[site] == 1:
                lower = min(lower, projection.noise)
            if prints.standing[event] > STIFF:
                estimate = np.inf
                lower = 0.0 if prints.standing[event] == ANYTHING and allowance.unbounded else floor
            penalty, witness = 0.0 if prints.darkens[event] else projection.darkness, prints.witness[event]
            if witness >= 0:
                left = abs(projection.change[witness] + levels[witness])
                if left < 0.5 * abs(levels[witness]) or not loudness[witness]:
                    lower = 0.0
                else:
                    penalty += 0.25 * loudness[witness] ** 2
            out.estimate[k], out.lower[k] = estimate + penalty, lower + penalty
            k += 1
