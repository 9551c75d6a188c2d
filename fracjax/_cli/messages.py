"""Errors and warnings as single lines, with the library's keywords spelt as flags."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fracjax._core.errors import ConvergenceWarning, DataWarning

_PHRASES = {
    r"\b(time|id)=False\b": r"--no-\1",
    r"\bpass kind='path'": "leave out --increments",
    r"\bkind=(?:'increments')?": "--increments",
    r"\bmeasurement_noise=True\b": "--measurement-noise",
    r"\bcall fracjax\.fit\(fracjax\.models\.fbm\(\), data\)": "run fracjax fit --model fbm",
    r"\bfracjax\.models\.(\w+)\(\)": r"--model \1",
    r"\ba model such as (\w+)\(\)": r"a model such as \1",
    r"\bfracjax\.fit\b": "fracjax fit",
    r"\bestimate_hurst\b": "fracjax hurst",
    r"\bpass their cumulative sum\b": "run fracjax hurst --increments, or fit their cumulative sum",
    r"\bwith (other )?init\b": r"with \1--init",
    r"(^| in )fixed(?=:| has )": r"\1--fix",
    r"(^| in )init(?=:| has )": r"\1--init",
    r"\b([Rr]aise (?:substeps|iterations|n_paths))\b": r"\1 (in Python)",
    r" Pass several paths as a list, or fit them one by one with fit_batch\.": "",
    r" If each row is a path, pass list\(data\)\.": "",
    r"^window(?= must)": "--window",
    r"'first', 'last' or 'mean'": "first, last or mean",
}
_KEYWORD = re.compile(
    r"(?<![^\s(])(value|time|id|date_order|decimal|missing|repeated|sheet|dt|method)="
    r"(?:'([A-Za-z_]\w*)'|(?=([-'\"\w])))?"
)


def as_flags(text: str) -> str:
    """The library's advice for the command line: `date_order='dmy'` is `--date-order dmy`."""
    for pattern, replacement in _PHRASES.items():
        text = re.sub(pattern, replacement, text)

    def flag(match: re.Match[str]) -> str:
        name, word, follows = match.groups()
        return f"--{name.replace('_', '-')}" + (f" {word or ''}" if word or follows else "")

    return _KEYWORD.sub(flag, text)


def note(text: str) -> None:
    """Write to standard error, if there still is one."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(text, file=sys.stderr, flush=True)


def complain(kind: str, message: str) -> None:
    """One line on standard error."""
    note(f"fracjax: {kind}: {as_flags(' '.join(message.split()))}")


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Inside the block, each distinct warning is one line on standard error."""
    seen: set[str] = set()

    def show(message: Warning | str, *details: Any, **named: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain("warning", str(message))

    with warnings.catch_warnings():
        for category in (ConvergenceWarning, DataWarning):
            warnings.simplefilter("always", category)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = show
        yield
