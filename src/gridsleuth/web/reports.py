"""From any result to its report."""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import PurePath
from typing import TYPE_CHECKING

from gridsleuth.model.checks import ModelCheck
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.results import Diagnosis
from gridsleuth.web.check_sections import check_sections
from gridsleuth.web.event_sections import event_sections
from gridsleuth.web.layout import Sketcher
from gridsleuth.web.marks import pmu_buses
from gridsleuth.web.page import Report

if TYPE_CHECKING:
    from gridsleuth.planning.certificates import Certificate
    from gridsleuth.planning.placement import Placement
    from gridsleuth.planning.study_results import Study


def facts(network: Network, pmus: Sequence[int], sources: Iterable[str | PathLike[str]] = ()) -> list[str]:
    """Files go by their bare names: a report is passed on, and the folders are nobody else's business."""
    model = f"{PurePath(network.source).name or 'Network'}, {(~network.buses.is_star).sum():,} buses"
    watchers = [f"{len(pmus):,} PMU{'s' * (len(pmus) > 1)}"] * bool(pmus)
    return [model, *watchers, *(PurePath(source).name for source in sources)]


def report(
    result: "Diagnosis | Sequence[Diagnosis] | Study | Placement | Certificate",
    network: Network,
    *,
    channels: Iterable[str] = (),
    sources: Iterable[str | PathLike[str]] = (),
) -> Report:
    """A page to `write`, to show in a notebook, or to take `figures` from.

    Args:
        result: What `scan`, `identify`, `track`, `check_model`, `study`, `place` or `certify` returned.
        channels: Mark these channels' PMUs. Needed only where the result holds no evidence.
        sources: The files of readings, to be named on the page.
    """
    sketcher = Sketcher(network)
    diagnoses = [result] if isinstance(result, Diagnosis) else result
    if isinstance(diagnoses, Sequence) and all(isinstance(one, Diagnosis) for one in diagnoses):
        measured = dict.fromkeys(name for one in diagnoses if one.evidence for name in one.evidence.channels)
        checks = [one for one in diagnoses if isinstance(one, ModelCheck)]
        measured |= dict.fromkeys(name for one in checks for name in one.residuals.channels)
        pmus = [bus for bus in pmu_buses([*measured, *channels]) if network.has_bus(bus)]
        if checks and len(checks) == len(diagnoses):
            return Report(
                "Model check", facts(network, pmus, sources), check_sections(checks, sketcher, pmus)
            )
        return Report(
            "Event report", facts(network, pmus, sources), event_sections(diagnoses, sketcher, pmus)
        )

    from gridsleuth.planning.certificates import Certificate
    from gridsleuth.planning.placement import Placement
    from gridsleuth.planning.study_results import Study
    from gridsleuth.web.certificate_sections import certificate_section
    from gridsleuth.web.planning_sections import placement_sections, study_section

    if isinstance(result, Study):
        return Report("Study", facts(network, result.pmus, sources), [study_section(result, sketcher)])
    if isinstance(result, Placement):
        return Report("Placement", facts(network, result.pmus, sources), placement_sections(result, sketcher))
    if isinstance(result, Certificate):
        section = certificate_section(result, sketcher)
        return Report("Certificate", facts(network, pmu_buses(result.channels), sources), [section])
    raise InputError(
        f"there is no report on a {type(result).__name__}",
        "Give the result of scan, identify, track, check_model, study, place or certify, and then the network.",
    )
