"""Precision, keys and tracing: what every entry point settles before it computes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, wraps
from numbers import Integral
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from fracjax._core import experimental
from fracjax._core.devices import check_not_forked, device_kind, has_float64, on_cpu
from fracjax._core.errors import InputError

Key = PRNGKeyArray | int
"""What users may pass as `key`: a JAX key of either style, or an integer seed."""

THREEFRY = "threefry2x32"

P = ParamSpec("P")
T = TypeVar("T")


def resolve_dtype(dtype: DTypeLike | None) -> str:
    """The name of the precision to estimate in: by default float64, if the device has it."""
    if dtype is None:
        return "float64" if device_kind() != "tpu" and has_float64() else "float32"
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name


@contextmanager
def precision(dtype: DTypeLike | None) -> Iterator[None]:
    """Compute in `dtype` inside the block, with matrix products at full precision.

    Arrays made inside must leave as NumPy arrays: JAX would demote float64 outside. If the
    device at hand has no float64, a block that asks for it runs on the CPU.
    """
    double = resolve_dtype(dtype) == "float64"
    device = on_cpu() if double and not has_float64() else nullcontext()
    with device, jax.enable_x64(double), jax.default_matmul_precision("highest"):
        yield


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function, so that its matrix products are not rounded to TF32 or bfloat16.

    JAX writes the precision into each product as it is traced, so derivatives inherit it. The
    rule of a `custom_jvp` is traced later, and needs the decorator itself.
    """

    @wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


def as_key(key: Key) -> PRNGKeyArray:
    """A typed threefry key from a typed key, a raw uint32 key or an integer seed.

    The key of another generator only seeds it: rbg's draws change under `vmap` and sharding.
    """
    check_not_forked()
    if isinstance(key, Integral) and not isinstance(key, bool):
        seed = int(key) % 2**64
        # The two words that jax.random.key makes of a seed, whatever the precision setting.
        return wrap_key(np.array(divmod(seed, 2**32), dtype=np.uint32))
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return _seeded(jax.random.key_data(key).ravel())
        if key.dtype == np.uint32 and key.ndim == 1 and key.shape[0] in (2, 4):
            return _seeded(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key, impl=THREEFRY)
    raise InputError(f"key must be one JAX key or an integer, not {key!r}.")


def wrap_key(words: UInt32[Array | np.ndarray, " 2"]) -> PRNGKeyArray:
    """The inverse of `jax.random.key_data` for keys from `as_key`, whatever JAX's default is."""
    return jax.random.wrap_key_data(words, impl=THREEFRY)  # type: ignore[arg-type]


def numpy_generator(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's generator, seeded by a concrete key. Its draws need no compilation."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _seeded(words: UInt32[Array | np.ndarray, " words"]) -> PRNGKeyArray:
    key = wrap_key(words[:2] if len(words) > 1 else jnp.repeat(words, 2))
    for index in range(2, len(words)):
        key = jax.random.fold_in(key, words[index])
    return key


def is_concrete(*trees: PyTree) -> bool:
    """Whether no leaf is being traced, so that the values can be checked."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing(*arguments: PyTree) -> bool:
    """Whether JAX is transforming the call that has these arguments."""
    if experimental.get_opaque_trace_state is None or experimental.eval_context is None:
        return not is_concrete(arguments, jax.lax.iota(np.int32, 1))
    return experimental.get_opaque_trace_state() != _eager_state()


@cache
def _eager_state() -> object:
    assert experimental.eval_context and experimental.get_opaque_trace_state
    with experimental.eval_context():
        return experimental.get_opaque_trace_state()
