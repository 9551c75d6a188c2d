"""Scans over long series."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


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
