"""The state of a linear system at every row, given all of the data.

The Kalman filter runs forward, and the Bryson-Frazier pass of the module `smoother` runs back.

A diffuse prior is handled by augmenting the filter. A path's first state is written as δ + ξ, where
ξ has some proper normal law and δ is unknown. Everything is linear in δ: the smoothed mean is
a + B δ, and the whitened innovations are r + R δ. One more lane for each coordinate of δ gives B
and R. Generalised least squares then gives δ its law,

    δ̂ = −(Rᵀ R)⁻¹ Rᵀ r,  with variance (Rᵀ R)⁻¹,

so that the smoothed mean is a + B δ̂, and the smoothed variance gains B (Rᵀ R)⁻¹ Bᵀ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.matrices import diagonal, product
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.linear import kalman, smoother
from fracjax._likelihoods.linear.filtering import KalmanFilter, in_one_lane
from fracjax._likelihoods.linear.kalman import FilterState, Innovation
from fracjax._likelihoods.linear.loop import Row, scan_rows
from fracjax._likelihoods.linear.smoother import ForwardPass
from fracjax._likelihoods.linear.system import System
from fracjax._noise.steps import Step


class Augmented(NamedTuple):
    """The smoother's results at δ = 0 in the first lane, and their slopes in δ in the others."""

    means: Float[Array, "rows m lanes"]
    """a and B."""
    variances: Float[Array, "rows m"]
    residuals: Float[Array, "rows k lanes"]
    """r and R."""


def smooth_augmented(substeps: int, system: System, series: Series) -> Augmented:
    """Filter and smooth. A stationary start has no δ, and needs one lane only."""
    dim, rows = len(system.dynamics.slope), len(series.times)
    lanes = 1 if series.stationary else 1 + dim
    chosen = KalmanFilter(system, in_one_lane(series))
    tables, _ = chosen.initialise(substeps, used=jnp.asarray(rows))
    size, memory = tables.steps.late.shape[1:]
    # Any variance of ξ gives the same answer. That of a step suits the units of each coordinate.
    variance = diagonal(tables.steps.variance).max(axis=0)
    units = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))

    def opening(row: Row) -> FilterState:
        if series.stationary:
            return chosen.opening(tables, row)
        deltas = jnp.eye(size, lanes, 1) * units[:, None]
        return kalman.known(deltas, memory)._replace(variance=jnp.diag(variance))

    def forward(state: FilterState, row: Row) -> tuple[FilterState, tuple[ForwardPass, Array]]:
        predicted, (matrix, shift) = chosen.predict(tables, state, opening(row), row)
        values = jnp.tile((get(series.values, row) - system.level - shift)[:, None], (1, lanes))
        state, innovation = kalman.observe(predicted, matrix, values, chosen.noise(tables, row))
        score, information = _derivatives(matrix, innovation)
        kept = ForwardPass(predicted.state, predicted.variance, predicted.cross, score, information)
        return state, (kept, innovation.error / jnp.sqrt(innovation.variance)[:, None])

    def step_to(row: Row) -> Step:
        first, step = get(series.grid.first, row), chosen.transition(tables, row)[0]
        return step._replace(
            growth=jnp.where(first, -jnp.eye(size), step.growth),
            early=jnp.where(first, 0.0, step.early),
            decay=jnp.where(first, 0.0, step.decay),
        )

    filtered, residuals = scan_rows(forward, opening(jnp.int32(0)), rows, used=None)
    smoothed = smoother.smooth(step_to, filtered)
    return Augmented(
        means=_as_slopes(smoothed.mean[:, :dim]),
        variances=diagonal(smoothed.variance)[:, :dim],
        residuals=_as_slopes(residuals),
    )


def under_diffuse_prior(
    augmented: Augmented, first: Bool[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, "rows m"], Float[np.ndarray, "rows m"]]:
    """The smoothed means and variances, with each path's δ integrated out.

    `first` marks the rows that start a path. The variances are infinite throughout a path whose
    data do not determine its δ.
    """
    means, variances, residuals = (np.asarray(part, np.float64)[: len(first)] for part in augmented)
    if means.shape[2] == 1:
        return means[..., 0], variances
    # For each path, Rᵀ R and Rᵀ r. The first is inverted at unit diagonal, so that units drop out.
    products = np.einsum("rki,rkj->rij", residuals, residuals)
    products = np.add.reduceat(products, np.flatnonzero(first))
    scale = 1 / np.sqrt(np.maximum(np.einsum("pii->pi", products)[:, 1:], 1e-300))
    scales = scale[:, :, None] * scale[:, None, :]
    correlations = products[:, 1:, 1:] * scales
    covariance = np.linalg.pinv(correlations, hermitian=True) * scales
    delta = -np.einsum("pij,pj->pi", covariance, products[:, 1:, 0])
    undetermined = np.linalg.matrix_rank(correlations, hermitian=True) < delta.shape[1]

    path, slopes = np.cumsum(first) - 1, means[..., 1:]
    mean = means[..., 0] + np.einsum("rmi,ri->rm", slopes, delta[path])
    variances = variances + np.einsum("rmi,rij,rmj->rm", slopes, covariance[path], slopes)
    return mean, np.where(undetermined[path, None], np.inf, variances)


def _derivatives(
    matrix: Float[Array, "k m"], innovation: Innovation
) -> tuple[Float[Array, "m lanes"], Float[Array, "m m"]]:
    """Cᵀ S⁻¹ e and Cᵀ S⁻¹ C for a whole row, from the updates that took its values in turn."""
    # Row j of `loads` becomes the slope of the j-th prediction in the row's predicted mean.
    loads, number = matrix, jnp.arange(len(matrix))[:, None]
    for j in range(len(matrix) - 1):
        through_gain = product(matrix, innovation.state_gain[j])[:, None] * loads[j][None, :]
        loads = loads - jnp.where(number > j, through_gain, 0.0)
    weighted = loads.T * jnp.where(innovation.counts, 1 / innovation.variance, 0.0)[None, :]
    return product(weighted, innovation.error), product(weighted, loads)


def _as_slopes(lanes: Float[Array, "*rows lanes"]) -> Float[Array, "*rows lanes"]:
    """From the results at δ = 0 and at each unit of δ, to the first and the differences from it."""
    return jnp.concatenate([lanes[..., :1], lanes[..., 1:] - lanes[..., :1]], axis=-1)
