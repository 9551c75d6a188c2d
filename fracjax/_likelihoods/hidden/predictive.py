"""What the rows so far say of a later observation: residuals and forecasts under any law."""

from contextlib import suppress
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from fracjax._core.compile import program
from fracjax._core.matrices import product
from fracjax._data.series import Series
from fracjax._likelihoods.hidden import smoother
from fracjax._likelihoods.hidden.laws import Rows, law_of, real, rows_of
from fracjax._model.equation import Equation, Params

POINTS = 256
"""States at which a predicted distribution function is averaged."""


def residuals(
    equation: Equation, params: Any, series: Series, mean: Any, variance: Any, key: Array
) -> Float[Array, "rows k"]:
    """Normal quantiles of each value's rank in its prediction, whose state has these moments.

    Ties, as between counts, are broken at random. A law without a `cdf` is sampled.
    """
    run = program(_residuals, 0, brief=True, fused=True)
    return run(equation, real(params), series, mean, variance, key)


def _residuals(
    equation: Equation, params: Params, series: Series, mean: Array, variance: Array, key: Array
) -> Float[Array, "rows k"]:
    nodes, weights = (jnp.asarray(part, float) for part in _spread_points(equation.dim))

    def ranks(key: PRNGKeyArray, row: Rows, state: Array) -> Float[Array, "3 k"]:
        """The probabilities below the value, at it, and of the ranks that sampling cannot see."""
        law = law_of(equation, params, row, state)
        with suppress(AttributeError, NotImplementedError):
            if not getattr(law, "event_shape", ()):
                tie = jnp.zeros_like(row.values)
                if getattr(law, "is_discrete", False):
                    tie = jnp.exp(law.log_prob(row.values))
                return jnp.stack([law.cdf(row.values) - tie, tie, 0 * tie])
        drawn = jnp.atleast_1d(law.sample(key))
        unseen = jnp.full(row.values.shape, weights.max())
        return jnp.stack([drawn < row.values, drawn == row.values, unseen])

    def one(inputs: tuple) -> Float[Array, " k"]:
        key, row, mean, variance = inputs
        states, keys = (
            mean[:, None] + product(smoother.cholesky(variance, singular=True), nodes),
            jax.random.split(key, POINTS + 1),
        )
        each = jax.vmap(ranks, (0, None, 1))(keys[1:], row, states)
        below, tie, unseen = jnp.sum(weights[:, None, None] * each, axis=0)
        rank = (below + jax.random.uniform(keys[0], tie.shape) * (tie + unseen)) / (1 + unseen)
        tiny = jnp.finfo(rank.dtype).eps
        return jax.scipy.special.ndtri(jnp.clip(rank, tiny, 1 - tiny))

    found = jax.lax.map(one, (jax.random.split(key, len(mean)), rows_of(series), mean, variance))
    return jnp.where(series.observed, found, jnp.nan)


def observed(
    equation: Equation,
    params: Params,
    key: PRNGKeyArray,
    row: Rows,
    states: Float[Array, "m count"],
) -> tuple[Float[Array, "count k"], Float[Array, "count k"]]:
    """A draw of the row at each state, and its mean there. Known errors are left out."""

    def see(key: PRNGKeyArray, state: Array) -> tuple[Array, Array]:
        law = law_of(equation, params, row._replace(errors=None), state)
        drawn = jnp.atleast_1d(law.sample(key)).astype(state.dtype)
        with suppress(AttributeError, NotImplementedError, TypeError):
            mean = jnp.asarray(law.mean, state.dtype).reshape(drawn.shape)
            return drawn, jnp.where(jnp.isfinite(mean), mean, drawn)
        return drawn, drawn

    return jax.vmap(see, (0, 1))(jax.random.split(key, states.shape[1]), states)


@cache
def _spread_points(dim: int) -> tuple[Float[np.ndarray, "m points"], Float[np.ndarray, " points"]]:
    """An even cover of a standard normal state, widened so that it reaches into the tails."""
    from scipy.stats import qmc

    width = 1 + 0.7 / dim
    nodes = width * special.ndtri(qmc.Sobol(dim, scramble=False).random(POINTS).T + 0.5 / POINTS)
    return nodes, special.softmax(-np.sum(nodes**2, axis=0) * (1 - width**-2) / 2)
