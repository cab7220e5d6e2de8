"""The sections of a report on a model's switching state."""

from collections.abc import Sequence
from dataclasses import replace

from gridsleuth.model.checks import ModelCheck
from gridsleuth.model.events import NO_CHANGE
from gridsleuth.web.answers import answer, sentence, suspects, verdict
from gridsleuth.web.event_figures import MOST_BARS, residuals_figure
from gridsleuth.web.event_sections import MOST_SECTIONS, channel_table, overview_table, where_panels
from gridsleuth.web.layout import Sketcher
from gridsleuth.web.marks import UNSEEN, Layer
from gridsleuth.web.page import Panel, Section, Table

_MOST_UNSEEN, _UNFOLDED, _LISTED = 300, 6, 6
_AS_IT_IS = replace(NO_CHANGE, description="the model as it is")
_RESIDUALS = (
    "Each reading less the model's, without the angles' common rotation. A panel shows up to {} channels, {}. "
    "Errors of dispatch, impedances and instruments remain even where every status is right."
)


def _mends(check: ModelCheck) -> bool:
    return check.explained and check.candidates[0].event != NO_CHANGE


def _sentence(check: ModelCheck) -> str:
    if not _mends(check):
        return check.headline()
    text = sentence(check)
    return f"The model seems to lack a switching: {text[0].lower()}{text[1:]}"


def _residuals(check: ModelCheck, suffix: str) -> list[Panel]:
    residuals, name = check.residuals, str(check.candidates[0].event) * _mends(check)
    if not (bars := residuals_figure(residuals, name)):
        return []
    columns = {"As the model is": residuals.before} | ({f"With {name}": residuals.after} if name else {})
    title = "Residuals" + ", before and after the correction" * bool(name)
    caption = _RESIDUALS.format(
        MOST_BARS, "those that the correction moves most" if name else "the largest first"
    )
    return [
        Panel(title, bars, caption=caption, name=f"residuals{suffix}"),
        channel_table("The residual of each channel", residuals.channels, columns),
    ]


def _unseen(check: ModelCheck) -> list[Panel]:
    unseen = check.unseen
    rows = [(name, f"{mw:,.1f}") for name, mw in zip(unseen.events, unseen.mw, strict=True)]
    if not rows:
        return []
    cut = f" The first {_MOST_UNSEEN} are listed; --json gives all." * (len(rows) > _MOST_UNSEEN)
    panel = Panel(
        f"What these readings could not have seen: {len(rows):,} statuses",
        table=Table(["Switching", "MW"], rows[:_MOST_UNSEEN], right=[1]),
        caption="Had the model lacked one of these switchings, its other errors would have hidden that."
        + cut,
        span=7,
        folded=len(rows) > _UNFOLDED,
    )
    return [panel]


def _section(check: ModelCheck, sketcher: Sketcher, pmus: Sequence[int], number: int) -> Section:
    suffix, caveat = f"-{number}" * (number > 0), str(check.unseen)
    unseen = Layer("Not confirmed", UNSEEN, check.unseen.events)
    notes = [
        one for one in replace(check, distrusted=()).remarks() if one != caveat or not check.unseen.events
    ]
    # Where nothing is suspected, the whole grid shows best what was left unconfirmed.
    layers = [] if check.consistent else suspects(check)
    listed = tuple(
        replace(one, event=_AS_IT_IS) if one.event == NO_CHANGE else one for one in check.candidates[:_LISTED]
    )
    panels = where_panels(replace(check, candidates=listed), sketcher, pmus, layers, [unseen], notes, suffix)
    panels += _residuals(check, suffix) + _unseen(check)
    context = "" if check.case is None else f"Case {check.case}"
    name, badges = (answer(check), [f"probability {verdict(check)}"]) if _mends(check) else ("", [])
    warnings = [caveat] * bool(check.unseen.events)
    return Section(_sentence(check), panels, context, name, badges, warnings, f"event{suffix}")


def check_sections(checks: Sequence[ModelCheck], sketcher: Sketcher, pmus: Sequence[int]) -> list[Section]:
    if len(checks) == 1:
        return [_section(checks[0], sketcher, pmus, 0)]
    doubted = sum(not one.consistent for one in checks)
    overview = Section(
        f"The model is in doubt in {doubted:,} of {len(checks):,} cases.",
        [overview_table(checks, list(map(_sentence, checks)))],
    )
    shown = enumerate(checks[:MOST_SECTIONS], 1)
    return [overview, *(_section(one, sketcher, pmus, number) for number, one in shown)]
