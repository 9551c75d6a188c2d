"""Filtering and smoothing a chain of Gaussian steps, under any Gaussian factor at each row.

A factor, or site, may have no precision, or a negative one. The backward pass is Bryson and
Frazier's, as for a linear model, on the blocks of the state and of the memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.kernels import once
from fracjax._core.matrices import apply, diagonal, divide, inner, log_determinant, product, times
from fracjax._core.scans import get, lean_scan
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._noise.steps import Step

Lead = tuple[Step, Float[Array, " m"]]
"""The step and the offset that lead to a row."""

Chain = Callable[[Int[Array, ""]], Lead]


class SiteUpdate(NamedTuple):
    """The logarithm of a factor's expectation, and its derivatives in the predicted mean."""

    term: Float[Array, "*rows"]
    pull: Float[Array, "*rows m 1"]
    curvature: Float[Array, "*rows m m"]
    """Minus the second derivative."""


class Sites(NamedTuple):
    """exp(slope · d - d · precision d / 2), where d is the state less the centre."""

    centre: Float[Array, "*rows m"]
    slope: Float[Array, "*rows m"]
    precision: Float[Array, "*rows m m"]

    def about(self, centre: Float[Array, "rows m"]) -> "Sites":
        """The same factors, up to constants."""
        moved = jax.vmap(apply)(self.precision, centre - self.centre)
        return Sites(centre, self.slope - moved, self.precision)

    def log(self, state: Float[Array, " m"]) -> Float[Array, ""]:
        """The logarithm of one site."""
        gap = state - self.centre
        return jnp.sum(gap * (self.slope - apply(self.precision, gap) / 2))

    def news(self, mean: Float[Array, "m 1"], variance: Float[Array, "m m"]) -> SiteUpdate:
        """What one site adds to a prediction."""
        gap = mean[:, 0] - self.centre
        slope = self.slope - apply(self.precision, gap)
        scale = jnp.eye(len(gap)) + product(self.precision, variance)
        both = divide(scale, jnp.hstack([slope[:, None], self.precision]))
        term = jnp.sum((self.slope + slope) * gap + slope * apply(variance, both[:, 0]))
        return SiteUpdate((term - log_determinant(scale)) / 2, both[:, :1], both[:, 1:])


class Filtered(NamedTuple):
    """Each row's state given the rows before, and what the row adds."""

    mean: Float[Array, "rows m 1"]
    variance: Float[Array, "rows m m"]
    cross: Float[Array, "rows m n"]
    news: SiteUpdate


class Marginals(NamedTuple):
    """Each row's state given all rows."""

    mean: Float[Array, "rows m 1"]
    variance: Float[Array, "rows m m"]
    lagged: Float[Array, "rows m lags*m"]
    """Its covariance with the states of the following rows."""


def restarted(first: Bool[Array, ""], lead: Lead, mean: Array, variance: Array, cross: Any) -> Lead:
    """`lead`, or at a path's `first` row the step that forgets everything and draws this state."""
    opening = Step(-jnp.eye(len(mean)), variance, 0.0, cross, 0.0), mean  # type: ignore[arg-type]
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), opening, lead)


def blank(chain: Chain) -> FilterState:
    """A belief of the chain's shapes, which its first step forgets."""
    dim, size = jax.eval_shape(chain, jnp.zeros((), jnp.int32))[0].late.shape
    return kalman.known(jnp.zeros((dim, 1)), size)


def absorb(belief: FilterState, news: SiteUpdate) -> FilterState:
    """The belief after a site."""
    state, memory, variance, cross, explained, _ = belief
    cross = once(cross)
    gain, recalled = product(variance, news.curvature), once(product(news.curvature, cross))
    left = variance - product(gain, variance)
    return FilterState(
        state + product(variance, news.pull),
        memory + product(cross.T, news.pull),
        (left + left.T) / 2,
        cross - product(gain, cross),
        explained + product(cross.T, recalled),
    )


def advance(
    chain: Chain, sites: Sites, belief: FilterState, row: Array
) -> tuple[FilterState, Filtered]:
    """The belief after one more row."""
    belief = kalman.predict(belief, *chain(row))
    news = get(sites, row).news(belief.state, belief.variance)
    return absorb(belief, news), Filtered(belief.state, belief.variance, belief.cross, news)


def forward(chain: Chain, sites: Sites, reversible: bool = False) -> Any:
    """`Filtered` for all rows."""
    start = blank(chain)
    return lean_scan(
        lambda belief, row: advance(chain, sites, belief, row),
        start,
        jnp.arange(len(sites.centre), dtype=jnp.int32),
        start.explained.size + start.memory.size,
        reversible,
    )


def backward(chain: Chain, filtered: Filtered, lags: int = 0) -> Marginals:
    """The smoothed moments. Each of the `lags` rides along as further lanes."""
    (rows, dim, lanes), size = filtered.mean.shape, filtered.cross.shape[2]
    identity = jnp.eye(dim)

    def body(carry: tuple, inputs: tuple[Array, Filtered]) -> tuple[tuple, Marginals]:
        pull, memory_pull, own, mixed, memory = carry
        row, (mean, variance, cross, (_, fresh, curvature)) = inputs
        recalled = inner(cross, memory)
        of_state = product(variance, own) + inner(cross, mixed)
        of_memory = product(variance, mixed) + recalled
        learnt = product(of_state, variance) + inner(of_memory, cross)
        moved = product(variance, pull) + times(cross, memory_pull)
        kept = identity - product(variance, curvature)
        later = product(kept, moved)
        spread = product(kept, variance - product(learnt, kept.T))
        mean += product(variance, fresh) + later[:, :lanes]
        found = Marginals(mean, (spread + spread.T) / 2, later[:, lanes:])

        pull += jnp.pad(fresh, [(0, 0), (0, lags * dim)]) - product(curvature, moved)
        half = product(curvature, (identity + product(learnt, curvature)) / 2 - of_state)
        own, mixed = own + half + half.T, mixed - product(curvature, of_memory)
        if lags:
            newest = identity - product(own, variance) - inner(mixed, cross)
            pull = jnp.hstack([pull[:, :lanes], newest, pull[:, lanes:-dim]])
            newest = -(product(variance, mixed) + recalled).T
            memory_pull = jnp.hstack([memory_pull[:, :lanes], newest, memory_pull[:, lanes:-dim]])

        growth, _, early, _, decay = chain(row)[0]
        back, through, decayed = (identity + growth).T, product(own, early), mixed * decay[None, :]
        shared = once(through / 2 + decayed)
        return (
            product(back, pull),
            decay[:, None] * memory_pull + product(early.T, pull),
            product(product(back, own), back.T),
            product(back, through + decayed),
            decay[:, None] * memory * decay[None, :]
            + product(early.T, shared)
            + product(shared.T, early),
        ), found

    width = lanes + lags * dim
    shapes = (dim, width), (size, width), (dim, dim), (dim, size), (size, size)
    inputs = jnp.arange(rows, dtype=jnp.int32), filtered
    return jax.lax.scan(body, tuple(map(jnp.zeros, shapes)), inputs, reverse=True)[1]


def cholesky(matrix: Float[Array, "m m"], singular: bool = False) -> Float[Array, "m m"]:
    """The lower factor of a small matrix. NaN unless it is positive, or may be `singular`."""
    columns, least = [], 100 * jnp.finfo(matrix.dtype).eps * abs(diagonal(matrix))
    for j in range(len(matrix)):
        used = (matrix[j, j] > least[j]) | (not singular)
        column = jnp.where(used & (jnp.arange(len(matrix)) >= j), matrix[:, j], 0.0)
        column /= jnp.sqrt(jnp.where(used, matrix[j, j], 1.0))
        matrix = matrix - column[:, None] * column[None, :]
        columns.append(column)
    return jnp.stack(columns, axis=1)


def aligned(array: Float[Array, "*rows n"]) -> Float[Array, "*rows wider"]:
    """With idle numbers added to the memory: a multiple of four runs a third faster on a CPU."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % 4)])
