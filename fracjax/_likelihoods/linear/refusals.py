"""Why a linear model has no likelihood for its data, or is too large to fit."""

import numpy as np

from fracjax._core.faults import Fault, Option
from fracjax._data.series import Series
from fracjax._likelihoods.linear.system import System
from fracjax._model.equation import Equation

MANY_COORDINATES = 10
"""A model with fewer coupled coordinates is never refused, however long its data are."""

MOST_WORK = 6e9
"""The limit on rows × coordinates³ × (p + 1) × (p + 20) for a larger model with p parameters.

A pass of the filter carries p derivatives, and a fit takes about 20 passes and one more for each
parameter. A CPU core takes about five minutes for this much work, compilation included.
"""

_FIRST = Option("start", "first")

NOT_STEADY = Fault(
    "no_stationary_law",
    "The model has no stationary law, since its rate or its diffusion changes with time or with a "
    "covariate. Use {first}.",
    first=_FIRST,
)

NO_REVERSION = Fault(
    "no_stationary_law",
    "The model has no stationary law at these parameters: its drift must pull every part of the "
    "state back. Use {first}.",
    first=_FIRST,
)


def decays(system: System) -> bool:
    """Whether every eigenvalue of the drift matrix has a negative real part."""
    slope = np.asarray(system.dynamics.slope, np.float64)
    return bool(np.isfinite(slope).all() and (np.linalg.eigvals(slope).real < 0).all())


def refusal(equation: Equation, system: System, series: Series) -> Fault | None:
    """Why there is no likelihood, if the reason lies in how the paths start."""
    if series.stationary:
        return NOT_STEADY if not equation.steady else None if decays(system) else NO_REVERSION
    if system.direct or _observable(system):
        return None
    return Fault(
        "undetermined_state",
        "The data cannot determine a hidden part of the state: it has a flat prior, and never "
        "shows in what is observed. Drop it from the model, observe it, or use {stationary}.",
        stationary=Option("start", "stationary"),
    )


def too_large(equation: Equation, parameters: int, rows: int) -> Fault | None:
    """Why a fit of so many parameters to so many rows would take too long on a CPU."""
    dim = 1 if equation.decoupled else equation.dim
    work_per_row = dim**3 * (parameters + 1) * (parameters + 20)
    if dim < MANY_COORDINATES or rows * work_per_row <= MOST_WORK:
        return None
    return Fault(
        "too_large",
        "The exact fit of {parameters} parameters in {dim} coupled coordinates is limited to "
        "{limit} rows, and these data have {rows}: it would take about {minutes} minutes. Fix "
        "some parameters with {fixed}, fit fewer coordinates at a time, or give {max_seconds} to "
        "run it anyway.",
        parameters=parameters,
        dim=dim,
        limit=int(MOST_WORK / work_per_row),
        rows=rows,
        minutes=round(5 * rows * work_per_row / MOST_WORK),
        fixed=Option("fixed"),
        max_seconds=Option("max_seconds"),
    )


def _observable(system: System) -> bool:
    """Kalman's rank test, with rows and columns scaled alike so that units do not matter."""
    slope, rows = (
        np.asarray(part, np.float64) for part in (system.dynamics.slope, system.observation.matrix)
    )
    matrix = np.vstack([rows @ np.linalg.matrix_power(slope, j) for j in range(len(slope))])
    for axis in (1, 0):
        matrix = matrix / np.maximum(abs(matrix).max(axis=axis, keepdims=True), 1e-300)
    return not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix, tol=1e-6) == len(slope)
