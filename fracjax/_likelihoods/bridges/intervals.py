"""The intervals between observations: their substeps, and the groups in which they are computed.

An ordinary interval has k substeps of equal length. A gap gets a graded mesh, in which the length
of substep j is proportional to exp(−g j / k). A model that forgets its state within the gap shows
only the end of it in the next observation, so that is where the short substeps are.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from fracjax._data.series import Grid, Series
from fracjax._model.equation import Params

GAP = 3.0
"""An interval is graded from this many typical lengths on. A lower value would shorten the last
substeps of intervals whose first ones matter too."""

MOST_GROUPS, SMALLEST_GROUP = 32, 32
"""More groups isolate a slow interval better, and larger ones use vector instructions better."""


class Interval(NamedTuple):
    """Two consecutive observations, or one such pair for each row."""

    start: Float[Array, "*rows"]
    length: Float[Array, "*rows"]
    before: Float[Array, "*rows m"]
    """The state at its start."""
    after: Float[Array, "*rows m"]
    """The state at its end."""
    covariates: Params
    grading: Float[Array, "*rows"] | None = None
    """g, the logarithm of the factor by which its substeps shrink. None on an even grid."""
    integration_steps: Float[ArrayLike, "*rows"] = 1.0
    """The fewest steps in which the integration scheme crosses it."""

    def fractions(self, substeps: int) -> Float[Array, " k"]:
        """The length of each substep over that of the interval."""
        return _fractions(self.grading, substeps)

    def chord(
        self, fractions: Float[Array, " n"]
    ) -> tuple[Float[Array, " n"], Float[Array, "n m"]]:
        """The times and the states at these fractions of the straight line between its ends."""
        states = self.before[None] + fractions[:, None] * (self.after - self.before)[None]
        return self.start + fractions * self.length, states


def intervals_of(series: Series) -> Interval:
    """The interval that ends at each row.

    A row that starts a path has none. It repeats the shortest real interval, so that its results,
    which are not used, cannot be the only ones that are NaN.
    """
    first, steps = jnp.asarray(series.grid.first), jnp.asarray(series.grid.steps)
    shortest = jnp.argmin(jnp.where(first, jnp.inf, steps))
    rows = jnp.where(first, shortest, jnp.arange(len(first)))
    values, start = jnp.asarray(series.values), jnp.asarray(series.times)[rows - 1]
    grading = _gradings(series.grid)
    return Interval(
        start=start,
        length=steps[rows],
        before=values[rows - 1],
        after=values[rows],
        covariates={name: jnp.asarray(own)[rows - 1] for name, own in series.covariates.items()},
        grading=None if grading is None else grading[rows],
        integration_steps=jnp.ones_like(start),
    )


def substep_grid(grid: Grid, substeps: int) -> Grid:
    """The grid of the substeps of all intervals."""
    fine, gradings = grid.refine(substeps), _gradings(grid)
    if gradings is None:
        return fine
    lengths = grid.steps[:, None] * jax.vmap(lambda own: _fractions(own, substeps))(gradings)
    return replace(fine, lengths=lengths.ravel(), which=jnp.arange(lengths.size, dtype=jnp.int32))


def grading_for(ratio: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """The grading at which the last substep is about `ratio` times shorter than an equal one."""
    logarithm = jnp.log(jnp.maximum(ratio, 1.0))
    return logarithm + jnp.log1p(logarithm)


class Groups(NamedTuple):
    """The intervals, sorted into groups that need about as many integration steps.

    Under `vmap` every interval waits for the slowest. With a `vmap` for each group, a gap or an
    outlier holds up its own group alone.
    """

    members: Int[Array, "groups size"]
    """The rows of each. The first group repeats some, to be as large as the others."""
    places: Int[Array, " rows"]
    """Where each row stands in the groups, laid end to end."""

    @classmethod
    def by_cost(cls, costs: Float[Array, " rows"]) -> "Groups":
        """The groups of intervals that cost so much each."""
        rows = len(costs)
        size = max(SMALLEST_GROUP, math.ceil(rows / MOST_GROUPS))
        size = rows if rows <= 2 * size else size
        order, repeats = jnp.argsort(costs), -rows % size
        members = jnp.concatenate([order[:repeats], order]).reshape(-1, size)
        return cls(members, repeats + jnp.argsort(order))

    def map(self, function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
        """`jax.vmap(function)(*inputs)`, one group at a time."""
        grouped = self.map_groups(lambda _, *group: jax.vmap(function)(*group), *inputs)
        return jax.tree.map(self.ungroup, grouped)

    def map_groups(self, function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
        """`function(counted, *inputs)` of each group, stacked. A repeated row is not `counted`."""

        def one(group: tuple[Int[Array, " size"], Bool[Array, " size"]]) -> PyTree:
            rows, counted = group
            return function(counted, *jax.tree.map(lambda leaf: _take(leaf, rows), inputs))

        counted = np.arange(self.members.size) >= self.members.size - len(self.places)
        return jax.lax.map(one, (self.members, counted.reshape(self.members.shape)))

    def ungroup(self, grouped: Float[Array, "groups size *rest"]) -> Float[Array, "rows *rest"]:
        """An array of results in the order of the rows."""
        return _take(grouped.reshape(-1, *grouped.shape[2:]), self.places)


def _take(array: Array, rows: Int[Array, " n"]) -> Array:
    """`array[rows]`, without the code for rows that are negative or past the end."""
    numbers = jax.lax.GatherDimensionNumbers(
        offset_dims=tuple(range(1, array.ndim)), collapsed_slice_dims=(0,), start_index_map=(0,)
    )
    sizes = (1, *array.shape[1:])
    return jax.lax.gather(array, rows[:, None], numbers, sizes, mode="promise_in_bounds")


def _gradings(grid: Grid) -> Float[Array, " rows"] | None:
    """Each interval's grading, from its length over the geometric mean of all lengths."""
    if grid.even:
        return None
    steps, real = jax.lax.stop_gradient(grid.steps), ~grid.first
    typical = jnp.exp(jnp.sum(jnp.where(real, jnp.log(steps), 0.0)) / jnp.maximum(real.sum(), 1))
    return grading_for(steps / (GAP * typical))


def _fractions(grading: Float[Array, ""] | None, substeps: int) -> Float[Array, " k"]:
    if grading is None or substeps == 1:
        return jnp.full(substeps, 1 / substeps, float)
    return jax.nn.softmax(-grading * jnp.arange(substeps, dtype=grading.dtype) / substeps)
