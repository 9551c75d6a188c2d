"""Track ids, and the signs that a file holds several tracks."""

import re

import numpy as np
import pandas as pd

from fracjax._errors import InputError
from fracjax._reader._layout import Layout
from fracjax._reader._names import is_track_name
from fracjax._reader._numbers import Column

_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0+)?")


def parse_ids(column: Column) -> pd.Index:
    """Integers if every id is one, and text otherwise, so that 01 and 1 stay apart."""
    matches = {cell: _WHOLE.fullmatch(cell) for cell in set(column.cells)}
    whole = {cell: int(match[1]) for cell, match in matches.items() if match}
    if len(whole) < len(matches):
        return pd.Index(column.cells)
    return pd.Index(np.array([whole[cell] for cell in column.cells], dtype=np.int64))


def track_columns(layout: Layout, used: set[int]) -> list[int]:
    """The unused columns that are named like a track id."""
    return [
        column
        for column, name in enumerate(layout.names)
        if column not in used and is_track_name(name)
    ]


def refuse_tracks(columns: list[Column]) -> None:
    """Raise if one of `columns` divides the rows into several tracks."""
    for column in columns:
        labels = [cell for cell in column.cells if cell]
        count = len(set(labels))
        if 1 < count < len(labels):
            raise InputError(
                f"The file seems to hold {count:,} tracks, told apart by column {column.label}. "
                f"Pass id={column.label} to read them as separate paths, or id=False to read "
                "all rows as one."
            )


def repeated_times(column: Column, first: int, second: int, count: int, by_id: bool) -> InputError:
    """The error for `count` rows whose time another row has, such as rows `first` and `second`."""
    tracks = "" if by_id else "If the file holds several tracks, name their column with id=. "
    return InputError(
        f"{column.at(second)}, the same time as line {column.lines[first]}"
        f"{' of the same track' if by_id else ''} ({count:,} repeated in all). {tracks}"
        "To keep one value for each time, pass repeated='first', 'last' or 'mean'."
    )
