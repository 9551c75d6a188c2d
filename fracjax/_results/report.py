"""A result as text, as HTML and as JSON-ready values."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracjax._core.faults import Spelling, in_python, worded

FORMAT = 1
"""The version of the stored form. A later one only adds keys, or comes with a migration."""


@dataclass(frozen=True)
class Report:
    """A title, a table whose first row is its header, and sentences."""

    title: str
    table: Sequence[Sequence[str]]
    lines: Sequence[str]

    def text(self, spelling: Spelling = in_python) -> str:
        """The report as aligned text, for a terminal."""
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in self.table
        ]
        wrapper = textwrap.TextWrapper(88, subsequent_indent="  ", break_on_hyphens=False)
        lines = [wrapper.fill(worded(line, spelling)) for line in self.lines]
        return "\n".join([self.title, "", *rows, "", *lines])

    def html(self) -> str:
        """The report as HTML, for Jupyter. Every name is escaped."""

        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(row(cells, "td") for cells in self.table[1:])
        return (
            f"<div><p><b>{html.escape(self.title)}</b></p>"
            f"<table><thead>{row(self.table[0], 'th')}</thead><tbody>{body}</tbody></table>"
            f"<p>{'<br>'.join(map(html.escape, self.lines))}</p></div>"
        )


def number(value: float, stderr: float = 0.0) -> str:
    """Four significant digits, or as many as it takes to show the standard error's first two."""
    digits = 4
    if 0 < stderr < abs(value) < np.inf:
        digits = int(np.clip(np.ceil(np.log10(abs(value) / stderr)) + 2, 4, 15))
    return f"{value:.{digits}g}"


def jsonable(value: object) -> Any:
    """Plain lists, dicts and numbers. JSON has no infinity or NaN, so they become None."""
    if isinstance(value, Mapping):
        return {str(name): jsonable(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def plain(value: ArrayLike) -> np.ndarray:
    """A NumPy scalar for an array of no dimensions, otherwise a copy of the array."""
    return np.array(value, dtype=np.float64)[()]
