"""The estimates of a fit, carried to other data."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from fracjax._core.errors import InputError, warn
from fracjax._data.recording import Recording, record
from fracjax._data.screening import usable
from fracjax._likelihoods.select import select
from fracjax._results.request import Request
from fracjax._results.source import Single, computing

APPLIED = "The estimates and their errors come from other data, and were applied to these."


def recorded_like(
    origin: Single, data: object, dt: object, times: object, errors: object, covariates: object
) -> Recording:
    """New data, measured as those of `origin` were and in the same unit of time."""
    request, before = origin.request, origin.data.recording
    if before.errors is not None and errors is None:
        raise InputError(
            "The fit's data had known errors. Give those of the new data with errors=, or errors=0 "
            "if they have none."
        )
    # The exposure is already a number in the fit's unit of time.
    how = replace(request.measurement, errors=errors, covariates=covariates, in_years=False)
    clock_given = dt is not None or times is not None
    if not clock_given and before.labels is not None:
        dt = before.labels.iloc[0].dt
    recording = record(request.equation, data, dt, times, how)
    if not clock_given and recording.clocks[0].dated != origin.data.dated:
        kinds = ("dates", "numbers") if origin.data.dated else ("numbers", "dates")
        raise InputError(
            f"The fit's times were {kinds[0]} and those of the new data are {kinds[1]}, so the "
            "unit of time would change. Pass dt= or times= in the fit's unit; dates count in years."
        )
    return recording


def applied(origin: Single, recording: Recording, loglik: float | None = None) -> Single:
    """The estimate of `origin` with the log-likelihood of other data, unless that is given."""
    request = origin.request
    with computing(request):
        if recording.errors is not None and origin.data.errors is None:
            _check_errors_are_taken(request, recording)
        partial = request.estimator.takes_incomplete_rows
        tell = warn if loglik is None else lambda remark: None
        data = usable(request.equation, recording, partial=partial, tell=tell)
        estimate = replace(origin.estimate, notes=[APPLIED], cautions=[], rivals=[])
        # The Monte Carlo error of a log-likelihood grows as the root of the number of values.
        estimate.loglik_stderr *= float(np.sqrt(data.count / origin.data.count))
        source = Single(replace(request, clusters=None), data, estimate)
        if estimate.loglik is not None:
            estimate.loglik = _loglik(source) if loglik is None else loglik
    return source


def _check_errors_are_taken(request: Request, recording: Recording) -> None:
    estimator, how = request.estimator, replace(request.measurement, errors=recording.errors)
    needed = select(request.equation, estimator.method, how, estimator.options.given)
    if type(needed) is not type(estimator):
        raise InputError(
            "The fit's data were seen without error, and this model needs another likelihood for "
            "data with errors=. Fit those with init=fit.params."
        )


def _loglik(source: Single) -> float:
    estimator, estimate = source.request.estimator, source.estimate
    [(_, problem)] = estimator.packing.groups(source.problem())
    value = estimator.logliks(problem, estimate.settings, estimate.theta[None, None]).item()
    if not np.isfinite(value):
        params = jax.tree.map(jnp.asarray, source.params)
        raise InputError(estimator.why_undefined(params, source.data))
    return float(value)
