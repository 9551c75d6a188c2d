"""The one-step likelihood, in which the noise is linear in time between two observations.

Shooting finds the increment zᵢ of the noise that carries yᵢ₋₁ to yᵢ. The zᵢ are fractional Gaussian
noise, so by a change of variables

    log p(y) = log N(z; μ, C) − Σᵢ log |det Jᵢ|,

where C is the covariance of the noise over the intervals, and Jᵢ = ∂yᵢ/∂zᵢ is the Jacobian of the
state at the end of interval i in that interval's increment. This is exact if the drift and the
columns of the diffusion all commute with one another, for then only the noise's total over an
interval matters. Otherwise it is biased where the sampling is coarse.

The noise itself has mean zero. But a straight line lacks its fluctuations within the interval, and
where the fields do not commute these push the state one way on average. The increment that shooting
finds must make up for that push, and so has a mean, `brackets.noise_mean`. For very rough noise no
sampling is fine enough to neglect it, and μ is that mean. For other noise μ is 0.

Since μᵢ depends on yᵢ, the change of variables is really to zᵢ − μᵢ. To first order, that adds
tr(Jᵢ ∂μᵢ/∂yᵢ) to log |det Jᵢ|.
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
from fracjax._likelihoods.quantile_table import NORMAL_SCORES, QuantileTable, quasi_normals
from fracjax._model.equation import Params
from fracjax._noise.factor import NoiseFactor, SlopedFactor
from fracjax._noise.steps import Innovations

VERY_ROUGH = 0.2
"""Up to this H, μ is the whole of `brackets.noise_mean`."""

MODERATELY_ROUGH = 0.3
"""From this H on, μ is 0. Between the two it fades out, so that the likelihood is smooth in H."""

LAW_POINTS = 512
"""The quasi-random increments from which a vector state's predictive law is estimated. More make
it more accurate, and each costs one solution of the equation over every interval."""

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
        """z − μ, and the Jacobians J, rescaled so that their determinants are those of y in z − μ.

        `full_mean` is a switch, 0 or 1, which is a number so that one program serves both. At 1,
        μ is the whole noise mean at any H, as it is for bridges.
        """
        mean = noise_means(
            substeps=1, hurst=self.hurst, brackets=self.brackets, intervals=intervals
        )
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
        noise = AffineNoise.constant_speed(interval, substeps=1)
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
    # Gram-Schmidt gives J = L Q, with L unit lower triangular and orthogonal rows in Q. Dropping L
    # conditions each coordinate on the earlier ones, and leaves the determinant as it is.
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
    points = NORMAL_SCORES[:, None] if dim == 1 else quasi_normals(LAW_POINTS, dim)
    normals = jnp.asarray(points, means.dtype)

    def ends(row: tuple[Interval, Array, Array]) -> Float[Array, "points m"]:
        interval, mean, variance = row
        increments = mean[None] + jnp.sqrt(variance) * normals
        return jax.vmap(lambda z: flow(integrator, params, interval, z[None]))(increments)

    states = jax.lax.map(ends, (intervals, means, variances)).swapaxes(0, 1)
    return QuantileTable.of_transform(states) if dim == 1 else QuantileTable.of_draws(states)
