"""The intervals between observations: how each is cut, and how work is shared out among them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.matrices import solve
from fracjax._data.series import Grid, Series
from fracjax._model.equation import Equation, Params

LONG = 3.0
"""An interval is a gap from this many typical ones on. Its pieces then shrink toward its end."""

GROUPS, SMALLEST_GROUP = 32, 32


class Interval(NamedTuple):
    """Two consecutive observations."""

    start: Float[Array, "*rows"]
    length: Float[Array, "*rows"]
    before: Float[Array, "*rows m"]
    after: Float[Array, "*rows m"]
    covariates: dict[str, Float[Array, "*rows"]]
    grading: Float[Array, "*rows"] | None = None
    """The logarithm of the factor by which the pieces shrink along it. None on an even grid."""
    steps: Any = 1.0
    """The fewest steps of the scheme that cross it."""

    def shares(self, pieces: int) -> Float[Array, " k"]:
        """The length of each piece over that of the interval."""
        return _shares(self.grading, pieces)

    def chord(self, shares: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, "n m"]]:
        """The times and the states at these shares of the straight way."""
        states = self.before[None] + shares[:, None] * (self.after - self.before)[None]
        return self.start + shares * self.length, states


def intervals_of(series: Series) -> Interval:
    """The interval that ends at each row.

    A row that starts a path repeats the shortest real interval, so that it cannot fail by itself.
    """
    first, steps = jnp.asarray(series.grid.first), jnp.asarray(series.grid.steps)
    rows = jnp.where(first, jnp.argmin(jnp.where(first, jnp.inf, steps)), jnp.arange(len(first)))
    starts = series.times, series.values, series.covariates
    start, before, covariates = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows - 1], starts)
    after, grading = jnp.asarray(series.values)[rows], _grading(series.grid)
    grading = None if grading is None else grading[rows]
    return Interval(start, steps[rows], before, after, covariates, grading, jnp.ones_like(start))


def fine_grid(grid: Grid, pieces: int) -> Grid:
    """The grid of the pieces of all intervals."""
    fine, grading = grid.refine(pieces), _grading(grid)
    if grading is None:
        return fine
    lengths = grid.steps[:, None] * jax.vmap(lambda own: _shares(own, pieces))(grading)
    return replace(fine, lengths=lengths.ravel(), which=jnp.arange(lengths.size, dtype=jnp.int32))


def grading_for(excess: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """The grading whose last piece is as short as in an interval `excess` times shorter."""
    octaves = jnp.log(jnp.maximum(excess, 1.0))
    return octaves + jnp.log1p(octaves)


def along_chord(equation: Equation, params: Params, interval: Interval) -> Float[Array, " m"]:
    """The noise's total increment if the state moved straight: where a root search starts."""
    points, weights = interval.chord(jnp.array([0.0, 0.5, 1.0])), jnp.array([1.0, 4.0, 1.0]) / 6
    drift = jax.vmap(equation.drift, (0, 0, None))(*points, params | interval.covariates)
    fields = jax.vmap(equation.diffusion, (0, 0, None))(*points, params | interval.covariates)
    left = interval.after - interval.before - interval.length * jnp.sum(weights[:, None] * drift, 0)
    return solve(jnp.sum(weights[:, None, None] * fields, axis=0), left)


def by_need(function: Callable[..., Any], intervals: Interval, *others: Any) -> Any:
    """`jax.vmap(function)(intervals, *others)`, in groups that need about as many steps.

    The lanes of a `vmap` wait for the slowest, so a gap or an outlier holds up its group alone.
    """
    rows = len(intervals.start)
    size = max(SMALLEST_GROUP, math.ceil(rows / GROUPS))
    if rows <= 2 * size:
        return jax.vmap(function)(intervals, *others)
    order = jnp.argsort(intervals.steps)
    spare = -rows % size
    groups = jnp.concatenate([order[:spare], order]).reshape(-1, size)
    inputs = jax.tree.map(lambda leaf: leaf[groups], (intervals, *others))
    found = jax.lax.map(lambda group: jax.vmap(function)(*group), inputs)
    places = jnp.zeros_like(order).at[order].set(spare + jnp.arange(rows, dtype=order.dtype))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[places], found)


def _grading(grid: Grid) -> Float[Array, " rows"] | None:
    """Only the end of a gap bears on the next observation, if the model forgets within it."""
    if grid.even:
        return None
    steps, live = jax.lax.stop_gradient(grid.steps), ~grid.first
    typical = jnp.exp(jnp.sum(jnp.where(live, jnp.log(steps), 0.0)) / jnp.maximum(live.sum(), 1))
    return grading_for(steps / (LONG * typical))


def _shares(grading: Float[Array, ""] | None, pieces: int) -> Float[Array, " k"]:
    if grading is None or pieces == 1:
        return jnp.full(pieces, 1 / pieces, float)
    return jax.nn.softmax(-grading * jnp.arange(pieces, dtype=grading.dtype) / pieces)
