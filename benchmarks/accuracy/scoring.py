"""Hold the product's answers, as its JSON gives them, against the labels."""

import math
import re
from dataclasses import dataclass

TIME_TOLERANCE_S = 0.5
SIZE_TOLERANCE = 0.3
CONFIDENT = 0.95
TIED = 0.95  # of the best probability
FAULT_PLACES = 3
DRIFTING = "ramp", "oscillation"  # a turbine's power does change in these, so an injection is no false alarm


@dataclass(frozen=True)
class Outcome:
    """A true event and the answer to it. Either may be missing."""

    truth: str  # "none" where nothing was switched
    answer: str | None = None  # the first candidate; None for silence
    probability: float = 0.0
    explained: bool = False
    other: bool = False  # said to be none of the listed events
    named: bool = False
    credit: float = 0.0  # 1 if the first candidate is the truth; shared among ties
    sized: bool | None = None  # None unless the event has a size and was named
    metered: bool = False
    given: float = 0.0  # the probability that the truth got

    @property
    def log_loss(self):
        return 0.0 if self.truth == "none" and self.answer is None else -math.log(self.given + 1e-4)

    @property
    def confident_error(self):
        wrong = self.truth != "none" and self.answer != "none" and not self.named
        return wrong and self.explained and self.probability >= CONFIDENT

    @property
    def false_alarm(self):
        return self.truth == "none" and self.answer not in (None, "none")

    @property
    def miss(self):
        return self.false_alarm or (self.truth != "none" and not self.named)

    def __str__(self):
        if self.answer is None:
            return f"silent on {self.truth}"
        remarks = ", unexplained" * (not self.explained) + ", CONFIDENT" * self.confident_error
        return f"{self.answer} ({self.probability:.2f}{remarks}) for {self.truth}"


def kind_of(event):
    return "several" if "+" in event else event.partition(":")[0]


def first(finding):
    return finding["candidates"][0]["event"]


def is_named(finding, event):
    """At least half as likely as the first candidate, and 20 %: so one of two identical circuits is named."""
    if first(finding) == "none":  # which tells the user that nothing happened
        return event == "none"
    chances = {candidate["event"]: candidate["probability"] for candidate in finding["candidates"]}
    return chances.get(event, 0) >= max(0.5 * max(chances.values()), 0.2)


def take(findings, time_s):
    """Remove and return the finding nearest to that time, if one is near enough."""
    near = [finding for finding in findings if abs(finding["offset_s"] - time_s) <= TIME_TOLERANCE_S]
    if not near:
        return None
    findings.remove(match := min(near, key=lambda finding: abs(finding["offset_s"] - time_s)))
    return match


def outcome(finding, event, size=None, metered=False, spelling=None):
    """`spelling` is another right name of the event."""
    if finding is None:
        return Outcome(event, metered=metered)
    candidates, spelling = finding["candidates"], spelling or event
    best, named, sized = candidates[0]["probability"], is_named(finding, spelling), None
    tied = [c["event"] for c in candidates if c["probability"] >= TIED * best]
    if named and size is not None:
        stated = next(c.get("size") for c in candidates if c["event"] == spelling)
        sized = stated is not None and abs(stated / size - 1) <= SIZE_TOLERANCE
    return Outcome(
        event,
        first(finding),
        best,
        explained=finding["explained"],
        other=(finding.get("other_probability") or 0) > 0.5,
        named=named,
        credit=(spelling in tied) / len(tied),
        sized=sized,
        metered=metered,
        given=sum(c["probability"] for c in candidates if c["event"] == spelling),
    )


def score_scan(findings, truth, scenario):
    """An outcome for each true event and for each false alarm; one for a recording that has neither."""
    changes = [finding for finding in findings if first(finding) != "none"]
    no_changes = [finding for finding in findings if first(finding) == "none"]
    outcomes = []
    for row in truth:
        match = take(changes, row.time_s) or take(no_changes, row.time_s)
        size, spelling = row.size, None
        if match and kind_of(row.event) == "reclose":  # an opening and then a closing is right too
            opening, closing = (row.event.replace("reclose:", kind) for kind in ("line:", "close:"))
            second = is_named(match, opening) and take(changes, row.time_s + row.size)
            if second and is_named(second, closing):
                size, spelling = None, opening
        outcomes.append(outcome(match, row.event, size, row.metered, spelling))
    for finding in changes:
        if not (scenario in DRIFTING and first(finding).startswith("injection:")):
            outcomes.append(outcome(finding, "none"))
    return outcomes or [outcome(no_changes[0] if no_changes else None, "none")]


def fault_buses(findings, fault):
    """The first few buses at which the product puts the fault."""
    match = take(list(findings), fault.end_s) or {}
    return [place["bus"] for place in match.get("fault_buses") or []][:FAULT_PLACES]


@dataclass(frozen=True)
class StatusOutcome:
    """What `check_model` said of a model. Parallel circuits count as one: steady readings seldom part them."""

    truth: str
    answer: str
    probability: float
    consistent: bool

    @property
    def named(self):
        return re.sub(r"#\d+", "", self.answer) == re.sub(r"#\d+", "", self.truth)

    @property
    def confident_error(self):
        return "none" not in (self.truth, self.answer) and not self.named and self.probability >= CONFIDENT

    @property
    def false_alarm(self):
        return self.truth == "none" and not self.consistent

    @property
    def miss(self):
        return self.false_alarm or not self.named

    def __str__(self):
        verdict = "consistent" if self.consistent else "inconsistent"
        return f"{self.answer} ({self.probability:.2f}, {verdict}) for {self.truth}"


def score_check(answer, corrections):
    (truth,) = corrections or ["none"]
    return StatusOutcome(truth, first(answer), answer["candidates"][0]["probability"], answer["consistent"])
