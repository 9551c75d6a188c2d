"""The steps between two rows, and their linearisation over a Gaussian spread.

An interval of c pieces takes half a piece of noise, then drift and noise in turn, and ends on half
a piece of noise (Strang). That makes c + 1 steps, each a drift and then a kick. Since a kick comes
last, it can reach an observation however precise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.matrices import diagonal, product
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.hidden.laws import Rows, law_of, log_density
from fracjax._likelihoods.hidden.smoother import Sites, cholesky
from fracjax._model.equation import Equation, Params
from fracjax._sde.schemes import STAGES


class Span(NamedTuple):
    """When one step's drift and its noise each begin, and how long they last."""

    start: Float[Array, "*steps"]
    length: Float[Array, "*steps"]
    noise_start: Float[Array, "*steps"]
    noise_length: Float[Array, "*steps"]
    covariates: Params


class Gaussian(NamedTuple):
    """The spread over which something is linearised."""

    mean: Float[Array, "*steps z"]
    variance: Float[Array, "*steps z z"]


def cuts_of(series: Series, pieces: Any) -> Int[Array, " rows"]:
    """The pieces that lead to each row: so many on average, and more in a longer interval."""
    first = jnp.asarray(series.grid.first)
    elapsed = jnp.cumsum(jnp.where(first, 0.0, jnp.asarray(series.grid.steps)))
    spare = (pieces - 1) * jnp.sum(~first) / jnp.where(elapsed[-1] > 0, elapsed[-1], 1.0)
    extra = jnp.diff(jnp.round(elapsed * spare), prepend=0.0)
    return jnp.where(first, 0, 1 + extra).astype(jnp.int32)


def octaves_of(series: Series, pieces: int) -> int:
    """A bound on log₂ of the span over the shortest kick, as the memory's rates need it."""
    grid = series.grid
    coarse = (len(grid.first) - 1).bit_length() if grid.even else grid.octaves + 1
    return coarse + (pieces - 1).bit_length()


def span_of(series: Series, row: Int[Array, ""], cuts: Int[Array, ""], step: Array) -> Span:
    """One of the `cuts` + 1 steps that lead to a row."""
    grid = series.grid
    piece = get(grid.lengths, get(grid.which, row)) / jnp.maximum(cuts, 1)
    start = get(series.times, row) + (step - 1 - cuts) * piece
    return Span(
        jnp.where(step == 0, start + piece, start),
        jnp.where(step == 0, 0.0, piece),
        start + jnp.where(step == 0, piece, piece / 2),
        jnp.where((step == 0) | (step == cuts), piece / 2, piece),
        get(series.covariates, jnp.maximum(row - 1, 0)),
    )


def drifted(equation: Equation, params: Params, span: Span, state: Array) -> Float[Array, " m"]:
    """The state after a step's drift."""

    def change(share: float, at: Array) -> Array:
        time = span.start + share * span.length
        return span.length * equation.drift(time, at, params | span.covariates)

    return _flow(change, state)


def kicked(
    equation: Equation, params: Params, span: Span, state: Array, increment: Float[Array, " d"]
) -> Float[Array, " m"]:
    """The state after it has followed the noise's own flow."""

    def change(share: float, at: Array) -> Array:
        time = span.noise_start + span.noise_length / 2
        fields = equation.diffusion(time, at, params | span.covariates)
        return product(fields, increment)

    return state + change(0.0, state) if equation.additive else _flow(change, state)


def linearised(
    equation: Equation, params: Params, span: Span, nodes: Gaussian
) -> tuple[Float[Array, " m"], Float[Array, "m m+d"]]:
    """The mean of the state after a step, and of its slopes in the state before and the noise."""

    def after(both: Array) -> Array:
        state = drifted(equation, params, span, both[: equation.dim])
        return kicked(equation, params, span, state, both[equation.dim :])

    return averaged(partial(with_slopes, after), nodes)


def site_of(equation: Equation, params: Params, row: Rows, nodes: Gaussian) -> Sites:
    """The Gaussian factor that is like a row's law over this spread of its state."""
    if equation.observation_kind == "law":
        gradient = jax.jacfwd(partial(log_density, equation, params, row))
        slope, bend = averaged(partial(with_slopes, gradient), nodes)
        return Sites(nodes.mean, slope, jnp.where((diagonal(bend) <= 0).all(), -bend, 0.0))
    signal = partial(with_slopes, lambda state: law_of(equation, params, row, state).mean)
    mean, slopes = (
        averaged(signal, nodes) if equation.observation_kind == "nonlinear" else signal(nodes.mean)
    )
    weights = jnp.where(row.seen, 1 / law_of(equation, params, row, nodes.mean).variance, 0.0)
    mean, slopes = jnp.where(row.seen, mean, 0.0), jnp.where(row.seen[:, None], slopes, 0.0)
    weighted = slopes.T * weights[None]
    return Sites(nodes.mean, product(weighted, row.values - mean), product(weighted, slopes))


def averaged(function: Callable[[Array], Any], nodes: Gaussian) -> Any:
    """Its expectation, exact for a cubic. Where it is undefined, its value at the mean serves."""
    size = len(nodes.mean)
    square = max(size, 3)
    units = np.sqrt(square) * np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)])
    root = cholesky(nodes.variance, singular=True)
    values = jax.vmap(function, 1)(nodes.mean[:, None] + product(root, jnp.asarray(units, float)))

    def mean(each: Array) -> Array:
        others = jnp.where(jnp.isfinite(each[1:]), each[1:], each[:1])
        return (1 - size / square) * each[0] + jnp.sum(others, axis=0) / (2 * square)

    return jax.tree.map(mean, values)


def either(condition: Bool[Array, ""], one: Any, other: Any) -> Any:
    """`jnp.where` for trees."""
    return jax.tree.map(partial(jnp.where, condition), one, other)


def _flow(change: Callable[[float, Array], Array], state: Array) -> Array:
    last, total = change(0.0, state), state
    for share, weight in STAGES["rk4"]:
        last = change(share, state + share * last) if share else last
        total += weight * last
    return total


def with_slopes(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """Its value and its Jacobian."""

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (point,), (direction,))

    return jax.vmap(along, out_axes=(None, -1))(jnp.eye(len(point), dtype=point.dtype))
