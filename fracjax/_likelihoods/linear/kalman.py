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
    diffuse: DiffusePrior | None = None


class Innovation(NamedTuple):
    """What one observed number adds. If it does not count, its error is 0 and its variance 1."""

    error: Float[Array, "*k lanes"]
    variance: Float[Array, "*k"]
    counts: Bool[Array, "*k"]
    state_gain: Float[Array, "*k m"]
    memory_gain: Float[Array, "*k n"]


def known(state: Float[Array, "m lanes"], size: int) -> FilterState:
    """The state in a given state, where the noise starts, with a memory of `size` numbers."""
    dim, lanes = state.shape
    variance, cross, explained = map(jnp.zeros, ((dim, dim), (dim, size), (size, size)))
    return FilterState(state, jnp.zeros((size, lanes)), variance, cross, explained)


def predict(state: FilterState, step: Step, offset: Float[Array, " m"]) -> FilterState:
    """The state one step later."""

    def carried(array: Array) -> Array:
        return array + product(step.growth, array)

    # `explained` is symmetric, and sums along its rows run a third faster than down its columns.
    foreseen, cross = inner(step.early, state.explained), carried(state.cross)
    mixed = inner(cross - foreseen / 2, step.early)
    flat = state.diffuse
    if flat is not None:
        flow = abs(jax.lax.stop_gradient(step.growth) + jnp.eye(len(offset)))
        flat = DiffusePrior(carried(flat.directions), product(flow, flat.bound))
    return FilterState(
        carried(state.state) + offset[:, None] + times(step.early, state.memory),
        step.decay[:, None] * state.memory,
        carried(carried(state.variance).T) + mixed + mixed.T + step.variance,
        (cross - foreseen) * step.decay[None, :] + step.late,
        step.decay[:, None] * state.explained * step.decay[None, :],
        flat,
    )


def update(
    state: FilterState,
    row: Float[Array, " m"],
    error: Float[Array, " lanes"],
    noise: Float[Array, ""] | float,
    seen: Bool[Array, ""],
) -> tuple[FilterState, Innovation]:
    """The state after `row @ state`, plus noise of this variance, was `seen` with this `error`.

    A number that depends on a flat direction only serves to fix it, and does not count.
    """
    with_state, with_memory = apply(state.variance, row), once(product(row[None], state.cross)[0])
    variance, flat, counts = jnp.sum(row * with_state) + noise, state.diffuse, seen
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
        state.state + gain[:, None] * error[None, :],
        state.memory + memory_gain[:, None] * error[None, :],
        state.variance - change - change.T,
        state.cross - gain[:, None] * with_memory[None, :],
        state.explained + memory_gain[:, None] * with_memory[None, :],
        flat,
    )
    error, variance = jnp.where(counts, error, 0.0), jnp.where(counts, variance, 1.0)
    return updated, Innovation(error, variance, counts, gain, memory_gain)


def observe(
    state: FilterState,
    rows: Float[Array, "k m"],
    values: Float[Array, "k lanes"],
    noise: Float[Array, " k"],
) -> tuple[FilterState, Innovation]:
    """Take in the values in turn. Those that are NaN in the first lane are missing in all."""
    innovations = []
    for row, value, variance in zip(rows, values, noise, strict=True):
        present = ~jnp.isnan(value)
        error = jnp.where(present, value, 0.0) - product(row[None], state.state)[0]
        state, innovation = update(state, row, jnp.where(present, error, 0.0), variance, present[0])
        innovations.append(innovation)
    return state, jax.tree.map(lambda *leaves: jnp.stack(leaves), *innovations)


def draw(state: FilterState, normals: Float[Array, "m lanes"]) -> FilterState:
    """The state once the state has been drawn. A coordinate with no freedom left is kept."""
    floor = 10 * jnp.finfo(normals.dtype).eps * diagonal(state.variance)
    for j, row in enumerate(jnp.eye(len(normals))):
        variance = state.variance[j, j]
        free = ~(variance <= abs(floor[j]))
        error = jnp.sqrt(jnp.where(free, variance, 1.0)) * normals[j]
        state = update(state, row, error, 0.0, free)[0]
    return state


def is_improper(diffuse: DiffusePrior, matrix: Float[Array, "k m"]) -> Bool[Array, " k"]:
    """Whether each entry of `matrix @ state` depends on a diffuse direction."""
    loads, bounds = product(matrix, diffuse.directions), product(abs(matrix), diffuse.bound)
    return jnp.any(abs(loads) > jnp.finfo(loads.dtype).eps ** 0.7 * bounds, axis=1)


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
