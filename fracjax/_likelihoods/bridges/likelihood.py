"""The pure likelihoods of a nonlinear model whose state is seen exactly."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._likelihoods.base import Filtered, Likelihood
from fracjax._likelihoods.bridges.brackets import bends, coupling, pushes
from fracjax._likelihoods.bridges.intervals import Interval
from fracjax._likelihoods.bridges.one_step import STEPS, Shocks, roots, share_of_push
from fracjax._likelihoods.bridges.resolution import UNTRUSTED, one_step_bias
from fracjax._likelihoods.bridges.shooting import Integrator, course_of, flow
from fracjax._likelihoods.quantile_table import SCORES, QuantileTable, quasi_normals
from fracjax._model.equation import Params
from fracjax._noise.factor import noise_factor
from fracjax._sde.schemes import DEFAULT_SCHEME


@dataclass(frozen=True)
class OneStepLikelihood(Likelihood):
    """The likelihood with the noise linear in time between two observations. Deterministic."""

    steps: int = STEPS
    """The fewest steps of the scheme in an interval."""
    scheme: str = DEFAULT_SCHEME

    def filter(self, params: Params, series: Series, key: PRNGKeyArray | None = None) -> Filtered:
        """A path's terms are NaN from the first row that no noise can reach."""
        integrator = Integrator(self.equation, self.scheme, self.steps)
        course = course_of(self.equation, params, series, self.steps)
        z, jacobians = roots(integrator, params, course)
        bent = bends(self.equation, params, course.intervals)
        hurst = jnp.asarray(params["hurst"])
        factor = noise_factor(hurst, series.grid)
        errors, variances = Shocks(hurst, z, jacobians, bent).innovations(
            factor, course.intervals, 0.0
        )
        terms = -(errors**2 / variances + jnp.log(2 * jnp.pi * variances)) / 2
        residuals = jnp.where(series.observed, errors / jnp.sqrt(variances), jnp.nan)
        mean = share_of_push(hurst) * pushes(1, hurst, bent, course.intervals).mean[:, 0]
        held = jax.lax.stop_gradient(
            (params, course.intervals, z - factor.errors(z - mean), factor.variances)
        )
        law = _law(integrator, *held)
        law = QuantileTable(jnp.where(series.grid.first[None, :, None], jnp.nan, law.quantiles))
        return Filtered(jnp.where(series.observed, terms, 0.0).sum(axis=1), law, residuals)

    def bias(self, params: Params, series: Series) -> Float[Array, ""]:
        """A generous prediction of how far this form moves an estimate, in standard errors."""
        params, series = jax.lax.stop_gradient((params, series))
        found = coupling(self.equation, params, series)
        return one_step_bias(found, params["hurst"], jnp.sum(~series.grid.first))

    def is_accurate(self, params: Params, series: Series) -> Bool[Array, ""]:
        """Whether the sampling is fine enough to trust an estimate that is near `params`."""
        return self.bias(params, series) < UNTRUSTED


def _law(
    integrator: Integrator,
    params: Params,
    intervals: Interval,
    means: Float[Array, "rows m"],
    variances: Float[Array, " rows"],
) -> QuantileTable:
    dim = integrator.equation.dim
    normals = jnp.asarray(SCORES[:, None] if dim == 1 else quasi_normals(512, dim), means.dtype)

    def ends(row: tuple[Interval, Array, Array]) -> Float[Array, "draws m"]:
        interval, mean, variance = row
        increments = mean[None] + jnp.sqrt(variance) * normals
        return jax.vmap(lambda z: flow(integrator, params, interval, z[None]))(increments)

    values = jax.lax.map(ends, (intervals, means, variances)).swapaxes(0, 1)
    return QuantileTable.of_transform(values) if dim == 1 else QuantileTable.of_draws(values)
