"""The sections of a report on diagnoses: one for each, after an overview of several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

from gridsleuth.model.arrays import Floats
from gridsleuth.model.recording import some_of
from gridsleuth.model.results import Diagnosis, Finding, percent
from gridsleuth.tracking.cascades.steps import CascadeStep
from gridsleuth.web.answers import (
    alarms,
    answer,
    described,
    fault_places,
    is_reclosing,
    is_something_else,
    odds,
    particulars,
    sentence,
    surroundings,
    suspects,
    verdict,
)
from gridsleuth.web.diagram import diagram, locator
from gridsleuth.web.event_figures import MOST_BARS, QUANTITIES, drowned, evidence_figure, timeline_figure
from gridsleuth.web.layout import Sketcher
from gridsleuth.web.marks import Layer, event_buses
from gridsleuth.web.page import Panel, Section, Table
from gridsleuth.web.trace_figures import MOST_TRACES, fault_figure, traces_figure

MOST_SECTIONS = 40  # so that the file still fits an email; the overview lists all
_MOST_CHANNELS = 300
_LISTED = 0.001  # the least probability of a rival in the table
_TRACES = (
    f"The angles' common rotation is removed. A panel shows up to {MOST_TRACES} channels with the largest "
    "clear steps. The blue windows were averaged and compared."
)
_FAULT = "The magnitudes that moved most, as read. A PMU's filter rounds the edges and makes a sag shallower."
_EVIDENCE = (
    f"A candidate fits where its marks sit at the ends of the bars. A panel shows up to {MOST_BARS} of the "
    "largest changes; the probabilities use every channel."
)
_FITTED = (
    " The marks are fitted: they include the event's size and the errors of the model that the fit allows."
)


def _context(diagnosis: Diagnosis) -> str:
    parts = [] if diagnosis.case is None else [f"Case {diagnosis.case}"]
    if isinstance(diagnosis, CascadeStep):
        parts.append(f"Step {diagnosis.step}")
    if isinstance(diagnosis, Finding):
        parts.append(diagnosis.when.replace("+00:00", " UTC").replace(", ", " · "))
    return " · ".join(parts)


def _candidates(diagnosis: Diagnosis) -> Table:
    listed = [
        c
        for rank, c in enumerate(diagnosis.candidates)
        if rank < 2 or c.probability >= _LISTED or not diagnosis.calibrated
    ]
    rows = [
        (str(c.event), odds(diagnosis, c), described(c) + f" [look-alikes {c.group}]" * (c.group is not None))
        for c in listed
    ]
    if (other := diagnosis.other_probability) >= _LISTED:
        what = "none of the listed events" + f", in {diagnosis.region}" * bool(diagnosis.region)
        rows.insert(sum(c.probability >= other for c in listed), ("something else", percent(other), what))
    return Table(
        ["Event", "Probability" if diagnosis.calibrated else "Misfit", "What"], rows, right=[1], stacked=True
    )


def channel_table(title: str, channels: Sequence[str], columns: Mapping[str, Floats]) -> Panel:
    rows = [
        (name, *(f"{value:.5f}" if value == value else "" for value in values))
        for name, *values in zip(channels[:_MOST_CHANNELS], *columns.values(), strict=False)
    ]
    table = Table(["Channel", *columns], rows, right=range(1, len(columns) + 1))
    cut = f"The first {_MOST_CHANNELS} of {len(channels):,}; --json gives all." * (len(channels) > len(rows))
    return Panel(title, table=table, caption=cut, folded=True)


def _evidence(diagnosis: Diagnosis, names: Sequence[str], suffix: str) -> list[Panel]:
    if not (evidence := diagnosis.evidence):
        return []
    columns = {
        "Observed": evidence.observed,
        "Predicted": evidence.predicted,
        "Runner-up": evidence.runner_up,
    }
    table = channel_table("The change in each channel", evidence.channels, columns)
    if is_reclosing(diagnosis):  # it leaves no lasting change to draw: its evidence is in the traces
        return [table]
    # Only a method that has tested its fit against drift may put a misfit down to it.
    is_fitted = diagnosis.method in ("default", "exhaustive")
    without = drowned(evidence) if is_fitted and diagnosis.explained else []
    if not (bars := evidence_figure(evidence, names, without)):
        return []
    caption = _EVIDENCE + _FITTED * is_fitted
    if without:
        listed = " and ".join(QUANTITIES[quantity][0].lower() for quantity in without)
        caption += f" Left out, as drift and noise outweigh what either candidate predicts there: {listed}."
    if names[1:] and all(change != change for change in evidence.runner_up):
        caption += f" The runner-up, {names[1]}, has no prediction of its own, so it has no marks."
    if is_fitted and answer(diagnosis) == "none":
        caption += " Nothing lasted, so the bars are drift and noise."
    return [Panel("Observed against predicted", bars, caption=caption, name=f"evidence{suffix}"), table]


def where_panels(
    diagnosis: Diagnosis,
    sketcher: Sketcher,
    pmus: Sequence[int],
    near: Sequence[Layer],
    anywhere: Sequence[Layer],
    notes: Sequence[str],
    suffix: str,
) -> list[Panel]:
    """The diagram, centred on the `near` layers, with the candidates and the distrusted channels."""
    sketch = sketcher.around(event_buses(event for layer in near for event in layer.events), pmus)
    doubted, is_part = [entry.pmu for entry in diagnosis.distrusted], bool(sketch.centres)
    picture = diagram(sketch, pmus, [*near, *anywhere], doubted)
    panels = [
        Panel("Where", picture, caption=sketch.caption, name=f"diagram{suffix}", span=7, tall=is_part),
        Panel("Candidates", table=_candidates(diagnosis), notes=notes, span=5),
    ]
    if is_part:
        whole = locator(sketcher.whole(), sketch, pmus, doubted, anywhere)
        panels.append(Panel("In the whole grid", whole, name=f"locator{suffix}", span=5))
    if diagnosis.distrusted:
        rows = [(f"bus {one.pmu}", ", ".join(one.channels), one.reason) for one in diagnosis.distrusted]
        panels.append(Panel("Distrusted, and left out", table=Table(["PMU", "Channels", "Why"], rows)))
    return panels


def _corrections(diagnosis: Diagnosis) -> list[Panel]:
    rows = [(str(one.event), percent(one.probability), described(one)) for one in diagnosis.model_corrections]
    caption = "The readings before the event say that the model lacked these switchings. It was judged with them made."
    table = Table(["Switching", "Probability", "What"], rows, right=[1])
    return [Panel("Corrections to the model", table=table, caption=caption)] * bool(rows)


def _traces(finding: Finding, suffix: str) -> list[Panel]:
    if not finding.excerpt:
        return []
    best, fault_s, panels = finding.candidates[0], finding.fault_duration_s, []
    dead_s = best.size if is_reclosing(finding) else None
    if (fault_s or dead_s) and (close := fault_figure(finding.excerpt, finding.offset_s, fault_s, dead_s)):
        title = " and ".join(["the fault"] * bool(fault_s) + ["the reclosing"] * bool(dead_s))
        panels.append(Panel(title, close, caption=_FAULT, name=f"fault{suffix}"))
    if traces := traces_figure(finding.excerpt, finding.offset_s, fault_s, dead_s):
        caption = _TRACES + " The fault, in yellow, may run off the scale." * bool(fault_s)
        panels.append(Panel("What the PMUs saw", traces, caption=caption, name=f"traces{suffix}"))
    return panels


def event_section(
    diagnosis: Diagnosis,
    sketcher: Sketcher,
    pmus: Sequence[int],
    earlier: Sequence[str] = (),
    number: int = 0,
) -> Section:
    """`earlier` names the events that the network has been through. `number` counts from 1 among several."""
    suffix, near, anywhere = (
        f"-{number}" * (number > 0),
        suspects(diagnosis),
        surroundings(diagnosis, earlier),
    )
    untabled = replace(diagnosis, distrusted=(), model_corrections=(), fault_buses=fault_places(diagnosis))
    panels = where_panels(diagnosis, sketcher, pmus, near, anywhere, untabled.remarks(), suffix)
    panels += _corrections(diagnosis)
    badges, warnings = particulars(diagnosis), alarms(diagnosis)
    if isinstance(diagnosis, Finding):
        badges += ["revised"] * bool(diagnosis.revised_from)
        warnings += ["Provisional: from the first frames only, and may change."] * (not diagnosis.final)
        panels += _traces(diagnosis, suffix)
    badges += ["model corrected"] * bool(diagnosis.model_corrections)
    names = [str(candidate.event) for candidate in diagnosis.candidates[:2]]
    panels += _evidence(diagnosis, names, suffix)
    if diagnosis.explained:
        badges.insert(0, "probability " * diagnosis.calibrated + verdict(diagnosis))
    elif is_something_else(diagnosis):
        warnings.append("No listed event fits. Look in the shaded region, and do not act on the candidates.")
    else:
        warnings.append("Unexplained: even the closest candidate fits badly. Do not act on its probability.")
    context = " · ".join(
        filter(None, [f"Event {number}" * isinstance(diagnosis, Finding) * (number > 0), _context(diagnosis)])
    )
    name = names[0] * diagnosis.explained
    return Section(sentence(diagnosis), panels, context, name, badges, warnings, f"event{suffix}")


def _timelines(diagnoses: Sequence[Diagnosis]) -> list[Panel]:
    if findings := [one for one in diagnoses if isinstance(one, Finding)]:
        texts = [(answer(one), f"{one.offset_s:.2f} s · {verdict(one)}") for one in findings]
        picture = timeline_figure([one.offset_s for one in findings], texts, "Seconds from the first frame")
        return [Panel("", picture, name="timeline")]
    steps = [one for one in diagnoses[:MOST_SECTIONS] if isinstance(one, CascadeStep)]
    cascades = [list(members) for _, members in groupby(steps, lambda step: step.case)]
    panels = []
    for number, cascade in enumerate(cascades, 1):
        last = cascade[-1]
        texts = [
            (str(event), f"step {step.step}" + ", unexplained" * (not step.explained))
            for step, event in zip(cascade, last.history, strict=False)
        ]
        picture = timeline_figure([int(step.step) for step in cascade[: len(texts)]], texts, "Step")
        title = f"Case {last.case}: " * (last.case is not None) + "most probable history"
        name = "timeline" + f"-{number}" * (len(cascades) > 1)
        panels.append(Panel(f"{title} ({percent(last.history_probability)})", picture, name=name))
    return panels


def overview_table(diagnoses: Sequence[Diagnosis], sentences: Sequence[str]) -> Panel:
    rows = [
        (_context(one) or str(k), answer(one), verdict(one), text)
        for k, (one, text) in enumerate(zip(diagnoses, sentences, strict=True), 1)
    ]
    links = [f"event-{number}" for number in range(1, min(len(rows), MOST_SECTIONS) + 1)]
    headers = ["When" if isinstance(diagnoses[0], Finding) else "Which", "Event", "Certainty", "What"]
    cut = f"Only the first {MOST_SECTIONS} are shown in detail below." * (len(rows) > MOST_SECTIONS)
    return Panel("", table=Table(headers, rows, links=links), caption=cut)


def _overview(diagnoses: Sequence[Diagnosis]) -> Section:
    count, unexplained = len(diagnoses), sum(not one.explained for one in diagnoses)
    first, last = diagnoses[0], diagnoses[-1]
    if isinstance(first, Finding) and isinstance(last, Finding):
        text = f"{count:,} disturbances in {last.offset_s - first.offset_s:,.1f} s"
    else:
        text = f"{count:,} {'steps' if isinstance(first, CascadeStep) else 'cases'}"
    panels = [*_timelines(diagnoses), overview_table(diagnoses, list(map(sentence, diagnoses)))]
    lacked = list(dict.fromkeys(str(c.event) for one in diagnoses for c in one.model_corrections))
    warnings = [alarm for one in diagnoses for alarm in alarms(one)]
    warnings += [f"The model seems to lack {some_of(lacked, 3)}, and was corrected."] if lacked else []
    text += f", {unexplained:,} of them unexplained" * (unexplained > 0)
    return Section(f"{text}.", panels, warnings=list(dict.fromkeys(warnings)))


def event_sections(diagnoses: Sequence[Diagnosis], sketcher: Sketcher, pmus: Sequence[int]) -> list[Section]:
    if not diagnoses:
        sketch = sketcher.around((), pmus)
        panel = Panel("What was watched", diagram(sketch, pmus), caption=sketch.caption, name="diagram")
        return [Section("No disturbance was found.", [panel])]
    if len(diagnoses) == 1:
        return [event_section(diagnoses[0], sketcher, pmus)]
    sections, earlier = [_overview(diagnoses)], list[str]()
    for number, diagnosis in enumerate(diagnoses[:MOST_SECTIONS], 1):
        sections.append(event_section(diagnosis, sketcher, pmus, tuple(earlier), number))
        if isinstance(diagnosis, Finding) and diagnosis.explained and not is_reclosing(diagnosis):
            earlier.append(answer(diagnosis))
    return sections
