"""The one loop in which every filter runs over the rows of a series."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from fracjax._core.scans import lean_scan, put

Carry, Output = TypeVar("Carry"), TypeVar("Output")


def scan_rows(
    body: Callable[[Carry, Int[Array, ""]], tuple[Carry, Output]],
    start: Carry,
    rows: int,
    used: Int[Array, ""] | None,
) -> tuple[Carry | None, Output]:
    """`lax.scan` of `body` over the row numbers. Only the first `used` outputs mean anything."""
    numbers = jnp.arange(rows, dtype=jnp.int32)
    if used is None:
        size = sum(leaf.size for leaf in jax.tree.leaves(start))
        return None, lean_scan(body, start, numbers, size)
    body = jax.jit(body)
    shapes = jax.eval_shape(body, start, numbers[0])[1]
    empty = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)

    def advance(row: Int[Array, ""], both: tuple[Carry, Output]) -> tuple[Carry, Output]:
        carry, output = body(both[0], row)
        return carry, put(both[1], row, output)

    return jax.lax.fori_loop(jnp.int32(0), used.astype(jnp.int32), advance, (start, empty))
