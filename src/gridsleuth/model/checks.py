"""What `check_model` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gridsleuth.model.arrays import Floats, data_frame
from gridsleuth.model.results import Diagnosis, percent

if TYPE_CHECKING:
    import pandas as pd

NAMED = 3  # of the unseen, in words


@dataclass(frozen=True)
class Unseen:
    """The branches and units whose status could be wrong without these readings showing it."""

    of: int  # how many there are in all
    events: tuple[str, ...]  # the switching of each, by falling power
    mw: tuple[float, ...]

    def __str__(self) -> str:
        if not self.events:
            return f"A wrong status of any one of the {self.of:,} branches and units would have shown."
        largest = ", ".join(
            f"{name} ({mw:,.0f} MW)" for name, mw in zip(self.events[:NAMED], self.mw, strict=False)
        )
        return (
            f"Not confirmed: a wrong status would not show for {len(self.events):,} of {self.of:,} "
            f"branches and units, such as {largest}."
        )


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each reading less the model's, in the interface's units."""

    channels: tuple[str, ...]
    before: Floats  # as the model is
    after: Floats  # with the best candidate applied

    def columns(self) -> dict[str, list[Any]]:
        return {"channel": list(self.channels), "before": self.before.tolist(), "after": self.after.tolist()}

    def to_frame(self) -> "pd.DataFrame":
        return data_frame(self.columns())

    def __repr__(self) -> str:
        return str(self.to_frame())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelCheck(Diagnosis):
    """Each candidate is the switching that would mend the model, with `none` for no change."""

    consistent: bool  # nothing speaks against the model, which does not confirm what is `unseen`
    unseen: Unseen
    residuals: Residuals
    quiet_s: tuple[float, float] | None = None  # the stretch of a recording that was used

    def headline(self) -> str:
        best = self.candidates[0]
        if self.consistent:
            sure = percent(best.probability)
            return f"The readings are consistent with the model's switching state ({sure}), as far as they can see."
        if not self.explained:
            where = f" in {self.region}" if self.region else ""
            return f"The readings disagree with the model{where}, and no single switching mends that."
        if best.event.change.is_empty:
            return (
                f"The model's switching state is in doubt: it is right with only {percent(best.probability)}."
            )
        return f"The model seems to lack a switching. {super().headline()}"

    def remarks(self) -> list[str]:
        dispatch, impedance = (100 * self.details[key] for key in ("dispatch_error", "impedance_error"))
        errors = f"Its dispatch seems off by about {dispatch:.0f} %, and its impedances by about {impedance:.0f} %."
        used = (
            [f"The readings from {self.quiet_s[0]:.1f} to {self.quiet_s[1]:.1f} s were used."]
            if self.quiet_s
            else []
        )
        return [str(self.unseen), *super().remarks(), errors, *used]

    def to_dict(self, evidence: bool = True) -> dict[str, Any]:
        unseen: dict[str, Any] = {"count": len(self.unseen.events), "of": self.unseen.of}
        unseen |= {"events": list(self.unseen.events), "mw": list(self.unseen.mw)} if evidence else {}
        record = (
            {"consistent": self.consistent}
            | super().to_dict(evidence)
            | {"unseen": unseen, "quiet_s": self.quiet_s}
        )
        return record | ({"residuals": self.residuals.columns()} if evidence else {})
