"""Turning a time column into an index of dates or numbers."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Option, joined
from fracjax._data.dates import (
    CLOCK,
    NO_ZONE,
    UNKNOWN_SPELLING,
    BadDate,
    clock_text,
    date_readings,
    integer_dates,
    is_date,
)
from fracjax._data.names import is_date_name, is_frame_name
from fracjax._reader.advice import fault, refusal
from fracjax._reader.numbers import Column, Notation, is_number, parse_numbers

_YEARS = (1000, 2200)
"""The range in which a number may be taken for a year."""

_REMEDY = "Correct it, or name another column with {time}."


def parse_times(column: Column, notation: Notation, order: str | None) -> pd.Index:
    """Dates as a `DatetimeIndex`, times of day as seconds, and other numbers as they are."""
    if "" in column.cells:
        raise missing_time(column)
    head = column.cells[:50]
    if 2 * sum(map(is_date, head)) >= len(head):
        return parse_dates(column, order)
    if 2 * sum(bool(CLOCK.fullmatch(cell)) for cell in head) >= len(head):
        return pd.Index(_seconds(column))
    if not any(map(is_number, head)):
        return parse_dates(column, order)
    numbers = parse_numbers(column, notation, "time")
    if (periods := _dotted_periods(column, numbers)) is not None:
        return periods
    integral = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
    dates = integer_dates(numbers) if integral and not is_frame_name(column.label) else None
    if dates is not None:
        if dates.hasnans:
            at = column.at(int(dates.isna().argmax()))
            cause = "{at}, which is no date, though the other rows are. "
            raise refusal("not_a_date", cause + _REMEDY, at=at)
        return dates
    if "date" in column.label.lower() and numbers.min() > 9999:
        warn(
            f"Column {column.label} holds numbers such as {column.cells[0]}, so time is counted "
            "in their unit and not in years. To get dates, save them like 2024-01-31."
        )
    return pd.Index(numbers.astype(np.int64) if integral else numbers)


def missing_time(column: Column) -> InputError:
    """The error for the first empty cell of a column that is part of the time."""
    return refusal(
        "missing_time",
        "Line {line} has no time in column {label}. Fill it in or delete the row, or pass "
        "{no_time} to take the rows in file order.",
        line=column.lines[column.cells.index("")],
        label=column.label,
    )


def first_days(months: Int[np.ndarray, " rows"]) -> pd.DatetimeIndex:
    """The first days of months that are counted from January of the year 0."""
    return pd.DatetimeIndex((months - 12 * 1970).astype("datetime64[M]").astype("datetime64[us]"))


def join_clock(dates: Column, clocks: Column) -> Column:
    """One column from a column of dates and one of times of day."""
    pairs = zip(dates.cells, clocks.cells, strict=True)
    return replace(dates, cells=[day and f"{day} {clock}".strip() for day, clock in pairs])


def parse_dates(column: Column, order: str | None) -> pd.DatetimeIndex:
    """The column as dates, with day, month and year in `order` or in the only order that fits."""
    try:
        readings = date_readings(column.cells, order)
    except BadDate as error:
        advice = {
            UNKNOWN_SPELLING: "Write it like 2024-01-31, or name another column with {time}, or "
            "pass {no_time} to take the rows in file order.",
            NO_ZONE: "Give all times a zone, or none.",
        }.get(error.cause, "Correct it, or check {date_order}." if order else "Correct it.")
        at = column.at(error.row)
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
            at=column.at(0),
            choices=joined(choices, " or "),
        )
    (dates,) = readings.values()
    first, last = dates.min().year, dates.max().year
    if last - first >= 90 and not all(re.search(r"\d{4}", cell) for cell in column.cells):
        warn(
            f"The two-digit years in column {column.label} were read as {first} to {last}. "
            "If that is wrong, save the years with four digits."
        )
    return dates


def _dotted_periods(column: Column, numbers: Float[np.ndarray, " rows"]) -> pd.DatetimeIndex | None:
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
    decimals = [re.split("[.,]", cell)[-1] for cell in column.cells]
    if hundredths.max() <= 12 and (several_years or is_date_name(column.label)):
        months = hundredths  # October may have lost its zero.
    elif several_years and set(hundredths) <= {10, 20, 30, 40} and hundredths.max() == 40:
        months = 3 * hundredths / 10 - 2
    elif {"9", "10", "11"} <= set(decimals) <= set(map(str, range(1, 13))):
        months = np.array(decimals, dtype=float)
    else:
        return None
    return first_days((12 * years + months - 1).astype(np.int64))


def _seconds(column: Column) -> Float[np.ndarray, " rows"]:
    seconds = np.empty(len(column.cells))
    for row, cell in enumerate(column.cells):
        match = CLOCK.fullmatch(cell)
        if not match:
            cause = "{at}, which is not a time of day. "
            raise refusal("not_a_time", cause + _REMEDY, at=column.at(row))
        hours, minutes, rest = map(float, clock_text(match).split(":"))
        seconds[row] = 3600 * hours + 60 * minutes + rest
    jumps = np.abs(np.diff(seconds)) > 12 * 3600
    if jumps.any():
        raise refusal(
            "midnight",
            "{at}, so the times seem to pass midnight. Add the dates, or pass {no_time} to take "
            "the rows in file order.",
            at=column.at(int(jumps.argmax()) + 1),
        )
    return seconds
