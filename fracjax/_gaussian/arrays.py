"""Array operations for the inner loops, where library calls on tiny matrices would dominate."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def product(left: Float[Array, "a b"], right: Float[Array, "b *rest"]) -> Float[Array, "a *rest"]:
    """A small matrix times the first axis of an array, in operations that fuse."""
    columns = left.reshape(*left.shape, *(1,) * (right.ndim - 1))
    total = columns[:, 0] * right[:1]
    for j in range(1, left.shape[1]):
        total += columns[:, j] * right[j : j + 1]
    return total


def inner(left: Float[Array, "a k"], right: Float[Array, "b k"]) -> Float[Array, "a b"]:
    """`left @ right.T`, in operations that fuse."""
    return jnp.sum(left[:, None, :] * right[None, :, :], axis=-1)


def inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The inverse of a small positive definite matrix, by elimination without pivoting."""
    size = len(matrix)
    if size == 1:
        return 1 / matrix
    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    for j in range(size):
        row = both[j : j + 1] / both[j, j]
        both = jnp.where(jnp.arange(size)[:, None] == j, row, both - both[:, j : j + 1] * row)
    return both[:, size:]


def decorrelate(
    error: Float[Array, " m"], covariance: Float[Array, "m m"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Each coordinate's error and variance, given the coordinates before it."""
    errors, variances = [], []
    for j in range(len(error)):
        errors.append(error[j])
        variances.append(covariance[j, j])
        gain = covariance[:, j] / covariance[j, j]
        error = error - gain * error[j]
        covariance = covariance - gain[:, None] * covariance[j : j + 1]
    return jnp.stack(errors), jnp.stack(variances)


def lean_scan(
    body: Callable[[Any, Any], Any], start: Any, inputs: Any, size: int, reversible: bool = True
) -> Any:
    """The outputs of `lax.scan`. Reverse mode stores few of the carries, of `size` numbers each.

    Its nested loops run slower, so a scan that need not be `reversible` goes without.
    """
    rows = len(jax.tree.leaves(inputs)[0])
    if rows * size < 2**22 or not reversible:
        return jax.lax.scan(body, start, inputs)[1]
    width = math.isqrt(rows)
    blocks = -(-rows // width)

    def fold(leaf: Array) -> Array:
        padding = [(0, blocks * width - rows)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(blocks, width, *leaf.shape[1:])

    block = jax.checkpoint(lambda carry, part: jax.lax.scan(body, carry, part), prevent_cse=False)
    outputs = jax.lax.scan(block, start, jax.tree.map(fold, inputs))[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:rows], outputs)
