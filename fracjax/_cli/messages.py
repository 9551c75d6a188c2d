"""Errors and warnings are written as single lines, with the library's keywords spelt as flags."""

import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from fracjax._core.errors import ConvergenceWarning, DataWarning
from fracjax._core.faults import Option, Phrase, in_python, worded

_SWITCHES = {
    Option("time", False): "--no-time",
    Option("id", False): "--no-id",
    Option("kind", "increments"): "--increments",
    Option("measurement_noise", True): "--measurement-noise",
    Option("start", "stationary"): "--stationary",
    Option("start", "first"): "--no-stationary",
    Option("cov_type", "robust"): "--robust",
}
"""The flags that take no value, under the keyword and the value for which each stands."""

_RENAMED = {"fixed": "fix", "covariates": "covariate", "key": "seed", "by_segment": "by_path"}
_SAME_NAME = (
    *("dt", "init", "method", "exposure", "errors", "y0"),
    *("regimes", "by_regime", "by_path", "clusters"),
    *("value", "time", "id", "date_order", "decimal", "missing", "repeated", "sheet"),
)
_FLAGS = {
    name: "--" + _RENAMED.get(name, name).replace("_", "-") for name in (*_RENAMED, *_SAME_NAME)
}
"""The flags that take a value, under their keywords."""


def in_shell(advice: Option | Phrase) -> str:
    """An option as the user would type it: `date_order='dmy'` becomes `--date-order dmy`."""
    if isinstance(advice, Phrase):
        return advice.shell
    name, value = advice
    for switch, flag in _SWITCHES.items():
        # The position 0 equals False, so the types must agree too.
        same = type(value) is type(switch.value) and value == switch.value
        if name == switch.name and (same or (value is None and name not in _FLAGS)):
            return flag
    if name == "lines":
        return f"--lines {value[0]}-{value[1] or ''}" if isinstance(value, tuple) else "--lines"
    if name not in _FLAGS:
        return f"{name if value is None else in_python(advice)} (in Python)"
    if value is None:
        return _FLAGS[name]
    if isinstance(value, Mapping):
        value = [f"{key}={entry}" for key, entry in value.items()]
    words = [shlex.quote(str(entry)) for entry in (value if isinstance(value, list) else [value])]
    marks = ["=" if word[0] == "-" and not word[1:2].isdigit() else " " for word in words]
    return " ".join(_FLAGS[name] + mark + word for mark, word in zip(marks, words, strict=True))


def as_flags(text: str | Exception) -> str:
    """A sentence, or the message of an error or a warning, as the command line words it."""
    if isinstance(text, Exception) and len(text.args) == 1 and isinstance(text.args[0], str):
        text = text.args[0]
    return worded(text, in_shell) if isinstance(text, str) else str(text)


def note(text: str) -> None:
    """Write to standard error, if there still is one."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(text, file=sys.stderr, flush=True)


def complain(severity: str, message: str | Exception) -> None:
    """Write an error or a warning to standard error, as one line."""
    note(f"fracjax: {severity}: {' '.join(as_flags(message).splitlines())}")


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Inside the block, each distinct warning is one line on standard error."""
    seen: set[str] = set()

    def show(message: Warning | str, *details: object, **named: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain("warning", message)

    with warnings.catch_warnings():
        for category in (ConvergenceWarning, DataWarning):
            warnings.simplefilter("always", category)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = show
        yield
