"""Loops over long series and over tables, and their derivatives."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int, PyTree

from fracjax._core.arrays import as_one_set, only_set
from fracjax._core.devices import on_one_cpu
from fracjax._core.rules import Perturbed, with_rule

Carry = TypeVar("Carry")
Input = TypeVar("Input")
Output = TypeVar("Output")

MOST_STORED = 2**22
"""The carried numbers that reverse mode may store. Past it, storing few takes twice the time."""

TABLE_BLOCK = 256
"""Entries of a table that are computed side by side, and so wait for the slowest among them."""


def lean_scan(
    body: Callable[[Carry, Input], tuple[Carry, Output]],
    start: Carry,
    inputs: Input,
    size: int,
    reversible: bool = True,
) -> Output:
    """The outputs of `lax.scan`. Reverse mode stores few of the carries, of `size` numbers each.

    Its nested loops run slower, so a scan that need not be `reversible` goes without.
    """
    rows = len(jax.tree.leaves(inputs)[0])
    if rows * size < MOST_STORED or not reversible:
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
    function: Callable[[Int[Array, ""]], Output], size: int, count: Int[Array, ""] | None
) -> Output:
    """`function` at 0, ..., `size` - 1, stacked. Only the first `count`, if given, are needed."""
    if size == 1:
        return as_one_set(function(jnp.zeros((), jnp.int32)))
    if count is None or not on_one_cpu():
        width = min(size, TABLE_BLOCK)
        blocks = jnp.minimum(jnp.arange(-(-size // width) * width, dtype=jnp.int32), size - 1)
        table = jax.lax.map(jax.vmap(function), blocks.reshape(-1, width))
        return jax.tree.map(lambda leaf: leaf.reshape(blocks.size, *leaf.shape[2:])[:size], table)
    # A loop to `count` would fill its table by a scatter under `vmap`, which no one kernel holds.
    indices = jnp.arange(size, dtype=jnp.int32)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(function := jax.jit(function), indices[0]))
    return jax.lax.map(lambda i: jax.lax.cond(i < count, function, lambda _: empty, i), indices)


def vmap_in_chunks(
    function: Callable[..., Output], arguments: tuple[PyTree, ...], limit: int, lean: bool = False
) -> Output:
    """`vmap(function)(*arguments)` in equal chunks of at most `limit` rows, compiled once.

    If it is `lean`, reverse mode computes each chunk again and does not store it.
    """
    total = len(jax.tree.leaves(arguments)[0])
    if total <= limit:
        return jax.vmap(function)(*arguments)
    count = -(-total // limit)
    size = -(-total // count)
    rows = jnp.minimum(jnp.arange(count * size), total - 1).reshape(count, size)

    def chunk(parts: tuple[PyTree, ...]) -> Output:
        return jax.vmap(function)(*parts)

    chunks = jax.tree.map(lambda leaf: leaf[rows], arguments)
    found = jax.lax.map(jax.checkpoint(chunk) if lean else chunk, chunks)
    return jax.tree.map(lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[:total], found)


def put(table: Output, index: Int[Array, ""], entry: Output) -> Output:
    """`table` with one entry replaced. Outside `vmap` that needs no scatter."""
    return jax.tree.map(
        lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, index, 0), table, entry
    )


def get(table: Output, index: Int[Array, ""] | int) -> Output:
    """One entry of every array, or the only one of an array that has no others."""

    def entry(leaf: Array) -> Array:
        if len(leaf) == 1:
            return only_set(leaf)
        return jax.lax.dynamic_index_in_dim(leaf, index, 0, False)

    return jax.tree.map(entry, table)


def forward_only(function: Callable[[Input], Output]) -> Callable[[Input], Output]:
    """`function`, with all derivatives in forward mode, as a loop of unknown length needs."""

    def wrapped(inputs: Input) -> Output:
        flat, unravel = ravel_pytree(inputs)
        return _through_jacobian(lambda point: function(unravel(point)), flat)

    return wrapped


def _through_jacobian(function: Callable[[Array], Output], point: Array) -> Output:
    def rule(at: Perturbed) -> tuple[Output, Output]:
        both = jax.jacfwd(lambda moved: (function(moved),) * 2, has_aux=True)
        jacobian, value = _through_jacobian(both, at.moved[0])
        return value, jax.tree.map(lambda leaf: jnp.tensordot(leaf, at.tangents[0], 1), jacobian)

    return with_rule(function, rule, point)
