"""Executables as entries of the cache. A fault of the disk costs only a compilation.

An executable is kept under the key of its lowered module. An alias leads to it from a key that
needs no tracing, and holds the structure of the result.
"""

import logging
import pickle
import threading
from functools import cache
from pathlib import Path

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from fracjax._core import experimental, store
from fracjax._core.workload import XlaOptions

log = logging.getLogger("fracjax")

_UNSUPPORTED = jax.errors.JaxRuntimeError, NotImplementedError, TypeError, ValueError
"""How JAX declines to save or load an executable. A `TypeError` means a changed signature."""

_UNPICKLABLE = pickle.PicklingError, AttributeError, TypeError

_thread = threading.local()


def can_be_kept() -> bool:
    """Whether this JAX can save executables. Several hosts must all compile, or all load."""
    functions = experimental.serialize, experimental.deserialize_and_load
    return None not in functions and jax.process_count() == 1


def compile_and_keep(
    folder: Path, key: str, lowered: Lowered, options: XlaOptions | None
) -> Compiled:
    """Compile a module, and keep the executable before its first run makes that impossible."""
    assert experimental.serialize is not None
    _listen_to_jax()
    _thread.events = events = set[str]()
    compiled = lowered.compile(options)
    # What JAX loaded from its own cache serialises without complaint, and then fails to run.
    missed = "compile_requests_use_cache" in events and "cache_hits" not in events
    if jax.config.values["jax_compilation_cache_dir"] and not missed:
        return compiled
    try:
        code = experimental.serialize(compiled)[0]
    except _UNSUPPORTED as error:
        log.debug("The back end cannot save a program: %r", error)
        return compiled
    devices = compiled.runtime_executable().local_devices()  # type: ignore[union-attr]
    entry = code, devices[0].platform, [device.id for device in devices]
    store.write(folder, key, pickle.dumps(entry))
    return compiled


def load(folder: Path, key: str, arguments: int, out_tree: PyTreeDef) -> Compiled | None:
    """The executable, which takes so many flat arguments, if it is there."""
    assert experimental.deserialize_and_load is not None
    if (entry := store.read(folder, key)) is None:
        return None
    code, platform, ids = pickle.loads(entry)
    if b"lapack_" in code:
        _link_lapack()
    by_id = {device.id: device for device in jax.devices(platform)}
    in_tree = jax.tree.structure(((0,) * arguments, {}))
    try:
        return experimental.deserialize_and_load(
            code, in_tree, out_tree, platform, [by_id[i] for i in ids]
        )
    except _UNSUPPORTED as error:
        log.debug("The back end cannot load a program: %r", error)
        return None


def point(folder: Path, alias: str, key: str, out_tree: PyTreeDef, weak: list[bool]) -> None:
    """Keep an alias, unless the result's structure would not be the same in another process."""
    try:
        entry = pickle.dumps((key, out_tree, weak))
    except _UNPICKLABLE as error:
        log.debug("A program's result cannot be described: %r", error)
        return
    if pickle.loads(entry) == (key, out_tree, weak):
        store.write(folder, alias, entry)


def follow(folder: Path, alias: str, arguments: int) -> tuple[Compiled, list[bool]] | None:
    """The executable to which an alias leads, if both are there, and which results are weak."""
    if (entry := store.read(folder, alias)) is None:
        return None
    key, out_tree, weak = pickle.loads(entry)
    compiled = load(folder, key, arguments, out_tree)
    return None if compiled is None else (compiled, weak)


@cache
def _listen_to_jax() -> None:
    def note(event: str, **details: str | int) -> None:
        vars(_thread).get("events", set()).add(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(note)


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A call before that is a crash."""
    traced = jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32))
    traced.lower(lowering_platforms=("cpu",))
