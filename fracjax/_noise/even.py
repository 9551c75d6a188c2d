"""Chandrasekhar's recursions: the Kalman filter of a stationary sequence, without its covariance.

When every step is the same, the filter's covariance changes by a matrix of rank m, and that change
is carried in its place. A step then costs O(n) for a memory of n numbers, not O(n²). With F and S
the forward gain and variance, G and R the backward ones, E the step's `early` and D its `decay`:

    Δ = E Gᵀ,        F ← F − Δ R⁻¹ G D,        S ← S − Δ R⁻¹ Δᵀ,
                     G ← G D − Δᵀ S⁻¹ F,       R ← R − Δᵀ S⁻¹ Δ.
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
    """Of the prediction error."""
    backward: Float[Array, "m n"]
    """This and its variance factor the next change of the filter's covariance."""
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
