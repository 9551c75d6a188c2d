"""Dates whose year, month, day and finer parts stand in columns of their own."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._data.dates import MONTHS, full_year
from fracjax._data.names import is_frame_name, is_track_name, plain, time_rank
from fracjax._reader.advice import refusal
from fracjax._reader.layout import TableLayout
from fracjax._reader.numbers import Column, Notation
from fracjax._reader.times import first_days, join_clock, missing_time, parse_dates, parse_times

Parts = dict[str, int]
"""The column of each part of a date, from the coarsest: year, or a whole "date", comes first."""

_NAMES = {
    "year": "year yr yyyy yy jahr année annee año ano anno",
    "month": "month mon mo mm mth monat mois mes mês mese period",
    "quarter": "quarter qtr q quartal trimestre period",
    "week": "week wk isoweek woche kw semaine semana",
    "day": "day dy dd da date dayofmonth tag jour día dia giorno",
    "yearday": "doy dayofyear yearday yday jday julianday day",
    "hour": "hour hr hh stunde heure hora",
    "minute": "minute min mn mi mm",
    "second": "second sec ss",
}
_RANGES = {
    "year": (1, 9999),
    "month": (1, 12),
    "quarter": (1, 4),
    "week": (1, 53),
    "day": (1, 31),
    "yearday": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}
_FINER = {
    "year": ("month", "quarter", "yearday", "week"),
    "month": ("day",),
    "date": ("hour",),
    "day": ("hour",),
    "yearday": ("hour",),
    "hour": ("minute",),
    "minute": ("second",),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_CODED = {"month": r"m(\d\d)", "quarter": r"q0?(\d)", "second": r"(\d+[.,]\d+)"}
RECENT_YEARS = (1600, 2200)
"""The years that a column can show without its name saying so."""
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")


def find_parts(layout: TableLayout, free: list[int], values: list[int], ids: list[int]) -> Parts:
    """The columns among `free` that make a date together, by their names or else their content."""
    wholes = [c for c in free if layout.kinds[c] == "date" or time_rank(layout.names[c]) in (0, 1)]
    if any(layout.kinds[c] in ("date", "number") and not repeats(layout, [c], ids) for c in wholes):
        return {}
    dates = [c for c in wholes if layout.kinds[c] == "date" and ":" not in layout.sample[c][0]]
    parts = _named_parts(layout, free, {"date": dates[0]} if len(dates) == 1 else {})
    if parts and not values and len(parts) == len(free):
        parts.popitem()  # It is the only column left for the values.
    elif len(parts) < 2 and not any(layout.kinds[column] == "date" for column in free):
        unnamed = [
            c for c in free if not is_track_name(n := layout.names[c]) and not is_frame_name(n)
        ]
        parts = _unnamed_parts(layout, unnamed if values else unnamed[:-1], ids)
    return parts if len(parts) > 1 else {}


def given_parts(layout: TableLayout, columns: list[int]) -> Parts:
    """The parts of a date that the user listed: by their names, or else from the coarsest."""
    if len(columns) < 2:
        return {}
    start = {"date": columns[0]} if layout.kinds[columns[0]] == "date" else {}
    if len(named := _named_parts(layout, columns, start)) == len(columns):
        return named
    order = ("date", *_SECONDS) if start else _IN_ORDER
    if len(columns) > len(order):
        raise refusal(
            "too_many_times", "{time} takes at most the columns {order}.", order=", ".join(order)
        )
    return dict(zip(order, columns, strict=False))


def join_parts(
    parts: dict[str, Column], clock: Column | None, notation: Notation, order: str | None
) -> tuple[pd.Index, Column]:
    """The dates, and a column of their parts side by side for messages."""
    first = next(iter(parts.values()))
    cells = [" ".join(row) for row in zip(*(c.cells for c in parts.values()), strict=True)]
    text = Column(", ".join(column.label for column in parts.values()), cells, first.lines)
    numbers = {part: parse_part(part, column) for part, column in parts.items() if part != "date"}
    if "date" in parts:
        dates = parse_times(first, notation, order)
    else:
        months = numbers.get("month", 3 * numbers.get("quarter", 1) - 2)
        starts = first_days((12 * numbers["year"] + months - 1).astype(np.int64))
        days = numbers.get("day", numbers.get("yearday", np.ones(len(cells))))
        dates = starts + (days - 1).astype("timedelta64[D]")
        wrong = dates.month != starts.month if "day" in parts else dates.year != starts.year
        if wrong.any():
            raise InputError(f"{text.at(int(wrong.argmax()))}, no valid date. Correct it.")
        if "week" in parts:  # Its Monday, by ISO 8601: the first week holds 4 January.
            days = 7 * numbers["week"] - 4 - (starts.day_of_week.to_numpy() + 3) % 7
            dates = starts + days.astype("timedelta64[D]")
    if clock is not None:
        text = join_clock(replace(text, cells=list(dates.strftime("%Y-%m-%d"))), clock)
        return parse_dates(text, "ymd"), text
    for part in _SECONDS.keys() & parts.keys():
        dates = dates + np.rint(1e6 * _SECONDS[part] * numbers[part]).astype("timedelta64[us]")
    return dates, text


def _named_parts(layout: TableLayout, free: list[int], parts: Parts) -> Parts:
    """`parts` with each finer part for which a column has the name and the content."""
    finer = _FINER.get(list(parts)[-1], ()) if parts else ("year",)
    for part in finer:
        for column in free:
            if column not in parts.values() and is_named(layout, column, part):
                return _named_parts(layout, free, {**parts, part: column})
    return parts


def _unnamed_parts(layout: TableLayout, free: list[int], ids: list[int]) -> Parts:
    """The leading columns as a date, in the one order of parts that puts the rows in sequence."""
    found = []
    for opening in (
        _IN_ORDER[:2],
        ("month", "year"),
        ("day", "month", "year"),
        ("month", "day", "year"),
    ):
        order = (
            *opening,
            *(_IN_ORDER[len(opening) :] if opening[0] != "month" or "day" in opening else ()),
        )
        parts: Parts = {}
        for part, column in zip(order, free, strict=False):
            # Once the rows differ, a further column of small numbers is no part of their date.
            needed = part in opening or repeats(layout, list(parts.values()), ids)
            if not needed or not holds_part(
                layout, column, part, RECENT_YEARS if part == "year" else None
            ):
                break
            parts[part] = column
        if len(parts) < len(opening) or not repeats(layout, [parts["year"]], ids):
            continue
        parts = {part: parts[part] for part in _IN_ORDER if part in parts}
        rows = list(zip(*(_sample(layout, c, part) for part, c in parts.items()), strict=True))
        if ids or sorted(rows) in (rows, rows[::-1]):
            years, months, *_ = map(set, zip(*rows, strict=True))
            quarterly = len(parts) == 2 and len(years) > 1 and max(months) == 4
            found.append({"year": parts["year"], "quarter": parts["month"]} if quarterly else parts)
    return found[0] if len(found) == 1 else {}


def is_named(layout: TableLayout, column: int, part: str) -> bool:
    name = plain(layout.names[column])
    if name not in _NAMES[part].split():
        return False
    # Years that count from 1 are no calendar.
    return holds_part(
        layout, column, part, (100, 9999) if part == "year" and name != "yy" else None, 0.75
    )


def holds_part(
    layout: TableLayout, column: int, part: str, bounds: tuple[int, int] | None, share: float = 1
) -> bool:
    """Whether this `share` of a column's opening cells can be that part of a date."""
    low, high = bounds or (0, 9999) if part == "year" else _RANGES[part]
    if not low <= part_number(part, layout.sample[column][0]) <= high:
        return False
    numbers = _sample(layout, column, part)
    return bool(np.mean((low <= numbers) & (numbers <= high)) >= share)


def _sample(layout: TableLayout, column: int, part: str) -> Float[np.ndarray, " rows"]:
    return np.array([part_number(part, cell) for cell in layout.sample[column]])


def repeats(layout: TableLayout, columns: list[int], ids: list[int]) -> bool:
    """Whether two opening rows of one track agree in all these columns."""
    rows = list(zip(*(layout.sample[c] for c in (*columns, *ids)), strict=True))
    return len(set(rows)) < len(rows)


def part_number(part: str, cell: str) -> float:
    """The value of one part of a date, such as 3 for the month 03, M03 or March. Else NaN."""
    cell = cell.lower()
    if match := re.fullmatch(rf"(\d{{1,4}})(?:[.,]0*)?|{_CODED.get(part, '(?!)')}", cell):
        return float(match[match.lastindex or 1].replace(",", "."))
    return MONTHS.get(cell.rstrip("."), np.nan) if part == "month" else np.nan


def parse_part(part: str, column: Column) -> Float[np.ndarray, " rows"]:
    if "" in column.cells:
        raise missing_time(column)
    known = {cell: part_number(part, cell) for cell in set(column.cells)}
    if part == "year" and max(map(len, known)) <= 2:
        known = {cell: full_year(year) for cell, year in known.items()}
    numbers = np.array([known[cell] for cell in column.cells], dtype=float)
    low, high = _RANGES[part]
    if (wrong := ~((low <= numbers) & (numbers <= high))).any():
        name = "day of the year" if part == "yearday" else part
        raise refusal(
            "not_a_date",
            "{at}, which is no {part}. Correct it, or name the columns of the time with {time}.",
            at=column.at(int(wrong.argmax())),
            part=name,
        )
    return numbers
