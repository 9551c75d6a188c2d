"""The state at every row given all of the data.

The memory has no covariance of its own when H < 1/2, so the usual backward pass, which inverts
one, does not apply. Bryson and Frazier's needs only the gains. A flat prior is carried by one more
lane for each coordinate of the first state, which least squares then removes.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.matrices import apply, diagonal, inner
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.filtering import KalmanFilter
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._likelihoods.linear.system import System
from fracjax._likelihoods.linear.transitions import transitions


class Lanes(NamedTuple):
    """The first lane is the data's. Each other is the response to a unit of the first state."""

    means: Float[Array, "rows m lanes"]
    variances: Float[Array, "rows m"]
    whitened: Float[Array, "rows k lanes"]


def smooth_lanes(substeps: int, system: System, series: Series) -> Lanes:
    """The smoothed moments under a proper prior on each path's first state."""
    dim, rows = len(system.dynamics.slope), jnp.arange(len(series.times))
    extra = 0 if series.stationary else dim
    chosen = KalmanFilter(system, replace(series, values=series.values[..., None]))
    tables = transitions(system, series, substeps, jnp.asarray(len(rows)))
    size = tables.steps.growth.shape[1]
    # Any variance serves, since a flat prior is added to it. That of a step keeps the units.
    scale = diagonal(tables.steps.variance).max(axis=0)

    def forward(state: FilterState, row: Array) -> tuple[FilterState, tuple]:
        """The lanes after the first hold the first one's values plus the response."""
        state, observation = chosen.predict(tables, state, opening(row), row)
        values = get(series.values, row) - system.level - observation.shift
        values = jnp.tile(values[:, None], (1, 1 + extra))
        state, innovation = kalman.observe(
            state, observation.matrix, values, chosen.noise(tables, row)
        )
        joint = jnp.hstack([state.variance, state.cross])[:dim]
        return state, (state.state[:dim], joint, observation.matrix, innovation)

    def opening(row: Array) -> FilterState:
        state = chosen.opening(tables, row)
        if series.stationary:
            return state
        units = jnp.eye(size, 1 + dim, 1) * jnp.sqrt(jnp.where(scale > 0, scale, 1.0))[:, None]
        return kalman.known(units, len(state.memory))._replace(variance=jnp.diag(scale))

    def backward(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
        (pull, curvature), (row, state, joint, seen, innovation) = carry, inputs
        mean = state + inner(joint, pull.T)
        variance = diagonal(joint) - jnp.sum(inner(joint, curvature) * joint, axis=1)
        for j in reversed(range(len(seen))):
            load = jnp.pad(seen[j], (0, len(pull) - size))
            gain = jnp.concatenate([innovation.state_gain[j], innovation.memory_gain[j]])
            precision, bent = innovation.counts[j] / innovation.variance[j], apply(curvature, gain)
            pull += load[:, None] * (precision * innovation.error[j] - apply(pull.T, gain))[None, :]
            half = load[:, None] * (load * (precision + jnp.sum(gain * bent)) / 2 - bent)[None, :]
            curvature += half + half.T
        step = chosen.lead(tables, row)[0]

        def before(array: Array) -> Array:
            top = jnp.hstack([jnp.eye(size) + step.growth, step.early])
            rest = jnp.pad(step.decay[:, None] * array[size:], [(size, 0), (0, 0)])
            return inner(top.T, array[:size].T) + rest

        first, earlier = get(series.grid.first, row), (before(pull), before(before(curvature).T))
        return jax.tree.map(lambda leaf: jnp.where(first, 0.0, leaf), earlier), (mean, variance)

    start = opening(rows[0])
    filtered = jax.lax.scan(forward, start, rows)[1]
    total = size + len(start.memory)
    nothing = jnp.zeros((total, 1 + extra)), jnp.zeros((total, total))
    means, variances = jax.lax.scan(backward, nothing, (rows, *filtered), reverse=True)[1]
    whitened = filtered[3].error / jnp.sqrt(filtered[3].variance)[..., None]

    def responses(array: Array) -> Array:
        return jnp.concatenate([array[..., :1], array[..., 1:] - array[..., :1]], axis=-1)

    return Lanes(responses(means), variances, responses(whitened))


def under_flat_prior(
    lanes: Lanes, first: Bool[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, "rows m"], Float[np.ndarray, "rows m"]]:
    """The means and variances. The variance is infinite in a path that leaves its start unknown."""
    means, variances, whitened = (np.asarray(part, np.float64)[: len(first)] for part in lanes)
    if means.shape[2] == 1:
        return means[..., 0], variances
    products = np.add.reduceat(np.einsum("rki,rkj->rij", whitened, whitened), np.flatnonzero(first))
    scale = 1 / np.sqrt(np.maximum(np.einsum("pii->pi", products)[:, 1:], 1e-300))
    unit = products[:, 1:, 1:] * scale[:, :, None] * scale[:, None, :]
    inverse = np.linalg.pinv(unit, hermitian=True) * scale[:, :, None] * scale[:, None, :]
    path, responses = np.cumsum(first) - 1, means[..., 1:]
    start = -np.einsum("pij,pj->pi", inverse, products[:, 1:, 0])
    variances = variances + np.einsum("rmi,rij,rmj->rm", responses, inverse[path], responses)
    unknown = np.linalg.matrix_rank(unit, hermitian=True) < unit.shape[1]
    mean = means[..., 0] + np.einsum("rmi,ri->rm", responses, start[path])
    return mean, np.where(unknown[path, None], np.inf, variances)
