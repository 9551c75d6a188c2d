"""The piece of an interval over which the coefficients change, on adaptive substeps.

The walk runs backward from the interval's end. An error is then weighed by what is left of it at
the end, and the walk stops once the past is forgotten. On each cell the flow is a polynomial
through Lobatto's points, and its last terms show whether the cell is short enough.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import legendre

from fracjax._core.matrices import product
from fracjax._likelihoods.linear import pieces
from fracjax._likelihoods.linear.pieces import TERMS, Kernel, Piece
from fracjax._likelihoods.linear.system import Dynamics

DEPTH = 24
"""A jump is located to this many binary digits of its interval."""

MOST_CELLS = 2**17
"""An interval that needs more has no value."""

TOLERANCE = 1e-6

_NODES = (np.r_[-1, legendre.Legendre.basis(TERMS - 1).deriv().roots().real, 1] + 1) / 2
_FACTORIALS = np.array([math.factorial(j) for j in range(TERMS + 1)])
_TAYLOR = np.linalg.inv(_NODES[:, None] ** np.arange(TERMS) / _FACTORIALS[:-1])
"""From values at the nodes to the coefficients of xʲ/j!."""
_INTEGRAL = _NODES[:, None] ** np.arange(1, TERMS + 1) / _FACTORIALS[1:] @ _TAYLOR
"""From values at the nodes to the integrals from 0 to each."""
_TAIL = np.linalg.inv(legendre.legvander(2 * _NODES - 1, TERMS - 1))[-2:]
"""From values at the nodes to the last two Legendre coefficients."""


class _Walk(NamedTuple):
    whole: Piece
    mass: Float[Array, "3 m"]
    """The sizes so far of the three integrals, against which errors are judged."""
    covered: Int[Array, ""]
    width: Int[Array, ""]
    """Of the next cell. Like `covered`, it is in units of 2^-DEPTH of the interval."""
    substeps: Int[Array, ""]


def varying_piece(
    dynamics: Callable[[Float[Array, ""]], Dynamics],
    hurst: Float[Array, " h"],
    rates: Float[Array, " k"] | None,
    length: Float[Array, ""],
    longest: Float[Array, ""],
) -> Piece:
    """The piece of an interval. `dynamics` takes the time before its end.

    No cell is longer than `longest`, so that no feature wider than that is missed. Without `rates`
    the noise is left out. A `length` of 0 gives the piece that changes nothing.
    """
    units, eps = 2**DEPTH, float(jnp.finfo(length.dtype).eps)
    finest = jnp.where(length > 0, length, 1.0) / units
    kernel = Kernel(jnp.zeros(0), jnp.zeros((1, 0)))
    if rates is None:
        hurst = hurst[:1]
    else:
        kernel = pieces.inner_kernel(hurst, rates, finest, DEPTH)
    widest = jnp.clip(jax.lax.stop_gradient(longest / finest), units / 4096, units).astype(
        jnp.int32
    )
    # The ends are moved in a little, so that a jump at an observation belongs to one side only.
    nodes = jnp.asarray(np.clip(_NODES, eps**0.5, 1 - eps**0.5), dtype=float)

    def cell(covered: Array, width: Array) -> tuple[Piece, Array, Array, Array]:
        size = width * finest
        slopes, constants, diffusions = jax.vmap(dynamics)((covered + width * nodes) * finest)
        if rates is None:
            diffusions = jnp.zeros_like(diffusions[..., :1])
        identity, slopes = jnp.eye(slopes.shape[1])[None], slopes * size

        def picard(_: int, growth: Array) -> Array:
            return _over_nodes(_INTEGRAL, jax.vmap(product)(identity + growth, slopes))

        growth = jax.lax.fori_loop(0, 8, picard, jnp.zeros_like(slopes))
        parts = slopes, constants[..., None] * size, diffusions * size
        moved = [jax.vmap(product)(identity + growth, part) for part in parts]
        terms = jnp.moveaxis(_over_nodes(_TAYLOR, moved[2]), 0, 2) / size
        offset = _over_nodes(_INTEGRAL[-1:], moved[1])[0, :, 0]
        piece = Piece(size, growth[-1], offset, *pieces.noise_of(terms, size, hurst, kernel))
        tails = jnp.stack([abs(_over_nodes(_TAIL, part)).sum(axis=(0, 2)) for part in moved])
        sizes = jnp.stack([abs(part).sum(axis=2).max(axis=0) for part in moved])
        return piece, *jax.lax.stop_gradient((tails, sizes, pieces.radius(abs(slopes).max(axis=0))))

    def advance(walk: _Walk) -> _Walk:
        width = jnp.minimum(walk.width, units - walk.covered)
        piece, tails, sizes, reach = cell(walk.covered, width)
        flow = abs(jax.lax.stop_gradient(walk.whole.growth) + jnp.eye(len(piece.growth)))
        mass = walk.mass + product(sizes, flow.T)
        error = jnp.max(product(tails, flow.T) / jnp.where(mass > 0, mass, 1.0))
        error /= max(TOLERANCE, 100 * eps)
        good = ~((error > 1) | (reach > 0.5)) | (width == 1)
        whole = pieces.join(piece, walk.whole, kernel)
        whole = whole._replace(offset=whole.offset * jnp.where(reach > 2, jnp.nan, 1.0))
        left = abs(whole.growth + jnp.eye(len(flow))).max()
        covered = jnp.where(left > 8 * eps, walk.covered + width, units)
        wider = (error < 1 / 32) & (reach < 0.25)
        following = jnp.where(wider, jnp.minimum(2 * width, widest), width)
        taken = _Walk(whole, mass, covered, following, walk.substeps + 1)
        retried = walk._replace(width=(width + 1) // 2, substeps=walk.substeps + 1)
        return jax.tree.map(lambda a, b: jnp.where(good, a, b), taken, retried)

    zero, cell = jnp.zeros((), jnp.int32), jax.jit(cell)
    empty, mass = jax.tree.map(jnp.zeros_like, jax.eval_shape(cell, zero, widest)[:2])
    start = _Walk(empty, mass, jnp.where(length > 0, zero, units), widest, zero)
    end = jax.lax.while_loop(
        lambda w: (w.covered < units) & (w.substeps < MOST_CELLS), advance, start
    )
    whole = end.whole.outer(0 if rates is None else len(rates))
    failed = jnp.where(end.covered < units, jnp.nan, 1.0)
    return whole._replace(length=length, offset=whole.offset * failed, growth=whole.growth * failed)


def _over_nodes(matrix: Float[np.ndarray, "i q"], values: Float[Array, "q a b"]) -> Array:
    return jnp.sum(jnp.asarray(matrix, dtype=float)[:, :, None, None] * values[None], axis=1)
