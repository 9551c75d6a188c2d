"""What dY = (A Y + b) dt + σ dB does over one interval.

The noise adds ε = ∫ G(u) dB, where G carries σ from time u to the interval's end. A piece holds
the variance of ε and the integrals of G against each exponential of the memory, from which the
covariance with any other interval follows. A polynomial gives them on a cell short enough, and
joining substeps gives them at any stiffness.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._core.matrices import inner, product
from fracjax._likelihoods.linear.system import Dynamics
from fracjax._noise import memory

TERMS = 7
"""Terms of the polynomial on a cell."""

REACH = 0.25
"""The largest |A| times the length of a cell."""

MAX_DOUBLINGS = 24


class Piece(NamedTuple):
    """One interval. The last axis of `early` and `late` runs over the rates."""

    length: Float[Array, ""]
    growth: Float[Array, "m m"]
    """The flow minus the identity."""
    offset: Float[Array, " m"]
    """The response to b."""
    variance: Float[Array, "m m"]
    early: Float[Array, "m d k"]
    """∫ G(u) exp(-s (u - start)) du: how the past acts on the interval."""
    late: Float[Array, "m d k"]
    """∫ G(u) exp(-s (end - u)) du: how the interval acts on the future."""

    def outer(self, count: int) -> "Piece":
        """The piece for the first `count` rates alone."""
        return self._replace(early=self.early[..., :count], late=self.late[..., :count])


class Kernel(NamedTuple):
    """The noise's covariance between two pieces, as a sum of exponentials for each H."""

    rates: Float[Array, " k"]
    weights: Float[Array, "h k"]


def inner_kernel(
    hurst: Float[Array, " h"], rates: Float[Array, " k"], cell: Float[Array, ""], octaves: int
) -> Kernel:
    """The kernel between the substeps of one interval, after the outer `rates` with no weight."""
    inside = memory.rates(octaves)
    weights = memory.weights(hurst, inside) * cell ** (2 * hurst[:, None] - 2)
    every = jnp.concatenate([rates, jnp.asarray(inside, dtype=float) / cell])
    return Kernel(every, jnp.pad(weights, [(0, 0), (len(rates), 0)]))


def radius(slope: Float[Array, "m m"]) -> Float[Array, ""]:
    """About the fastest rate of a drift matrix, whatever the coordinates' units."""
    size = jax.lax.stop_gradient(abs(slope))
    square = product(size, size)
    return jnp.sqrt(jnp.sum(product(square, square)) / jnp.maximum(jnp.sum(square), 1e-30))


def doublings(slope: Float[Array, "m m"], length: Float[Array, ""]) -> Int[Array, ""]:
    """How often an interval must be halved."""
    needed = jnp.ceil(jnp.log2(jnp.maximum(radius(slope * length) / REACH, 1.0)))
    return jnp.minimum(jnp.nan_to_num(needed), MAX_DOUBLINGS).astype(jnp.int32)


def constant_piece(
    dynamics: Dynamics,
    hurst: Float[Array, " h"],
    rates: Float[Array, " k"],
    length: Float[Array, ""],
    longest: Float[Array, ""] | None,
) -> Piece:
    """The piece for constant coefficients.

    Reverse mode needs a loop of fixed length, and for it the `longest` interval that is vmapped
    together with this one.
    """
    count = doublings(dynamics.slope, length)
    cell = length / jnp.exp2(count.astype(length.dtype))
    kernel = inner_kernel(hurst, rates, cell, 14)
    powers = [jnp.eye(len(dynamics.slope), dtype=length.dtype)]
    for _ in range(TERMS - 1):
        powers.append(product(dynamics.slope * cell, powers[-1]))
    mean_flow = sum((powers[j] / math.factorial(j + 1) for j in range(1, TERMS)), powers[0])
    terms = jnp.stack([product(power, dynamics.diffusion) for power in powers], axis=2)
    tables = product(dynamics.slope * cell, mean_flow), cell * product(mean_flow, dynamics.constant)
    piece = Piece(cell, *tables, *noise_of(terms, cell, hurst, kernel))
    if longest is None:
        piece = jax.lax.fori_loop(0, count, lambda _, half: join(half, half, kernel), piece)
        return piece.outer(len(rates))

    def double(level: Array, half: Piece) -> Piece:
        doubled = join(half, half, kernel)
        return jax.tree.map(lambda a, b: jnp.where(level < count, a, b), doubled, half)

    def double_if_needed(level: Array, half: Piece) -> Piece:
        needed = level < doublings(dynamics.slope, longest)
        return jax.lax.cond(needed, double, lambda _, same: same, level, half)

    piece = jax.lax.fori_loop(0, MAX_DOUBLINGS, jax.checkpoint(double_if_needed), piece)
    return piece.outer(len(rates))


def join(left: Piece, right: Piece, kernel: Kernel) -> Piece:
    """The piece over two adjacent intervals."""

    def carried(array: Array) -> Array:
        return array + product(right.growth, array)

    late, size = carried(left.late), len(left.growth)
    cross = inner((right.early * kernel.weights[None]).reshape(size, -1), late.reshape(size, -1))
    return Piece(
        left.length + right.length,
        carried(left.growth) + right.growth,
        carried(left.offset) + right.offset,
        carried(carried(left.variance).T) + right.variance + cross + cross.T,
        carried(left.early) + jnp.exp(-kernel.rates * left.length)[None, None] * right.early,
        jnp.exp(-kernel.rates * right.length)[None, None] * late + right.late,
    )


def noise_of(
    terms: Float[Array, "m d q"], length: Array, hurst: Float[Array, " h"], kernel: Kernel
) -> tuple[Float[Array, "m m"], Float[Array, "m d k"], Float[Array, "m d k"]]:
    """`variance`, `early` and `late` of a cell on which G = Σ termsⱼ xʲ/j!, x from end to start."""
    moments = jax.vmap(_noise_moments)(hurst) * (length ** (2 * hurst))[:, None, None]
    paired = jnp.sum(terms[..., None] * moments[None], axis=2)
    variance = inner(paired.reshape(len(terms), -1), terms.reshape(len(terms), -1))
    early, late = (
        length * jnp.sum(terms[..., None] * each[None, None], axis=2)
        for each in _exponential_moments(kernel.rates * length)
    )
    return variance, early, late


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

    Their recurrences in j are stable downward for z < 1 and upward above. As loops they compile
    far sooner than written out.
    """
    small, inverse, decay = jnp.minimum(z, 1.0), 1 / jnp.maximum(z, 1.0), jnp.exp(-z)
    shares = jnp.asarray([1 / math.factorial(j) for j in range(17)], dtype=z.dtype)

    def down(last: tuple[Array, Array], share: Array) -> tuple[tuple, tuple]:
        return (both := (share - small * last[0], share * decay + small * last[1])), both

    def up(last: tuple[Array, Array], share: Array) -> tuple[tuple, tuple]:
        return (both := ((share - last[0]) * inverse, (last[1] - share * decay) * inverse)), both

    below = jax.lax.scan(down, (jnp.zeros_like(z),) * 2, shares[1:], reverse=True)[1]
    above = jax.lax.scan(up, (decay, jnp.ones_like(z)), shares[:TERMS])[1]
    early, late = (jnp.where(z[None] < 1, a[:TERMS], b) for a, b in zip(below, above, strict=True))
    return early, late
