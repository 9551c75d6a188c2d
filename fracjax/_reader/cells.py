"""Rows of text cells, which is what every format is turned into, and what a cell holds."""

import datetime
import re
import unicodedata
from decimal import Decimal
from typing import Literal

from fracjax._core.errors import InputError
from fracjax._data.dates import CLOCK, is_date
from fracjax._reader.numbers import MISSING, Stored, is_number

Row = tuple[int, list[str]]
"""A line number, from 1, and the line's cells."""

Kind = Literal["missing", "number", "date", "clock", "text"]
"""What a cell holds. A clock is a time of day without a date."""

MAX_COLUMNS = 20_000
TYPED: tuple[Kind, ...] = ("number", "date", "clock")
"""The kinds of cell by which data are told from words."""


def check_columns(count: int) -> None:
    """Refuse a row of more than `MAX_COLUMNS` cells."""
    if count > MAX_COLUMNS:
        raise InputError(
            f"A row has {count:,} cells, past the limit of {MAX_COLUMNS:,} columns. The file must "
            "be a table with one observation a row."
        )


def kind_of(cell: str, markers: frozenset[str] = MISSING) -> Kind:
    """What a cell holds. Text that is among the `markers` is a missing value."""
    if cell.lower() in MISSING:
        return "missing"
    if is_number(cell):
        return "number"
    if CLOCK.fullmatch(cell):
        return "clock"
    if is_date(cell):
        return "date"
    return "missing" if cell.lower() in markers else "text"


def starts_like_number(cell: str) -> bool:
    """Whether `cell` may be a mistyped number or date, as opposed to a word."""
    return bool(re.match(r"[+-]?[.,]?\d", cell))


def tidy(text: str) -> str:
    """A name or an id with plain single spaces, composed accents and no invisible characters."""
    visible = re.sub(
        "[\\u00ad\\u200b\\u200e\\u200f\\u2060]", "", unicodedata.normalize("NFC", text)
    )
    return " ".join(visible.split())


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
    """A cell of a row, which is empty past the row's end."""
    return cells[column] if column < len(cells) else ""


def carried_on(cells: list[str]) -> list[str]:
    """The cells with each empty one replaced by the last that was filled, as merged cells mean."""
    carried, last = [], ""
    for cell in cells:
        last = cell or last
        carried.append(last)
    return carried


def excerpt(cells: list[str]) -> str:
    """The start of a row, for a message."""
    return repr(" ".join(filter(None, cells))[:60])
