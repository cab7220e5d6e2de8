"""A posterior in the words and fields that users see."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.posterior import Posterior
from gridsleuth.model.results import Diagnosis, Distrusted

REASONS = {
    "frozen": "its readings are frozen",
    "disagrees": "its change disagrees with the other channels",
    "clock": "its clock jumped",
    "sawtooth": "its clock runs in a sawtooth",
}


def diagnosis_of(posterior: Posterior) -> Diagnosis:
    belief = posterior.belief
    details: dict[str, Any] = {
        "misfit": posterior.misfit,
        "channels": posterior.channels,
        "solved": posterior.solves,
    }
    if belief.moved:
        details["state_moved_degrees"], details["state_moved_pu"] = belief.moved
    return Diagnosis(
        candidates=posterior.candidates[: belief.settings.top],
        explained=posterior.explained,
        method="exhaustive" if posterior.exhaustive else "default",
        evidence=posterior.evidence,
        distrusted=tuple(distrusted(belief)),
        other_probability=posterior.other_probability,
        model_corrections=belief.corrections,
        fault_buses=posterior.fault_buses,
        fault_duration_s=posterior.fault_duration_s,
        region=posterior.region,
        substations=posterior.substations,
        notes=(*_on_the_model(belief), *_on_the_search(posterior)),
        details=details,
    )


def distrusted(belief: Belief) -> Iterator[Distrusted]:
    probes = belief.probes
    for reason, words in REASONS.items() if belief.bad else ():
        channels = np.any(
            [np.zeros(len(probes), bool), *(one.channels for one in belief.bad if one.reason == reason)],
            axis=0,
        )
        for pmu in dict.fromkeys(probes.pmu[channels].tolist()):
            yield Distrusted(
                pmu, tuple(probes.names[k] for k in np.flatnonzero(channels & (probes.pmu == pmu))), words
            )


def _on_the_model(belief: Belief) -> Iterator[str]:
    for contradiction in belief.contradictions:
        yield f"Before the event, {contradiction}."
    if belief.mended:
        yield "The other channels agree with that, so the model's topology was corrected."
    if belief.moved:
        degrees, pu = belief.moved
        yield (
            f"The model's state was moved by up to {degrees:.1f} degrees and {pu:.3f} pu "
            "to fit the readings before the event."
        )
    if any(one.reason == "noisy" for one in belief.bad):
        yield "The noise has heavy tails, so channels that are far off were given less weight."
    for one in (one for one in belief.bad if one.reason == "unruly"):
        yield (
            f"Near bus {belief.network.bus_label(one.bus)} the grid also moved in a way that the model does not "
            "account for. That may be a control, or a second and smaller event."
        )
    if (offset := belief.offset).any():
        names = ", ".join(belief.probes.names[k] for k in np.flatnonzero(offset)[:8])
        yield f"No state of the model fits the level of {names}; only their changes were used."


def _on_the_search(posterior: Posterior) -> Iterator[str]:
    network, suspects = posterior.belief.network, {odds.bus for odds in posterior.substations}
    for bus, (weighed, total) in posterior.partly_searched.items():
        if not posterior.explained or network.buses.number[bus] in suspects:
            yield (
                f"Bus {network.bus_label(bus)} has {total:,.0f} partitions; "
                f"they were searched by bound, and the {weighed} most promising were weighed."
            )
    if posterior.unsearched:
        names = ", ".join(map(network.bus_label, posterior.unsearched[:5]))
        yield f"Splits of {len(posterior.unsearched)} more large buses were neither ruled out nor searched: {names}."
    if posterior.unexplored > 0.01:
        yield (
            "The search reached its limit of work. The events that it could neither solve nor rule out "
            f"hold about {posterior.unexplored:.0%}, which is counted as something else."
        )
