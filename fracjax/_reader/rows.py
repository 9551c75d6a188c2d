"""A file of any format as numbered rows of text cells."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, dropwhile, islice, takewhile

from fracjax._core.errors import InputError
from fracjax._reader.advice import refusal
from fracjax._reader.cells import Row, cell_at, kind_of
from fracjax._reader.parquet import parquet_rows
from fracjax._reader.source import PARQUET, XLS, ZIP, Source, load, to_utf8, unzip
from fracjax._reader.text import DELIMITERS, WHITESPACE, find_delimiter, split_lines, text_lines
from fracjax._reader.workbooks import sheet_rows

Lines = tuple[int, int | None]
"""The first and the last line, from 1. None stands for the end of the file."""

SAMPLE_ROWS = 1000
"""How many rows are inspected to find the layout."""


@dataclass(frozen=True)
class Rows:
    """A file's rows. They are split anew on each pass, so unused columns take no memory."""

    read: Callable[[], Iterator[Row]]
    delimiter: str | None
    """None for a workbook and for a single column."""
    sheet: str | None = None
    first: int = 1
    """The number of the first row."""
    named: bool = False
    """Whether the format says that the first row is the header."""


def open_rows(
    source: Source, sheet: str | int | None, decimal: str | None, lines: Lines | None
) -> Rows:
    """The rows of a text file, a workbook or a Parquet file, told apart by content."""
    return _unpacked(_rows_as_saved(source, sheet, decimal, lines), decimal)


def _unpacked(rows: Rows, decimal: str | None) -> Rows:
    """The rows split again, if each whole line lies in its first cell.

    A spreadsheet leaves them so when it opens a file with a separator that it does not expect.
    """
    head = []
    for _, cells in islice(rows.read(), SAMPLE_ROWS):
        if rows.named or any(cells[1:]) or kind_of(cell_at(cells, 0)) == "number":
            return rows
        head.append(cell_at(cells, 0))
    delimiter = find_delimiter(head, decimal)
    if delimiter not in DELIMITERS:
        return rows

    def lines() -> Iterator[str]:
        return (" ".join(cell_at(cells, 0).splitlines()) + "\n" for _, cells in rows.read())

    return replace(
        rows, read=lambda: split_lines(lines(), delimiter, first=rows.first), delimiter=delimiter
    )


def _rows_as_saved(
    source: Source, sheet: str | int | None, decimal: str | None, lines: Lines | None
) -> Rows:
    content, sheet = unzip(load(source), sheet)
    first, last = lines or (1, None)

    def within(rows: Iterator[Row]) -> Iterator[Row]:
        rows = dropwhile(lambda row: row[0] < first, rows)
        return rows if last is None else takewhile(lambda row: row[0] <= last, rows)

    if content.startswith((ZIP, XLS)):
        name, read = sheet_rows(content, sheet)
        return Rows(lambda: within(read()), None, name, first)
    if sheet is not None:
        raise refusal("no_sheets", "The file is one table and has no sheets. Leave out {sheet}.")
    if content.startswith(PARQUET):
        names, read = parquet_rows(content)
        # The names are line 1, and come with any range.
        return Rows(lambda: chain([(1, names)], within(read())), None, None, first, named=True)
    return _text_rows(to_utf8(content), decimal, first, last)


def _text_rows(text: bytes, decimal: str | None, first: int, last: int | None) -> Rows:
    def lines() -> Iterator[str]:
        return islice(text_lines(text), first - 1, last)

    head = list(islice(lines(), SAMPLE_ROWS))
    opening = "".join(head[:50]).lstrip().lower()
    if opening.startswith(("<!doctype", "<html", "<?xml", "{", "[{", "[[")):
        raise InputError(
            "The file holds HTML, XML or JSON, not a table. Export or download it again as CSV."
        )
    delimiter, width = find_delimiter(head, decimal), 0
    if delimiter == WHITESPACE:
        widths = Counter(len(cells) for _, cells in split_lines(head[::-1], delimiter) if cells)
        width = widths.most_common(1)[0][0]
    return Rows(lambda: split_lines(lines(), delimiter, width, first), delimiter, None, first)
