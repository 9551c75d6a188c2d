"""A file of any format as numbered rows of text cells, and the splitting of delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, dropwhile, islice, takewhile

from fracjax._core.errors import InputError
from fracjax._reader.advice import refusal
from fracjax._reader.cells import MAX_COLUMNS, Row, check_columns, is_comment, kind_of
from fracjax._reader.numbers import is_number
from fracjax._reader.parquet import parquet_rows
from fracjax._reader.source import PARQUET, XLS, ZIP, Source, load, to_utf8, unzip
from fracjax._reader.workbooks import sheet_rows

Lines = tuple[int, int | None]
"""The first and the last line, from 1. None stands for the end of the file."""

SAMPLE_ROWS = 1000
"""How many rows are inspected to find the layout."""

WHITESPACE = " "
_WORD = re.compile(
    r'"([^"]*)"|((?:[$€£] )?[^ \t]+(?: [(\[][^\d)\]]{0,60}[)\]]| [AP]M\b| [%€](?!\S))?)'
)

_YEAR_OF_MONTHS = re.compile(r" *\d{4}(?: +-?[\d.]+){12} *")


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
        return islice(_lines(text), first - 1, last)

    head = list(islice(lines(), SAMPLE_ROWS))
    opening = "".join(head[:50]).lstrip().lower()
    if opening.startswith(("<!doctype", "<html", "<?xml", "{", "[{", "[[")):
        raise InputError(
            "The file holds HTML, XML or JSON, not a table. Export or download it again as CSV."
        )
    delimiter, width = _find_delimiter(head, decimal), 0
    if delimiter == WHITESPACE:
        widths = Counter(len(cells) for _, cells in _split(head[::-1], delimiter) if cells)
        width = widths.most_common(1)[0][0]
    return Rows(lambda: _split(lines(), delimiter, width, first), delimiter, None, first)


def _lines(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="\n")


def _split(
    lines: Iterable[str], delimiter: str | None, width: int = 0, first: int = 1
) -> Iterator[Row]:
    for number, line in (numbered := enumerate(lines, first)):
        if delimiter and len(line) > MAX_COLUMNS:
            check_columns(
                len(line.split()) if delimiter == WHITESPACE else line.count(delimiter) + 1
            )
        if delimiter == WHITESPACE:
            line = re.sub(r"^([#%]+)\s+", r"\1", line.strip())
            cells = [quoted or word for quoted, word in _WORD.findall(line)]
            # In an aligned table, a single space may lie within a cell, as in "Adj Close".
            aligned = re.split(r" {2,}", line) if len(cells) > width > 0 else cells
            yield number, aligned if len(aligned) == width else cells
        elif '"' not in line or line.startswith("#"):
            cells = line.split(delimiter or "\n", -1 if delimiter else 0)
            yield number, [] if line == "\n" else [cell.strip() for cell in cells]
        else:
            yield number, _split_quoted(number, line, numbered, delimiter or "\x1f")


def _split_quoted(
    number: int, line: str, rest: Iterator[tuple[int, str]], delimiter: str
) -> list[str]:
    """One record, which takes further lines from `rest` while a quote is open."""
    problem = InputError(f"Line {number} opens a quotation mark and does not close it. Correct it.")

    def lines() -> Iterator[str]:
        yield line
        for _, following in rest:
            first, found, _ = following.partition(delimiter)
            if found and kind_of(first.strip('" ')) in ("number", "date"):
                break
            if not found and '"' not in following and is_number(following.strip()):
                break
            yield following
        raise problem

    try:
        cells = next(csv.reader(lines(), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise problem from None
    return [cell.strip() for cell in cells]


def _find_delimiter(lines: list[str], decimal: str | None) -> str | None:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE)):
        return declared[1]
    lines = [line.rstrip("\n")[:2000] for line in lines if line.strip()]
    lines = [line for line in lines if not is_comment(re.split(r"[,;\t|]", line.strip())[0])]
    body = [line for line in lines if re.search(r"\d", line)]
    # A climate index ends in notes that may outnumber its rows.
    if any(map(_YEAR_OF_MONTHS.fullmatch, body[:2])):
        return WHITESPACE
    body = body[-40:]
    scores = {mark: _score(body, mark) for mark in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    commas_in_numbers = not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in body)
    if not scores[best] or (best == "," and commas_in_numbers):
        scores[WHITESPACE] = _score(body, WHITESPACE)
        best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        return None
    return None if best in ", " and _is_one_column(lines, best, decimal) else best


def _score(lines: list[str], delimiter: str) -> int:
    """The digits that `delimiter` leaves in readable cells, or 0 if it splits too few lines."""
    digits = split = 0
    for line in lines:
        try:
            _, cells = next(_split([line], delimiter))
        except InputError:
            continue
        readable = [cell for cell in cells if kind_of(cell) not in ("text", "missing")]
        if len(cells) > 1 and readable:
            split += 1
            digits += sum(map(str.isdigit, "".join(readable)))
    return digits if 3 * split >= len(lines) else 0


def _is_one_column(lines: list[str], delimiter: str, decimal: str | None) -> bool:
    """Whether lines such as 1,5 or 1 234 are single numbers."""
    kinds = [kind_of(line.strip()) for line in lines]
    if "number" not in kinds:
        return False
    start = kinds.index("number")
    below = Counter(kinds[start:])
    if any(
        kind == "text" and line.strip()[0] in "+-0123456789" and delimiter in line
        for kind, line in zip(kinds, lines, strict=True)
    ):
        return False
    if below["text"] > below["number"]:
        return False
    if decimal == delimiter:
        return True
    if start:
        return all(len(cells) == 1 for _, cells in _split(lines[:start], delimiter))
    return any(
        kind == "number" and delimiter not in line for kind, line in zip(kinds, lines, strict=True)
    )
