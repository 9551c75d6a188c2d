"""The loop in which every filter runs over the rows of a series.

A series is padded to a usual length, and only its first `used` rows are data. A CPU stops at that
row, so that padding costs it nothing. An accelerator runs through all rows: a loop of unknown
length would make it wait for the host at every step. Without `used` every device runs through all
rows, which reverse-mode differentiation needs.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from fracjax._core.devices import device_kind
from fracjax._core.scans import lean_scan, put

Carry = TypeVar("Carry")
Output = TypeVar("Output")
Summand = TypeVar("Summand")
Kept = TypeVar("Kept")

Row = Int[Array, ""]
"""The number of a row, or a count of rows."""

Body = Callable[[Carry, Row], tuple[Carry, Output]]
"""From the carry before a row to the carry after it, and that row's output."""


def skips_padding() -> bool:
    """Whether loops stop at the last row of the data."""
    return device_kind() == "cpu"


def scan_rows(body: Body[Carry, Output], start: Carry, rows: int, used: Row | None) -> Output:
    """The stacked outputs of `body` at each row. Those after the first `used` mean nothing."""
    if used is not None and skips_padding():
        return _scan_used(body, start, rows, used)[1]
    size = sum(leaf.size for leaf in jax.tree.leaves(start))
    return lean_scan(body, start, jnp.arange(rows, dtype=jnp.int32), size, used is None)


def sum_rows(
    body: Body[Carry, Output],
    reduce: Callable[[Row, Output], tuple[Summand, Kept]],
    start: Carry,
    rows: int,
    used: Row,
) -> tuple[Summand, Kept]:
    """The sum over the first `used` rows of what `reduce` gives first, and a table of the rest.

    A CPU adds the terms up as it goes. An accelerator computes them for all rows at once after the
    loop, which leaves fewer kernels to launch at each step.
    """
    if not skips_padding():
        numbers = jnp.arange(rows, dtype=jnp.int32)
        terms, table = jax.vmap(reduce)(numbers, scan_rows(body, start, rows, used))
        terms = jax.vmap(lambda row, term: _if(row < used, term, _zeros(term)))(numbers, terms)
        return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), terms), table

    @jax.jit
    def reduced(carry: Carry, row: Row) -> tuple[Carry, Summand, Kept]:
        carry, output = body(carry, row)
        return carry, *reduce(row, output)

    def accumulate(both: tuple[Carry, Summand], row: Row) -> tuple[tuple[Carry, Summand], Kept]:
        carry, term, kept = reduced(both[0], row)
        return (carry, jax.tree.map(jnp.add, both[1], term)), kept

    nothing = _zeros(jax.eval_shape(reduced, start, jnp.int32(0))[1])
    (_, total), table = _scan_used(accumulate, (start, nothing), rows, used)
    return total, table


def carry_after(
    advance: Callable[[Carry, Row], Carry], start: Carry, rows: int, count: Row, reversible: bool
) -> Carry:
    """The carry after the first `count` rows. If `reversible`, it has reverse-mode derivatives."""
    if skips_padding() and not reversible:
        return _scan_used(lambda carry, row: (advance(carry, row), None), start, rows, count)[0]

    def advance_until_count(carry: Carry, row: Row) -> tuple[Carry, None]:
        return _if(row < count, advance(carry, row), carry), None

    return jax.lax.scan(advance_until_count, start, jnp.arange(rows, dtype=jnp.int32))[0]


def _scan_used(
    body: Body[Carry, Output], start: Carry, rows: int, used: Row
) -> tuple[Carry, Output]:
    """`lax.scan` over the first `used` rows. The outputs of the others are zero."""
    traced_once = jax.jit(body)
    shapes = jax.eval_shape(traced_once, start, jnp.int32(0))[1]
    table = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)

    def advance(row: Row, both: tuple[Carry, Output]) -> tuple[Carry, Output]:
        carry, output = traced_once(both[0], row)
        return carry, put(both[1], row, output)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(used), advance, (start, table))


def _zeros(like: Output) -> Output:
    return jax.tree.map(jnp.zeros_like, like)


def _if(condition: Array, then: Output, otherwise: Output) -> Output:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), then, otherwise)
