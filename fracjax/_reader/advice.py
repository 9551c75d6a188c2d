"""The reader's errors and warnings, worded so that the command line can show its own flags."""

from typing import SupportsIndex

import pandas as pd

from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Fault, Option

_OPTIONS = {
    name: Option(name)
    for name in ("value", "time", "id", "date_order", "missing", "sheet", "lines")
} | {
    "no_time": Option("time", False),
    "no_id": Option("id", False),
    "comma": Option("decimal", ","),
    "point": Option("decimal", "."),
}


def fault(code: str, template: str, /, **fields: object) -> Fault:
    """A `Fault` in which `{value}`, `{no_time}` and the like stand for the reader's options.

    Text from the file must be a field, since it may hold braces.
    """
    named = {name: option for name, option in _OPTIONS.items() if f"{{{name}}}" in template}
    return Fault(code, template, **(named | fields))


def refusal(code: str, template: str, /, **fields: object) -> InputError:
    """The error that carries this `fault`."""
    return InputError(fault(code, template, **fields))


def caution(code: str, template: str, /, **fields: object) -> None:
    """Issue this `fault` as a warning."""
    warn(fault(code, template, **fields))


def cell_in_words(column: pd.Series, row: SupportsIndex) -> str:
    """The opening of a message about one cell of a column that is indexed by line number."""
    return f"Line {column.index[row]} has {column.iloc[row][:60]!r} in column {column.name}"
