"""One step of the Kalman filter, for a state x that is driven by noise with a memory z.

Fractional noise is correlated in time, so the state is augmented. The memory z holds n sums of the
past noise, each of which decays exponentially at a rate of its own (see `_noise.steps`).

A `Step` moves the state by x ← F x + b + ε, where F = I + `growth`. The noise ε has the
unconditional variance Q and depends on earlier noise through the memory: E is its loading on z
(`early`), L its covariance with the next z (`late`), and the diagonal D the memory's `decay`.

The filter carries the means m and μ of x and z, the variance P of x, their covariance X, and the
part W = Var z − Var(z | data) of the memory's variance that the data have explained. In the shapes
of arrays, m is the dimension of x. The time update, `predict`, is

    m ← F m + b + E μ        P ← F P Fᵀ + Q + F X Eᵀ + E Xᵀ Fᵀ − E W Eᵀ
    μ ← D μ                  X ← (F X − E W) D + L            W ← D W D

The measurement update, `update`, takes one scalar observation y = c·x + error of variance r:

    innovation  e = y − c·m        variance  s = c·P c + r
    gains       k = P c / s        g = Xᵀ c / s
    m ← m + k e,   μ ← μ + g e,   P ← P − s k kᵀ,   X ← X − s k gᵀ,   W ← W + s g gᵀ

A vector observation with independent errors is taken one entry at a time: the sequential form.

A diffuse prior, of infinite variance in some directions, is handled exactly. An observation that
depends on such a direction fixes it and has no innovation.

The covariances do not depend on the observed values. Paths with the same steps therefore share
them, and their means run side by side along a last axis, the lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._core.kernels import once
from fracjax._core.matrices import apply, diagonal, inner, product, reciprocal, times
from fracjax._noise.steps import Step

CANCELLATION = 0.7
"""A sum counts as zero if it is below the size of its terms times machine epsilon to this power.

A higher power mistakes rounding for information on a diffuse direction, and a lower one overlooks
a direction that is observed only weakly.
"""


class DiffusePrior(NamedTuple):
    """The directions in which the state's variance is still infinite."""

    directions: Float[Array, "m j"]
    """One in each column. A column is zero once the data have fixed it."""
    bound: Float[Array, "m j"]
    """The size that each entry would have if no terms had cancelled. It tells a true zero from
    rounding, whatever the units of the coordinates."""


class FilterState(NamedTuple):
    """The law of the state and of the memory, given the observations so far."""

    state: Float[Array, "m lanes"]
    """m, the state's mean."""
    memory: Float[Array, "n lanes"]
    """μ, the memory's mean."""
    variance: Float[Array, "m m"]
    """P."""
    cross: Float[Array, "m n"]
    """X."""
    explained: Float[Array, "n n"]
    """W. Var z itself is never needed, and does not exist when the Hurst index is below 1/2."""
    diffuse: DiffusePrior | None = None


class Innovation(NamedTuple):
    """What an observed value adds. If it does not count, its error is 0 and its variance 1."""

    error: Float[Array, "*k lanes"]
    variance: Float[Array, "*k"]
    counts: Bool[Array, "*k"]
    """False for a value that is missing, or that only fixes a diffuse direction."""
    state_gain: Float[Array, "*k m"]
    memory_gain: Float[Array, "*k n"]


def known(state: Float[Array, "m lanes"], size: int) -> FilterState:
    """The filter state for a known x, where the noise starts, with a memory of `size` numbers."""
    dim, lanes = state.shape
    return FilterState(
        state=state,
        memory=jnp.zeros((size, lanes)),
        variance=jnp.zeros((dim, dim)),
        cross=jnp.zeros((dim, size)),
        explained=jnp.zeros((size, size)),
    )


def predict(filtered: FilterState, step: Step, offset: Float[Array, " m"]) -> FilterState:
    """The time update: the filter state one step later. The `offset` is b."""

    def propagated(array: Array) -> Array:
        """F times an array."""
        return array + product(step.growth, array)

    # E W. W is symmetric, and sums along its rows run a third faster than down its columns.
    explained = inner(step.early, filtered.explained)
    cross = propagated(filtered.cross)
    mixed = inner(cross - explained / 2, step.early)
    diffuse = filtered.diffuse
    if diffuse is not None:
        flow = abs(jax.lax.stop_gradient(step.growth) + jnp.eye(len(offset)))
        diffuse = DiffusePrior(propagated(diffuse.directions), product(flow, diffuse.bound))
    return FilterState(
        state=propagated(filtered.state) + offset[:, None] + times(step.early, filtered.memory),
        memory=step.decay[:, None] * filtered.memory,
        variance=propagated(propagated(filtered.variance).T) + mixed + mixed.T + step.variance,
        cross=(cross - explained) * step.decay[None, :] + step.late,
        explained=step.decay[:, None] * filtered.explained * step.decay[None, :],
        diffuse=diffuse,
    )


def update(
    predicted: FilterState,
    row: Float[Array, " m"],
    error: Float[Array, " lanes"],
    noise: Float[Array, ""] | float,
    seen: Bool[Array, ""],
) -> tuple[FilterState, Innovation]:
    """The measurement update for one value, with c = `row`, e = `error` and r = `noise`.

    Nothing changes unless the value was `seen`.
    """
    with_state = apply(predicted.variance, row)
    with_memory = once(product(row[None], predicted.cross)[0])
    variance = jnp.sum(row * with_state) + noise
    diffuse, diffuse_gain, counts = predicted.diffuse, jnp.zeros_like(row), seen
    if diffuse is not None:
        diffuse, diffuse_gain, fixes = _fix_direction(diffuse, row, seen)
        counts &= ~fixes
    precision = jnp.where(counts, reciprocal(jnp.where(counts, variance, 1.0)), 0.0)
    gain, memory_gain = precision * with_state + diffuse_gain, once(precision * with_memory)
    error = jnp.where(seen, error, 0.0)
    # Joseph's form of the update of P holds for any gain, so for the diffuse one too.
    change = gain[:, None] * (with_state - gain * variance / 2)[None, :]
    filtered = FilterState(
        state=predicted.state + gain[:, None] * error[None, :],
        memory=predicted.memory + memory_gain[:, None] * error[None, :],
        variance=predicted.variance - change - change.T,
        cross=predicted.cross - gain[:, None] * with_memory[None, :],
        explained=predicted.explained + memory_gain[:, None] * with_memory[None, :],
        diffuse=diffuse,
    )
    error, variance = jnp.where(counts, error, 0.0), jnp.where(counts, variance, 1.0)
    return filtered, Innovation(error, variance, counts, gain, memory_gain)


def observe(
    predicted: FilterState,
    matrix: Float[Array, "k m"],
    values: Float[Array, "k lanes"],
    noise: Float[Array, " k"],
) -> tuple[FilterState, Innovation]:
    """The measurement update for `values` = `matrix` @ x + errors of the variances `noise`.

    A value that is NaN in the first lane is missing in all of them.
    """
    filtered, innovations = predicted, []
    for row, value, variance in zip(matrix, values, noise, strict=True):
        present = ~jnp.isnan(value)
        error = jnp.where(present, value, 0.0) - product(row[None], filtered.state)[0]
        error = jnp.where(present, error, 0.0)
        filtered, innovation = update(filtered, row, error, variance, seen=present[0])
        innovations.append(innovation)
    return filtered, jax.tree.map(lambda *leaves: jnp.stack(leaves), *innovations)


def draw(predicted: FilterState, normals: Float[Array, "m lanes"]) -> FilterState:
    """The filter state after x has been drawn from its law, one coordinate after another.

    Each lane gets a draw of its own. A coordinate that the earlier ones determine is left as it is.
    """
    drawn, rounding = predicted, 10 * jnp.finfo(normals.dtype).eps * diagonal(predicted.variance)
    for j, row in enumerate(jnp.eye(len(normals))):
        variance = drawn.variance[j, j]
        random = ~(variance <= abs(rounding[j]))
        error = jnp.sqrt(jnp.where(random, variance, 1.0)) * normals[j]
        drawn = update(drawn, row, error, noise=0.0, seen=random)[0]
    return drawn


def is_improper(diffuse: DiffusePrior, matrix: Float[Array, "k m"]) -> Bool[Array, " k"]:
    """Whether each entry of `matrix` @ x depends on a diffuse direction."""
    loads, bounds = product(matrix, diffuse.directions), product(abs(matrix), diffuse.bound)
    return jnp.any(abs(loads) > jnp.finfo(loads.dtype).eps ** CANCELLATION * bounds, axis=1)


def _fix_direction(
    diffuse: DiffusePrior, row: Float[Array, " m"], seen: Bool[Array, ""]
) -> tuple[DiffusePrior, Float[Array, " m"], Bool[Array, ""]]:
    """Eliminate the diffuse direction on which c = `row` depends most clearly, if there is one.

    This is one step of Gaussian elimination with pivoting. It returns the remaining directions,
    the gain (zero if nothing was fixed), and whether a direction was fixed.
    """
    loads = product(row[None], diffuse.directions)[0]
    bounds = jax.lax.stop_gradient(product(abs(row)[None], diffuse.bound)[0])
    relative = abs(jax.lax.stop_gradient(loads)) / jnp.where(bounds > 0, bounds, 1.0)
    fixes = seen & (relative.max() > jnp.finfo(row.dtype).eps ** CANCELLATION)
    pivot = fixes & (jnp.arange(len(loads)) == jnp.argmax(relative))
    load = jnp.where(fixes, jnp.sum(jnp.where(pivot, loads, 0.0)), 1.0)
    gain = jnp.sum(jnp.where(pivot[None], diffuse.directions, 0.0), axis=1) / load
    directions = diffuse.directions - gain[:, None] * loads[None, :]
    bound = diffuse.bound + abs(jax.lax.stop_gradient(gain))[:, None] * bounds[None, :]
    remaining = DiffusePrior(
        directions=jnp.where(pivot[None], 0.0, directions), bound=jnp.where(pivot[None], 0.0, bound)
    )
    return remaining, gain, fixes
