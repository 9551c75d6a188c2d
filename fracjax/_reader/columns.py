"""Deciding which columns hold the values, the times and the track ids."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from fracjax._core.errors import InputError, unknown
from fracjax._core.faults import Option
from fracjax._reader.advice import caution, refusal
from fracjax._reader.calendar import Parts, find_parts, find_periods, given_parts
from fracjax._reader.layout import TableLayout
from fracjax._reader.names import is_track_name, plain, time_rank, value_rank
from fracjax._reader.numbers import Column, Notation, parse_numbers
from fracjax._reader.rows import SAMPLE_ROWS
from fracjax._reader.times import integer_dates

Key = str | int
"""A column's name, or its position from 0."""

_ROW_NUMBER_NAMES = {"", "index", "idx", "row", "no", "nr", "n", "i", "id", "obs", "unnamed0"}


@dataclass(frozen=True)
class Roles:
    """The positions of the columns in use."""

    values: list[int]
    time: int | None
    clock: int | None
    """Times of day that complete the dates in `time`."""
    id: int | None
    as_frame: bool
    parts: Parts = field(default_factory=dict)
    """The columns of year, month and so on, if the date is spread over several."""
    periods: bool = False
    """Whether `values` are the months or quarters of the year in `time`, and so one series."""

    @property
    def used(self) -> set[int]:
        """Every column with a role."""
        columns = (*self.values, self.time, self.clock, self.id, *self.parts.values())
        return {column for column in columns if column is not None}


def assign_roles(
    layout: TableLayout,
    notation: Notation,
    value: Key | Sequence[Key] | None,
    time: Key | Sequence[Key] | None,
    id: Key | None,
    monthly: bool,
) -> Roles:
    """The columns that the user named, and the evident ones for the roles left open.

    The file may have declared that it is `monthly`, with a year in each row.
    """
    values = [_find(layout, key, "value") for key in listed(value)]
    times = [] if time is False else [_find(layout, key, "time") for key in listed(time)]
    for role, given, found in (("value", value, values), ("time", time, times)):
        if is_list_like(given) and not found:
            cause = "{role} is an empty list. Name at least one column."
            raise refusal("no_column", cause, role=Option(role))
    ids = None if id is None or id is False else _find(layout, id, "id")
    if id is None and [plain(name) for name in layout.names[:2]] == ["path", "time"]:
        ids = None if 0 in (*values, *times) else 0
    taken = [column for column in (*values, *times, ids) if column is not None]
    for column in taken:
        if taken.count(column) > 1:
            raise refusal(
                "two_roles",
                "Column {label} is named twice in {value}, {time} and {id}. Give each column one "
                "role.",
                label=layout.label(column),
            )
    free = [
        column
        for column, kind in enumerate(layout.kinds)
        if column not in taken and (kind != "missing" or layout.names[column])
    ]
    if not values and time is not False and (wide := find_periods(layout, times, free, monthly)):
        year, periods = wide
        return Roles(periods, year, None, ids, as_frame=False, periods=True)
    parts = (
        given_parts(layout, times) if time is not None else find_parts(layout, free, values, ids)
    )
    if parts:
        times = list(parts.values())
    elif time is None and (guess := _guess_time(layout, notation, free, values)) is not None:
        if ids is None:
            _check_commented_time(layout, notation, guess)
        times = [guess]
    clock = _clock_for(layout, times[-1], free, "day" in parts) if times else None
    free = [column for column in free if column not in (*times, clock)]
    as_frame = is_list_like(value)
    if not values:
        values = _guess_values(layout, free, parts.get("year"))
        as_frame = len(values) > 1
    return Roles(values, times[0] if times else None, clock, ids, as_frame, parts)


def listed(items: Any) -> list[Any]:
    """An option that takes nothing, one item or several, as a list."""
    return list(items) if is_list_like(items) else [] if items is None else [items]


def _find(layout: TableLayout, key: Key, role: str) -> int:
    if isinstance(key, bool) or not isinstance(key, str | Integral):
        cause = "{role} takes a column's name or position, not {key!r}."
        raise refusal("no_column", cause, role=Option(role), key=key)
    if isinstance(key, str):
        for names in ([[name] for name in layout.names], layout.other_names):
            for form in (str.strip, lambda name: name.strip().casefold(), plain):
                found = [
                    column
                    for column, options in enumerate(names)
                    if form(key) and form(key) in map(form, options)
                ]
                if len(found) == 1 and not (key.isdigit() and names is layout.other_names):
                    return found[0]
                if len(found) > 1 and not key.isdigit():
                    raise refusal(
                        "same_name",
                        "The columns at positions {positions} are all named {key!r}. Pass a "
                        "position, such as {first}.",
                        positions=", ".join(map(str, found)),
                        key=key,
                        first=Option(role, found[0]),
                    )
        if not re.fullmatch(r"-?\d+", key):
            if not any(layout.names):
                raise refusal(
                    "no_header",
                    "The file has no header with one name for each column, so no column {key!r}. "
                    "Pass {role} a position from 0 to {last}.",
                    key=key,
                    role=Option(role),
                    last=len(layout.names) - 1,
                )
            raise unknown(f"{role} column", key, map(layout.name, range(len(layout.names))))
    width = len(layout.names)
    if not -width <= int(key) < width:
        raise refusal(
            "no_column",
            "There is no column at position {key}. Pass {role} a name, or a position from 0 to "
            "{last}.",
            key=key,
            role=Option(role),
            last=width - 1,
        )
    return int(key) % width


def _guess_time(
    layout: TableLayout, notation: Notation, free: list[int], values: list[int]
) -> int | None:
    ranks = {column: time_rank(layout.names[column]) for column in free}
    dated = [column for column in free if layout.kinds[column] == "date"]
    named = [column for column in free if ranks[column] is not None]
    # A date that never changes, such as the day of an experiment, yields to any other time.
    changing = [
        column
        for column in dated
        if len(set(layout.sample[column])) > 1 or _clock_for(layout, column, free) is not None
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


def _check_commented_time(layout: TableLayout, notation: Notation, column: int) -> None:
    """A word in a comment is too little reason to sort the rows by a later column."""
    if not layout.commented or column == 0 or layout.kinds[column] != "number":
        return
    steps = np.diff(_sample_numbers(layout, notation, column))
    if (steps > 0).any() and (steps < 0).any():
        raise refusal(
            "doubtful_time",
            "The comment on line {line} seems to name column {label} as the time, but its numbers "
            "are not in order. Pass {no_time} to take the rows in file order, or name the column "
            "of times with {time}.",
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


def _clock_for(layout: TableLayout, time: int, free: list[int], is_day: bool = False) -> int | None:
    sample = layout.sample[time][0]
    dated = is_day or layout.kinds[time] == "date" or (len(sample) == 8 and sample.isdigit())
    clocks = [column for column in free if layout.kinds[column] == "clock"]
    clocks = [c for c in clocks if c == time + 1 or time_rank(layout.names[c]) is not None]
    return clocks[0] if dated and clocks and ":" not in sample else None


def _guess_values(layout: TableLayout, free: list[int], year: int | None) -> list[int]:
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
