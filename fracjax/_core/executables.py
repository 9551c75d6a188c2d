"""Executables as entries of the cache. Whatever goes wrong here costs only a compilation.

An executable is kept under the key of its lowered module. An alias leads to it from a key that
needs no tracing, and holds the structure of the result.
"""

import logging
import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered

from fracjax._core import store

log = logging.getLogger("fracjax")

_thread = threading.local()


def compile_and_keep(
    folder: Path, key: str, lowered: Lowered, options: dict[str, Any] | None
) -> Compiled:
    """Compile a module, and keep the executable before its first run makes that impossible."""
    _listen_to_jax()
    _thread.events = events = set[str]()
    compiled = lowered.compile(options)
    # What JAX loaded from its own cache serialises without complaint, and then fails to run.
    missed = "compile_requests_use_cache" in events and "cache_hits" not in events
    if missed or not jax.config.values["jax_compilation_cache_dir"]:
        with _forgiven("keep a program"):
            devices = compiled.runtime_executable().local_devices()  # type: ignore[union-attr]
            entry = serialize(compiled)[0], devices[0].platform, [device.id for device in devices]
            store.write(folder, key, pickle.dumps(entry))
    return compiled


def load(folder: Path, key: str, arguments: int, out_tree: Any) -> Compiled | None:
    """The executable, of so many flat arguments, if it is there."""
    if entry := store.read(folder, key):
        with _forgiven("load a program"):
            code, platform, ids = pickle.loads(entry)
            if b"lapack_" in code:
                _link_lapack()
            by_id = {device.id: device for device in jax.devices(platform)}
            in_tree = jax.tree.structure(((0,) * arguments, {}))
            return deserialize_and_load(code, in_tree, out_tree, platform, [by_id[i] for i in ids])
    return None


def point(folder: Path, alias: str, key: str, out_tree: Any) -> None:
    """Keep an alias, unless the result holds objects that are equal only to themselves."""
    with _forgiven("keep an alias"):
        entry = pickle.dumps((key, out_tree))
        if pickle.loads(entry) == (key, out_tree):
            store.write(folder, alias, entry)


def follow(folder: Path, alias: str, arguments: int) -> Compiled | None:
    """The executable to which an alias leads, if both are there."""
    if entry := store.read(folder, alias):
        with _forgiven("follow an alias"):
            key, out_tree = pickle.loads(entry)
            return load(folder, key, arguments, out_tree)
    return None


@contextmanager
def _forgiven(task: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.debug("The cache could not %s: %r", task, error)


@cache
def _listen_to_jax() -> None:
    def note(event: str, **details: Any) -> None:
        vars(_thread).get("events", set()).add(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(note)


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A call before that is a crash."""
    traced = jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32))
    traced.lower(lowering_platforms=("cpu",))
