"""Filtering a stationary sequence, at a cost per step that is linear in the size of the memory.

When every step is the same, the Kalman filter's covariance changes by a matrix of rank m, and
Chandrasekhar's recursions carry that change in place of the covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._core.matrices import decorrelate, inner, inverse, product
from fracjax._core.scans import lean_scan
from fracjax._noise.steps import Innovations, Step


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


def with_measurement_noise(step: Step, noise: Float[Array, ""]) -> Step:
    """The step between noisy observations: each error enters two neighbouring shocks."""
    identity = jnp.eye(len(step.growth))
    flow = identity + step.growth
    return Step(
        step.growth,
        step.variance + noise**2 * (identity + inner(flow, flow)),
        jnp.concatenate([step.early, -flow], axis=1),
        jnp.concatenate([step.late, noise**2 * identity], axis=1),
        jnp.concatenate([step.decay, jnp.zeros(len(flow))]),
    )


def innovations(
    step: Step, shocks: Float[Array, "rows m"], first: Bool[Array, " rows"], reversible: bool
) -> Innovations:
    """The prediction errors of the `shocks` ε, one coordinate after another."""

    def body(carry: tuple[Gains, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (gains, memory), (shock, restart) = carry, row
        error = shock - inner(step.early, memory[None])[:, 0]
        surprise = product(inverse(gains.variance), error)
        memory = step.decay * memory + product(surprise[None], gains.forward)[0]
        carry = advance(step, gains, restart), jnp.where(restart, 0.0, memory)
        return carry, (error, gains.variance)

    start = fresh(step), jnp.zeros_like(step.decay)
    outputs = lean_scan(body, start, (shocks, first), 3 * step.late.size, reversible)
    errors, variances = jax.vmap(decorrelate)(*outputs)
    skip = first[:, None]
    return Innovations(jnp.where(skip, 0.0, errors), jnp.where(skip, 1.0, variances))
