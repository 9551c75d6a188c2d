"""`fit`: estimating the parameters of a model from one data set."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import optax

from fracjax._core.devices import over_devices
from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.progress import progress_bar
from fracjax._core.runtime import Key, precision
from fracjax._data.observations import observe
from fracjax._fitting.pipeline import solve
from fracjax._fitting.request import make_request
from fracjax._inference.suspicion import suspect_mixup
from fracjax._model.equation import Model
from fracjax._results.fit import Fit


def fit(
    model: Model,
    data: Any,
    *,
    dt: Any = None,
    times: Any = None,
    method: str = "full",
    fixed: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | None = None,
    key: Key = 0,
    optimizer: optax.GradientTransformation | None = None,
    measurement_noise: bool = False,
    progress: bool | None = None,
    dtype: Any = None,
    **options: Any,
) -> Fit:
    """Estimate a model's parameters, H included, with standard errors.

    Args:
        model: The equation.
        data: An array `(n + 1,)` or `(n + 1, m)`, a pandas Series or DataFrame, or a list of
            these: independent paths that share the parameters. NaN is a missing value.
        dt: The time between rows. Give this, or `times`, or data indexed by time.
        times: The time of each row; a list of arrays for a list of paths.
        method: `"full"` for the joint likelihood, or one of the pseudo-likelihoods
            `"malliavin"`, `"conditional"` and `"pairwise"`.
        fixed: Parameters to hold at given values, by name.
        init: Starting values, by name.
        key: A JAX key or an integer, for the methods that simulate.
        optimizer: Any optax transformation, in place of Fisher scoring. It sees coordinates in
            which one observation carries unit information.
        measurement_noise: Also estimate `"noise"`, the standard deviation of independent
            errors on every observation. For linear models.
        progress: Whether to show a progress bar. By default only in a terminal or notebook.
        dtype: `"float64"`, or `"float32"`, which is the default on a TPU.
        **options: `n_paths`, `substeps`, `scheme`, `window` and `iterations`. Those left out
            are chosen from the model and the data, and recorded in `Fit.settings`.

    Returns:
        A `Fit`. If it cannot be trusted, `converged` is False and a `ConvergenceWarning` says why.

    Example:
        >>> import numpy as np
        >>> import fracjax as fj
        >>> truth = {"velocity": 0.0, "sigma": 0.5, "hurst": 0.7}
        >>> y = fj.simulate(0, fj.models.fbm(), truth, y0=0.0, times=0.1 * np.arange(500))
        >>> result = fj.fit(fj.models.fbm(), y, dt=0.1)
        >>> bool(abs(result.params["hurst"] - 0.7) < 3 * result.stderr["hurst"])
        True
    """
    with precision(dtype):
        request = make_request(
            model, None, method, fixed, init, key, optimizer, measurement_noise, dtype, options
        )
        observations = observe(request.equation, data, dt, times, whole_rows=method != "full")
        request.check_data(observations)
        problem = request.problem([0], [observations], [observations.pack()])
        with progress_bar(progress, "iterations") as bar, over_devices("paths"):

            def report(stage: str, iterations: int) -> None:
                bar.set_description_str(stage, refresh=False)
                bar.update(iterations)

            [estimate] = solve(replace(problem, report=report), method)
        if estimate.bad_input:
            raise InputError(" ".join(estimate.faults))
        [suspicion] = suspect_mixup(problem, [estimate])
    if suspicion:
        estimate.notes.append(suspicion)
        warn(suspicion)
    result = Fit(request, problem, estimate)
    if not result.converged:
        warn(result.message, ConvergenceWarning)
    return result
