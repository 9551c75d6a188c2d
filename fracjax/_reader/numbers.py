"""Numbers as people write them: decimal commas, grouped digits, currency signs, missing values."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._core.faults import Option
from fracjax._reader.advice import cell_in_words, refusal

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "---", "–", "—", "?", ":", "na", "n/a", "n.a.", "n.a", "nan"}
    | {"-nan", "<na>", "nat", "null", "(null)", "none", "nil", "nd", "n.d.", "missing", "\\n"}
    | {"#n/a", "#n/a n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#null!"}
    | {"*" * count for count in range(3, 9)}
)
"""Markers of a missing value, in lower case."""

_LONGEST_CELL = 400
"""Anything longer is text, and is not matched against the spellings of numbers."""

_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|INR|BRL|SEK|NOK|DKK|PLN|CZK|RUB|ZAR|KRW|MXN"
_UNIT = re.compile(rf"\s*((?:US|[ACR]|HK)?\$|[€£¥₹₩₽₺₿%]|{_CODES}|kr\.?|zł)\s*")
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, group in ((".", ","), (",", "."))
}
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}
_TYPOGRAPHY = str.maketrans("−–－．，\xa0\u202f\u2009", "---.,   ")
_USUAL = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?")
_INFINITY = re.compile(r"[+-]?(?:inf|infinity|∞)", re.IGNORECASE)


class Stored(str):
    """The text of a number that a workbook stores as a number, so no decimal mark applies."""


@dataclass(frozen=True)
class Notation:
    """What is known of how a file writes numbers."""

    decimal: str | None = None
    """The decimal mark that the user named."""
    usual: str | None = "."
    """The mark for cells such as 1.234, where their own column does not tell."""
    proven: bool = False
    """Whether other cells of the file prove `usual`."""


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return bool(_USUAL.fullmatch(cell) or _marks(_bare(cell)) or _INFINITY.fullmatch(cell))


def find_notation(cells: Iterable[str], delimiter: str | None, decimal: str | None) -> Notation:
    """The notation that a sample of a file's numeric `cells` shows."""
    texts = {cell for cell in cells if not isinstance(cell, Stored)}
    shown = {_marks(_bare(cell)) for cell in texts} & {".", ","}
    if len(shown) == 1:
        return Notation(decimal, shown.pop(), proven=True)
    return Notation(decimal, None if delimiter == ";" or shown else ".")


def parse_numbers(column: pd.Series, notation: Notation, role: str) -> Float[np.ndarray, " rows"]:
    """The column as floats, with NaN for empty cells. Any other text is an error.

    The `role` is the option that names the column: "value" or "time".
    """
    values = _parse_plain(column.tolist()) if (notation.decimal or notation.usual) == "." else None
    if values is None:
        values = _parse_decorated(column, notation, role)
    if np.isinf(values).any():
        raise _unreadable(column, int(np.isinf(values).argmax()), "an infinite value", role)
    return values


def _unreadable(column: pd.Series, row: int, cause: str, role: str) -> InputError:
    """The error for a cell. If the column has few such texts, they may mark missing values."""
    cells = dict.fromkeys(column.iloc[row:])
    odd = (cell for cell in cells if cell and (_INFINITY.fullmatch(cell) or not is_number(cell)))
    markers = list(islice(odd, 5))
    few = role == "value" and 0 < len(markers) < 5 and max(map(len, markers)) < 40
    as_marker = "or pass {markers} if it marks a missing value, " if few else ""
    return refusal(
        "not_a_number",
        "{at}, {cause}. Correct it, " + as_marker + "or name another column with {role}.",
        at=cell_in_words(column, row),
        cause=cause,
        markers=Option("missing", markers[0] if len(markers) == 1 else markers) if few else None,
        role=Option(role),
    )


def _parse_plain(cells: list[str]) -> Float[np.ndarray, " rows"] | None:
    """The quick way, for a column that Python's `float` reads. None for any other."""
    if any("_" in cell for cell in cells):  # Python reads 1_2 as 12.
        return None
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return None


def _parse_decorated(
    column: pd.Series, notation: Notation, role: str
) -> Float[np.ndarray, " rows"]:
    """Numbers with units, grouped digits or decimal commas, which must agree down the column."""
    values = np.full(len(column), np.nan)
    texts: dict[int, str] = {}
    first_with: dict[str, int] = {}
    units: dict[str, int] = {}
    for row, cell in enumerate(column.tolist()):
        if isinstance(cell, Stored):
            values[row] = float(cell)
        elif _INFINITY.fullmatch(cell):
            values[row] = np.inf
        elif cell:
            text = texts[row] = _bare(cell)
            marks = _marks(text)
            if not marks:
                raise _unreadable(column, row, "which is not a number", role)
            if marks != ".," or "." in text or "," in text:
                first_with.setdefault(marks, row)
            if unit := _UNIT.search(cell):
                units.setdefault(unit[1], row)
    if len(units) > 1:
        raise InputError(
            f"{cell_in_words(column, max(units.values()))}, which mixes the units "
            f"{' and '.join(units)}. Convert the column to one unit."
        )
    plain = _PLAIN[_decimal_mark(column, first_with, notation)]
    values[list(texts)] = [float(text.translate(plain)) for text in texts.values()]
    return values


def _decimal_mark(column: pd.Series, first_with: dict[str, int], notation: Notation) -> str:
    """The column's mark, from the first rows that allow only ".", only "," or both (".,")."""
    shown = [mark for mark in ".," if mark in first_with]
    if len(shown) == 2:
        early, late = sorted(first_with[mark] for mark in shown)
        raise InputError(
            f"{cell_in_words(column, late)}, but line {column.index[early]} has "
            f"{column.iloc[early]!r}. Use one decimal mark in the whole column."
        )
    if shown and notation.decimal not in (None, shown[0]):
        raise refusal(
            "decimal_mark",
            "{at}, which does not fit {given}. Pass {shown}.",
            at=cell_in_words(column, first_with[shown[0]]),
            given=Option("decimal", notation.decimal),
            shown=Option("decimal", shown[0]),
        )
    if notation.decimal or shown:
        return notation.decimal or shown[0]
    if ".," not in first_with:
        return "."
    row = first_with[".,"]
    if notation.usual and (notation.proven or not any("," in cell for cell in column.tolist())):
        return notation.usual
    raise refusal(
        "decimal_mark",
        "{at}, and nothing shows whether that mark sets off decimals or thousands. "
        "Name the decimal mark with {comma} or {point}.",
        at=cell_in_words(column, row),
    )


def _bare(cell: str) -> str:
    """The cell without its unit, and with an accountant's negative written with a minus."""
    if len(cell) > _LONGEST_CELL:
        return ""
    text = _UNIT.sub("", cell if cell.isascii() else cell.translate(_TYPOGRAPHY), count=1)
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    if text.endswith("-"):
        return "-" + text[:-1]
    return text.removeprefix("'")


def _marks(text: str) -> str:
    """The decimal marks under which `text` is a number."""
    point, comma = _SPELLINGS["."].fullmatch(text), _SPELLINGS[","].fullmatch(text)
    return ("." if point else "") + ("," if comma and text.count(",") < 2 else "")
