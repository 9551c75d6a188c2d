"""Finding the header and the first data row among a file's opening rows."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from fracjax._core.errors import InputError, warn
from fracjax._data.names import time_rank
from fracjax._reader.advice import refusal
from fracjax._reader.cells import TYPED, Row, cell_at, excerpt, is_comment, kind_of
from fracjax._reader.header import (
    find_header,
    fits_columns,
    header_names,
    is_loose,
    known_names,
    question_title,
    uncomment,
)
from fracjax._reader.numbers import MISSING
from fracjax._reader.rows import SAMPLE_ROWS, Rows
from fracjax._reader.text import WHITESPACE

_SAMPLE_CELLS = 100_000
_NUMERIC_START = re.compile(r"[+-]?[.,]?\d")


@dataclass(frozen=True)
class TableLayout:
    """The shape of a table, as its opening rows show it."""

    names: list[str]
    """One per column; empty where the header has none, or there is no header."""
    other_names: list[list[str]]
    """Per column, its cells in further header rows."""
    kinds: list[str]
    sample: list[list[str]]
    """Per column, its cells in the opening data rows."""
    key: int
    """The first column of dates or numbers, by which data rows are recognised."""
    start: int
    """The line of the first data row."""
    header: int | None
    """The line of the header."""
    may_be_title: bool
    """Whether the header is three or more plain words that only spaces set apart."""
    skipped: list[Row]
    """The rows above the data, other than the header."""

    def name(self, column: int) -> str | int:
        """A column's name, or else its position."""
        return self.names[column] or column

    def key_for(self, column: int) -> str | int:
        """What to pass to select a column: its name, unless another has the same."""
        return self.name(column) if self.names.count(self.names[column]) == 1 else column

    def label(self, column: int) -> str:
        """A column as messages show it."""
        return repr(self.name(column))


def find_layout(rows: Rows, wanted: list[str], missing: frozenset[str]) -> TableLayout:
    """The layout of `rows`. The column names that the user `wanted` help to tell the header."""
    head = list(_opening(rows))
    if not any(any(cells) for _, cells in head):
        if rows.first > 1:
            cause = "The file has nothing from line {first} to the end of the range. Check {lines}."
            raise refusal("no_data", cause, first=rows.first)
        raise InputError("The file is empty. Check that it was saved or downloaded in full.")
    found = [_kinds(cells, missing) for _, cells in head]
    if rows.named:
        found[0] = []
    key, kinds = _profile(found)
    spaced = rows.delimiter == WHITESPACE
    start = _first_data_row(head, found, key, kinds, wanted)
    above = [row for row in head[:start] if any(row[1])]
    header = head[0] if rows.named else find_header(above, kinds, wanted, spaced)
    body = [
        cells
        for (_, cells), row in zip(head[start:], found[start:], strict=True)
        if cell_at(row, key) in (kinds[key], "missing")
        and row
        and (len(kinds) == 1 or set(row) != {"missing"})
    ]
    names = header_names(uncomment(header[1]), kinds, body, spaced) if header else []
    width = max(len(kinds), len(names))
    if names and not spaced:
        # Filled cells past the header's end are an error, not a column.
        width = max(len(names), min(len(header[1] if header else []), width))
    lower = [cells for line, cells in above if header and line > header[0]]
    # Words that do not stand one above each column name none.
    lower = [
        cells
        for cells in lower
        if fits_columns(cells, kinds, spaced) or not is_loose(cells, spaced)
    ]
    names, kinds = (names + [""] * width)[:width], (kinds + ["missing"] * width)[:width]
    for cells in lower:
        if not any(cells[1:]) and time_rank(cells[0]) is not None and kinds[0] == "date":
            names[0] = cells[0]  # pandas puts the index's name on a row of its own.
    lower += [uncomment(header[1])] if header and not spaced else []
    if above and above[-1] is not header and _resembles_data(above[-1][1], kinds):
        warn(
            f"Line {above[-1][0]} ({excerpt(above[-1][1])}) was skipped as a note above the "
            "data. If it is data, correct it."
        )
    elif (
        header and header is above[-1] and not rows.named and _may_be_data(header[1], kinds, wanted)
    ):
        warn(
            f"Line {header[0]} ({excerpt(header[1])}) was taken for the header. "
            "If it is data, correct it."
        )
    may_be_title = spaced and len(names) > 2 and all(n.isalpha() and len(n) > 2 for n in names)
    if may_be_title and header and is_comment(header[1][0]) and not known_names(names, []):
        question_title(header, names, wanted)
    return TableLayout(
        names=names,
        other_names=[[cell_at(cells, column) for cells in lower] for column in range(width)],
        kinds=kinds,
        sample=[[cell_at(cells, column) for cells in body] for column in range(width)],
        key=key,
        start=head[start][0],
        header=header[0] if header else None,
        may_be_title=may_be_title,
        skipped=[row for row in above if row is not header],
    )


def starts_like_number(cell: str) -> bool:
    """Whether `cell` may be a mistyped number or date, as opposed to a word."""
    return bool(_NUMERIC_START.match(cell))


def _opening(rows: Rows) -> Iterator[Row]:
    """The rows that are inspected, which are fewer if they are very wide, less blank ones."""
    count = 0
    for number, (line, cells) in enumerate(islice(rows.read(), SAMPLE_ROWS)):
        if any(cells) or cells == [""]:
            yield line, cells
        count += len(cells) - cells.count("")
        if count > _SAMPLE_CELLS and number > 5:
            return


def _kinds(cells: list[str], missing: frozenset[str]) -> list[str]:
    if is_comment(cells[0]):
        return []
    kinds = [kind_of(cell) for cell in cells]
    return [
        "missing" if kind == "text" and cell.lower() in missing else kind
        for cell, kind in zip(cells, kinds, strict=True)
    ]


def _profile(found: list[list[str]]) -> tuple[int, list[str]]:
    """The key column and each column's kind, by a vote of the rows that hold dates or numbers."""
    votes: Counter[tuple[int, str]] = Counter()
    for row in reversed(found):
        typed = [(column, kind) for column, kind in enumerate(row) if kind in TYPED]
        if typed:
            votes[typed[0]] += len(typed) ** 2
    if not votes:
        raise refusal(
            "no_data",
            "No data rows were found. The file must be a table with one observation a row, its "
            "cells separated by commas, semicolons, tabs, bars or spaces. If it starts after "
            f"line {SAMPLE_ROWS:,}, give its first and last line with {{lines}}.",
        )
    (key, key_kind), _ = votes.most_common(1)[0]
    body = [row for row in found if cell_at(row, key) == key_kind]
    lengths = Counter(map(len, body))
    kinds = []
    for column in range(max(lengths, key=lambda length: (lengths[length] * length, length))):
        seen = Counter(cell_at(row, column) for row in body)
        typed_kind = max(TYPED, key=seen.__getitem__)
        if seen[typed_kind] and 2 * seen[typed_kind] >= seen["text"]:
            kinds.append(typed_kind)
        else:
            kinds.append("text" if seen["text"] else "missing")
    return key, kinds


def _first_data_row(
    head: list[Row], found: list[list[str]], key: int, kinds: list[str], wanted: list[str]
) -> int:
    typed = [column for column, kind in enumerate(kinds) if kind in TYPED]
    matches = [sum(cell_at(row, column) == kinds[column] for column in typed) for row in found]
    keyed = [row for row in range(len(head)) if cell_at(found[row], key) == kinds[key]]
    start = max(keyed, key=lambda row: min(matches[row], 2))
    # Metadata can have the shape of data. A first header just below them gives them away.
    for row, (_, cells) in enumerate(head[: start + 20]):
        if found[row] and not matches[row] and all(cell_at(cells, column) for column in typed):
            if not known_names(cells, wanted):
                continue
            if row > start and keyed[-1] > row:
                warn(
                    f"Line {head[start][0]} ({excerpt(head[start][1])}) was skipped because it "
                    f"stands above the header on line {head[row][0]}. If it is data, move it."
                )
                start = next(later for later in keyed if later > row)
            break
    # Rows with gaps or mistakes are data too, and must not pass for notes.
    for row in reversed(range(start)):
        cells = head[row][1]
        if not found[row]:
            continue
        if row == 0 and cells == ["", *map(str, range(len(cells) - 1))] and len(cells) > 1:
            break  # The header that pandas writes for unnamed columns.
        cell = cell_at(cells, key)
        damaged = matches[row] and (starts_like_number(cell) or cell.lower() in MISSING)
        if not (
            damaged or cell_at(found[row], key) == kinds[key] or _all_missing(cells, found[row])
        ):
            break
        start = row
    return start


def _all_missing(cells: list[str], kinds: list[str]) -> bool:
    is_rule = any(cell.startswith("--") for cell in cells)
    return set(kinds) == {"missing"} and not is_rule


def _resembles_data(cells: list[str], kinds: list[str]) -> bool:
    return not is_comment(cells[0]) and any(
        kind in TYPED and (kind_of(cell) == kind or (starts_like_number(cell) and ":" not in cell))
        for cell, kind in zip(cells, kinds, strict=False)
    )


def _may_be_data(header: list[str], kinds: list[str], wanted: list[str]) -> bool:
    """Whether the header could be a first data row with one mistake."""
    if not header[0] or known_names(header, wanted) or not _resembles_data(header, kinds):
        return False
    return len(kinds) == 1 or any(kind_of(cell) in TYPED for cell in header)
