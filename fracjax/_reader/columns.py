"""Deciding which columns hold the values, the times and the track ids."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from pandas.api.types import is_list_like

from fracjax._core.errors import unknown
from fracjax._core.faults import Option
from fracjax._data.names import plain
from fracjax._reader.advice import refusal
from fracjax._reader.calendar import Parts, find_parts, given_parts
from fracjax._reader.guesses import check_titled_time, clock_for, guess_time, guess_values
from fracjax._reader.layout import TableLayout
from fracjax._reader.numbers import Notation
from fracjax._reader.periods import find_periods

Key = str | int
"""A column's name, or its position from 0."""


@dataclass(frozen=True)
class Accompanied:
    """In place of `value`: the values, named or evident, and then these other columns."""

    value: Sequence[Key] | None
    others: dict[Key, str]
    """The option that names each."""


@dataclass(frozen=True)
class Roles:
    """The positions of the columns in use."""

    values: list[int]
    time: int | None
    clock: int | None
    """Times of day that complete the dates in `time`."""
    ids: list[int]
    as_frame: bool
    parts: Parts = field(default_factory=dict)
    """The columns of year, month and so on, if the date is spread over several."""
    periods: bool = False
    """Whether `values` are the months or quarters of the year in `time`, and so one series."""

    @property
    def used(self) -> set[int]:
        """Every column with a role."""
        columns = (*self.values, self.time, self.clock, *self.ids, *self.parts.values())
        return {column for column in columns if column is not None}


def assign_roles(
    layout: TableLayout,
    notation: Notation,
    value: Key | Sequence[Key] | Accompanied | None,
    time: Key | Sequence[Key] | None,
    id: Key | Sequence[Key] | None,
    monthly: bool,
) -> Roles:
    """The columns that the user named, and the evident ones for the roles left open.

    The file may have declared that it is `monthly`, with a year in each row.
    """
    others = []
    if isinstance(value, Accompanied):
        others = [_find(layout, *named) for named in value.others.items()]
        value = value.value
    values = [_find(layout, key, "value") for key in listed(value)]
    times = [] if time is False else [_find(layout, key, "time") for key in listed(time)]
    ids = [] if id is False else [_find(layout, key, "id") for key in listed(id)]
    for role, given, found in (("value", value, values), ("time", time, times), ("id", id, ids)):
        if is_list_like(given) and not found:
            cause = "{role} is an empty list. Name at least one column."
            raise refusal("no_column", cause, role=Option(role))
    if id is None and [plain(name) for name in layout.names[:2]] == ["path", "time"]:
        ids = [] if 0 in (*values, *times) else [0]
    taken = [*values, *others, *times, *ids]
    for column in taken:
        if taken.count(column) > 1:
            raise refusal(
                "two_roles",
                "Column {label} is named twice. Give each column one role.",
                label=layout.label(column),
            )
    free = [
        column
        for column, kind in enumerate(layout.kinds)
        if column not in taken and (kind != "missing" or layout.names[column])
    ]
    unnamed = not (values or others) and time is not False
    if unnamed and (wide := find_periods(layout, times, free, monthly)):
        year, periods = wide
        return Roles(periods, year, None, ids, as_frame=False, periods=True)
    parts = (
        given_parts(layout, times) if time is not None else find_parts(layout, free, values, ids)
    )
    if parts:
        times = list(parts.values())
    elif time is None and (guess := guess_time(layout, notation, free, values)) is not None:
        if not ids:
            check_titled_time(layout, notation, guess)
        times = [guess]
    clock = clock_for(layout, times[-1], free, "day" in parts) if times else None
    free = [column for column in free if column not in (*times, clock)]
    as_frame = is_list_like(value)
    if not values:
        values = guess_values(layout, free, parts.get("year"))
        as_frame = len(values) > 1
    as_frame |= bool(others)
    return Roles(values + others, times[0] if times else None, clock, ids, as_frame, parts)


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
