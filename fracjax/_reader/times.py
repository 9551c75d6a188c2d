"""Turning the text of one or several columns into an index of dates or numbers."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Option, joined
from fracjax._data.dates import (
    CLOCK,
    NO_ZONE,
    UNKNOWN_SPELLING,
    BadDate,
    clock_text,
    date_readings,
    full_year,
    integer_dates,
    is_date,
)
from fracjax._data.names import is_date_name, is_frame_name
from fracjax._reader.advice import cell_in_words, fault, refusal
from fracjax._reader.calendar import DIGIT_CLOCK, PARTS, part_number
from fracjax._reader.numbers import Notation, is_number, parse_numbers

_YEARS = (1000, 2200)
"""The range in which a number may be taken for a year."""

_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_REMEDY = "Correct it, or name another column with {time}."


def parse_times(parts: dict[str, pd.Series], notation: Notation, order: str | None) -> pd.Index:
    """The time of each row, from the column of each part of it (see `calendar.Parts`).

    A coarse part, such as the year, may be written only where it changes. It is filled in if that
    leaves the rows in order.
    """
    *coarse, finest = parts
    # A row without a time of day lies at midnight.
    if finest != "clock" and (parts[finest] == "").any():
        raise _missing_time(parts[finest])
    gapped = [part for part in coarse if (parts[part] == "").any()]
    filled = {part: parts[part].mask(parts[part] == "").ffill() for part in gapped}
    for part in gapped:
        if filled[part].hasnans:
            raise _missing_time(parts[part])
    times = _joined(parts | filled, notation, order)
    in_order = times.is_monotonic_increasing or times.is_monotonic_decreasing
    if gapped and not (in_order and times.is_unique):
        raise _missing_time(parts[gapped[0]])
    return times


def as_written(parts: dict[str, pd.Series]) -> pd.Series:
    """The parts of each row's time side by side, as one column."""
    first, *rest = parts.values()
    text = first
    for column in rest:
        text = text + " " + column
    return text.rename(", ".join(str(column.name) for column in parts.values()))


def _joined(parts: dict[str, pd.Series], notation: Notation, order: str | None) -> pd.Index:
    if list(parts) == ["whole"]:
        return _parse_whole(parts["whole"], notation, order)
    numbers = {part: _parse_part(part, column) for part, column in parts.items() if part in PARTS}
    if "whole" in parts:
        dates = _parse_whole(parts["whole"], notation, order)
    else:
        dates = _from_numbers(numbers, parts)
    if not isinstance(dates, pd.DatetimeIndex):
        cause = "{at}, which is no date, though a time of day goes with it. "
        raise refusal("not_a_date", cause + _REMEDY, at=cell_in_words(parts["whole"], 0))
    if "clock" in parts:
        days, clocks = dates.strftime("%Y-%m-%d"), _with_colons(parts["clock"])
        texts = [f"{day} {clock}".strip() for day, clock in zip(days, clocks, strict=True)]
        column = parts["clock"]
        return parse_dates(pd.Series(texts, column.index, object, column.name), "ymd")
    for part in _SECONDS.keys() & parts.keys():
        dates = dates + np.rint(1e6 * _SECONDS[part] * numbers[part]).astype("timedelta64[us]")
    return dates


def _parse_whole(column: pd.Series, notation: Notation, order: str | None) -> pd.Index:
    """Dates as a `DatetimeIndex`, times of day as seconds, and other numbers as they are."""
    head, name = column.iloc[:50].tolist(), str(column.name)
    if 2 * sum(bool(CLOCK.fullmatch(cell)) for cell in head) >= len(head):
        return pd.Index(_seconds(column))
    if 2 * sum(map(is_date, head)) >= len(head) or not any(map(is_number, head)):
        return parse_dates(column, order)
    numbers = parse_numbers(column, notation, "time")
    if (periods := _dotted_periods(column, numbers)) is not None:
        return periods
    whole = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
    dates = integer_dates(numbers) if whole and not is_frame_name(name) else None
    if dates is not None:
        if dates.hasnans:
            at = cell_in_words(column, dates.isna().argmax())
            cause = "{at}, which is no date, though the other rows are. "
            raise refusal("not_a_date", cause + _REMEDY, at=at)
        return dates
    if "date" in name.lower() and numbers.min() > 9999:
        warn(
            f"Column {name} holds numbers such as {head[0]}, so time is counted in their unit and "
            "not in years. To get dates, save them like 2024-01-31."
        )
    return pd.Index(numbers.astype(np.int64) if whole else numbers)


def parse_dates(column: pd.Series, order: str | None) -> pd.DatetimeIndex:
    """The column as dates, with day, month and year in `order` or in the only order that fits."""
    try:
        readings = date_readings(column.tolist(), order)
    except BadDate as error:
        advice = {
            UNKNOWN_SPELLING: "Write it like 2024-01-31, or name another column with {time}, or "
            "pass {no_time} to take the rows in file order.",
            NO_ZONE: "Give all times a zone, or none.",
        }.get(error.cause, "Correct it, or check {date_order}." if order else "Correct it.")
        at = cell_in_words(column, error.row)
        raise refusal("not_a_date", "{at}, {cause}. " + advice, at=at, cause=error.cause) from None
    if len(readings) > 1:
        choices = [
            fault(
                "reading",
                f"{{order}} ({dates.min().date()} to {dates.max().date()})",
                order=Option("date_order", option),
            )
            for option, dates in readings.items()
        ]
        raise refusal(
            "date_order",
            "{at}, and no row settles the order of day, month and year. Pass {choices}.",
            at=cell_in_words(column, 0),
            choices=joined(choices, " or "),
        )
    (dates,) = readings.values()
    first, last = dates.min().year, dates.max().year
    if last - first >= 90 and not all(re.search(r"\d{4}", cell) for cell in column.tolist()):
        warn(
            f"The two-digit years in column {column.name} were read as {first} to {last}. "
            "If that is wrong, save the years with four digits."
        )
    return dates


def _parse_part(part: str, column: pd.Series) -> Float[np.ndarray, " rows"]:
    """One part of a date as numbers, such as the months from 1 to 12."""
    codes, distinct = pd.factorize(column)
    known = [part_number(part, cell) for cell in distinct]
    if part == "year" and max(map(len, distinct)) <= 2:
        known = list(map(full_year, known))
    numbers = np.array(known, dtype=float)[codes]
    if (wrong := ~((PARTS[part].low <= numbers) & (numbers <= PARTS[part].high))).any():
        raise refusal(
            "not_a_date",
            "{at}, which is no {part}. Correct it, or name the columns of the time with {time}.",
            at=cell_in_words(column, wrong.argmax()),
            part="day of the year" if part == "yearday" else part,
        )
    return numbers


def _from_numbers(
    numbers: dict[str, Float[np.ndarray, " rows"]], parts: dict[str, pd.Series]
) -> pd.DatetimeIndex:
    """The days that a year and its finer parts give. A period stands for its first day."""
    starts = _first_days(numbers["year"], numbers.get("month", 3 * numbers.get("quarter", 1) - 2))
    if "week" in numbers:  # By ISO 8601 a week starts on Monday, and the first holds 4 January.
        days = 7 * numbers["week"] - 4 - (starts.day_of_week.to_numpy() + 3) % 7
        return starts + days.astype("timedelta64[D]")
    days = numbers.get("day", numbers.get("yearday", np.ones(len(starts))))
    dates = starts + (days - 1).astype("timedelta64[D]")
    wrong = dates.month != starts.month if "day" in numbers else dates.year != starts.year
    if wrong.any():
        at = cell_in_words(as_written(parts), wrong.argmax())
        raise InputError(f"{at}, no valid date. Correct it.")
    return dates


def _first_days(
    years: Float[np.ndarray, " rows"], months: Float[np.ndarray, " rows"] | float
) -> pd.DatetimeIndex:
    """The first day of each month. NumPy reaches further back than `pandas.to_datetime`."""
    since_1970 = np.asarray(12 * (years - 1970) + months - 1).astype(np.int64)
    return pd.DatetimeIndex(since_1970.astype("datetime64[M]").astype("datetime64[us]"))


def _with_colons(clocks: pd.Series) -> list[str]:
    """Times of day with colons. Bare digits are HHMMSS, HHMM or hours, as the longest shows."""
    matches = {cell: DIGIT_CLOCK.fullmatch(cell) for cell in set(clocks)}
    digits = {cell: match[1] for cell, match in matches.items() if match}
    width = max(map(len, digits.values()), default=0)
    for cell, text in digits.items():
        text = text.zfill(width + width % 2).ljust(6, "0")
        digits[cell] = f"{text[:2]}:{text[2:4]}:{text[4:]}"
    return [digits.get(cell, cell) for cell in clocks.tolist()]


def _dotted_periods(
    column: pd.Series, numbers: Float[np.ndarray, " rows"]
) -> pd.DatetimeIndex | None:
    """Numbers like 2001.12, 2002.01 as months, and like 2001.4, 2002.1 as quarters.

    Decimal years would also fill the rest of each year. Within one year only the column's name
    tells them from hundredths of a second.
    """
    years, hundredths = np.divmod(np.rint(100 * numbers), 100)
    if not (
        _YEARS[0] <= years.min() <= years.max() <= _YEARS[1]
        and np.abs(100 * years + hundredths - 100 * numbers).max() < 1e-3
        and hundredths.min() > 0
        and np.ptp(hundredths) > 0
    ):
        return None
    several_years = np.ptp(years) > 0
    decimals = [re.split("[.,]", cell)[-1] for cell in column.tolist()]
    if hundredths.max() <= 12 and (several_years or is_date_name(str(column.name))):
        months = hundredths  # October may have lost its zero.
    elif several_years and set(hundredths) <= {10, 20, 30, 40} and hundredths.max() == 40:
        months = 3 * hundredths / 10 - 2
    elif {"9", "10", "11"} <= set(decimals) <= set(map(str, range(1, 13))):
        months = np.array(decimals, dtype=float)
    else:
        return None
    return _first_days(years, months)


def _seconds(column: pd.Series) -> Float[np.ndarray, " rows"]:
    """Times of day as seconds since midnight."""
    seconds = np.empty(len(column))
    for row, cell in enumerate(column.tolist()):
        match = CLOCK.fullmatch(cell)
        if not match:
            cause = "{at}, which is not a time of day. "
            raise refusal("not_a_time", cause + _REMEDY, at=cell_in_words(column, row))
        hours, minutes, rest = map(float, clock_text(match).split(":"))
        seconds[row] = 3600 * hours + 60 * minutes + rest
    jumps = np.abs(np.diff(seconds)) > 12 * 3600
    if jumps.any():
        raise refusal(
            "midnight",
            "{at}, so the times seem to pass midnight. Add the dates, or pass {no_time} to take "
            "the rows in file order.",
            at=cell_in_words(column, int(jumps.argmax()) + 1),
        )
    return seconds


def _missing_time(column: pd.Series) -> InputError:
    """The error for the first empty cell of a column that is part of the time."""
    return refusal(
        "missing_time",
        "Line {line} has no time in column {label}. Fill it in or delete the row, or pass "
        "{no_time} to take the rows in file order.",
        line=(column == "").idxmax(),
        label=column.name,
    )
