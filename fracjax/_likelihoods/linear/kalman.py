"""The Kalman filter on the state and the noise's memory: any steps, gaps and measurement noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._core.matrices import inner, product
from fracjax._noise.steps import Step


class Belief(NamedTuple):
    """The state and the memory given the past, for several columns that share their covariances.

    The memory has no covariance of its own when H < 1/2. Only the part that the observations
    explain is needed.
    """

    state: Float[Array, "m columns"]
    memory: Float[Array, "n columns"]
    variance: Float[Array, "m m"]
    cross: Float[Array, "m n"]
    """The covariance of the state with the memory."""
    explained: Float[Array, "n n"]


def initial(state: Float[Array, "m columns"], size: int, noise: Float[Array, ""] | float) -> Belief:
    """The belief at the start of a path, with a memory of `size` numbers."""
    dim, columns = state.shape
    variance = noise**2 * jnp.eye(dim)
    return Belief(
        state, jnp.zeros((size, columns)), variance, jnp.zeros((dim, size)), jnp.zeros((size, size))
    )


def predict(belief: Belief, step: Step, offset: Float[Array, " m"]) -> Belief:
    """The belief one step later."""

    def carried(array: Array) -> Array:
        return array + product(step.growth, array)

    known, cross = inner(step.early, belief.explained), carried(belief.cross)
    mixed = inner(cross - known / 2, step.early)
    pull = jnp.sum(step.early[:, :, None] * belief.memory[None], axis=1)
    return Belief(
        carried(belief.state) + offset[:, None] + pull,
        step.decay[:, None] * belief.memory,
        carried(carried(belief.variance).T) + mixed + mixed.T + step.variance,
        (cross - known) * step.decay[None, :] + step.late,
        step.decay[:, None] * belief.explained * step.decay[None, :],
    )


def update(
    belief: Belief,
    coordinate: int,
    error: Float[Array, " columns"],
    variance: Float[Array, ""],
    use: Bool[Array, ""],
) -> Belief:
    """The belief after one coordinate was seen with this prediction `error`, if `use`."""
    precision = jnp.where(use, 1 / jnp.where(use, variance, 1.0), 0.0)
    with_state, with_memory = belief.variance[coordinate], belief.cross[coordinate]
    state_gain, memory_gain = (precision * with_state)[:, None], (precision * with_memory)[:, None]
    return Belief(
        belief.state + state_gain * error[None, :],
        belief.memory + memory_gain * error[None, :],
        belief.variance - state_gain * with_state[None, :],
        belief.cross - state_gain * with_memory[None, :],
        belief.explained + memory_gain * with_memory[None, :],
    )


def observe(
    belief: Belief, value: Float[Array, " m"], seen: Bool[Array, " m"], noise: Array | float
) -> tuple[Belief, Float[Array, " m"], Float[Array, " m"]]:
    """Take in the `seen` coordinates in turn. Also returns their errors and variances."""
    errors, variances = [], []
    for j in range(len(value)):
        error = jnp.where(seen[j], value[j] - belief.state[j], 0.0)
        variance = jnp.where(seen[j], belief.variance[j, j] + noise**2, 1.0)
        belief = update(belief, j, error, variance, seen[j])
        errors.append(error[0])
        variances.append(variance)
    return belief, jnp.stack(errors), jnp.stack(variances)


def draw(belief: Belief, normals: Float[Array, "m columns"]) -> Belief:
    """The belief once the state has been drawn. A coordinate with no freedom left is kept."""
    floor = 10 * jnp.finfo(normals.dtype).eps * jnp.diagonal(belief.variance)
    for j in range(len(normals)):
        variance = belief.variance[j, j]
        free = ~(variance <= abs(floor[j]))
        error = jnp.sqrt(jnp.where(free, variance, 1.0)) * normals[j]
        belief = update(belief, j, error, variance, free)
    return belief
