"""`score`: the gradient of a log-likelihood or pseudo-likelihood, with its Monte Carlo error."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from fracjax._api.loglik import noise_in
from fracjax._core.devices import over_devices
from fracjax._core.errors import InputError
from fracjax._core.runtime import Key, as_key, precision
from fracjax._data.given import Covariates, Duration, Rows, Times, Values
from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._data.screening import usable
from fracjax._likelihoods.select import select
from fracjax._model.equation import check_params
from fracjax._model.model import Model, equation_of
from fracjax._results.report import plain


@dataclass(frozen=True)
class Score:
    """The gradient of an objective, as `score` returns it.

    Attributes:
        value: The derivative in each parameter, by name and in that parameter's shape.
        stderr: Its Monte Carlo standard error, which is 0 if nothing was simulated.
        settings: The method and the options used, those chosen by default included.
    """

    value: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]
    settings: dict[str, object]


def score(
    model: Model,
    params: Mapping[str, ArrayLike],
    data: Rows,
    *,
    dt: "Duration | None" = None,
    times: "Times | None" = None,
    method: str = "full",
    key: Key = 0,
    dtype: DTypeLike | None = None,
    start: str | None = None,
    exposure: "Duration | None" = None,
    errors: "Values | None" = None,
    covariates: Covariates = None,
    measurement_noise: bool | str | None = None,
    **options: object,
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
        start: As for `fit`, like `exposure`, `errors` and `covariates`.
        measurement_noise: May be left out, since `params` show it.
        **options: As for `fit`.

    Returns:
        `.value` and `.stderr`, dicts by parameter, and `.settings`. An exact score has error 0.

    Example:
        >>> import fracjax as fj
        >>> params = {"velocity": 0.0, "sigma": 1.0, "hurst": 0.7}
        >>> found = fj.score(fj.models.fbm(), params, [0.0, 2.0], dt=1.0)
        >>> print(f"{found.value['velocity']:.3f} {found.value['sigma']:.3f}")
        2.000 3.000
    """
    equation = equation_of(model)
    with precision(dtype), over_devices("paths"):
        checked = check_params(equation, params)
        how = Measurement.of(
            equation,
            start,
            exposure,
            errors,
            covariates,
            noise_in(equation, checked, measurement_noise),
        )
        estimator = select(equation, method, how, options, without=("iterations",))
        recording = record(equation, data, dt, times, how)
        observations = usable(equation, recording, partial=estimator.takes_incomplete_rows)
        estimator.lowest_hurst(checked, observations)
        found = estimator.score(checked, observations, as_key(key))
        names = [name for name in params if name in found.value]
        value, stderr = ({name: plain(part[name]) for name in names} for part in found[:2])
        if not all(np.isfinite(entry).all() for entry in value.values()):
            raise InputError(estimator.why_undefined(checked, observations))
    return Score(value, stderr, {"method": method, **found.settings})
