"""The laws of later observations of a state that is seen exactly.

The past enters through the last state and through the memory of the noise. The noise's total over
each past interval is recovered from its two ends (`residuals`), and a Kalman filter turns these
totals into the law of the noise to come. From there, `lookahead` simulates every row of the data.

A forecast of a scalar state needs no simulation while the fields nearly commute. The state is then
a monotone function of the noise's total, which is normal, and has the flows of its quantiles.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.bridges.brackets import bracket_sizes
from fracjax._likelihoods.bridges.intervals import Interval
from fracjax._likelihoods.bridges.one_step import law_at_end
from fracjax._likelihoods.bridges.shooting import INTEGRATION_STEPS, Integrator
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._likelihoods.lookahead import Lookahead, NoiseMemory
from fracjax._likelihoods.quantile_table import NORMAL_SCORES, QuantileTable
from fracjax._model.equation import Equation, Params
from fracjax._sde.flow import steps_in_time
from fracjax._sde.schemes import DEFAULT_SCHEME

NEARLY_COMMUTING = 0.05
"""The brackets times the horizon up to which quadrature is used. Its quantiles are then off by
about a hundredth of a standard deviation, a sixth of the error of the default draws."""


def predict_rows(
    equation: Equation,
    params: Params,
    series: Series,
    totals: Float[Array, "rows m"],
    steps: Int[Array, ""],
    key: PRNGKeyArray,
) -> QuantileTable:
    """The law of each row given those up to `steps` before it. Rows may be missing.

    `totals` are the noise's increments since the last observed row, and NaN where unknown.
    """
    noise = NoiseMemory.for_any_substeps(equation, params, series.grid)
    coarseness = partial(coarseness_at, equation)
    lookahead = Lookahead(equation, params, series, noise, coarseness, fewest_substeps=1)
    seen = _is_seen(series)

    def summarise(row: Array, states: Float[Array, "m draws"], _: Array) -> Array:
        return QuantileTable.of_draws(states.T[:, None]).quantiles[:, 0]

    advance = partial(_absorb_row, noise, series, _since_last_seen(series), totals)
    return QuantileTable(lookahead.predict(advance, summarise, seen, steps, key).swapaxes(0, 1))


def forecast_by_quadrature(
    equation: Equation, params: Params, series: Series, totals: Float[Array, "rows 1"], count: int
) -> QuantileTable:
    """The laws of the `count` rows after the last observed one of a scalar path.

    They are NaN from the first row on at which the fields do not nearly commute, or a covariate
    has changed.
    """
    noise = NoiseMemory.for_any_substeps(equation, params, series.grid)
    rows, elapsed = jnp.arange(len(series.times), dtype=jnp.int32), _since_last_seen(series)
    advance = partial(_absorb_row, noise, series, elapsed, totals)
    origin = jnp.max(jnp.where(_is_seen(series) & ~_is_padding(series), rows, 0))
    blank = kalman.known(jnp.zeros((1, 1)), noise.weights.size)
    past = jax.lax.fori_loop(0 * origin, origin + 1, lambda row, at: advance(at, row), blank)

    targets = origin + 1 + rows[:count]
    start, state, covariates = get((series.times, series.values, series.covariates), origin)
    values = params | covariates

    def to_target(length: Float[Array, ""]) -> tuple[Interval, Array, Array]:
        steps = steps_in_time(equation, values, start, length, state, INTEGRATION_STEPS)
        interval = Interval(start, length, state, state, covariates, integration_steps=4 * steps)
        total = noise.next_increment(past, length)
        return interval, total.state[:, 0], total.variance[0, 0]

    intervals, means, variances = jax.vmap(to_target)(elapsed[targets])
    integrator = Integrator(equation, DEFAULT_SCHEME, INTEGRATION_STEPS)
    quantiles = law_at_end(integrator, params, intervals, means, variances).quantiles

    def largest_bracket(length: Float[Array, ""], states: Float[Array, "n 1"]) -> Array:
        sizes = jax.vmap(lambda y: coarseness_at(equation, values, start + length, y, length))
        return jnp.max(sizes(states))

    central = quantiles[abs(NORMAL_SCORES) <= 3]
    unfit = ~(jax.vmap(largest_bracket, (0, 1))(elapsed[targets], central) <= NEARLY_COMMUTING)
    for name, own in series.covariates.items():
        unfit |= jnp.asarray(own)[targets - 1] != covariates[name]
    return QuantileTable(jnp.where(jnp.cumsum(unfit)[None, :, None] > 0, jnp.nan, quantiles))


def _absorb_row(
    noise: NoiseMemory,
    series: Series,
    elapsed: Float[Array, " rows"],
    totals: Float[Array, "rows m"],
    before: FilterState,
    row: Int[Array, ""],
) -> FilterState:
    """The filter after a row. It waits through missing rows, and starts afresh with each path."""
    values, total, duration, first = get((series.values, totals, elapsed, series.grid.first), row)
    dim, seen = len(values), ~jnp.isnan(values).any()
    predicted = noise.next_increment(before, duration)
    updated, _ = kalman.observe(predicted, jnp.eye(dim), total[:, None], jnp.zeros(dim))
    fresh = kalman.known(values[:, None], len(before.memory))
    updated = fresh._replace(memory=updated.memory, explained=updated.explained)
    opens = first | jnp.isnan(before.state).any()
    return jax.tree.map(
        lambda new, going_on, old: jnp.where(opens, new, jnp.where(seen, going_on, old)),
        fresh,
        updated,
        before,
    )


def _is_seen(series: Series) -> Bool[Array, " rows"]:
    return ~jnp.isnan(series.values).any(axis=1)


def _is_padding(series: Series) -> Bool[Array, " rows"]:
    """The rows after the first that start a path, in a series of one path."""
    return jnp.asarray(series.grid.first).at[0].set(False)


def _since_last_seen(series: Series) -> Float[Array, " rows"]:
    """The time from the last observed row before each one."""

    def add(since: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        step, restarts = row
        return jnp.where(restarts, 0.0, since + step), since + step

    steps = jnp.asarray(series.grid.steps)
    return jax.lax.scan(add, 0 * steps[0], (steps, _is_seen(series) | series.grid.first))[1]


def coarseness_at(
    equation: Equation,
    params: Params,
    t: Float[Array, ""],
    y: Float[Array, " m"],
    length: Float[Array, ""],
) -> Float[Array, ""]:
    """How much the shape of the noise matters within a step of this length from one point."""
    sizes = bracket_sizes(equation, params, t, y)
    return jnp.hypot(sizes.drift * length, sizes.noise * length ** params["hurst"])
