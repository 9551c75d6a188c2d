"""`read_series`: from a file to a pandas object in time order."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import unknown, warn
from fracjax._core.faults import Option
from fracjax._data.dates import ORDERS
from fracjax._reader.advice import caution, refusal
from fracjax._reader.body import read_body
from fracjax._reader.calendar import join_parts
from fracjax._reader.columns import Key, Roles, assign_roles, listed
from fracjax._reader.layout import TableLayout, find_layout
from fracjax._reader.numbers import MISSING, Column, Notation, find_notation, parse_numbers
from fracjax._reader.periods import stack_periods
from fracjax._reader.rows import Lines, open_rows
from fracjax._reader.source import Source
from fracjax._reader.tables import FirstTable
from fracjax._reader.times import join_clock, parse_times
from fracjax._reader.tracks import check_one_track, parse_ids, repeated_times, track_columns

_NINES = (999.9, 999.99, 9999.0, 9999.9, 99999.0)
_CODES = (-99.0, -99.9, -99.99, -999.0, *_NINES, *(-code for code in _NINES))


def read_series(
    path: Source,
    *,
    value: Key | Sequence[Key] | None = None,
    time: Key | Sequence[Key] | None = None,
    id: Key | Sequence[Key] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Sequence[str | float] = (),
    repeated: Literal["first", "last", "mean"] | None = None,
    sheet: str | int | None = None,
    lines: Lines | None = None,
) -> pd.Series | pd.DataFrame:
    """Read a time series from a table as it was saved: text, a workbook or Parquet, perhaps packed.

    The encoding, separator, header, notes and the spelling of numbers and dates are found from
    the content. Where a file is ambiguous, the error names the option that settles it.

    Args:
        path: A file name, or a file open in text or binary mode.
        value: The column of values, or a list of columns. A column is a name in any case or a
            position from 0. By default, the only column of numbers, or all of `y1`, `y2`, ...
        time: The column of dates or numeric times. By default it is found by content and name.
            A list gives the columns of year, month, day, hour and so on. `False` takes the rows
            in file order, with no time axis.
        id: The column that tells tracks apart, or a list such as `["cell", "track"]`.
            `False` reads all rows as one track.
        date_order: The order of day, month and year in dates such as 01/02/03.
        decimal: The decimal mark, for numbers such as 1,234.
        missing: Further markers of a missing value, such as -999 or "closed".
        repeated: Which value to keep where rows share a time. By default that is an error.
        sheet: The name or position of a workbook's sheet, or of a file in a zip archive.
        lines: The first and last line of the table, header included, counted from 1. The last
            may be `None`. All other lines are ignored.

    Returns:
        A float Series, or a DataFrame for several `value` columns, in time order and with NaN
        for missing values. The index holds dates or numbers, or `(id, time)` for tracks. It is a
        `RangeIndex` if the file has no time. `.attrs` records what was read and what was skipped.

    Raises:
        InputError: If the file is unreadable, ambiguous or past the size limit.

    Example:
        >>> import io
        >>> import fracjax as fj
        >>> text = "Date;Close\\n14.03.2024;1.012,5\\n13.03.2024;998,25\\n"
        >>> prices = fj.read_series(io.StringIO(text))
        >>> prices.tolist(), str(prices.index[0].date())
        ([998.25, 1012.5], '2024-03-13')
    """
    _check_choice("date_order", date_order, ORDERS)
    _check_choice("decimal", decimal, (".", ","))
    _check_choice("repeated", repeated, ("first", "last", "mean"))
    _check_lines(lines)
    source = FirstTable(open_rows(path, sheet, decimal, lines))
    rows = source.rows
    extra = {str(marker).strip().lower() for marker in (*listed(missing), *listed(source.code))}
    markers = MISSING | extra

    wanted = [key for key in (*listed(value), *listed(time), *listed(id)) if isinstance(key, str)]
    layout = find_layout(rows, wanted, markers)
    numeric = compress(layout.sample, [kind == "number" for kind in layout.kinds])
    notation = find_notation((c for cells in numeric for c in cells), rows.delimiter, decimal)
    roles = assign_roles(layout, notation, value, time, id, source.monthly)

    suspects = track_columns(layout, roles.used) if not roles.ids and id is not False else []
    timed = roles.time is not None
    body = read_body(rows, layout, roles.used | set(suspects), markers, timed, roles.periods)
    source.announce_next()
    check_one_track(layout, {column: body.columns[column] for column in suspects})
    columns, untracked = body.columns, 0
    for position in roles.ids:
        columns, dropped = _with_ids(columns, position)
        untracked += dropped
    id_names = [layout.name(column) for column in roles.ids]

    times = None
    names = [layout.name(column) for column in roles.values]
    if roles.periods and roles.time is not None:
        times, columns = stack_periods(columns, roles.time, roles.values)
        roles, names = replace(roles, values=roles.values[:1]), [f"{names[0]} to {names[-1]}"]
    elif roles.time is not None:
        times, columns[roles.time] = _times(columns, roles, notation, date_order)
    table = pd.DataFrame({c: _values(columns[c], notation, extra) for c in roles.values})
    count = len(table)
    table = _in_time_order(table, times, columns, layout, roles, repeated)
    table.columns = names
    result = table if roles.as_frame else table.iloc[:, 0]
    result.attrs = {
        "value": names,
        "time": _time_name(layout, roles),
        "id": id_names if len(id_names) > 1 else id_names[0] if id_names else None,
        "sheet": rows.sheet,
        "rows": len(table),
        "missing": int(table.isna().any(axis=1).sum()),
        "merged": count - len(table),
        "untracked": untracked,
        "header_line": layout.header,
        "skipped_lines": sorted(
            {line for line, _ in layout.skipped + body.skipped} | source.skipped
        ),
    }
    return result


def _check_choice(option: str, choice: object, known: tuple[str, ...]) -> None:
    if choice is not None and choice not in known:
        raise unknown(option, choice, map(repr, known) if option == "decimal" else known)


def _check_lines(lines: object) -> None:
    match lines:
        case None:
            return
        case (Integral() as first, Integral() | None as last):
            if 1 <= int(first) <= int(first if last is None else last) < 2**62:
                return
    raise refusal(
        "bad_lines",
        "{lines} takes the first and the last line of the table, counted from 1, such as "
        "{example}, not {given!r}.",
        example=Option("lines", (5, 120)),
        given=lines,
    )


def _time_name(layout: TableLayout, roles: Roles) -> str | int | None:
    if roles.parts:
        return ", ".join(str(layout.name(column)) for column in roles.parts.values())
    return None if roles.time is None else layout.name(roles.time)


def _with_ids(columns: dict[int, Column], id: int) -> tuple[dict[int, Column], int]:
    """The rows that belong to a track, and how many do not."""
    if all(columns[id].cells):
        return columns, 0
    ids = columns[id]
    keep = np.array([bool(cell) for cell in ids.cells])
    if not keep.any():
        cause = "Column {label} is empty. Name another column with {id}."
        raise refusal("empty_column", cause, label=ids.label)
    count = int((~keep).sum())
    warn(
        f"{count:,} row(s), the first on line {ids.lines[keep.argmin()]}, have no track in "
        f"column {ids.label} and were left out."
    )
    return {
        position: replace(column, cells=list(compress(column.cells, keep)), lines=ids.lines[keep])
        for position, column in columns.items()
    }, count


def _values(column: Column, notation: Notation, markers: set[str]) -> Float[np.ndarray, " rows"]:
    if markers:
        column = replace(column, cells=["" if c.lower() in markers else c for c in column.cells])
    values = parse_numbers(column, notation, "value")
    codes = pd.to_numeric(pd.Series(list(markers), dtype=object), errors="coerce")
    values[np.isin(values, codes.to_numpy(dtype=float))] = np.nan
    if np.isnan(values).all():
        cause = "Column {label} holds no numbers. Name another with {value}."
        raise refusal("empty_column", cause, label=column.label)
    coded = np.isin(values, _CODES)
    others = values[~coded & ~np.isnan(values)]
    if coded.any() and len(others) > 1:
        row, reach = int(coded.argmax()), np.ptp(others)
        if not others.min() - reach <= values[row] <= others.max() + reach:
            caution(
                "missing_code",
                "{at}, far from the other values. If it marks a missing value, pass {code}.",
                at=column.at(row),
                code=Option(
                    "missing", int(values[row]) if values[row] % 1 == 0 else float(values[row])
                ),
            )
    return values


def _times(
    columns: dict[int, Column], roles: Roles, notation: Notation, date_order: str | None
) -> tuple[pd.Index, Column]:
    """The time of each row, and its text for messages."""
    assert roles.time is not None
    column, clock = columns[roles.time], None if roles.clock is None else columns[roles.clock]
    if roles.parts:
        parts = {part: columns[position] for part, position in roles.parts.items()}
        return join_parts(parts, clock, notation, date_order)
    if clock is not None:
        column = join_clock(column, clock)
    return parse_times(column, notation, date_order), column


def _in_time_order(
    table: pd.DataFrame,
    times: pd.Index | None,
    columns: dict[int, Column],
    layout: TableLayout,
    roles: Roles,
    repeated: str | None,
) -> pd.DataFrame:
    """`table` with its index, sorted, and with one row for each time."""
    ids = [parse_ids(columns[column]).rename(layout.name(column)) for column in roles.ids]
    if times is None or roles.time is None:
        if not ids:
            return table
        cause = "The tracks have no time column, so their rows are numbered from 0. Fit with {dt}."
        caution("untimed_tracks", cause, dt=Option("dt"))
        counts = table.groupby([level.to_numpy() for level in ids]).cumcount().rename("row")
        return table.set_axis(pd.MultiIndex.from_arrays([*ids, counts])).sort_index()

    column = columns[roles.time]
    times = times.rename(
        "date" if roles.parts or roles.periods else layout.names[roles.time] or None
    )
    keys = [*ids, times]
    codes = [pd.factorize(key, sort=True)[0] for key in keys]
    order = np.lexsort(codes[::-1])
    fresh = np.r_[True, np.any([np.diff(code[order]) != 0 for code in codes], axis=0)]
    table = table.iloc[order]
    if not fresh.all():
        if repeated is None:
            at = int(fresh.argmin())
            count = int((~fresh).sum())
            raise repeated_times(column, order[at - 1], order[at], count, bool(ids))
        table = table.groupby(fresh.cumsum()).agg(repeated)
    keys = [key[order[fresh]] for key in keys]
    return table.set_axis(pd.MultiIndex.from_arrays(keys) if ids else keys[0])
