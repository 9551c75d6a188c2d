"""The one-step likelihood, in which the noise is linear in time between two observations.

Shooting finds the increment zᵢ of the noise that carries yᵢ₋₁ to yᵢ. The zᵢ are fractional Gaussian
noise, so by a change of variables

    log p(y) = log N(z; μ, C) − Σᵢ log |det Jᵢ|,        Jᵢ = ∂yᵢ/∂zᵢ,

where C is the covariance of the noise over the intervals. This is exact if the drift and the
diffusion commute, and otherwise biased where the sampling is coarse.

The mean μ is 0, except for very rough noise. There no sampling is fine enough to make the
`brackets.noise_mean` negligible, and μ is that mean.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fracjax._core.matrices import apply, orthogonalise
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, gaussian_evaluation
from fracjax._likelihoods.bridges.brackets import (
    DoubleBracket,
    log_jacobian_correction,
    noise_means,
)
from fracjax._likelihoods.bridges.intervals import Interval
from fracjax._likelihoods.bridges.shooting import (
    AffineNoise,
    Integrator,
    ShootingProblems,
    flow,
    implicit_root,
    shoot,
)
from fracjax._likelihoods.quantile_table import SCORES, QuantileTable, quasi_normals
from fracjax._model.equation import Params
from fracjax._noise.factor import NoiseFactor, SlopedFactor
from fracjax._noise.steps import Innovations

VERY_ROUGH, MODERATELY_ROUGH = 0.2, 0.3
"""Up to the first H, μ is the whole noise mean, and from the second on it is 0."""

LAW_POINTS = 512
"""Quasi-random points behind the predictive law of a vector. Each costs one more flow a row."""

Hurst = TypeVar("Hurst", Array, np.ndarray)


class Increments(NamedTuple):
    """The noise behind the data: all that the likelihood needs of the model."""

    hurst: Float[Array, ""]
    z: Float[Array, "rows m"]
    """NaN where no noise leads to the observation."""
    jacobians: Float[Array, "rows m m"]
    brackets: DoubleBracket

    def centred(
        self, intervals: Interval, full_mean: Float[ArrayLike, ""] = 0.0
    ) -> tuple[Float[Array, "rows m"], Float[Array, "rows m m"]]:
        """z − μ, and the Jacobians of y in that. With `full_mean` 1, μ is whole at any H."""
        mean = noise_means(1, self.hurst, self.brackets, intervals)
        weight = full_mean + (1 - full_mean) * mean_weight(self.hurst)
        correction = weight * log_jacobian_correction(self.jacobians, mean.jacobian)
        scale = jnp.exp(correction / self.z.shape[1])
        return self.z - weight * mean.increments[:, 0], self.jacobians * scale[:, None, None]


def mean_weight(hurst: Hurst) -> Hurst:
    """How much of the noise mean μ takes in: a smooth step from 1 to 0 as H rises."""
    ramp = ((MODERATELY_ROUGH - hurst) / (MODERATELY_ROUGH - VERY_ROUGH)).clip(0.0, 1.0)
    return ramp**2 * (3 - 2 * ramp)


def solve_increments(
    integrator: Integrator, params: Params, problems: ShootingProblems
) -> tuple[Float[Array, "rows m"], Float[Array, "rows m m"]]:
    """Each interval's z, which is NaN if there is none, and its J."""

    def solve_one(interval: Interval, guess: Float[Array, " m"]) -> tuple[Array, Array]:
        noise = AffineNoise.constant_speed(interval, 1)
        root = shoot(integrator, params, interval, noise, guess)
        z, jacobian = implicit_root(integrator, params, interval, noise, root.z, root.jacobian)
        return z * jnp.where(root.found, 1.0, jnp.nan), jacobian

    return problems.groups.map(solve_one, problems.intervals, problems.guesses)


def innovations(
    factor: NoiseFactor, increments: Float[Array, "rows m"], jacobians: Float[Array, "rows m m"]
) -> Innovations:
    """The prediction errors of centred increments, carried by J to the units of the state.

    Each coordinate is conditioned on those before it, as for a linear model. The variances then
    hold |det J|², so the errors' Gaussian density is the whole likelihood.
    """
    first = factor.first[:, None]
    orthogonal, _ = jax.vmap(orthogonalise)(jacobians, jacobians)
    errors = jax.vmap(apply)(orthogonal, factor.errors(increments))
    variances = jnp.sum(orthogonal**2, axis=2) * factor.variances[:, None]
    return Innovations(jnp.where(first, 0.0, errors), jnp.where(first, 1.0, variances))


def score_and_information(
    series: Series,
    intervals: Interval,
    factor: SlopedFactor,
    increments: Increments,
    tangents: Increments,
    full_mean: Float[Array, ""],
) -> Evaluation:
    """The log-likelihood, its gradient and Fisher's information.

    `tangents` are the derivatives of the `increments` in each parameter, along a first axis.
    """

    def innovations_of(moved: Increments) -> Innovations:
        shifted = factor.shifted(moved.hurst - increments.hurst)
        return innovations(shifted, *moved.centred(intervals, full_mean))

    def along(tangent: Increments) -> tuple[Innovations, Innovations]:
        return jax.jvp(innovations_of, (increments,), (tangent,))

    value, slopes = jax.vmap(along, out_axes=(None, 0))(tangents)
    return gaussian_evaluation(value, slopes, series.observed)


def law_at_end(
    integrator: Integrator,
    params: Params,
    intervals: Interval,
    means: Float[Array, "rows m"],
    variances: Float[Array, " rows"],
) -> QuantileTable:
    """The law of the state at each interval's end, if z is normal with these moments.

    A scalar state is monotone in z, so its quantiles are the flows of those of z.
    """
    dim = integrator.equation.dim
    points = SCORES[:, None] if dim == 1 else quasi_normals(LAW_POINTS, dim)
    normals = jnp.asarray(points, means.dtype)

    def ends(row: tuple[Interval, Array, Array]) -> Float[Array, "points m"]:
        interval, mean, variance = row
        increments = mean[None] + jnp.sqrt(variance) * normals
        return jax.vmap(lambda z: flow(integrator, params, interval, z[None]))(increments)

    states = jax.lax.map(ends, (intervals, means, variances)).swapaxes(0, 1)
    return QuantileTable.of_transform(states) if dim == 1 else QuantileTable.of_draws(states)
