"""The evident columns of times and of values, where the user names none."""

import re
from collections.abc import Sequence

import numpy as np

from fracjax._core.errors import InputError
from fracjax._core.faults import Option
from fracjax._data.dates import integer_dates
from fracjax._data.names import is_track_name, plain, time_rank
from fracjax._reader.advice import caution, refusal
from fracjax._reader.layout import TableLayout
from fracjax._reader.names import value_rank
from fracjax._reader.numbers import Column, Notation, parse_numbers
from fracjax._reader.rows import SAMPLE_ROWS

_ROW_NUMBER_NAMES = {"", "index", "idx", "row", "no", "nr", "n", "i", "id", "obs", "unnamed0"}


def guess_time(
    layout: TableLayout, notation: Notation, free: list[int], values: list[int]
) -> int | None:
    ranks = {column: time_rank(layout.names[column]) for column in free}
    dated = [column for column in free if layout.kinds[column] == "date"]
    named = [column for column in free if ranks[column] is not None]
    # A date that never changes, such as the day of an experiment, yields to any other time.
    changing = [
        column
        for column in dated
        if len(set(layout.sample[column])) > 1 or clock_for(layout, column, free) is not None
    ]
    candidates = (
        changing
        or [column for column in named if column not in dated and layout.kinds[column] != "missing"]
        or dated
        or [column for column in free if layout.kinds[column] == "clock"]
    )
    if not values and len(free) == 1:
        return None
    if candidates:
        scores = [np.inf if (rank := ranks[column]) is None else rank for column in candidates]
        best = [column for column, s in zip(candidates, scores, strict=True) if s == min(scores)]
        if len(best) > 1:
            raise refusal(
                "several_times",
                "Several columns may hold the time: {columns}. Name one, such as {first}, or pass "
                "{no_time} to take the rows in file order.",
                columns=_listing(layout, best),
                first=Option("time", layout.key_for(best[0])),
            )
        return best[0]
    free = [c for c in free if not _counts_rows(layout, c) and not is_track_name(layout.names[c])]
    if not free or (not values and len(free) == 1):
        return None
    first = free[0]
    if values and min(values) < first and layout.kinds[first] == "number":
        return None
    if layout.kinds[first] == "number" and _runs_like_time(layout, notation, first):
        return first
    cells = layout.sample[first]
    if values and layout.kinds[first] == "number" and not layout.names[first] and cells[1:]:
        caution(
            "unordered_column",
            "Column {position} has no name and its numbers are not in order, so it was not taken "
            "for the time and the rows stay in file order. Pass {as_time} or {no_time}.",
            position=first,
            as_time=Option("time", first),
        )
    if layout.kinds[first] == "text" and all(re.search(r"\d.*\W.*\d", cell[:60]) for cell in cells):
        caution(
            "unknown_dates",
            "Column {label} holds values such as {cell!r}, which are not dates in a known "
            "spelling, so the rows stay in file order. Write dates like 2024-01-31, or pass "
            "{no_time}.",
            label=layout.label(first),
            cell=cells[0][:60],
        )
    return None


def check_titled_time(layout: TableLayout, notation: Notation, column: int) -> None:
    """A word in what may be a title is too little reason to shuffle the rows."""
    if not layout.may_be_title or layout.kinds[column] != "number":
        return
    steps = np.diff(_sample_numbers(layout, notation, column))
    if (steps > 0).any() and (steps < 0).any():
        raise refusal(
            "doubtful_time",
            "Line {line} may be a title. As a header it names column {label} as the time, but its "
            "numbers are not in order. Pass {no_time} to take the rows in file order, or "
            "{as_time} to sort them.",
            as_time=Option("time", layout.key_for(column)),
            line=layout.header,
            label=layout.label(column),
        )


def _sample_numbers(layout: TableLayout, notation: Notation, column: int) -> np.ndarray:
    """A column's opening numbers, or none if some cell is no number."""
    cells = layout.sample[column]
    try:
        return parse_numbers(Column("", cells, np.arange(len(cells))), notation, "time")
    except InputError:
        return np.empty(0)


def _runs_like_time(layout: TableLayout, notation: Notation, column: int) -> bool:
    """Whether numbers without a telling name are dates, a regular grid or a leading clock."""
    numbers = _sample_numbers(layout, notation, column)
    if np.isnan(numbers).any() or len(numbers) < 2:
        return False
    if (numbers == np.round(numbers)).all() and integer_dates(numbers) is not None:
        return True
    if any(kind != "missing" for kind in layout.kinds[:column]) and layout.header is None:
        return False
    steps = np.diff(numbers)
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    return not layout.names[column] or bool(np.ptp(steps) < 0.01 * np.abs(steps).min())


def _counts_rows(layout: TableLayout, column: int) -> bool:
    """Whether a column is the row numbers that pandas, R and ImageJ write. They are no time."""
    if layout.header is None or plain(layout.names[column]) not in _ROW_NUMBER_NAMES:
        return False
    cells = layout.sample[column]
    return any(cells == [str(row + first) for row in range(len(cells))] for first in (0, 1))


def clock_for(layout: TableLayout, time: int, free: list[int], is_day: bool = False) -> int | None:
    sample = layout.sample[time][0]
    dated = is_day or layout.kinds[time] == "date" or (len(sample) == 8 and sample.isdigit())
    clocks = [column for column in free if layout.kinds[column] == "clock"]
    clocks = [c for c in clocks if c == time + 1 or time_rank(layout.names[c]) is not None]
    return clocks[0] if dated and clocks and ":" not in sample else None


def guess_values(layout: TableLayout, free: list[int], year: int | None) -> list[int]:
    numeric = [column for column in free if layout.kinds[column] == "number"]
    # In a long file, a column that is empty so far may be a series that starts late.
    late = ("missing",) if len(layout.sample[0]) > SAMPLE_ROWS / 2 else ()
    candidates = [
        column
        for column in free
        if layout.kinds[column] in ("number", *late)
        and not _counts_rows(layout, column)
        and not is_track_name(layout.names[column])
        and time_rank(layout.names[column]) is None
        and not (year is not None and _is_decimal_year(layout.sample[column], layout.sample[year]))
    ]
    if not candidates:
        # A column that opens with gaps or mistakes is read, so that its own error is shown.
        candidates = [c for c in free if layout.kinds[c] in ("missing", "text")] or numeric
    names = [plain(layout.names[column]) for column in candidates]
    if len(names) == 1 or (names and names == [f"y{axis + 1}" for axis in range(len(names))]):
        return candidates
    if not candidates:
        raise refusal(
            "no_values",
            "No column of numbers is left among {columns}. Name the columns with {value} and "
            "{time}.",
            columns=_listing(layout, range(len(layout.names))),
        )

    def unlikeliness(column: int) -> tuple[int, bool, bool]:
        cells = set(layout.sample[column])
        return value_rank(layout.names[column]), len(cells) == 1, all(map(str.isdigit, cells))

    commas = (
        layout.header is None
        and len(layout.names) == 2
        and all(map(str.isdigit, layout.sample[-1]))
    )
    raise refusal(
        "several_values",
        "Several columns may hold the values: {columns}. Name one or more with {value}, such as "
        "{likeliest}." + " For one column with decimal commas, pass {comma}." * commas,
        columns=_listing(layout, candidates),
        likeliest=Option("value", layout.key_for(min(candidates, key=unlikeliness))),
    )


def _is_decimal_year(cells: list[str], years: list[str]) -> bool:
    """Whether a column repeats the date, as 2001.04 does for January 2001."""
    return all(re.split("[.,]", cell)[0] == year for cell, year in zip(cells, years, strict=True))


def _listing(layout: TableLayout, columns: Sequence[int]) -> str:
    more = f" and {len(columns) - 12} more" if len(columns) > 12 else ""
    return ", ".join(map(layout.label, columns[:12])) + more
