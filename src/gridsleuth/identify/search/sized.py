"""Screening the events that have a size. To first order each is more power drawn at one or two terminals."""

from collections.abc import Sequence

import numpy as np

from gridsleuth.events.family import Sized
from gridsleuth.identify.catalog import Catalog
from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.search.pool import Block, total_fit
from gridsleuth.identify.search.scoring import Size, Sizing
from gridsleuth.identify.search.sizes import integrate_size
from gridsleuth.identify.search.subspace import source_terms
from gridsleuth.model.arrays import Complexes, Floats, Ints
from gridsleuth.model.change import Change, Edit
from gridsleuth.model.events import Event
from gridsleuth.physics.probes import P


def sized_block(
    catalog: Catalog, position: int, likelihoods: Sequence[Likelihood], lead: Likelihood
) -> tuple[Block, Ints]:
    """For the family at this position, with its rows of the catalog."""
    family, sizes, tuning = catalog.families[position], catalog.sizes[position], lead.tuning
    assert isinstance(family, Sized) and sizes
    rows = np.flatnonzero(catalog.family == position)
    terminal, spread = sizes.terminal[catalog.place[rows]], sizes.spread[catalog.place[rows]]
    terminals, powers = _drawn(lead, family.parameter, terminal, spread)
    site = catalog.switching[rows]
    terms = {
        one: source_terms(
            one.screen.spaces, one.sensitivity, one.projection.correlations, site, terminals, powers
        )
        for one in likelihoods
    }
    for one, own in terms.items():
        own[0] = one.null_misfit
        own[1:] *= one.view.shows(family.lasts)
    # The screen fits what an edit draws, which for an admittance is not yet its size.
    is_admittance = family.parameter == "admittance"
    reach = (-np.inf, np.inf) if is_admittance else family.reach
    fit = integrate_size(terms, np.zeros((2, 1)), reach, tuning)
    fitted, sd = total_fit(likelihoods, fit.misfits), fit.sd(spread.real.T)

    def fits(widening: float) -> tuple[Floats, Floats]:
        """A fitted size takes up what a linear fingerprint misses, but for a little."""
        return fitted + fit.log_occam, fitted + np.minimum(fit.log_occam + tuning.size_slack, 0.0)

    def sizing(k: int) -> Sizing:
        """A branch takes back the share p of what is drawn through it, so an amplitude a needs a/(1 − p·a)."""
        share = _share_taken_back(lead, terminals[k]) * spread[k, 0].real if is_admittance else 0.0
        at = fit.step[:, k].copy()
        at[0] = np.clip(at[0] / max(1 - share * at[0], 1e-3), *family.reach)
        slope = 1 / (1 + share * at[0]) ** 2
        slopes = {
            one: slope * one.view.shows(family.lasts) * _responses(one, terminals[k], powers[k])
            for one in likelihoods
        }
        return Sizing(
            spread[k], at, family.reach, slopes, Size(complex(spread[k] @ at), float(sd[k] / slope))
        )

    def change(k: int, size: Size | None) -> Change:
        assert size
        return Change(edits=(Edit(family.parameter, int(terminal[k]), size.amount),))

    def event(k: int, size: Size | None) -> Event:
        assert size
        return family.sized(catalog.scope.network, int(terminal[k]), size.amount, size.sd)

    return Block(change, event, fits, np.full(len(rows), -1), sizing), rows


def _drawn(lead: Likelihood, parameter: str, terminal: Ints, spread: Complexes) -> tuple[Ints, Complexes]:
    """Two terminals for each, and what they draw for one σ of each amplitude."""
    if parameter == "power":
        return np.column_stack([terminal, terminal]), -spread[:, :, None] * np.array([1.0, 0.0])
    slopes = lead.conditions.devices.slopes[parameter]
    terminals = np.column_stack([terminal, terminal + len(slopes) // 2])
    return terminals, spread.conj()[:, :, None] * slopes[terminals][:, None, :]


def _responses(likelihood: Likelihood, terminals: Ints, powers: Complexes) -> Floats:
    sensitivity, slopes = likelihood.sensitivity, np.zeros((2, len(likelihood.change)))
    for terminal, drawn in zip(terminals.tolist(), powers.T, strict=True):
        by_bus = likelihood.response.at_bus(int(sensitivity.circuit.wiring.home[terminal]))
        direct = sensitivity.rows.projection * (sensitivity.probes.terminal == terminal)
        slopes += (drawn[:, None] * direct).real - np.column_stack([drawn.real, drawn.imag]) @ by_bus
    return np.asarray(slopes * likelihood.features.valid)


def _share_taken_back(lead: Likelihood, ends: Ints) -> float:
    """How much of a transfer between its ends a branch carries itself."""
    sensitivity, injected = lead.sensitivity, np.zeros(lead.sensitivity.buses, complex)
    injected[sensitivity.circuit.wiring.home[ends]] = 1.0, -1.0
    state = sensitivity.state_response(injected.view(float)).reshape(-1, 2)
    row = sensitivity.rows_at(ends[:1], np.array([P]))
    return float(np.clip(row.slopes[0] @ state[[row.own[0], row.far[0]]].ravel(), 0.0, 0.99))
