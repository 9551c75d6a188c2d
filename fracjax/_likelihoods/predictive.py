"""The laws of observations that are yet to be seen, one law for each entry of a table.

A predictive law has a distribution function F and a density f. A backtest scores the observed
value y by log f(y), and checks that the probability integral transform F(y) is uniform.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, Float

Table = Float[Array, "rows k"]


class Predictive(Protocol):
    """The marginal law of each entry of a table. Every method gives NaN where there is no law.

    It is a pytree, and its methods are pure and can be traced.
    """

    @property
    def mean(self) -> Table:
        """The expected values."""

    @property
    def std(self) -> Table:
        """The standard deviations."""

    def logpdf(self, values: Table) -> Table:
        """The log-density at `values`, or the log-probability if the law is discrete."""

    def cdf(self, values: Table) -> Table:
        """The probability of no more than `values`."""

    def quantile(self, probability: float) -> Table:
        """The least values at which `cdf` reaches this probability."""


class Normal(NamedTuple):
    """A normal law for each entry."""

    mean: Table
    std: Table

    def logpdf(self, values: Table) -> Table:
        """The log-density at `values`."""
        return stats.norm.logpdf(values, self.mean, self.std)

    def cdf(self, values: Table) -> Table:
        """The probability of no more than `values`."""
        return special.ndtr((values - self.mean) / self.std)

    def quantile(self, probability: float) -> Table:
        """The values at which `cdf` reaches this probability."""
        return self.mean + self.std * special.ndtri(probability)


class Mixture(NamedTuple):
    """For each entry, a mixture of laws of any one kind."""

    weights: Float[Array, "components #rows #k"]
    laws: Predictive
    """With the components along the first axis of its arrays."""

    @property
    def mean(self) -> Table:
        """The expected values."""
        return jnp.sum(self.weights * jax.vmap(lambda law: law.mean)(self.laws), axis=0)

    @property
    def std(self) -> Table:
        """The standard deviations."""
        mean = self.mean
        squares = jax.vmap(lambda law: law.std**2 + (law.mean - mean) ** 2)(self.laws)
        return jnp.sqrt(jnp.sum(self.weights * squares, axis=0))

    def logpdf(self, values: Table) -> Table:
        """The log-density at `values`."""
        each = jax.vmap(lambda law: law.logpdf(values))(self.laws)
        return special.logsumexp(each, axis=0, b=self.weights)

    def cdf(self, values: Table) -> Table:
        """The probability of no more than `values`."""
        return jnp.sum(self.weights * jax.vmap(lambda law: law.cdf(values))(self.laws), axis=0)

    def quantile(self, probability: float) -> Table:
        """The values at which `cdf` reaches this probability. They lie among the components'."""
        each = jax.vmap(lambda law: law.quantile(probability))(self.laws)
        return invert_cdf(self.cdf, probability, each.min(axis=0), each.max(axis=0))


def invert_cdf(cdf: Callable[[Table], Table], probability: float, low: Table, high: Table) -> Table:
    """The quantiles of a law, by bisection between bounds that are known to enclose them."""

    def halve(_: int, bounds: tuple[Table, Table]) -> tuple[Table, Table]:
        low, high = bounds
        middle = (low + high) / 2
        below = cdf(middle) < probability
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    # Each halving gains one binary digit.
    return jax.lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 8, halve, (low, high))[1]
