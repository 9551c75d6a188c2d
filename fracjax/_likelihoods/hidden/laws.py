"""The observation density p(yᵢ | xᵢ) of a row of the data, given its state.

It is the law that the model's `observe` returns. If `observe` returns numbers g(x), it is normal
with the mean g(x) and the variance of the measurement errors. A missing value is left out.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from fracjax._core.arrays import as_real
from fracjax._core.compile import program
from fracjax._core.faults import Fault, Option
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations
from fracjax._data.screening import place
from fracjax._data.series import Series
from fracjax._fitting.solutions import Solution
from fracjax._model.equation import Equation, Params
from fracjax._model.support import Distribution, log_prob

_SIZES = 10 ** np.array(sorted(np.linspace(-6, 6, 61), key=abs))

LEVELS = np.concatenate([[0.0], np.column_stack([_SIZES, -_SIZES]).ravel()])
"""Trial values of a coordinate of the state: 0, then ±10⁻⁶ to ±10⁶, those nearest ±1 first."""

FLOOR_POWER = 0.4
"""The least variance of a measurement error is this power of the machine's precision, times the
data's mean squared second difference. A lower floor biases less, and loses more digits."""


class Rows(NamedTuple):
    """What the law of each row depends on, besides the parameters and the state."""

    times: Float[Array, "*rows"]
    values: Float[Array, "*rows k"]
    """A missing value is replaced by another of its column, so that every density is defined."""
    seen: Bool[Array, "*rows k"]
    errors: Float[Array, "*rows k"] | None
    """The known standard deviations of the measurement errors, and 0 for a missing value."""
    covariates: Params
    floor: Float[Array, "*rows k"]
    """The least variance of a measurement error. It stands for 0, which has no density."""
    shift: Float[Array, "*rows m"] | None = None
    """What earlier observations add to the state, in a model with feedback."""


class NormalErrors(NamedTuple):
    """Independent normal laws, one for each entry of a row."""

    mean: Float[Array, " k"]
    variance: Float[Array, " k"]

    def log_prob(self, value: Float[Array, " k"]) -> Float[Array, " k"]:
        """The log-density of each entry."""
        squares = (value - self.mean) ** 2 / self.variance
        return -(squares + jnp.log(2 * jnp.pi * self.variance)) / 2

    def cdf(self, value: Float[Array, " k"]) -> Float[Array, " k"]:
        """The distribution function of each entry."""
        return jax.scipy.special.ndtr((value - self.mean) / jnp.sqrt(self.variance))

    def sample(self, key: PRNGKeyArray) -> Float[Array, " k"]:
        """One row."""
        return self.mean + jnp.sqrt(self.variance) * jax.random.normal(key, self.mean.shape)


def rows_of(series: Series, lag: Int[Array, ""] | int | None = None) -> Rows:
    """The rows of a series. Padding is not seen.

    Predictions give a `lag`. The floor of each row is then taken from the rows at least so many
    before it, and not from all the data.
    """
    values, first = jnp.asarray(series.values, float), jnp.asarray(series.grid.first)
    seen = ~jnp.isnan(values)
    if not series.stationary:
        seen &= (~first | openings(series))[:, None]
    largest = jnp.max(jnp.where(seen, values, -jnp.inf), axis=0, keepdims=True)
    stand_in = jax.lax.stop_gradient(jnp.where(jnp.isinf(largest), 1.0, largest))
    return Rows(
        times=jnp.asarray(series.times, float),
        values=jnp.where(seen, values, stand_in),
        seen=seen,
        errors=None if series.errors is None else jnp.where(seen, series.errors, 0.0),
        covariates=series.covariates,
        floor=_variance_floor(jax.lax.stop_gradient(jnp.where(seen, values, jnp.nan)), lag),
    )


def histories(
    equation: Equation, params: Params, series: Series, rows: Rows
) -> Float[Array, "rows statistics"]:
    """The history at each row, for a model with feedback."""
    assert equation.feedback is not None
    seen, grid = rows.seen.all(axis=1), series.grid
    return equation.feedback.histories(params, rows.values, seen, grid.first, grid.steps)


def with_feedback(equation: Equation, params: Params, series: Series, rows: Rows) -> Rows:
    """`rows` with the `shift` that the model's feedback gives them, if it has any."""
    if equation.feedback is None:
        return rows
    shift = jax.vmap(partial(equation.feedback.shift, params))
    return rows._replace(shift=shift(histories(equation, params, series, rows)))


def openings(series: Series) -> Bool[Array, " rows"]:
    """The rows whose state has a diffuse prior. Padding, which is paths of one row, has none."""
    first = jnp.asarray(series.grid.first)
    return first & ~jnp.roll(first, -1) & (not series.stationary)


def law_of(
    equation: Equation, params: Params, row: Rows, state: Float[Array, " m"]
) -> Distribution:
    """The law of one row given its state."""
    if row.shift is not None:
        state += row.shift
    seen = equation.observe(row.times, state, params | row.covariates)
    if equation.observation_kind == "law":
        return seen
    variance = equation.noise_variance(params) + (0.0 if row.errors is None else row.errors**2)
    # The derivative passes through the floor, so that a search can leave a noise of 0.
    lacking = jax.lax.stop_gradient(jnp.maximum(row.floor - variance, 0.0))
    return NormalErrors(seen, variance + lacking)


def log_density(
    equation: Equation, params: Params, row: Rows, state: Float[Array, " m"]
) -> Float[Array, ""]:
    """log p(y | x) of one row. It is -inf outside the law's support, and where it is undefined."""
    law = law_of(equation, params, row, state)
    logs = jnp.ravel(log_prob(law, row.values))
    if len(logs) == len(row.values):
        total = jnp.sum(jnp.where(row.seen, logs, 0.0))
    else:  # A joint law cannot leave out a coordinate.
        total = jnp.where(row.seen.all(), jnp.sum(logs), jnp.where(row.seen.any(), -jnp.inf, 0.0))
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def impossible_row(
    equation: Equation, params: Mapping[str, ArrayLike], observations: Observations
) -> str | None:
    """A sentence that names the first row which no state can explain, if there is one."""
    is_possible = program(_is_possible, 0, workload=Workload.LIGHT)
    possible = is_possible(equation, as_real(params), observations.pack())
    if np.all(possible):
        return None
    row = int(np.argmin(possible))
    values = observations.values[row]
    where = f"{place(observations.recording, 0, observations.source[row])} (y = {values.squeeze()})"
    if equation.observation_kind != "law":
        return f"At {where}, observe is not finite at any state."
    message = f"The value at {where} is outside the support of the law that observe returns."
    if np.isnan(values).any():
        message += " A joint law needs a row that is whole, or wholly missing."
    return message


def unstarted(theta: Float[np.ndarray, " p"], refusal: str | None, otherwise: str) -> Solution:
    """A fit whose likelihood is not finite at its start. A `refusal` blames that on the data."""
    template = "{why} If other values of the parameters would do, give them with {init}."
    fault = Fault("not_finite", template, why=refusal or otherwise, init=Option("init"))
    return Solution.failed(theta, fault, bad_input=refusal is not None)


def _variance_floor(
    values: Float[Array, "rows k"], lag: Int[Array, ""] | int | None
) -> Float[Array, "rows k"]:
    squares = jnp.pad(jnp.diff(values, 2, axis=0) ** 2, [(2, 0), (0, 0)], constant_values=jnp.nan)
    both = jnp.stack([jnp.nan_to_num(squares), ~jnp.isnan(squares)])[:, : len(values)]
    if lag is None:
        total, count = jnp.sum(both, axis=1, keepdims=True)
    else:
        # The first two rows have no second difference, so row 0 serves for all that are earlier.
        total, count = jnp.cumsum(both, axis=1)[:, jnp.maximum(jnp.arange(len(values)) - lag, 0)]
    eps = float(jnp.finfo(values.dtype).eps)
    scale = jnp.where(total > 0, total / jnp.maximum(count, 1), eps**0.5)
    return jnp.broadcast_to(eps**FLOOR_POWER * scale, values.shape)


def _is_possible(equation: Equation, params: Params, series: Series) -> Bool[Array, " rows"]:
    """Whether each row has a density at one of many trial states."""
    states = np.outer(LEVELS, np.ones(equation.dim))
    if equation.dim > 1:
        states = np.vstack([states, np.random.default_rng(0).choice(LEVELS, (256, equation.dim))])
    density = jax.vmap(partial(log_density, equation, params), (None, 0))
    logs = jax.vmap(density, (0, None))(rows_of(series), jnp.asarray(states, float))
    return jnp.isfinite(logs).any(axis=1)
