"""The gradient of the log-likelihood at given parameters."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.errors import ConvergenceWarning, warn
from fracjax._data.series import Series
from fracjax._likelihoods.bridges.bridges import Sampler, check_size, make_sampler, sample
from fracjax._likelihoods.bridges.one_step import STEPS, one_step_loglik
from fracjax._likelihoods.bridges.resolution import resolution_at
from fracjax._likelihoods.bridges.weights import degeneracy
from fracjax._likelihoods.estimator import Gradient
from fracjax._model.equation import Equation, Params

DRAWS = 256
"""Bridges when `n_paths` is left out."""

FEWEST_BLOCKS = 8
"""The error is read from the scatter of the blocks, so fewer are joined by some for it alone."""


def bridge_score(
    equation: Equation,
    params: Params,
    series: Series,
    key: PRNGKeyArray,
    n_paths: int | None,
    substeps: int | None,
    scheme: str,
) -> Gradient:
    """The gradient at concrete `params`: with `substeps`, that of `bridge_loglik`."""
    if substeps is None:
        need = resolution_at(equation, params, series)
        # Nothing checks the grid afterwards, so it is twice as fine as the one a fit begins with.
        pieces = 2 * need.pieces()
        steps = need.steps(pieces, scheme, STEPS)
    else:
        pieces, steps = substeps, STEPS
    sampler = make_sampler(equation, scheme, pieces, n_paths or DRAWS, steps)
    check_size(sampler, *series.values.shape)
    wider = sampler._replace(blocks=max(sampler.blocks, FEWEST_BLOCKS))
    gradients, degenerate = jax.device_get(program(_blocks, 0)(wider, params, series, key))
    why, serious = degeneracy(float(np.mean(degenerate)), int(series.observed.sum()))
    if why and serious:
        warn(why, ConvergenceWarning)
    return Gradient(
        jax.tree.map(lambda leaf: leaf[: sampler.blocks].mean(axis=0), gradients),
        jax.tree.map(lambda leaf: leaf.std(axis=0, ddof=1) / sampler.blocks**0.5, gradients),
        sampler.settings,
    )


def one_step_score(equation: Equation, params: Params, series: Series, scheme: str) -> Gradient:
    """The gradient of `one_step_loglik`."""
    value = program(_gradient, 0, 1)(equation, scheme, params, series)
    settings = {"likelihood": "one-step", "substeps": 1, "integration_steps": STEPS}
    return Gradient(value, jax.tree.map(np.zeros_like, value), {**settings, "scheme": scheme})


def _gradient(equation: Equation, scheme: str, params: Params, series: Series) -> Params:
    return jax.grad(one_step_loglik, 1)(equation, params, series, STEPS, scheme)


def _blocks(sampler: Sampler, params: Params, series: Series, key: PRNGKeyArray) -> Any:
    found = sample(sampler, params, series, key)
    return found.gradient, found.degenerate
