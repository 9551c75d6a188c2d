"""Collecting the chosen columns from every data row, and accounting for the other rows."""

from dataclasses import dataclass

import numpy as np

from fracjax._core.errors import warn
from fracjax._core.faults import Option
from fracjax._core.limits import check_observations
from fracjax._reader.advice import refusal
from fracjax._reader.cells import Row, excerpt, is_comment, kind_of
from fracjax._reader.layout import TableLayout, starts_like_number
from fracjax._reader.numbers import MISSING, Column
from fracjax._reader.rows import Rows
from fracjax._reader.text import WHITESPACE

_STOP = " If the table ends above that line, pass {above}."


@dataclass(frozen=True)
class Body:
    """The data rows of a table."""

    columns: dict[int, Column]
    """By position. The usual markers of a missing value are replaced by empty cells."""
    skipped: list[Row]
    """Comments among the data, rows with neither a time nor a value, and notes below."""


def read_body(
    rows: Rows,
    layout: TableLayout,
    positions: set[int],
    missing: frozenset[str],
    timed: bool,
    open_ended: bool,
) -> Body:
    """The columns at `positions`. Unless the rows are `timed`, an empty one is a missing value.

    The last row of an `open_ended` table may stop early, as a year that is not over does.
    """
    width, key = len(layout.names), layout.key
    cells_of: dict[int, list[str]] = {position: [] for position in positions}
    lines: list[int] = []
    skipped: list[Row] = []
    blank: list[int] = []
    unusual: dict[int, list[str]] = {}
    for line, cells in rows.read():
        if line < layout.start:
            continue
        if not cells:
            blank.append(line)
            continue
        if len(cells) != width or not cells[key][:1].isdigit() or cells[0][:1] in "#%/":
            labelled = key > 0 and len(cells) == width and kind_of(cells[key]) == layout.kinds[key]
            void = timed and any(cells) and all(cell.lower() in MISSING for cell in cells)
            if void or (is_comment(cells[0]) and not labelled):
                skipped.append((line, cells))
                continue
            if timed and not any(cells):
                blank.append(line)
                continue
            is_gap = not timed and key > 0 and len(cells) == width and cells[key].lower() in missing
            if len(cells) != width or (not is_gap and _is_note(cells, key, missing)):
                unusual[line] = cells
            cells = cells + [""] * (width - len(cells))
        elif " " in cells[key] and width > 1 and not any(cells[key + 1 :]):
            unusual[line] = cells
        lines.append(line)
        for position, column in cells_of.items():
            cell = cells[position]
            column.append("" if cell.lower() in MISSING else cell)

    while len(lines) > 1 and _is_note(unusual.get(lines[-1], []), key, missing):
        line = lines.pop()
        cells = unusual.pop(line)
        skipped.append((line, cells))
        if width == 1 or any(kind_of(cell) == "number" for cell in cells):
            warn(
                f"Line {line} ({excerpt(cells)}) was skipped as a note below the data. "
                "If it is data, correct it."
            )
    check_observations(len(lines))
    if open_ended and len(unusual.get(lines[-1], layout.names)) < width:
        del unusual[lines[-1]]
    _check_widths(unusual, rows, layout, max(positions), missing)
    numbers = np.array(lines)
    cells_of = {position: column[: len(lines)] for position, column in cells_of.items()}
    gaps = [] if timed else [line for line in blank if line < lines[-1]]
    if gaps:
        warn(
            f"{len(gaps)} blank line(s), the first on line {gaps[0]}, were read as missing values "
            "because the file has no time column. Delete them if they are not."
        )
        order = np.argsort(lines + gaps)
        numbers = np.array(lines + gaps)[order]
        for position, column in cells_of.items():
            column += [""] * len(gaps)
            cells_of[position] = [column[row] for row in order]
    columns = {
        position: Column(layout.label(position), column, numbers)
        for position, column in cells_of.items()
    }
    return Body(columns, sorted(skipped))


def _is_note(cells: list[str], key: int, missing: frozenset[str]) -> bool:
    """Whether a row has words, or nothing but words, where data rows have their key."""
    filled = [cell for cell in cells if cell.lower() not in missing]
    cell = cells[key] if key < len(cells) else ""
    if cell.lower() in missing:
        return bool(filled) and all(kind_of(cell) == "text" for cell in filled)
    if kind_of(cell) != "text":
        return False
    is_sentence = len(filled) == 1 and cell.split()[-1].isalpha() and " " in cell
    return is_sentence or not starts_like_number(cell)


def _check_widths(
    unusual: dict[int, list[str]],
    rows: Rows,
    layout: TableLayout,
    last: int,
    missing: frozenset[str],
) -> None:
    """Refuse rows whose cells may have slipped into other columns."""
    width, short = len(layout.names), []
    for line, cells in unusual.items():
        at, above = f"Line {line} ({excerpt(cells)})", Option("lines", (rows.first, line - 1))
        if _is_note(cells, layout.key, missing) and sum(map(bool, cells)) == 1 < width:
            raise refusal(
                "interrupted",
                "{at} interrupts the data. Delete it or start it with #, or pass {above} to read "
                "the rows above it. If it separates tracks, give each row its track in a column "
                "and pass {id}.",
                at=at,
                above=above,
            )
        if rows.sheet is not None:
            continue  # A sheet's cells cannot slip.
        if any(cells[width:]):
            raise refusal(
                "too_many_cells",
                "{at} has {count} cells, but the table has {width} columns. Name every column, "
                "and put quotation marks around cells that contain the separator."
                + _STOP
                * (line > layout.start),
                at=at,
                count=len(cells),
                width=width,
                above=above if line > layout.start else None,
            )
        if len(cells) < width and rows.delimiter == WHITESPACE:
            raise refusal(
                "too_few_cells",
                "{at} has {count} of {width} cells, and spaces do not show which are missing. "
                "Write NA in their place." + _STOP * (line > layout.start),
                at=at,
                count=len(cells),
                width=width,
                above=above if line > layout.start else None,
            )
        if len(cells) <= last or any(kind != "missing" for kind in layout.kinds[len(cells) :]):
            short.append(line)
    if short:
        warn(
            f"{len(short)} row(s), the first on line {short[0]}, have fewer cells than the table "
            "has columns. Their last cells were read as missing. Check that the file is whole."
        )
