"""PSS/E transformers: bus I, the ratio t1:1, the impedance, the ratio 1:t2, bus J."""

import math
from dataclasses import dataclass

import numpy as np

from gridsleuth.formats.networks.builder import Row
from gridsleuth.formats.networks.psse.records import Record
from gridsleuth.formats.networks.psse.study import Study

_BUS_FIELDS = ("ibus", "jbus", "kbus")
_STATUS_WITHOUT_WINDING = (4, 2, 3)  # STAT when only winding 1, 2 or 3 is out of service
_PHASE_SHIFTING = (3, 5)
_HELD = "Tap changers and phase shifters are held where they are stored"


@dataclass(frozen=True)
class _Winding:
    bus: int
    ratio: float  # pu of the bus's base voltage
    nominal: float  # NOMV, in the same unit
    shift: float
    rating: float
    correction: complex


def add_transformer(study: Study, record: Record) -> None:
    windings = [_winding(study, record, side) for side in range(1, 4 if record.bus("kbus", 0) else 3)]
    shared = {
        "place": record.place,
        "circuit": record.text("ckt", "1"),
        "name": record.text("name"),
        "is_transformer": True,
    }
    add = _add_three_windings if len(windings) == 3 else _add_two_windings
    rows = add(study, record, windings, shared)
    rows[0]["from_shunt"] = _magnetising(study, record, windings[0])
    for row in rows:
        study.register(row, str(len(windings)), record.text("ckt", "1"), *(w.bus for w in windings))
    if any(record.whole(f"cod{side}", 0) > 0 for side in "123"):
        name = "-".join(str(winding.bus) for winding in windings)
        study.out.mention(_HELD, name)


def add_ratio(study: Study, record: Record, branch: Row) -> None:
    """Up to revision 26 a transformer is a branch with a ratio at bus I, and its controls are listed apart."""
    ratio, degrees = record.positive("windv1", 1), record.number("ang1", 0)
    branch.update(tap=ratio, shift=math.radians(degrees), is_transformer=True)
    ends = branch["from_bus"], branch["to_bus"]
    if control := study.adjustments.get((frozenset(ends), branch["circuit"])):
        branch["impedance"] *= _correction(study, control, 1, ratio, degrees)
        study.out.mention(_HELD, f"{ends[0]}-{ends[1]}")


def _add_two_windings(study: Study, record: Record, windings: list[_Winding], shared: Row) -> list[Row]:
    one, two = windings
    row = shared | {
        "from_bus": one.bus,
        "to_bus": two.bus,
        # Moving the second ratio to the from end scales the impedance by its square.
        "impedance": _impedance(study, record, "1_2") * one.correction * two.ratio**2,
        "tap": one.ratio / two.ratio,
        "shift": one.shift,
        "rating": one.rating,
        "in_service": record.in_service,
    }
    study.out.branches.append(row)
    return [row]


def _add_three_windings(study: Study, record: Record, windings: list[_Winding], shared: Row) -> list[Row]:
    status = record.code("stat", 1, 0, 4)
    between = [_impedance(study, record, pair) for pair in ("1_2", "2_3", "3_1")]
    corrects_pairs = record.whole("zcod", 0) == 1
    if corrects_pairs:
        between = [z * winding.correction for z, winding in zip(between, windings, strict=True)]
    star = study.out.add_star(
        place=record.place,
        name=record.text("name") or "-".join(str(winding.bus) for winding in windings),
        area=study.buses[windings[0].bus]["area"],
    )
    legs = [
        shared
        | {
            "from_bus": winding.bus,
            "to_bus": star,
            "impedance": (sum(between) / 2 - between[(side + 1) % 3])
            * (1 if corrects_pairs else winding.correction),
            "tap": winding.ratio,
            "shift": winding.shift,
            "rating": winding.rating,
            "in_service": status not in (0, _STATUS_WITHOUT_WINDING[side]),
        }
        for side, winding in enumerate(windings)
    ]
    study.out.legs += legs
    return legs


def _winding(study: Study, record: Record, side: int) -> _Winding:
    """CW gives WINDV in pu of the bus's base voltage (1), in kV (2) or in pu of NOMV (3)."""
    bus, unit = study.bus(record, _BUS_FIELDS[side - 1]), record.code("cw", 1, 1, 3)
    base_kv, nominal_kv = bus["base_kv"], record.number(f"nomv{side}", 0)
    if base_kv <= 0 and (unit == 2 or (unit == 3 and nominal_kv)):
        raise record.error(f"CW = {unit} needs the base voltage of bus {bus['number']}, which is not given")
    nominal = nominal_kv / base_kv if nominal_kv > 0 and base_kv > 0 else 1.0
    voltage = record.positive(f"windv{side}", base_kv if unit == 2 else 1)
    ratio = {1: voltage, 2: voltage / (base_kv or 1), 3: voltage * nominal}[unit]
    degrees = record.number(f"ang{side}", 0)
    return _Winding(
        bus=bus["number"],
        ratio=ratio,
        nominal=nominal,
        shift=math.radians(degrees),
        rating=record.number(f"wdg{side}rate1", 0) / study.base,
        correction=_correction(study, record, side, ratio if unit == 1 else ratio / nominal, degrees),
    )


def _correction(study: Study, record: Record, side: int, ratio: float, degrees: float) -> complex:
    number = record.whole(f"tab{side}", 0)
    if not number:
        return 1
    if number not in study.correction_tables:
        study.out.mention("Impedance correction was left out where the table is missing", record.place)
        return 1
    taps, factors = zip(*study.correction_tables[number], strict=True)
    by_angle = abs(record.whole(f"cod{side}", 0)) in _PHASE_SHIFTING or taps[0] <= 0 or taps[-1] > 2
    return complex(np.interp(degrees if by_angle else ratio, taps, factors))


def _impedance(study: Study, record: Record, pair: str) -> complex:
    """CZ gives R and X on the system base (1) or the winding's (2), or the load loss in W and |Z| (3)."""
    unit, r, x = record.code("cz", 1, 1, 3), record.number(f"r{pair}", 0), record.number(f"x{pair}")
    if unit == 1:
        return complex(r, x)
    rating = record.positive(f"sbase{pair}", study.base)
    if unit == 3:
        r = r / 1e6 / rating
        if abs(x) < abs(r):
            raise record.error("the load loss is larger than the impedance allows")
        x = math.copysign(math.sqrt(x**2 - r**2), x)
    return complex(r, x) * study.base / rating


def _magnetising(study: Study, record: Record, first: _Winding) -> complex:
    """CM gives G and B on the system base (1), or the no-load loss in W and the exciting current (2)."""
    given = record.pair("mag1", "mag2")
    if record.code("cm", 1, 1, 2) == 1:
        return given
    conductance = given.real / 1e6 / study.base
    size = given.imag * record.positive("sbase1_2", study.base) / study.base
    return complex(conductance, -math.sqrt(max(size**2 - conductance**2, 0))) / first.nominal**2
