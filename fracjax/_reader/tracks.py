"""Track ids, and the signs that a file holds several tracks."""

import re
from itertools import groupby

import numpy as np
import pandas as pd

from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Option, Phrase
from fracjax._data.names import is_track_name, time_rank
from fracjax._reader.advice import fault, refusal
from fracjax._reader.layout import TableLayout
from fracjax._reader.numbers import Column

_INTEGER = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0+)?")


def parse_ids(column: Column) -> pd.Index:
    """Integers if every id is one, and text otherwise, so that 01 and 1 stay apart."""
    matches = {cell: _INTEGER.fullmatch(cell) for cell in set(column.cells)}
    integers = {cell: int(match[1]) for cell, match in matches.items() if match}
    if len(integers) < len(matches):
        return pd.Index(column.cells)
    return pd.Index(np.array([integers[cell] for cell in column.cells], dtype=np.int64))


def track_columns(layout: TableLayout, used: set[int]) -> list[int]:
    """The unused columns that may hold track ids: by name, or as labels left of the data."""
    return [
        column
        for column, (name, cells) in enumerate(zip(layout.names, layout.sample, strict=True))
        if column not in used
        and (
            is_track_name(name)
            or (
                column < max(used)
                and time_rank(name) is None
                and (layout.kinds[column] == "text" or (column == 0 and cells[0].isdigit()))
                and len(set(cells)) < len(cells)
            )
        )
    ]


def check_one_track(layout: TableLayout, columns: dict[int, Column]) -> None:
    """Raise if a column named like an id divides the rows; warn if another cuts them in blocks."""
    for position in sorted(columns, key=lambda position: not is_track_name(layout.names[position])):
        column = columns[position]
        labels = [cell for cell in column.cells if cell]
        count = len(set(labels))
        if not 1 < count < len(labels):
            continue
        message = fault(
            "several_tracks",
            "The file seems to hold {count:,} tracks, told apart by column {label}. Pass {tracks} "
            "to read them as separate paths. If they are one, whose times do not repeat, pass "
            "{no_id}.",
            count=count,
            label=column.label,
            tracks=Option("id", layout.key_for(position)),
        )
        if is_track_name(column.label):
            raise InputError(message)
        blocks = sum(1 for _ in groupby(labels))
        if blocks == count and 2 * count <= len(labels):
            warn(message)
            return


def repeated_times(column: Column, first: int, second: int, count: int, by_id: bool) -> InputError:
    """The error for `count` rows whose time another row has, such as rows `first` and `second`."""
    return refusal(
        "repeated_times",
        "{at}, the same time as line {line}"
        + " of the same track" * by_id
        + " ({count:,} repeated in all). "
        + "If the file holds several tracks, name their column with {id}. " * (not by_id)
        + "To keep one value for each time, pass {first}, {others}.",
        at=column.at(second),
        line=column.lines[first],
        count=count,
        first=Option("repeated", "first"),
        others=Phrase("'last' or 'mean'", "last or mean"),
    )
