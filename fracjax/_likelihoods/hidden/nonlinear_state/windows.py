"""The logarithm of the mean importance weight of hidden paths, and its Monte Carlo error.

The weights of whole paths degenerate as the data grow. But terms that lie far apart are nearly
independent. So the rows are divided into blocks, with the weights w₁, w₂, …, and only the
dependence between neighbours is kept:

    log E[w₁ w₂ ⋯] ≈ Σⱼ log E[wⱼ wⱼ₊₁] − Σⱼ log E[wⱼ].

Unlike a bridge, a hidden path is not pinned at each row, so a block must outlast the memory of the
draws, and its length is measured from them. The jackknife over the independent groups of draws
removes the bias of each logarithm and gives its error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._data.series import Series
from fracjax._likelihoods.hidden.nonlinear_state.sampling import GROUP, WeightedPaths

SHORTEST_BLOCK = 4
"""In rows. The number of windows must be static, and is that of the shortest blocks."""

RESERVE = 1e-3
"""A weight that no group holds, so that leaving out a group that has all the rest is finite."""


class MeanWeight(NamedTuple):
    """The log-likelihood from one set of draws."""

    loglik: Float[Array, ""]
    errors: Float[Array, " groups"]
    """What each group of draws adds to its error. Their squares sum to its variance."""
    degenerate: Float[Array, ""]
    """The rows in windows where less than a quarter of the draws count."""


class _LogMeans(NamedTuple):
    values: Float[Array, " windows"]
    errors: Float[Array, "windows groups"]
    effective_draws: Float[Array, " windows"]


def block_length(paths: WeightedPaths, series: Series) -> Int[Array, ""]:
    """Four times the rows over which the draws forget their state.

    An autoregression that forgets over τ rows has a variance τ / 2 times that of its changes.
    """
    centred = jax.lax.stop_gradient(paths.deviations - paths.deviations.mean(axis=2, keepdims=True))
    counted = series.observed.any(axis=1)[:, None, None]
    now, before = jnp.where(counted, centred, 0.0), jnp.where(counted, jnp.roll(centred, 1, 0), 0.0)
    ratios = jnp.sum(now**2, axis=(0, 2)) / jnp.sum((now - before) ** 2, axis=(0, 2))
    length = jnp.ceil(jnp.nan_to_num(8 * jnp.max(ratios)))
    return jnp.clip(length, SHORTEST_BLOCK, len(centred)).astype(jnp.int32)


def mean_weight(paths: WeightedPaths, block: Int[Array, ""]) -> MeanWeight:
    """The log-likelihood, with blocks of so many rows."""
    rows, draws = paths.log_weights.shape
    edges = jnp.clip(block * jnp.arange(-1, rows // SHORTEST_BLOCK + 3), 0, rows)
    totals = _running_totals(paths)[edges]
    pairs, singles = _log_means(totals[2:] - totals[:-2]), _log_means(totals[1:] - totals[:-1])
    degenerate = jnp.sum(pairs.effective_draws - 1 < (draws - 1) / 4) * block
    return MeanWeight(
        loglik=jnp.sum(paths.common) + jnp.sum(pairs.values) - jnp.sum(singles.values),
        errors=pairs.errors.sum(axis=0) - singles.errors.sum(axis=0),
        degenerate=degenerate.astype(totals.dtype),
    )


def loglik_by_row(paths: WeightedPaths, block: Int[Array, ""]) -> Float[Array, " rows"]:
    """What each row adds to the window that it ends. These sum to the log-likelihood."""
    totals, rows = _running_totals(paths), jnp.arange(len(paths.common))
    start = totals[jnp.maximum(block * (rows // block - 1), 0)]
    with_row, without_row = _log_means(totals[1:] - start), _log_means(totals[:-1] - start)
    return paths.common + with_row.values - without_row.values


def degeneracy(rows: float, count: int) -> tuple[str | None, bool]:
    """A sentence on so many degenerate rows among `count` values, and whether it is a fault."""
    if rows < SHORTEST_BLOCK:
        return None, False
    why = (
        f"The weights of the hidden paths are degenerate over about {rows:.0f} rows, where the "
        "state given the data is far from Gaussian. The noise may hide which way it went, or "
        "there may be outliers or long gaps."
    )
    # A few rows can each add about one observation's score, against a spread of √n.
    return why, rows > min(2 * count**0.5, count / 2)


def _running_totals(paths: WeightedPaths) -> Float[Array, "rows+1 draws"]:
    return jnp.pad(jnp.cumsum(paths.log_weights, axis=0), [(1, 0), (0, 0)])


def _log_means(log_weights: Float[Array, "windows draws"]) -> _LogMeans:
    draws, groups = log_weights.shape[1], log_weights.shape[1] // GROUP
    largest = jax.lax.stop_gradient(log_weights.max(axis=1))
    weights = jnp.exp(log_weights - largest[:, None])
    totals = weights.sum(axis=1)
    normalised = weights / totals[:, None]
    # What the logarithm of the mean loses when each group is left out.
    others = 1 + RESERVE - normalised.reshape(-1, GROUP, groups).sum(axis=1)
    losses = -jnp.log(others / (1 + RESERVE - 1 / groups))
    return _LogMeans(
        values=largest + jnp.log(totals / draws) + losses.sum(axis=1) * (1 - 1 / groups),
        errors=(losses - losses.mean(axis=1, keepdims=True)) * (1 - 1 / groups) ** 0.5,
        effective_draws=1 / jnp.sum(normalised**2, axis=1),
    )
