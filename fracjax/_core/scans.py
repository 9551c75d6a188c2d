"""Loops over long series and over tables, and their derivatives."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from fracjax._core.devices import on_one_cpu
from fracjax._core.rules import Perturbed, with_rule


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


def tabulate(
    function: Callable[[Int[Array, ""]], Any], size: int, count: Int[Array, ""] | None
) -> Any:
    """`function` at 0, ..., `size` - 1, stacked. Only the first `count`, if given, are needed."""
    if size == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jnp.zeros((), jnp.int32)))
    if count is None or not on_one_cpu():
        # In blocks, so that an entry whose own loops are long holds up few others.
        blocks = jnp.minimum(
            jnp.arange(-(-size // 256) * min(size, 256), dtype=jnp.int32), size - 1
        )
        table = jax.lax.map(jax.vmap(function), blocks.reshape(-1, min(size, 256)))
        return jax.tree.map(lambda leaf: leaf.reshape(blocks.size, *leaf.shape[2:])[:size], table)
    # A loop to `count` would fill its table by a scatter under `vmap`, which no one kernel holds.
    indices = jnp.arange(size, dtype=jnp.int32)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(function := jax.jit(function), indices[0]))
    return jax.lax.map(lambda i: jax.lax.cond(i < count, function, lambda _: empty, i), indices)


def put(table: Any, index: Int[Array, ""], entry: Any) -> Any:
    """`table` with one entry replaced. Outside `vmap` that needs no scatter."""
    return jax.tree.map(
        lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, index, 0), table, entry
    )


def get(table: Any, index: Int[Array, ""] | int) -> Any:
    """One entry of every array, or the only one of an array that has no others."""

    def entry(leaf: Array) -> Array:
        return leaf[0] if len(leaf) == 1 else jax.lax.dynamic_index_in_dim(leaf, index, 0, False)

    return jax.tree.map(entry, table)


def forward_only(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, with all derivatives in forward mode, as a loop of unknown length needs."""

    def wrapped(inputs: Any) -> Any:
        flat, unravel = ravel_pytree(inputs)
        return _through_jacobian(lambda point: function(unravel(point)), flat)

    return wrapped


def _through_jacobian(function: Callable[[Array], Any], point: Array) -> Any:
    def rule(at: Perturbed) -> tuple[Any, Any]:
        both = jax.jacfwd(lambda moved: (function(moved),) * 2, has_aux=True)
        jacobian, value = _through_jacobian(both, at.moved[0])
        return value, jax.tree.map(lambda leaf: jnp.tensordot(leaf, at.tangents[0], 1), jacobian)

    return with_rule(function, rule, point)
