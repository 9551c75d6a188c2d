"""Compiling each program once: in this process, and through the disk for later ones.

`program(function, *static)` is `jax.jit` with four additions.

- Its executables are kept on disk. A later process finds them from the package's source and the
  arguments, without tracing, or failing that from the lowered module.
- Its `Workload` says how much optimisation it deserves.
- It can be compiled from shapes alone, in the background, before its first call.
- What was compiled for a model is freed with that model.
"""

import logging
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, Sharding
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from fracjax._core import ahead, executables, fingerprint, kernels, store
from fracjax._core.devices import device_kind
from fracjax._core.fingerprint import Opaque, describe, describe_module, digest, source
from fracjax._core.lifetimes import OwnedCache, OwnedJit
from fracjax._core.runtime import is_tracing
from fracjax._core.workload import Workload, xla_options

Result = TypeVar("Result")
Leaf = ArrayLike | jax.ShapeDtypeStruct

log = logging.getLogger("fracjax")

_traced_for = jax.make_user_context()
"""The kind of device, None for a CPU. JAX then keeps apart the traces made for each kind."""

_launch_logs: list[list[str]] = []


def program(
    function: Callable[..., Result],
    *static: int,
    workload: Workload = Workload.HEAVY,
) -> "Program[Result]":
    """The compiled form of a module-level function, with the arguments at `static` held fixed."""
    return _program(function, static, workload)


@cache
def _program(
    function: Callable[..., Result], static: tuple[int, ...], workload: Workload
) -> "Program[Result]":
    return Program(function, static, workload)


@contextmanager
def launches() -> Iterator[list[str]]:
    """A list that gains the name of each program that any thread launches during the block."""
    names: list[str] = []
    _launch_logs.append(names)
    try:
        yield names
    finally:
        _launch_logs[:] = [other for other in _launch_logs if other is not names]


class LeafType(NamedTuple):
    """What an executable needs to know of one array."""

    shape: tuple[int, ...]
    dtype: np.dtype
    weak_type: bool = False
    sharding: Sharding | None = None
    """Given if the array is committed to devices."""


class Signature(NamedTuple):
    """The calls that one executable serves."""

    static: tuple[Hashable, ...]
    static_types: tuple[type, ...]
    """These tell apart 1, 1.0 and True, which are equal."""
    tree: PyTreeDef
    leaves: tuple[LeafType, ...]
    settings: Hashable
    mesh: Mesh


class _Lowering(NamedTuple):
    """A program that needs no more tracing."""

    results: PyTree[jax.ShapeDtypeStruct]
    compile: Callable[[], Compiled]
    one_kernel: bool = False


@dataclass
class _Executable:
    """The progress of one signature's compilation."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    results: PyTree[jax.ShapeDtypeStruct] = None
    lowering: _Lowering | None = None
    """Held from the tracing until the first call."""
    compiled: Compiled | None = None

    @cached_property
    def memory_bytes(self) -> int | None:
        """Kept, because XLA takes milliseconds to say."""
        assert self.compiled is not None
        if (usage := self.compiled.memory_analysis()) is None:
            return None
        arrays = usage.argument_size_in_bytes + usage.output_size_in_bytes
        return arrays + usage.temp_size_in_bytes - usage.alias_size_in_bytes


class Program(Generic[Result]):
    """A function that is compiled once for each signature. Under a trace it is a nested `jit`."""

    def __init__(
        self,
        function: Callable[..., Result],
        static: Sequence[int] = (),
        workload: Workload = Workload.HEAVY,
    ) -> None:
        self.function, self.static, self.workload = function, sorted(static), workload
        self.name = getattr(function, "__name__", "program")
        self._executables = OwnedCache[Signature, _Executable](lambda _: _Executable())
        self._jitted = OwnedJit(function, static)

    def __call__(self, *args: object, **kwargs: object) -> Result:
        if _must_nest(args, kwargs):
            with _as_for_device():
                return self._jitted(*args, **kwargs)
        signature, leaves = self._signature(args, kwargs)
        compiled = self._compiled(signature, leaves)
        for names in _launch_logs:
            names.append(self.name)
        return compiled(*leaves)

    def compile_ahead(self, *args: object, **kwargs: object) -> Result:
        """Trace the program now, and compile it on a spare core if there is one.

        Any array may be a `jax.ShapeDtypeStruct`. The result holds one in place of each array, so
        it can be passed to the next program's `compile_ahead`. An error in tracing is raised here,
        and one in compiling by the first call.
        """
        if _must_nest(args, kwargs):
            static, dynamic = self._jitted.split(args)
            return jax.eval_shape(self._jitted.bind(static), *dynamic, **kwargs)
        signature, leaves = self._signature(args, kwargs)
        executable = self._executables[signature]
        with executable.lock:
            if executable.compiled is None and executable.lowering is None:
                lowering = self._lower(signature, leaves, self.workload.is_loop)
                if ahead.has_spare_core():
                    future = ahead.in_background(lowering.compile)
                    lowering = lowering._replace(compile=future.result)
                executable.lowering, executable.results = lowering, lowering.results
            return executable.results

    def compiled(self, *args: object, **kwargs: object) -> Compiled:
        """The executable that a call would run, for inspection. Arrays may be given as shapes."""
        return self._compiled(*self._signature(args, kwargs))

    def memory_bytes(self, *args: object, **kwargs: object) -> int | None:
        """What one call takes on each device, in arguments, results and scratch space.

        Arrays may be given as shapes. It is None if the back end does not say.
        """
        signature, leaves = self._signature(args, kwargs)
        self._compiled(signature, leaves)
        return self._executables[signature].memory_bytes

    def _signature(self, args: tuple, kwargs: dict) -> tuple[Signature, list[Leaf]]:
        static, dynamic = self._jitted.split(args)
        leaves, tree = jax.tree.flatten((dynamic, kwargs))
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            leaves = list(map(_narrowed, leaves))
        signature = Signature(
            static=static,
            static_types=tuple(map(type, static)),
            tree=tree,
            leaves=tuple(map(_leaf_type, leaves)),
            settings=fingerprint.settings(),
            mesh=jax.sharding.get_mesh(),
        )
        return signature, leaves

    def _compiled(self, signature: Signature, leaves: list[Leaf]) -> Compiled:
        executable = self._executables[signature]
        if executable.compiled is not None:
            return executable.compiled
        with executable.lock:
            if executable.compiled is None:
                lowering, executable.lowering = executable.lowering, None
                lowering = lowering or self._lower(signature, leaves, self.workload.is_loop)
                executable.results = lowering.results
                try:
                    executable.compiled = lowering.compile()
                except jax.errors.JaxRuntimeError as error:
                    if not lowering.one_kernel:
                        raise
                    log.debug("%s cannot be one kernel: %s", self.name, error)
                    executable.compiled = self._lower(signature, leaves, False).compile()
            return executable.compiled

    def _lower(self, signature: Signature, leaves: list[Leaf], one_kernel: bool) -> _Lowering:
        """Find the program on disk by its source, or else trace and lower it."""
        folder = store.folder() if executables.can_be_kept() else None
        alias = folder and self._key_from_source(signature)
        if folder and alias and (found := executables.follow(folder, alias, len(leaves))):
            loaded, weak = found
            return _Lowering(_shapes(loaded.out_info, weak), lambda: loaded)

        def call(*leaves: ArrayLike) -> Result:
            args, kwargs = signature.tree.unflatten(leaves)
            return self._jitted.bind(signature.static)(*args, **kwargs)

        def flat(*leaves: ArrayLike) -> Result:
            nonlocal one_kernel
            if not one_kernel:
                return call(*leaves)
            result, one_kernel = kernels.as_one_kernel(call, *leaves)
            return result

        flat.__name__ = self.name
        with _as_for_device():
            traced = jax.jit(flat, keep_unused=True).trace(*leaves)
            lowered = traced.lower()
        options = xla_options(self.workload, one_kernel)
        weak = [aval.weak_type for aval in traced.jaxpr.out_avals]
        results = _shapes(lowered.out_info, weak)
        in_memory_only = _Lowering(results, partial(lowered.compile, options), one_kernel)
        if folder is None:
            return in_memory_only
        try:
            key = self._key(signature, *describe_module(traced, lowered))
        except Opaque as reason:
            log.debug("%s cannot be kept: %s", self.name, reason)
            return in_memory_only
        # Tracing can import a module whose file has changed in the meantime.
        if alias != self._key_from_source(signature):
            alias = None

        def load_or_compile() -> Compiled:
            found = executables.load(folder, key, len(signature.leaves), lowered.out_tree)
            if found is None:
                log.debug("Compiling %s.", self.name)
                found = executables.compile_and_keep(folder, key, lowered, options)
            if alias:
                executables.point(folder, alias, key, lowered.out_tree, weak)
            return found

        return _Lowering(results, load_or_compile, one_kernel)

    def _key_from_source(self, signature: Signature) -> str | None:
        try:
            parts = self.function, self.static, signature.static, signature.tree
            return self._key(signature, source(), describe(parts))
        except Opaque as reason:
            log.debug("%s must be traced to be recognised: %s", self.name, reason)
            return None

    def _key(self, signature: Signature, *computation: str) -> str:
        shardings = [leaf.sharding for leaf in signature.leaves]
        meshes = [signature.mesh, *(getattr(each, "mesh", None) for each in shardings)]
        devices = [mesh.device_ids.tolist() for mesh in meshes if mesh and not mesh.empty]
        call = self.workload, signature.leaves, signature.mesh, devices
        return digest(fingerprint.surroundings(), repr(call), *computation)


def _must_nest(args: tuple, kwargs: dict) -> bool:
    """Whether the call must go through `jax.jit`, to be transformed or debugged."""
    config: Any = jax.config
    return is_tracing(args, kwargs) or config.jax_disable_jit or config.jax_debug_nans


@contextmanager
def _as_for_device() -> Iterator[None]:
    kind = device_kind()
    with _traced_for(None if kind == "cpu" else kind):
        yield


def _narrowed(leaf: Leaf) -> Leaf:
    """64 bits as 32. JAX mixes them up if threads of both precisions share a NumPy array."""
    if type(leaf) is np.ndarray and leaf.itemsize >= 8:
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
    if type(leaf) is jax.ShapeDtypeStruct and isinstance(leaf.dtype, np.dtype):
        return leaf.update(dtype=jax.dtypes.canonicalize_dtype(leaf.dtype))
    return leaf


def _leaf_type(leaf: Any) -> LeafType:
    """This runs for every array of every call, so the common types come first."""
    if type(leaf) is np.ndarray:
        return LeafType(leaf.shape, leaf.dtype)
    if type(leaf) is jax.ShapeDtypeStruct:
        return LeafType(leaf.shape, leaf.dtype, leaf.weak_type, leaf.sharding)
    abstract = getattr(leaf, "aval", None) or jax.typeof(leaf)
    sharding = leaf.sharding if getattr(leaf, "committed", False) else None
    return LeafType(abstract.shape, abstract.dtype, abstract.weak_type, sharding)


def _shapes(results: PyTree, weak: Sequence[bool]) -> PyTree[jax.ShapeDtypeStruct]:
    """A stage's `out_info` as a call on one device returns it: weakly typed, and uncommitted."""
    leaves, tree = jax.tree.flatten(results)
    shapes = [
        jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=flag)
        for leaf, flag in zip(leaves, weak, strict=True)
    ]
    return jax.tree.unflatten(tree, shapes)
