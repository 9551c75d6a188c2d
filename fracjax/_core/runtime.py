"""Precision, keys and tracing: what every entry point settles before it computes."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from fracjax._core.errors import InputError

Key = PRNGKeyArray | int
"""What users may pass as `key`: a JAX key of either style, or an integer seed."""


def resolve_dtype(dtype: Any) -> str:
    """The name of the precision to estimate in: float64 by default, float32 on a TPU."""
    if dtype is None:
        return "float32" if jax.default_backend() == "tpu" else "float64"
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name


@contextmanager
def precision(dtype: Any) -> Iterator[None]:
    """Compute in `dtype` inside the block, with matrix products at full precision.

    Arrays made inside must leave as NumPy arrays: JAX would demote float64 outside.
    """
    with jax.enable_x64(resolve_dtype(dtype) == "float64"), jax.default_matmul_precision("highest"):
        yield


def as_key(key: Key) -> PRNGKeyArray:
    """A typed JAX key from a typed key, a raw uint32 key or an integer seed."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        seed = int(key) % 2**64
        # The two words that jax.random.key makes of a seed, whatever the precision setting.
        words = np.array(divmod(seed, 2**32), dtype=np.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.ndim == 1 and key.shape[0] in (2, 4):
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key)
    raise InputError(f"key must be one JAX key or an integer, not {key!r}.")


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf is being traced, so that the values can be checked."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
