"""Gaussian steps that share a memory, and the errors with which a filter predicts them.

The memory is a set of exponentials with the rates sₖ and weights cₖ of `memory`. An increment of
fractional Brownian motion over a step h has the variance h^2H, and its covariance with others comes
from integrating each exponential over the step:

    earlyₖ = (1 − exp(−sₖ h)) / sₖ,        lateₖ = cₖ earlyₖ,        decayₖ = exp(−sₖ h).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fracjax._data.series import Grid
from fracjax._noise import memory


class Step(NamedTuple):
    """Y ← Y + growth Y + offset + ε, where ε has this variance and shares a memory of n numbers.

    The covariance of a later ε with this one is `later.early @ (decays between * self.late).T`.
    """

    growth: Float[Array, "*kinds m m"]
    variance: Float[Array, "*kinds m m"]
    early: Float[Array, "*kinds m n"]
    late: Float[Array, "*kinds m n"]
    decay: Float[Array, "*kinds n"]

    def pick(self, kind: Int[Array, ""] | int) -> "Step":
        """The step of one kind."""
        return jax.tree.map(lambda leaf: leaf[0 if len(leaf) == 1 else kind], self)


class Innovations(NamedTuple):
    """One-step prediction errors, independent and Gaussian under the model.

    Entries that do not count have error 0 and variance 1.
    """

    errors: Float[Array, "rows m"]
    variances: Float[Array, "rows m"]

    def loglik(self, counted: Bool[Array, "rows m"]) -> Float[Array, ""]:
        """Their joint log-density."""
        terms = self.errors**2 / self.variances + jnp.log(2 * jnp.pi * self.variances)
        return -jnp.sum(jnp.where(counted, terms, 0.0)) / 2


def noise_steps(hurst: Float[Array, ""], grid: Grid) -> Step:
    """The steps of scalar fractional Brownian motion, with the shortest step as unit of time."""
    lengths = (grid.lengths / memory.time_unit(grid))[:, None]
    rates = memory.rates(grid.octaves)
    positive = jnp.asarray(rates[:-1], dtype=float)[None, :]
    early = jnp.concatenate([-jnp.expm1(-positive * lengths) / positive, lengths], axis=1)
    return Step(
        jnp.zeros_like(lengths)[:, None],
        lengths[:, None] ** (2 * hurst),
        early[:, None],
        (early * memory.weights(hurst, rates)[None, :])[:, None],
        jnp.exp(-jnp.asarray(rates, dtype=float)[None, :] * lengths),
    )
