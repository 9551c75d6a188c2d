"""`loglik`: the joint log-density of observations, as a function that composes with JAX."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fracjax._core.errors import InputError
from fracjax._core.runtime import Key, as_key, full_precision, is_concrete
from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._data.screening import usable
from fracjax._data.traced import Traced, on_usable_rows, traced_rows
from fracjax._likelihoods.estimator import Estimator
from fracjax._likelihoods.select import select
from fracjax._model.equation import Equation, Params, check_params, in_range
from fracjax._model.model import Model, equation_of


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
    start: str | None = None,
    exposure: Any = None,
    errors: Any = None,
    covariates: Any = None,
    measurement_noise: bool | str | None = None,
) -> Float[Array, ""]:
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
        substeps: The pieces of each bridge. For a linear model that depends on time, the fewest
            cells in a step. More are taken where they are needed.
        scheme: `"rk4"` (the default), `"heun"` or `"euler"`.
        start: As for `fit`, like `exposure`, `errors` and `covariates`.
        measurement_noise: May be left out, since `params` show it.

    Returns:
        A scalar. Where it is undefined, a traced call gives NaN and a concrete one an error.

    Example:
        >>> import fracjax as fj
        >>> params = {"velocity": 0.0, "sigma": 1.0, "hurst": 0.7}
        >>> print(f"{fj.loglik(fj.models.fbm(), params, [0.0, 1.0], dt=1.0):.4f}")
        -1.4189
    """
    equation = equation_of(model)
    checked = check_params(equation, params)
    how = Measurement.of(
        equation,
        start,
        exposure,
        errors,
        covariates,
        noise_in(equation, checked, measurement_noise),
    )
    options = {"n_paths": n_paths, "substeps": substeps, "scheme": scheme}
    estimator, typed = select(equation, "full", how, options), None if key is None else as_key(key)
    if not is_concrete(values, dt, times, exposure, errors, covariates):
        return _on_traced_rows(
            estimator, checked, traced_rows(equation, values, dt, times, how), typed
        )
    recording = record(equation, values, dt, times, how)
    observations = usable(equation, recording, partial=estimator.takes_incomplete_rows)
    if is_concrete(params) and not equation.additive:
        with jax.ensure_compile_time_eval():
            estimator.lowest_hurst(check_params(equation, params), observations)
    result = estimator.loglik(checked, observations.pack(), typed)
    if not is_concrete(result):
        return result + jnp.where(in_range(equation, checked), 0.0, jnp.nan)
    if not np.isfinite(result):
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


@partial(jax.jit, static_argnums=0)
def _on_traced_rows(
    estimator: Estimator, params: Params, rows: Traced, key: Any
) -> Float[Array, ""]:
    equation = estimator.equation
    value = on_usable_rows(
        equation, estimator.takes_incomplete_rows, partial(estimator.loglik, params, key=key), rows
    )
    return value + jnp.where(in_range(equation, params), 0.0, jnp.nan)
