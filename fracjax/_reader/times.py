"""Turning a time column into an index of dates or numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError, warn
from fracjax._reader.dates import CLOCK, clock_text, is_date, parse_dates
from fracjax._reader.names import is_counter_name
from fracjax._reader.numbers import Column, Notation, is_number, parse_numbers

_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_REMEDY = "Correct it, or name another column with time=."


def parse_times(column: Column, notation: Notation, order: str | None) -> pd.Index:
    """Dates as a `DatetimeIndex`, times of day as seconds, and other numbers as they are."""
    if "" in column.cells:
        raise InputError(
            f"Line {column.lines[column.cells.index('')]} has no time in column {column.label}. "
            "Fill it in or delete the row, or pass time=False to take the rows in file order."
        )
    head = column.cells[:50]
    if 2 * sum(map(is_date, head)) >= len(head):
        return parse_dates(column, order)
    if 2 * sum(bool(CLOCK.fullmatch(cell)) for cell in head) >= len(head):
        return pd.Index(_seconds(column))
    if not any(map(is_number, head)):
        return parse_dates(column, order)
    numbers = parse_numbers(column, notation, _REMEDY)
    whole = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
    dates = integer_dates(numbers) if whole and not is_counter_name(column.label) else None
    if dates is not None:
        if dates.hasnans:
            raise InputError(
                f"{column.at(int(dates.isna().argmax()))}, which is no date, though the other "
                f"rows are. {_REMEDY}"
            )
        return dates
    if "date" in column.label.lower() and numbers.min() > 9999:
        warn(
            f"Column {column.label} holds numbers such as {column.cells[0]}, so time is counted "
            "in their unit and not in years. To get dates, save them like 2024-01-31."
        )
    return pd.Index(numbers.astype(np.int64) if whole else numbers)


def join_clock(dates: Column, clocks: Column) -> Column:
    """One column from a column of dates and one of times of day."""
    pairs = zip(dates.cells, clocks.cells, strict=True)
    return replace(dates, cells=[day and f"{day} {clock}".strip() for day, clock in pairs])


def integer_dates(numbers: Float[np.ndarray, " rows"]) -> pd.DatetimeIndex | None:
    """Whole numbers like 20000103 as dates, or None unless three quarters of them are dates."""
    digits = len(str(int(np.median(numbers))))
    if digits not in _COMPACT:
        return None
    years = numbers // 10 ** (digits - 4)
    texts = np.where((years >= 1700) & (years <= 2200), numbers.astype(np.int64).astype(str), "")
    dates = pd.to_datetime(texts, format=_COMPACT[digits], errors="coerce")
    return dates if dates.notna().mean() >= 0.75 else None


def _seconds(column: Column) -> Float[np.ndarray, " rows"]:
    seconds = np.empty(len(column.cells))
    for row, cell in enumerate(column.cells):
        match = CLOCK.fullmatch(cell)
        if not match:
            raise InputError(f"{column.at(row)}, which is not a time of day. {_REMEDY}")
        hours, minutes, rest = map(float, clock_text(match).split(":"))
        seconds[row] = 3600 * hours + 60 * minutes + rest
    jumps = np.abs(np.diff(seconds)) > 12 * 3600
    if jumps.any():
        raise InputError(
            f"{column.at(int(jumps.argmax()) + 1)}, so the times seem to pass midnight. Add the "
            "dates, or pass time=False to take the rows in file order."
        )
    return seconds
