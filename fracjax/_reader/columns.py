"""Deciding which columns hold the values, the times and the track ids."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from fracjax._core.errors import InputError, unknown, warn
from fracjax._reader.layout import Layout
from fracjax._reader.names import is_track_name, plain, time_rank
from fracjax._reader.numbers import Column, Notation, parse_numbers
from fracjax._reader.rows import SAMPLE_ROWS
from fracjax._reader.times import integer_dates

Key = str | int
"""A column's name, or its position from 0."""

_ROW_NUMBER_NAMES = {"", "index", "idx", "row", "no", "nr", "n", "i", "id", "obs", "unnamed0"}
_LIKELY_VALUES = ("adjclose", "close", "closelast", "price", "positionx", "x")


@dataclass(frozen=True)
class Roles:
    """The positions of the columns in use."""

    values: list[int]
    time: int | None
    clock: int | None
    """Times of day that complete the dates in `time`."""
    id: int | None
    as_frame: bool


def assign_roles(
    layout: Layout,
    notation: Notation,
    value: Key | Sequence[Key] | None,
    time: Key | None,
    id: Key | None,
) -> Roles:
    """The columns that the user named, and the evident ones for the roles left open."""
    values = [_find(layout, key, "value") for key in listed(value)]
    if value is not None and not values:
        raise InputError("value= is an empty list. Name at least one column.")
    times = None if time is None or time is False else _find(layout, time, "time")
    ids = None if id is None or id is False else _find(layout, id, "id")
    if id is None and [plain(name) for name in layout.names[:2]] == ["path", "time"]:
        ids = None if 0 in (*values, times) else 0
    taken = [column for column in (*values, times, ids) if column is not None]
    for column in taken:
        if taken.count(column) > 1:
            raise InputError(
                f"Column {layout.label(column)} is named twice in value=, time= and id=. "
                "Give each column one role."
            )
    free = [
        column
        for column, kind in enumerate(layout.kinds)
        if column not in taken and (kind != "missing" or layout.names[column])
    ]
    if time is None:
        times = _guess_time(layout, notation, free, values)
    clock = None if times is None else _clock_for(layout, times, free)
    free = [column for column in free if column not in (times, clock)]
    if values:
        return Roles(values, times, clock, ids, as_frame=is_list_like(value))
    values = _guess_values(layout, free)
    return Roles(values, times, clock, ids, as_frame=len(values) > 1)


def listed(items: Any) -> list[Any]:
    """An option that takes nothing, one item or several, as a list."""
    return list(items) if is_list_like(items) else [] if items is None else [items]


def _find(layout: Layout, key: Key, role: str) -> int:
    if isinstance(key, bool) or not isinstance(key, str | Integral):
        raise InputError(f"{role}= takes a column's name or position, not {key!r}.")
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
                    raise InputError(
                        f"The columns at positions {', '.join(map(str, found))} are all named "
                        f"{key!r}. Pass a position as {role}=."
                    )
        if not re.fullmatch(r"-?\d+", key):
            if not any(layout.names):
                raise InputError(
                    f"The file has no header, so no column {key!r}. Pass {role}= a position from "
                    f"0 to {len(layout.names) - 1}."
                )
            raise unknown(f"{role} column", key, map(layout.name, range(len(layout.names))))
    width = len(layout.names)
    if not -width <= int(key) < width:
        raise InputError(
            f"There is no column at position {key}. Pass {role}= a name, or a position from 0 to "
            f"{width - 1}."
        )
    return int(key) % width


def _guess_time(
    layout: Layout, notation: Notation, free: list[int], values: list[int]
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
            raise InputError(
                f"Several columns may hold the time: {_listing(layout, best)}. Name one with "
                "time=, or pass time=False to take the rows in file order."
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
    if values and layout.kinds[first] == "number" and not layout.names[first]:
        warn(
            f"Column {first} has no name and its numbers are not in order, so it was not taken "
            f"for the time and the rows stay in file order. Pass time={first} or time=False."
        )
    if layout.kinds[first] == "text" and all(re.search(r"\d.*\W.*\d", cell) for cell in cells):
        warn(
            f"Column {layout.label(first)} holds values such as {cells[0]!r}, which are not dates "
            "in a known spelling, so the rows stay in file order. Write dates like 2024-01-31, "
            "or pass time=False."
        )
    return None


def _runs_like_time(layout: Layout, notation: Notation, column: int) -> bool:
    """Whether numbers without a telling name are dates, a regular grid or a leading clock."""
    cells = layout.sample[column]
    try:
        numbers = parse_numbers(Column("", cells, np.arange(len(cells))), notation, "")
    except InputError:
        return False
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


def _counts_rows(layout: Layout, column: int) -> bool:
    """Whether a column is the row numbers that pandas, R and ImageJ write. They are no time."""
    if layout.header is None or plain(layout.names[column]) not in _ROW_NUMBER_NAMES:
        return False
    cells = layout.sample[column]
    return any(cells == [str(row + first) for row in range(len(cells))] for first in (0, 1))


def _clock_for(layout: Layout, time: int, free: list[int]) -> int | None:
    sample = layout.sample[time][0]
    dated = layout.kinds[time] == "date" or (len(sample) == 8 and sample.isdigit())
    clocks = [column for column in free if layout.kinds[column] == "clock"]
    clocks = [c for c in clocks if c == time + 1 or time_rank(layout.names[c]) is not None]
    return clocks[0] if dated and clocks and ":" not in sample else None


def _guess_values(layout: Layout, free: list[int]) -> list[int]:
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
    ]
    if not candidates:
        # A column that opens with gaps or mistakes is read, so that its own error is shown.
        candidates = [c for c in free if layout.kinds[c] in ("missing", "text")] or numeric
    names = [plain(layout.names[column]) for column in candidates]
    if len(names) == 1 or (names and names == [f"y{axis + 1}" for axis in range(len(names))]):
        return candidates
    if not candidates:
        raise InputError(
            f"No column of numbers is left among {_listing(layout, range(len(layout.names)))}. "
            "Name the columns with value= and time=."
        )
    likely = [candidates[names.index(name)] for name in _LIKELY_VALUES if name in names]
    example = layout.label((likely or candidates[-1:])[0])
    commas = layout.header is None and all(map(str.isdigit, layout.sample[-1]))
    raise InputError(
        f"Several columns may hold the values: {_listing(layout, candidates)}. Name one or more "
        f"with value=, such as value={example}."
        + (" For one column with decimal commas, pass decimal=','." if commas else "")
    )


def _listing(layout: Layout, columns: Sequence[int]) -> str:
    more = f" and {len(columns) - 12} more" if len(columns) > 12 else ""
    return ", ".join(map(layout.label, columns[:12])) + more
