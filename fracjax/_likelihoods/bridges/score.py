"""The score by bridges at given parameters, on a grid chosen from the data."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from fracjax._core.compile import program
from fracjax._data.series import Series
from fracjax._likelihoods.bridges.bridges import Sampler, check_size, make_sampler, sample
from fracjax._likelihoods.bridges.resolution import resolution_at
from fracjax._likelihoods.bridges.weights import degeneracy
from fracjax._model.equation import Equation, Params

DRAWS = 256
"""Bridges when `n_paths` is left out."""

FEWEST_BLOCKS = 8
"""The error is read from the scatter of the blocks."""


class BridgeScore(NamedTuple):
    """A score, its Monte Carlo standard error, the settings used and a reason for doubt."""

    value: Params
    stderr: Params
    settings: dict[str, Any]
    fault: str | None


def bridge_score(
    equation: Equation,
    params: Params,
    series: Series,
    key: PRNGKeyArray,
    n_paths: int | None,
    substeps: int | None,
    scheme: str,
) -> BridgeScore:
    """The gradient of the log-likelihood at concrete `params`."""
    need, draws = resolution_at(equation, params, series), n_paths or DRAWS
    # Nothing checks the grid afterwards, so it is twice as fine as the one a fit begins with.
    pieces = substeps or 2 * need.pieces()
    steps = need.steps(pieces, scheme, 8)
    sampler = make_sampler(equation, scheme, pieces, draws, steps)
    if sampler.blocks < FEWEST_BLOCKS:
        pairs = max(2, -(-draws // (2 * FEWEST_BLOCKS)))
        sampler = sampler._replace(blocks=FEWEST_BLOCKS, pairs=pairs)
    check_size(sampler, *series.values.shape)
    gradients, degenerate = program(_blocks, 0)(sampler, params, series, key)
    gradients = jax.tree.map(np.asarray, gradients)
    why, serious = degeneracy(float(np.mean(np.asarray(degenerate))), int(series.observed.sum()))
    return BridgeScore(
        jax.tree.map(lambda leaf: leaf.mean(axis=0), gradients),
        jax.tree.map(lambda leaf: leaf.std(axis=0, ddof=1) / sampler.blocks**0.5, gradients),
        sampler.settings,
        why if serious else None,
    )


def _blocks(sampler: Sampler, params: Params, series: Series, key: PRNGKeyArray) -> Any:
    found, _ = sample(sampler, params, series, key)
    return found.gradient, found.degenerate
