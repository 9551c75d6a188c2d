"""Drawing the observations of simulated states: through `observe`, with measurement errors."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._model.equation import Equation, Params
from fracjax._model.feedback import Feedback, History


def observe_states(
    equation: Equation,
    key: PRNGKeyArray,
    params: Params,
    series: Series,
    states: Float[Array, "rows m count"],
    signals: Float[Array, "rows k count"] | None,
    errors: Float[Array, "#count #rows #k"] | None,
) -> tuple[Float[Array, "count rows k"], Float[Array, "count rows m"]]:
    """The observations of `count` solutions of the equation, and the states that they see.

    `signals` are the values of `observe`, if they were drawn with the states. With feedback, the
    states that are returned include it, and a row that is NaN in `series` has no effect. Both are
    NaN where a solution has overflowed.
    """
    if signals is None:
        keys = jax.random.split(jax.random.fold_in(key, 2), states.shape[::2])
        observe_path = partial(_observe_path, equation, params, series)
        signals, states = jax.vmap(observe_path, (1, 2), 2)(keys, states)
    if (noise := equation.measurement_noise(params)) is not None:
        signals += noise.reshape(1, -1, 1) * jax.random.normal(key, signals.shape)
    signals, states = jnp.moveaxis(signals, 2, 0), jnp.moveaxis(states, 2, 0)
    if errors is not None:
        normals = jax.random.normal(jax.random.fold_in(key, 1), signals.shape)
        signals += jnp.broadcast_to(errors, signals.shape) * normals
    lost = ~jnp.isfinite(states).all(axis=2, keepdims=True)
    return jnp.where(lost, jnp.nan, signals), jnp.where(lost, jnp.nan, states)


def _observe_path(
    equation: Equation,
    params: Params,
    series: Series,
    keys: PRNGKeyArray,
    states: Float[Array, "rows m"],
) -> tuple[Float[Array, "rows k"], Float[Array, "rows m"]]:
    def observe(key: PRNGKeyArray, t: Array, state: Array, covariates: Params) -> Array:
        seen = equation.observe(t, state, params | covariates)
        if equation.observation_kind == "law":
            return jnp.atleast_1d(seen.sample(key)).astype(state.dtype)
        return seen

    rows = keys, jnp.asarray(series.times, float), states, series.covariates
    if equation.feedback is None:
        return jax.vmap(observe)(*rows), states
    feedback: Feedback = equation.feedback

    def advance(history: History, row: tuple) -> tuple[History, tuple[Array, Array]]:
        (key, t, state, covariates), present, first, elapsed = row
        history = feedback.arrive(params, history, first, elapsed)
        state += feedback.shift(params, history)
        values = observe(key, t, state, covariates)
        history = jnp.where(present, feedback.record(params, history, values), history)
        return history, (values, state)

    present = ~jnp.isnan(series.values).any(axis=1)
    inputs = rows, present, series.grid.first, series.grid.steps
    return jax.lax.scan(advance, feedback.start(params), inputs)[1]
