"""`fit`: estimating the parameters of a model from one data set."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import optax
from jax.typing import DTypeLike

from fracjax._api.request import make_request, solve
from fracjax._core.devices import over_devices
from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.faults import joined
from fracjax._core.progress import progress_bar
from fracjax._core.runtime import Key, precision, resolve_dtype
from fracjax._data.given import Covariates, Duration, Rows, Times, Values
from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._fitting.deadline import Deadline
from fracjax._fitting.usability import unusable
from fracjax._inference.clusters import cluster_numbers
from fracjax._model.model import Model, equation_of
from fracjax._results.fit import Fit
from fracjax._results.source import Single


def fit(
    model: Model,
    data: Rows,
    *,
    dt: "Duration | None" = None,
    times: "Times | None" = None,
    method: str = "full",
    fixed: Mapping[str, Values] | None = None,
    init: Mapping[str, Values] | None = None,
    key: Key = 0,
    optimizer: optax.GradientTransformation | None = None,
    measurement_noise: bool | str = False,
    start: str | None = None,
    exposure: "Duration | None" = None,
    errors: "Values | None" = None,
    covariates: Covariates = None,
    cov_type: str = "model",
    clusters: "str | Rows | Sequence[Hashable] | Mapping[Hashable, Hashable] | None" = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    dtype: DTypeLike | None = None,
    **options: object,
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
        fixed: Parameters to hold at given values, by name, or one entry as `"rate[0,1]"`.
        init: Starting values, likewise.
        key: A JAX key or an integer, for the methods that simulate.
        optimizer: Any optax transformation, in place of Fisher scoring. It sees coordinates in
            which one observation carries unit information.
        measurement_noise: Also estimate `"noise"`, the standard deviation of independent
            errors on every observation. `"each"` gives every observed coordinate its own.
        start: `"first"` starts the noise at a path's first time, and is the usual default.
            `"stationary"` takes a linear process to have run for ever, and is the default for
            one with `observe`.
        exposure: Each observation is the mean over this time, which ends at its row's time.
        errors: Known standard deviations of the measurement errors, shaped like the data or
            broadcast to them. Their squares add to that of `"noise"`.
        covariates: The model's known inputs by name, or a DataFrame, with a value for each row.
            Each holds from its row's time until the next.
        cov_type: `"robust"` for errors that survive clustered volatility and heavy tails.
        clusters: A label for each path, such as its cell or subject, or the name of a level of the
            index. The errors then count clusters, not paths, as independent.
        max_seconds: A time limit, compilation included. When it is up, the fit stops after the
            step that is under way and returns the best values so far, with `converged` False.
        progress: Whether to show a progress bar. By default only in a terminal or notebook.
        dtype: `"float64"`, or `"float32"`, which is the default on a device without float64.
        **options: The numerical options of the reference, such as `substeps`. Those left out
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
    equation, deadline = equation_of(model), Deadline.after(max_seconds)
    how = Measurement.of(equation, start, exposure, errors, covariates, measurement_noise)
    with precision(dtype):
        request, _ = make_request(
            equation, how, method, options, fixed, init, key, optimizer, dtype, cov_type
        )
    with request.on_its_device(), precision(dtype):
        # The default precision is that of the device on which the fit runs.
        request = replace(request, dtype=resolve_dtype(dtype))
        observations, faults, remarks = request.screen(record(equation, data, dt, times, how))
        for _, remark in remarks:
            warn(remark)
        if faults := unusable(observations, request.layout, request.dtype) | faults:
            raise InputError(faults[0])
        request.lowest_hurst(0, observations[0])
        if clusters is not None:
            request = request.clustered(cluster_numbers(clusters, observations[0]))
        with progress_bar(progress, "iterations") as bar, over_devices("paths"):

            def report(stage: str, iterations: int) -> None:
                bar.set_description_str(stage, refresh=False)
                bar.update(iterations)

            problem = replace(request.problem([0], observations), report=report, deadline=deadline)
            estimate = solve(request, problem)[0]
    if estimate.bad_input:
        raise InputError(joined(estimate.faults))
    for caution in estimate.cautions:
        warn(caution)
    if estimate.faults:
        warn(joined(estimate.faults), ConvergenceWarning)
    return Fit(Single(request.finished(), observations[0], estimate))
