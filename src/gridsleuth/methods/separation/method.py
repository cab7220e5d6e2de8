"""The two detectors as `identify` builds them. `model` is a detector or its file."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike

from gridsleuth.formats.detectors import check_network, fingerprint
from gridsleuth.methods.separation.detector import PairwiseDetector, SeparationDetector, SvcDetector
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network
from gridsleuth.settings import Settings


def _builder(kind: type[PairwiseDetector]) -> Callable[..., PairwiseDetector]:
    def build(
        network: Network,
        channels: Sequence[str],
        settings: Settings,
        model: PairwiseDetector | str | PathLike[str] | None = None,
    ) -> PairwiseDetector:
        if isinstance(model, str | PathLike):
            model = kind.load(model, network)
        if not isinstance(model, kind):
            remedy = f"Build one with `gridsleuth train --method {kind.method}`."
            raise InputError(f"the {kind.method} method needs a trained model", remedy, place="--model")
        check_network(fingerprint(model.network), model.network.source, network)
        for name in ("kinds", "max_events"):
            if getattr(settings, name) is not None:
                warn(f"--{name.replace('_', '-')} has no effect on a trained {kind.method} model")
        return replace(model, settings=settings)

    return build


separation, svc = _builder(SeparationDetector), _builder(SvcDetector)
