"""`read_series`: from a file to a pandas object in time order."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError, unknown, warn
from fracjax._reader.body import read_body
from fracjax._reader.columns import Key, Roles, assign_roles, listed
from fracjax._reader.dates import ORDERS
from fracjax._reader.layout import Layout, find_layout
from fracjax._reader.numbers import MISSING, Column, Notation, find_notation, parse_numbers
from fracjax._reader.rows import open_rows
from fracjax._reader.source import Source
from fracjax._reader.times import join_clock, parse_times
from fracjax._reader.tracks import check_one_track, parse_ids, repeated_times, track_columns

_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, 9999.0, 99999.0)


def read_series(
    path: Source,
    *,
    value: Key | Sequence[Key] | None = None,
    time: Key | None = None,
    id: Key | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Sequence[str | float] = (),
    repeated: Literal["first", "last", "mean"] | None = None,
    sheet: str | int | None = None,
) -> pd.Series | pd.DataFrame:
    """Read a time series from a CSV, TSV, whitespace or xlsx table as it was saved.

    The encoding, separator, header, notes and the spelling of numbers and dates are found from
    the content. Where a file is ambiguous, the error names the option that settles it.

    Args:
        path: A file name, or a file open in text or binary mode.
        value: The column of values, or a list of columns. A column is a name in any case or a
            position from 0. By default, the only column of numbers, or all of `y1`, `y2`, ...
        time: The column of dates or numeric times. By default it is found by content and name.
            `False` takes the rows in file order, with no time axis.
        id: The column that tells tracks apart. `False` reads all rows as one track.
        date_order: The order of day, month and year in dates such as 01/02/03.
        decimal: The decimal mark, for numbers such as 1,234.
        missing: Further markers of a missing value, such as -999 or "closed".
        repeated: Which value to keep where rows share a time. By default that is an error.
        sheet: The name or position of a workbook's sheet.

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
    extra = {str(marker).strip().lower() for marker in listed(missing)}
    markers = MISSING | extra

    rows = open_rows(path, sheet, decimal)
    wanted = [key for key in (*listed(value), time, id) if isinstance(key, str)]
    layout = find_layout(rows, wanted, markers)
    numeric = compress(layout.sample, [kind == "number" for kind in layout.kinds])
    notation = find_notation((c for cells in numeric for c in cells), rows.delimiter, decimal)
    roles = assign_roles(layout, notation, value, time, id)

    used = {c for c in (*roles.values, roles.time, roles.clock, roles.id) if c is not None}
    suspects = track_columns(layout, used) if roles.id is None and id is not False else []
    body = read_body(rows, layout, used | set(suspects), markers, timed=roles.time is not None)
    check_one_track([body.columns[column] for column in suspects])
    columns, untracked = _with_ids(body.columns, roles.id)

    table = pd.DataFrame({c: _values(columns[c], notation, extra) for c in roles.values})
    count = len(table)
    table = _in_time_order(table, columns, layout, roles, notation, date_order, repeated)
    table.columns = [layout.name(column) for column in roles.values]
    result = table if roles.as_frame else table.iloc[:, 0]
    result.attrs = {
        "value": [layout.name(column) for column in roles.values],
        "time": None if roles.time is None else layout.name(roles.time),
        "id": None if roles.id is None else layout.name(roles.id),
        "sheet": rows.sheet,
        "rows": len(table),
        "missing": int(table.isna().any(axis=1).sum()),
        "merged": count - len(table),
        "untracked": untracked,
        "header_line": layout.header,
        "skipped_lines": [line for line, _ in layout.skipped + body.skipped],
    }
    return result


def _check_choice(option: str, choice: object, known: tuple[str, ...]) -> None:
    if choice is not None and choice not in known:
        raise unknown(option, choice, map(repr, known) if option == "decimal" else known)


def _with_ids(columns: dict[int, Column], id: int | None) -> tuple[dict[int, Column], int]:
    """The rows that belong to a track, and how many do not."""
    if id is None or all(columns[id].cells):
        return columns, 0
    ids = columns[id]
    keep = np.array([bool(cell) for cell in ids.cells])
    if not keep.any():
        raise InputError(f"Column {ids.label} is empty. Name another column with id=.")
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
    values = parse_numbers(
        column, notation, "Correct it, list it in missing=, or name another column with value=."
    )
    codes = pd.to_numeric(pd.Series(list(markers), dtype=object), errors="coerce")
    values[np.isin(values, codes.to_numpy(dtype=float))] = np.nan
    if np.isnan(values).all():
        raise InputError(f"Column {column.label} holds no numbers. Name another with value=.")
    coded = np.isin(values, _CODES)
    others = values[~coded & ~np.isnan(values)]
    if coded.any() and len(others) > 1:
        row, reach = int(coded.argmax()), np.ptp(others)
        if not others.min() - reach <= values[row] <= others.max() + reach:
            warn(
                f"{column.at(row)}, far from the other values. If it marks a missing value, "
                f"pass missing={values[row]:g}."
            )
    return values


def _in_time_order(
    table: pd.DataFrame,
    columns: dict[int, Column],
    layout: Layout,
    roles: Roles,
    notation: Notation,
    date_order: str | None,
    repeated: str | None,
) -> pd.DataFrame:
    """`table` with its index, sorted, and with one row for each time."""
    ids = None if roles.id is None else parse_ids(columns[roles.id]).rename(layout.name(roles.id))
    if roles.time is None:
        if ids is None:
            return table
        warn("The tracks have no time column, so their rows are numbered from 0. Fit with dt=.")
        counts = table.groupby(ids.to_numpy()).cumcount().rename("row")
        return table.set_axis(pd.MultiIndex.from_arrays([ids, counts])).sort_index()

    column = columns[roles.time]
    if roles.clock is not None:
        column = join_clock(column, columns[roles.clock])
    times = parse_times(column, notation, date_order).rename(layout.names[roles.time] or None)
    keys = [times] if ids is None else [ids, times]
    codes = [pd.factorize(key, sort=True)[0] for key in keys]
    order = np.lexsort(codes[::-1])
    fresh = np.r_[True, np.any([np.diff(code[order]) != 0 for code in codes], axis=0)]
    table = table.iloc[order]
    if not fresh.all():
        if repeated is None:
            at = int(fresh.argmin())
            count = int((~fresh).sum())
            raise repeated_times(column, order[at - 1], order[at], count, ids is not None)
        table = table.groupby(fresh.cumsum()).agg(repeated)
    keys = [key[order[fresh]] for key in keys]
    return table.set_axis(keys[0] if ids is None else pd.MultiIndex.from_arrays(keys))
