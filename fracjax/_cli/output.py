"""Writing results to standard output, as text or as JSON."""

import json
import os
import sys
from collections.abc import Mapping
from contextlib import suppress

from fracjax._core.errors import InputError
from fracjax._results.report import jsonable

WIDTH = 88


def say(text: str, end: str = "\n") -> None:
    """Write to standard output, in whatever encoding it has."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end=end, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        abandon_stdout()
        raise InputError(f"Cannot write to standard output: {error.strerror}.") from None


def say_json(values: Mapping[str, object]) -> None:
    """Write one JSON object. Numbers that are not finite become null."""
    say(json.dumps(jsonable(values), indent=2, allow_nan=False))


def abandon_stdout() -> None:
    """Discard what is still buffered, or Python would report the same failure again at exit."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        if sys.stdout is sys.__stdout__ and sys.stdout is not None:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
