"""The evident columns of times and of values, where the user names none."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._core.faults import Option
from fracjax._data.dates import integer_dates
from fracjax._data.names import is_time_name, is_track_name, plain, time_rank, words_of
from fracjax._reader.advice import caution, refusal
from fracjax._reader.calendar import with_clock
from fracjax._reader.layout import TableLayout
from fracjax._reader.numbers import Notation, parse_numbers
from fracjax._reader.rows import SAMPLE_ROWS

_ROW_NUMBER_NAMES = {"", "index", "idx", "row", "no", "nr", "n", "i", "id", "obs", "unnamed0"}
_LIKELY_VALUES = (
    "adjclose adjustedclose close closelast settle last p price schluss schlusskurs kurs "
    "positionx x value level average mean"
)
_UNLIKELY_VALUES = re.compile(
    r"vol|volume|volumen|turnover|trades|openint|change|count|n|num|ndays|flags?|quality|status"
    r"|code|id|index|err|error|std|sd|sdev|stdev|se|unc|uncertainty|lat|latitude|lon|longitude"
)


def side_by_side(layout: TableLayout, notation: Notation) -> dict[int, range]:
    """The columns of each table by its time column, if several stand side by side. Else empty.

    A further table shows by a second time column with values between the two, and with either
    the same name (Date, Date.1) or an empty column before it.
    """
    kinds, stems = layout.kinds, [re.sub(r"\d", "", plain(name)) for name in layout.names]
    blanks = [c for c, kind in enumerate(kinds) if kind == "missing" and not layout.names[c]]
    timed = [c for c, kind in enumerate(kinds) if kind == "date" or is_time_name(stems[c])]
    numeric = [c for c, kind in enumerate(kinds) if kind == "number" and c not in timed]
    times = timed[:1]
    for column in timed[1:]:
        last = times[-1]
        alike = stems[column] == stems[last] or any(last < blank < column for blank in blanks)
        if not (alike and kinds[column] == kinds[last] and any(last < c < column for c in numeric)):
            continue
        if kinds[column] == "date" or all(_is_ordered(layout, notation, c) for c in (last, column)):
            times.append(column)
    if len(times) < 2:
        return {}
    times_lead = numeric[-1] > times[-1]
    cuts = [
        next((blank for blank in blanks if left < blank < right), right if times_lead else left + 1)
        for left, right in pairwise(times)
    ]
    tables = [range(start, stop) for start, stop in pairwise([0, *cuts, len(kinds)])]
    complete = all(any(column in table for column in numeric) for table in tables)
    return dict(zip(times, tables, strict=True)) if complete else {}


def guess_time(
    layout: TableLayout, notation: Notation, free: list[int], values: list[int], ids: list[int]
) -> int | None:
    """The column of dates, or else the one named as a time, or else a first one that looks it."""
    if not values and len(free) == 1:
        return None
    dated = [column for column in free if layout.kinds[column] == "date"]
    named = [c for c in free if is_time_name(layout.names[c]) and layout.kinds[c] != "missing"]
    clocks = {c: with_clock(layout, {"whole": c}, free, ids).get("clock") for c in {*dated, *named}}
    # A date that never changes, such as the day of an experiment, yields to any other time.
    candidates = (
        [c for c in dated if len(set(layout.sample[c])) > 1 or clocks[c] is not None]
        or [column for column in named if column not in (*dated, *clocks.values())]
        or dated
        or [column for column in free if layout.kinds[column] == "clock"]
    )
    if not candidates:
        return _unnamed_time(layout, notation, free, values)
    ranks = pd.Series({c: time_rank(layout.names[c]) for c in candidates}, dtype=float).fillna(
        np.inf
    )
    best = ranks.index[ranks == ranks.min()].tolist()
    if len(best) > 1:
        before = [column for column in best if values and column < values[0]]
        own = before[-1] if before and before[-1] - 1 not in best else best[0]
        raise refusal(
            "several_times",
            "Several columns may hold the time: {columns}. Name one, such as {likeliest}, or pass "
            "{no_time} to take the rows in file order.",
            columns=_listing(layout, best),
            likeliest=Option("time", layout.key_for(own)),
        )
    return int(best[0])


def _unnamed_time(
    layout: TableLayout, notation: Notation, free: list[int], values: list[int]
) -> int | None:
    """The first column, if its numbers run like times. A doubtful one draws a warning."""
    free = [c for c in free if not _counts_rows(layout, c) and not is_track_name(layout.names[c])]
    if not free or (not values and len(free) == 1):
        return None
    first, cells = free[0], layout.sample[free[0]]
    if layout.kinds[first] == "number" and first < min(values, default=first + 1):
        if _runs_like_time(layout, notation, first):
            return first
        if values and not layout.names[first] and len(cells) > 1:
            caution(
                "unordered_column",
                "Column {position} has no name and its numbers are not in order, so it was not "
                "taken for the time and the rows stay in file order. Pass {as_time} or {no_time}.",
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
    """Refuse to shuffle the rows on the strength of a word in what may be a title."""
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


def guess_values(layout: TableLayout, free: list[int], year: int | None = None) -> list[int]:
    """The only column of numbers that is left, or all of y1, y2, ... Any other case is an error."""
    free = [c for c in free if layout.kinds[c] != "missing" or layout.names[c]]
    # In a long file, a column that is empty so far may be a series that starts late.
    kinds = ("number", "missing") if len(layout.sample[0]) > SAMPLE_ROWS / 2 else ("number",)
    candidates = [
        column
        for column in free
        if layout.kinds[column] in kinds
        and not _counts_rows(layout, column)
        and not is_track_name(layout.names[column])
        and not is_time_name(layout.names[column])
        and not (year is not None and _is_decimal_year(layout.sample[column], layout.sample[year]))
    ]
    # A column that opens with gaps or mistakes is read, so that its own error is shown.
    candidates = (
        candidates
        or [column for column in free if layout.kinds[column] in ("missing", "text")]
        or [column for column in free if layout.kinds[column] == "number"]
    )
    if not candidates:
        raise refusal(
            "no_values",
            "No column of numbers is left among {columns}. Name the columns with {value} and "
            "{time}.",
            columns=_listing(layout, range(len(layout.names))),
        )
    names = [plain(layout.names[column]) for column in candidates]
    if len(names) == 1 or names == [f"y{axis + 1}" for axis in range(len(names))]:
        return candidates

    def unlikeliness(column: int) -> tuple[int, bool, bool]:
        cells = set(layout.sample[column])
        return _value_rank(layout.names[column]), len(cells) == 1, all(map(str.isdigit, cells))

    cause = (
        "Several columns may hold the values: {columns}. Name one or more with {value}, such as "
        "{likeliest}."
    )
    pairs = map(",".join, zip(*layout.sample, strict=True))
    if layout.header is None and all(re.fullmatch(r"[+-]?\d+,\d+", pair) for pair in pairs):
        cause += " For one column with decimal commas, pass {comma}."
    raise refusal(
        "several_values",
        cause,
        columns=_listing(layout, candidates),
        likeliest=Option("value", layout.key_for(min(candidates, key=unlikeliness))),
    )


def _value_rank(name: str) -> int:
    """How likely `name` is that of the series that a file is about, 0 being the likeliest."""
    likely, words = _LIKELY_VALUES.split(), words_of(name)
    if plain(name) in likely:
        return likely.index(plain(name))
    if any(map(_UNLIKELY_VALUES.fullmatch, words)):
        return 3 * len(likely)
    within = [rank for rank, word in enumerate(likely) if word in words]
    return len(likely) + min(within, default=len(likely))


def _sample_numbers(
    layout: TableLayout, notation: Notation, column: int
) -> Float[np.ndarray, " rows"]:
    """A column's opening numbers, or none if some cell is not a number."""
    try:
        return parse_numbers(pd.Series(layout.sample[column], dtype=object), notation, "time")
    except InputError:
        return np.empty(0)


def _is_ordered(layout: TableLayout, notation: Notation, column: int) -> bool:
    """Whether a column's opening numbers only rise or only fall."""
    numbers = _sample_numbers(layout, notation, column)
    steps = np.diff(numbers[~np.isnan(numbers)])
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def _runs_like_time(layout: TableLayout, notation: Notation, column: int) -> bool:
    """Whether numbers without a telling name are dates, an even grid or an unnamed first column."""
    numbers = _sample_numbers(layout, notation, column)
    if np.isnan(numbers).any() or len(numbers) < 2:
        return False
    if integer_dates(numbers) is not None:
        return True
    if layout.header is None and set(layout.kinds[:column]) - {"missing"}:
        return False
    steps = np.diff(numbers)
    even = bool(np.ptp(steps) < 0.01 * np.abs(steps).min())
    return _is_ordered(layout, notation, column) and (even or not layout.names[column])


def _counts_rows(layout: TableLayout, column: int) -> bool:
    """Whether a column is the row numbers that pandas, R and ImageJ write. They are no time."""
    if layout.header is None or plain(layout.names[column]) not in _ROW_NUMBER_NAMES:
        return False
    cells = layout.sample[column]
    return any(cells == [str(row + first) for row in range(len(cells))] for first in (0, 1))


def _is_decimal_year(cells: list[str], years: list[str]) -> bool:
    """Whether a column repeats the date, as 2001.04 does for January 2001."""
    return all(re.split("[.,]", cell)[0] == year for cell, year in zip(cells, years, strict=True))


def _listing(layout: TableLayout, columns: Sequence[int]) -> str:
    more = f" and {len(columns) - 12} more" if len(columns) > 12 else ""
    return ", ".join(map(layout.label, columns[:12])) + more
