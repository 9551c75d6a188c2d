"""The cache's folder: private, capped in size, and safe to share between processes."""

import hashlib
import logging
import math
import os
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import jax

from fracjax._core.errors import InputError

DEFAULT_MB = 1000
SUFFIX = ".fracjax-program"
"""Of entries and their drafts. No other file in the folder is ever deleted."""

log = logging.getLogger("fracjax")


def folder() -> Path | None:
    """The folder, made if need be. None if the cache is off, or if others could write to it."""
    if not (capacity() and jax.config.values["jax_enable_compilation_cache"]):
        return None
    try:
        path = _location()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path, path.stat()):
            return path
        log.debug("The cache is off, since others can write to %s.", path)
    except (OSError, RuntimeError) as error:  # RuntimeError: there is no home.
        log.debug("The cache is off: %s", error)
    return None


def capacity() -> float:
    """The most bytes that the entries may take."""
    text = os.environ.get("FRACJAX_CACHE_MB") or str(DEFAULT_MB)
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text) * 1e6
    raise InputError(f"FRACJAX_CACHE_MB must be a size in megabytes, or 0 for off, not {text!r}.")


def read(folder: Path, key: str) -> bytes | None:
    """An entry, if it is whole and nobody else could have written it."""
    path = folder / (key + SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(path, os.fstat(file.fileno())):
                return None
            checksum, entry = file.read(32), file.read()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    return entry if checksum == _checksum(key, entry) else None


def write(folder: Path, key: str, entry: bytes) -> None:
    """Add an entry in one step, and drop those that have gone unused for longest."""
    if len(entry) + 32 > capacity():
        return
    try:
        descriptor, draft = tempfile.mkstemp(SUFFIX, "draft-", folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, entry) + entry)
            os.replace(draft, folder / (key + SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)
    except OSError as error:
        log.debug("The cache cannot be written: %s", error)


def _trim(folder: Path) -> None:
    entries = []
    for path in folder.glob("*" + SUFFIX):
        with suppress(OSError):  # Another process was faster.
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    room = capacity()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with suppress(OSError):
                path.unlink()


def _location() -> Path:
    if chosen := os.environ.get("FRACJAX_CACHE_DIR"):
        return Path(chosen).expanduser()
    if (base := jax.config.values["jax_compilation_cache_dir"]) and "://" not in base:
        return Path(base, "fracjax")
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base, "fracjax")
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local", "fracjax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "fracjax"


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Entries are code that will be run, so only this user may be able to write them."""
    if sys.platform == "win32":  # Its modes say nothing, but a user's profile is private.
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, entry: bytes) -> bytes:
    return hashlib.sha256(key.encode() + entry).digest()
