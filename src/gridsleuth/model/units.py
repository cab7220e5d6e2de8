"""The units in which readings arrive, and their conversion to those of the interface."""

import math
import re

from gridsleuth.model.errors import InputError

UNKNOWN = "?"  # the file does not say; `""` is the interface's own unit
ROOT_3 = math.sqrt(3)

# Each voltage unit in kV between lines. Plain V and kV leave open which of the two is meant.
_LINE_KV = {"kV-LL": 1.0, "kV-LN": ROOT_3, "V-LL": 1e-3, "V-LN": 1e-3 * ROOT_3}
_KILOAMPS = {"A": 1e-3, "kA": 1.0}
_MEGAWATTS = {"W": 1e-6, "kW": 1e-3, "var": 1e-6, "kvar": 1e-3}
_USUAL_PU = (0.76, 1.31)  # a factor of root three wide, so that at most one unit fits
_HIGHEST = {"vm": 2.0, "im": 1000.0, "p": 1e5, "q": 1e5}  # in the interface's units
_HIGHEST_KA = 40  # past the stator current of the largest generators

_SPELLINGS = {
    "vm": {"pu": "", "perunit": ""}
    | {
        f"{prefix.lower()}{volt}{ending}": f"{prefix}V{between}"
        for prefix in ("", "k")
        for volt in ("v", "volt", "volts", "vrms")
        for between, endings in (("", [""]), ("-LL", ["ll", "pp"]), ("-LN", ["ln", "lg", "pn", "pg"]))
        for ending in endings
    },
    "im": {"pu": "", "perunit": "", "ka": "kA"}
    | dict.fromkeys(("a", "amp", "amps", "ampere", "amperes", "arms"), "A"),
    "va": dict.fromkeys(("deg", "degs", "degree", "degrees", "°"), "deg")
    | dict.fromkeys(("rad", "rads", "radian", "radians"), "rad"),
    "p": {"mw": "", "kw": "kW", "w": "W", "pu": "pu"},
    "q": {"mvar": "", "kvar": "kvar", "var": "var", "pu": "pu"},
    "f": {"hz": ""},
}
_SPELLINGS["ia"] = _SPELLINGS["va"]
CHOICES = {
    "vm": "pu, kV, V, kV-LL, kV-LN, V-LL or V-LN",
    "im": "pu, A or kA",
    "va": "deg or rad",
    "ia": "deg or rad",
    "p": "MW, kW, W or pu",
    "q": "Mvar, kvar, var or pu",
    "f": "Hz",
}


def parse_unit(quantity: str, text: str) -> str | None:
    """The one spelling of a unit, or None if this quantity has no such unit."""
    letters = re.sub(r"[\W_]", "", text.lower().replace("°", "deg"))
    for words, short in (("linetoline", "ll"), ("linetoneutral", "ln"), ("linetoground", "ln")):
        letters = letters.replace(words, short)
    return _SPELLINGS.get(quantity, {}).get(letters)


def spell_unit(quantity: str, unit: str) -> str:
    """A unit as people write it."""
    own = {"vm": "pu", "im": "pu", "va": "deg", "ia": "deg", "p": "MW", "q": "Mvar", "f": "Hz"}
    return unit or own.get(quantity, "")


def voltage_unit(unit: str, level: float, base_kv: float) -> str | None:
    """Among the units that `unit` leaves open, the one in which `level` is a usual voltage."""
    if unit == UNKNOWN and _USUAL_PU[0] < level < _USUAL_PU[1]:
        return ""
    for name, line_kv in _LINE_KV.items():
        allowed = unit in (UNKNOWN, name, name.partition("-")[0])
        if allowed and _USUAL_PU[0] * base_kv < level * line_kv < _USUAL_PU[1] * base_kv:
            return name
    return None


def settle_unit(quantity: str, unit: str, level: float, base_kv: float) -> str:
    """A unit that leaves nothing open. `level` is a typical reading, or NaN."""
    too_high = abs(level) > _HIGHEST.get(quantity, math.inf)
    if quantity == "vm" and (unit in (UNKNOWN, "V", "kV") or (not unit and too_high)):
        if (found := voltage_unit(unit or UNKNOWN, level, base_kv)) is not None:
            return found
        if unit == UNKNOWN and not too_high:
            return ""
        if unit in ("V", "kV") and not level * _LINE_KV[f"{unit}-LL"] > 0.1 * base_kv:
            return f"{unit}-LN"  # a dead bus gives no clue, and PMUs report line to neutral
        if base_kv > 0:
            raise InputError(
                f"readings of about {level:.6g} {unit.strip(UNKNOWN)}".rstrip()
                + f" do not fit a bus of {base_kv:g} kV",
                f"Check the bus, or give the unit in a channel map: {CHOICES['vm']}.",
            )
        return "kV-LL"
    if unit in ("", UNKNOWN) and too_high:
        raise InputError(
            f"readings of about {level:.6g} cannot be in {spell_unit(quantity, '')}",
            f"Give their unit in a channel map: {CHOICES[quantity]}.",
        )
    return "" if unit == UNKNOWN else unit


def likelier_unit(quantity: str, unit: str, level: float, base_kv: float, base_mva: float) -> str | None:
    """Another unit, as people write it, if a typical reading is usual in that one and not in the settled one."""
    size = level * unit_factor(unit, base_kv, base_mva)
    if quantity == "vm" and not _USUAL_PU[0] < size < _USUAL_PU[1]:
        other = voltage_unit(UNKNOWN, level, base_kv)
        return None if other is None else spell_unit(quantity, other)
    return "A" if unit == "kA" and level > _HIGHEST_KA else None


def unit_factor(unit: str, base_kv: float, base_mva: float) -> float:
    """What turns a reading in a settled unit into the interface's."""
    if not unit:
        return 1.0
    if unit in _MEGAWATTS:
        return _MEGAWATTS[unit]
    if unit == "pu":  # of power
        return base_mva
    if not base_kv > 0:
        raise InputError(
            "the readings are not per unit, and the network gives this bus no base voltage",
            "Add the base kV to the network, or give the unit as pu with a `scale` in a channel map.",
        )
    if unit in _LINE_KV:
        return _LINE_KV[unit] / base_kv
    return _KILOAMPS[unit] * ROOT_3 * base_kv / base_mva
