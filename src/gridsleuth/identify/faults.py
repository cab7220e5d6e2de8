"""Where a fault was. Each bus, and five points along each branch, is tried as a shunt of unknown size.

The size is in units of a bolted fault there, so a weak bus cannot explain a deep sag far away.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.features import Features, valid_channels
from gridsleuth.identify.noise.term import Noise
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.search.sizes import determinant, misfit_at, solved
from gridsleuth.identify.search.subspace import source_terms, subspaces_of
from gridsleuth.identify.standing import covariance_of
from gridsleuth.identify.student import StudentT
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.views.sag import SCALE
from gridsleuth.identify.views.view import View
from gridsleuth.model.arrays import Complexes, Floats, Ints, largest_first, sum_by
from gridsleuth.model.change import Change
from gridsleuth.model.events import Event
from gridsleuth.model.moves import OFF, MoveTable
from gridsleuth.model.network import Network, Port
from gridsleuth.model.results import Candidate, FaultBus
from gridsleuth.physics.balance import terminal_powers
from gridsleuth.physics.sensitivity import Sensitivity

ALONG = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # from the from end
NEARER_FROM = np.array([1.0, 1.0, 0.5, 0.0, 0.0])
SHOWN = 5


@dataclass(frozen=True, eq=False)
class FaultPlaces:
    """Likelihoods, relative to that of a fault anywhere."""

    network: Network
    at_bus: Floats
    on_branch: Floats  # a column for each of `ALONG`
    depth: Floats  # how far each bus's voltage moved, by the likeliest fault
    tuning: Tuning

    @cached_property
    def _at_terminal(self) -> Floats:
        home = np.concatenate([self.network.terminal_bus, np.arange(len(self.at_bus))])
        return np.concatenate(
            [np.tile(self.on_branch.mean(axis=1), 2), self.at_bus[home[2 * len(self.on_branch) :]]]
        )

    def _log_odds(self, own: Floats) -> Floats:
        return np.asarray(np.log((1 - self.tuning.fault_elsewhere) * own + self.tuning.fault_elsewhere))

    def of_switchings(self, table: MoveTable) -> Floats:
        """The log odds that the sag adds to each. Protection nearly always opens what is faulted."""
        sums = np.concatenate([[0.0], np.cumsum(self._at_terminal[table.terminal])])
        counts = np.diff(table.start)
        return self._log_odds(np.where(counts > 0, np.diff(sums[table.start]) / np.maximum(counts, 1), 1.0))

    def of_buses(self, buses: Ints) -> Floats:
        return self._log_odds(self.at_bus[buses])

    def _nearest_buses(self, branches: Ints, buses: Ints, share: float) -> Floats:
        """The likelihood of faults on these, by the nearest bus. Those on the branches have this share of the prior."""
        ends, count = self.network.branches, len(self.at_bus)
        along = share / max(len(branches), 1) / len(ALONG) * self.on_branch[branches]
        by_bus = np.bincount(ends.from_bus[branches], along @ NEARER_FROM, count)
        by_bus = by_bus + np.bincount(ends.to_bus[branches], along @ (1 - NEARER_FROM), count)
        return np.asarray(
            by_bus + np.bincount(buses, (1 - share) / max(len(buses), 1) * self.at_bus[buses], count)
        )

    def _own(self, event: Event) -> Floats:
        network, count = self.network, len(self.on_branch)
        rows = [
            part.moves[0][0]
            for part in event.parts
            if len(part.moves) == 2 and count <= part.moves[1][0] == part.moves[0][0] + count < 2 * count
        ]
        buses = np.array([network.bus_index(number) for number in event.buses if not rows], np.int64)
        return self._nearest_buses(np.array(rows, np.int64), buses, float(bool(rows)))

    @cached_property
    def anywhere(self) -> Floats:
        """The probability that each bus is the nearest, from the sag alone."""
        everything = np.arange(len(self.on_branch)), np.arange(len(self.at_bus))
        likelihood = self._nearest_buses(*everything, self.tuning.fault_on_branch)
        return np.asarray(likelihood / likelihood.sum())

    def buses(self, candidates: tuple[Candidate, ...]) -> tuple[FaultBus, ...]:
        """The likeliest, given what is known of the event."""
        elsewhere, buses, anywhere = self.tuning.fault_elsewhere, self.network.buses, self.anywhere
        chances = max(1 - sum(one.probability for one in candidates), 0.0) * anywhere
        for one in candidates:
            given = (1 - elsewhere) * self._own(one.event) + elsewhere * anywhere
            chances += one.probability * given / given.sum()
        best = largest_first(chances * ~buses.is_star, SHOWN).tolist()
        return tuple(
            FaultBus(int(buses.number[bus]), min(float(chances[bus]), 1.0))
            for bus in best
            if chances[bus] > 0
        )


def locate_fault(belief: Belief, view: View, observation: Observation, tuning: Tuning) -> FaultPlaces | None:
    """First with errors in proportion to the readings, and then with those that the likeliest fault would cause."""
    network = belief.network
    before = observation.before
    response = belief.response(view.response(belief.settings), tuning)
    assert before is not None and observation.variance is not None
    sensitivity, count = response.sensitivity, len(network.branches)
    features = Features(sensitivity, belief.trusted & valid_channels(sensitivity, before, observation.after))
    rows = np.flatnonzero(network.connected(Port.FROM) & (belief.point.vm[network.branches.from_bus] > 0))
    if features.count < 3 or not len(rows):
        return None
    change = features.change(before, observation.after) / SCALE
    conditions = belief.conditions(response.name, features, tuning, measured=True)
    moved = features.phasor_sizes(features.local(change))
    student = StudentT(tuning.field_freedom, features.count, tuning.least_scale)
    sites = MoveTable.regular(np.column_stack([rows, rows + count]), OFF)
    site, terminals, powers, buses = _places(sensitivity, network, rows, tuning)
    mean = np.array([[tuning.fault_depth[0] / tuning.fault_depth[1]], [0.0]])
    unit = np.array([[1.0], [0.0], [1.0]])
    standing = Noise(observation.variance).plus(term.standing(conditions) for term in view.noise)
    noise = standing.plus([Noise((2 * tuning.sag_error) ** 2 * (moved**2 + np.mean(moved**2) / 100))])
    for final in (False, True):
        covariance = covariance_of(features, noise)
        spaces, whitened = subspaces_of(sites, covariance), covariance.whiten(change[None])[0]
        correlations = np.concatenate([sensitivity.correlation(whitened), whitened])
        terms = source_terms(spaces, sensitivity, correlations, site, terminals, powers)
        terms[0] = whitened @ change
        size = solved(terms[3:] + unit, terms[1:3] + mean)
        misfit = np.maximum(misfit_at(terms, size), 0.0) + ((size - mean) ** 2).sum(axis=0)
        log_likelihood = observation.weight * student.log_density(
            misfit, np.log(determinant(terms[3:] + unit))
        )
        if not final:
            best = int(log_likelihood.argmax())
            outcome = _outcome(sensitivity, terminals[best], SCALE * size[:, best] @ powers[best])
            caused = Noise().plus(term.caused(conditions, Change(), outcome) for term in view.noise)
            depth = np.minimum(np.hypot(*conditions.devices.moved(outcome)) / SCALE, 1.0)
            branches = tuple(errors / SCALE for errors in caused.branches)
            noise = standing.plus(
                [Noise((tuning.sag_error * moved) ** 2, caused.injections / SCALE**2, branches=branches)]
            )
    relative = np.exp(log_likelihood - log_likelihood.max())
    on_branch = np.zeros((count, len(ALONG)))
    at_bus = np.zeros(len(network.buses))
    on_branch[rows], at_bus[buses] = relative[: -len(buses)].reshape(len(rows), -1), relative[-len(buses) :]
    anywhere = (
        tuning.fault_on_branch * on_branch[rows].mean() + (1 - tuning.fault_on_branch) * at_bus[buses].mean()
    )
    return FaultPlaces(network, at_bus / anywhere, on_branch / anywhere, depth, tuning)


def _places(
    sensitivity: Sensitivity, network: Network, rows: Ints, tuning: Tuning
) -> tuple[Ints, Ints, Complexes, Ints]:
    """Each place's site among those branches, its two terminals, and what they draw at one σ; then the buses."""
    wiring, vm = sensitivity.circuit.wiring, sensitivity.flow.x[1 : 2 * sensitivity.buses : 2]
    own = sensitivity.inverse.selected.reshape(-1, 2, 2)[: sensitivity.buses]
    thevenin = vm * (own[:, 1, 0] + 1j * own[:, 1, 1])
    ends, shares = np.column_stack([rows, rows + len(network.branches)]), np.column_stack([1 - ALONG, ALONG])
    home = wiring.home[ends]
    impedance = thevenin[home] @ shares.T + 0.5 * network.branches.impedance[rows, None] * ALONG * (1 - ALONG)
    along = ((vm[home] ** 2 @ shares.T) / impedance.conj())[:, :, None] * shares
    buses, first = np.unique(home, return_index=True)
    drawn = np.vstack([along.reshape(-1, 2), (vm[buses] ** 2 / thevenin[buses].conj())[:, None] * [1.0, 0.0]])
    terminals = np.vstack(
        [np.repeat(ends, len(ALONG), axis=0), np.tile(len(wiring.attached) + buses[:, None], 2)]
    )
    site = np.concatenate([np.repeat(np.arange(len(rows)), len(ALONG)), first // 2])
    spread = np.array([tuning.fault_depth[1], 1j * tuning.fault_depth[2]])
    return site, terminals, spread[:, None] * drawn[:, None, :], buses


def _outcome(sensitivity: Sensitivity, terminals: Ints, drawn: Complexes) -> Outcome:
    injected = -sum_by(sensitivity.circuit.wiring.home[terminals], drawn, sensitivity.buses)
    flow = sensitivity.flow._replace(x=sensitivity.flow.x.copy())
    flow.x[: 2 * sensitivity.buses] += sensitivity.state_response(injected.view(float))
    return Outcome(sensitivity.base, flow.x, terminal_powers(sensitivity.circuit, flow))
