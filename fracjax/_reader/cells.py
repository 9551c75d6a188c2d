"""Rows of text cells, which is what every format is turned into, and what a cell holds."""

import datetime
from decimal import Decimal

from fracjax._core.errors import InputError
from fracjax._data.dates import CLOCK, is_date
from fracjax._reader.numbers import MISSING, Stored, is_number

Row = tuple[int, list[str]]
"""A line number, from 1, and the line's cells."""

MAX_COLUMNS = 20_000
TYPED = ("number", "date", "clock")
"""The kinds of cell by which data are told from words."""


def check_columns(count: int) -> None:
    """Refuse a row of more than `MAX_COLUMNS` cells."""
    if count > MAX_COLUMNS:
        raise InputError(
            f"A row has {count:,} cells, past the limit of {MAX_COLUMNS:,} columns. The file must "
            "be a table with one observation a row."
        )


def kind_of(cell: str) -> str:
    """One of "missing", "number", "date", "clock" and "text"."""
    if cell.lower() in MISSING:
        return "missing"
    if is_number(cell):
        return "number"
    return "clock" if CLOCK.fullmatch(cell) else "date" if is_date(cell) else "text"


def is_comment(cell: str) -> bool:
    """Whether a line that opens with `cell` is a comment."""
    is_label = cell[1:].isdigit()  # Such as #12.
    return cell.startswith(("#", "%", "//")) and not is_label and kind_of(cell) == "text"


def cell_text(value: object) -> str:
    """The cell for a value that a file stores with its type."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return Stored(int(value) if value.is_integer() and abs(value) < 2**53 else value)
    if isinstance(value, int | Decimal) and not isinstance(value, bool):
        return Stored(value)
    if value is None:
        return ""
    return str(value).removesuffix(" 00:00:00")


def cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def excerpt(cells: list[str]) -> str:
    """The start of a row, for a message."""
    return repr(" ".join(filter(None, cells))[:60])
