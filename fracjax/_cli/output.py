"""Writing results: to standard output, or to a file that appears whole or not at all."""

import json
import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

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


def say_json(values: Mapping[str, Any]) -> None:
    """Write one JSON object. Numbers that are not finite become null."""
    say(json.dumps(jsonable(values), indent=2, allow_nan=False))


def abandon_stdout() -> None:
    """Discard what is still buffered, or Python would report the same failure again at exit."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        if sys.stdout is sys.__stdout__ and sys.stdout is not None:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def check_writable(name: str) -> None:
    """Refuse a name that `whole_file` would refuse, before any time is spent on its content."""
    target = Path(os.path.realpath(os.path.expanduser(name)))
    if os.path.isdir(target):
        raise InputError(f"Cannot write {name!r}: it is a folder.")
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {name!r}: its folder does not exist.")
    if not os.access(target if os.path.exists(target) else target.parent, os.W_OK):
        raise InputError(f"Cannot write {name!r}: permission denied.")


@contextmanager
def whole_file(name: str) -> Iterator[IO[bytes]]:
    """A file that takes the place of `name` once the block has ended well."""
    given = Path(os.path.expanduser(name))
    try:
        if given.exists() and not given.is_file():
            # A pipe or a device must not be replaced.
            with given.open("wb") as file:
                yield file
            return
        target = Path(os.path.realpath(given))
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {name!r}: the file is read-only.")
        draft = target.with_name(f".fracjax-{secrets.token_hex(8)}.part")
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            with suppress(OSError):
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {name!r}: {error.strerror or error}.") from None
