"""What a record promised and today's product lacks. Additions are no difference."""

import json
import math
from pathlib import Path

POSITIONAL = ("positional_only", "positional_or_keyword")
GATHERING = ("var_positional", "var_keyword")


def recorded(name):
    return json.loads((Path(__file__).parent / "data" / f"{name}.json").read_text("utf-8"))


def differences(then, now, path="", tolerance=0.0):
    if isinstance(then, dict) and isinstance(now, dict):
        gone = [f"{path}.{key} is gone" for key in then if key not in now]
        return gone + [
            one
            for key in then
            if key in now
            for one in differences(then[key], now[key], f"{path}.{key}", tolerance)
        ]
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return [
            one
            for k, pair in enumerate(zip(then, now, strict=True))
            for one in differences(*pair, f"{path}[{k}]", tolerance)
        ]
    if isinstance(then, float) and isinstance(now, float):
        same = math.isclose(then, now, rel_tol=tolerance, abs_tol=tolerance) or (
            math.isnan(then) and math.isnan(now)
        )
    else:
        same = then == now
    return [] if same else [f"{path} was {then!r}, and is {now!r}"]


def broken_calls(then, now):
    """Why a call that was valid would now fail, or mean something else."""
    old, new = ({p["name"]: p for p in listed if p["kind"] not in GATHERING} for listed in (then, now))
    broken = [
        f"{name} is new and required" for name, p in new.items() if name not in old and "default" not in p
    ]
    broken += [f"{p['name']} is gone" for p in then if p["kind"] in set(GATHERING) - {q["kind"] for q in now}]
    for place, (name, was) in enumerate(old.items()):
        if name not in new:
            broken.append(f"{name} is gone")
        elif new[name]["kind"] not in (was["kind"], "positional_or_keyword"):
            broken.append(f"{name} is now {new[name]['kind']}")
        elif was["kind"] in POSITIONAL and list(new).index(name) != place:
            broken.append(f"{name} has moved")
        elif "default" in was and was["default"] != new[name].get("default", ...):
            broken.append(f"{name} no longer defaults to {was['default']!r}")
    return broken


def broken_flag(then, now):
    lost = [
        f"the choice {choice}"
        for choice in then["choices"]
        if now["choices"] and choice not in now["choices"]
    ]
    lost += [key for key in ("takes_value", "default") if then[key] != now[key]]
    return (
        lost
        + ["optional"] * (now["required"] > then["required"])
        + ["repeats"] * (then["repeats"] > now["repeats"])
    )


def lost_fields(then, now):
    """A field that was only ever null may be of any type."""
    return {
        path: now.get(path)
        for path, kind in then.items()
        if path not in now or kind not in ("null", now[path])
    }
