"""Dates and times of day written as text. All times are in microseconds."""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

from gridsleuth.formats.recordings.months import IN_ENGLISH, SHORT_NAMES, without_accents

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_MONTH = rf"(?:{'|'.join(SHORT_NAMES)})\.?"
_DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
    rf"|\d{{1,4}}[-/. ]{{0,2}}{_MONTH}[-/, ]{{0,2}}\d{{1,4}}\.?|{_MONTH}[- ]\d{{1,2}},?[- ]\d{{4}}|\d{{8}}"
)
_STAMP = re.compile(
    rf"'?(?:(?:[a-z]{{2,10}}\.?,? )??(?P<date>{_DATE})(?:[t_]|,? +|$))?"
    r"(?:(?P<first>\d{1,2}):(?P<second>\d\d)(?::(?P<third>\d\d?))?|(?<=[t_ ])(?P<packed>\d{6}))?"
    r"(?:[.,](?P<fraction>\d{1,12})|:(?P<milli>\d{3}))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[ecmp][sd]t|ces?t|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?",
    re.ASCII,
)
_WORD = re.compile(r"[^\W\d_]{3,}")
_FILLER = re.compile(r" (?:de|г\.|р\.|klo|kl\.)(?= )")
_EAST_ASIAN = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]|\b(1[0-2]|0?[1-9])[月월]")
_DOTTED_TIME = re.compile(r"(?<=[\d.] )(\d\d?)\.(\d\d)\.(\d\d)(?=[.,]\d+$|$)")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2} | {
    f"{region}{season}t": hours + (season == "d")
    for region, hours in (("e", -5), ("c", -6), ("m", -7), ("p", -8))
    for season in "sd"
}
_EPOCH_DAY = date(1970, 1, 1).toordinal()


@dataclass(frozen=True, slots=True)
class Stamp:
    date: str  # as written; "" if there is none
    of_day: int  # already moved to UTC where there is a zone
    zone: int | None
    cycle: int  # after which a time with no date starts again


def _in_english(text: str) -> str:
    """With months as three letters, and colons in the time."""
    text = _EAST_ASIAN.sub(
        lambda m: SHORT_NAMES[int(m[4]) - 1] if m[4] else f"{m[1]}-{m[2]}-{m[3]}", _FILLER.sub("", text)
    )
    text = _WORD.sub(lambda m: IN_ENGLISH.get(m[0], m[0]), text if text.isascii() else without_accents(text))
    return _DOTTED_TIME.sub(r"\1:\2:\3", text)


def split_stamp(cell: str) -> Stamp | None:
    text = cell.strip().lower()
    match = _STAMP.fullmatch(text) or _STAMP.fullmatch(_in_english(" ".join(text.split())))
    if match is None:
        return None
    day, first, second, third, packed, fraction, milli, half, zone = match.groups()
    if packed:
        first, second, third = packed[:2], packed[2:4], packed[4:]
    if first is None and (day is None or day.isdigit() or fraction or milli):
        return None
    hours, minutes, seconds, cycle = int(first or 0), int(second or 0), int(third or 0), DAY
    if day is None and third is None and not half:  # mm:ss.f, as a spreadsheet shows a time
        hours, minutes, seconds, cycle = 0, hours, minutes, HOUR
    if half:
        hours = hours % 12 + 12 * (half == "pm")
    if hours > 24 or minutes > 59 or seconds > 60:
        return None
    fraction = fraction or milli or "0"
    of_day = (
        hours * HOUR + (60 * minutes + seconds) * SECOND + round(int(fraction) * 10.0 ** (6 - len(fraction)))
    )
    offset = None if zone is None else _zone_offset(zone)
    if abs(offset or 0) > 14 * HOUR:
        return None
    return Stamp(day or "", of_day - (offset or 0), offset, cycle)


def _zone_offset(zone: str) -> int:
    if zone in _ZONE_HOURS:
        return _ZONE_HOURS[zone] * HOUR
    digits = re.sub(r"\D", "", zone)
    hours, minutes = (digits, "0") if len(digits) < 3 else (digits[:-2], digits[-2:])
    return (int(hours) * 60 + int(minutes)) * 60 * SECOND * (-1 if "-" in zone else 1)


def looks_like_time(cell: str) -> bool:
    return len(cell) < 60 and split_stamp(cell) is not None


@lru_cache(maxsize=4096)
def day_number(text: str, order: str) -> int | None:
    """Days since 1970, or None for no date. `order` counts only where the text leaves it open."""
    parts = re.findall(r"\d+|[a-z]+", text)
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not (parts[0].isdigit() and parts[1].isdigit()):
        order = "dmy" if parts[0].isdigit() else "mdy"
    named = dict(zip(order, parts, strict=True))
    month = int(named["m"]) if named["m"].isdigit() else SHORT_NAMES.index(named["m"]) + 1
    year = int(named["y"])
    if len(named["y"]) <= 2:
        year += 1900 if year > 69 else 2000
    try:
        return date(year, month, int(named["d"])).toordinal() - _EPOCH_DAY
    except ValueError:
        return None


def possible_orders(dates: set[str]) -> list[str]:
    """The orders in which these can be the dates of one recording. Two only if it matters which."""
    spans = {}
    for order in ("dmy", "mdy"):
        days = [day for text in sorted(dates) if (day := day_number(text, order)) is not None]
        if len(days) == len(dates):
            spans[order] = days
    if len(spans) < 2:
        return list(spans)
    if spans["dmy"] == spans["mdy"] or all("." in text for text in dates):
        return ["dmy"]
    lengths = {order: max(days) - min(days) for order, days in spans.items()}
    consecutive = [order for order, length in lengths.items() if 0 < length < len(dates)]
    return consecutive if len(consecutive) == 1 else list(spans)
