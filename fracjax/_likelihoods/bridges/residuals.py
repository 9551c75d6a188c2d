"""Recovering the noise behind the data, for residuals and for predictions.

An observation fixes a weighted sum of the noise within its interval, and not the total. To first
order, the increment z that shooting finds at a constant speed is

    z = μ + J⁻¹ Q L ξ,

where μ is the `noise_mean`, Q = ∂Φ/∂b holds the weights of the substeps, J is their mean, L is the
Cholesky factor of the substeps' covariance, and ξ is standard normal. At coarse sampling z thus has
a mean and a variance that depend on the state. Both are taken out of the residuals. The noise's
total is estimated from the smallest ξ that solves the equation, which is its expectation given z.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.matrices import divide, orthogonalise
from fracjax._data.series import Series
from fracjax._likelihoods.bridges.brackets import double_bracket, noise_mean
from fracjax._likelihoods.bridges.intervals import Interval, grading_for
from fracjax._likelihoods.bridges.one_step import innovations
from fracjax._likelihoods.bridges.proposal import local_cholesky
from fracjax._likelihoods.bridges.shooting import (
    INTEGRATION_STEPS,
    AffineNoise,
    Integrator,
    flow,
    shoot,
    shooting_problems,
)
from fracjax._model.equation import Equation, Params
from fracjax._noise.factor import noise_factor
from fracjax._sde.integrate import stiffness
from fracjax._sde.schemes import DEFAULT_SCHEME

SUBSTEPS = 16
"""The substeps on which the weights are resolved. Their cost grows with the square of this."""


class RecoveredNoise(NamedTuple):
    """What each row says of the noise. NaN where no noise leads to the observation."""

    residuals: Float[Array, "rows m"]
    """Nearly independent and standard normal under the model. NaN where a path starts."""
    totals: Float[Array, "rows m"]
    """The noise's increment over each interval, from its two ends alone. 0 where a path starts."""


def recover_noise(equation: Equation, params: Params, series: Series) -> RecoveredNoise:
    """The residuals and the noise's increments. No row's depend on a later row."""
    integrator = Integrator(equation, DEFAULT_SCHEME, INTEGRATION_STEPS)
    intervals, guesses, groups = shooting_problems(equation, params, series, integrator.steps)
    standardised, jacobians, totals = groups.map(
        partial(_recover_interval, integrator, params), intervals, guesses
    )
    factor = noise_factor(params["hurst"], series.grid)
    errors, variances = innovations(factor, standardised, jacobians)
    return RecoveredNoise(
        residuals=jnp.where(series.observed, errors / jnp.sqrt(variances), jnp.nan),
        totals=jnp.where(series.grid.first[:, None], 0.0, totals),
    )


def _recover_interval(
    integrator: Integrator, params: Params, interval: Interval, guess: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"], Float[Array, " m"]]:
    """z − μ rescaled to the variance of a plain total, J, and the expected total."""
    equation, hurst = integrator.equation, params["hurst"]
    end = interval.start + interval.length
    rate = stiffness(equation, params | interval.covariates, end[None], interval.after[None])[0]
    interval = interval._replace(grading=grading_for(rate * interval.length / 2))
    fractions, noise = interval.fractions(SUBSTEPS), AffineNoise.constant_speed(interval, SUBSTEPS)
    cholesky = local_cholesky(hurst, fractions)

    z, _, found = shoot(integrator, params, interval, noise, guess)
    weights = jax.jacfwd(partial(flow, integrator, params, interval))(noise.at(z))
    jacobian = jnp.sum(weights * fractions[None, :, None], axis=1)
    bracket = double_bracket(equation, params, interval)
    mean = noise_mean(substeps=1, hurst=hurst, bracket=bracket, interval=interval).increments[0]
    centred = jnp.where(found, z - mean, jnp.nan)[:, None]

    # The rows of J⁻¹ Q L are made orthogonal, and z − μ goes through the same operations.
    loadings = jnp.sum(weights[:, :, None, :] * cholesky[None, :, :, None], axis=1)
    loadings = divide(jacobian, loadings.reshape(equation.dim, -1))
    loadings, centred = orthogonalise(loadings, centred)
    norms = jnp.linalg.norm(loadings, axis=1, keepdims=True)
    normals = jnp.sum(loadings * centred / norms**2, axis=0).reshape(SUBSTEPS, equation.dim)
    total = jnp.sum(cholesky.sum(axis=0)[:, None] * normals, axis=0)
    return (centred / norms)[:, 0], jacobian, total
