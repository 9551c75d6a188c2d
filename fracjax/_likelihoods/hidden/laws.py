"""The law of each row of the data given its state."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.compile import program
from fracjax._core.faults import Fault, Option
from fracjax._data.observations import Observations
from fracjax._data.screening import place
from fracjax._data.series import Series
from fracjax._fitting.run import real_type
from fracjax._fitting.solutions import Solution
from fracjax._model.equation import Equation, Params

_SIZES = 10 ** np.array(sorted(np.linspace(-6, 6, 61), key=abs))

LEVELS = np.concatenate([[0.0], np.column_stack([_SIZES, -_SIZES]).ravel()])
"""Values of a coordinate of the state in any likely unit, the plainest first."""


class Rows(NamedTuple):
    """What the law of each row needs. A missing value has a stand-in from its column."""

    times: Float[Array, "*rows"]
    values: Float[Array, "*rows k"]
    seen: Bool[Array, "*rows k"]
    errors: Float[Array, "*rows k"] | None
    covariates: Params
    floor: Float[Array, "*rows k"]
    """The least variance of a measurement error. It stands for 0, which has no density."""


class Blurred(NamedTuple):
    """A signal under Gaussian measurement errors, as a law."""

    mean: Float[Array, " k"]
    variance: Float[Array, " k"]

    def log_prob(self, value: Array) -> Array:
        """For each coordinate."""
        squares = (value - self.mean) ** 2 / self.variance
        return -(squares + jnp.log(2 * jnp.pi * self.variance)) / 2

    def cdf(self, value: Array) -> Array:
        """For each coordinate."""
        return jax.scipy.special.ndtr((value - self.mean) / jnp.sqrt(self.variance))

    def sample(self, key: Array) -> Array:
        """One row."""
        return self.mean + jnp.sqrt(self.variance) * jax.random.normal(key, self.mean.shape)


def rows_of(series: Series) -> Rows:
    """The rows of a series. Padding is not seen."""
    values, first = jnp.asarray(series.values, float), jnp.asarray(series.grid.first)
    seen = ~jnp.isnan(values)
    if not series.stationary:
        seen &= (~first | openings(series))[:, None]

    def filled(array: Array) -> Array:
        largest = jnp.max(jnp.where(seen, array, -jnp.inf), axis=0, keepdims=True)
        return jnp.where(seen, array, jnp.where(jnp.isinf(largest), 1.0, largest))

    held = jax.lax.stop_gradient(jnp.where(seen, values, jnp.nan))
    bends = jnp.nan_to_num(jnp.nanmean(jnp.diff(held, 2, axis=0) ** 2, axis=0, keepdims=True))
    eps = float(jnp.finfo(values.dtype).eps)
    floor = jnp.broadcast_to(eps**0.4 * jnp.where(bends > 0, bends, eps**0.5), values.shape)
    errors = None if series.errors is None else filled(series.errors)
    times = jnp.asarray(series.times, float)
    return Rows(times, filled(values), seen, errors, series.covariates, floor)


def openings(series: Series) -> Bool[Array, " rows"]:
    """The rows that have a flat prior. Padding, which is paths of one point, has none."""
    first = jnp.asarray(series.grid.first)
    return first & ~jnp.roll(first, -1) & (not series.stationary)


def law_of(equation: Equation, params: Params, row: Rows, state: Float[Array, " m"]) -> Any:
    """The law of one row given its state."""
    seen = equation.observe(row.times, state, params | row.covariates)
    if equation.observation_kind == "law":
        return seen
    variance = equation.noise_variance(params) + (0.0 if row.errors is None else row.errors**2)
    # The derivative passes the floor, so that a search can leave a noise of 0.
    return Blurred(seen, variance + jax.lax.stop_gradient(jnp.maximum(row.floor - variance, 0.0)))


def log_density(equation: Equation, params: Params, row: Rows, state: Array) -> Float[Array, ""]:
    """That of one row's values. It is -inf outside the law's support, and where it is undefined."""
    law = law_of(equation, params, row, state)
    logs = jnp.ravel(law.log_prob(row.values))
    if callable(support := getattr(law, "support", None)):
        logs = jnp.where(jnp.ravel(support(row.values)), logs, -jnp.inf)
    if len(logs) == len(row.values):
        total = jnp.sum(jnp.where(row.seen, logs, 0.0))
    else:  # A joint law cannot leave out a coordinate.
        total = jnp.where(row.seen.all(), jnp.sum(logs), jnp.where(row.seen.any(), -jnp.inf, 0.0))
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def impossible_row(equation: Equation, params: Any, observations: Observations) -> str | None:
    """Words for the first row that no state can explain, if there is one."""
    possible = program(_possible, 0, brief=True)(equation, real(params), observations.pack())
    if np.all(possible):
        return None
    values = observations.values[row := int(np.argmin(possible))]
    where = f"{place(observations.recording, 0, observations.source[row])} (y = {values.squeeze()})"
    if equation.observation_kind != "law":
        return f"At {where}, observe is not finite at any state."
    partly = " A joint law needs a row that is whole, or wholly missing."
    return (
        f"The value at {where} is outside the support of the law that observe returns."
        + partly * bool(np.isnan(values).any())
    )


def unstarted(theta: np.ndarray, refusal: str | None, otherwise: str) -> Solution:
    """A fit whose likelihood is not finite at its start, for a `refusal` of the data if any."""
    template = "{why} If other values of the parameters would do, give them with {init}."
    fault = Fault("not_finite", template, why=refusal or otherwise, init=Option("init"))
    return Solution.failed(theta, fault, bad_input=refusal is not None)


def real(params: Any) -> Any:
    """Concrete parameters in the precision in force, so that calls share their programs."""
    return {name: np.asarray(value, real_type()) for name, value in params.items()}


def _possible(equation: Equation, params: Params, series: Series) -> Bool[Array, " rows"]:
    scattered = np.random.default_rng(0).choice(LEVELS, (256 * (equation.dim > 1), equation.dim))
    states = np.vstack([np.outer(LEVELS, np.ones(equation.dim)), scattered])
    density = jax.vmap(partial(log_density, equation, params), (None, 0))
    logs = jax.vmap(density, (0, None))(rows_of(series), jnp.asarray(states, float))
    return jnp.isfinite(logs).any(axis=1)
