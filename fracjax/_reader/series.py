"""`read_series`: from a file to a pandas object in time order."""

from collections.abc import Sequence
from itertools import chain
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError, unknown, warn
from fracjax._core.faults import Option, Phrase
from fracjax._data.dates import ORDERS
from fracjax._reader.advice import caution, cell_in_words, fault, refusal
from fracjax._reader.body import read_body
from fracjax._reader.columns import Accompanied, Key, Roles, assign_roles, listed
from fracjax._reader.layout import TableLayout, find_layout
from fracjax._reader.numbers import MISSING, Notation, find_notation, parse_numbers
from fracjax._reader.rows import Lines, open_rows
from fracjax._reader.source import Source
from fracjax._reader.tables import FirstTable
from fracjax._reader.times import as_written, parse_times
from fracjax._reader.tracks import check_one_track, parse_ids, track_columns, tracked_rows

_NINES = (999.9, 999.99, 9999.0, 9999.9, 99999.0)
_CODES = (-99.0, -99.9, -99.99, -999.0, *_NINES, *(-code for code in _NINES))
"""Numbers that often stand for a missing value."""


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
    """Read a time series, or many tracks, from a table as it was saved.

    The file may be text with any usual separator, an .xlsx, .xls or .ods workbook, or Parquet, and
    it may be packed with gzip or zip. The encoding, the header, titles and footnotes, and the
    spelling of numbers and dates are found from the content. Where a file is ambiguous, the error
    names the option that settles it.

    A column is given by its name, in any case, or by its position from 0.

    Args:
        path: A file name, or a file that is open in text or binary mode.
        value: The column of values, or a list of columns, such as `["x", "y"]`. By default it is
            the only column of numbers, or all of `y1`, `y2`, ...
        time: The column of dates, times or frame numbers. By default it is found by content and
            name. A list gives the columns of year, month, day, hour and so on, or of a date and
            its time of day. `False` takes the rows in file order, with no time axis.
        id: The column that tells tracks apart, or a list such as `["cell", "track"]` if that takes
            several. `False` reads all rows as one track, even if a column looks like an id.
        date_order: The order of day, month and year in dates such as 01/02/03. By default it is
            the one order that fits every row.
        decimal: The decimal mark, for numbers such as 1,234. By default the file must show it.
        missing: Further markers of a missing value, such as -999 or "closed". Empty cells and
            markers such as NA, NaN, null and #N/A always are.
        repeated: Which value to keep where rows share a time. By default that is an error.
        sheet: The name or position of a workbook's sheet, or of a file in a zip archive. By
            default it is the only one with data.
        lines: The first and last line of the table, header included, counted from 1. The last
            may be `None`. All other lines are ignored.

    Returns:
        A float Series, or a DataFrame if `value` is a list, in time order and with NaN for missing
        values. `fit` takes it as it is. The index holds dates or numbers, and for tracks it has the
        levels of `id` followed by the time. It is a `RangeIndex` if the file has no time, and
        `fit` then needs `dt`. `.attrs` records which columns were read and which lines skipped.

    Raises:
        InputError: If the file is unreadable, ambiguous or past the size limits.

    Warns:
        DataWarning: If something that may be data was left out, such as a total or a second table.

    Example:
        >>> import io
        >>> import fracjax as fj
        >>> text = "Date;Close\\n14.03.2024;1.012,5\\n13.03.2024;998,25\\n"
        >>> prices = fj.read_series(io.StringIO(text))
        >>> prices.tolist(), str(prices.index[0].date())
        ([998.25, 1012.5], '2024-03-13')
        >>> text = "track,frame,x,y\\n7,0,1.5,2.0\\n7,2,1.9,2.2\\n8,0,5.0,3.1\\n"
        >>> fj.read_series(io.StringIO(text), value=["x", "y"], id="track").index.tolist()
        [(7, 0), (7, 2), (8, 0)]
    """
    _check_choice("date_order", date_order, ORDERS)
    _check_choice("decimal", decimal, (".", ","))
    _check_choice("repeated", repeated, ("first", "last", "mean"))
    _check_lines(lines)
    others: dict[Key, str] = {}
    if isinstance(value, Accompanied):
        value, others = value.value, value.others

    source = FirstTable(open_rows(path, sheet, decimal, lines))
    markers = {str(marker).strip().lower() for marker in (*listed(missing), *listed(source.code))}
    keys = [*listed(value), *others, *listed(time), *listed(id)]
    wanted = [key for key in keys if isinstance(key, str)]
    layout = find_layout(source.rows, wanted, MISSING | markers)
    numeric = [layout.sample[c] for c, kind in enumerate(layout.kinds) if kind == "number"]
    notation = find_notation(chain.from_iterable(numeric), source.rows.delimiter, decimal)
    roles = assign_roles(
        layout, notation, value=value, others=others, time=time, id=id, monthly=source.monthly
    )

    suspects = [] if roles.ids or id is False else track_columns(layout, roles.used)
    body = read_body(source.rows, layout, roles, [*suspects, *roles.own_times.values()])
    source.announce_next()
    check_one_track(body.cells, layout, suspects)
    _check_own_times(body.cells, layout, roles, chosen=time is not None)
    cells = tracked_rows(body.cells, layout, roles.ids)

    table, time_parts = _converted(cells, layout, roles, notation, markers, date_order)
    ordered = _in_time_order(table, time_parts, repeated)
    result = ordered if roles.as_frame else ordered.iloc[:, 0]
    ids = [layout.name(column) for column in roles.ids]
    result.attrs = {
        "value": ordered.columns.tolist(),
        "time": _time_name(layout, roles),
        "id": ids if len(ids) > 1 else next(iter(ids), None),
        "sheet": source.rows.sheet,
        "rows": len(ordered),
        "missing": int(ordered.isna().any(axis=1).sum()),
        "merged": len(table) - len(ordered),
        "untracked": len(body.cells) - len(cells),
        "header_line": layout.header,
        "skipped_lines": sorted({*layout.skipped, *body.skipped, *source.skipped}),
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


def _check_own_times(
    cells: pd.DataFrame, layout: TableLayout, roles: Roles, *, chosen: bool
) -> None:
    """Object to values under the times of another table: mildly, if the user has `chosen` those."""
    for column, own in roles.own_times.items():
        used = next(iter(roles.time.values()))
        if ((cells[own] != cells[used]) & (cells[column] != "")).any():
            message = fault(
                "other_times",
                "The file has tables side by side. Column {label} has its times at position {own}, "
                "and they differ from those at position {used}. Read one table at a time, such as "
                "with {alone} and {own_time}.",
                label=layout.label(column),
                own=own,
                used=used,
                alone=Option("value", layout.key_for(column)),
                own_time=Option("time", own),
            )
            if not chosen:
                raise InputError(message)
            warn(message)


def _converted(
    cells: pd.DataFrame,
    layout: TableLayout,
    roles: Roles,
    notation: Notation,
    markers: set[str],
    date_order: str | None,
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The values under their ids and times, in file order, and the text of the times' parts."""
    names = [layout.name(column) for column in roles.values]
    values = [cells[column].rename(layout.label(column)) for column in roles.values]
    periods = {}
    if roles.periods:  # Each row becomes one row for each of its months or quarters.
        names, count = [f"{names[0]} to {names[-1]}"], len(values)
        months = [str(month) for month in range(1, 13, 12 // count)] * len(cells)
        stacked = cells[roles.values].to_numpy().ravel()
        cells = cells.loc[cells.index.repeat(count)]
        values = [pd.Series(stacked, cells.index, object, repr(names[0]))]
        periods = {"month": pd.Series(months, cells.index, object, "month")}
    parts = {part: cells[c].rename(layout.label(c)) for part, c in roles.time.items()} | periods

    levels = [parse_ids(cells[column]).rename(layout.name(column)) for column in roles.ids]
    if parts:
        whole = set(parts) <= {"whole", "clock"}
        name = layout.names[roles.time["whole"]] or None if whole else "date"
        levels.append(parse_times(parts, notation, date_order).rename(name))
    elif levels:
        cause = "The tracks have no time column, so their rows are numbered from 0. Fit with {dt}."
        caution("untimed_tracks", cause, dt=Option("dt"))
        rows = cells.groupby([level.to_numpy() for level in levels]).cumcount()
        levels.append(pd.Index(rows, name="row"))
    index = pd.MultiIndex.from_arrays(levels) if roles.ids else next(iter(levels), None)
    numbers = np.column_stack([_values(column, notation, markers) for column in values])
    return pd.DataFrame(numbers, index=index, columns=names), parts


def _values(column: pd.Series, notation: Notation, markers: set[str]) -> Float[np.ndarray, " rows"]:
    """A column of values, with NaN for the user's `markers`, whether as text or as numbers."""
    if markers:
        column = column.mask(np.array([cell.lower() in markers for cell in column.tolist()]), "")
    values = parse_numbers(column, notation, "value")
    codes = pd.to_numeric(pd.Series(list(markers), dtype=object), errors="coerce")
    values[np.isin(values, codes.to_numpy(dtype=float))] = np.nan
    if np.isnan(values).all():
        cause = "Column {label} holds no numbers. Name another with {value}."
        raise refusal("empty_column", cause, label=column.name)
    coded = np.isin(values, _CODES)
    others = values[~coded & ~np.isnan(values)]
    if coded.any() and len(others) > 1:
        code, reach = float(values[coded][0]), np.ptp(others)
        if not others.min() - reach <= code <= others.max() + reach:
            caution(
                "missing_code",
                "{at}, far from the other values. If it marks a missing value, pass {code}.",
                at=cell_in_words(column, coded.argmax()),
                code=Option("missing", int(code) if code.is_integer() else code),
            )
    return values


def _in_time_order(
    table: pd.DataFrame, parts: dict[str, pd.Series], repeated: str | None
) -> pd.DataFrame:
    """The table sorted by id and time, with one row for each."""
    levels, again = list(range(table.index.nlevels)), table.index.duplicated()
    if not again.any():
        return table.sort_index(kind="stable")
    if repeated is not None:
        return table.groupby(level=levels).agg(repeated)
    second, written = int(again.argmax()), as_written(parts)
    cause = "{at}, the same time as line {line}"
    if len(levels) > 1:
        cause += (
            " of the same track ({count:,} repeated in all). If the tracks are numbered anew in "
            "each cell, give {id} both columns."
        )
    else:
        cause += (
            " ({count:,} repeated in all). If the file holds several tracks, name their column "
            "with {id}."
        )
    raise refusal(
        "repeated_times",
        cause + " To keep one value for each time, pass {first}, {others}.",
        at=cell_in_words(written, second),
        line=written.index[table.index.isin([table.index[second]]).argmax()],
        count=int(again.sum()),
        first=Option("repeated", "first"),
        others=Phrase("'last' or 'mean'", "last or mean"),
    )


def _time_name(layout: TableLayout, roles: Roles) -> Key | None:
    names = [layout.name(column) for part, column in roles.time.items() if part != "clock"]
    return ", ".join(map(str, names)) if len(names) > 1 else next(iter(names), None)
