"""Building the two detectors. The keywords are flags of `gridsleuth train`."""

from collections.abc import Sequence
from itertools import product
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from gridsleuth.formats.recordings.opening import Source
from gridsleuth.methods.separation.design import Hyperplanes, Progress
from gridsleuth.methods.separation.detector import ROUNDING, SeparationDetector, SvcDetector
from gridsleuth.methods.separation.phasors import unstacked
from gridsleuth.methods.separation.problem import Problem, ProblemOptions
from gridsleuth.methods.separation.reach import Reach
from gridsleuth.methods.separation.svc import EDGE, fit_slab
from gridsleuth.methods.separation.uncertainty import check_number
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network

USUAL_SPREAD = 0.2
MAX_POINTS = 100_000_000  # numbers in all the clouds together
LEAST_SAMPLES = 10
SLIGHT = 0.002  # of the median load
MOST_LOADS_FOR_VERTICES = 6  # 4,096 corners
HELD_OUT = 500  # at most, per topology


def _shared(problem: Problem) -> dict[str, Any]:
    return {
        "network": problem.circuit.network,
        "phasors": problem.phasors,
        "classes": problem.classes,
        "set_aside": problem.selection.set_aside,
        "weights": problem.weights,
        "noise_bound": problem.noise,
    }


def train_separation(
    network: Network,
    channels: Sequence[str],
    *,
    norm: str | None = None,
    load_error: float | None = None,
    load_history: "Source | None" = None,
    injection_spread: float | None = None,
    confidence: float | None = None,
    progress: Progress | None = None,
    **options: Unpack[ProblemOptions],
) -> SeparationDetector:
    """Hyperplanes for a set of radius `load_error`: by default the confidence ellipsoid, or all that is tolerated."""
    check_number("--load-error", load_error)
    problem = Problem(network, channels, **options)
    loads = problem.load_set(norm, load_history, injection_spread, confidence)
    separator, valid = problem.separate(loads, progress)
    (pair,) = separator.tightest()
    tolerance, radius = min(separator.radius(pair), valid), load_error or loads.confidence_radius
    limiting = [str(problem.classes[k[pair]][0]) for k in (separator.first, separator.second)]
    if radius is None:
        # With no limit, as much as the largest load itself.
        radius = tolerance if np.isfinite(tolerance) else float(np.abs(problem.circuit.load_power).max())
        if radius < SLIGHT * np.median(np.abs(problem.circuit.load_power)):
            warn(
                f"{' and '.join(limiting)} can read alike with {radius:.2g} pu of load error, so this model "
                "will find most real readings unexplained; give --load-error, or --set-aside such lines"
            )
    elif np.isfinite(valid):
        separator, radius = problem.separate(loads, progress, radius)
    planes, overlapping = separator.hyperplanes(radius)
    figures = {
        "norm": loads.norm,
        "tolerance_pu": float(tolerance) if np.isfinite(tolerance) else None,
        "limiting_pair": limiting if np.isfinite(tolerance) else None,
        "load_error_pu": float(radius),
        "overlapping_pairs": int(overlapping.sum()),
        "confidence_radius_pu": loads.confidence_radius and float(loads.confidence_radius),
    }
    return SeparationDetector(
        **_shared(problem),
        planes=planes,
        reach=separator.reach,
        radius=float(radius),
        per_pair={"separated": (~overlapping).astype(float)},
        figures=figures,
    )


def train_svc(
    network: Network,
    channels: Sequence[str],
    *,
    gamma: float = 1.0,
    samples: int | None = None,
    distribution: str | None = None,
    vertices: float | None = None,
    load_error: float | None = None,
    load_history: "Source | None" = None,
    injection_spread: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    **options: Unpack[ProblemOptions],
) -> SvcDetector:
    """A slab between each two topologies' clouds of readings, all mapped from the same load samples."""
    check_number("--gamma", gamma)
    if samples is not None and not (isinstance(samples, Integral) and samples >= LEAST_SAMPLES):
        raise InputError(
            f"{samples!r} samples are too few", f"Give {LEAST_SAMPLES} or more.", place="--samples"
        )
    problem = Problem(network, channels, **options)
    random = np.random.default_rng(seed)
    seen, unseen = _load_errors(
        problem, random, samples, distribution, load_error, load_history, injection_spread
    )
    if vertices is not None:
        seen = np.vstack([seen, _corners(len(problem.circuit.load_bus), vertices)])
    clouds = _clouds(problem, seen, random)
    first, second = np.triu_indices(len(clouds), 1)
    normal, offset, counts = np.empty((len(first), clouds.shape[2])), np.empty(len(first)), []
    for pair, (a, b) in enumerate(zip(first, second, strict=True)):
        normal[pair], offset[pair] = z, c = fit_slab(clouds[a], clouds[b], gamma)
        margin = np.concatenate([clouds[a] @ z - c, c - clouds[b] @ z])
        counts.append([(margin < 1 - EDGE).sum(), (margin <= 0).sum()])
        if progress:
            progress(pair + 1, len(first))
    planes, (in_slab, wrong_side) = Hyperplanes(normal, offset, len(clouds)), np.array(counts, float).T
    length = np.linalg.norm(normal, axis=1)
    if flat := int((length < EDGE).sum()):
        warn(
            f"at this γ, {flat} pairs of topologies are not worth any hyperplane; raise --gamma or --samples"
        )
    width = np.where(length < EDGE, 0.0, 2 / np.maximum(length, EDGE))
    reach, farthest = _outline(clouds)
    held_out = _clouds(problem, unseen, random)
    figures = {
        "gamma": float(gamma),
        "samples": len(seen),
        "mean_slab_width_pu": float(width.mean()),
        "errors": int(in_slab.sum()),
        "error_rate": float(in_slab.mean() / (2 * len(seen))),
        "accuracy": float(
            np.mean([[planes.losses(y).argmin() == k for y in c] for k, c in enumerate(held_out)])
        ),
        "farthest": farthest,
    }
    per_pair = {"slab_width_pu": width, "in_slab": in_slab, "wrong_side": wrong_side}
    return SvcDetector(
        **_shared(problem), planes=planes, reach=reach, radius=1.0, per_pair=per_pair, figures=figures
    )


def _load_errors(
    problem: Problem,
    random: np.random.Generator,
    samples: int | None,
    distribution: str | None,
    size: float | None,
    history: "Source | None",
    spread: float | None,
) -> tuple[Floats, Floats]:
    """Samples to fit, and samples to test on."""
    check_number("--load-error", size)
    check_number("--injection-spread", spread)
    given = {"--load-history": history, "--load-error": size, "--injection-spread": spread}
    if len(flags := [flag for flag, value in given.items() if value is not None]) > 1:
        raise InputError(f"{flags[1]} also says how loads vary", "Give only one of them.", place=flags[0])
    if distribution not in ((None, "uniform", "gaussian") if history is None else (None,)):
        remedy = (
            "Use uniform or gaussian."
            if history is None
            else "Leave it out: the history is the distribution."
        )
        raise InputError(f"{distribution!r} is not a choice here", remedy, place="--distribution")
    width = 2 * len(problem.circuit.load_bus)
    most = MAX_POINTS // max(2 * problem.nominal.size, width)
    if history is not None:
        errors, held_out = problem.history(history)
        seen, unseen = random.permutation(errors[~held_out]), random.permutation(errors[held_out])
        return seen[: min(samples or most, most)], unseen[:HELD_OUT]
    if (count := samples or min(1000, most)) > most:
        raise InputError(
            f"{count:,} samples are too many for the memory", f"Give at most {most:,}.", place="--samples"
        )
    shape = count + HELD_OUT, width
    unit = random.uniform(-1, 1, shape) if distribution == "uniform" else random.standard_normal(shape)
    if size is None:
        unit_variance = np.sqrt(3) if distribution == "uniform" else 1.0
        errors = unit @ problem.spread(unit_variance * (spread or USUAL_SPREAD)).T
    else:
        errors = unit * size
    return errors[:count], errors[count:]


def _corners(loads: int, half_width: float) -> Floats:
    check_number("--vertices", half_width)
    if loads > MOST_LOADS_FOR_VERTICES:
        cause = f"the box of {loads} loads has too many corners; the limit is {MOST_LOADS_FOR_VERTICES} loads"
        raise InputError(cause, "Leave it out, or use --method separation.", place="--vertices")
    return np.array(list(product((-half_width, half_width), repeat=2 * loads)))


def _clouds(problem: Problem, errors: Floats, random: np.random.Generator) -> Floats:
    """Each topology's readings, with noise spread evenly within its bound."""
    shape, currents = (len(errors), 2 * len(problem.phasors)), unstacked(errors)
    return np.array(
        [
            problem.in_frame(
                nominal + currents @ gain.T + unstacked(random.uniform(-1, 1, shape) * problem.noise)
            )
            for nominal, gain in zip(problem.nominal, problem.gain, strict=True)
        ]
    )


def _outline(clouds: Floats) -> tuple[Reach, float]:
    """The clouds' means and covariances, and the largest Mahalanobis distance² in any of them."""
    roots, farthest = [], 0.0
    for cloud in clouds:
        scores, lengths, directions = np.linalg.svd(cloud - cloud.mean(axis=0), full_matrices=False)
        roots.append(directions.T * lengths / np.sqrt(len(cloud)))
        farthest = max(farthest, len(cloud) * (scores[:, lengths > ROUNDING] ** 2).sum(axis=1).max())
    return Reach(clouds.mean(axis=1), np.array(roots), np.array(roots)[..., :0], False), float(farthest)
