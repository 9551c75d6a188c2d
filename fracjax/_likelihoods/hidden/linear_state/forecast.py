"""The law of the rows after the last observation: draws of whole paths, and each row's quantiles.

A future row has no site, so expectation propagation gives its state a Gaussian marginal like any
other, and quadrature gives the law of its values. Only the draws serve where that fails: for an
observation law with no distribution function, and with feedback after the first future row, since
the rows between then move the state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._likelihoods.hidden import laws, marginals, smoother
from fracjax._likelihoods.hidden.compound import Compound, GaussianStates
from fracjax._likelihoods.hidden.linear_state.likelihood import PropagationLikelihood
from fracjax._likelihoods.hidden.linear_state.paths import Sampler
from fracjax._likelihoods.hidden.linear_state.propagation import Approximation
from fracjax._likelihoods.linear import kalman
from fracjax._model.equation import Params


class Future(NamedTuple):
    """The future rows, followed by padding. Known measurement errors are left out."""

    mean: Float[Array, "ahead k"]
    paths: Float[Array, "ahead count k"]
    marginals: Compound
    """NaN in the rows for which only the paths serve."""


def forecast(
    likelihood: PropagationLikelihood,
    params: Params,
    series: Series,
    approximation: Approximation,
    known: Int[Array, ""],
    normals: Float[Array, "ahead m count"],
    key: PRNGKeyArray,
) -> Future:
    """The rows of one path after its first `known`. They must be NaN in `series`."""
    equation, sites = likelihood.equation, approximation.sites
    chain = likelihood.prior(params, series).chain(sites.centre)
    last = jax.lax.fori_loop(
        0,
        known,
        lambda row, state: smoother.advance(chain, sites, state, row)[0],
        smoother.blank(chain),
    )
    sampler = Sampler.of(equation, params, series, laws.rows_of(series), chain)
    drawn = sampler.rows_from(key, kalman.predict(last, *chain(known)), known, normals)

    ahead = jnp.arange(len(normals))
    future = jnp.minimum(known + ahead, len(series.times) - 1)
    everywhere = (
        sampler.rows._replace(errors=None),
        likelihood.smooth(params, series, approximation),
    )
    rows, states = jax.tree.map(lambda leaf: leaf[future], everywhere)

    def is_sampled(row: laws.Rows, state: Array, values: Array) -> Bool[Array, ""]:
        return marginals.cdf(laws.law_of(equation, params, row, state), values, key).sampled.any()

    exact = ~jax.vmap(is_sampled)(rows, states.mean, drawn.values.max(axis=1))
    if equation.feedback is not None:
        exact &= ahead == 0
    states = GaussianStates(jnp.where(exact[:, None], states.mean, jnp.nan), states.variance)
    law = Compound(equation, params, rows, states)
    mean = law.mean
    return Future(jnp.where(jnp.isfinite(mean), mean, drawn.means.mean(axis=1)), drawn.values, law)
