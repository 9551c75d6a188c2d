"""Residuals and draws of observations under any law, given the law of their states.

A quantile residual is Φ⁻¹(F(y)), with F the predictive distribution function. It is standard normal
if the model holds. Where F jumps at y, as for counts, a uniform draw picks a point in the jump.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fracjax._core.arrays import as_real
from fracjax._core.compile import program
from fracjax._core.workload import Workload
from fracjax._data.series import Series
from fracjax._likelihoods.hidden.compound import DENSE_POINTS, Compound, GaussianStates
from fracjax._likelihoods.hidden.laws import Rows, law_of, rows_of
from fracjax._likelihoods.hidden.marginals import closed_form
from fracjax._model.equation import Equation, Params


def quantile_residuals(law: Compound, series: Series, key: PRNGKeyArray) -> Float[Array, "rows k"]:
    """The residuals of the values of `series`, with NaN for those that do not count."""
    values = law.rows.values
    at_most, sampled = law.distribution(values)
    below = law.cdf(values - 1) if law.is_discrete else at_most
    # A sampled F cannot tell ranks apart that differ by less than the weight of one draw.
    resolution = jnp.where(sampled, 1 / DENSE_POINTS, 0.0)
    jump = jax.random.uniform(key, values.shape) * (at_most - below + resolution)
    tiny = jnp.finfo(values.dtype).eps
    rank = jnp.clip((below + jump) / (1 + resolution), tiny, 1 - tiny)
    return jnp.where(series.observed, jax.scipy.special.ndtri(rank), jnp.nan)


def residuals(
    equation: Equation,
    params: Mapping[str, ArrayLike],
    series: Series,
    mean: Float[ArrayLike, "rows m"],
    variance: Float[ArrayLike, "rows m m"],
    key: PRNGKeyArray,
) -> Float[Array, "rows k"]:
    """The quantile residuals of concrete data, if each row's predicted state is this Gaussian."""
    run = program(_residuals, 0, workload=Workload.LIGHT_LOOP)
    return run(equation, as_real(params), series, mean, variance, key)


def observed(
    equation: Equation,
    params: Params,
    key: PRNGKeyArray,
    row: Rows,
    states: Float[Array, "m count"],
) -> tuple[Float[Array, "count k"], Float[Array, "count k"]]:
    """A draw of the row at each state, and its mean there. Known errors are left out."""

    def observe(key: PRNGKeyArray, state: Array) -> tuple[Array, Array]:
        law = law_of(equation, params, row._replace(errors=None), state)
        drawn = jnp.atleast_1d(law.sample(key)).astype(state.dtype)
        if (mean := closed_form(law, "mean")) is None or jnp.size(mean) != drawn.size:
            return drawn, drawn
        mean = jnp.asarray(mean, state.dtype).reshape(drawn.shape)
        return drawn, jnp.where(jnp.isfinite(mean), mean, drawn)

    return jax.vmap(observe, (0, 1))(jax.random.split(key, states.shape[1]), states)


def _residuals(
    equation: Equation,
    params: Params,
    series: Series,
    mean: Float[Array, "rows m"],
    variance: Float[Array, "rows m m"],
    key: PRNGKeyArray,
) -> Float[Array, "rows k"]:
    law = Compound(equation, params, rows_of(series), GaussianStates(mean, variance))
    return quantile_residuals(law, series, key)
