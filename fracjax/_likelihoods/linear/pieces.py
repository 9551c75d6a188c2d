"""What dY = (A Y + b) dt + σ dB does over one interval.

The noise adds ε = ∫ G(u) dB, where G carries σ from time u to the interval's end. A piece holds
the variance of ε and the integrals of G against each exponential of the memory, from which the
covariance with any other interval follows. A Taylor series gives them on a cell short enough, and
joining cells gives them at any stiffness.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._core.matrices import inner, product
from fracjax._noise import memory

TERMS = 7
"""Terms of the Taylor series on a cell."""

REACH = 0.25
"""The largest |A| times the length of a cell."""

MAX_DOUBLINGS = 24

_INSIDE = memory.rates(14)
"""Rates, per cell length, for the covariance between the cells of one interval."""


class Piece(NamedTuple):
    """One interval. The last axis of `early` and `late` runs over the rates."""

    length: Float[Array, ""]
    growth: Float[Array, "m m"]
    """The flow minus the identity."""
    integral: Float[Array, "m m"]
    """The response to a constant b."""
    variance: Float[Array, "m m"]
    early: Float[Array, "m d k"]
    """∫ G(u) exp(-s (u - start)) du: how the past acts on the interval."""
    late: Float[Array, "m d k"]
    """∫ G(u) exp(-s (end - u)) du: how the interval acts on the future."""


class Scale(NamedTuple):
    """What the cells of one interval share."""

    cell: Float[Array, ""]
    doublings: Int[Array, ""]
    rates: Float[Array, " k"]
    """The rates between intervals, followed by those inside this one."""
    weights: Float[Array, " k"]
    """Zero for the rates between intervals."""


def doublings(slope: Float[Array, "m m"], length: Float[Array, ""]) -> Int[Array, ""]:
    """How often an interval must be halved. The coordinates' units do not matter."""
    size = jax.lax.stop_gradient(abs(slope) * length)
    square = product(size, size)
    radius = jnp.sqrt(jnp.sum(product(square, square)) / jnp.maximum(jnp.sum(square), 1e-30))
    needed = jnp.ceil(jnp.log2(jnp.maximum(radius / REACH, 1.0)))
    return jnp.minimum(jnp.nan_to_num(needed), MAX_DOUBLINGS).astype(jnp.int32)


def make_scale(
    hurst: Float[Array, ""], rates: Float[Array, " k"], length: Float[Array, ""], count: Array
) -> Scale:
    """The scale of a stretch of this `length` that is halved `count` times."""
    cell = length / jnp.exp2(count.astype(length.dtype))
    inside = memory.weights(hurst, _INSIDE) * cell ** (2 * hurst - 2)
    every = jnp.concatenate([rates, jnp.asarray(_INSIDE, dtype=float) / cell])
    return Scale(cell, count, every, jnp.concatenate([jnp.zeros_like(rates), inside]))


def constant_piece(
    slope: Float[Array, "m m"],
    diffusion: Float[Array, "m d"],
    hurst: Float[Array, ""],
    scale: Scale,
    most: Int[Array, ""],
    reversible: bool,
) -> Piece:
    """The piece for constant coefficients.

    `most` is the largest number of doublings among the intervals that are vmapped together.
    Reverse mode needs `reversible`, a loop of fixed length.
    """

    def double(level: Array, piece: Piece) -> Piece:
        doubled = join(piece, piece, scale)
        return jax.tree.map(lambda a, b: jnp.where(level < scale.doublings, a, b), doubled, piece)

    def double_if_needed(level: Array, piece: Piece) -> Piece:
        return jax.lax.cond(level < most, double, lambda _, same: same, level, piece)

    cell = _cell(slope, diffusion, hurst, scale)
    if reversible:
        return jax.lax.fori_loop(0, MAX_DOUBLINGS, jax.checkpoint(double_if_needed), cell)
    return jax.lax.fori_loop(0, most, double, cell)


def join(left: Piece, right: Piece, scale: Scale) -> Piece:
    """The piece over two adjacent intervals."""

    def carried(array: Array) -> Array:
        return array + product(right.growth, array)

    late, size = carried(left.late), len(left.growth)
    cross = inner((right.early * scale.weights).reshape(size, -1), late.reshape(size, -1))
    return Piece(
        left.length + right.length,
        carried(left.growth) + right.growth,
        carried(left.integral) + right.integral,
        carried(carried(left.variance).T) + right.variance + cross + cross.T,
        carried(left.early) + jnp.exp(-scale.rates * left.length) * right.early,
        jnp.exp(-scale.rates * right.length) * late + right.late,
    )


def _cell(
    slope: Float[Array, "m m"], diffusion: Float[Array, "m d"], hurst: Array, scale: Scale
) -> Piece:
    powers = [jnp.eye(len(slope), dtype=slope.dtype)]
    for _ in range(TERMS - 1):
        powers.append(product(slope * scale.cell, powers[-1]))
    stacked = jnp.stack(powers)
    factorials = jnp.asarray([float(math.factorial(j + 1)) for j in range(TERMS)])
    mean_flow = jnp.sum(stacked / factorials[:, None, None], axis=0)
    terms = jnp.einsum("jab,bd->adj", stacked, diffusion)
    early, late = _exponential_moments(scale.rates * scale.cell)
    paired = (terms @ _noise_moments(hurst)).reshape(len(slope), -1)
    return Piece(
        scale.cell,
        product(slope * scale.cell, mean_flow),
        scale.cell * mean_flow,
        scale.cell ** (2 * hurst) * inner(paired, terms.reshape(len(slope), -1)),
        scale.cell * terms @ early,
        scale.cell * terms @ late,
    )


def _noise_moments(hurst: Float[Array, ""]) -> Float[Array, "q q"]:
    """The covariances of ∫ xʲ/j! dB over the unit interval."""
    order = jnp.arange(TERMS, dtype=float)
    # H Γ(2H) / Γ(j + 2H), a product of j factors.
    logs = jnp.where(order[None, :] < order[:, None], jnp.log(order + 2 * hurst)[None, :], 0.0)
    beta = hurst * jnp.exp(-jnp.sum(logs, axis=1))
    half = beta[:, None] / jnp.asarray([float(math.factorial(j)) for j in range(TERMS)])[None, :]
    return (half + half.T) / (order[:, None] + order[None, :] + 2 * hurst)


def _exponential_moments(z: Float[Array, " k"]) -> tuple[Float[Array, "q k"], Float[Array, "q k"]]:
    """The integrals of xʲ/j! against exp(-z (1 - x)) and exp(-z x) over the unit interval.

    Their recurrences in j are stable downward for z < 1 and upward above.
    """
    small, large = jnp.minimum(z, 1.0), jnp.maximum(z, 1.0)
    decay = jnp.exp(-z)
    early = late = jnp.zeros_like(z)
    down = []
    for j in range(16, 0, -1):
        share = 1 / math.factorial(j)
        early, late = share - small * early, share * decay + small * late
        down.append((early, late))
    early, late, up = decay, jnp.ones_like(z), []
    for j in range(TERMS):
        share = 1 / math.factorial(j)
        early, late = (share - early) / large, (late - share * decay) / large
        up.append((early, late))
    both = jnp.where(z < 1, jnp.asarray(down[: -TERMS - 1 : -1]), jnp.asarray(up))
    return both[:, 0], both[:, 1]
