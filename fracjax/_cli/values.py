"""Converting the text of one argument to a number, an array or a `name=value` pair."""

import os
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TypeVar

import numpy as np

from fracjax._core.errors import InputError

T = TypeVar("T")

_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")


def fraction(text: str) -> Fraction:
    """Read a finite number such as `0.5`, `-1e-3` or `1/365.25`, without rounding it."""
    parts = [part.strip() for part in text.split("/")]
    try:
        if len(parts) > 2 or not all(map(_DECIMAL.fullmatch, parts)):
            raise ValueError(text)
        value = Fraction(parts[0]) / Fraction(parts[1] if len(parts) == 2 else 1)
        float(value)
    except (ValueError, ArithmeticError):
        raise ArgumentTypeError(f"{text!r} is not a number such as 0.1, 1e-3 or 1/252.") from None
    return value


def time_step(text: str) -> Fraction:
    """Read a positive number."""
    if not float(step := fraction(text)) > 0:
        raise ArgumentTypeError(f"The time step must be positive, not {text}.")
    return step


def whole(minimum: int) -> Callable[[str], int]:
    """Make a reader of whole numbers from `minimum` up, which may be written like `1e5`."""

    def read(text: str) -> int:
        value = fraction(text) if _DECIMAL.fullmatch(text) else None
        if value is None or value.denominator != 1 or value < minimum:
            raise ArgumentTypeError(f"{text!r} is not a whole number of at least {minimum}.")
        return int(value)

    return read


def line_range(text: str) -> tuple[int, int | None]:
    """Read a range such as `5-120`, or `5-` for line 5 to the end."""
    match = re.fullmatch(r"([1-9]\d*)(?:[-:]([1-9]\d*)?)", text)
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise ArgumentTypeError(f"{text!r} is not a range of lines such as 5-120 or 5-.")
    return int(match[1]), int(match[2]) if match[2] else None


def array(text: str) -> np.ndarray:
    """Read a number, a vector `1,2` or `[1,2]`, or a matrix `[[1,0],[0,1]]`."""
    compact = re.sub(r"\s*([][,])\s*", r"\1", text.strip())
    try:
        if compact.startswith("[[") and compact.endswith("]]"):
            return np.stack([array(f"[{row}]") for row in _rows(compact[1:-1])])
    except ValueError:
        raise ArgumentTypeError(f"The rows of {text!r} differ in length.") from None
    bracketed = compact.startswith("[") and compact.endswith("]")
    items = (compact[1:-1] if bracketed else compact).split(",")
    numbers = np.array([float(fraction(item)) for item in items])
    return numbers if bracketed or len(items) > 1 else numbers[0]


def assignment(text: str) -> tuple[str, np.ndarray]:
    """Read `name=value`, where the value is as for `array`."""
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as hurst=0.6.")
    if "=" in value:
        raise ArgumentTypeError(f"{text!r} sets several parameters. Repeat the flag for each.")
    return name.strip(), array(value)


def named_column(text: str) -> tuple[str | None, str]:
    """Read `name=column`, or a column without a name."""
    name, equals, column = text.partition("=")
    return (name, column) if equals and name.isidentifier() else (None, text)


def parameter_name(text: str) -> str:
    """Read one of several names. argparse would also take a FILE that follows them for one."""
    if text == "-" or (not text.isidentifier() and os.path.exists(text)):
        raise ArgumentTypeError(f"{text!r} is not a parameter. Put FILE before this option.")
    return text


def by_name(flag: str, pairs: Sequence[tuple[str, T]]) -> dict[str, T]:
    """Collect the assignments of a repeated flag, and refuse a name that is given twice."""
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{flag} gives {name!r} twice. Keep one value.")
    return dict(pairs)


def _rows(text: str) -> list[str]:
    """The insides of the outermost brackets in `[...],[...]`."""
    depth = np.cumsum([(char == "[") - (char == "]") for char in text])
    cuts = [at for at, char in enumerate(text) if char == "," and depth[at] == 0]
    rows = [text[start + 1 : end] for start, end in zip([-1, *cuts], [*cuts, None], strict=True)]
    return [row.removeprefix("[").removesuffix("]") for row in rows]
