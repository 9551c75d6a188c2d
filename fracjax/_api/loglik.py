"""`loglik`: the joint log-density of observations, as a function that composes with JAX."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.errors import InputError, check_count
from fracjax._core.limits import check_array, check_observations
from fracjax._core.runtime import Key, as_key, full_precision, is_concrete
from fracjax._data.observations import check_dt, check_increasing, observe, rounding_of
from fracjax._data.paths import clock
from fracjax._data.series import Grid, Series, even_grid, make_grid, traced_grid
from fracjax._likelihoods.bridges import bridge_loglik, one_step_loglik
from fracjax._likelihoods.linear.filtering import linear_innovations
from fracjax._likelihoods.linear.transitions import CELLS
from fracjax._model.equation import Equation, Model, Params, check_params, equation_of
from fracjax._sde.schemes import check_hurst, check_scheme

INTEGRATION_STEPS = 8
"""Steps across one interval in the one-step form."""

BRIDGES = 64
"""Draws when `n_paths` is left out."""


class Form(NamedTuple):
    """Which likelihood to compute. Static under `jit`."""

    equation: Equation
    scheme: str
    substeps: int
    draws: int
    """0 for the exact and the one-step form."""


@full_precision
def loglik(
    model: Model,
    params: Mapping[str, Any],
    values: Any,
    dt: Any = None,
    times: Any = None,
    *,
    key: Key | None = None,
    n_paths: int | None = None,
    substeps: int | None = None,
    scheme: str | None = None,
) -> Float[Array, ""]:
    """The joint log-density of `values[1:]` given `values[0]`. Works under `jit`, `vmap`, `grad`.

    It is exact for a linear model. For another it is the one-step form, which is deterministic
    but biased when the drift changes much within a step, or an estimate by bridges when `key`
    and `substeps` are given.

    Args:
        model: The equation.
        params: Every parameter by name. A `"noise"` is the measurement noise of a linear model.
        values: The observations, as for `fit`. NaN is a missing value.
        dt: The time between rows.
        times: The time of each row, in place of `dt`.
        key: A JAX key or an integer, for the bridges.
        n_paths: The number of bridges, by default 64.
        substeps: The pieces of each bridge. For a linear model that depends on time, the cells
            on which its coefficients are sampled in each step, by default 16.
        scheme: `"rk4"` (the default), `"heun"` or `"euler"`.

    Returns:
        A scalar. Where it is undefined, a traced call gives NaN and a concrete one an error.

    Example:
        >>> import fracjax as fj
        >>> params = {"velocity": 0.0, "sigma": 1.0, "hurst": 0.7}
        >>> print(f"{fj.loglik(fj.models.fbm(), params, [0.0, 1.0], dt=1.0):.4f}")
        -1.4189
    """
    equation = equation_of(model)
    checked = check_likelihood(equation, params)
    form = _form(equation, key, n_paths, substeps, scheme)
    typed = as_key(0 if key is None else key)
    if is_concrete(values, dt, times):
        observations = observe(equation, values, dt, times)
        check_array(observations.values.size * form.substeps * 8, "loglik", "Use fewer substeps")
        if is_concrete(params):
            with jax.ensure_compile_time_eval():
                where = observations.times[0], observations.values[:8]
                check_hurst(equation, form.scheme, check_params(equation, params), *where)
        result = series_loglik(form, checked, observations.pack(), typed)
    elif isinstance(values, list | tuple) and np.ndim(values[0]):
        each = times if isinstance(times, list | tuple) else [times] * len(values)
        if len(each) != len(values):
            raise InputError(f"There are {len(values)} path(s) but {len(each)} array(s) of times.")
        paths = zip(values, each, strict=True)
        result = jnp.sum(jnp.stack([_traced(form, checked, y, dt, t, typed) for y, t in paths]))
    else:
        result = _traced(form, checked, values, dt, times, typed)
    if is_concrete(result) and not np.isfinite(result):
        raise undefined()
    return result


def check_likelihood(equation: Equation, params: Mapping[str, Any]) -> Params:
    """The checked parameters, if the model has a likelihood that can be computed."""
    checked = check_params(equation, params)
    if not equation.linear and equation.measurement_noise(checked) is not None:
        raise InputError("Measurement noise needs a linear model. Leave 'noise' out of params.")
    if not equation.linear and equation.noise_dim != equation.dim:
        raise InputError(
            "The likelihood of a nonlinear model needs an invertible diffusion, but this one has "
            f"shape ({equation.dim}, {equation.noise_dim}) and is singular or not square."
        )
    return checked


def undefined() -> InputError:
    """The error for a likelihood that came out as NaN or infinite."""
    return InputError(
        "The likelihood is not finite at these parameters: the diffusion is singular, the data "
        "are outside the model's domain, or the solution overflows within a step."
    )


@partial(jax.jit, static_argnums=0)
def series_loglik(
    form: Form, params: Params, series: Series, key: PRNGKeyArray
) -> Float[Array, ""]:
    """The log-likelihood of packed data."""
    equation, scheme, substeps, draws = form
    if equation.linear:
        return linear_innovations(equation, params, series, substeps).loglik(series.observed)
    if not draws:
        return one_step_loglik(equation, params, series, substeps, scheme)
    return bridge_loglik(equation, params, series, key, draws, substeps, scheme)


def _form(equation: Equation, key: Any, n_paths: Any, substeps: Any, scheme: str | None) -> Form:
    name = check_scheme(scheme)
    draws = BRIDGES if n_paths is None else check_count("n_paths", n_paths)
    pieces = None if substeps is None else check_count("substeps", substeps)
    if equation.linear:
        return Form(equation, name, CELLS if equation.autonomous else pieces or CELLS, 0)
    if pieces == 1 or (pieces is None and key is None):
        return Form(equation, name, INTEGRATION_STEPS, 0)
    if pieces is None or key is None:
        raise InputError("Bridges need both key and substeps. Give neither for the one-step form.")
    return Form(equation, name, pieces, draws)


def _traced(form: Form, params: Params, values: Any, dt: Any, times: Any, key: Any) -> Array:
    """The log-likelihood of one path whose values or times are not known while tracing."""
    dim = form.equation.dim
    values = jnp.asarray(getattr(values, "values", values), dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or values.shape[1] != dim or len(values) < 2:
        raise InputError(f"values must have two or more rows of {dim} number(s): {values.shape}.")
    rows = len(values)
    check_observations(rows)
    if (dt is None) == (times is None):
        raise InputError("Give the time axis once, as dt= or times=. A step of 1 is never assumed.")
    if dt is not None:
        dt = check_dt(dt) if is_concrete(dt) else dt
        return _with_gaps(form, params, values, dt * jnp.arange(rows), even_grid(dt, rows), key)
    if np.shape(times) != (rows,):
        raise InputError(f"There are {rows} rows, but times has shape {np.shape(times)}.")
    first = np.arange(rows) == 0
    if is_concrete(times):
        numbers = clock(times)
        check_increasing(numbers)
        steps = np.diff(numbers, prepend=numbers[0])
        grid = make_grid(steps, first, rounding_of(times, numbers))
    else:
        numbers = jnp.asarray(times, dtype=float)  # type: ignore[assignment]
        grid = traced_grid(jnp.diff(numbers, prepend=numbers[:1]), jnp.asarray(first))
    return _with_gaps(form, params, values, numbers, grid, key)


@partial(jax.jit, static_argnums=0)
def _with_gaps(
    form: Form,
    params: Params,
    values: Float[Array, "rows m"],
    times: Float[Array, " rows"],
    grid: Grid,
    key: PRNGKeyArray,
) -> Float[Array, ""]:
    """Move the missing rows to the end, as padding. Complete even data keep their faster route."""
    linear, seen = form.equation.linear, ~jnp.isnan(values)
    whole = seen.all(axis=1)
    use = seen.any(axis=1) & (jnp.cumsum(whole) > 0) if linear else whole
    order, position = jnp.argsort(~use, stable=True), jnp.arange(len(use))
    padding = position >= use.sum()
    order = jnp.where(padding, order[0], order)

    def gapped() -> Float[Array, ""]:
        # Summing the steps keeps their precision when the clock is far from zero.
        steps = jax.ops.segment_sum(grid.steps, jnp.cumsum(use) - use, len(use))
        packed = traced_grid(steps, padding | (position == 0))
        series = Series(values[order], times[order], packed, complete=not linear)
        return series_loglik(form, params, series, key)

    def complete() -> Float[Array, ""]:
        # Under vmap both branches run, and a NaN here would reach the gradient.
        filled = jnp.where(seen, values, values[order[:1]])
        return series_loglik(form, params, Series(filled, times, grid, complete=True), key)

    return jax.lax.cond(whole.all(), complete, gapped) if grid.even else gapped()
