"""A wide Gaussian for the first state of each path.

The first state has a flat prior, which a nonlinear model cannot be linearised over. So filters and
draws start from a Gaussian that covers the plausible first states, and the importance weights
divide its density out again. Predictions have no weights, and keep it as their prior.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.hidden.laws import LEVELS, Rows, law_of, log_density, rows_of
from fracjax._model.equation import Equation, Params

WINDOW = 4
"""The rows that a first state is fitted to. More would lie too far from it."""

DIFFUSE = 1e4
"""For predictions, the prior's variance over that of the first value's error."""


class FirstStates(NamedTuple):
    """Independent normals for each path's first row. Other rows have a harmless stand-in."""

    mean: Float[Array, "rows m"]
    variance: Float[Array, "rows m"]


def first_states(equation: Equation, params: Params, series: Series) -> FirstStates:
    """Those of the likelihood, which may look at all of the data."""
    rows = rows_of(series)
    if equation.observation_kind != "state":
        return _fitted(equation, params, series, rows, WINDOW)
    changes = jnp.diff(jnp.where(rows.seen, rows.values, jnp.nan), axis=0)
    five_steps = 25 * jnp.nan_to_num(jnp.nanmean(changes**2, axis=0))[None]
    return _widened(equation, params, series, rows, FirstStates(rows.values, five_steps))


def causal_first_states(
    equation: Equation, params: Params, series: Series, rows: Rows
) -> FirstStates:
    """Those of predictions, which depend on the first row of each path alone."""
    if equation.observation_kind != "state":
        return _fitted(equation, params, series, rows, window=1)
    errors = jax.vmap(lambda row: law_of(equation, params, row, row.values).variance)(rows)  # type: ignore[attr-defined]
    return _widened(equation, params, series, rows, FirstStates(rows.values, DIFFUSE * errors))


def _fitted(
    equation: Equation, params: Params, series: Series, rows: Rows, window: int
) -> FirstStates:
    """About the state that best explains the first few rows, to within half its size."""
    first = jnp.asarray(series.grid.first)
    search = partial(_best_state, equation, params, rows, jnp.cumsum(first), window)

    def where_first(inputs: tuple[Array, Array]) -> Float[Array, " m"]:
        row, is_first = inputs
        return jax.lax.cond(is_first, search, lambda _: jnp.ones(equation.dim), row)

    means = jax.lax.map(where_first, (jnp.arange(len(first), dtype=jnp.int32), first))
    return _widened(equation, params, series, rows, FirstStates(means, means**2 / 4))


def _widened(
    equation: Equation, params: Params, series: Series, rows: Rows, states: FirstStates
) -> FirstStates:
    """With twice the noise of the first interval added."""

    def noise_variance(row: Rows, state: Array, length: Array) -> Float[Array, " m"]:
        diffusion = equation.diffusion(row.times, state, params | row.covariates)
        return jnp.sum((diffusion * length ** jnp.atleast_1d(params["hurst"])[None]) ** 2, axis=1)

    next_lengths = jnp.roll(jnp.asarray(series.grid.steps), -1)
    variance = states.variance + 4 * jax.vmap(noise_variance)(rows, states.mean, next_lengths)
    return FirstStates(states.mean, jnp.where(variance > 0, variance, 1.0))


def _best_state(
    equation: Equation,
    params: Params,
    rows: Rows,
    paths: Int[Array, " rows"],
    window: int,
    row: Int[Array, ""],
) -> Float[Array, " m"]:
    """The best of the trial `LEVELS`, for one coordinate after another."""
    near = jnp.minimum(row + jnp.arange(window, dtype=row.dtype), len(paths) - 1)
    nearby, own = jax.tree.map(lambda leaf: jnp.asarray(leaf)[near], rows), get(rows, row)
    values = params | own.covariates

    def merit(state: Float[Array, " m"]) -> Float[Array, ""]:
        logs = jax.vmap(partial(log_density, equation, params), (0, None))(nearby, state)
        diffusion = equation.diffusion(own.times, state, values)
        # A coordinate that the rows do not show is put where the noise can move it.
        total = jnp.sum(jnp.where(paths[near] == paths[row], logs, 0.0)) + jnp.sum(diffusion != 0)
        drift = equation.drift(own.times, state, values)
        return jnp.where(jnp.isfinite(drift).all() & jnp.isfinite(diffusion).all(), total, -jnp.inf)

    def improve(coordinate: Array, state: Float[Array, " m"]) -> Float[Array, " m"]:
        varied = jnp.arange(equation.dim)[None] == coordinate
        trials = jnp.where(varied, jnp.asarray(LEVELS, float)[:, None], state[None])
        return get(trials, jnp.argmax(jax.vmap(merit)(trials)))

    return jax.lax.fori_loop(0, equation.dim, improve, jnp.ones(equation.dim))
