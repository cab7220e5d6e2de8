"""The bank as `train` and `identify` see it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from gridsleuth.formats.detectors import check_network, fingerprint
from gridsleuth.methods.bank.bank import ModelBank
from gridsleuth.methods.bank.evaluation import Trial
from gridsleuth.methods.bank.fitting import PAPER_SAMPLES, check_samples, design_bank
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of
from gridsleuth.model.results import Diagnosis
from gridsleuth.model.substations import Layouts
from gridsleuth.parallel.executor import Executor, Progress
from gridsleuth.settings import Settings

TEST_SCORES = 20_000_000  # each test sample is scored against every topology


def stage(progress: Progress | None, number: int, stages: int) -> Progress | None:
    """Reports one of several stages of equal length as a part of the whole."""
    return progress and (lambda done, total: progress(number * total + done, stages * total))


def train_bank(
    network: Network,
    channels: Sequence[str],
    *,
    samples: int = PAPER_SAMPLES,
    test_samples: int | None = None,
    injection_spread: float = 0.2,
    load_correlation: float = 0.0,
    load_history: Any = None,
    kinds: str | Sequence[str] | Mapping[str, float] | None = None,
    events: str | Iterable[str] | None = None,
    priors: Any = None,
    layouts: Layouts | None = None,
    response: str | None = None,
    reference: str | None = None,
    reference_pmu: int | None = None,
    noise_angle: float | None = None,
    noise_magnitude: float | None = None,
    noise_current: float | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> ModelBank:
    """Simulate and fit each topology, then test the bank on fresh samples. The defaults are the paper's."""
    if test_samples is not None:
        check_samples(test_samples, "--test-samples", 10)
    planned = design_bank(
        network,
        channels,
        injection_spread=injection_spread,
        load_correlation=load_correlation,
        load_history=load_history,
        kinds=kinds,
        events=events,
        priors=priors,
        layouts=layouts,
        response=response,
        reference=reference,
        reference_pmu=reference_pmu,
        noise_angle=noise_angle,
        noise_magnitude=noise_magnitude,
        noise_current=noise_current,
    )
    executor = executor or Executor()
    design, copulas, failures = planned.fit(samples, seed, executor, stage(progress, 0, 2))
    sampler, features, topologies = design.sampler, design.features, design.topologies
    count = test_samples or int(np.clip(TEST_SCORES // len(topologies) ** 2, 30, 1000))
    trial = Trial(sampler, features, topologies, copulas, np.ones(len(sampler.probes), bool), count)
    confusion, stretch = trial.run(executor, seed, stage(progress, 1, 2))
    failed = Counter[str]()
    for event, failure in zip(planned.topologies.events, failures.tolist(), strict=True):
        failed[event.name] += failure
    return ModelBank(
        sampler=sampler,
        features=features,
        topologies=topologies,
        copulas=copulas,
        confusion=confusion,
        stretch=stretch,
        samples=int(samples),
        failed=dict(+failed),
        left_out=tuple(name for name in failed if name not in confusion.events),
        from_history=load_history is not None,
    )


class BankMethod:
    """`model` is a bank or its file. Of the settings, `kinds` and `top` apply; training fixed the others."""

    def __init__(
        self,
        network: Network,
        channels: Sequence[str],
        settings: Settings,
        model: ModelBank | str | PathLike[str] | None = None,
        priors: Any = None,
    ) -> None:
        if model is None:
            remedy = "Build one with `gridsleuth train --method bank`."
            raise InputError("the bank method needs a model", remedy, place="--model")
        if isinstance(model, ModelBank):
            check_network(fingerprint(model.network), model.network.source, network)
        bank = model if isinstance(model, ModelBank) else ModelBank.load(model, network)
        if not set(channels) & set(bank.channels):
            cause = f"no channel is one that the model was built for ({some_of(bank.channels)})"
            raise InputError(cause, "Give readings of those PMUs, or train a model for these.")
        own, usual = bank.sampler.settings, Settings()
        names = ("noise_angle", "noise_magnitude", "noise_current", "response", "reference", "max_events")
        for name in (n for n in names if getattr(settings, n) not in (getattr(usual, n), getattr(own, n))):
            warn(f"--{name.replace('_', '-')} has no effect on a trained bank")
        self.bank = replace(bank.with_priors(priors, settings.kinds), top=settings.top)

    def identify(self, before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> Diagnosis:
        return self.bank.identify(before, after)
