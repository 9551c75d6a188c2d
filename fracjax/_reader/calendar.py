"""Finding times that are spread over several columns.

A year, a month, a day and so on may each have a column, a date may have its time of day beside
it, or a row may hold a year with all of its months across the columns.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.faults import Option
from fracjax._data.dates import MONTHS
from fracjax._data.names import is_frame_name, is_time_name, is_track_name, plain, time_rank
from fracjax._reader.advice import caution, refusal
from fracjax._reader.cells import carried_on
from fracjax._reader.layout import TableLayout

Parts = dict[str, int]
"""The column of each part of the time, from the coarsest.

A part is one of `PARTS`, or "whole" for a column of dates or numbers, or "clock" for a time of day.
"""


class Part(NamedTuple):
    """A part of a date that may have a column of its own."""

    names: str
    low: int
    high: int
    finer: tuple[str, ...] = ()
    """The parts that may follow it."""
    coded: str = "(?!)"
    """A pattern for a spelling other than a whole number, with the number as its group."""


PARTS = {
    "year": Part(
        "year yr yyyy yy jahr année annee año ano anno",
        1,
        9999,
        ("month", "quarter", "yearday", "week"),
    ),
    "month": Part(
        "month mon mo mm mth monat mois mes mês mese period", 1, 12, ("day",), r"m(\d\d)"
    ),
    "quarter": Part("quarter qtr q quartal trimestre period", 1, 4, (), r"q0?(\d)"),
    "week": Part("week wk isoweek woche kw semaine semana", 1, 53),
    "day": Part("day dy dd da date dayofmonth tag jour día dia giorno", 1, 31, ("hour",)),
    "yearday": Part("doy dayofyear yearday yday jday julianday day", 1, 366, ("hour",)),
    "hour": Part("hour hr hh stunde heure hora", 0, 24, ("minute",)),
    "minute": Part("minute min mn mi mm", 0, 59, ("second",)),
    "second": Part("second sec ss", 0, 60, (), r"(\d+[.,]\d+)"),
}
DIGIT_CLOCK = re.compile(r"(\d{1,6})(?:[.,]0*)?")
"""A time of day without colons, such as 153000 or 930."""

_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_UNNAMED_ORDERS = (
    (_IN_ORDER[:2], _IN_ORDER[2:]),
    (("month", "year"), ()),
    (("day", "month", "year"), _IN_ORDER[3:]),
    (("month", "day", "year"), _IN_ORDER[3:]),
)
"""How a date without a header may open, and the parts that may follow."""
_RECENT_YEARS = (1600, 2200)
"""The years that a column can show without its name saying so."""


def part_number(part: str, cell: str) -> float:
    """The value of one part of a date, such as 3 for the month 03, M03 or March. Else NaN."""
    cell = cell.lower()
    if match := re.fullmatch(rf"(\d{{1,4}})(?:[.,]0*)?|{PARTS[part].coded}", cell):
        return float(match[match.lastindex or 1].replace(",", "."))
    return MONTHS.get(cell.rstrip("."), np.nan) if part == "month" else np.nan


def find_parts(layout: TableLayout, free: list[int], values: list[int], ids: list[int]) -> Parts:
    """The columns among `free` that make a date together, by their names or else their content."""
    wholes = [c for c in free if layout.kinds[c] == "date" or time_rank(layout.names[c]) in (0, 1)]
    if any(
        layout.kinds[c] in ("date", "number") and not _repeat(layout, [c, *ids]) for c in wholes
    ):
        return {}  # One column tells the rows apart by itself.
    dates = [c for c in wholes if layout.kinds[c] == "date" and ":" not in layout.sample[c][0]]
    parts = _named_parts(layout, free, {"whole": dates[0]} if len(dates) == 1 else {})
    if parts and not values and len(parts) == len(free):
        parts.popitem()  # It is the only column left for the values.
    elif len(parts) < 2 and not any(layout.kinds[column] == "date" for column in free):
        names = layout.names
        unnamed = [c for c in free if not is_track_name(names[c]) and not is_frame_name(names[c])]
        parts = _unnamed_parts(layout, unnamed if values else unnamed[:-1], ids)
    return parts if len(parts) > 1 else {}


def given_parts(layout: TableLayout, columns: list[int]) -> Parts:
    """The parts in the columns that the user listed: by their names, or else from the coarsest."""
    if len(columns) < 2:
        return dict(zip(["whole"], columns, strict=False))
    *rest, last = columns
    dated = _holds_days(layout, columns[0])
    if layout.kinds[last] == "clock" or (
        dated and len(rest) == 1 and _is_digit_clock(layout, last)
    ):
        return {**given_parts(layout, rest), "clock": last}
    start = {"whole": columns[0]} if dated else {}
    if len(named := _named_parts(layout, columns, start)) == len(columns):
        return named
    order = ("whole", *_IN_ORDER[3:]) if dated else _IN_ORDER
    if len(columns) > len(order):
        listing = ", ".join(order).replace("whole", "date")
        raise refusal("too_many_times", "{time} takes at most the columns {order}.", order=listing)
    return dict(zip(order, columns, strict=False))


def with_clock(
    layout: TableLayout, parts: Parts, free: list[int], ids: list[int], *, guessed: bool = True
) -> Parts:
    """`parts` with a time of day, if they end in a day and a column of such times goes with it.

    Bare digits under a name such as "time" may be other numbers. They count only where the time was
    `guessed` and the dates alone would not do.
    """
    if not parts or "clock" in parts:
        return parts
    day = list(parts.values())[-1]
    if not ("day" in parts or _holds_days(layout, day)) or ":" in layout.sample[day][0]:
        return parts
    digits = guessed and (layout.kinds[day] != "date" or _repeat(layout, [*parts.values(), *ids]))
    for column in free:
        if layout.kinds[column] == "clock":
            belongs = column == day + 1 or is_time_name(layout.names[column])
        else:
            belongs = digits and column not in parts.values() and _is_digit_clock(layout, column)
        if belongs:
            return {**parts, "clock": column}
    return parts


def find_periods(
    layout: TableLayout, times: list[int], free: list[int], *, monthly: bool
) -> tuple[int, list[int]] | None:
    """The column of years and those of their months or quarters, if the table has a row a year."""
    years = [c for c in times or free if _is_named(layout, c, "year")]
    years = years or [c for c in times or free if _holds(layout, c, "year", _RECENT_YEARS)]
    if not years or len(times) > 1:
        return None
    year = years[0]
    if periods := _named_periods(layout, [column for column in free if column != year]):
        return year, periods
    after = [column for column in free if column > year]
    twelve = len(after) == 12 or (len(after) == 13 and _ends_in_summary(layout, after))
    if any(layout.names) or not twelve or _repeat(layout, [year]):
        return None
    if not monthly:
        caution(
            "unnamed_months",
            "The table has no header. Each row was read as a year and its twelve months. If the "
            "columns are separate series, name one, such as {first}.",
            first=Option("value", after[0]),
        )
    return year, after[:12]


def _named_parts(layout: TableLayout, free: list[int], parts: Parts) -> Parts:
    """`parts` with each finer part for which a column has the name and the content."""
    last = next(reversed(parts), None)
    finer = ("year",) if last is None else PARTS["day" if last == "whole" else last].finer
    for part in finer:
        for column in free:
            if column not in parts.values() and _is_named(layout, column, part):
                return _named_parts(layout, free, {**parts, part: column})
    return parts


def _unnamed_parts(layout: TableLayout, free: list[int], ids: list[int]) -> Parts:
    """The leading columns as a date, in the one order of parts that puts the rows in sequence."""
    found = []
    for opening, finer in _UNNAMED_ORDERS:
        parts: Parts = {}
        for part, column in zip(opening + finer, free, strict=False):
            # Once the rows differ, a further column of small numbers is no part of their date.
            needed = part in opening or _repeat(layout, [*parts.values(), *ids])
            if not (needed and _holds(layout, column, part, _RECENT_YEARS)):
                break
            parts[part] = column
        if len(parts) < len(opening) or not _repeat(layout, [parts["year"], *ids]):
            continue
        parts = {part: parts[part] for part in _IN_ORDER if part in parts}
        rows = list(zip(*(_sample(layout, c, part) for part, c in parts.items()), strict=True))
        if ids or sorted(rows) in (rows, rows[::-1]):
            years, months, *_ = map(set, zip(*rows, strict=True))
            quarterly = len(parts) == 2 and len(years) > 1 and max(months) == 4
            found.append({"year": parts["year"], "quarter": parts["month"]} if quarterly else parts)
    return found[0] if len(found) == 1 else {}


def _named_periods(layout: TableLayout, free: list[int]) -> list[int]:
    """The adjacent columns that are named as all months or all quarters, from the first."""
    names = [plain(layout.names[column]) for column in free]
    for part, count in (("month", 12), ("quarter", 4)):
        numbers = [part_number(part, n) if count == 12 or n[:1] == "q" else np.nan for n in names]
        if count + 1 in numbers:
            continue  # They count something else.
        cycle = list(range(1, count + 1))
        for start in range(len(free) - count + 1):
            run = numbers[start : start + count]
            if run in (cycle, cycle[::-1]):
                return [free[start + run.index(number)] for number in cycle]
        if set(cycle) <= set(numbers):
            raise refusal(
                "shifted_year",
                f"The {part}s do not run from the first to the last, so their calendar years are "
                f"unclear. Save one {part} a row with its date, or pick one a year with {{value}}.",
            )
    return []


def _ends_in_summary(layout: TableLayout, columns: list[int]) -> bool:
    """Whether the last of `columns` is the mean or the sum of the others in most rows."""
    cells = pd.DataFrame([layout.sample[column] for column in columns]).T
    table = cells.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    months, last = table[:, :-1], table[:, -1:]
    slack = 0.05 * np.ptp(months, axis=1, keepdims=True)
    agree = np.abs(np.c_[months.mean(axis=1), months.sum(axis=1)] - last) <= slack
    return bool(agree.mean(axis=0).max() > 0.7)


def _is_named(layout: TableLayout, column: int, part: str) -> bool:
    """Whether a column has a name of this part, and mostly holds it."""
    name = plain(layout.names[column])
    years = (0 if name == "yy" else 100, 9999)  # Years that count from 1 are no calendar.
    return name in PARTS[part].names.split() and _holds(layout, column, part, years, share=0.75)


def _holds(
    layout: TableLayout, column: int, part: str, years: tuple[int, int], share: float = 1
) -> bool:
    """Whether a column's first cell, and this `share` of its opening ones, can be that part."""
    low, high = years if part == "year" else (PARTS[part].low, PARTS[part].high)
    if not low <= part_number(part, layout.sample[column][0]) <= high:
        return False
    numbers = _sample(layout, column, part)
    return bool(np.mean((low <= numbers) & (numbers <= high)) >= share)


def _sample(layout: TableLayout, column: int, part: str) -> Float[np.ndarray, " rows"]:
    """A column's opening cells as this part. An empty cell repeats the one above."""
    cells = carried_on(layout.sample[column])
    return np.array([part_number(part, cell) for cell in cells])


def _holds_days(layout: TableLayout, column: int) -> bool:
    """Whether a column holds dates, or numbers such as 20240131."""
    digits = re.fullmatch(r"\d{8}(?:[.,]0*)?", layout.sample[column][0])
    return layout.kinds[column] == "date" or bool(digits)


def _is_digit_clock(layout: TableLayout, column: int) -> bool:
    named = plain(layout.names[column]) in ("time", "zeit", "uhrzeit", "hhmm", "hhmmss")
    return named and all(DIGIT_CLOCK.fullmatch(cell) for cell in layout.sample[column] if cell)


def _repeat(layout: TableLayout, columns: list[int]) -> bool:
    """Whether two of the opening rows agree in all these columns."""
    rows = list(zip(*(layout.sample[column] for column in columns), strict=True))
    return len(set(rows)) < len(rows)
