"""From a method's scores to a diagnosis."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from gridsleuth.events import FAMILIES, megawatts
from gridsleuth.methods.observer import Observation, Observer
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
from gridsleuth.model.moves import Moves
from gridsleuth.model.results import Candidate, Diagnosis, Evidence

# A linear model misses a real change by a good part of its size, so the best candidate may leave this much.
LINEAR_MODEL_ERROR = 0.5
NOISE_MARGIN = 4.0  # standard deviations of the misfit that noise alone would leave


class Scored(NamedTuple):
    score: float
    kind: str
    moves: Moves
    predicted: Floats  # the change in each row of the observation


class Yardstick(NamedTuple):
    """Sizes in the method's own norm."""

    change: float
    noise: float

    @property
    def tie(self) -> float:
        """Scores this close differ only by rounding."""
        return 1e-6 * self.change + 1e-10


def diagnose(
    method: str,
    scored: Iterable[Scored],
    observer: Observer,
    observation: Observation,
    yardstick: Yardstick,
    top: int,
    notes: Iterable[str],
    details: Mapping[str, Any],
) -> Diagnosis:
    """Rank r gets the weight 2⁻ʳ, and tied candidates share their ranks' weights evenly."""
    candidates: list[Candidate] = []
    predictions = []
    for number, tied in enumerate(_ties(scored, observer, yardstick.tie, top)):
        weight = 0.5 ** len(candidates) * (1 - 0.5 ** len(tied)) / len(tied)
        score, group = min(entry.score for entry in tied.values()), number if len(tied) > 1 else None
        for event, entry in sorted(tied.items(), key=lambda item: item[1].moves):
            candidates.append(
                Candidate(
                    event,
                    weight,
                    megawatts(event, observer.point.network, observer.point.drawn),
                    group,
                    score,
                )
            )
            predictions.append(entry.predicted)
    rows, rotation = observation.rows, observation.rotation
    allowed = LINEAR_MODEL_ERROR * yardstick.change + yardstick.noise * (
        1 + NOISE_MARGIN / np.sqrt(2 * len(rows))
    )
    shown = [observation.change, *predictions[:2]]
    shown = [(change - rotation @ (rotation.T @ change)) * observer.to_file_units[rows] for change in shown]
    shown.append(np.full(len(rows), np.nan))
    return Diagnosis(
        candidates=tuple(candidates[:top]),
        explained=bool((candidates[0].score or 0.0) <= allowed),
        method=method,
        calibrated=False,
        evidence=Evidence(tuple(observer.names[row] for row in rows), *shown[:3]),
        notes=(*observation.notes, *notes),
        details={**details, "score_of_no_change": yardstick.change, "score_allowed": float(allowed)},
    )


def _ties(scored: Iterable[Scored], observer: Observer, tie: float, top: int) -> list[dict[Event, Scored]]:
    """The best entry of each event, in groups of equal score, until there are `top`."""
    groups: list[dict[Event, Scored]] = []
    named: set[Event] = set()
    level = -np.inf
    for entry in sorted(scored, key=lambda entry: entry.score):
        if entry.score > level + tie and len(named) >= max(top, 2):
            break
        event = FAMILIES[entry.kind].of(observer.point.network, entry.moves)
        if event in named:
            continue
        if entry.score > level + tie:
            level = entry.score
            groups.append({})
        named.add(event)
        groups[-1][event] = entry
    return groups


def check_choice(option: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise _bad(option, f"{value!r} is not a choice", f"Use one of: {', '.join(choices)}.")


def check_count(option: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise _bad(option, f"{value!r} is out of range", f"Give a whole number, {least} or more.")


def check_size(option: str, value: object, zero: bool) -> None:
    if not isinstance(value, Real) or not (0 < float(value) < np.inf or (zero and value == 0)):
        raise _bad(option, f"{value!r} is out of range", f"Give {'0 or ' * zero}a positive number.")


def _bad(option: str, cause: str, remedy: str) -> InputError:
    return InputError(cause, remedy, place=f"--{option.replace('_', '-')}")
