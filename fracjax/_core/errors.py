"""The package's exception and warnings, and the helpers that word them."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputError(ValueError):
    """Input that fracjax cannot use. The message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A result that cannot be trusted. The message says why."""


class DataWarning(UserWarning):
    """Data that were used, but perhaps not as their owner meant."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = [str(option) for option in known]
    by_lower = {option.lower(): option for option in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(names)}.")


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, or raise if it is no whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)
