"""`score`: the gradient of a log-likelihood or pseudo-likelihood, with its Monte Carlo error."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from fracjax._api.loglik import Form, check_likelihood, series_loglik, undefined
from fracjax._core.devices import over_devices
from fracjax._core.errors import ConvergenceWarning, InputError, unknown, warn
from fracjax._core.runtime import Key, as_key, precision
from fracjax._data.observations import Observations, observe
from fracjax._fitting.request import check_method, check_settings
from fracjax._inference.intervals import plain
from fracjax._likelihoods.bridges import bridge_score
from fracjax._likelihoods.linear.transitions import CELLS
from fracjax._likelihoods.pseudo import marginal_score
from fracjax._model.equation import Equation, Model, Params, check_params, equation_of
from fracjax._sde.schemes import check_hurst, check_scheme

_exact_score = jax.jit(jax.grad(series_loglik, argnums=1), static_argnums=0)


@dataclass(frozen=True)
class Score:
    """A gradient by parameter name, its Monte Carlo standard error, and the settings used."""

    value: dict[str, Any]
    stderr: dict[str, Any]
    settings: dict[str, Any]


def score(
    model: Model,
    params: Mapping[str, Any],
    data: Any,
    *,
    dt: Any = None,
    times: Any = None,
    method: str = "full",
    key: Key = 0,
    dtype: Any = None,
    **options: Any,
) -> Score:
    """The gradient of the objective that `fit` maximises, on the parameters' own scale.

    Args:
        model: The equation.
        params: Every parameter by name, `"hurst"` included.
        data: The observations, as for `fit`.
        dt: The time between rows.
        times: The time of each row, in place of `dt`.
        method: `"full"`, `"malliavin"`, `"conditional"` or `"pairwise"`.
        key: A JAX key or an integer, for the methods that simulate.
        dtype: `"float64"` or `"float32"`.
        **options: `n_paths`, `substeps`, `scheme` and `window`, as for `fit`.

    Returns:
        `.value` and `.stderr`, dicts by parameter, and `.settings`. An exact score has error 0.

    Example:
        >>> import fracjax as fj
        >>> params = {"velocity": 0.0, "sigma": 1.0, "hurst": 0.7}
        >>> found = fj.score(fj.models.fbm(), params, [0.0, 2.0], dt=1.0)
        >>> print(f"{found.value['velocity']:.3f} {found.value['sigma']:.3f}")
        2.000 3.000
    """
    equation, given = equation_of(model), check_settings(options)
    check_method(method)
    with precision(dtype), over_devices("paths"):
        observations = observe(equation, data, dt, times, whole_rows=method != "full")
        if method == "full":
            checked = check_likelihood(equation, params)
            value, stderr, settings = _full(equation, observations, checked, as_key(key), given)
        else:
            checked = check_params(equation, params)
            if equation.measurement_noise(checked) is not None:
                raise InputError("Measurement noise needs method='full' and a linear model.")
            arguments = equation, observations, checked, method, as_key(key), given
            value, stderr, settings = marginal_score(*arguments)
        names = [name for name in params if name in value]
        value, stderr = ({name: plain(part[name]) for name in names} for part in (value, stderr))
    if not all(np.isfinite(entry).all() for entry in value.values()):
        raise undefined()
    return Score(value, stderr, {"method": method, **settings})


def _full(
    equation: Equation, observations: Observations, params: Params, key: Any, given: dict[str, Any]
) -> tuple[Any, Any, dict[str, Any]]:
    known = ["n_paths", "substeps", "scheme"]
    for name in given.keys() - known:
        raise unknown("option for this method:", name, known)
    series, scheme = observations.pack(), check_scheme(given.get("scheme"))
    if equation.linear:
        cells = CELLS if equation.autonomous else given.get("substeps", CELLS)
        value = _exact_score(Form(equation, scheme, cells, 0), params, series, key)
        return value, jax.tree.map(np.zeros_like, value), {"likelihood": "exact"}
    check_hurst(equation, scheme, params, observations.times[0], observations.values[:8])
    counts = given.get("n_paths"), given.get("substeps")
    value, stderr, settings, fault = bridge_score(equation, params, series, key, *counts, scheme)
    if fault:
        warn(fault, ConvergenceWarning)
    return value, stderr, settings
