"""Continuing the path of a nonlinear model: recover the past noise, then draw what follows it."""

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from fracjax._core.errors import InputError
from fracjax._core.limits import check_array
from fracjax._data.observations import Observations
from fracjax._data.series import Series, make_grid
from fracjax._likelihoods.bridges.recovery import recovered
from fracjax._model.equation import Equation, Params
from fracjax._sde.paths import Drawing, Past, cut, resolved_paths
from fracjax._sde.schemes import DEFAULT_SCHEME

SUBSTEPS = 16
"""The fewest pieces between two times. The whole span has at least the square of this."""


def continue_nonlinear(
    key: PRNGKeyArray,
    equation: Equation,
    params: Params,
    whole: Observations,
    known: int,
    count: int,
) -> Float[np.ndarray, "count ahead m"]:
    """Draws of the state after the first `known` rows, given the noise's total over their steps."""
    past = None if known == 1 else _past(equation, params, whole.rows(slice(known)))
    steps = np.append(0.0, whole.steps[known:])
    values = np.tile(whole.values[known - 1], (len(steps), 1))
    inputs = {name: own[known - 1 :] for name, own in whole.covariates.items()}
    ahead = Series(values, whole.times[known - 1 :], make_grid(steps, steps == 0), True, inputs)  # type: ignore[arg-type]
    cuts = np.maximum(np.ceil(SUBSTEPS * steps / steps.sum() - 1e-6), 1).astype(int)
    check_array(4 * cuts.sum() * count * equation.dim, "This forecast", "Forecast less far")
    drawing = Drawing(equation, DEFAULT_SCHEME, SUBSTEPS, count)
    paths = resolved_paths(drawing, key, params, cut(ahead, cuts), past)
    return np.moveaxis(np.asarray(paths, dtype=np.float64)[np.cumsum(cuts)[1:] - 1], 2, 0)


def _past(equation: Equation, params: Params, observations: Observations) -> Past:
    if equation.noise_dim != equation.dim:
        raise InputError("Forecasting a nonlinear model needs a square, invertible diffusion.")
    totals = np.asarray(recovered(equation, params, observations.pack()).totals)
    if not np.isfinite(totals).all():
        raise InputError("No noise carries the model through the data, so it cannot forecast them.")
    return Past(observations.steps, totals[: len(observations.steps)])
