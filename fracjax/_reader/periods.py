"""Tables with a row for each year and a column for each of its months or quarters."""

import numpy as np
import pandas as pd

from fracjax._core.faults import Option
from fracjax._data.names import plain
from fracjax._reader.advice import caution, refusal
from fracjax._reader.calendar import (
    RECENT_YEARS,
    holds_part,
    is_named,
    parse_part,
    part_number,
    repeats,
)
from fracjax._reader.layout import TableLayout
from fracjax._reader.numbers import Column
from fracjax._reader.times import first_days


def find_periods(
    layout: TableLayout, times: list[int], free: list[int], monthly: bool
) -> tuple[int, list[int]] | None:
    """The column of years and those of their months or quarters, if the table has a row a year."""
    years = [c for c in times or free if is_named(layout, c, "year")]
    years = years or [c for c in times or free if holds_part(layout, c, "year", RECENT_YEARS)]
    if not years or len(times) > 1:
        return None
    year = years[0]
    if periods := _named_periods(layout, [column for column in free if column != year]):
        return year, periods
    after = [column for column in free if column > year]
    if any(layout.names) or len(after) not in (12, 13) or repeats(layout, [year], []):
        return None
    if len(after) == 13 and not _is_summary(layout, after):
        return None
    if not monthly:
        caution(
            "unnamed_months",
            "The table has no header. Each row was read as a year and its twelve months. If the "
            "columns are separate series, name one, such as {first}.",
            first=Option("value", after[0]),
        )
    return year, after[:12]


def stack_periods(
    columns: dict[int, Column], year: int, periods: list[int]
) -> tuple[pd.Index, dict[int, Column]]:
    """The dates and the columns with a row for each period. The first of `periods` holds all."""
    count, lines = len(periods), np.repeat(columns[year].lines, len(periods))
    months = 12 * parse_part("year", columns[year])[:, None] + np.arange(0, 12, 12 // count)
    stacked = {
        position: Column(column.label, [cell for cell in column.cells for _ in periods], lines)
        for position, column in columns.items()
        if position not in periods
    }
    rows = zip(*(columns[position].cells for position in periods), strict=True)
    label = f"{columns[periods[0]].label} to {columns[periods[-1]].label}"
    stacked[periods[0]] = Column(label, [cell for row in rows for cell in row], lines)
    return first_days(months.ravel().astype(np.int64)), stacked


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


def _is_summary(layout: TableLayout, columns: list[int]) -> bool:
    """Whether the last of `columns` is the mean or the sum of the others in most rows."""
    cells = pd.DataFrame([layout.sample[column] for column in columns]).T
    table = cells.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    months, last = table[:, :-1], table[:, -1]
    slack = 0.05 * np.ptp(months, axis=1)
    agree = np.abs(np.c_[months.mean(axis=1), months.sum(axis=1)] - last[:, None]) <= slack[:, None]
    return bool(agree.mean(axis=0).max() > 0.7)
