"""Where the first table of a file ends, if more follows it than footnotes.

A header between two runs of data rows starts another table, unless it only repeats the header on a
new page, or the rows above it were a few of metadata.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from fracjax._core.faults import Option
from fracjax._data.names import is_time_name
from fracjax._reader.advice import caution
from fracjax._reader.cells import Row, cell_at, is_comment, kind_of
from fracjax._reader.rows import SAMPLE_ROWS, Rows
from fracjax._reader.text import WHITESPACE


class FirstTable:
    """The `rows` of a file up to the end of its first table. Reading them finds that end."""

    def __init__(self, rows: Rows) -> None:
        self._all = rows
        self.skipped: set[int] = set()
        """The lines, of those read so far, that `rows` leaves out as notes or repeated headers."""
        self.code: str | None = None
        """The marker of a missing value that the file declares."""
        self._next: int | None = None
        years = self._climate_index()
        self.monthly = years is not None
        """Whether the file declares that each row is a year and its twelve months."""
        self.rows = replace(rows, read=self._read if years is None else lambda: iter(years))

    def announce_next(self) -> None:
        """After the rows were read, warn of any table below them."""
        if self._next is not None:
            caution(
                "several_tables",
                "Only the first table was read. Another starts on line {line}: to read it, pass "
                "{next_table}. With {first_table} this note is left out.",
                line=self._next,
                next_table=Option("lines", (self._next, None)),
                first_table=Option("lines", (self._all.first, self._next - 1)),
            )

    def _climate_index(self) -> list[Row] | None:
        """The rows of NOAA's format: first and last year, a row a year, a missing code, notes."""
        rows = ((line, list(filter(None, cells))) for line, cells in self._all.read() if any(cells))
        opening = list(islice(rows, 2))
        if [len(cells) for _, cells in opening] != [2, 13]:
            return None
        (line, span), first = opening
        if not all(re.fullmatch(r"\d{4}", year) for year in span) or span[0] != first[1][0]:
            return None
        table = [first[0]]
        below: list[Row] = []
        for number, cells in rows:
            if not below and len(cells) > 1 and cells[0].isdigit() and _is_year_row(cells):
                table.append(number)
            elif below and len(cells) == 13 and _is_year_row(cells):
                return None  # The rows go on, so what stopped them is an error to be named.
            else:
                below.append((number, cells))
        if below and kind_of(below[0][1][0]) == "number" and len(below[0][1]) == 1:
            self.code = below[0][1][0].replace(",", ".")
        self.skipped = {line, *(number for number, _ in below)}
        return [row for row in self._all.read() if table[0] <= row[0] <= table[-1]]

    def _read(self) -> Iterator[Row]:
        """The rows, held back from the end of each run of data until the next run explains them."""
        header: list[str] = []
        times: list[str] = []  # The first filled cell of each data row below `header`.
        between: list[Row] = []
        for row in (rows := self._all.read()):
            line, cells = row
            time = cell_at(cells, 0) or _indented_cell(cells, header)
            if not (time and _is_time(time, times[-1] if times else "")):
                if len(times) > 1:
                    between.append(row)
                    continue
                if any(cells) and not (header and times and is_comment(cells[0])):
                    header, times = cells, []
                yield row
                if line > self._all.first + SAMPLE_ROWS:
                    yield from rows  # Every row opens with a label, so no end can be told.
                continue
            if between:
                heading = self._heading(between, header, cells)
                if heading is None:
                    yield from between
                elif _continues(between, header, times, time):
                    self.skipped.update(number for number, held in between if any(held))
                elif _is_preamble(header, times, heading, time):
                    yield from between
                    header, times = heading, []
                else:
                    self._next = next(number for number, held in between if any(held))
                    return
                between = []
            times.append(time)
            yield row
        yield from between

    def _heading(self, between: list[Row], header: list[str], data: list[str]) -> list[str] | None:
        """The header, if any, among the rows that lie `between` two rows of data."""
        width = len(data) if self._all.delimiter == WHITESPACE else sum(map(bool, data))
        for position, (_, cells) in enumerate(between):
            if not any(cells) or is_comment(cells[0]) or width < 2:
                continue
            filled = list(filter(None, cells))
            words = sum(kind_of(cell) == "text" for cell in filled)
            # Without a blank line or a title above it, a row of words may be damaged data.
            set_off = position > 0 and words == len(filled) and len(cells) > 1
            if (words and cells == header) or (
                set_off and words + (not cells[0]) >= max(2, width - 1)
            ):
                return cells
        return None


def _indented_cell(cells: list[str], header: list[str]) -> str:
    """A row's first filled cell, if the header starts in the same column. Otherwise nothing."""
    column = next((column for column, name in enumerate(header) if name), 0)
    return "" if any(cells[:column]) else cell_at(cells, column)


def _is_time(cell: str, previous: str) -> bool:
    """Whether a cell is a number or a date. To save time, one like the `previous` is not parsed."""
    if cell[-1:].isdigit() and cell[0] in "-0123456789":
        return True
    alike = len(cell) == len(previous) > 7 and cell[:3] == previous[:3]
    return alike or kind_of(cell) in ("number", "date")


def _is_year_row(cells: list[str]) -> bool:
    """Whether a row opens with four characters and is mostly numbers."""
    return len(cells[0]) == 4 and 2 * sum(kind_of(cell) == "number" for cell in cells) > len(cells)


def _continues(between: list[Row], header: list[str], times: list[str], time: str) -> bool:
    """Whether the header is only repeated, as on each page of a long table."""
    repeats = all(cells == header for _, cells in between if any(cells))
    return (
        repeats and len(time) >= len(times[-1]) and time != times[0] and time not in times[-1000:]
    )


def _is_preamble(header: list[str], times: list[str], heading: list[str], time: str) -> bool:
    """Whether the rows so far are a few of metadata, such as places, above the real table."""
    dated = kind_of(times[0]) == "number" and kind_of(time) == "date"
    timed = any(map(is_time_name, header)) or re.fullmatch(r"(1[6-9]|20)\d\d(\d\d){0,2}", times[0])
    return len(times) < 20 and not timed and (dated or any(map(is_time_name, heading)))
