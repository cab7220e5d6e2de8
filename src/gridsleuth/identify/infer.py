"""posterior = infer(belief, observations, families, tuning)"""

from dataclasses import replace

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.catalog import Prior
from gridsleuth.identify.faults import FaultPlaces, locate_fault
from gridsleuth.identify.inquiry import Inquiry, Observations
from gridsleuth.identify.posterior import Posterior, posterior_of
from gridsleuth.identify.rivals import with_rivals
from gridsleuth.identify.search.budget import Budget
from gridsleuth.identify.tuning import TUNING, Tuning
from gridsleuth.model.errors import InputError


def infer(
    belief: Belief,
    observations: Observations,
    families: Prior,
    tuning: Tuning = TUNING,
    *,
    exhaustive: bool = False,
    thorough: bool = True,
    listed: int = 0,
) -> Posterior:
    """`exhaustive` solves every event. Unless `thorough`, only the usual explanation is tried.

    The posterior names `listed` events, or `Settings.top` if that is more.
    """
    catalog, most = belief.catalog(families), belief.settings.max_events or 1
    changes, places, fault_s = after_fault(belief, observations, tuning)
    # An event that is undone is told from one that lasts, and from none, only by two different views.
    if not (
        any(view.shows(False) for view in changes)
        and any(view.shows(True) != view.shows(False) for view in changes)
    ):
        families = {family: mass for family, mass in families.items() if family.lasts} or families

    is_exact = all(view.response(belief.settings) == "textbook" for view in changes)
    budget = Budget(tuning, len(belief.point.vm), is_exact, most, exhaustive)

    inquiry = Inquiry(catalog, families, changes, places, most, budget, tuning, exhaustive, thorough)
    rivals = [inquiry.explain(belief)]
    if thorough:
        rivals = with_rivals(rivals[0], inquiry)
        if rivals[0].log_evidence == -np.inf:
            cause = "no event of the kinds considered leaves a power flow that has a solution"
            raise InputError(cause, "Add other kinds to --kinds.", belief.network.source)
    return posterior_of(rivals, max(belief.settings.top, listed, 2), places, fault_s)


def after_fault(
    belief: Belief, observations: Observations, tuning: Tuning
) -> tuple[Observations, FaultPlaces | None, float | None]:
    """The observations of events, each knowing how a fault has shaken the grid; its places; and its duration."""
    changes = {view: one for view, one in observations.items() if not view.locates}
    for view, sag in (pair for pair in observations.items() if pair[0].locates):
        if sag.seconds and (places := locate_fault(belief, view, sag, tuning)):
            shaken = places.depth * sag.seconds[0]
            changes = {
                view: one if one.shaken is None else replace(one, shaken=shaken)
                for view, one in changes.items()
            }
            return changes, places, sag.seconds[0]
    return changes, None, None
