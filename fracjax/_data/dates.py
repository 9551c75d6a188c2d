"""Dates in their usual spellings, with the order of day and month decided by the whole column."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro",
    "february februar février febrero febbraio fevereiro",
    "march märz mrz mars marzo março",
    "april avril abril aprile",
    "may mai mayo maggio maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3], name[:4])
    if spelling != "jui"  # Both juin and juillet.
}
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*(?:([ap])\.?m\.?)?"
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
_CLOCK_AND_ZONE = re.compile(
    rf"(?:,?\s+|t|_){_CLOCK}\s*(z|utc|gmt)?\s*([+-]\d\d(?::?\d\d)?)?$", re.IGNORECASE
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+|(?<=\d)(?:st|nd|rd|th)\b")
_THREE_NUMBERS = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?")
_YEAR_FIRST = re.compile(
    r"(\d{4})(?:(?:[-/:]|[- ]?m)(\d\d?)|年(\d\d?)月(?:(\d\d?)日)?|(0[1-9]|1[0-2])([0-3]\d))"
)
_MONTH_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
_QUARTER = re.compile(r"(\d{4})[- :]?q([1-4])|q([1-4])[- /]?(\d{4})")
_HALF_YEAR = re.compile(r"(\d{4})[- ]?[sh]([12])")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)(?:-([1-7]))?")
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class BadDate(Exception):
    """The text in `row` is not a date, for the reason that `cause` gives as a clause."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row, self.cause = row, cause


UNKNOWN_SPELLING = "which is not a date in a known spelling"
NO_ZONE = "without the time zone that other rows have"


class _Day(NamedTuple):
    """The three fields of a date, and their order if the spelling settles it."""

    fields: tuple[str, ...]
    order: str | None
    dotted: bool = False


def is_date(cell: str) -> bool:
    """Whether `cell` is spelt as a date, with or without a time of day."""
    return len(cell) < 60 and not cell.isdigit() and _split_day(_split_clock(cell)[0]) is not None


def clock_text(match: re.Match[str]) -> str:
    """A match of `CLOCK` as a 24-hour HH:MM:SS with any fraction."""
    hour, minute, second, fraction, half = match.groups()[:5]
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    return f"{hours:02}:{minute}:{second or '00'}" + (f".{fraction}" if fraction else "")


def full_year(two_digits: float) -> float:
    """The latest year that ends in these digits, up to next year."""
    latest = datetime.date.today().year + 1
    return latest - (latest - two_digits) % 100


def integer_dates(numbers: Float[np.ndarray, " rows"]) -> pd.DatetimeIndex | None:
    """Whole numbers like 20000103 as dates, or None unless three quarters of them are dates."""
    if (numbers != np.round(numbers)).any():
        return None
    digits = len(str(int(np.median(numbers))))
    if digits not in _COMPACT:
        return None
    years = numbers // 10 ** (digits - 4)
    texts = np.where((years >= 1700) & (years <= 2200), numbers, 0).astype(np.int64).astype(str)
    dates = pd.to_datetime(texts, format=_COMPACT[digits], errors="coerce")
    return dates if dates.notna().mean() >= 0.75 else None


def date_readings(texts: Sequence[str], order: str | None = None) -> dict[str, pd.DatetimeIndex]:
    """The texts as dates, under each order of day, month and year that fits them all.

    Orders that give the same dates count once, so one reading means that the texts are clear.
    Dates with offsets from UTC come back in UTC. Raises `BadDate` if no order fits.
    """
    if all(map(_ISO.fullmatch, texts)):
        return {"ymd": _from_iso(texts, utc=False)}
    days, clocks, zones = zip(*map(_split_clock, texts), strict=True)
    if any(zones) and not all(zones):
        raise BadDate(zones.index(""), NO_ZONE)
    readings = {}
    for option, calendar in _calendars(days, order).items():
        rows = zip(days, clocks, zones, strict=True)
        iso = [f"{calendar[day]}T{clock}{zone}" for day, clock, zone in rows]
        readings[option] = _from_iso(iso, utc=any(zones))
    return readings


def _from_iso(texts: Sequence[str], *, utc: bool) -> pd.DatetimeIndex:
    dates = pd.to_datetime(list(texts), format="ISO8601", errors="coerce", utc=utc)
    if dates.hasnans:
        raise BadDate(int(dates.isna().argmax()), "no valid date")
    return dates


def _calendars(texts: Sequence[str], order: str | None) -> dict[str, dict[str, datetime.date]]:
    """For each plausible order, the date that each distinct text stands for."""
    days: dict[str, _Day] = {}
    for text in dict.fromkeys(texts):
        if (day := _split_day(text)) is None:
            raise BadDate(texts.index(text), UNKNOWN_SPELLING)
        days[text] = day
    valid: dict[str, list[datetime.date]] = {}
    failures: dict[str, int] = {}
    for option in [order] if order else ORDERS:
        dates = [_date(day, option) for day in days.values()]
        if None in dates:
            failures[option] = texts.index(list(days)[dates.index(None)])
        else:
            valid[option] = [date for date in dates if date]
    if not valid:
        best = max(failures, key=failures.__getitem__)
        guessed = "" if order else ", which fits the most rows"
        raise BadDate(failures[best], f"no valid date in the order {best!r}{guessed}")
    if "dmy" in valid and all(day.dotted or day.order for day in days.values()):
        valid.pop("mdy", None)  # Dates with dots are written day first.
    # Nearly any 31/01/24 also reads year first, scattered over decades. That rare order
    # stays a candidate only where it gives the shortest series.
    others = [_span(dates) for option, dates in valid.items() if option != "ymd"]
    if "ymd" in valid and others and _span(valid["ymd"]) >= min(others):
        del valid["ymd"]
    distinct = {tuple(dates): option for option, dates in valid.items()}
    return {option: dict(zip(days, dates, strict=True)) for dates, option in distinct.items()}


def _span(dates: list[datetime.date]) -> int:
    return int(np.ptp([date.toordinal() for date in dates]))


def _date(day: _Day, order: str) -> datetime.date | None:
    """The date, if it is valid with its fields in this order or in their own."""
    field = dict(zip(day.order or order, day.fields, strict=True))
    year = int(field["y"])
    if len(field["y"]) == 2:
        year = int(full_year(year))
    elif len(field["y"]) != 4:
        return None
    try:
        return datetime.date(year, int(MONTHS.get(field["m"], field["m"])), int(field["d"]))
    except ValueError:
        return None


def _split_clock(cell: str) -> tuple[str, str, str]:
    """The day as written, and the time of day and its zone as ISO 8601 has them."""
    match = _CLOCK_AND_ZONE.search(cell) if ":" in cell else None
    if not match:
        return cell, "00:00:00", ""
    return cell[: match.start()], clock_text(match), match[7] or ("Z" if match[6] else "")


def _split_day(text: str) -> _Day | None:
    """The fields of a date. A month, a quarter or an ISO week stands for its first day."""
    text = _FILLER.sub("", text.lower().removeprefix("'"))
    if match := _THREE_NUMBERS.fullmatch(text):
        order = "ymd" if len(match[1]) == 4 else None
        return _Day((match[1], match[3], match[4]), order, dotted=match[2] == ".")
    if match := _YEAR_FIRST.fullmatch(text):
        return _Day((*filter(None, match.groups()), "1")[:3], "ymd")
    if match := _MONTH_YEAR.fullmatch(text):
        return _Day((match[2], match[1], "1"), "ymd")
    if match := _QUARTER.fullmatch(text):
        return _Day((match[1] or match[4], str(3 * int(match[2] or match[3]) - 2), "1"), "ymd")
    if match := _HALF_YEAR.fullmatch(text):
        return _Day((match[1], str(6 * int(match[2]) - 5), "1"), "ymd")
    if match := _WEEK.fullmatch(text):
        try:
            day = datetime.date.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 1))
        except ValueError:
            return None
        return _Day(tuple(day.isoformat().split("-")), "ymd")
    words = tuple(word for word in re.findall(r"\d+|[^\W\d]+", text) if word not in ("de", "of"))
    shape = "".join(
        "m" if word in MONTHS else "?" if not word.isdigit() else "y" if len(word) > 2 else "n"
        for word in words
    )
    if shape in ("my", "ym"):
        return _Day((*words, "1"), shape + "d")
    if shape == "nmn":
        return _Day(words, None)
    order = {"nmy": "dmy", "mny": "mdy", "mnn": "mdy", "ymn": "ymd"}.get(shape)
    return _Day(words, order) if order else None
