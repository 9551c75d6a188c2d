"""Dates in their usual spellings, with the order of day and month decided by the whole column."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Option, joined
from fracjax._reader.advice import fault, refusal
from fracjax._reader.numbers import Column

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
    r"(\d{4})(?:[-/m:](\d\d?)|年(\d\d?)月(?:(\d\d?)日)?|(0[1-9]|1[0-2])([0-3]\d))"
)
_MONTH_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
_QUARTER = re.compile(r"(\d{4})[- :]?q([1-4])|q([1-4])[- /]?(\d{4})")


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


def parse_dates(column: Column, order: str | None) -> pd.DatetimeIndex:
    """The column as dates. Dates with offsets from UTC come back in UTC."""
    texts, zoned = column.cells, False
    if not all(map(_ISO.fullmatch, texts)):
        days, clocks, zones = zip(*map(_split_clock, texts), strict=True)
        zoned = any(zones)
        if zoned and not all(zones):
            raise InputError(
                f"{column.at(zones.index(''))}, without the time zone that other rows have. "
                "Give all times a zone, or none."
            )
        calendar = _calendar(column, days, order)
        texts = [
            f"{calendar[day]}T{clock}{zone}"
            for day, clock, zone in zip(days, clocks, zones, strict=True)
        ]
    index = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=zoned)
    if index.hasnans:
        raise InputError(f"{column.at(int(index.isna().argmax()))}, no valid date. Correct it.")
    return index


def _calendar(
    column: Column, texts: tuple[str, ...], order: str | None
) -> dict[str, datetime.date]:
    """The date that each distinct text stands for."""
    days: dict[str, _Day] = {}
    for text in dict.fromkeys(texts):
        day = _split_day(text)
        if day is None:
            raise refusal(
                "not_a_date",
                "{at}, which is not a date in a known spelling. Write it like 2024-01-31, or name "
                "another column with {time}, or pass {no_time} to take the rows in file order.",
                at=column.at(texts.index(text)),
            )
        days[text] = day
    readings: dict[str, list[datetime.date]] = {}
    failures: dict[str, int] = {}
    for option in [order] if order else ORDERS:
        tried = [_date(day, option) for day in days.values()]
        if None in tried:
            failures[option] = texts.index(list(days)[tried.index(None)])
        else:
            readings[option] = [date for date in tried if date]
    if not readings:
        best = max(failures, key=failures.__getitem__)
        raise refusal(
            "not_a_date",
            "{at}, no valid date in the order {order!r}{guessed}. Correct it, or check "
            "{date_order}.",
            at=column.at(failures[best]),
            order=best,
            guessed="" if order else ", which fits the most rows",
        )
    dates = _choose(column, readings, all(day.dotted or day.order for day in days.values()))
    short_years = any(max(map(len, day.fields)) < 4 for day in days.values())
    if short_years and _span(dates) > 90 * 365:
        warn(
            f"The two-digit years in column {column.label} were read as {min(dates).year} to "
            f"{max(dates).year}. If that is wrong, save the years with four digits."
        )
    return dict(zip(days, dates, strict=True))


def _choose(
    column: Column, readings: dict[str, list[datetime.date]], dotted: bool
) -> list[datetime.date]:
    if dotted and "dmy" in readings:
        readings.pop("mdy", None)
    # Nearly any 31/01/24 also reads year first, scattered over decades. That rare order
    # stays a candidate only where it gives the shortest series.
    others = [_span(dates) for option, dates in readings.items() if option != "ymd"]
    if "ymd" in readings and others and _span(readings["ymd"]) >= min(others):
        del readings["ymd"]
    first, *rest = readings.values()
    if all(dates == first for dates in rest):
        return first
    choices = [
        fault(
            "reading",
            f"{{order}} ({min(dates)} to {max(dates)})",
            order=Option("date_order", order),
        )
        for order, dates in readings.items()
    ]
    raise refusal(
        "date_order",
        "{at}, and no row settles the order of day, month and year. Pass {choices}.",
        at=column.at(0),
        choices=joined(choices, " or "),
    )


def _span(dates: list[datetime.date]) -> int:
    return int(np.ptp([date.toordinal() for date in dates]))


def _date(day: _Day, order: str) -> datetime.date | None:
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
