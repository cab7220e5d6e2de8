"""Run the product on one case in one condition, through its public names alone."""

import warnings
from dataclasses import dataclass

from .labelled import Case
from .scoring import StatusOutcome, fault_buses, score_check, score_scan


@dataclass(frozen=True)
class Trial:
    case: Case
    condition: str
    outcomes: list
    fault_buses: list[int]
    failure: str | None = None  # the product raised this, and is scored as silent

    @property
    def fault_placed(self):
        return self.case.fault.bus in self.fault_buses

    def misses(self):
        lines = [str(outcome) for outcome in self.outcomes if outcome.miss]
        lines += [f"wrong size of {o.truth}" for o in self.outcomes if getattr(o, "sized", None) is False]
        if self.fault_buses and not self.fault_placed:
            lines.append(f"buses {self.fault_buses} for a fault at bus {self.case.fault.bus}")
        return [f"{self.condition} {self.case.name} ({self.case.scenario}): {line}" for line in lines]


def run_trial(case, condition):
    import gridsleuth

    answers, failure = [], None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gridsleuth.GridsleuthWarning)
        try:
            network, recording = case.read(condition)
            if condition == "status":
                answers = [gridsleuth.check_model(network, recording).to_dict()]
            else:
                answers = [
                    f.to_dict() for f in gridsleuth.scan(network, recording, gridsleuth.Settings(top=50))
                ]
        except Exception as error:  # one failure must not cost the figures of a long run
            failure = f"{type(error).__name__}: {error}"
    if condition == "status":
        corrections = case.corrections[condition]
        unanswered = StatusOutcome(next(iter(corrections), "none"), "none", 0.0, consistent=False)
        return Trial(
            case, condition, [unanswered if failure else score_check(answers[0], corrections)], [], failure
        )
    places = fault_buses(answers, case.fault) if case.fault else []
    return Trial(case, condition, score_scan(answers, case.truth, case.scenario), places, failure)
