"""The Kalman filter on the state and the noise's memory: any steps, gaps and measurement errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._core.kernels import once
from fracjax._core.matrices import apply, diagonal, inner, product, times
from fracjax._noise.steps import Step


class DiffusePrior(NamedTuple):
    """The directions in which nothing is known of the state yet. A spent one is zero."""

    directions: Float[Array, "m j"]
    bound: Float[Array, "m j"]
    """Their sizes had nothing cancelled, against which rounding is judged in any units."""


class FilterState(NamedTuple):
    """The state and the memory given the past, for several lanes that share their covariances.

    The memory has no covariance of its own when H < 1/2. Only the part that the observations
    explain is needed.
    """

    state: Float[Array, "m lanes"]
    memory: Float[Array, "n lanes"]
    variance: Float[Array, "m m"]
    cross: Float[Array, "m n"]
    """The covariance of the state with the memory."""
    explained: Float[Array, "n n"]
    flat: DiffusePrior | None = None


class Innovation(NamedTuple):
    """What one observed number adds. If it does not count, its error is 0 and its variance 1."""

    error: Float[Array, "*k lanes"]
    variance: Float[Array, "*k"]
    counts: Bool[Array, "*k"]
    state_gain: Float[Array, "*k m"]
    memory_gain: Float[Array, "*k n"]


def known(state: Float[Array, "m lanes"], size: int) -> FilterState:
    """The belief in a given state, where the noise starts, with a memory of `size` numbers."""
    dim, lanes = state.shape
    variance, cross, explained = map(jnp.zeros, ((dim, dim), (dim, size), (size, size)))
    return FilterState(state, jnp.zeros((size, lanes)), variance, cross, explained)


def predict(belief: FilterState, step: Step, offset: Float[Array, " m"]) -> FilterState:
    """The belief one step later."""

    def carried(array: Array) -> Array:
        return array + product(step.growth, array)

    # `explained` is symmetric, and sums along its rows run a third faster than down its columns.
    foreseen, cross = inner(step.early, belief.explained), carried(belief.cross)
    mixed = inner(cross - foreseen / 2, step.early)
    flat = belief.flat
    if flat is not None:
        flow = abs(jax.lax.stop_gradient(step.growth) + jnp.eye(len(offset)))
        flat = DiffusePrior(carried(flat.directions), product(flow, flat.bound))
    return FilterState(
        carried(belief.state) + offset[:, None] + times(step.early, belief.memory),
        step.decay[:, None] * belief.memory,
        carried(carried(belief.variance).T) + mixed + mixed.T + step.variance,
        (cross - foreseen) * step.decay[None, :] + step.late,
        step.decay[:, None] * belief.explained * step.decay[None, :],
        flat,
    )


def update(
    belief: FilterState,
    row: Float[Array, " m"],
    error: Float[Array, " lanes"],
    noise: Float[Array, ""] | float,
    seen: Bool[Array, ""],
) -> tuple[FilterState, Innovation]:
    """The belief after `row @ state`, plus noise of this variance, was `seen` with this `error`.

    A number that depends on a flat direction only serves to fix it, and does not count.
    """
    with_state, with_memory = apply(belief.variance, row), once(product(row[None], belief.cross)[0])
    variance, flat, counts = jnp.sum(row * with_state) + noise, belief.flat, seen
    fixing = jnp.zeros_like(row)
    if flat is not None:
        flat, fixing, absorbed = _absorb(flat, row, seen)
        counts &= ~absorbed
    precision = jnp.where(counts, 1 / jnp.where(counts, variance, 1.0), 0.0)
    gain, memory_gain = precision * with_state + fixing, once(precision * with_memory)
    error = jnp.where(seen, error, 0.0)
    # Joseph's form holds for the gain of either case.
    change = gain[:, None] * (with_state - gain * variance / 2)[None, :]
    updated = FilterState(
        belief.state + gain[:, None] * error[None, :],
        belief.memory + memory_gain[:, None] * error[None, :],
        belief.variance - change - change.T,
        belief.cross - gain[:, None] * with_memory[None, :],
        belief.explained + memory_gain[:, None] * with_memory[None, :],
        flat,
    )
    error, variance = jnp.where(counts, error, 0.0), jnp.where(counts, variance, 1.0)
    return updated, Innovation(error, variance, counts, gain, memory_gain)


def observe(
    belief: FilterState,
    rows: Float[Array, "k m"],
    values: Float[Array, "k lanes"],
    noise: Float[Array, " k"],
) -> tuple[FilterState, Innovation]:
    """Take in the values in turn. Those that are NaN in the first lane are missing in all."""
    surprises = []
    for row, value, variance in zip(rows, values, noise, strict=True):
        present = ~jnp.isnan(value)
        error = jnp.where(present, value, 0.0) - product(row[None], belief.state)[0]
        belief, surprise = update(belief, row, jnp.where(present, error, 0.0), variance, present[0])
        surprises.append(surprise)
    return belief, jax.tree.map(lambda *leaves: jnp.stack(leaves), *surprises)


def draw(belief: FilterState, normals: Float[Array, "m lanes"]) -> FilterState:
    """The belief once the state has been drawn. A coordinate with no freedom left is kept."""
    floor = 10 * jnp.finfo(normals.dtype).eps * diagonal(belief.variance)
    for j, row in enumerate(jnp.eye(len(normals))):
        variance = belief.variance[j, j]
        free = ~(variance <= abs(floor[j]))
        error = jnp.sqrt(jnp.where(free, variance, 1.0)) * normals[j]
        belief = update(belief, row, error, 0.0, free)[0]
    return belief


def _absorb(
    flat: DiffusePrior, row: Float[Array, " m"], seen: Bool[Array, ""]
) -> tuple[DiffusePrior, Float[Array, " m"], Bool[Array, ""]]:
    """Eliminate the flat direction that `row` sees best, if any. Also returns the gain."""
    loads = product(row[None], flat.directions)[0]
    bounds = jax.lax.stop_gradient(product(abs(row)[None], flat.bound)[0])
    clarity = abs(jax.lax.stop_gradient(loads)) / jnp.where(bounds > 0, bounds, 1.0)
    absorbed = seen & (clarity.max() > jnp.finfo(row.dtype).eps ** 0.7)
    pivot = absorbed & (jnp.arange(len(loads)) == jnp.argmax(clarity))
    load = jnp.where(absorbed, jnp.sum(jnp.where(pivot, loads, 0.0)), 1.0)
    gain = jnp.sum(jnp.where(pivot[None], flat.directions, 0.0), axis=1) / load
    directions = flat.directions - gain[:, None] * loads[None, :]
    bound = flat.bound + abs(jax.lax.stop_gradient(gain))[:, None] * bounds[None, :]
    return (
        DiffusePrior(*(jnp.where(pivot[None], 0.0, part) for part in (directions, bound))),
        gain,
        absorbed,
    )
