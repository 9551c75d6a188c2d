"""The quantiles of many laws at once, when each evaluation of their distribution is costly.

The equation F(y) = p is solved on the probit scale, g(y) = Φ⁻¹(F(y)) − Φ⁻¹(p) = 0, where it is
nearly linear. The secant method then needs about five evaluations. Every evaluation narrows a
bracket, and a step that would leave the bracket is replaced by bisection.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Int

from fracjax._likelihoods.predictive import Table

SECANT_STEPS = 10
"""The steps after which only bisection is used. It is slower, but cannot stall."""

MOST_STEPS = 100
"""The evaluations after which a search gives up, with NaN."""


class Search(NamedTuple):
    """The state of the search for each entry. F(low) < p ≤ F(high), and either may be infinite."""

    trial: Table
    """Where F is evaluated next. It is the quantile once the search is `done`."""
    previous: Table
    previous_gap: Table
    """g at the `previous` trial."""
    low: Table
    high: Table
    done: Bool[Array, "rows k"]


def quantile_of(
    cdf: Callable[[Table], Table], probability: float, start: Table, scale: Table, discrete: bool
) -> Table:
    """The least y with F(y) ≥ `probability`, from a guess and the rough `scale` of each law.

    A `discrete` law takes whole numbers only. The result is NaN where F is.
    """
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.5

    def step(count: Int[Array, ""], search: Search) -> Search:
        trial = search.trial
        reached = cdf(trial)
        gap, below = ndtri(reached) - ndtri(probability), reached < probability
        low, high = jnp.where(below, trial, search.low), jnp.where(below, search.high, trial)

        slope = (gap - search.previous_gap) / (trial - search.previous)
        secant = trial - gap / jnp.where(count == 0, 1 / scale, slope)
        outward = trial + jnp.where(below, scale, -scale) * 2.0**count
        safe = jnp.where(jnp.isfinite(high - low), (low + high) / 2, outward)
        usable = (count < SECANT_STEPS) & (secant > low) & (secant < high)
        following = jnp.where(usable, secant, safe)

        if discrete:
            following = jnp.clip(jnp.round(following), low + 1, high - 1)
            found, result = high - low <= 1, high
        else:
            narrow = high - low < tolerance * jnp.maximum(abs(trial), tolerance * scale) / 100
            found, result = (abs(gap) < tolerance) | narrow, trial
        undefined = jnp.isnan(reached)
        following = jnp.where(undefined, jnp.nan, jnp.where(found, result, following))
        new = Search(following, trial, gap, low, high, found | undefined)
        return jax.tree.map(partial(jnp.where, search.done), search, new)

    infinite = jnp.full(start.shape, jnp.inf, start.dtype)
    first = Search(
        trial=jnp.round(start) if discrete else start,
        previous=start,
        previous_gap=jnp.zeros_like(start),
        low=-infinite,
        high=infinite,
        done=jnp.zeros(start.shape, bool),
    )
    _, last = jax.lax.while_loop(
        lambda carry: (carry[0] < MOST_STEPS) & ~carry[1].done.all(),
        lambda carry: (carry[0] + 1, step(*carry)),
        (jnp.int32(0), first),
    )
    return jnp.where(last.done, last.trial, jnp.nan)
