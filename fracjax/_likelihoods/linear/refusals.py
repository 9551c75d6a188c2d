"""Why a linear system has no likelihood for the way in which its data were measured."""

import numpy as np

from fracjax._core.faults import Fault, Option
from fracjax._data.series import Series
from fracjax._likelihoods.linear.system import System
from fracjax._model.equation import Equation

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


def _observable(system: System) -> bool:
    """Kalman's rank test, with rows and columns scaled alike so that units do not matter."""
    slope, rows = (
        np.asarray(part, np.float64) for part in (system.dynamics.slope, system.observation.matrix)
    )
    matrix = np.vstack([rows @ np.linalg.matrix_power(slope, j) for j in range(len(slope))])
    for axis in (1, 0):
        matrix = matrix / np.maximum(abs(matrix).max(axis=axis, keepdims=True), 1e-300)
    return not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix, tol=1e-6) == len(slope)
