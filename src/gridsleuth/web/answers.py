"""An answer in words and in marks, as the report and the dashboard both show it."""

from collections.abc import Iterable

from gridsleuth.model.recording import some_of
from gridsleuth.model.results import Candidate, Diagnosis, FaultBus, Finding, percent
from gridsleuth.web.marks import CORRECTION, EARLIER, FAULT, FAULT_RIVAL, REGION, RIVAL, SIDES, SUSPECT, Layer

_MARKED = 0.01  # the least probability of a rival, or of a fault's place, that is shown
_AS_LIKELY = 0.2  # of the best's probability; a look-alike that the priors put lower is only a rival
_REGION_FROM = 0.05  # of something else
_SIZES = {  # a size's factor, its format and its unit
    "injection": (1, "+,.0f", " MW"),
    "tap": (100, "+.2f", " %"),
    "impedance": (1, ".2f", " times"),
    "reclose": (1, ".2f", " s open"),
}


def odds(diagnosis: Diagnosis, candidate: Candidate) -> str:
    return percent(candidate.probability) if diagnosis.calibrated else f"score {candidate.score or 0:.4g}"


def is_something_else(diagnosis: Diagnosis) -> bool:
    return diagnosis.other_probability > 0.5


def is_reclosing(diagnosis: Diagnosis) -> bool:
    return diagnosis.explained and diagnosis.candidates[0].event.kind == "reclose"


def answer(diagnosis: Diagnosis) -> str:
    if diagnosis.explained:
        return str(diagnosis.candidates[0].event)
    return "something else" if is_something_else(diagnosis) else "unknown"


def verdict(diagnosis: Diagnosis) -> str:
    """A candidate's probability means nothing where none fits."""
    if not diagnosis.explained:
        return "unexplained"
    alike = len(diagnosis.indistinguishable)
    return odds(diagnosis, diagnosis.candidates[0]) + f", one of {alike} look-alikes" * (alike > 1)


def described(candidate: Candidate) -> str:
    return candidate.event.description + f" [{candidate.label}]" * bool(candidate.label)


def size_of(candidate: Candidate) -> str:
    """With its standard deviation; empty for an event that has none."""
    if candidate.size is None:
        return ""
    factor, form, unit = _SIZES.get(candidate.event.kind, (1, ".4g", ""))
    spread = format(factor * (candidate.size_sd or 0), form.lstrip("+"))
    return f"{factor * candidate.size:{form}}" + f" ± {spread}" * bool(spread.strip("0.")) + unit


def sentence(diagnosis: Diagnosis) -> str:
    best = diagnosis.candidates[0]
    if not diagnosis.explained:
        return Diagnosis.headline(diagnosis)
    what = described(best) + ("" if best.mw is None else f" ({best.mw:,.1f} MW)")
    if alike := [c.label or str(c.event) for c in diagnosis.indistinguishable[1:]]:
        lead = "Probably" if diagnosis.calibrated and best.probability >= 0.9 else "Either"
        return f"{lead} {what}, or else {some_of(alike, 3)}: these PMUs cannot tell them apart."
    if not diagnosis.calibrated:
        return f"The best score is for {what}."
    if best.probability < 0.9:
        return f"{'Probably' if best.probability > 0.5 else 'Uncertain; the likeliest is'} {what}."
    return f"{what[0].upper()}{what[1:]}."


def fault_places(diagnosis: Diagnosis) -> tuple[FaultBus, ...]:
    return tuple(one for one in diagnosis.fault_buses[:3] if one.probability >= _MARKED)


def particulars(diagnosis: Diagnosis) -> list[str]:
    """The size and the fault, each in a few words."""
    found = [size_of(diagnosis.candidates[0])] if diagnosis.explained else []
    if isinstance(diagnosis, Finding) and diagnosis.fault:
        lasted = f" of {1e3 * diagnosis.fault_duration_s:.0f} ms" if diagnosis.fault_duration_s else ""
        near = "".join(f" near bus {one.bus}" for one in diagnosis.fault_buses if one.probability > 0.5)
        found.append(f"after a fault{lasted}{near}")
    return list(filter(None, found))


def alarms(diagnosis: Diagnosis) -> list[str]:
    if not (parted := diagnosis.details.get("separation")):
        return []
    if parted["kind"] == "islands":
        return [f"The grid has split into {len(parted['sides'])} islands."]
    return ["A machine has lost synchronism."]


def _marked(diagnosis: Diagnosis, ones: Iterable[Candidate]) -> tuple[list[str], list[str]]:
    ones = list(ones)
    return [str(c.event) for c in ones], [f"{c.label or c.event}  {odds(diagnosis, c)}" for c in ones[:2]]


def suspects(diagnosis: Diagnosis) -> list[Layer]:
    """What a diagram is centred on: the candidates, the fault, and the region of something else."""
    layers = []
    if diagnosis.explained:
        least = _AS_LIKELY * diagnosis.candidates[0].probability * diagnosis.calibrated
        alike = [candidate for candidate in diagnosis.indistinguishable if candidate.probability >= least]
        others = [candidate for candidate in diagnosis.candidates if candidate not in alike]
        rivals = [c for c in others if c.probability >= _MARKED][:5] if diagnosis.calibrated else others[:1]
        layers.append(Layer("Suspect", SUSPECT, *_marked(diagnosis, alike)))
        layers.append(Layer("Also possible", RIVAL, *_marked(diagnosis, rivals)))
    elif not (diagnosis.region and is_something_else(diagnosis)):
        layers.append(Layer("Closest candidate", RIVAL, [str(diagnosis.candidates[0].event)]))
    if diagnosis.region and (not diagnosis.explained or diagnosis.other_probability >= _REGION_FROM):
        is_other = diagnosis.explained or is_something_else(diagnosis)
        text = f"something else  {percent(diagnosis.other_probability)}" if is_other else "unexplained"
        layers.append(Layer("Disturbed region", REGION, _places(diagnosis.region.buses), [text]))
    faults = fault_places(diagnosis)
    places, texts = (
        _places(one.bus for one in faults),
        [f"fault  {percent(one.probability)}" for one in faults],
    )
    return [
        *layers,
        Layer("Fault", FAULT, places[:1], texts),
        Layer("Fault, less likely", FAULT_RIVAL, places[1:]),
    ]


def surroundings(diagnosis: Diagnosis | None, earlier: Iterable[str]) -> list[Layer]:
    """What may lie anywhere in the grid: corrections, the sides of a separation, and earlier events."""
    layers = []
    if diagnosis:
        names = [str(one.event) for one in diagnosis.model_corrections]
        layers.append(Layer("Model corrected", CORRECTION, names, [f"model: {name}" for name in names[:1]]))
        if parted := diagnosis.details.get("separation"):
            sides = zip(parted["sides"][1:], parted["slips_hz"][1:], SIDES, strict=False)
            layers += [Layer(f"Parted, {hz:+.2f} Hz", style, _places(side)) for side, hz, style in sides]
    return [*layers, Layer("Earlier event", EARLIER, list(earlier))]


def _places(buses: Iterable[int]) -> list[str]:
    return [f"bus {bus}" for bus in buses]
