"""`loglik`: the joint log-density of observations, as a function that composes with JAX."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from fracjax._core.errors import InputError, warn
from fracjax._core.runtime import Key, as_key, full_precision, is_concrete, is_tracing, precision
from fracjax._data.given import Covariates, Duration, Rows, Times, Values
from fracjax._data.measurement import Measurement
from fracjax._data.observations import Observations
from fracjax._data.recording import record
from fracjax._data.screening import usable
from fracjax._data.traced import traced_rows
from fracjax._likelihoods import pathwise
from fracjax._likelihoods.select import select
from fracjax._model.equation import Equation, Params, check_params, in_range
from fracjax._model.model import Model, equation_of

FLOAT32_ERROR = 0.02
"""The error from rounding the data past which a concrete call pays for a program in float64."""

BLURRED = 0.01
"""Rounding, as a share of a typical change, that is worth a warning. `fit` refuses as much."""


@full_precision
def loglik(
    model: Model,
    params: Mapping[str, ArrayLike],
    values: Rows,
    dt: "Duration | None" = None,
    times: "Times | None" = None,
    *,
    key: Key | None = None,
    n_paths: int | None = None,
    substeps: int | None = None,
    scheme: str | None = None,
    start: str | None = None,
    exposure: "Duration | None" = None,
    errors: "Values | None" = None,
    covariates: Covariates = None,
    measurement_noise: bool | str | None = None,
    per_path: bool = False,
) -> Float[Array, "*paths"]:
    """The joint log-density of `values[1:]` given `values[0]`. Works under `jit`, `vmap`, `grad`.

    Under a stationary start it is that of all values. It is exact for a linear model. For another
    it is the one-step form, which is deterministic but biased when the drift changes much within
    a step, or an estimate by bridges when `key` and `substeps` are given.

    Args:
        model: The equation.
        params: Every parameter by name. A `"noise"` is the measurement noise.
        values: The observations, as for `fit`. NaN is a missing value.
        dt: The time between rows.
        times: The time of each row, in place of `dt`.
        key: A JAX key or an integer, for the bridges.
        n_paths: The number of bridges, by default 64.
        substeps: The substeps of each bridge. For a linear model that depends on time, the
            fewest substeps in a step. More are taken where they are needed.
        scheme: `"rk4"` (the default), `"heun"` or `"euler"`.
        start: As for `fit`, like `exposure`, `errors` and `covariates`.
        measurement_noise: May be left out, since `params` show it.
        per_path: Whether to return a value for each path in place of their sum. A path that is
            too short to have a density gets 0.

    Returns:
        A scalar, or an array of shape `(paths,)`. Where it is undefined, a traced call gives NaN
        and a concrete one an error. In float32, a concrete call on data that need more digits is
        computed in float64, and a traced one warns if it can see the data.

    Example:
        >>> import fracjax as fj
        >>> params = {"velocity": 0.0, "sigma": 1.0, "hurst": 0.7}
        >>> print(f"{fj.loglik(fj.models.fbm(), params, [0.0, 1.0], dt=1.0):.4f}")
        -1.4189
    """
    equation = equation_of(model)
    checked = check_params(equation, params)
    noise = noise_in(equation, checked, measurement_noise)
    how = Measurement.of(equation, start, exposure, errors, covariates, noise)
    options = {"n_paths": n_paths, "substeps": substeps, "scheme": scheme}
    estimator, typed = select(equation, "full", how, options), None if key is None else as_key(key)
    if not isinstance(per_path, bool | np.bool_):
        raise InputError(f"per_path must be True or False, not {per_path!r}.")
    if not is_concrete(values, dt, times, exposure, errors, covariates):
        rows = traced_rows(equation, values, dt, times, how)
        result = pathwise.of_traced_rows(estimator, checked, rows, typed, per_path)
        return result + jnp.where(in_range(equation, checked), 0.0, jnp.nan)
    recording = record(equation, values, dt, times, how)
    observations = usable(equation, recording, partial=estimator.takes_incomplete_rows)
    if is_concrete(params) and not equation.additive:
        with jax.ensure_compile_time_eval():
            estimator.lowest_hurst(check_params(equation, params), observations)

    def evaluate(checked: Params) -> Float[Array, "*paths"]:
        if per_path:
            return pathwise.of_observations(estimator, checked, observations, typed)
        return estimator.loglik(checked, observations.pack(), typed)

    traced = is_tracing(params, key)
    if _needs_float64(equation, observations, values, traced):
        with precision("float64"):
            precise = np.asarray(evaluate(check_params(equation, params)))
        result = jnp.asarray(precise, dtype=float)
    else:
        result = evaluate(checked)
    if not is_concrete(result):
        return result + jnp.where(in_range(equation, checked), 0.0, jnp.nan)
    if not np.isfinite(result).all():
        raise InputError(estimator.why_undefined(checked, observations))
    return result


def noise_in(equation: Equation, params: Params, claimed: bool | str | None) -> bool | str:
    """What `measurement_noise` is, by the `"noise"` in `params`. It must be what was `claimed`."""
    noise = equation.measurement_noise(params)
    found: bool | str = noise is not None and ("each" if noise.ndim else True)
    if claimed is not None and (claimed := Measurement.of(equation, noise=claimed).noise) != found:
        wanted = {
            False: "no 'noise'",
            True: "one number as 'noise'",
            "each": "a 'noise' for each coordinate",
        }
        raise InputError(f"measurement_noise={claimed!r} needs {wanted[claimed]} in params.")
    return found


def _needs_float64(equation: Equation, data: Observations, given: Rows, traced: bool) -> bool:
    """Whether float32 is in force and too coarse. It warns where float64 cannot make up for it."""
    leaves = jax.tree.leaves(given)
    stored = any(np.asarray(leaf).dtype == np.float32 for leaf in leaves if np.ndim(leaf))
    single = jnp.result_type(float) == np.float32
    if not (single or stored) or equation.observation_kind == "law":
        return False
    of_values = _rounding(data.values, data.first)
    of_times = 0.0 if equation.autonomous else _rounding(data.times[:, None], data.first)
    if stored and of_values > BLURRED:
        warn(
            "The data are float32, and their changes are too small against their level for it, so "
            "the log-likelihood is that of rounded values. Give them in float64."
        )
    elif single and traced and max(of_values, of_times) > BLURRED:
        warn(
            "The changes of the data or of their times are too small against their level for "
            "float32, so the log-likelihood is inaccurate. Subtract a constant, or enable float64."
        )
    error = max(of_values, of_times) * np.sqrt(data.count)
    return single and not traced and error > FLOAT32_ERROR


def _rounding(values: Float[np.ndarray, "rows k"], first: Bool[np.ndarray, " rows"]) -> float:
    """Float32's rounding of a column's level, over its typical change. The worst of all columns."""
    worst, path = 0.0, np.cumsum(first)
    for column in values.T:
        seen = ~np.isnan(column)
        changes = abs(np.diff(column[seen]))[np.diff(path[seen]) == 0]
        if changes.any():
            typical = np.median(changes[changes > 0])
            worst = max(worst, float(np.finfo(np.float32).eps * abs(column[seen]).max() / typical))
    return worst
