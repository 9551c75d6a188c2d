"""The law of each row of a hidden nonlinear state, given earlier rows only.

The Gaussian filter runs forward and gives the law of the state and of the noise's memory after each
row. From there `lookahead` simulates the true model, so a later row's law need not be Gaussian.

The likelihood adapts its first states, its grid and its least variance to all of the data. Here
each of these comes from the rows so far, so that no later value can change a prediction.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.hidden.compound import Compound, SampledStates
from fracjax._likelihoods.hidden.laws import law_of, rows_of
from fracjax._likelihoods.hidden.nonlinear_state.first_state import causal_first_states
from fracjax._likelihoods.hidden.nonlinear_state.gaussian_filter import GaussianFilter, marginal
from fracjax._likelihoods.hidden.nonlinear_state.linearisation import Gaussian, sigma_points
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._likelihoods.lookahead import DRAWS, FINE, Lookahead, NoiseMemory
from fracjax._likelihoods.quantile_table import QuantileTable
from fracjax._model.equation import Equation, Params
from fracjax._sde.flow import fastest_rate, steps_in_time

FEWEST_SUBSTEPS = 4
"""The drift's rate does not show a diffusion that changes, or whose columns do not commute."""


def predict_rows(
    equation: Equation, params: Params, series: Series, steps: Int[Array, ""], key: PRNGKeyArray
) -> QuantileTable | Compound:
    """The law of each row given those up to `steps` before it. Rows may be missing."""
    kalman_filter = _causal_filter(equation, params, series)
    coarseness = partial(_coarseness, equation)
    lookahead = Lookahead(
        equation, params, series, kalman_filter.noise, coarseness, FEWEST_SUBSTEPS
    )
    rows, origins = rows_of(series, lag=steps), _origins(equation, series)

    def advance(state: FilterState, row: Int[Array, ""]) -> FilterState:
        substeps = lookahead.substeps(row, sigma_points(marginal(state)))
        return kalman_filter.advance(state, row, substeps)[0]

    if equation.observation_kind == "law":
        states = lookahead.predict(advance, lambda row, states, _: states, origins, steps, key)
        weights = jnp.full((1, DRAWS), 1 / DRAWS, float)
        return Compound(equation, params, rows, SampledStates(states, weights))

    # The errors may be far narrower than the gaps between the draws, so they are drawn too.
    def quantiles(row: Int[Array, ""], states: Array, normals: Array) -> Float[Array, "scores k"]:
        def observe(state: Float[Array, " m"], normal: Float[Array, " k"]) -> Float[Array, " k"]:
            law = law_of(equation, params, get(rows, row), state)
            return law.mean + jnp.sqrt(law.variance) * normal  # type: ignore[attr-defined]

        return QuantileTable.of_draws(jax.vmap(observe, 1)(states, normals)[:, None]).quantiles[
            :, 0
        ]

    return QuantileTable(lookahead.predict(advance, quantiles, origins, steps, key).swapaxes(0, 1))


def predicted_states(
    equation: Equation, params: Params, series: Series, substeps: Int[ArrayLike, ""]
) -> Gaussian:
    """The filter's law of each row's state given the rows before it. NaN where a path starts."""
    kalman_filter = _causal_filter(equation, params, series)

    def advance(state: FilterState, row: Int[Array, ""]) -> tuple[FilterState, Gaussian]:
        state, found = kalman_filter.advance(state, row, jnp.asarray(substeps, jnp.int32))
        return state, found.predicted

    blank = kalman.known(jnp.zeros((equation.dim, 1)), kalman_filter.noise.weights.size)
    _, laws = jax.lax.scan(advance, blank, jnp.arange(len(series.times), dtype=jnp.int32))
    return laws._replace(mean=jnp.where(series.grid.first[:, None], jnp.nan, laws.mean))


def _causal_filter(equation: Equation, params: Params, series: Series) -> GaussianFilter:
    rows = rows_of(series, lag=0)
    first = causal_first_states(equation, params, series, rows)
    noise = NoiseMemory.for_any_substeps(equation, params, series.grid)
    return GaussianFilter(equation, params, series, rows, first, noise)


def _origins(equation: Equation, series: Series) -> Bool[Array, " rows"]:
    """The rows with a value, once their path has as many values as the state has coordinates."""
    counts = jnp.sum(~jnp.isnan(series.values), axis=1)
    totals = jnp.cumsum(counts)
    before_path = jax.lax.cummax(jnp.where(series.grid.first, totals - counts, 0))
    return (counts > 0) & (totals - before_path >= equation.dim)


def _coarseness(
    equation: Equation,
    params: Params,
    t: Float[Array, ""],
    y: Float[Array, " m"],
    length: Float[Array, ""],
) -> Float[Array, ""]:
    """The drift's rate times the step, or what the coefficients' change in time calls for."""
    rate = fastest_rate(lambda state: equation.drift(t, state, params), y)
    return jnp.maximum(
        rate * length, FINE * steps_in_time(equation, params, t - length / 2, length, y)
    )
