"""The recursive joint posterior of Zhao, Chen, Goldsmith and Poor, with a beam of histories."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from gridsleuth.events.line import LINE
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.events import Event, simultaneous
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of
from gridsleuth.model.results import Candidate
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.dc import DcModel
from gridsleuth.physics.probes import Probes
from gridsleuth.settings import LEAST_CURRENT_NOISE, Settings
from gridsleuth.tracking.cascades.dc_state import DcState
from gridsleuth.tracking.cascades.dc_topology import DcGrid, dc_channels
from gridsleuth.tracking.cascades.kalman import Belief, Dynamics, Prior, Reading, Stage, smooth
from gridsleuth.tracking.cascades.steps import USUAL_BEAM, CascadeStep, check_beam, tie_groups
from gridsleuth.tracking.cascades.transitions import check_transitions, loading_weights

USUAL_SPREAD = 0.1
TIE = 1e-7  # log-probabilities this close differ by rounding alone
FALSE_ALARM = 1e-4  # of each test of the true history's misfit: at this step, and over all steps
RESOLUTION = 1e-4  # of a channel's prior spread: P − W·Wᵀ cannot hold a finer reading


class History(NamedTuple):
    opened: tuple[int, ...]  # branch rows, in the order in which they opened
    log_probability: float
    belief: Belief
    misfit: float = 0.0  # of all its steps


class DcTracker:
    """Exactly one branch opens at each step, and none that would split the network.

    Each net injection starts uncertain by `injection_spread` times its size. It is static, or walks by
    `process_noise` times its size a step, or follows `dynamics`. A `beam` of None keeps every history
    that has at least `least_probability`.
    """

    def __init__(
        self,
        network: Network,
        channels: Sequence[str],
        settings: Settings | None = None,
        beam: int | None = USUAL_BEAM,
        transitions: str = "uniform",
        injection_spread: float = USUAL_SPREAD,
        process_noise: float = 0.0,
        dynamics: Dynamics | None = None,
        least_probability: float = 0.0,
    ) -> None:
        self.network, self.settings = network, settings or Settings()
        self.beam, self.transitions = None if beam is None else check_beam(beam), transitions
        self.least_probability = least_probability
        check_transitions(transitions, network)
        _check_options(self.settings, injection_spread, process_noise, dynamics)
        self._given, model = Probes.of(network, list(channels)), DcModel(network)
        self._used = _usable(network, self._given)
        self.probes = Probes.of(network, np.array(self._given.names)[self._used].tolist())
        self.grid = grid = DcGrid(model, self.probes)
        self.dynamics = dynamics or Dynamics(1.0, (process_noise * model.injections) ** 2)
        prior = Prior(grid, (injection_spread * model.injections) ** 2)
        self._start = Belief(grid.without(()), model.injections, prior, np.empty((grid.buses, 0)))
        self._least_variance = RESOLUTION**2 * (prior.covariance @ grid.sensitivity**2)
        # A pattern's key is the sum of its branches' keys, so the order of the outages is forgotten.
        self._keys = np.random.default_rng(0).integers(2**64, size=len(network.branches), dtype=np.uint64)
        self._trips: dict[int, Event] = {}
        self.reset()

    def reset(self) -> None:
        """Start another cascade, from the intact network."""
        self.histories = [History((), 0.0, self._start)]
        self._steps: list[tuple[Floats, Prior, Reading]] = []
        self._kept_mass = 1.0

    def step(self, readings: Mapping[str, Any]) -> CascadeStep:
        """Take the readings after the next outage: a mapping or pandas Series by channel name."""
        reading = self._reading(self._given.without_dark_angles(self._given.vector(readings))[self._used])
        transition, prior, ahead = self._ahead(self.histories, len(self._steps) + 1)
        fits = np.array([belief.outage_fits(reading) for belief in ahead])
        log_joint = fits[:, 1] + [
            history.log_probability + self._log_transitions(history.belief) for history in self.histories
        ]
        parents, branches = np.nonzero(log_joint > -np.inf)
        if not len(parents):
            cause = "no branch is left that can open without splitting the network"
            raise InputError(cause, "Remove the later steps, or use --physics ac, which allows islands.")
        log_chances = _normalised(log_joint[parents, branches])
        # Rounding lets the file's order, and not the last bit, decide between equal histories.
        best = np.argsort(-log_chances.round(7), kind="stable")[: self.beam]
        best = best[: max(int((np.exp(log_chances[best]) >= self.least_probability).sum()), 1)]
        candidates = self._patterns(parents, branches, log_chances)
        kept = []
        for parent, branch, log_probability in zip(
            parents[best].tolist(),
            branches[best].tolist(),
            _normalised(log_chances[best]).tolist(),
            strict=True,
        ):
            opened = (*self.histories[parent].opened, branch)
            belief = ahead[parent].within(self.grid.without(tuple(sorted(opened))))
            innovation = belief.innovation(reading)
            belief = belief.informed(innovation.gain, innovation.residual)
            misfit = self.histories[parent].misfit + float(fits[parent, 0, branch])
            kept.append(History(opened, log_probability, belief, misfit))
        count, misfit = len(reading.contrasts), float(fits[parents[best[0]], 0, branches[best[0]]])
        total = count + sum(len(earlier.contrasts) for *_, earlier in self._steps)
        result = CascadeStep(
            candidates=candidates,
            explained=bool(
                count
                and misfit <= chdtri(count, FALSE_ALARM)
                and kept[0].misfit <= chdtri(total, FALSE_ALARM)
            ),
            method="cascade-dc",
            notes=() if count else ("This step has no usable reading, so the answer is a prediction.",),
            details={"misfit": misfit, "channels": count, "histories": len(kept)},
            step=len(self._steps) + 1,
            history=tuple(map(self._trip, kept[0].opened)),
            history_probability=float(np.exp(log_chances[best[0]])),
            kept_mass=self._kept_mass,
            state=DcState.of([history.belief for history in kept], _weights(kept)),
        )
        self.histories = kept
        self._steps.append((transition, prior, reading))
        self._kept_mass *= min(float(np.exp(log_chances[best]).sum()), 1.0)
        return result

    def predicted(self, steps: int = 1) -> DcState:
        """The state this many steps ahead, if nothing else opens."""
        histories = self.histories
        for step in range(len(self._steps) + 1, len(self._steps) + steps + 1):
            ahead = self._ahead(histories, step)[2]
            histories = [one._replace(belief=belief) for one, belief in zip(histories, ahead, strict=True)]
        return DcState.of([history.belief for history in histories], _weights(histories))

    def next_outages(self) -> tuple[Candidate, ...]:
        """The chance of each branch being the next to open."""
        chances = _weights(self.histories) @ np.exp([self._log_transitions(h.belief) for h in self.histories])
        order = np.argsort(-chances.round(12), kind="stable")[: self.settings.top].tolist()
        return tuple(Candidate(self._trip(row), float(chances[row])) for row in order if chances[row] > 0)

    def smoothed(self) -> list[DcState]:
        """The state before the cascade and after each step, given all the readings so far."""
        paths = []
        for history in self.histories:
            stages = [
                Stage(transition, prior, self.grid.without(tuple(sorted(history.opened[:count]))), reading)
                for count, (transition, prior, reading) in enumerate(self._steps, 1)
            ]
            paths.append(smooth(self._start, stages))
        return [DcState.of(beliefs, _weights(self.histories)) for beliefs in zip(*paths, strict=True)]

    def _ahead(self, histories: list[History], step: int) -> tuple[Floats, Prior, list[Belief]]:
        transition, noise = self.dynamics.at(step, self.grid.buses)
        prior = histories[0].belief.prior.after(transition, noise)
        return transition, prior, [history.belief.predicted(transition, prior) for history in histories]

    def _reading(self, values: Floats) -> Reading:
        grid, settings = self.grid, self.settings
        values = np.where(grid.is_angle & (grid.island == DEAD), np.nan, values)
        flow_sd = np.fmax(settings.current_sd * np.abs(values), LEAST_CURRENT_NOISE)
        variances = np.maximum(np.where(grid.is_angle, settings.angle_sd, flow_sd) ** 2, self._least_variance)
        used, contrasts, free = np.isfinite(values), np.eye(len(values)), settings.reference == "free"
        for island in np.unique(grid.island[used & grid.is_angle]) if free else ():
            angles = np.flatnonzero(used & (grid.island == island))
            contrasts[angles, angles[0]], used[angles[0]] = -1.0, False
        return Reading(values, variances, contrasts[used], free)

    def _log_transitions(self, belief: Belief) -> Floats:
        weights = belief.topology.can_open.astype(float)
        if self.transitions == "loading":
            flows = slice(self.grid.buses, None)
            weights *= loading_weights(
                self.network.branches.rating, belief.outputs[flows], belief.output_variances[flows]
            )
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(weights / (weights.sum() or 1.0)))

    def _patterns(self, parents: Ints, branches: Ints, log_chances: Floats) -> tuple[Candidate, ...]:
        """Every extension of the beam counts, whether or not it is kept for the next step."""
        keys = np.array([self._keys[list(history.opened)].sum() for history in self.histories], np.uint64)
        _, first, pattern = np.unique(keys[parents] + self._keys[branches], True, True)
        totals = np.full(len(first), -np.inf)
        np.logaddexp.at(totals, pattern, log_chances)
        totals, groups = tie_groups(totals, TIE)
        candidates = []
        for k in np.lexsort((first, -totals))[: self.settings.top].tolist():
            opened = (*self.histories[parents[first[k]]].opened, int(branches[first[k]]))
            event = simultaneous(map(self._trip, opened))
            candidates.append(
                Candidate(event, min(float(np.exp(totals[k])), 1.0), group=int(groups[k]) or None)
            )
        return tuple(candidates)

    def _trip(self, branch: int) -> Event:
        if branch not in self._trips:
            self._trips[branch] = LINE.at(self.network, branch)
        return self._trips[branch]


def _normalised(log_weights: Floats) -> Floats:
    shifted = log_weights - log_weights.max()
    return np.asarray(shifted - np.log(np.exp(shifted).sum()))


def _weights(histories: Sequence[History]) -> Floats:
    return np.exp([history.log_probability for history in histories])


def _usable(network: Network, probes: Probes) -> Bools:
    usable = dc_channels(probes, len(network.branches))
    if not usable.any():
        cause = "no channel is a voltage angle or a branch's real power, and the DC model has nothing else"
        raise InputError(cause, "Use --physics ac.")
    names = np.array(probes.names)
    if not usable.all():
        warn(
            f"the DC model predicts only voltage angles and real flows; ignored {some_of(names[~usable].tolist())}"
        )
    return usable


def _check_options(
    settings: Settings, spread: float, process_noise: float, dynamics: Dynamics | None
) -> None:
    for flag, value in (("--injection-spread", spread), ("--process-noise", process_noise)):
        if not 0 <= value <= 10:
            raise InputError(f"{value!r} is not a fraction of an injection", "Give 0 to 10.", place=flag)
    if dynamics and process_noise:
        raise InputError("both `process_noise` and `dynamics` are given", "Put the noise in the dynamics.")
    kinds = set(settings.switching_weights("track"))
    for flag, differs in (
        ("--kinds", settings.kinds is not None and kinds != {"line"}),
        ("--max-events", (settings.max_events or 1) > 1),
    ):
        if differs:
            cause = "under the DC model exactly one branch opens at each step"
            raise InputError(cause, "Leave this flag out, or use --physics ac.", place=flag)
