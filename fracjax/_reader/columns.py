"""Deciding which columns hold the values, the times and the track ids."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import cast

from pandas.api.types import is_list_like

from fracjax._core.errors import unknown
from fracjax._core.faults import Option
from fracjax._data.names import plain
from fracjax._reader.advice import refusal
from fracjax._reader.calendar import Parts, find_parts, find_periods, given_parts, with_clock
from fracjax._reader.guesses import check_titled_time, guess_time, guess_values, side_by_side
from fracjax._reader.layout import TableLayout
from fracjax._reader.numbers import Notation

Key = str | int
"""A column's name, or its position from 0."""
Keys = Key | Sequence[Key] | None


@dataclass(frozen=True)
class Accompanied:
    """In place of `value`: the values, named or evident, and then these other columns."""

    value: Sequence[Key] | None
    others: dict[Key, str]
    """The option that names each, for messages."""


@dataclass(frozen=True)
class Roles:
    """The positions of the columns in use."""

    values: list[int]
    time: Parts
    """Empty if the rows have no times."""
    ids: list[int]
    as_frame: bool = False
    periods: bool = False
    """Whether `values` are the months or quarters of each row's year, and so one series."""
    own_times: dict[int, int] = field(default_factory=dict)
    """For a value that lies in another table than `time`, the time column of its own table."""

    @property
    def used(self) -> set[int]:
        """Every column with a role."""
        return {*self.values, *self.time.values(), *self.ids}


def listed(items: object) -> list[object]:
    """An option that takes nothing, one item or several, as a list."""
    if is_list_like(items):
        return list(cast(Iterable[object], items))
    return [] if items is None else [items]


def assign_roles(
    layout: TableLayout,
    notation: Notation,
    *,
    value: Keys,
    others: dict[Key, str],
    time: Keys,
    id: Keys,
    monthly: bool,
) -> Roles:
    """The columns that the user named, and the evident ones for the roles left open.

    The `others` are read after the values. The file may have declared that it is `monthly`, with
    a year in each row.
    """
    everywhere = range(len(layout.names))
    values = _find_all(layout, value, "value", everywhere)
    beside = [_find(layout, key, role, everywhere) for key, role in others.items()]
    tables = {} if time is False else side_by_side(layout, notation)
    if tables and not values:
        taken = [*tables, *beside]
        values = guess_values(layout, [column for column in everywhere if column not in taken])
    within = next((table for table in tables.values() if values[0] in table), everywhere)
    times = [] if time is False else _find_all(layout, time, "time", within)
    ids = [] if id is False else _find_all(layout, id, "id", within)
    taken = [*values, *beside, *times, *ids]
    if id is None and list(map(plain, layout.names[:2])) == ["path", "time"] and 0 not in taken:
        ids, taken = [0], [*taken, 0]  # As `fracjax simulate` writes them.
    if twice := [column for column in taken if taken.count(column) > 1]:
        cause = "Column {label} is named twice. Give each column one role."
        raise refusal("two_roles", cause, label=layout.label(twice[0]))
    free = [
        column
        for column in within
        if column not in taken and (layout.kinds[column] != "missing" or layout.names[column])
    ]

    may_be_wide = not (values or beside) and time is not False
    if may_be_wide and (wide := find_periods(layout, times, free, monthly=monthly)):
        year, periods = wide
        return Roles(periods, {"year": year}, ids, periods=True)

    parts = find_parts(layout, free, values, ids) if time is None else given_parts(layout, times)
    if time is None and not parts:
        guess = guess_time(layout, notation, free, values, ids)
        if guess is not None and not ids:
            check_titled_time(layout, notation, guess)
        parts = {} if guess is None else {"whole": guess}
    parts = with_clock(layout, parts, free, ids, guessed=time is None)

    as_frame = is_list_like(value) or bool(beside)
    if not values:
        left = [column for column in free if column not in parts.values()]
        values = guess_values(layout, left, parts.get("year"))
    own_times = {
        column: own
        for own, table in tables.items()
        for column in (*values, *beside)
        if column in table and parts and not set(parts.values()) & set(table)
    }
    return Roles(values + beside, parts, ids, as_frame or len(values) > 1, own_times=own_times)


def _find_all(layout: TableLayout, keys: Keys, role: str, nearby: range) -> list[int]:
    if is_list_like(keys) and not listed(keys):
        cause = "{role} is an empty list. Name at least one column."
        raise refusal("no_column", cause, role=Option(role))
    return [_find(layout, key, role, nearby) for key in listed(keys)]


def _find(layout: TableLayout, key: object, role: str, nearby: range) -> int:
    """The position of a column. Of several with the same name, one that is `nearby` is meant."""
    option, width = Option(role), len(layout.names)
    if isinstance(key, bool) or not isinstance(key, str | Integral):
        cause = "{role} takes a column's name or position, not {key!r}."
        raise refusal("no_column", cause, role=option, key=key)
    found = _named(layout, key) if isinstance(key, str) else []
    found = [column for column in found if column in nearby] or found
    if len(found) == 1:
        return found[0]
    if re.fullmatch(r"-?\d+", str(key)):
        if -width <= int(key) < width:
            return int(key) % width
        cause = "There is no column at position {key}. Give {role} a name, or 0 to {last}."
    elif found:
        raise refusal(
            "same_name",
            "The columns at positions {positions} are all named {key!r}. Choose one, such as "
            "{first}.",
            positions=", ".join(map(str, found)),
            key=key,
            first=Option(role, layout.key_for(found[0])),
        )
    elif any(layout.names):
        raise unknown(f"{role} column", key, map(layout.name, range(width)))
    else:
        cause = (
            "The file has no header with one name for each column, so no column {key!r}. "
            "Pass {role} a position from 0 to {last}."
        )
    raise refusal("no_column", cause, key=key, role=option, last=width - 1)


def _named(layout: TableLayout, name: str) -> list[int]:
    """The columns of this name: exactly, or else in any case, or else without units and spaces.

    The header's other rows count only if its names do not match, and never for a number.
    """
    own = [[own] for own in layout.names]
    for names in [own] if name.isdigit() else [own, layout.other_names]:
        for form in (str.strip, lambda text: text.strip().casefold(), plain):
            found = [column for column, each in enumerate(names) if form(name) in map(form, each)]
            if found and form(name):
                return found
    return []
