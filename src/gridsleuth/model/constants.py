"""Constants that carry their unit and their origin, so that a script can list them and fit them again."""

from dataclasses import field
from typing import Any, Literal

# fitted: by `benchmarks/fit.py`. measured: on the product's own behaviour, such as a screen's errors.
# typical: of grids and instruments. chosen: a trade between cost and risk.
Origin = Literal["fitted", "measured", "typical", "chosen"]


def constant(value: Any, unit: str, origin: Origin, off: Any = None) -> Any:
    """A field of a frozen dataclass. A rule of thumb gives the value that switches it `off`."""
    return field(default=value, metadata={"unit": unit, "origin": origin, "off": off})
