"""Keeping compiled programs between runs."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache


def cache_folder() -> Path:
    """Where the platform, or `XDG_CACHE_HOME`, keeps this user's caches."""
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base, "fracjax")
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local", "fracjax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "fracjax"


@contextmanager
def persistent_cache() -> Iterator[None]:
    """Use JAX's persistent cache inside the block. The user's own JAX settings come first."""
    wanted: dict[str, Any] = {}
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # A fit is many programs, most of which compile in less than JAX's threshold of a second.
        wanted["jax_persistent_cache_min_compile_time_secs"] = 0.0
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is None and settings["jax_enable_compilation_cache"]:
        wanted["jax_compilation_cache_dir"] = _usable_folder()
    before = {name: settings[name] for name in wanted}
    _configure(wanted)
    try:
        yield
    finally:
        _configure(before)


def _usable_folder() -> str | None:
    try:
        folder = cache_folder()
        # The cache holds code that will be run, so nobody else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK | os.X_OK) else None


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
