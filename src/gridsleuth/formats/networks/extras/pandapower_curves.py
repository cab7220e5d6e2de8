"""pandapower's characteristics: the curves that give a transformer's impedance at each tap."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from gridsleuth.model.errors import InputError


def unwrapped(value: Any) -> Any:
    """The data inside one of pandapower's `_module`, `_class`, `_object` wrappers."""
    if not isinstance(value, dict) or "_object" not in value:
        return value
    inner = value["_object"]
    return json.loads(inner) if isinstance(inner, str) else inner


def at_present_taps(net: Any, name: str) -> Any:
    """A table of transformers, with each short-circuit voltage that has a curve read off that curve."""
    table = net[name].copy()
    if "tap_dependent_impedance" not in table:
        return table
    depends = table.pop("tap_dependent_impedance").fillna(False).astype(bool)
    for column in [column for column in table if f"{column}_characteristic" in table]:
        table[column] = table[column].astype(float)
        for index, number in table.loc[depends, f"{column}_characteristic"].dropna().items():
            if "characteristic" not in net or number not in net["characteristic"].index:
                cause = f"the characteristic {number} of `{column}` is missing"
                raise InputError(cause, "Add it to `net.characteristic`.", place=f"`{name}` index {index}")
            curve = net["characteristic"].at[int(number), "object"]
            curve = _saved_curve(curve) if isinstance(curve, dict) else curve
            table.at[index, column] = float(curve(table.at[index, "tap_pos"]))
    return table


def _saved_curve(saved: dict[str, Any]) -> Callable[[float], Any]:
    """A curve from its points in a JSON file. The class that the file names is never imported."""
    from scipy.interpolate import PchipInterpolator, interp1d

    kind, fields = (
        saved.get("_class"),
        {name.lstrip("_"): unwrapped(each) for name, each in unwrapped(saved).items()},
    )
    if kind not in ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic"):
        raise InputError(
            f"a transformer's characteristic is a `{kind}`", "Use one of pandapower's own kinds."
        )
    x, y = (np.array([unwrapped(value) for value in fields[name]], float) for name in ("x_vals", "y_vals"))
    if kind == "Characteristic":
        return lambda tap: np.interp(tap, x, y)
    options = fields | fields.get("kwargs", {})
    if options.get("interpolator_kind") == "Pchip":
        spline: Any = PchipInterpolator(x, y, extrapolate=options.get("extrapolate"))
    else:
        beyond = unwrapped(options.get("fill_value", "extrapolate"))
        beyond = tuple(beyond) if isinstance(beyond, list) else beyond
        spline = interp1d(x, y, options.get("kind", "quadratic"), bounds_error=False, fill_value=beyond)
    # The logarithmic kind saves the logarithms of its points.
    return spline if kind == "SplineCharacteristic" else lambda tap: 10 ** spline(np.log10(tap))
