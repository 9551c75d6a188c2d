"""Track ids, and the signs that a file holds several tracks."""

import re

import pandas as pd

from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Option
from fracjax._data.names import is_time_name, is_track_name, plain
from fracjax._reader.advice import fault, refusal
from fracjax._reader.cells import tidy
from fracjax._reader.layout import TableLayout

_INTEGER = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0+)?")
_ID_NAME = re.compile(r"(?!.*(?:bid|mid|valid|grid|paid)$).+id")
"""A name such as TID or spot_id."""


def parse_ids(cells: pd.Series) -> pd.Index:
    """Integers if every id is one, and text otherwise, so that 01 and 1 stay apart.

    Text that looks the same is the same id, whatever kind of space it holds.
    """
    codes, distinct = pd.factorize(cells)
    texts = list(map(tidy, distinct))
    integers = [int(match[1]) for text in texts if (match := _INTEGER.fullmatch(text))]
    return pd.Index(integers if len(integers) == len(texts) else texts)[codes]


def tracked_rows(cells: pd.DataFrame, layout: TableLayout, ids: list[int]) -> pd.DataFrame:
    """The rows that have all their ids. An id written once, on its first row, is filled in."""
    for place, position in enumerate(ids):
        column, label = cells[position], layout.label(position)
        blank = (column == "").to_numpy()
        if blank.all():
            cause = "Column {label} is empty. Name another column with {id}."
            raise refusal("empty_column", cause, label=label)
        if not blank.any():
            continue
        rows = f"{blank.sum():,} row(s), the first on line {column.index[blank][0]}, have no track"
        written_once = not cells.loc[~blank, ids[: place + 1]].duplicated().any()
        if written_once and not blank[0] and blank.mean() >= 0.5:
            warn(f"{rows} in column {label}, and were given the one that is written above them.")
            cells = cells.copy()
            cells[position] = column.mask(blank).ffill()
        else:
            warn(f"{rows} in column {label} and were left out.")
            cells = cells[~blank]
    return cells


def track_columns(layout: TableLayout, used: set[int]) -> list[int]:
    """The unused columns that may hold track ids: first by name, then as labels that repeat."""

    def holds_labels(column: int) -> bool:
        cells, name = layout.sample[column], layout.names[column]
        is_label = layout.kinds[column] == "text" or (column == 0 and cells[0].isdigit())
        is_id = bool(_ID_NAME.fullmatch(plain(name)) and _INTEGER.fullmatch(cells[0]))
        repeats = len(set(cells)) < len(cells) and not is_time_name(name)
        return repeats and (is_id or (is_label and column < max(used)))

    unused = [column for column in range(len(layout.names)) if column not in used]
    named = [column for column in unused if is_track_name(layout.names[column])]
    return named + [column for column in unused if column not in named and holds_labels(column)]


def check_one_track(cells: pd.DataFrame, layout: TableLayout, suspects: list[int]) -> None:
    """Raise if a column named like an id divides the rows. Warn if another cuts them in blocks."""
    for position in suspects:
        labels = parse_ids(cells[position][cells[position] != ""])
        count = labels.nunique()
        if not 1 < count < len(labels):
            continue
        message = fault(
            "several_tracks",
            "The file seems to hold {count:,} tracks, told apart by column {label}. Pass {tracks} "
            "to read them as separate paths. If they are one, whose times do not repeat, pass "
            "{no_id}.",
            count=count,
            label=layout.label(position),
            tracks=Option("id", layout.key_for(position)),
        )
        if is_track_name(layout.names[position]):
            raise InputError(message)
        blocks = 1 + (labels[1:] != labels[:-1]).sum()
        if blocks == count and 2 * count <= len(labels):
            warn(message)
            return
