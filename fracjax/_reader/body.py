"""Collecting the chosen columns from every data row, and accounting for the other rows."""

import re
from typing import NamedTuple

import pandas as pd

from fracjax._core.errors import warn
from fracjax._core.faults import Option
from fracjax._core.limits import check_observations
from fracjax._reader.advice import refusal
from fracjax._reader.cells import cell_at, excerpt, is_comment, kind_of, starts_like_number, tidy
from fracjax._reader.columns import Roles
from fracjax._reader.layout import TableLayout
from fracjax._reader.numbers import MISSING
from fracjax._reader.rows import Rows
from fracjax._reader.text import WHITESPACE

_TOTAL = re.compile(
    r"(?:(?:.+ |sub)?totals?|sum|summe|gesamt|insgesamt|mean|average|mittelwert):?", re.IGNORECASE
)


class Body(NamedTuple):
    """The data rows of a table."""

    cells: pd.DataFrame
    """Text by line number and column position. The usual markers of a missing value are empty."""
    skipped: list[int]
    """The lines of comments, totals, notes below, and rows with neither a time nor a value."""


def read_body(rows: Rows, layout: TableLayout, roles: Roles, more: list[int]) -> Body:
    """The columns that have a role, and `more`, from the first data row to the last."""
    labels = [0] if layout.kinds[0] == "text" and 0 not in roles.time.values() else []
    scan = _scan(rows, layout, sorted({*roles.used, *more, *labels}), timed=bool(roles.time))
    notes = _notes_below(scan, layout, roles)
    cells = scan.cells.iloc[: len(scan.cells) - len(notes)]
    check_observations(len(cells))
    irregular = {line: row for line, row in scan.irregular.items() if line not in notes}
    if roles.periods and len(irregular.get(cells.index[-1], layout.names)) < len(layout.names):
        del irregular[cells.index[-1]]  # The last year is not over.
    _check_widths(irregular, rows, layout, last_used=max(cells.columns))
    left_out = _totals(cells, labels, roles.ids)
    if roles.time:
        # These rows belong to a longer table beside the chosen one.
        empty = (cells[list(roles.used)] == "").all(axis=1)
        left_out += [] if empty.all() else cells.index[empty].tolist()
    elif gaps := [line for line in scan.blank if line < cells.index[-1]]:
        warn(
            f"{len(gaps)} blank line(s), the first on line {gaps[0]}, were read as missing values "
            "because the file has no time column. Delete them if they are not."
        )
        cells = cells.reindex(cells.index.union(gaps), fill_value="")
    return Body(cells.drop(left_out), [*scan.comments, *notes, *left_out])


class _Scan(NamedTuple):
    cells: pd.DataFrame
    irregular: dict[int, list[str]]
    """The whole of each row in `cells` that has the wrong width or may be a note."""
    comments: list[int]
    blank: list[int]


def _scan(rows: Rows, layout: TableLayout, positions: list[int], *, timed: bool) -> _Scan:
    """One pass over the file. Without times, a row of missing values holds a place and is kept."""
    width, key = len(layout.names), layout.key
    columns: dict[int, list[str]] = {position: [] for position in positions}
    irregular: dict[int, list[str]] = {}
    lines, comments, blank = [], [], []
    for line, cells in rows.read():
        if line < layout.start:
            continue
        whole = len(cells) == width
        if whole and cells[key][:1].isdigit() and cells[0][:1] not in "#%/":  # The usual row.
            if " " in cells[key] and width > 1 and not any(cells[key + 1 :]):
                irregular[line] = cells
        elif not cells or (timed and not any(cells)):
            blank.append(line)
            continue
        elif _is_comment_row(cells, layout) or (timed and all(c.lower() in MISSING for c in cells)):
            comments.append(line)
            continue
        else:
            is_gap = not timed and key > 0 and whole and cells[key].lower() in layout.missing
            if not whole or (not is_gap and _is_note(cells, layout)):
                irregular[line] = cells
            cells = cells + [""] * (width - len(cells))
        lines.append(line)
        for position, column in columns.items():
            cell = cells[position]
            column.append("" if cell.lower() in MISSING else cell)
    return _Scan(pd.DataFrame(columns, index=lines, dtype=object), irregular, comments, blank)


def _is_comment_row(cells: list[str], layout: TableLayout) -> bool:
    """Whether a row opens as a comment does, unless that is only the label of a row of data."""
    key = layout.key
    labelled = key and len(cells) == len(layout.names) and kind_of(cells[key]) == layout.kinds[key]
    return is_comment(cells[0]) and not labelled


def _is_note(cells: list[str], layout: TableLayout) -> bool:
    """Whether a row has words, or nothing but words, where data rows have a date or a number."""
    filled = [cell for cell in cells if cell.lower() not in layout.missing]
    cell = cell_at(cells, layout.key)
    if cell.lower() in layout.missing:
        return bool(filled) and all(kind_of(cell) == "text" for cell in filled)
    if kind_of(cell) != "text":
        return False
    is_sentence = len(filled) == 1 and cell.split()[-1].isalpha() and " " in cell
    return is_sentence or not starts_like_number(cell)


def _notes_below(scan: _Scan, layout: TableLayout, roles: Roles) -> set[int]:
    """The lines of the footnotes. One that has numbers may be damaged data, and draws a warning."""
    notes, doubtful = set(), []
    for line in scan.cells.index[:0:-1]:
        cells = scan.irregular.get(line, [])
        if not _is_note(cells, layout) or _is_row_of_a_track(cells, layout, roles):
            break
        notes.add(int(line))
        if len(layout.names) == 1 or any(kind_of(cell) == "number" for cell in cells):
            doubtful.append(line)
    if doubtful:
        others = f", like {len(doubtful) - 1} more" * (len(doubtful) > 1)
        warn(
            f"Line {doubtful[-1]} ({excerpt(scan.irregular[doubtful[-1]])}) was skipped as a note "
            f"below the data{others}. If it is data, correct it."
        )
    return notes


def _is_row_of_a_track(cells: list[str], layout: TableLayout, roles: Roles) -> bool:
    """Whether only its id is in words, as when numbered tracks are followed by named ones."""
    others = set(roles.used) - set(roles.ids)
    return layout.key in roles.ids and all(
        kind_of(cell_at(cells, position)) == layout.kinds[position] for position in others
    )


def _totals(cells: pd.DataFrame, labels: list[int], ids: list[int]) -> list[int]:
    """The lines whose label is a word such as Total. A label that recurs may name a series."""
    totals: dict[int, str] = {}
    for position in dict.fromkeys([*labels, *ids]):
        column = cells[position]
        found = column[column.isin(list(filter(_TOTAL.fullmatch, column.unique())))]
        recurs = found.duplicated(keep=False)
        totals |= found[~recurs].to_dict()
        if recurs.any() and position in ids and len(found) < len(column):
            warn(
                f"The rows labelled {found[recurs].iloc[0]!r}, from line {recurs.idxmax()}, were "
                "read as a track. If they are totals of the other rows, delete them."
            )
    if not 0 < len(totals) < len(cells):
        return []
    warn(
        f"{len(totals)} row(s), the first on line {min(totals)} ({totals[min(totals)]!r}), were "
        "skipped as totals of the other rows. If they are data, give them another label."
    )
    return list(totals)


def _check_widths(
    irregular: dict[int, list[str]], rows: Rows, layout: TableLayout, last_used: int
) -> None:
    """Refuse rows whose cells may have slipped into other columns."""
    width, short = len(layout.names), []
    for line, cells in irregular.items():
        if _is_note(cells, layout) and sum(map(bool, cells)) == 1 < width:
            cause = (
                "{at} interrupts the data. Delete it or start it with #. If it separates tracks, "
                "give each row its track in a column and pass {id}."
            )
        elif any(layout.names) and list(map(tidy, cells[:width])) == layout.names:
            cause = (
                "{at} repeats the header, so another table starts there. Delete it to join them."
            )
        elif rows.sheet is not None:
            continue  # The cells of a sheet cannot slip.
        elif any(cells[width:]):
            cause = (
                "{at} has {count} cells, but the table has {width} columns. Name every column, "
                "and put quotation marks around cells that contain the separator."
            )
        elif len(cells) < width and rows.delimiter == WHITESPACE:
            cause = (
                "{at} has {count} of {width} cells, and spaces do not show which are missing. "
                "Write NA in their place."
            )
        else:
            if len(cells) <= last_used or set(layout.kinds[len(cells) :]) - {"missing"}:
                short.append(line)
            continue
        above = Option("lines", (rows.first, line - 1)) if line > layout.start else None
        raise refusal(
            "irregular_row",
            cause + (" If the table ends above that line, pass {above}." if above else ""),
            at=f"Line {line} ({excerpt(cells)})",
            count=len(cells),
            width=width,
            above=above,
        )
    if short:
        warn(
            f"{len(short)} row(s), the first on line {short[0]}, have fewer cells than the table "
            "has columns. Their last cells were read as missing. Check that the file is whole."
        )
