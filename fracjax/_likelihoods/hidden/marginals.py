"""The marginal law of each entry of one row, given the state: moments, density and distribution.

A numpyro distribution may lack any of these. A discrete law's distribution function is then
summed from its probabilities. What cannot be had in closed form is replaced by its value for one
draw from the law, which is right on average, and is marked as sampled.
"""

from contextlib import suppress
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fracjax._core.kernels import once
from fracjax._likelihoods.hidden.laws import NormalErrors
from fracjax._model.support import Distribution, log_prob

MOST_TERMS = 500
"""The most probabilities that are summed for a distribution function. Beyond that, a draw is
faster, at the price of Monte Carlo error."""

FRACTION_LEVELS = 20
"""The depth of the continued fraction for Student's law. Each further digit costs four levels."""


class Integrand(NamedTuple):
    """A quantity that is to be averaged over the state."""

    value: Float[Array, "..."]
    sampled: Bool[Array, "..."]
    """Whether it comes from one draw, so that its average needs many states."""


def is_discrete(law: Distribution) -> bool:
    """Whether the law's values are whole numbers."""
    return bool(getattr(law, "is_discrete", False))


def has_density(law: Distribution) -> bool:
    """Whether the density of each entry is known. Of the joint laws, only a normal one's is."""
    return _entrywise(law) is not None


def log_density(law: Distribution, values: Float[Array, " k"]) -> Float[Array, " k"]:
    """The log-density of each entry, for a law that `has_density`."""
    entries = _entrywise(law)
    assert entries is not None
    logs = log_prob(entries, values)
    return jnp.where(jnp.isnan(logs), -jnp.inf, logs)


def closed_form(law: Distribution, moment: Literal["mean", "variance"]) -> Array | None:
    """The mean or the variance of each entry, or None if the law has no formula for it."""
    with suppress(AttributeError, NotImplementedError):
        if not callable(value := getattr(law, moment)):
            return value
    return None


def moments(law: Distribution, key: PRNGKeyArray, size: int) -> Integrand:
    """The mean and the variance of each of `size` entries, as an array of shape `(2, size)`."""
    from numpyro import distributions

    def both(mean: Array, variance: Array | float, sampled: bool) -> Integrand:
        parts = [jnp.broadcast_to(jnp.asarray(part, float), (size,)) for part in (mean, variance)]
        return Integrand(jnp.stack(parts), jnp.full((2, size), sampled))

    entries = _entrywise(law)
    if isinstance(entries, distributions.CategoricalProbs | distributions.CategoricalLogits):
        # numpyro gives categories no moments. Here they are numbered from 0, as in the data.
        levels = jnp.arange(entries.probs.shape[-1], dtype=float)[:, None]
        chances = jnp.exp(log_prob(entries, levels))
        mean = jnp.sum(chances * levels, axis=0, keepdims=True)
        return both(mean[0], jnp.sum(chances * (levels - mean) ** 2, axis=0), sampled=False)
    known_mean, variance = closed_form(law, "mean"), closed_form(law, "variance")
    if known_mean is None or variance is None:
        return both(law.sample(key), 0.0, sampled=True)
    return both(known_mean, variance, sampled=False)


def cdf(law: Distribution, values: Float[Array, " k"], key: PRNGKeyArray) -> Integrand:
    """The probability that each entry is at most its value."""
    from numpyro import distributions

    def drawn() -> Float[Array, " k"]:
        return (law.sample(key) <= values).astype(values.dtype)

    entries: Any = _entrywise(law)
    exact = jnp.zeros(values.shape, bool)
    if entries is None:
        return Integrand(drawn(), ~exact)
    if isinstance(entries, distributions.StudentT):
        return Integrand(student_cdf((values - entries.loc) / entries.scale, entries.df), exact)
    if is_discrete(entries):
        values = jnp.floor(values)
    support = getattr(entries, "support", None)
    low, high = getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)
    with suppress(AttributeError, NotImplementedError):
        inside = entries.cdf(jnp.clip(values, low, high))
        return Integrand(jnp.where(values < low, 0.0, jnp.where(values > high, 1.0, inside)), exact)
    if not is_discrete(entries):
        return Integrand(drawn(), ~exact)
    if isinstance(support, type(distributions.constraints.boolean)):
        low, high = 0, 1
    terms = jnp.minimum(values, high) - low + 1
    many = terms > MOST_TERMS
    summed = _summed(entries, jnp.where(many, 0.0, low), jnp.where(many, 0.0, terms))
    return Integrand(jnp.where(many, drawn(), summed), many)


def student_cdf(t: Float[Array, " k"], df: Float[Array, "..."]) -> Float[Array, " k"]:
    """Student's distribution function, many times faster than by the incomplete beta function.

    With f the density, n the degrees of freedom and F the hypergeometric function,

        P(0 < T < t) = t f(t) F((n + 1)/2, 1; 3/2; t² / (n + t²)),
        P(T > t)     = f(t) (n + t²) / (n t) F(1/2, 1; n/2 + 1; −n / t²).

    Each is used where Gauss's continued fraction for its F converges the faster.
    """
    df = jnp.asarray(df, float)
    size = jnp.minimum(abs(t), jnp.finfo(t.dtype).max ** 0.4)
    square, half = size**2, df / 2
    log_constant = gammaln(half + 0.5) - gammaln(half) - jnp.log(jnp.pi * df) / 2
    density = jnp.exp(once(log_constant) - (half + 0.5) * jnp.log1p(square / df))
    central = square < jnp.minimum(df, 7.0)
    series = _hypergeometric(
        a=jnp.where(central, half + 0.5, 0.5),
        c=jnp.where(central, 0.5, half),
        z=jnp.where(central, square / (df + square), -df / square),
    )
    tail = jnp.where(
        central, 0.5 - size * density * series, density * series * (df + square) / (df * size)
    )
    return jnp.where(t < 0, tail, 1 - tail)


def _hypergeometric(a: Array, c: Array, z: Array) -> Array:
    """F(a, 1; c + 1; z) = 1 / (1 − k₁ z / (1 − k₂ z / …)), from the innermost level outward."""
    value = jnp.ones_like(z)
    for level in range(FRACTION_LEVELS, 0, -1):
        n = level // 2
        numerator = (a + n) * (c + n) if level % 2 else n * (c - a + n)
        value = 1 - numerator * z / ((c + level - 1) * (c + level) * value)
    return 1 / value


def _entrywise(law: Distribution) -> Distribution | None:
    """A law whose `log_prob` and `cdf` act on each entry alone, if there is one."""
    from numpyro import distributions

    if isinstance(law, distributions.Independent | distributions.ExpandedDistribution):
        return _entrywise(law.base_dist)
    if isinstance(law, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal):
        return NormalErrors(law.mean, law.variance)
    return None if getattr(law, "event_shape", ()) else law


def _summed(
    law: Distribution, low: Float[Array, " k"], terms: Float[Array, " k"]
) -> Float[Array, " k"]:
    """The total probability of so many whole numbers, from `low` upward."""

    def add(term: Array, total: Array) -> Array:
        return total + jnp.where(term < terms, jnp.exp(log_prob(law, low + term)), 0.0)

    total = jax.lax.fori_loop(0, terms.max().astype(int), add, jnp.zeros_like(terms))
    return jnp.minimum(total, 1.0)
