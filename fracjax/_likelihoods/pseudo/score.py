"""The gradient of a pseudo-likelihood at given parameters, with its Monte Carlo error."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.devices import gather, over_devices
from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._fitting.options import Options
from fracjax._likelihoods.estimator import Gradient
from fracjax._likelihoods.pseudo.averages import DensityEstimates
from fracjax._likelihoods.pseudo.densities import simulate_densities
from fracjax._likelihoods.pseudo.faults import OVERFLOW, count_faults, overflows, why_untrusted
from fracjax._likelihoods.pseudo.plan import REFINEMENTS, PseudoPlan, check_options, plan_series
from fracjax._model.equation import Equation, Params

PATHS = 512
"""The default number of paths. Four times as many halve the error, in four times the time."""

FINER = 1.5
"""A score averages more paths than one iteration of a fit, so its steps are finer too."""


def marginal_score(
    equation: Equation,
    observations: Observations,
    params: Params,
    method: str,
    key: PRNGKeyArray,
    options: Options,
) -> Gradient:
    """The score and its Monte Carlo standard error by parameter, and the settings used.

    H is held constant, and has no entry.
    """
    chosen, series = check_options(method, options), observations.pack()
    for refinement in REFINEMENTS if chosen.substeps is None else (1.0,):
        plan, blocks = plan_series(
            equation, params, observations, chosen, PATHS, FINER * refinement
        )
        with over_devices("paths"):
            found = jax.device_get(
                program(_score, 1, 2)(key, equation, plan, blocks, params, series)
            )
        if not overflows(found):
            break
    else:
        raise InputError(OVERFLOW)
    value, stderr = found.scores.sum(axis=0), np.sqrt(np.diagonal(found.covariance))
    reason = why_untrusted(count_faults(found, plan), plan)
    if not plan.as_published and not np.isfinite(found.log_density).all():
        raise InputError(reason or OVERFLOW)
    if not (np.isfinite(value).all() and np.isfinite(stderr).all()):
        raise InputError(
            "The score is not finite. Check that the drift and the diffusion are differentiable "
            "in the parameters at these values."
        )
    if reason:
        warn(reason, ConvergenceWarning)
    return Gradient(_by_name(equation, value), _by_name(equation, stderr), plan.settings(blocks))


def _score(
    key: PRNGKeyArray,
    equation: Equation,
    plan: PseudoPlan,
    blocks: Int[Array, ""],
    params: Params,
    series: Series,
) -> DensityEstimates:
    names = list(equation.constraints)[:-1]
    theta, unravel = ravel_pytree([params[name] for name in names])

    def unpack(point: Array) -> Params:
        return {**params, **dict(zip(names, unravel(point), strict=True))}

    theta = theta.astype(params["hurst"].dtype)
    return gather(simulate_densities(key, equation, plan, blocks, theta, unpack, series))


def _by_name(equation: Equation, vector: np.ndarray) -> dict[str, Float[np.ndarray, "..."]]:
    named, offset = {}, 0
    for name, constraint in list(equation.constraints.items())[:-1]:
        start = constraint.start
        named[name] = vector[offset : offset + start.size].reshape(start.shape)[()]
        offset += start.size
    return named
