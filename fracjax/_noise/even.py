"""Filtering a stationary sequence, at a cost per step that is linear in the size of the memory.

When every step is the same, the Kalman filter's covariance changes by a matrix of rank m, and
Chandrasekhar's recursions carry that change in place of the covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._core.matrices import inner, inverse, product
from fracjax._noise.steps import Step


class Gains(NamedTuple):
    """The recursion's state before a step."""

    forward: Float[Array, "m n"]
    """The covariance of the prediction error with the memory."""
    variance: Float[Array, "m m"]
    backward: Float[Array, "m n"]
    backward_variance: Float[Array, "m m"]


def advance(step: Step, gains: Gains, first: Bool[Array, ""]) -> Gains:
    """The gains for the next row. After a row that starts a path they begin afresh."""
    overlap = inner(step.early, gains.backward)
    decayed = gains.backward * step.decay[None, :]
    ahead = product(overlap, inverse(gains.backward_variance))
    variance = gains.variance - product(ahead, overlap.T)
    if len(overlap) == 1:
        behind, backward_variance = ahead, variance
    else:
        behind = product(overlap.T, inverse(gains.variance))
        backward_variance = gains.backward_variance - product(behind, overlap)
    following = Gains(
        gains.forward - product(ahead, decayed),
        variance,
        decayed - product(behind, gains.forward),
        backward_variance,
    )
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), fresh(step), following)


def fresh(step: Step) -> Gains:
    """The gains with no past."""
    return Gains(step.late, step.variance, step.late, step.variance)


def with_measurement_noise(step: Step, variance: Float[Array, " m"]) -> Step:
    """The step between noisy observations: each error enters two neighbouring shocks."""
    identity = jnp.eye(len(step.growth))
    flow, noise = identity + step.growth, identity * variance[None, :]
    return Step(
        step.growth,
        step.variance + noise + inner(flow * variance[None, :], flow),
        jnp.concatenate([step.early, -flow], axis=1),
        jnp.concatenate([step.late, noise], axis=1),
        jnp.concatenate([step.decay, jnp.zeros(len(flow))]),
    )
