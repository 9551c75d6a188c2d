"""Predictions and forecasts of concrete data: recover the past noise, then continue from it."""

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from fracjax._core.arrays import as_real, real_type
from fracjax._core.compile import program
from fracjax._core.errors import InputError
from fracjax._core.limits import check_array
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations, resized
from fracjax._data.series import Series, make_grid
from fracjax._likelihoods.bridges.prediction import (
    NEARLY_COMMUTING,
    coarseness_at,
    forecast_by_quadrature,
    predict_rows,
)
from fracjax._likelihoods.bridges.residuals import RecoveredNoise, recover_noise
from fracjax._likelihoods.estimator import Law
from fracjax._likelihoods.quantile_table import QuantileTable
from fracjax._model.equation import Equation, NumpyParams
from fracjax._sde.paths import Drawing, Past, resolved_paths, subdivided
from fracjax._sde.schemes import DEFAULT_SCHEME

SUBSTEPS = 16
"""The fewest substeps between two times of a forecast. Its whole span has at least the square."""


def recovered(equation: Equation, params: NumpyParams, series: Series) -> RecoveredNoise:
    """`recover_noise` of concrete data. Residuals and forecasts share its one program."""
    return program(recover_noise, 0, workload=Workload.LIGHT)(equation, as_real(params), series)


def predict(
    equation: Equation,
    params: NumpyParams,
    observations: Observations,
    steps: int,
    key: PRNGKeyArray,
) -> QuantileTable:
    """The law of every row given the rows of its path up to `steps` before it."""
    series = observations.pack()
    totals = resized(_noise_totals(equation, params, observations), len(series.times), 0, np.nan)
    return program(predict_rows, 0)(equation, as_real(params), series, totals, np.int32(steps), key)


def forecast(
    equation: Equation,
    params: NumpyParams,
    whole: Observations,
    known: int,
    count: int,
    key: PRNGKeyArray,
) -> Law:
    """The law of the rows of one path after its first `known`, with `count` drawn paths."""
    before = whole.rows(slice(known))
    totals = np.zeros((1, equation.dim)) if known == 1 else _noise_totals(equation, params, before)
    if not np.isfinite(totals).all():
        raise InputError("No noise carries the model through the data, so it cannot forecast them.")
    past = None if known == 1 else Past(before.steps, totals)
    paths = _draw_paths(equation, params, whole.rows(slice(known - 1, None)), past, count, key)
    marginals = _quadrature(equation, params, whole, totals)
    return Law(paths.mean(axis=0), None, paths, marginals)


def _noise_totals(
    equation: Equation, params: NumpyParams, observations: Observations
) -> Float[np.ndarray, "rows m"]:
    """The noise's increment up to each complete row since the last one, and NaN in other rows."""
    if equation.noise_dim != equation.dim:
        raise InputError("Predicting a nonlinear model needs a square, invertible diffusion.")
    seen = ~np.isnan(observations.values).any(axis=1)
    totals = np.full(observations.values.shape, np.nan, real_type())
    if seen.any():
        complete = observations.keeping(seen)
        totals[seen] = np.asarray(recovered(equation, params, complete.pack()).totals)[: seen.sum()]
    return totals


def _draw_paths(
    equation: Equation,
    params: NumpyParams,
    onward: Observations,
    past: Past | None,
    count: int,
    key: PRNGKeyArray,
) -> Float[np.ndarray, "count ahead m"]:
    """Paths from the first row of `onward`, at its other rows."""
    steps = np.append(0.0, onward.steps[1:])
    series = Series(
        values=np.tile(onward.values[0], (len(steps), 1)),  # type: ignore[arg-type]
        times=onward.times,  # type: ignore[arg-type]
        grid=make_grid(steps, steps == 0),
        complete=True,
        covariates=onward.covariates,  # type: ignore[arg-type]
    )
    parts = np.maximum(np.ceil(SUBSTEPS * steps / steps.sum() - 1e-6), 1).astype(int)
    check_array(4 * parts.sum() * count * equation.dim, "This forecast", "Forecast less far")
    drawing = Drawing(equation, DEFAULT_SCHEME, SUBSTEPS, count)
    paths = resolved_paths(drawing, key, params, subdivided(series, parts), past)
    return np.moveaxis(np.asarray(paths, dtype=np.float64)[np.cumsum(parts)[1:] - 1], 2, 0)


def _quadrature(
    equation: Equation,
    params: NumpyParams,
    whole: Observations,
    totals: Float[np.ndarray, "known m"],
) -> QuantileTable | None:
    """The laws of the later rows without simulation, as far as that serves."""
    known = len(totals)
    if equation.dim > 1 or equation.noise_dim > 1:
        return None
    first_step = whole.steps[known]
    if not _nearly_commutes(equation, params, whole.rows(slice(known - 1, known)), first_step):
        return None
    series = whole.missing_from(known).pack()
    totals = resized(totals.astype(real_type()), len(series.times), 0, np.nan)
    run = program(forecast_by_quadrature, 0, 4, workload=Workload.LIGHT)
    return run(equation, as_real(params), series, totals, len(whole.values) - known)


def _nearly_commutes(
    equation: Equation, params: NumpyParams, row: Observations, length: float
) -> bool:
    """Whether quadrature may serve for a step from this row. A no spares its compilation."""
    values = as_real(params | {name: own[0] for name, own in row.covariates.items()})
    time, state, step = (
        np.asarray(each, real_type()) for each in (row.times[0], row.values[0], length)
    )
    size = program(coarseness_at, 0, workload=Workload.TINY)(equation, values, time, state, step)
    return bool(size <= NEARLY_COMMUTING)
