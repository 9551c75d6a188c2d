"""Splitting delimited text, or a sheet of a workbook, into numbered rows of text cells."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from fracjax._core import limits
from fracjax._core.errors import InputError, unknown
from fracjax._reader.dates import CLOCK, is_date
from fracjax._reader.numbers import MISSING, Stored, is_number
from fracjax._reader.source import Source, check_size, load, to_utf8

Row = tuple[int, list[str]]
"""A line number, from 1, and the line's cells."""

SAMPLE_ROWS = 1000
"""How many rows are inspected to find the layout."""

WHITESPACE = " "
_WORD = re.compile(r'"([^"]*)"|((?:[$€£] )?[^ \t]+(?: [(\[][^\d)\]]*[)\]]| [AP]M\b| [%€](?!\S))?)')


@dataclass(frozen=True)
class Rows:
    """A file's rows. They are split anew on each pass, so unused columns take no memory."""

    read: Callable[[], Iterator[Row]]
    delimiter: str | None
    """None for a workbook and for a single column."""
    sheet: str | None = None


def open_rows(source: Source, sheet: str | int | None, decimal: str | None) -> Rows:
    """The rows of a text file or a workbook, told apart by content."""
    content = load(source)
    if content.startswith(b"PK\x03\x04"):
        return _workbook_rows(content, sheet)
    if sheet is not None:
        raise InputError("The file is text and has no sheets. Leave out sheet=.")
    text = to_utf8(content)
    if (count := text.count(b"\n")) > limits.MAX_OBSERVATIONS + SAMPLE_ROWS:
        limits.check_observations(count)
    head = list(islice(_lines(text), SAMPLE_ROWS))
    delimiter = _find_delimiter(head, decimal)
    if delimiter != WHITESPACE:
        return Rows(lambda: _split(_lines(text), delimiter), delimiter)
    widths = Counter(len(cells) for _, cells in _split(head[::-1], delimiter) if cells)
    return Rows(lambda: _split(_lines(text), delimiter, widths.most_common(1)[0][0]), delimiter)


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


def _lines(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="\n")


def _split(lines: Iterable[str], delimiter: str | None, width: int = 0) -> Iterator[Row]:
    for number, line in (numbered := enumerate(lines, 1)):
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
    body = [line for line in lines if re.search(r"\d", line)][-40:]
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


def _workbook_rows(content: bytes, sheet: str | int | None) -> Rows:
    import openpyxl  # Slow to import, and most files are text.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, not values.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page = _choose_sheet({page.title: page for page in book.worksheets}, sheet)
            rows = list(_sheet_rows(page))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in zipfile, XML or openpyxl.
        raise InputError(
            f"The file is a zip archive but no readable .xlsx workbook ({error}). "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from None
    return Rows(lambda: iter(rows), None, page.title)


def _choose_sheet(pages: dict[str, Any], sheet: str | int | None) -> Any:
    if sheet is None:
        tables = [name for name, page in pages.items() if _holds_table(page)]
        if len(tables) > 1:
            raise InputError(
                f"The workbook has data on the sheets {', '.join(map(repr, tables))}. "
                "Name one with sheet=."
            )
        return pages[(tables or list(pages))[0]]
    by_key = {str(number): page for number, page in enumerate(pages.values())}
    if isinstance(sheet, str):
        by_key |= {name.casefold(): page for name, page in pages.items()}
    if str(sheet).casefold() not in by_key:
        raise unknown("sheet", sheet, pages)
    return by_key[str(sheet).casefold()]


def _holds_table(page: Any) -> bool:
    rows = islice(_sheet_rows(page), 200)
    return sum(any(map(is_number, cells)) for _, cells in rows) > 1


def _sheet_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # Some writers declare too small a range.
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        cells = [_cell_text(value) for value in values]
        yield number, cells if any(cells) else []


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    elif isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return "" if value is None else str(value).strip()
