"""Writing a file that appears whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from fracjax._core.errors import InputError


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
