"""The logarithm of the mean importance weight, where a log-weight is a sum of local terms.

The weights of whole paths degenerate exponentially in the number of intervals. But terms that lie
far apart are nearly independent. So the intervals are divided into blocks, with the weights w₁, w₂,
…, and only the dependence between neighbours is kept, as in a Markov chain:

    log E[w₁ w₂ ⋯] ≈ Σⱼ log E[wⱼ wⱼ₊₁] − Σⱼ log E[wⱼ].

Each expectation is a mean over the draws. The logarithm of a mean is too low by half the mean's
relative variance, which is estimated and added back.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

BLOCK = 4
"""Intervals in a block. Longer blocks keep more dependence, but their weights vary more."""

Terms = Float[Array, "rows draws"]
"""Each interval's term for each draw, with antithetic draws side by side. -inf is a failure."""


def log_mean_weight(terms: Terms) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The logarithm of the mean of `exp(terms.sum(axis=0))`, and the degenerate windows' number.

    A window is two neighbouring blocks. It is degenerate if, beside the heaviest draw, its
    effective sample size is less than a quarter of the draws.
    """
    blocks, draws = _in_blocks(terms).sum(axis=1), terms.shape[1]
    windows = len(blocks) - 1
    means, effective = _log_means(jnp.concatenate([blocks[1:] + blocks[:-1], blocks]))
    degenerate = jnp.sum(effective[:windows] - 1 < (draws - 1) / 4, dtype=terms.dtype)
    return jnp.sum(means[:windows]) - jnp.sum(means[windows:]), degenerate


def log_mean_weight_by_row(terms: Terms) -> Float[Array, " rows"]:
    """What each row adds to the window that it ends. These sum to `log_mean_weight`."""
    blocks = _in_blocks(terms)
    windows = jnp.cumsum(jnp.concatenate([blocks[:-1], blocks[1:]], axis=1), axis=1)[:, BLOCK - 1 :]
    means = _log_means(windows.reshape(-1, terms.shape[1]))[0].reshape(-1, BLOCK + 1)
    return jnp.diff(means, axis=1).ravel()[: len(terms)]


def degeneracy(windows: float, count: int) -> tuple[str | None, bool]:
    """A sentence on so many degenerate windows among `count` values, and whether it is a fault."""
    if windows < 1:
        return None, False
    why = (
        f"The bridges' weights are degenerate in about {windows:.0f} stretch(es) of the "
        "data, where the model forgets its state within an interval. Split the series at "
        "long gaps, or sample it more finely."
    )
    return why, bool(is_degenerate(windows, count))


def is_degenerate(windows: ArrayLike, count: ArrayLike) -> ArrayLike:
    """Whether so many degenerate windows among n = `count` values spoil an estimate.

    Each can add about one observation's score to a total whose standard deviation is √n.
    """
    return windows > count**0.5 / 2  # type: ignore[operator]


def _log_means(log_weights: Terms) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """For each row, the corrected logarithm of the mean weight and the effective sample size."""
    draws = log_weights.shape[1]
    largest = jax.lax.stop_gradient(log_weights.max(axis=1))
    weights = jnp.exp(log_weights - largest[:, None])
    totals = weights.sum(axis=1)
    normalised = weights / totals[:, None]
    # The independent units are the antithetic pairs.
    pairs = normalised.reshape(len(log_weights), -1, 2).sum(axis=2)
    relative_variances = jnp.sum((pairs - 2 / draws) ** 2, axis=1) * draws / (draws - 2)
    means = largest + jnp.log(totals / draws) + relative_variances / 2
    return means, 1 / jnp.sum(normalised**2, axis=1)


def _in_blocks(terms: Terms) -> Float[Array, "blocks BLOCK draws"]:
    """The terms by block, with a block of zeros at each end."""
    padded = jnp.pad(terms, ((BLOCK, BLOCK + -len(terms) % BLOCK), (0, 0)))
    return padded.reshape(-1, BLOCK, terms.shape[1])
