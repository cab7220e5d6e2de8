"""Whether steady readings speak against a topology where no PMU meters the flow.

There is no change to look at here, so the state's whole staleness is in play, and only a large error shows.
"""

from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.infer import infer
from gridsleuth.identify.noise.term import Doubt
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.reconcile import Reconciled
from gridsleuth.identify.tuning import TUNING
from gridsleuth.identify.views import LEVEL
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.errors import InputError, PowerFlowError
from gridsleuth.model.events import Event
from gridsleuth.settings import Settings

SWITCHING, DISPATCH = "line=45,close=5,split=2,merge=2,none=50", "gen,load,shunt,none"
TRIED = 3  # of each sort, in each search
# Log odds by which a correction must beat the model as it is, and any one unit, load or shunt that is off.
OVER_MODEL, OVER_DISPATCH = 15.0, 10.0
CLOSE = 5.0  # and within which another correction is named beside the best


def topology_corrections(situation: Belief, readings: Floats, standing: Container[Event] = ()) -> list[Event]:
    """The switching with which the readings fit far better, the best first. Empty if there is none.

    One that is `standing` needs only half the odds, so that a report near the limit does not come and go.
    """
    probes, settings = situation.probes, replace(situation.settings, response="field", reference="free")
    situation = replace(situation.unburdened(), settings=settings, doubt=Doubt(1.0))

    def fit(of: Belief) -> Reconciled:
        return of.fit(readings, TUNING)

    def fits(events: Sequence[Event]) -> dict[Event, Reconciled]:
        found = {}
        for event in dict.fromkeys(events):
            with suppress(PowerFlowError):
                found[event] = fit(situation.after(event))
        return found

    as_it_is = fit(situation)
    if not as_it_is.moved and not as_it_is.offset.any():
        return []
    # A channel that fits no state may be the very evidence, or be wired wrongly and drown it.
    views = [np.ones(len(probes), bool), *([~as_it_is.offset] if as_it_is.offset.any() else [])]
    switched = fits(_suspects(situation, replace(settings, kinds=SWITCHING), readings, views))
    ranked = sorted(switched, key=lambda event: -switched[event].log_evidence)
    if not ranked:
        return []
    best, share = switched[ranked[0]], 0.5 if ranked[0] in standing else 1.0
    # Channels that still fit no state show that more is wrong, and then one switching can help by chance.
    misfits = int(best.offset.sum())
    share *= 2 if misfits > 0.5 * as_it_is.offset.sum() else 1
    if best.log_evidence < as_it_is.log_evidence + share * OVER_MODEL:
        return []
    # A metered branch has its own check.
    rivals = [one.correction for one in situation.contradicted_by(readings, TUNING)][:TRIED]
    rivals += _suspects(situation, replace(settings, kinds=DISPATCH), readings, views)
    if any(best.log_evidence < rival.log_evidence + share * OVER_DISPATCH for rival in fits(rivals).values()):
        return []
    return [event for event in ranked if switched[event].log_evidence > best.log_evidence - CLOSE]


def _suspects(situation: Belief, settings: Settings, readings: Floats, views: Sequence[Bools]) -> list[Event]:
    """The events that fit better than none does, with the model's own state standing in for `before`."""
    events: list[Event] = []
    with suppress(InputError):  # no channel is left
        for trusted in views:
            observations = {LEVEL: Observation(None, np.where(trusted, readings, np.nan))}
            posterior = infer(situation, observations, settings.prior(), thorough=False)
            events += takewhile(
                lambda event: event.moves, (one.event for one in posterior.candidates[:TRIED])
            )
    return events
