"""`simulate`: paths of a model at given times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.errors import ConvergenceWarning, InputError, check_count, warn
from fracjax._core.limits import check_array
from fracjax._core.runtime import Key, as_key, full_precision, is_concrete
from fracjax._data.given import Duration, Times
from fracjax._data.measurement import Measurement
from fracjax._data.paths import numbers
from fracjax._data.recording import record
from fracjax._data.rows import spread
from fracjax._data.screening import usable
from fracjax._data.series import Series
from fracjax._data.traced import traced_rows
from fracjax._fitting.options import Options
from fracjax._likelihoods.estimator import Simulator
from fracjax._likelihoods.linear.estimator import reverts
from fracjax._likelihoods.select import simulator
from fracjax._likelihoods.simulation import observe_states
from fracjax._model.equation import Equation, Params, check_params, check_state
from fracjax._model.model import Model, equation_of
from fracjax._sde.schemes import check_hurst, check_scheme


@full_precision
def simulate(
    key: Key,
    model: Model,
    params: Mapping[str, ArrayLike],
    y0: Float[ArrayLike, "*m"] | str,
    times: Times,
    n_paths: int | None = None,
    substeps: int | None = None,
    scheme: str | None = None,
    *,
    exposure: "Duration | None" = None,
    errors: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | pd.DataFrame | None = None,
    return_states: bool = False,
) -> Any:
    """Simulate a model. Works under `jit`, `vmap` and `grad`.

    A linear model is drawn from its exact Gaussian law unless `substeps` or `scheme` is given.

    Args:
        key: A JAX key or an integer.
        model: A `Model`, such as one from `fracjax.models`.
        params: Every parameter by name, `"hurst"` included. A `"noise"` adds measurement noise
            of that standard deviation to every row.
        y0: The state at `times[0]`, where the noise starts; with an exposure, when the first one
            begins. `"stationary"` draws it from a linear model's stationary law.
        times: Increasing times, evenly spaced or not.
        n_paths: Adds a leading axis of this many independent paths.
        substeps: Integration steps between two times: by default 16, or as many as make 1024
            in all.
        scheme: `"rk4"` (the default), `"heun"`, or the paper's `"euler"`.
        exposure: The time over which each observation averages the state, up to its row's time.
        errors: The known standard deviations of measurement errors, which are added.
        covariates: The model's known inputs by name, with a value for each row.
        return_states: Whether to return `(observations, states)`, to see a hidden state.

    Returns:
        The observations, `(len(times),)` or `(len(times), m)`. By default they are the states,
        with `y0` in the first row. A path that overflows or leaves the model's domain is NaN from
        there on, with a warning. If every path does, that is an error.

    Example:
        >>> import fracjax as fj
        >>> params = {"rate": 1.0, "mean": 0.0, "sigma": 0.5, "hurst": 0.7}
        >>> fj.simulate(0, fj.models.ou(), params, y0=0.0, times=[0, 1, 2], n_paths=5).shape
        (5, 3)
    """
    equation, stationary = equation_of(model), isinstance(y0, str) and y0 == "stationary"
    key, checked = as_key(key), check_params(equation, params)
    state = jnp.zeros(equation.dim) if stationary else check_state(equation, y0)
    how = Measurement.of(
        equation, "stationary" if stationary else "first", exposure, None, covariates
    )
    sampler = simulator(equation, how, Options.of({"substeps": substeps, "scheme": scheme}))
    series = _rows(sampler.equation, state, times, how)
    rows, count = len(series.times), 1 if n_paths is None else check_count("n_paths", n_paths)
    check_array(rows * count * equation.dim, f"Simulating {count:,} paths", "Ask for fewer paths")
    if is_concrete(params, y0, times, covariates) and not equation.additive:
        # Under jit every operation is staged, even on concrete values.
        with jax.ensure_compile_time_eval():
            first = {name: values[0] for name, values in series.covariates.items()}
            values, start = check_params(equation, params) | first, check_state(equation, y0)[None]
            time = float(series.times[0])
            check_hurst(equation, check_scheme(scheme), values, time, start, adaptive=True)
    known = _errors(equation, errors, count, rows, checked)
    key, noise_key = jax.random.split(key)
    states, signals = sampler.draw(key, checked, series, state, count)
    if is_concrete(states):
        _check_paths(sampler, checked, series, np.asarray(states))
    if equation is not sampler.equation:
        signals = None
    found = program(_observed, 0, 1)(
        equation, n_paths is None, noise_key, checked, series, states, signals, known
    )
    return found if return_states else found[0]


def _rows(equation: Equation, state: Array, times: Times, how: Measurement) -> Series:
    """The rows to fill, which hold the initial state where it is what is seen."""
    if np.ndim(times) != 1 or not len(times):
        raise InputError(f"times must be a non-empty 1-D array, not of shape {np.shape(times)}.")
    blank = np.ones((len(times), equation.observed_dim))
    if is_concrete(times, how.exposure, how.covariates):
        recording = replace(
            record(equation, blank, None, times, how, lambda _: None), stationary=True
        )
        series = usable(equation, recording, partial=True).pack(len(times))
    else:
        series, sound = traced_rows(equation, blank, None, times, how)
        series = replace(
            series,
            grid=replace(series.grid, lengths=series.grid.lengths * jnp.where(sound, 1.0, jnp.nan)),
        )
    values = (
        jnp.broadcast_to(state, blank.shape)
        if equation.observation_kind == "state"
        else series.values
    )
    return replace(series, values=values, stationary=how.stationary)


def _errors(
    equation: Equation, errors: Any, count: int, rows: int, params: Params
) -> Float[Array, "#count #rows #k"] | None:
    """Known errors, in a shape that broadcasts to `(count, rows, k)`."""
    if equation.observation_kind == "law" and (
        errors is not None or equation.measurement_noise(params) is not None
    ):
        raise InputError(
            "The law that observe returns is the whole noise. Leave out 'noise' and errors."
        )
    if errors is None:
        return None
    errors = numbers("errors", errors) if is_concrete(errors) else jnp.asarray(errors)
    errors = errors.reshape(spread("errors", errors, count, rows, equation.observed_dim))
    if (
        is_concrete(errors)
        and not (valid := np.atleast_2d((errors >= 0) & (errors < np.inf))).all()
    ):
        raise InputError(
            f"The errors are negative, infinite or missing at row {np.argwhere(~valid)[0, -2]}."
        )
    return errors


def _observed(
    equation: Equation,
    single: bool,
    key: PRNGKeyArray,
    params: Params,
    series: Series,
    states: Float[Array, "rows m count"],
    signals: Float[Array, "rows k count"] | None,
    errors: Float[Array, "#count #rows #k"] | None,
) -> tuple[Array, Array]:
    """The observations and the states, in the shapes in which they are returned."""

    def shaped(array: Float[Array, "count rows columns"]) -> Array:
        array = array[..., 0] if array.shape[2] == 1 else array
        return array[0] if single else array

    values, states = observe_states(equation, key, params, series, states, signals, errors)
    return shaped(values), shaped(states)


def _check_paths(
    sampler: Simulator, params: Params, series: Series, states: Float[np.ndarray, "rows m count"]
) -> None:
    broken = ~np.isfinite(states).all(axis=1)
    if broken.any():
        if series.stationary and not reverts(sampler.equation, params, series):
            raise InputError(
                "The model has no stationary law at these parameters: its drift must pull every "
                "part of the state back, at a rate that does not change. Give numbers as y0."
            )
        lost = broken.any(axis=0)
        message = (
            f"{lost.sum()} of {len(lost)} path(s) overflow or leave the model's domain, the first "
            f"by time {series.times[broken.any(axis=1).argmax()]:g}. The equation may explode with "
            "these parameters; if it is merely stiff, raise substeps."
        )
        if lost.all():
            raise InputError(message)
        warn(
            f"{message} Those paths are NaN from there on, and the others are no fair sample.",
            ConvergenceWarning,
        )
    if sampler.equation.positive_state and (states <= 0).any():
        warn(
            f"{(states <= 0).any(axis=(0, 1)).sum()} path(s) reach zero, the edge of the model's "
            "domain, and cannot be fitted by it. Lower sigma or raise substeps."
        )
