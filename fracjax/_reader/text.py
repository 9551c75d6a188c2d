"""Finding the delimiter of a text, and splitting its lines into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

from fracjax._core.errors import InputError
from fracjax._reader.cells import MAX_COLUMNS, Row, check_columns, is_comment, kind_of
from fracjax._reader.numbers import is_number

WHITESPACE = " "
DELIMITERS = ("\t", ";", "|", ",")
"""Of several that split a text equally well, the first is taken."""

# A cell between spaces is a quotation, or a word with any currency sign, unit, AM or PM beside it.
_WORD = re.compile(
    r'"([^"]*)"|((?:[$€£] )?[^ \t]+(?: [(\[][^\d)\]]{0,60}[)\]]| [AP]M\b| [%€](?!\S))?)'
)

_RUN_TOGETHER = re.compile(r"\*\*|\.\d+-\d")
_YEAR_OF_MONTHS = re.compile(r" *\d{4}(?: +-?[\d.]+){12} *")


def text_lines(text: bytes) -> Iterator[str]:
    """The lines of UTF-8 text, decoded one at a time."""
    return io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="\n")


def split_lines(
    lines: Iterable[str], delimiter: str | None, width: int = 0, first: int = 1
) -> Iterator[Row]:
    """The rows of `lines`, counted from `first`. Spaces usually split them into `width` cells."""
    last_full = ""
    for number, line in (numbered := enumerate(lines, first)):
        if delimiter and len(line) > MAX_COLUMNS:
            check_columns(
                len(line.split()) if delimiter == WHITESPACE else line.count(delimiter) + 1
            )
        if delimiter == WHITESPACE:
            cells = _split_spaced(line, width, last_full)
            if len(cells) == width and not _RUN_TOGETHER.search(line):
                last_full = line
            yield number, cells
        elif '"' not in line or line.startswith("#"):
            cells = line.split(delimiter or "\n", -1 if delimiter else 0)
            yield number, [] if line == "\n" else [cell.strip() for cell in cells]
        else:
            yield number, _split_quoted(number, line, numbered, delimiter or "\x1f")


def _split_spaced(line: str, width: int, last_full: str) -> list[str]:
    """The cells between spaces. The last line with all its cells shows where fixed columns end."""
    text = re.sub(r"^([#%]+)\s+", r"\1", line.strip())
    cells = [quoted or word for quoted, word in _WORD.findall(text)]
    if len(cells) > width > 0:
        # In an aligned table, a single space may lie within a cell, as in "Adj Close".
        aligned = re.split(r" {2,}", text)
        return aligned if len(aligned) == width else cells
    if (
        len(cells) < width
        and _RUN_TOGETHER.search(line)
        and len(line.rstrip()) == len(last_full.rstrip())
    ):
        # In columns of fixed width, a wide value leaves no space: -99.9-99.9 or 67*****.
        ends = [word.end() for word in re.finditer(r"\S+", last_full)]
        fixed = [line[start:end].strip() for start, end in pairwise([0, *ends])]
        between_cells = all(line[end] in " -*" for end in ends[:-1])
        if between_cells and all(cell and kind_of(cell) != "text" for cell in fixed):
            return fixed
    return cells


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


def find_delimiter(lines: list[str], decimal: str | None) -> str | None:
    """The separator that leaves the most digits in readable cells, or None for a single column."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE)):
        return declared[1]
    lines = [line.rstrip("\n")[:2000] for line in lines if line.strip()]
    lines = [line for line in lines if not is_comment(re.split(r"[,;\t|]", line.strip())[0])]
    body = [line for line in lines if re.search(r"\d", line)]
    # A climate index ends in notes that may outnumber its rows.
    if any(map(_YEAR_OF_MONTHS.fullmatch, body[:2])):
        return WHITESPACE
    body = body[-40:]
    scores = {mark: _score(body, mark) for mark in DELIMITERS}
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
            _, cells = next(split_lines([line], delimiter))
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
        return all(len(cells) == 1 for _, cells in split_lines(lines[:start], delimiter))
    return any(
        kind == "number" and delimiter not in line for kind, line in zip(kinds, lines, strict=True)
    )
