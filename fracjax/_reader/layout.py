"""The layout of a table, as its opening rows show it: the columns, their names, the first data row.

The rows that hold dates or numbers vote on what each column holds. The data start at the first row
that agrees with that vote, and the header is sought above it.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from fracjax._core.errors import InputError, warn
from fracjax._data.names import is_time_name, plain
from fracjax._reader.advice import refusal
from fracjax._reader.cells import (
    TYPED,
    Kind,
    Row,
    cell_at,
    excerpt,
    is_comment,
    kind_of,
    starts_like_number,
)
from fracjax._reader.header import (
    Evidence,
    column_names,
    find_header,
    packed_header,
    qualified,
    uncomment,
)
from fracjax._reader.numbers import MISSING
from fracjax._reader.rows import SAMPLE_ROWS, Rows
from fracjax._reader.text import WHITESPACE

_SAMPLE_CELLS = 100_000
"""The most cells that are inspected. More would slow down the reading of very wide tables."""
_METADATA_ROWS = 20
"""How far below rows that look like data a header may still show that they are metadata."""


@dataclass(frozen=True)
class TableLayout:
    """The shape of a table."""

    names: list[str]
    """One for each column. It is empty where the header has none, or there is no header."""
    other_names: list[list[str]]
    """For each column, its cells in each row of the header."""
    kinds: list[Kind]
    sample: list[list[str]]
    """For each column, its cells in the opening data rows."""
    key: int
    """The first column of dates or numbers, by which data rows are recognised."""
    start: int
    """The line of the first data row."""
    header: int | None
    """The line of the header."""
    may_be_title: bool
    """Whether the header is plain words that only spaces set apart."""
    skipped: list[int]
    """The lines above the data, other than the header and blank ones."""
    missing: frozenset[str]
    """The markers of a missing value in this file, in lower case."""

    def name(self, column: int) -> str | int:
        """A column's name, or else its position."""
        return self.names[column] or column

    def key_for(self, column: int) -> str | int:
        """What to pass to select a column: its name, unless another has the same."""
        return self.name(column) if self.names.count(self.names[column]) == 1 else column

    def label(self, column: int) -> str:
        """A column as messages show it."""
        return repr(self.name(column))


class _Line(NamedTuple):
    """One of the opening rows. A comment has no `kinds`."""

    number: int
    cells: list[str]
    kinds: list[Kind]

    def kind(self, column: int) -> Kind | None:
        return self.kinds[column] if column < len(self.kinds) else None


def find_layout(rows: Rows, wanted: list[str], missing: frozenset[str]) -> TableLayout:
    """The layout of `rows`. The column names that the user `wanted` help to tell the header."""
    opening = list(_opening(rows, missing))
    if not any(any(line.cells) for line in opening):
        if rows.first > 1:
            cause = "The file has nothing from line {first} to the end of the range. Check {lines}."
            raise refusal("no_data", cause, first=rows.first)
        raise InputError("The file is empty. Check that it was saved or downloaded in full.")
    key, kinds = _vote(opening)
    evidence = Evidence(kinds, set(map(plain, wanted)), spaced=rows.delimiter == WHITESPACE)
    start = _first_data_row(opening, key, evidence)
    above = [(line.number, line.cells) for line in opening[:start] if any(line.cells)]
    data = [
        line.cells
        for line in opening[start:]
        if line.kind(key) in (kinds[key], "missing")
        and (len(kinds) == 1 or set(line.kinds) != {"missing"})
    ]

    header = (1, opening[0].cells) if rows.named else find_header(above, evidence)
    familiar = header is not None and evidence.familiar(uncomment(header[1]))
    packed = None if familiar else packed_header(above, evidence)
    header = packed or header
    names: list[str] = []
    header_rows: list[list[str]] = []
    if header:
        names, header_rows = _names(header, above, [cells[0] for cells in data], evidence)
    width = len(names) or len(kinds)
    is_words = len(names) > 2 and all(name.isalpha() and len(name) > 2 for name in names)
    may_be_title = is_words and (evidence.spaced or packed is not None)
    if above and not rows.named:
        _question_header(header, above[-1], names, evidence, may_be_title=may_be_title)
    return TableLayout(
        names=names or [""] * width,
        other_names=[[cell_at(cells, column) for cells in header_rows] for column in range(width)],
        kinds=[kinds[column] if column < len(kinds) else "missing" for column in range(width)],
        sample=[[cell_at(cells, column) for cells in data] for column in range(width)],
        key=key,
        start=opening[start].number,
        header=header[0] if header else None,
        may_be_title=may_be_title,
        skipped=[line for line, _ in above if not header or line != header[0]],
        missing=missing,
    )


def _opening(rows: Rows, missing: frozenset[str]) -> Iterator[_Line]:
    """The rows that are inspected. Blank ones are left out, unless they are one empty cell."""
    count = 0
    for place, (number, cells) in enumerate(islice(rows.read(), SAMPLE_ROWS)):
        if any(cells) or cells == [""]:
            is_words = is_comment(cells[0]) or (rows.named and place == 0)
            yield _Line(number, cells, [] if is_words else [kind_of(c, missing) for c in cells])
        count += len(cells) - cells.count("")
        if count > _SAMPLE_CELLS and place > 5:
            return


def _vote(opening: list[_Line]) -> tuple[int, list[Kind]]:
    """The key column, and what each column holds. Rows with more numbers have more votes."""
    votes: Counter[tuple[int, Kind]] = Counter()
    for line in reversed(opening):
        if typed := [(column, kind) for column, kind in enumerate(line.kinds) if kind in TYPED]:
            votes[typed[0]] += len(typed) ** 2
    if not votes:
        raise refusal(
            "no_data",
            "No data rows were found. The file must be a table with one observation a row, its "
            "cells separated by commas, semicolons, tabs, bars or spaces. If it starts after "
            f"line {SAMPLE_ROWS:,}, give its first and last line with {{lines}}.",
        )
    (key, key_kind), _ = votes.most_common(1)[0]
    data = [line for line in opening if line.kind(key) == key_kind]
    widths = Counter(len(line.kinds) for line in data)
    kinds: list[Kind] = []
    for column in range(max(widths, key=lambda width: (widths[width] * width, width))):
        seen = Counter(line.kind(column) for line in data)
        commonest = max(TYPED, key=seen.__getitem__)
        if seen[commonest] and 2 * seen[commonest] >= seen["text"]:
            kinds.append(commonest)
        else:
            kinds.append("text" if seen["text"] else "missing")
    return key, kinds


def _first_data_row(opening: list[_Line], key: int, evidence: Evidence) -> int:
    """The position of the first data row among the opening ones."""
    kinds = evidence.kinds
    typed = [column for column, kind in enumerate(kinds) if kind in TYPED]
    matches = [sum(line.kind(column) == kinds[column] for column in typed) for line in opening]
    keyed = [row for row, line in enumerate(opening) if line.kind(key) == kinds[key]]
    start = max(keyed, key=lambda row: min(matches[row], 2))

    # Metadata can have the shape of data. A first header just below them gives them away.
    for row, line in enumerate(opening[: start + _METADATA_ROWS]):
        is_names = line.kinds and not matches[row] and all(cell_at(line.cells, c) for c in typed)
        if is_names and evidence.familiar(line.cells):
            if start < row < keyed[-1]:
                warn(
                    f"Line {opening[start].number} ({excerpt(opening[start].cells)}) was skipped "
                    f"because it stands above the header on line {line.number}. If it is data, "
                    "move it."
                )
                start = next(later for later in keyed if later > row)
            break

    # Rows with gaps or mistakes are data too, and must not pass for notes.
    for row in reversed(range(start)):
        line, cell = opening[row], cell_at(opening[row].cells, key)
        if not line.kinds:
            continue
        if row == 0 and line.cells == ["", *map(str, range(max(len(line.cells) - 1, 1)))]:
            break  # This is the header that pandas writes for unnamed columns.
        damaged = matches[row] and (starts_like_number(cell) or cell.lower() in MISSING)
        empty = set(line.kinds) == {"missing"} and not any(c.startswith("--") for c in line.cells)
        if not (damaged or empty or line.kind(key) == kinds[key]):
            break
        start = row
    return start


def _names(
    header: Row, above: list[Row], first_column: list[str], evidence: Evidence
) -> tuple[list[str], list[list[str]]]:
    """A name for each column, and the rows in which a user may find further names."""
    line, cells = header[0], uncomment(header[1])
    names, width = column_names(cells, first_column, evidence), len(evidence.kinds)
    if not evidence.spaced:
        width = min(len(cells), width)  # A filled cell past the header's end is an error.
    names += [""] * (width - len(names))
    aligned = {number: row for number, row in above if evidence.stands_above_columns(row)}
    lower = [row for number, row in aligned.items() if number > line]
    for row in lower:
        if not any(row[1:]) and is_time_name(row[0]) and evidence.kinds[0] == "date":
            names[0] = row[0]  # pandas puts the name of the index on a row of its own.
    upper = [aligned[number] for number in (line - 2, line - 1) if number in aligned]
    names = qualified(names, [*upper, names, *lower])
    return names, lower if evidence.spaced else [*lower, cells]


def _question_header(
    header: Row | None, last: Row, names: list[str], evidence: Evidence, *, may_be_title: bool
) -> None:
    """Warn if the `last` row above the data may be data, or the header may be a title."""
    line, cells = last
    resembles_data = not is_comment(cells[0]) and any(
        kind in TYPED and (kind_of(cell) == kind or (starts_like_number(cell) and ":" not in cell))
        for cell, kind in zip(cells, evidence.kinds, strict=False)
    )
    has_data = len(evidence.kinds) == 1 or any(kind_of(cell) in TYPED for cell in cells)
    correct = "If it is data, correct it."
    if resembles_data and not (header and header[0] == line):
        warn(f"Line {line} ({excerpt(cells)}) was skipped as a note above the data. {correct}")
    elif resembles_data and has_data and cells[0] and not evidence.familiar(cells):
        warn(f"Line {line} ({excerpt(cells)}) was taken for the header. {correct}")
    # A comment such as "Global Sea Level" that names no time may name no column either.
    chosen = [column for column, name in enumerate(names) if evidence.asked_for([name])]
    commented = header is not None and is_comment(header[1][0])
    if header and may_be_title and commented and chosen and not any(map(is_time_name, names)):
        warn(
            f"The comment on line {header[0]} ({excerpt(names)}) was taken for the header, so "
            f"{names[chosen[0]]!r} is the column at position {chosen[0]}. If it is a title, "
            "choose columns by position."
        )
